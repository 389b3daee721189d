"""The observables of one lattice as continuous functions of a coupling, from a sweep's jobs.

Each reweighted result is linearized in the fields, so that it is a `pyerrors.Obs` whose error
includes their autocorrelation and the errors of the free energies.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from phi4rg.analysis.estimates import observables_from_series, series
from phi4rg.analysis.means import Columns, Obs, mean_of
from phi4rg.analysis.reweighting import Reweighter
from phi4rg.errors import UserError
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.couplings import Couplings
from phi4rg.lattice.fields import Shape

# The observables whose curves a sweep's summary records and its figure shows.
CURVE_OBSERVABLES = ("U4", "xi_over_L", "chi", "abs_m", "phi2", "action_density")
# If the weights are worth fewer fields than this, the error itself cannot be trusted.
MIN_EFFECTIVE_FIELDS = 50
# The step of a finite difference in the coupling, as a fraction of the shortest reach of a job.
DERIVATIVE_STEP_FRACTION = 0.01


class Samples(NamedTuple):
    """The measurements of one job of a sweep.

    Attributes:
        couplings: the job's couplings by name.
        columns: its measurements by name, each of shape (n,).
        ensemble: its name for pyerrors. Jobs that share random numbers have the same name.
    """

    couplings: Couplings
    columns: Columns
    ensemble: str


def concatenate_columns(tables: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Join several jobs' measurements end to end, keeping the columns that all of them have."""
    shared_names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in shared_names}


def _conjugate_of(job: Samples, axis: str, shape: Shape) -> np.ndarray:
    """Return -dS/d`axis` of a job's fields, summed in double precision."""
    columns = {name: np.asarray(column, float) for name, column in job.columns.items()}
    return conjugate(columns, job.couplings, shape, axis)


def _reach(conjugates: np.ndarray) -> float:
    """Return the change of the coupling that spreads a job's log w by one standard deviation."""
    spread = conjugates.std()
    return 1 / spread if spread else 0.0


class Curve:
    """The observables of one lattice as functions of a coupling, by reweighting all its jobs.

    Args:
        jobs: exact ensembles of this lattice, which differ only in the swept coupling.
        axis: the name of that coupling, which may be any of `COUPLINGS`.
        shape: that of the lattice, (L, ..., L, T).

    Attributes:
        axis: the name of the swept coupling.
        shape: that of the lattice.
        swept: its value in each job, in ascending order.
        limits: the lowest and the highest value that any job reaches.
        step: a change of the coupling that is small enough for a finite difference.
    """

    def __init__(self, jobs: Sequence[Samples], axis: str, shape: Shape) -> None:
        self.axis = axis
        self.shape = shape
        self._jobs = sorted(jobs, key=lambda job: job.couplings.get(axis, 0))
        self.swept = np.array([job.couplings.get(axis, 0) for job in self._jobs], float)
        self._series = concatenate_columns([series(job.columns) for job in self._jobs])

        conjugates = [_conjugate_of(job, axis, shape) for job in self._jobs]
        self._reweighter = Reweighter(self.swept, conjugates)
        reaches = np.array([_reach(x) for x in conjugates])
        self.limits = (float(min(self.swept - reaches)), float(max(self.swept + reaches)))
        self.step = DERIVATIVE_STEP_FRACTION * float(reaches.min())

    @property
    def size(self) -> int:
        """The side L of the lattice."""
        return self.shape[0]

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
        if not self.reaches(value):
            raise UserError(
                f"the jobs of L={self.size} overlap too little with {self.axis}={value}; "
                "add a job there, or give a larger n"
            )
        return self.reweighted(value, list(self._series))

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
        weighted_mean = self._mean_with_error if errors else np.dot
        return observables_from_series(
            samples, self.shape, functools.partial(weighted_mean, weights)
        )

    def _action_density_at(self, value: float) -> np.ndarray:
        """Return S / V of every field with the coupling at this value, and not at its job's."""
        coupling_change = value - np.repeat(self.swept, self._reweighter.counts)
        action_decrease = coupling_change * self._reweighter.conjugates
        return self._series["action_density"] - action_decrease / math.prod(self.shape)

    def _mean_with_error(self, weights: np.ndarray, samples: np.ndarray) -> Obs:
        """Return the weighted mean, with the fluctuations that each job contributes to it."""
        influences = self._reweighter.split(self._reweighter.influence(samples, weights))
        fluctuations = []
        for job, influence in zip(self._jobs, influences, strict=True):
            # The influences of a job's fields add up, and a sum is n times a mean.
            centered = influence - influence.mean()
            fluctuations.append(mean_of(len(influence) * centered, job.ensemble))
        return float(weights @ samples) + sum(fluctuations)
