"""Scripts that regenerate the shipped models, the benchmarks and the paper's results."""
