"""The command line, which `phi4rg.run` starts. This is the only part that imports Hydra.

    registration.py   tells Hydra of the keys and of `--help`
    arguments.py      turns the words of a command into those for Hydra, with the help of
      overrides.py      for each KEY=VALUE, and
      user_files.py     for a user's own file of settings
    multirun.py       checks all jobs of a multirun, and gives each its folder
    launchers.py      keeps the GPUs visible to the jobs of the local launcher
    job.py            runs one job with the settings that Hydra has composed
    messages.py       turns the errors of Hydra and its launchers into messages

Importing these modules does not import JAX, so `--help` and a mistyped key are answered at once.
"""
