"""The observables of one lattice as continuous functions of a coupling, from a sweep's jobs.

Each reweighted result is linearized in the fields, so that it is a `pyerrors.Obs` whose error
includes their autocorrelation and the errors of the free energies.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from phi4rg.analysis.estimates import observables_from_series, series
from phi4rg.analysis.means import Columns, Obs, mean_of
from phi4rg.analysis.reweighting import Reweighter
from phi4rg.errors import UserError
from phi4rg.lattice.array_entries import with_whole_arrays
from phi4rg.lattice.conjugates import stated_conjugate
from phi4rg.lattice.conventions import MASS_COUPLINGS, from_mass, stated_couplings, to_mass
from phi4rg.lattice.couplings import Couplings, components_in
from phi4rg.lattice.fields import Shape, field_with
from phi4rg.lattice.fixed_magnetization import CHEMICAL_POTENTIAL
from phi4rg.lattice.measure import CORRELATORS, holds_m, is_in_a_field
from phi4rg.lattice.theory import Theory
from phi4rg.rg.universality import UniversalityClass, class_of_couplings

# The couplings between two values at which the reach is tested, before a free energy is given.
POINTS_TESTED_BETWEEN = 17
# If the weights are worth fewer fields than this, the error itself cannot be trusted.
MIN_EFFECTIVE_FIELDS = 50
# The step of a finite difference in the coupling, as a fraction of the shortest reach of a job.
DERIVATIVE_STEP_FRACTION = 0.01
# The power of the field in each primary observable, other than the action density.
POWERS_OF_THE_FIELD = {
    **{"m": 1, "abs_m": 1, "m2": 2, "m4": 4, "phi2": 2, "phi4": 4, "phi6": 6, "G_pmin": 2},
    **dict.fromkeys((*CORRELATORS, "m2_longitudinal", "m2_transverse"), 2),
}


class Samples(NamedTuple):
    """The measurements of one job of a sweep.

    Attributes:
        couplings: the job's couplings by name.
        columns: its measurements by name, each of shape (n,).
        ensemble: its name for pyerrors. Jobs that share random numbers have the same name.
        convention: `half` and `units` of the mass convention that the sweep is given in, if it is.
    """

    couplings: Couplings
    columns: Columns
    ensemble: str
    convention: Mapping[str, Any] | None = None

    def stated(self, dim: int) -> Couplings:
        """Return the job's couplings as the sweep gives them."""
        if self.convention is None:
            return self.couplings
        return stated_couplings(self.couplings, dim, self.convention)


def concatenate_columns(tables: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Join several jobs' measurements end to end, keeping the columns that all of them have."""
    shared_names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in shared_names}


def _conjugate_of(job: Samples, axis: str, shape: Shape) -> np.ndarray:
    """Return -dS/d`axis` of a job's fields, summed in double precision."""
    columns = {name: np.asarray(column, float) for name, column in job.columns.items()}
    return stated_conjugate(columns, job.couplings, shape, axis, job.convention)


def _reach(conjugates: np.ndarray) -> float:
    """Return the change of the coupling that spreads a job's log w by one standard deviation."""
    spread = conjugates.std()
    return 1 / spread if spread else 0.0


def _in_other_normalization(
    samples: Mapping[str, np.ndarray], factor: float, added_to_action: float
) -> dict[str, np.ndarray]:
    """Return the series of fields that are multiplied by a factor. A user's ones are left out."""
    converted = {}
    for name, values in samples.items():
        if name == "action_density":
            converted[name] = values + added_to_action
        elif name in POWERS_OF_THE_FIELD:
            converted[name] = factor ** POWERS_OF_THE_FIELD[name] * values
    return converted


