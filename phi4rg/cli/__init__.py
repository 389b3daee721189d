"""The command line: Hydra, files of settings, and messages in place of tracebacks."""
