"""What a running stage has at hand."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from phi4rg.analysis import plots
from phi4rg.analysis.plots.drawing import mark_warnings
from phi4rg.engine.devices import Devices
from phi4rg.engine.hosts import Team
from phi4rg.engine.stopwatch import Stopwatch
from phi4rg.lattice.array_entries import arrays_among
from phi4rg.lattice.conventions import stated_couplings
from phi4rg.lattice.geometry import level_shape
from phi4rg.records import LevelEntry
from phi4rg.settings.request import Request, digest
from phi4rg.settings.schema import CRITICAL, INHERITED_KEYS
from phi4rg.store.cards import read_card
from phi4rg.store.documents import write_document
from phi4rg.store.figures import save_figure
from phi4rg.store.files import copy_folder
from phi4rg.store.folder import SECONDS, RunFolder, read_seconds
from phi4rg.store.shared_disks import retry_until_visible
from phi4rg.tuning.context import Context, StageRunner

_SECONDS_BETWEEN_SAVES = 5.0


class SavedStopwatch(Stopwatch):
    """A stopwatch that adds up over restarts, by keeping its times in a run's folder."""

    def __init__(self, run: Path) -> None:
        super().__init__()
        self._path = run / SECONDS
        self._saved_at = time.perf_counter()
        self.seconds = read_seconds(run)

    def lap(self, size: int) -> None:
        super().lap(size)
        if time.perf_counter() - self._saved_at > _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        self._saved_at = time.perf_counter()
        write_document(self._path, {"seconds": self.seconds})


class Job(Context):
    """The `Context` of a run on disk. Its decisions outlast a restart, and reach every process."""

    def __init__(
        self,
        request: Request,
        devices: Devices,
        run_stage: StageRunner,
        folder: RunFolder,
        team: Team,
    ) -> None:
        super().__init__(request, devices, run_stage)
        self.folder = folder
        self.out = folder.path
        self.team = team
        self._figures: dict[str, Any] = {}
        self.talks = self.talks and team.leads
        if team.leads:
            self.stopwatch = SavedStopwatch(self.out)

    def decide(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return `compute()`, which the leader does once in the life of the run."""
        return self.team.leader(lambda: self.folder.decide(name, compute))

    def has_decided(self, name: str) -> bool:
        return self.folder.decided(name) is not None

    def keep_model(self, build: Callable[[], Path]) -> Path:
        """Copy the model into the run, which then no longer depends on the cache."""
        kept = self.out / "model"

        def build_and_copy() -> bool:
            copy_folder(build(), kept)
            return True

        self.decide("model", build_and_copy)
        if not self.team.leads:
            retry_until_visible(kept, lambda: read_card(kept))
        return kept

    def run_inner_stage(self, name: str, settings: dict[str, Any]) -> Path:
        """Run another stage in the folder `name` of this run, with a seed of its own."""
        request = self.request
        inherited = request.family | request.passed_on(
            "dim", "sampler", "sample", "hmc", "block_sites", *INHERITED_KEYS
        )
        seed = int(digest([self.settings.seed, name]), 16) % 2**32
        return self.run_stage(inherited | {"seed": seed, "out": self.out / name} | settings)

    def draw(
        self, name: str, plot: Callable[..., Any], *arguments: Any, of: LevelEntry | None = None
    ) -> None:
        """Draw `plot(*arguments)` if figures are wanted. Its title is the run's, or a level's."""
        if not self.settings.plots:
            return
        dim = self.settings.dim
        entries = self.request.couplings | dict(of or {})
        couplings = {key: value for key, value in entries.items() if value != CRITICAL}
        couplings = stated_couplings(couplings, dim, self.request.convention)
        shape = level_shape(of, dim) if of else ()
        figure = plot(*arguments)
        figure.suptitle(figure.get_suptitle() or plots.title(couplings, dim, shape))
        self._figures[name] = figure

    def draw_measurements(self, level: LevelEntry) -> None:
        """Draw a level's correlators and the user's arrays, as far as it has any."""
        if "correlator" in level:
            self.draw("correlator", plots.two_point, level, of=level)
        if arrays_among(level["observables"]):
            self.draw("arrays", plots.arrays, level, of=level)

    def write_figures(self, warnings: Sequence[str]) -> None:
        """Write what `draw` has drawn, once the verdict is known. Any warnings are marked."""
        for name, figure in self._figures.items():
            mark_warnings(figure, warnings)
            save_figure(figure, self.out / f"{name}.png")
