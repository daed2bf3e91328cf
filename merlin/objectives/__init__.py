"""Where a problem comes from: a Python file, a formula, compiled code or a program."""
