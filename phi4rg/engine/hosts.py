"""Several processes on one run. They share a file system, and exchange only short messages."""

import dataclasses
import itertools
import json
import math
import os
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phi4rg.engine.devices import power_of_two_within
from phi4rg.engine.slurm import gpus_of_task, task_index, tasks_of_step
from phi4rg.errors import UserError

_PATIENCE_MS = 30 * 24 * 3600 * 1000  # a follower may have to wait out a whole training
_LOOPBACK = ("localhost:", "127.0.0.1:", "[::1]:")
_exchanges = itertools.count()


class TeamError(UserError):
    """An error that every process raises at the same point, so that none needs to be told."""


@dataclasses.dataclass(frozen=True)
class Team:
    """This process among `count`. The first one leads: it locks, plans and summarizes."""

    index: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        """Whether this is the first process."""
        return self.index == 0

    def share(self, n: int, block_rows: int, chunk_rows: int = 1) -> np.ndarray:
        """Mark the configurations that this process writes: whole chunks, and blocks if it can."""
        fair_rows = power_of_two_within(n // self.count)
        piece_rows = max(chunk_rows, min(block_rows, fair_rows))
        piece = np.arange(n) // piece_rows
        return piece * self.count // math.ceil(n / piece_rows) == self.index

    def everyone(self, work: Callable[[], Any]) -> list[Any]:
        """Return each process's `work()`, a JSON value. If one fails, all do when they meet."""
        if self.count == 1:
            return [work()]
        try:
            outcome = {"value": work()}
        except TeamError:
            raise
        except UserError as error:
            outcome = {"error": str(error)}
        except Exception as error:
            traceback.print_exc()
            outcome = {"error": f"process {self.index} failed with {error!r}; its log has more"}
        outcomes = self._exchange(outcome)
        for outcome in outcomes:
            if "error" in outcome:
                raise TeamError(outcome["error"])
        return [outcome["value"] for outcome in outcomes]

    def leader(self, work: Callable[[], Any]) -> Any:
        """Return the leader's `work()`, which the others wait for."""
        return self.everyone(work if self.leads else lambda: None)[0]

    def _exchange(self, outcome: dict[str, Any]) -> list[dict[str, Any]]:
        from phi4rg.quiet_orbax import ocp  # JAX itself has no public way to its key-value store

        client = ocp.multihost.get_jax_distributed_client()
        name = f"phi4rg/{next(_exchanges)}"
        client.key_value_set(f"{name}/{self.index}", json.dumps(outcome))
        keys = [f"{name}/{index}" for index in range(self.count)]
        return [json.loads(client.blocking_key_value_get(key, _PATIENCE_MS)) for key in keys]


def join_team(
    count: int | None = None, index: int | None = None, coordinator: str | None = None
) -> Team:
    """Connect to the other processes. What is not given is taken from Slurm's `srun`.

    Args:
        count: the number of processes.
        index: which one this is.
        coordinator: HOST:PORT of process 0.
    """
    count = count or tasks_of_step()
    if count == 1:
        return Team()
    if not jax.distributed.is_initialized():
        # No array crosses hosts, so no transport for them needs to listen.
        jax.config.update("jax_cpu_collectives_implementation", None)
        # That service swallows SIGTERM. A run needs no warning: it resumes from any moment.
        jax.config.update("jax_enable_preemption_service", False)
        index = task_index() if index is None else index
        is_local = coordinator is not None and coordinator.startswith(_LOOPBACK)
        gpus = None if "JAX_LOCAL_DEVICE_IDS" in os.environ else gpus_of_task()
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            gpus,
            coordinator_bind_address=coordinator if is_local else None,
        )
    return Team(jax.process_index(), jax.process_count())
