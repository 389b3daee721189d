"""Several processes on one run. They share a file system, and exchange only short messages."""

import dataclasses
import itertools
import json
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from phi4rg.errors import UserError
from phi4rg.settings.resolve import check_hosts
from phi4rg.settings.schema import Hosts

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
        import orbax.checkpoint as ocp  # JAX itself has no public way to its key-value store

        client = ocp.multihost.get_jax_distributed_client()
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


def join_team(hosts: Hosts) -> Team:
    """Connect to the processes that the `hosts` keys name, or to the other tasks of an `srun`."""
    check_hosts(hosts)
    if (hosts.count or int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))) == 1:
        return Team()
    if not jax.distributed.is_initialized():
        # No array crosses hosts, so no transport for them needs to listen.
        jax.config.update("jax_cpu_collectives_implementation", None)
        address = hosts.coordinator
        own = address if address and address.startswith(_LOOPBACK) else None
        jax.distributed.initialize(address, hosts.count, hosts.index, coordinator_bind_address=own)
    return Team(jax.process_index(), jax.process_count())
