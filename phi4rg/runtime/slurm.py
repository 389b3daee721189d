"""What Slurm's environment says of this task. Nothing here imports JAX."""

import os
import re

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")
_BINDINGS = ("SLURM_GPU_BIND", "SLURM_TRES_BIND", "SLURM_TRES_PER_TASK")


def _number(name: str, default: int) -> int:
    text = os.environ.get(name, "")
    return int(text) if text.isdigit() else default


def tasks_of_step() -> int:
    """How many tasks this `srun` started; 1 outside one."""
    return _number("SLURM_STEP_NUM_TASKS", 1)


def task_index() -> int:
    """Which of them this is."""
    return _number("SLURM_PROCID", 0)


def _tasks_on_node() -> int:
    """From a list such as 4(x2),3."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(count) for count, times in listed for _ in range(int(times or 1))]
    even = -(-tasks_of_step() // _number("SLURM_STEP_NUM_NODES", 1))
    return dict(enumerate(counts)).get(_number("SLURM_NODEID", 0), even)


def own_gpus() -> list[int]:
    """This task's share of the GPUs that it can see; an empty list stands for all of them."""
    tasks, local = _tasks_on_node(), _number("SLURM_LOCALID", 0)
    on_node = _number("SLURM_GPUS_ON_NODE", 0)
    lists = (os.environ[name].split(",") for name in _VISIBLE if os.environ.get(name))
    visible = next(map(len, lists), on_node or tasks)
    bindings = " ".join(os.environ.get(name, "") for name in _BINDINGS)
    per_task = "SLURM_GPUS_PER_TASK" in os.environ or re.search("per_task|gpu[:=]\\d", bindings)
    if tasks == 1 or visible < on_node or (per_task and "none" not in bindings):
        return []
    return list(range(local * visible // tasks, (local + 1) * visible // tasks)) or [
        local * visible // tasks
    ]
