"""Several processes on one run. They share a file system, and exchange only short messages."""

import contextlib
import dataclasses
import functools
import math
import os
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from phi4rg.engine.connections import Connection, accept_followers, connect_to_leader
from phi4rg.engine.devices import power_of_two_within
from phi4rg.engine.slurm import address_of_first_task, gpus_of_task, task_index, tasks_of_step
from phi4rg.errors import UserError

_LEADER = 0
# What a process tells the others of its work: {"value": ...}, or {"error": message}.
_Outcome = dict[str, Any]


class TeamError(UserError):
    """An error that every process raises at the same point, so that none needs to be told."""


@dataclasses.dataclass(frozen=True)
class Team:
    """This process among `count`. The first one leads: it locks, plans and summarizes.

    Attributes:
        index: which process this is.
        count: how many there are.
        connections: by index, the leader's to all the others, or another's to the leader.
    """

    index: int = _LEADER
    count: int = 1
    connections: Mapping[int, Connection] = dataclasses.field(default_factory=dict, compare=False)

    @property
    def leads(self) -> bool:
        """Whether this is the first process."""
        return self.index == _LEADER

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

    def check_all_are_alive(self) -> None:
        """Stop this process if another has ended. Call it often during long work; it is quick."""
        for index, connection in self.connections.items():
            if connection.has_ended:
                raise self._loss_of(index)

    def _exchange(self, outcome: _Outcome) -> list[_Outcome]:
        """Return every process's outcome. The leader collects them, and hands out the list."""
        if not self.leads:
            with self._talking_to(_LEADER) as leader:
                leader.send(outcome)
                return leader.receive()
        outcomes = [outcome]
        for index in self.connections:
            with self._talking_to(index) as follower:
                outcomes.append(follower.receive())
        for index in self.connections:
            with self._talking_to(index) as follower:
                follower.send(outcomes)
        return outcomes

    @contextlib.contextmanager
    def _talking_to(self, index: int) -> Iterator[Connection]:
        try:
            yield self.connections[index]
        except (OSError, ValueError) as error:  # a connection that was closed raises the latter
            raise self._loss_of(index) from error

    def _loss_of(self, index: int) -> TeamError:
        """Hang up on everyone, so that they stop too, and return the error for a lost process."""
        for connection in self.connections.values():
            connection.close()
        return TeamError(
            f"process {index} of this run's {self.count} has ended or cannot be reached, and its "
            "log may say why; what is finished is kept, and the same command resumes the run"
        )


def limit_gpus_to_this_task() -> None:
    """Limit a process that shares its node with others to its part of the GPUs.

    It must be called before JAX starts.
    """
    gpus = os.environ.get("JAX_LOCAL_DEVICE_IDS") or ",".join(map(str, gpus_of_task()))
    if gpus:
        jax.config.update("jax_cuda_visible_devices", gpus)
        jax.config.update("jax_rocm_visible_devices", gpus)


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
    address = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS") or address_of_first_task()
    if address is None:
        raise UserError(
            f"Slurm counts {count} tasks here, but does not say where the first one runs; give "
            "hosts.count=1 to run alone, or else hosts.count, hosts.index and hosts.coordinator"
        )
    return _connected_team(task_index() if index is None else index, count, address)


@functools.cache  # the jobs of a multirun keep their connections
def _connected_team(index: int, count: int, address: str) -> Team:
    if index != _LEADER:
        return Team(index, count, {_LEADER: connect_to_leader(address, count, index)})
    bind_address = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    return Team(index, count, accept_followers(address, count, bind_address))
