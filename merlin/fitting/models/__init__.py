"""What is fitted to the data: a formula or a Python function, and the names that it uses."""
