"""The public functions, which the commands are a few lines on. docs/python.md is the guide."""
