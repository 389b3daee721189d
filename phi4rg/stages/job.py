"""What a running stage has at hand."""

import dataclasses
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from phi4rg.drivers.devices import Devices
from phi4rg.lattice.theory import Theory
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Dynamics
from phi4rg.settings.request import Request
from phi4rg.stages.hosts import Team
from phi4rg.store.folder import RunFolder


@dataclasses.dataclass
class Job:
    """`subsidiary(settings)` runs another stage to its end, and returns its folder."""

    request: Request
    folder: RunFolder
    team: Team
    devices: Devices
    subsidiary: Callable[[dict[str, Any]], Path]

    @property
    def out(self) -> Path:
        """The run's folder."""
        return self.folder.path

    @property
    def key(self) -> PRNGKeyArray:
        """The key of `seed`, whatever generator JAX has been told to prefer."""
        return jax.random.key(np.uint32(self.request["seed"]), impl="threefry2x32")

    @property
    def sampler(self) -> Sampler:
        """What `sampler` and the `hmc` keys describe."""
        r = self.request
        dynamics = Dynamics(r["hmc.steps"], r["hmc.integrator"])
        return Sampler(r["sampler"], dynamics, r.optional("hmc.domain"))

    def theory(self, kappa: float) -> Theory:
        """The run's lam, with this kappa."""
        return Theory(float(kappa), self.request["lam"])

    def decide(self, name: str, compute: Callable[[], Any]) -> Any:
        """`compute()`, done once in the life of the run and known to every process."""
        return self.team.leader(lambda: self.folder.decide(name, compute))

    def say(self, text: str) -> None:
        """Tell the user what is happening."""
        if self.team.leads and self.request["progress"]:
            tqdm.write(text, sys.stderr)

    def progress(self, label: str, total: float | None, done: float = 0) -> tqdm:
        """A bar with the time remaining, or a count of updates if there is no `total`."""
        known = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
        return tqdm(
            desc=label,
            total=total,
            initial=done,
            bar_format=known if total else "{desc}: {n} updates, {elapsed} gone",
            disable=not (self.team.leads and self.request["progress"]),
            mininterval=0.5 if sys.stderr.isatty() else 10,
            delay=0 if total else 10,
            smoothing=0.1,
        )
