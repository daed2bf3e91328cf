"""The built-in commands, by topic. The registry imports every module in this package."""
