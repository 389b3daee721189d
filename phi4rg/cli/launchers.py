"""Letting the jobs of `hydra/launcher=local` see the GPUs that the command itself sees.

submitit hides every GPU from a local job, unless `hydra.launcher.gpus_per_node` is given. With that
key it hands out the machine's first GPUs, even if the user was allotted others.
"""

import os

_VISIBLE_GPUS = "CUDA_VISIBLE_DEVICES"
_GPUS_OF_COMMAND = "PHI4RG_GPUS_OF_COMMAND"
_ALL = "all"  # stands for a variable that is not set


def keep_gpus_for_local_jobs() -> None:
    """Note, in the environment that the jobs inherit, which GPUs the command can see."""
    os.environ[_GPUS_OF_COMMAND] = os.environ.get(_VISIBLE_GPUS, _ALL)


def restore_gpus_of_local_job() -> None:
    """Give a job those GPUs back, if submitit has hidden them. Call it before JAX starts."""
    is_local_job = os.environ.get("SUBMITIT_EXECUTOR") == "local"
    if not (is_local_job and os.environ.get(_VISIBLE_GPUS) == ""):
        return
    gpus = os.environ.get(_GPUS_OF_COMMAND, _ALL)
    if gpus == _ALL:
        del os.environ[_VISIBLE_GPUS]
    else:
        os.environ[_VISIBLE_GPUS] = gpus
