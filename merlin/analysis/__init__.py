"""What can be learned about a point: errors, intervals and checks of derivatives."""
