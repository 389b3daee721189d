"""A model's accuracy: how far one doubling lies from exact fields, after any number of sweeps.

`tuning/accuracy.py` measures it, and every systematic error of a cascade is built from it.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from phi4rg.lattice.measure import CORRELATORS

# The means whose deviation is a plain difference. That of chi and of the spectra is relative.
LOCAL_MEANS = ("action_density", "phi2", "phi4", "phi6", *CORRELATORS)
# Only what is left of a deviation when this many errors are taken off it can cause more sweeps,
# or a warning.
ERRORS_OF_DOUBT = 2


class Deviation(NamedTuple):
    """A measured departure from the exact value, and the statistical error of that measurement."""

    value: float
    error: float

    @property
    def resolved(self) -> float:
        """Its magnitude less the noise, sqrt(value^2 - error^2), or 0 within one error of zero."""
        return math.sqrt(max(0, self.value**2 - self.error**2))

    @property
    def beyond_doubt(self) -> float:
        """The least magnitude that it plausibly has: |value| less two errors, or 0."""
        return max(0, abs(self.value) - ERRORS_OF_DOUBT * self.error)


class OffCriticalTrial(NamedTuple):
    """What a trial in the symmetric phase has found.

    Attributes:
        distance: t = kappa / kappa_cr - 1 of its doubled fields, which is negative.
        deviations: as `Accuracy.deviations`, without "chi".
    """

    distance: float
    deviations: Mapping[str, tuple[Deviation, ...]]


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """What the trials of a model have found.

    In a trial, exact fields are doubled once, and the results are compared with exact fields of
    twice the size. The first trial is at the critical point, and the others in the symmetric phase.

    Attributes:
        L: the side of the lattice on which doubled and exact fields were compared.
        n: the number of critical fields of either kind.
        trajectory_length: steps * dt of the DD-HMC sweeps after the doubling.
        relaxation_time: the decay time, in sweeps, of the short-distance memory of the proposal.
        sweeps: the numbers of sweeps after which the fields were measured; each is twice the last.
        deviations: for "chi", each of `LOCAL_MEANS` and each octave "G_0", ..., "E_0", ..., the
            `Deviation` at the critical point after each of `sweeps`.
        off_critical_trials: the other trials, from the nearest to the farthest.
        action_changes: the change of the action density from each of `sweeps` to the next.
        root_shift: the error from the roots' size. Roots of side L act as if their kappa were off
            by root_shift / (L std(dS/dkappa)).
    """

    L: int
    n: int
    trajectory_length: float
    relaxation_time: float
    sweeps: tuple[int, ...]
    deviations: Mapping[str, tuple[Deviation, ...]] = dataclasses.field(repr=False)
    off_critical_trials: tuple[OffCriticalTrial, ...] = dataclasses.field(repr=False)
    action_changes: tuple[Deviation, ...] = dataclasses.field(repr=False)
    root_shift: Deviation

    def _interpolated(self, measured: Sequence[Deviation], sweeps: float) -> Deviation:
        """Return the deviation after any number of sweeps, from those after `self.sweeps`."""
        position = math.log(max(sweeps, self.sweeps[0]))
        measured_at = np.log(self.sweeps)
        values, errors = np.transpose(measured)
        return Deviation(
            float(np.interp(position, measured_at, values)),
            float(np.interp(position, measured_at, errors)),
        )

    def deviation(self, name: str, sweeps: float, distance_from_critical: float = 0.0) -> Deviation:
        """Return what one doubling and its sweeps leave in a quantity.

        Args:
            name: a key of `deviations`.
            sweeps: their number. The result is interpolated in log(sweeps). Beyond the last
                measurement it keeps that value, since further sweeps of the exact action only
                bring the fields closer to equilibrium.
            distance_from_critical: t = kappa / kappa_cr - 1 of the doubled fields. The result is
                linear in t between neighbouring trials, and the outermost lines are continued.
                That of chi is the critical one at any t.
        """
        if name == "chi":
            return self._interpolated(self.deviations[name], sweeps)
        trials = [OffCriticalTrial(0.0, self.deviations), *self.off_critical_trials]
        trials_passed = sum(distance_from_critical < trial.distance for trial in trials[1:-1])
        nearer_trial, farther_trial = trials[trials_passed : trials_passed + 2]
        nearer = self._interpolated(nearer_trial.deviations[name], sweeps)
        farther = self._interpolated(farther_trial.deviations[name], sweeps)
        spacing = farther_trial.distance - nearer_trial.distance
        weight = (distance_from_critical - nearer_trial.distance) / spacing
        return Deviation(
            value=(1 - weight) * nearer.value + weight * farther.value,
            error=math.hypot((1 - weight) * nearer.error, weight * farther.error),
        )

    def deviation_of_waves(
        self, kind: str, wavelength: float, sweeps: float, distance_from_critical: float = 0.0
    ) -> Deviation:
        """Return the deviation of G or E, in the octave whose longest waves have this many sites.

        Waves that are too long for the trial lattice are only rescaled by a doubling. Those of the
        field then deviate as chi does, and those of the action density as its lowest octave.
        """
        octave = round(math.log2(self.L / wavelength))
        highest_octave = self.L.bit_length() - 2
        if octave >= 0:
            name = f"{kind}_{min(octave, highest_octave)}"
        else:
            name = "chi" if kind == "G" else "E_0"
        return self.deviation(name, sweeps, distance_from_critical)

    def sweeps_for(self, tolerance: float, fewest: int) -> float:
        """Return how many sweeps, at least `fewest`, bring the action density within a tolerance.

        Sweeps stop helping once they stop changing it. So what they could still mend is taken to
        be the smaller of its deviation and twice its change over as many sweeps again. That factor
        holds if it falls as 1 / sweeps, which is also assumed beyond the last measurement.
        """
        for index, change in enumerate(self.action_changes):
            sweeps = self.sweeps[index]
            deviation = self.deviations["action_density"][index]
            mendable = min(deviation.beyond_doubt, 2 * change.beyond_doubt)
            if mendable <= tolerance and 2 * sweeps > fewest:
                return max(sweeps, fewest)
        return max(fewest, sweeps * max(2, mendable / tolerance))
