"""A run as an object, and finding the runs of a multirun."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from phi4rg.analysis.correlators import TwoPoint
from phi4rg.analysis.estimates import observables
from phi4rg.analysis.means import Obs, mean_of
from phi4rg.analysis.pages import page
from phi4rg.analysis.summaries import array_estimates
from phi4rg.errors import UserError
from phi4rg.lattice.array_entries import with_whole_arrays
from phi4rg.lattice.conventions import coupling_names, stated_couplings
from phi4rg.lattice.couplings import (
    MAGNETIZATION,
    components_in,
    couplings_of_level,
    differing_couplings,
    family_of,
)
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.geometry import level_shape
from phi4rg.records import LevelEntry, Named, Summary
from phi4rg.results.unfinished import open_unfinished
from phi4rg.rg.kernel import Kernel
from phi4rg.store.documents import reporting_bad_entries
from phi4rg.store.ensembles import Ensemble, open_array_of_fields
from phi4rg.store.files import local_path
from phi4rg.store.folder import STATE, SUMMARY, RunFolder, is_run, is_unfinished, read_summary
from phi4rg.store.kernels import load_kernel
from phi4rg.store.levels import FIELDS, level_folder, read_columns

if TYPE_CHECKING:
    from phi4rg.flow.upscaler import Model

# The stages whose result is a measured ensemble.
ENSEMBLE_STAGES = ("sample", "cascade", "analyze")


def _half_and_units(entries: Mapping[str, Any]) -> dict[str, Any] | None:
    if entries.get("half") is None:
        return None
    return {"half": entries["half"], "units": entries.get("units", "lattice")}


def convention_of_run(folder: Path) -> dict[str, Any] | None:
    """Return `half` and `units` from the settings of a run that was given in a mass convention."""
    return _half_and_units(RunFolder(folder).identity)


class Run:
    """A run, as `phi4rg.load` and `phi4rg.run_stage` return it.

    A run has a level for each lattice size. Jupyter shows it as a table with its verdict. An
    unfinished sample or cascade has the configurations that were there when it was opened.

    Args:
        path: the run's folder.

    Attributes:
        path: that folder.
        summary: the contents of its summary.json; docs/formats.md describes them.
        levels: the summary's entry for each size L.
        dim: the number of lattice dimensions.
        components: the number N of the field's components.
        lam: the quartic coupling of the last level.
        family: that level's couplings by name, other than kappa, h and the magnetization.
    """

    # For each L of an unfinished run, the indices of the configurations that it has.
    _rows: Mapping[int, np.ndarray] = MappingProxyType({})

    def __init__(self, path: Path | str) -> None:
        self.path = local_path(path)
        if is_unfinished(self.path):
            summary, self._rows = open_unfinished(self.path)
        else:
            summary = read_summary(self.path)
        self._set_summary(summary)

    def _set_summary(self, summary: Summary) -> None:
        self.summary = summary
        with reporting_bad_entries(self.path / SUMMARY, "a run's summary"):
            self.dim: int = summary["dim"]
            self.components = components_in(summary)
            self.lam: float = summary["lam"]
            self.family = family_of(summary)
            self.levels: dict[int, LevelEntry] = {level["L"]: level for level in summary["levels"]}

    def __repr__(self) -> str:
        return f"<{self.summary['stage']} run in {self.path}: L = {list(self.levels)}>"

    def _repr_html_(self) -> str:
        return page(self.summary)

    @property
    def finished(self) -> bool:
        """Whether the run has all the configurations that it was asked for."""
        return "unfinished" not in self.summary

    def _resolve_size(self, size: int | None) -> int:
        """Return `size` if the run has such a level, and the largest size if none is given."""
        resolved = size or max(self.levels, default=0)
        if resolved not in self.levels:
            raise UserError(f"{self.path} has no level L={size}; it has {list(self.levels)}")
        return resolved

    def _level_folder(self, size: int | None) -> Path:
        return level_folder(self.path, self._resolve_size(size))

    def shape(self, size: int | None = None) -> Shape:
        """Return the shape of a level's lattice.

        Args:
            size: the level's L; by default the largest.

        Returns:
            (L, ..., L, T). A field with several components has one more axis, for them.
        """
        return level_shape(self.levels[self._resolve_size(size)], self.dim)

    def couplings(self, size: int | None = None) -> dict[str, Any]:
        """Return the couplings of a level's action.

        Args:
            size: the level's L; by default the largest.

        Returns:
            kappa, lam and every other coupling that is not 0, by name.
        """
        return couplings_of_level(self.family, self.levels[self._resolve_size(size)])

    @functools.cached_property
    def convention(self) -> dict[str, Any] | None:
        """`half` and `units` of the mass convention that the action was given in, or None."""
        # The summary of a run in format 2 may lack them.
        return _half_and_units(self.summary.get("convention", {})) or convention_of_run(self.path)

    def stated_couplings(self, size: int | None = None) -> dict[str, Any]:
        """Return the couplings of a level's action, in the convention that the run was given in.

        Args:
            size: the level's L; by default the largest.

        Returns:
            Those of `couplings`, or in a mass convention `mass2` and `quartic` in place of kappa
            and lam. With `units=mass`, h is then that of the convention's field.
        """
        return stated_couplings(self.couplings(size), self.dim, self.convention)

    def has_fields(self, size: int | None = None) -> bool:
        """Tell whether a level's fields were stored, which the setting `store` decides.

        Args:
            size: the level's L; by default the largest.

        Returns:
            True if `fields` can open them.
        """
        return (self._level_folder(size) / FIELDS).exists()

    def fields(self, size: int | None = None) -> Ensemble:
        """Open a level's stored fields.

        Args:
            size: the level's L; by default the largest.

        Returns:
            An ensemble that reads from disk when it is sliced: `run.fields()[:8]` is an array of
            shape (8, L, ..., L, T).
        """
        if not self.has_fields(size):
            raise UserError(
                f"{self.path} has no fields at L={self._resolve_size(size)}; use store=all"
            )
        folder = self._level_folder(size)
        rows = self._rows.get(self._resolve_size(size))
        return open_array_of_fields(folder, folder / FIELDS, rows)

    def measurements(self, size: int | None = None) -> dict[str, np.ndarray]:
        """Read what was measured on each field of a level.

        Args:
            size: the level's L; by default the largest.

        Returns:
            An array of shape (n,) for each measurement, by name. An array of your `measure` is
            there entry by entry, as `name[0]` and so on, and also whole, with the shape (n, ...).
        """
        rows = self._rows.get(self._resolve_size(size))
        return with_whole_arrays(read_columns(self._level_folder(size), rows))

    def array(self, name: str, size: int | None = None) -> dict[str, np.ndarray]:
        """Look up the estimates of an array that `measure` returned.

        Args:
            name: its key in the result of `measure`.
            size: the level's L; by default the largest.

        Returns:
            Its mean `value`, the statistical `error` and the `systematic` one, each with the shape
            of the array. What cannot be estimated is NaN.
        """
        return array_estimates(self.levels[self._resolve_size(size)], name)

    def observables(self, size: int | None = None, ensemble: str = "run") -> dict[str, Obs]:
        """Compute a level's observables, in a form that propagates errors.

        Args:
            size: the level's L; by default the largest.
            ensemble: the name of the chain. pyerrors treats results of one name as correlated,
                which the levels of one run are. Before combining two independent runs, give each
                a different name.

        Returns:
            Each observable by name as a `pyerrors.Obs`, or as NaN if it has no value. An array of
            your `measure` is there as an array of them too.
        """
        columns = self.measurements(size)
        return with_whole_arrays(observables(columns, self.shape(size), self.dim, ensemble))

    def two_point(
        self, size: int | None = None, ensemble: str = "run", channel: str | None = None
    ) -> TwoPoint:
        """Compute a level's time-slice correlator. This needs no stored fields.

        Args:
            size: the level's L; by default the largest.
            ensemble: the name of the chain, as in `observables`.
            channel: with several components in a field, "longitudinal" for component 0, or
                "transverse" for one of the others. By default they are summed. Or the name of a
                `LocalOperator` of your `measure`.

        Returns:
            A `TwoPoint`, which has the correlator, the effective mass, G(p) and the mass.
        """
        mean = functools.partial(mean_of, ensemble=ensemble)
        return TwoPoint(self.measurements(size), self.shape(size), mean, channel)

    @property
    def measured_by(self) -> Named | None:
        """The `name` and `checksum` of the user's function `measure`, or None if there was none."""
        return self.summary.get("code", {}).get("measure")

    def kernel(self) -> Kernel:
        """Read the blocking kernel of a run of the stage `tune` or `train`.

        Returns:
            The `Kernel` that it fitted.
        """
        return load_kernel(self.path)

    def model(self, upscaler: Any = None) -> "Model":
        """Read the model of a run of the stage `train`.

        Args:
            upscaler: the class of your own `Upscaler`, if the run trained one.

        Returns:
            The `Model` that it trained: a kernel and a flow.
        """
        from phi4rg.store.models import load_model  # slow, because it imports Flax and Orbax

        return load_model(self.path, upscaler)


