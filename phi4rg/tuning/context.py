"""What tuning has at hand: the request, the devices, and a way to talk to the user."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from phi4rg.engine.devices import Devices
from phi4rg.engine.stopwatch import Stopwatch
from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.random_numbers import key_of_seed
from phi4rg.lattice.theory import Action
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.request import Request
from phi4rg.tuning.progress import ProgressBar

# Runs the stage that these settings describe to its end, and returns its folder.
StageRunner = Callable[[dict[str, Any]], Path]


class Context:
    """The surroundings of a stream, which keeps everything in memory.

    A run on disk has a `Job` in its place, which also records each decision in the run's folder.
    `run_stage` is how a missing model gets trained.
    """

    def __init__(self, request: Request, devices: Devices, run_stage: StageRunner) -> None:
        self.request = request
        self.settings = request.settings
        self.devices = devices
        self.run_stage = run_stage
        self.stopwatch = Stopwatch()
        self.talks = request.settings.progress
        self._decided: dict[str, Any] = {}

    @property
    def key(self) -> PRNGKeyArray:
        """The random key of the run's seed."""
        return key_of_seed(self.settings.seed)

    def settle(self, request: Request) -> None:
        """Go on with the same request, completed by what only the critical point could tell."""
        self.request = request
        self.settings = request.settings

    def lattice(self, size: int, theory: Action, sampler: Sampler) -> Lattice:
        """Return the run's lattice of this size."""
        return Lattice(size, self.settings.dim, theory, sampler, T=self.request.shape(size)[-1])

    def decide(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return `compute()` as plain JSON values. It is computed only once under each name."""
        if name not in self._decided:
            self._decided[name] = json.loads(json.dumps(compute()))
        return self._decided[name]

    def has_decided(self, name: str) -> bool:
        """Tell whether `decide` has a result under this name. In a team only the leader knows."""
        return name in self._decided

    def keep_model(self, build: Callable[[], Path]) -> Path:
        """Return the folder from which to load the model that `build()` leaves in the cache."""
        return build()

    def say(self, *texts: str) -> None:
        """Tell the user what is happening."""
        if self.talks:
            for text in texts:
                tqdm.write(text, sys.stderr)

    def progress(self, label: str, total: float | None, done: float = 0) -> tqdm:
        """Return a bar with the time remaining, or a count of updates if there is no `total`."""
        return ProgressBar(label, total, done, is_shown=self.talks)
