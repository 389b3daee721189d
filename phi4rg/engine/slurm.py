"""What Slurm's environment says of this task. Nothing here imports JAX."""

import contextlib
import math
import os
import re

import psutil

_VISIBLE_DEVICES = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")
_BINDINGS = ("SLURM_GPU_BIND", "SLURM_TRES_BIND", "SLURM_TRES_PER_TASK")
# The first task listens on one of the highest ports, which no service has for its own.
_PORTS = range(2**16 - 2**12, 2**16)
_PORTS_PER_JOB = 16  # so that the steps of a job, and neighbouring jobs, can share a node


def _number(variable: str, default: int) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else default


def tasks_of_step() -> int:
    """Return how many tasks of this `srun` run the program, or 1 outside one."""
    return 1 if _is_in_interactive_shell() else _number("SLURM_STEP_NUM_TASKS", 1)


def _is_in_interactive_shell() -> bool:
    """Tell whether this was typed into `srun --pty bash`, where only the first task has a shell.

    An `srun` that is typed there may pass the same variable on, but its tasks have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or task_index() > 0:
        return False
    with contextlib.suppress(psutil.Error):
        process = psutil.Process()
        for parent in process.parents():
            if parent.name().startswith("slurmstepd"):  # it starts each task
                return process.terminal() is not None
            process = parent
    return True


def address_of_first_task() -> str | None:
    """Return HOST:PORT at which the first task of this `srun` listens, if Slurm names its node."""
    # A list such as node[007-009,012],gpu3 begins with node007.
    first = re.match(r"[^,\[]+(\[[^\]]*\][^,\[]*)*", os.environ.get("SLURM_STEP_NODELIST", ""))
    if first is None:
        return None
    host = re.sub(r"\[(\d+)[^\]]*\]", r"\1", first[0])
    slot = _number("SLURM_JOB_ID", 0) * _PORTS_PER_JOB + _number("SLURM_STEP_ID", 0)
    return f"{host}:{_PORTS[slot % len(_PORTS)]}"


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
