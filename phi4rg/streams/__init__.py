"""A plan's fields for a Python program: batches on the device, and their summary. No files."""