def _is_sweep_analysis(folder: Path) -> bool:
    if is_unfinished(folder):
        # An analysis of the sweep that is at work in its folder, or was stopped there.
        return RunFolder(folder).identity.get("stage") == "analyze"
    return "sweep" in read_summary(folder)


def _run_folders(path: Path, pattern: str) -> set[Path]:
    """Return the folders that match a glob pattern and hold a run, whether finished or not."""
    return {file.parent for name in (SUMMARY, STATE) for file in path.glob(f"{pattern}/{name}")}


def runs_beneath(path: Path) -> list[Path]:
    """Find the jobs in a multirun's folder, and those of any multirun placed inside it.

    The result is empty if the path is itself a run. An analysis of the sweep is not a job.
    """
    if not path.is_dir() or is_run(path):
        return []
    jobs = _run_folders(path, "*")
    # A run may hold runs that it needed, such as a training. Those are not jobs of the multirun.
    jobs |= {folder for folder in _run_folders(path, "*/*") if not is_run(folder.parent)}
    return sorted(job for job in jobs if not _is_sweep_analysis(job))


def shared_convention(runs: Sequence[Run]) -> dict[str, Any] | None:
    """Return the mass convention that all these runs were given in, if there is one."""
    first = runs[0].convention
    return first if all(run.convention == first for run in runs) else None


