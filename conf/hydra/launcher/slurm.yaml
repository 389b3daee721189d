# One Slurm job for each point of a sweep. Needs phi4rg[submitit].
defaults:
  - submitit_slurm

gpus_per_node: 1
cpus_per_task: 4
mem_gb: 32
timeout_min: 240
# A job that is preempted or runs out of time is requeued, and resumes from its folder.
max_num_timeout: 100
