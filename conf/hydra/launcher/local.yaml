# submitit on this machine, to rehearse a Slurm sweep. Needs phi4rg[submitit].
defaults:
  - submitit_local

timeout_min: 1440
