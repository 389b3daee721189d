"""The standard action along its critical line: small critical lattices as smooth functions of lam.

Blockings move a weakly coupled theory along this line, towards the lam of a shipped fixed ladder.
`running.py` finds a theory's place on it.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from phi4rg.lattice.couplings import Couplings
from phi4rg.rg.critical_lattice import CriticalLattice
from phi4rg.rg.ladder import Ladder

# A fit leaves at least this many of the measured points over, to be tested by them.
_FEWEST_DEGREES_OF_FREEDOM = 2
# These have no errors, and are only interpolated linearly.
_ROUGH_QUANTITIES = ("chi_slope", "lam_slope", "m2_slope", "dt", "tau", "variance_times_cost")
_FIELD_VALUES = np.linspace(-6, 6, 121)


def _mean_field_kappa(lam: Any, dim: int) -> np.ndarray:
    """Return 1 / (4 dim <phi^2>) of a site without links, in double precision, for each lam."""
    site_action = _FIELD_VALUES**2 + np.expand_dims(lam, -1) * (_FIELD_VALUES**2 - 1) ** 2
    weights = np.exp(-site_action)
    return weights.sum(-1) / (4 * dim * weights @ _FIELD_VALUES**2)


def fit_smooth_function(positions: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Fit a polynomial by weighted least squares. Akaike's criterion chooses its degree.

    Args:
        positions: where the function was measured, between -1 and 1, of shape (point,).
        samples: its values, of shape (point, sample). The first sample is the full data, and the
            others are jackknife samples.

    Returns:
        The coefficients of Chebyshev's polynomials, of shape (degree + 1, sample).
    """
    errors = samples[:, 1:].std(1) * math.sqrt(samples.shape[1] - 2)
    weighted_samples = samples / errors[:, None]
    fits = []
    for degree in range(len(positions) - _FEWEST_DEGREES_OF_FREEDOM):
        design = chebyshev.chebvander(positions, degree) / errors[:, None]
        coefficients = np.linalg.lstsq(design, weighted_samples)[0]
        chi2 = np.sum((design @ coefficients[:, 0] - weighted_samples[:, 0]) ** 2)
        fits.append((chi2 + 2 * len(coefficients), coefficients))
    return min(fits, key=lambda fit: fit[0])[1]


class Trajectory:
    """The critical lattices of the standard action, for one `dim` and any lam within a range.

    Args:
        fixed_point: the fixed ladder that the coarser levels approach. Its theory is a shipped one,
            which stands in for the fixed point of the RG.
        lams: the quartic couplings that were measured, ascending.
        measured: for each size, the `CriticalLattice` of each of `lams`.

    Attributes:
        fixed_point: that ladder.
        lowest_lam: the lower end of the range.
        highest_lam: its upper end.
        sizes: the sizes of the lattices, ascending.
    """

    def __init__(
        self,
        fixed_point: Ladder,
        lams: Sequence[float],
        measured: Mapping[int, Sequence[CriticalLattice]],
    ) -> None:
        self.fixed_point = fixed_point
        self.lowest_lam = lams[0]
        self.highest_lam = lams[-1]
        self.sizes = sorted(measured)
        self._lams = np.array(lams)
        self._positions = self._position(self._lams)
        self._measured = measured
        self._coefficients = functools.cache(self._fit)

    def covers(self, family: Couplings) -> bool:
        """Whether these couplings are the standard action's, with a lam within the range."""
        return family.keys() == {"lam"} and self.lowest_lam <= family["lam"] <= self.highest_lam

    def _position(self, lam: Any) -> Any:
        """Map log lam linearly onto the interval from -1 to 1."""
        return 2 * np.log(lam / self.lowest_lam) / np.log(self.highest_lam / self.lowest_lam) - 1

    def _samples(self, size: int, name: str) -> np.ndarray:
        return np.array([getattr(lattice, name) for lattice in self._measured[size]])

    def _unit(self, name: str, lam: Any) -> Any:
        """Return what a quantity is divided by for its fit, so that a lower degree suffices."""
        return _mean_field_kappa(lam, self.fixed_point.dim) if name == "kappa" else 1.0

    def _fit(self, size: int, name: str, column: int | None) -> np.ndarray:
        """Fit the logarithm of a quantity, or of one column of it."""
        samples = self._samples(size, name)
        if column is not None:
            samples = samples[..., column]
        unit = self._unit(name, self._lams[:, None])
        return fit_smooth_function(self._positions, np.log(samples / unit))

    def smooth(self, name: str, lam: Any, size: int, column: int | None = None) -> np.ndarray:
        """Return one array of a `CriticalLattice`, or a column of its `distances`.

        `lam` is a number, or has an entry for each sample. The result has the shape (sample,).
        """
        coefficients = self._coefficients(size, name, column)
        logarithm = chebyshev.chebval(self._position(lam), coefficients, tensor=False)
        return self._unit(name, lam) * np.exp(logarithm)

    def lattice(self, lam: float, size: int) -> CriticalLattice:
        """Return the critical lattice of this lam, at one of the `sizes`."""
        kappa = self.smooth("kappa", lam, size)
        distance_count = self._measured[size][0].distances.shape[1]
        distances = [self.smooth("distances", lam, size, index) for index in range(distance_count)]
        rough = {
            name: float(np.interp(self._position(lam), self._positions, self._samples(size, name)))
            for name in _ROUGH_QUANTITIES
        }
        return CriticalLattice(
            size=size,
            kappa=kappa,
            U4=self.smooth("U4", lam, size),
            m2=self.smooth("m2", lam, size),
            distances=np.reshape(distances, (distance_count, len(kappa))).T,
            **rough,
        )
