# The keys and their defaults come from phi4rg/settings/schema.py; `--help` explains them.
defaults:
  - phi4rg_settings  # that schema, as phi4rg/cli/registration.py hands it to Hydra
  - _self_
  - experiment: null  # a preset from experiment/, which goes on top of the defaults
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

# A sweep from a user's file has a default folder that is named after this section too. Changing a
# value here, even the help text, renames those folders, so that their sweeps start anew.
hydra:
  # Hydra makes no folder. A run's own is named after its settings, so that the same command
  # resumes it.
  run:
    dir: .
  output_subdir: null
  job:
    name: phi4rg
    chdir: false
  help:
    template: |
      phi4rg: critical lattice phi^4 by renormalization-guided cascade upscaling

      usage: python -m phi4rg.run [-m] stage=STAGE [experiment=PRESET] [KEY=VALUE ...]

      ${phi4rg_help:}

      Some examples.
        python -m phi4rg.run stage=cascade
        python -m phi4rg.run stage=cascade L=2048 n=4 out=runs/large
        python -m phi4rg.run stage=sample sampler=ddhmc L=32 kappa=0.32 n=2000 out=runs/a
        python -m phi4rg.run -m stage=sample L=16,32,64 kappa=0.336,0.344 n=4000 out=runs/sweep
        python -m phi4rg.run stage=analyze input=runs/sweep