class Curve:
    """The observables of one lattice as functions of a coupling, by reweighting all its jobs.

    Args:
        jobs: exact ensembles of this lattice, which differ only in the swept coupling.
        axis: the name of that coupling, which may be any of `COUPLINGS`, or mass2 or quartic. These
            two change the field's normalization too, which the user's observables cannot follow.
        shape: that of the lattice, (L, ..., L, T).

    Attributes:
        axis: the name of the swept coupling.
        shape: that of the lattice.
        field: the kind of field.
        swept: its value in each job, in ascending order.
        limits: the lowest and the highest value that any job reaches.
        series_names: the primary observables that can be reweighted.
        step: a change of the coupling that is small enough for a finite difference.
    """

    def __init__(self, jobs: Sequence[Samples], axis: str, shape: Shape) -> None:
        self.axis = axis
        self.shape = shape
        self.field = field_with(components_in(jobs[0].couplings))
        self._jobs = sorted(jobs, key=lambda job: job.stated(len(shape)).get(axis, 0))
        self.swept = np.array([job.stated(len(shape)).get(axis, 0) for job in self._jobs], float)
        self._series = concatenate_columns([self._series_of(job) for job in self._jobs])
        self.series_names = tuple(self._series)
        self._in_a_field = any(is_in_a_field(job.columns) for job in jobs)

        conjugates = [_conjugate_of(job, axis, shape) for job in self._jobs]
        self._reweighter = Reweighter(self.swept, conjugates)
        reaches = np.array([_reach(x) for x in conjugates])
        self.limits = (float(min(self.swept - reaches)), float(max(self.swept + reaches)))
        self.step = DERIVATIVE_STEP_FRACTION * float(reaches.min())

    def _series_of(self, job: Samples) -> dict[str, np.ndarray]:
        """Return a job's series. Along a mass convention's axis they are those of its field Phi."""
        samples = series(job.columns)
        if holds_m(job.columns):
            del samples[CHEMICAL_POTENTIAL]  # its formula holds the couplings, which change
        if self.axis not in MASS_COUPLINGS:
            return samples
        assert job.convention is not None
        theory = Theory(job.couplings["kappa"], job.couplings["lam"])
        scale = to_mass(theory, len(self.shape), half=job.convention["half"]).field_scale
        return _in_other_normalization(samples, scale, added_to_action=-job.couplings["lam"])

    def _for_phi(self, samples: dict[str, np.ndarray], value: float) -> dict[str, np.ndarray]:
        """Undo the conversion of `_series_of`, for the action at this value of the coupling."""
        if self.axis not in MASS_COUPLINGS:
            return samples
        job = self._jobs[0]
        assert job.convention is not None
        dim = len(self.shape)
        stated = dict(job.stated(dim)) | {self.axis: value}
        half = job.convention["half"]
        theory, scale = from_mass(stated["mass2"], stated["quartic"], dim, half=half)
        return _in_other_normalization(samples, 1 / scale, added_to_action=float(theory.lam))

    @property
    def size(self) -> int:
        """The side L of the lattice."""
        return self.shape[0]

    @property
    def universality(self) -> UniversalityClass | None:
        """The class of the critical point, if it is known and the action has its symmetry."""
        return class_of_couplings(len(self.shape), self._jobs[0].couplings)

    def effective_size(self, value: float) -> float:
        """Return 1 / sum w^2, the number of fields that the weights at this value are worth."""
        return float(1 / np.sum(self._reweighter.weights(value) ** 2))

    def reaches(self, value: float) -> bool:
        """Whether the jobs overlap enough with the ensemble at this value of the coupling."""
        low, high = self.limits
        return low <= value <= high and self.effective_size(value) >= MIN_EFFECTIVE_FIELDS

    def observables(self, value: float) -> dict[str, Obs]:
        """Reweight every observable except the mass.

        Args:
            value: the value of the swept coupling.

        Returns:
            Each observable by name, as a `pyerrors.Obs`.

        Raises:
            UserError: if the jobs do not reach that value.
        """
        self._check_reaches(value)
        return with_whole_arrays(self.reweighted(value, self.series_names))

    def free_energy_difference(self, start: float, end: float) -> Obs:
        """Compute by how much the free energy of the whole lattice changes along the curve.

            F(end) - F(start),    F = -log Z,    Z = integral of exp(-S) over all fields

        In a sweep of mass2 or quartic, S and the integral are those of the convention's field Phi.

        Args:
            start: a value of the swept coupling.
            end: another.

        Returns:
            The difference, as a `pyerrors.Obs`.

        Raises:
            UserError: if the jobs do not reach every value between the two.
        """
        jobs_between = self.swept[(min(start, end) < self.swept) & (self.swept < max(start, end))]
        for low, high in itertools.pairwise(sorted({start, end, *jobs_between})):
            for value in np.linspace(low, high, POINTS_TESTED_BETWEEN):
                self._check_reaches(float(value))
        return self._with_error(*self._reweighter.free_energy_difference(start, end))

    def _check_reaches(self, value: float) -> None:
        if not self.reaches(value):
            raise UserError(
                f"the jobs of L={self.size} overlap too little with {self.axis}={value:.7g}; "
                "add a job there, or give a larger n"
            )

    def reweighted(
        self, value: float, names: Sequence[str], *, errors: bool = True
    ) -> dict[str, Obs]:
        """Reweight some observables, however poor the overlap is.

        Args:
            value: the value of the swept coupling.
            names: the primary observables to average, such as "m2" and "m4".
            errors: if false, the results are plain numbers, which is much faster.

        Returns:
            Those means and whatever derives from them, such as U4, by name.
        """
        weights = self._reweighter.weights(value)
        samples = {name: self._series[name] for name in names}
        if "action_density" in samples:
            samples["action_density"] = self._action_density_at(value)
        samples = self._for_phi(samples, value)
        weighted_mean = self._mean_with_error if errors else np.dot
        mean = functools.partial(weighted_mean, weights)
        return observables_from_series(samples, self.shape, mean, in_a_field=self._in_a_field)

    def _action_density_at(self, value: float) -> np.ndarray:
        """Return S / V of every field with the coupling at this value, and not at its job's."""
        coupling_change = value - np.repeat(self.swept, self._reweighter.counts)
        action_decrease = coupling_change * self._reweighter.conjugates
        return self._series["action_density"] - action_decrease / math.prod(self.shape)

    def _mean_with_error(self, weights: np.ndarray, samples: np.ndarray) -> Obs:
        influence = self._reweighter.influence(samples, weights)
        return self._with_error(float(weights @ samples), influence)

    def _with_error(self, value: float, influence_of_each_field: np.ndarray) -> Obs:
        """Return a result with the fluctuations that each job contributes to it."""
        influences = self._reweighter.split(influence_of_each_field)
        fluctuations = []
        for job, influence in zip(self._jobs, influences, strict=True):
            # The influences of a job's fields add up, and a sum is n times a mean.
            centered = influence - influence.mean()
            fluctuations.append(mean_of(len(influence) * centered, job.ensemble))
        return value + sum(fluctuations)
