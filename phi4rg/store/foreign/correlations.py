"""Measuring whether a batch of supposed fields looks like fields on a periodic lattice.

In an ensemble, neighbouring sites are correlated along every axis and across the boundary. A wrong
interpretation of an array takes some sites for neighbours that are not. It may get most links
right, so interpretations are compared by their weakest kind of link.

The correlation across a link from x to y is 1 - <(phi_x - phi_y)^2> / (2 var(phi)).
"""

from typing import NamedTuple

import numpy as np

from phi4rg.lattice.fields import MAX_FIELD_VALUE

# The bounds on a correlation lie this many naive standard errors from its estimate. That is two
# errors, each enlarged by half because the links of a field are not independent.
_MARGIN_SIGMAS = 3.0
# If one interpretation gives fields this many times the variance that another does, it is
# suspected of mixing configurations of opposite magnetization.
_MIXED_SIGNS_VARIANCE_RATIO = 2.0


class LinkCorrelation(NamedTuple):
    """Bounds on the correlation across the weakest kind of link.

    Attributes:
        low: the lower bound.
        high: the upper bound.
        variance: the variance of the values within a field, to which the correlation is relative.
    """

    low: float
    high: float
    variance: float

    @property
    def is_positive(self) -> bool:
        """Whether all neighbours are clearly more alike than unrelated values would be."""
        return self.low > 0

    def probably_exceeds(self, other: "LinkCorrelation") -> bool:
        """Tell whether the middle of these bounds lies above the other's upper bound."""
        return (self.low + self.high) / 2 > other.high

    def beats(self, other: "LinkCorrelation") -> bool:
        """Tell whether neighbours are clearly more alike than under another interpretation."""
        may_mix_signs = self.variance >= _MIXED_SIGNS_VARIANCE_RATIO * other.variance
        if other.is_positive or may_mix_signs:
            # Mixing fields of both signs raises the variance, and with it every correlation. The
            # mean squared difference across a link is not fooled by that.
            largest_difference = (1 - self.low) * self.variance
            others_smallest_difference = (1 - other.high) * other.variance
            return largest_difference < others_smallest_difference
        return self.low > other.high


# The result for fields that could not be measured: their correlation may be anything.
NO_EVIDENCE = LinkCorrelation(low=-1.0, high=1.0, variance=1.0)


class _Bounds(NamedTuple):
    """Bounds on the correlation across one kind of link."""

    low: float
    high: float


def weakest_link(fields: np.ndarray) -> LinkCorrelation:
    """Measure the weakest kind of link in fields of shape (n, L, ..., L, T).

    Fields that are constant, or have impossible values, are left out.
    """
    lattice_axes = tuple(range(1, fields.ndim))
    with np.errstate(all="ignore"):
        fields = fields.astype(np.float32)
        variances = fields.var(lattice_axes, ddof=1)
        usable = (variances > 0) & (variances < MAX_FIELD_VALUE**2)
    if not usable.any():
        return NO_EVIDENCE

    variance = float(variances[usable].mean())
    # In these units the correlation across a link is 1 - <(phi_x - phi_y)^2>.
    fields = fields[usable] / np.float32(np.sqrt(2 * variance))
    independent_links = fields.size / _fields_per_independent_one(fields)
    bounds = []
    for axis in lattice_axes:
        bounds += _bounds_along(axis, fields, independent_links)
    low, high = np.min(bounds, axis=0).tolist()
    return LinkCorrelation(low, high, variance)


def _bounds_along(axis: int, fields: np.ndarray, independent_links: float) -> list[_Bounds]:
    """Bound the correlation across each kind of link along one axis of normalized fields.

    A kind is every `period`-th link, for each period that divides the side. Period 1 is all the
    links, and the whole side is the link across the boundary. Those between are where the
    boundaries would be if the supposed field were really several smaller ones.
    """
    squared_differences = (np.roll(fields, -1, axis) - fields) ** 2
    other_axes = tuple(x for x in range(fields.ndim) if x != axis)
    mean_by_position = squared_differences.mean(other_axes, dtype=float)
    margin = _MARGIN_SIGMAS * squared_differences.std(dtype=float) / np.sqrt(independent_links)

    side = fields.shape[axis]
    periods = [period for period in range(1, side + 1) if side % period == 0]
    bounds = []
    for period in periods:
        correlation = 1 - mean_by_position[period - 1 :: period].mean()
        high = correlation + margin * np.sqrt(period)
        # The few links of a boundary count against an interpretation only where they clearly do.
        low = high - 2 * margin if period == 1 else high
        bounds.append(_Bounds(low, high))
    return bounds


def _fields_per_independent_one(fields: np.ndarray) -> float:
    """Estimate 2 tau_int of the squared difference across a link, in units of fields.

    With an autocorrelation rho between consecutive fields that decays exponentially, it is
    (1 + rho) / (1 - rho). The whole batch is worth at least one field.
    """
    fluctuations = np.diff(fields, axis=-1) ** 2
    fluctuations -= fluctuations.mean()
    if len(fields) == 1 or not fluctuations.any():
        return 1
    autocovariance = np.mean(fluctuations[1:] * fluctuations[:-1])
    rho = max(0, float(autocovariance / np.mean(fluctuations**2)))
    return min(len(fields), (1 + rho) / max(1 - rho, 1e-9))
