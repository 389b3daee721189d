"""Several processes on one run. They share a file system, and exchange only short messages."""

import dataclasses
import itertools
import json
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax._src import distributed

from phi4rg.errors import UserError

_A_MONTH_MS = 30 * 24 * 3600 * 1000
_LOOPBACK = ("localhost:", "127.0.0.1:", "[::1]:")
_turns = itertools.count()


@dataclasses.dataclass(frozen=True)
class Team:
    """This process among `count`. The first one leads: it locks, plans and summarizes."""

    index: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Whether this is the first process."""
        return self.index == 0

    def share(self, n: int, block_rows: int) -> np.ndarray:
        """Which of `n` configurations this process writes: a run of whole blocks."""
        return np.arange(n) // block_rows * self.count // -(-n // block_rows) == self.index

    def everyone(self, work: Callable[[], Any]) -> list[Any]:
        """Each process's `work()`, a JSON value. One's `UserError` is raised in all."""
        if self.count == 1:
            return [work()]
        client: Any = distributed.global_state.client
        name = f"phi4rg/{next(_turns)}"
        try:
            outcome = {"value": work()}
        except UserError as error:
            outcome = {"error": str(error)}
        client.key_value_set(f"{name}/{self.index}", json.dumps(outcome))
        keys = [f"{name}/{index}" for index in range(self.count)]
        outcomes = [json.loads(client.blocking_key_value_get(key, _A_MONTH_MS)) for key in keys]
        for outcome in outcomes:
            if "error" in outcome:
                raise UserError(outcome["error"])
        return [outcome["value"] for outcome in outcomes]

    def leader(self, work: Callable[[], Any]) -> Any:
        """The leader's `work()`, which the others wait for."""
        return self.everyone(work if self.leads else lambda: None)[0]


def join_team(settings: Mapping[str, Any]) -> Team:
    """Connect to the processes that the `hosts` keys name, or to the other tasks of an `srun`."""
    count, index, coordinator = (
        None if (value := settings[f"hosts.{key}"]) == "auto" else value
        for key in ("count", "index", "coordinator")
    )
    if (count or int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) == 1:
        return Team()
    if not jax.distributed.is_initialized():
        # No array crosses hosts, so no transport for them needs to listen.
        jax.config.update("jax_cpu_collectives_implementation", None)
        own = coordinator if coordinator and coordinator.startswith(_LOOPBACK) else None
        jax.distributed.initialize(coordinator, count, index, coordinator_bind_address=own)
    return Team(distributed.global_state.process_id, distributed.global_state.num_processes)
