"""A page for each stage. Each has `run(job) -> summary`, which `execute.py` picks and calls."""
