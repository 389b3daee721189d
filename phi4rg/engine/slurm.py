"""What Slurm's environment says of this task. Nothing here imports JAX."""

import math
import os
import re

_VISIBLE_DEVICES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")
_BINDINGS = ("SLURM_GPU_BIND", "SLURM_TRES_BIND", "SLURM_TRES_PER_TASK")


def _number(variable: str, default: int) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else default


def tasks_of_step() -> int:
    """Return how many tasks this `srun` started, or 1 outside one."""
    return _number("SLURM_STEP_NUM_TASKS", 1)


def task_index() -> int:
    """Return which of those tasks this is."""
    return _number("SLURM_PROCID", 0)


def _tasks_on_node() -> int:
    """Read this node's entry of a list such as 4(x2),3, which means 4, 4, 3."""
    listed = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    by_node = []
    for count, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed):
        by_node += [int(count)] * int(repeats or 1)
    node = _number("SLURM_NODEID", 0)
    if node < len(by_node):
        return by_node[node]
    return math.ceil(tasks_of_step() / _number("SLURM_STEP_NUM_NODES", 1))


def _visible_gpu_count(default: int) -> int:
    for variable in _VISIBLE_DEVICES:
        if os.environ.get(variable):
            return len(os.environ[variable].split(","))
    return default


def _gpus_are_bound_per_task() -> bool:
    bindings = " ".join(os.environ.get(variable, "") for variable in _BINDINGS)
    if "none" in bindings:
        return False
    return "SLURM_GPUS_PER_TASK" in os.environ or bool(re.search(r"per_task|gpu[:=]\d", bindings))


def gpus_of_task() -> list[int]:
    """Return this task's share of the GPUs that it can see. An empty list stands for all."""
    tasks = _tasks_on_node()
    gpus_on_node = _number("SLURM_GPUS_ON_NODE", 0)
    visible = _visible_gpu_count(default=gpus_on_node or tasks)
    if tasks == 1 or visible < gpus_on_node or _gpus_are_bound_per_task():
        return []
    local_index = _number("SLURM_LOCALID", 0)
    first = local_index * visible // tasks
    stop = (local_index + 1) * visible // tasks
    return list(range(first, max(stop, first + 1)))
