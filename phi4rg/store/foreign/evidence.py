"""What the values of an array say about its axes.

In an ensemble, neighbouring sites are correlated along every axis and across the periodic boundary.
A wrong reading takes some sites for neighbours that are not, so its weakest kind of link is weaker.
"""

from typing import NamedTuple

import numpy as np

_SIGMAS, _MIXED_SIGNS = 2.0, 2.0
_DEPENDENCE = 1.5  # links are not independent, so their naive error is too small


class Links(NamedTuple):
    """Bounds on the correlation across the weakest kind of link, and the variance in a field."""

    low: float = -1.0
    high: float = 1.0
    variance: float = 1.0

    @property
    def convincing(self) -> bool:
        """Whether all neighbours are clearly more alike than unrelated values."""
        return self.low > 0

    def beats(self, other: "Links") -> bool:
        """Whether they are clearly more alike than under another reading."""
        if not other.convincing and self.variance < _MIXED_SIGNS * other.variance:
            return self.low > other.high
        # Mixing fields of both signs raises the variance, and with it every correlation.
        return (1 - self.low) * self.variance < (1 - other.high) * other.variance


def _repetition(fields: np.ndarray) -> float:
    """How many consecutive fields are worth one, for the square of a link."""
    squares = np.diff(fields, axis=-1) ** 2
    squares -= squares.mean()
    if len(fields) == 1 or not squares.any():
        return 1
    kept = max(0, float(np.mean(squares[1:] * squares[:-1]) / np.mean(squares**2)))
    return min(len(fields), (1 + kept) / max(1 - kept, 1e-9))


def links(fields: np.ndarray) -> Links:
    """Those of a batch of fields. Constant or unusable fields say nothing."""
    sites = tuple(range(1, fields.ndim))
    with np.errstate(all="ignore"):
        fields = fields.astype(np.float32)
        variances = fields.var(sites, ddof=1)
        usable = (variances > 0) & (variances < 1e8)
    if not usable.any():
        return Links()
    variance = float(variances[usable].mean())
    fields = fields[usable] / np.float32(np.sqrt(2 * variance))
    worth, bounds = fields.size / _repetition(fields), []
    for axis in sites:
        squares = (np.roll(fields, -1, axis) - fields) ** 2
        profile = squares.mean(tuple(x for x in (0, *sites) if x != axis), dtype=float)
        margin = _SIGMAS * _DEPENDENCE * squares.std(dtype=float) / np.sqrt(worth)
        # Every link of the axis, the boundary's, and those where a smaller lattice's would be.
        for step in (x for x in range(1, len(profile) + 1) if len(profile) % x == 0):
            high = 1 - profile[step - 1 :: step].mean() + margin * np.sqrt(step)
            # The few links of a boundary count against a reading only where they clearly do.
            bounds.append((high - 2 * margin if step == 1 else high, high))
    low, high = np.min(bounds, 0).tolist()
    return Links(low, high, variance)


def runs_along_first_axis(fields: np.ndarray) -> bool | None:
    """Whether a grid of fields is more alike along its first axis than its second, if it shows."""
    flat = fields.reshape(*fields.shape[:2], -1).astype(np.float32)
    with np.errstate(all="ignore"):
        for feature in (flat.mean(2) ** 2, np.square(flat).mean(2), flat - flat.mean(2)[..., None]):
            steps = [np.abs(np.diff(feature, axis=axis)) for axis in (0, 1)]
            first, second = (x.reshape(x.shape[0] * x.shape[1], -1).mean(1) for x in steps)
            error = np.sqrt(first.var() / first.size + second.var() / second.size)
            if abs(gap := second.mean() - first.mean()) > 2 * _SIGMAS * _DEPENDENCE * error:
                return bool(gap > 0)
    return None
