"""What a running stage has at hand."""

import dataclasses
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from phi4rg.analysis.plots import title
from phi4rg.drivers.blocks import Block, measure_blocks, read_blocks
from phi4rg.drivers.devices import Devices
from phi4rg.drivers.walkers import Lattice
from phi4rg.lattice.geometry import level_shape
from phi4rg.lattice.theory import Action
from phi4rg.records import LevelEntry
from phi4rg.runtime.hosts import Team
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.request import Request
from phi4rg.settings.schema import Settings
from phi4rg.store.ensembles import Ensemble
from phi4rg.store.figures import save_figure
from phi4rg.store.folder import RunFolder


class _Bar(tqdm):
    """It stops at its total, which may be an estimate or a sum of rounded shares."""

    def update(self, n: float | None = 1) -> bool | None:
        return super().update(min(n, self.total - self.n) if n and self.total else n)


@dataclasses.dataclass
class Job:
    """`subsidiary(settings)` runs another stage to its end, and returns its folder."""

    request: Request
    folder: RunFolder
    team: Team
    devices: Devices
    subsidiary: Callable[[dict[str, Any]], Path]

    @property
    def settings(self) -> Settings:
        """The resolved settings."""
        return self.request.settings

    @property
    def out(self) -> Path:
        """The run's folder."""
        return self.folder.path

    @property
    def key(self) -> PRNGKeyArray:
        """The key of `seed`, whatever generator JAX has been told to prefer."""
        return jax.random.key(np.uint32(self.settings.seed), impl="threefry2x32")

    def lattice(self, size: int, theory: Action, sampler: Sampler) -> Lattice:
        """The run's level of this size."""
        return Lattice(size, self.settings.dim, theory, sampler, self.request.shape(size)[-1])

    def measured(self, fields: Ensemble, theory: Action, wanted: np.ndarray) -> Iterator[Block]:
        """The blocks of a file that hold a `wanted` field, with their measurements."""
        blocks = read_blocks(fields.read, self.devices.rows(fields.shape), wanted)
        return measure_blocks(blocks, theory, self.devices.enough_for(len(wanted), fields.shape))

    def decide(self, name: str, compute: Callable[[], Any]) -> Any:
        """`compute()`, done once in the life of the run and known to every process."""
        return self.team.leader(lambda: self.folder.decide(name, compute))

    def draw(
        self, name: str, figure: Callable[..., Any], *arguments: Any, of: LevelEntry | None = None
    ) -> None:
        """Write `figure(*arguments)` if figures are wanted, titled as the run or `of` a level."""
        r, s = self.request, self.settings
        if s.plots:
            drawn, couplings = figure(*arguments), r.couplings | dict(of or {})
            couplings = {key: x for key, x in couplings.items() if x != "critical"}
            shape = level_shape(of, s.dim) if of else ()
            drawn.suptitle(drawn.get_suptitle() or title(couplings, s.dim, shape))
            save_figure(drawn, self.out / f"{name}.png")

    def say(self, *texts: str) -> None:
        """Tell the user what is happening."""
        for text in texts if self.team.leads and self.settings.progress else ():
            tqdm.write(text, sys.stderr)

    def progress(self, label: str, total: float | None, done: float = 0) -> tqdm:
        """A bar with the time remaining, or a count of updates if there is no `total`."""
        known = "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
        return _Bar(
            desc=label,
            total=total,
            initial=done,
            bar_format=known if total else "{desc}: {n} updates, {elapsed} gone",
            disable=not (self.team.leads and self.settings.progress),
            mininterval=0.5 if sys.stderr.isatty() else 10,
            delay=0 if total else 10,
            smoothing=0.1,
        )
