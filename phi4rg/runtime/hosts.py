"""Several processes on one run. They share a file system, and exchange only short messages."""

import dataclasses
import itertools
import json
import os
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phi4rg.drivers.devices import power_of_two_within
from phi4rg.errors import UserError
from phi4rg.runtime.slurm import own_gpus, task_index, tasks_of_step
from phi4rg.settings.resolve import check_hosts
from phi4rg.settings.schema import Hosts
from phi4rg.store.folder import differences

_A_MONTH_MS = 30 * 24 * 3600 * 1000
_LOOPBACK = ("localhost:", "127.0.0.1:", "[::1]:")
_turns = itertools.count()


class _KnownToAll(UserError):
    """Every process raises it at the same point, so that none needs to be told."""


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
        """Which of `n` configurations this process writes: whole chunks, and blocks if it can."""
        fair = power_of_two_within(n // self.count)
        rows = max(chunk_rows, min(block_rows, fair))
        return np.arange(n) // rows * self.count // -(-n // rows) == self.index

    def _exchange(self, outcome: dict[str, Any]) -> list[dict[str, Any]]:
        import orbax.checkpoint as ocp  # JAX itself has no public way to its key-value store

        client, name = ocp.multihost.get_jax_distributed_client(), f"phi4rg/{next(_turns)}"
        client.key_value_set(f"{name}/{self.index}", json.dumps(outcome))
        keys = [f"{name}/{index}" for index in range(self.count)]
        return [json.loads(client.blocking_key_value_get(key, _A_MONTH_MS)) for key in keys]

    def everyone(self, work: Callable[[], Any]) -> list[Any]:
        """Each process's `work()`, a JSON value. If one fails, all do, wherever they next meet."""
        if self.count == 1:
            return [work()]
        try:
            outcome = {"value": work()}
        except _KnownToAll:
            raise
        except UserError as error:
            outcome = {"error": str(error)}
        except Exception as error:
            traceback.print_exc()
            outcome = {"error": f"process {self.index} failed with {error!r}; its log has more"}
        outcomes = self._exchange(outcome)
        for outcome in outcomes:
            if "error" in outcome:
                raise _KnownToAll(outcome["error"])
        return [outcome["value"] for outcome in outcomes]

    def agree(self, run: dict[str, Any]) -> None:
        """Stop every process unless all describe the same run."""
        first, *others = self.everyone(lambda: run)
        for index, other in enumerate(others, 1):
            if differing := differences(first, other, ("in process 0", f"in process {index}")):
                raise _KnownToAll(
                    f"the {self.count} processes share one run, but differ in {differing}; give "
                    "all the same settings, or hosts.count=1 and an out of its own to each"
                )

    def leader(self, work: Callable[[], Any]) -> Any:
        """The leader's `work()`, which the others wait for."""
        return self.everyone(work if self.leads else lambda: None)[0]


def join_team(hosts: Hosts) -> Team:
    """Connect to the processes that the `hosts` keys name, or to the other tasks of an `srun`."""
    check_hosts(hosts)
    if (count := hosts.count or tasks_of_step()) == 1:
        return Team()
    if not jax.distributed.is_initialized():
        # No array crosses hosts, so no transport for them needs to listen.
        jax.config.update("jax_cpu_collectives_implementation", None)
        # That service swallows SIGTERM. A run needs no warning: it resumes from any moment.
        jax.config.update("jax_enable_preemption_service", False)
        address, index = hosts.coordinator, task_index() if hosts.index is None else hosts.index
        own = address if address and address.startswith(_LOOPBACK) else None
        gpus = None if "JAX_LOCAL_DEVICE_IDS" in os.environ else own_gpus()
        jax.distributed.initialize(address, count, index, gpus, coordinator_bind_address=own)
    return Team(jax.process_index(), jax.process_count())