def _ensemble_parameters(
    run: Run, convention: Mapping[str, Any] | None, source: str
) -> dict[str, Any]:
    """Return all that defines a run's ensemble apart from its size."""
    if run.summary["stage"] not in ENSEMBLE_STAGES or "sweep" in run.summary:
        raise UserError(f"{source} holds no measured ensemble; give a sample or a cascade")
    shape = run.shape()
    couplings = stated_couplings(run.couplings(), run.dim, convention)
    return couplings | {"dim": run.dim, "T/L": shape[-1] / shape[0]}


def swept_couplings(runs: Sequence[Run], source: str) -> list[str]:
    """Return the names of the couplings that differ between runs, in their `shared_convention`.

    Args:
        runs: measured ensembles. They must share their dimension, T / L and potential.
        source: what an error message calls them.
    """
    convention = shared_convention(runs)
    parameters = [_ensemble_parameters(run, convention, source) for run in runs]
    differing: set[str] = set()
    for other in parameters:
        differing.update(differing_couplings(other, parameters[0]))
    if len({MAGNETIZATION in other for other in parameters}) > 1:
        raise UserError(
            f"{source} mixes a fixed and a free magnetization; give a sweep of one kind"
        )
    not_sweepable = sorted(differing - set(coupling_names()))
    if not_sweepable:
        raise UserError(
            f"{source} mixes several {' and '.join(not_sweepable)}; give a sweep of one theory"
        )
    return [name for name in coupling_names() if name in differing]
