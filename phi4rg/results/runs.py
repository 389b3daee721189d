"""Opening a finished run."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLINGS, couplings_in, differing_couplings, family_of
from phi4rg.lattice.geometry import level_shape
from phi4rg.records import LevelEntry, Named, Summary
from phi4rg.rg.kernel import Kernel
from phi4rg.store.ensembles import Ensemble, open_ensemble
from phi4rg.store.files import entries_of, local_path
from phi4rg.store.folder import STATE, SUMMARY, is_run, read_summary
from phi4rg.store.kernels import load_kernel
from phi4rg.store.levels import FIELDS, level_folder, read_columns

if TYPE_CHECKING:
    from phi4rg.analysis.correlators import TwoPoint
    from phi4rg.flow.upscaler import Model


class Run:
    """A finished run. Methods that take a `size` default to the largest."""

    def __init__(self, path: Path | str) -> None:
        self.path = local_path(path)
        self._take(read_summary(self.path))

    def _take(self, summary: Summary) -> None:
        self.summary = summary
        with entries_of(self.path / SUMMARY, "a run's summary"):
            self.dim: int = self.summary["dim"]
            self.lam: float = self.summary["lam"]
            self.family = family_of(self.summary)
            self.levels: dict[int, LevelEntry] = {x["L"]: x for x in self.summary["levels"]}

    def __repr__(self) -> str:
        return f"<{self.summary['stage']} run in {self.path}: L = {list(self.levels)}>"

    def _repr_html_(self) -> str:
        from phi4rg.analysis.pages import page

        return page(self.summary)

    def _size(self, size: int | None) -> int:
        chosen = size or max(self.levels, default=0)
        if chosen not in self.levels:
            raise UserError(f"{self.path} has no level L={size}; it has {list(self.levels)}")
        return chosen

    def shape(self, size: int | None = None) -> tuple[int, ...]:
        """That of one field of this level."""
        return level_shape(self.levels[self._size(size)], self.dim)

    def couplings(self, size: int | None = None) -> dict[str, Any]:
        """The action of this level, by name."""
        return couplings_in(self.family | self.levels[self._size(size)])

    def has_fields(self, size: int | None = None) -> bool:
        """Whether the fields of this level were stored."""
        return (level_folder(self.path, self._size(size)) / FIELDS).exists()

    def fields(self, size: int | None = None) -> Ensemble:
        """The stored fields, which are read when sliced."""
        if not self.has_fields(size):
            raise UserError(f"{self.path} has no fields at L={self._size(size)}; use store=all")
        return open_ensemble(level_folder(self.path, self._size(size)))

    def measurements(self, size: int | None = None) -> dict[str, np.ndarray]:
        """One array of length n for each measurement."""
        return read_columns(level_folder(self.path, self._size(size)))

    def observables(self, size: int | None = None, ensemble: str = "run") -> dict[str, Any]:
        """Each observable as a `pyerrors.Obs`. Those of different levels keep their correlation.

        Before combining two independent runs, give each an `ensemble` name of its own.
        """
        from phi4rg.analysis.estimates import observables

        return observables(self.measurements(size), self.shape(size), self.dim, ensemble)

    def two_point(self, size: int | None = None, ensemble: str = "run") -> "TwoPoint":
        """The time-slice correlator, the effective mass, G(p) and fits, as pyerrors objects."""
        from phi4rg.analysis.correlators import TwoPoint
        from phi4rg.analysis.means import mean_of

        return TwoPoint(self.measurements(size), self.shape(size), lambda x: mean_of(x, ensemble))

    @property
    def measured_by(self) -> Named | None:
        """The user's function that its own observables come from."""
        return self.summary.get("code", {}).get("measure")

    def kernel(self) -> Kernel:
        """The kernel that `tune` or `train` wrote."""
        return load_kernel(self.path)

    def model(self) -> "Model":
        """The model that `train` wrote."""
        from phi4rg.store.models import load_model

        return load_model(self.path)


def load(path: Path | str) -> Run:
    """Open the run in this folder. A multirun, or its analysis, is a `Sweep`."""
    if not runs_beneath(local_path(path)) and "sweep" not in (run := Run(path)).summary:
        return run
    from phi4rg.results.sweeps import Sweep

    return Sweep(path)


def _is_sweep_analysis(path: Path) -> bool:
    return (path / SUMMARY).exists() and "sweep" in read_summary(path)


def runs_beneath(path: Path) -> list[Path]:
    """The jobs of a multirun's folder and of the multiruns within it; none if it is a run."""
    if not path.is_dir() or is_run(path):
        return []
    files = (file for name in (SUMMARY, STATE) for file in path.glob(f"*/{name}"))
    further = (file for name in (SUMMARY, STATE) for file in path.glob(f"*/*/{name}"))
    jobs = {x.parent for x in files} | {x.parent for x in further if not is_run(x.parents[1])}
    return sorted(job for job in jobs if not _is_sweep_analysis(job))


def varying(runs: Sequence[Run], source: str) -> list[str]:
    """The couplings that differ between these runs, which must be ensembles of one kind."""

    def kind(run: Run) -> dict[str, Any]:
        if run.summary["stage"] not in ("sample", "cascade", "analyze") or "sweep" in run.summary:
            raise UserError(f"{source} holds no measured ensemble; give a sample or a cascade")
        return run.couplings() | {"dim": run.dim, "T/L": run.shape()[-1] / run.shape()[0]}

    names = {name for run in runs for name in differing_couplings(kind(run), kind(runs[0]))}
    if others := sorted(names - COUPLINGS.keys()):
        raise UserError(
            f"{source} mixes several {' and '.join(others)}; give a sweep of one theory"
        )
    return [name for name in COUPLINGS if name in names]
