"""The stages that `phi4rg.run` selects. Each has `run(job) -> summary`, which `execute` calls."""
