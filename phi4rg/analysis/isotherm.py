"""The critical isotherm: on a large lattice at the critical point, m grows as h^(1/delta)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phi4rg.analysis.critical import SIGNIFICANT_PULL, leading_coefficient
from phi4rg.analysis.means import Obs, estimate, pull
from phi4rg.analysis.numbers import with_error
from phi4rg.rg.universality import UniversalityClass

# A lattice is large if h V m exceeds this times N. Its m then points against h with a
# chance of about exp(-2 h V m), and it is over five correlation lengths long.
SMALLEST_FIELD_ENERGY = 10
FEWEST_FIELDS = 2
FEWEST_FIELDS_FOR_CORRECTION = 3
# Further corrections may move delta by this fraction of its value.
TOLERATED_DELTA_ERROR = 0.1


class Magnetized(NamedTuple):
    """One point of a sweep over h.

    Attributes:
        shape: that of its lattice.
        stated_h: its h as the sweep gives it.
        h: its h for the field phi.
        m: its magnetization along h, as a `pyerrors.Obs`.
    """

    shape: tuple[int, ...]
    stated_h: float
    h: float
    m: Obs


class Isotherm(NamedTuple):
    """The fit of delta.

    Attributes:
        delta: the exponent as a `pyerrors.Obs`, or None if there are too few points.
        points: those that entered the fit.
        note: what it rests on, or what it lacks.
    """

    delta: Obs | None
    points: list[Magnetized]
    note: str


def _large_lattices(points: Sequence[Magnetized], components: int) -> list[Magnetized]:
    """Return for each h the point of the largest size, if that is large enough."""
    largest = {point.h: point for point in sorted(points, key=lambda point: point.shape)}
    return [
        point
        for _, point in sorted(largest.items())
        if point.h * math.prod(point.shape) * float(point.m) >= SMALLEST_FIELD_ENERGY * components
        and estimate(point.m)["error"]
    ]


def _is_resolved(slope: Obs) -> bool:
    return (pull(slope) or 0) >= SIGNIFICANT_PULL


def _remark_on_class(delta: Obs, universality: UniversalityClass | None) -> str:
    if universality is None:
        return "It is a critical exponent only if the other couplings are critical."
    expected = universality.delta
    excess = abs(float(delta) - expected) - TOLERATED_DELTA_ERROR * expected
    if excess > SIGNIFICANT_PULL * (estimate(delta)["error"] or 0):
        return (
            f"It is {with_error(estimate(delta))} and not the {universality.name} {expected:.3g}, "
            "so it is no critical exponent: the theory is off its critical point, or h is too "
            "strong."
        )
    return f"The {universality.name} class has {expected:.3g}."


def fit_isotherm(
    points: Sequence[Magnetized], components: int, universality: UniversalityClass | None
) -> Isotherm:
    """Fit delta to the large lattices of a sweep over h.

        log m = log B + log h / delta + c h^theta

    The last term is the leading correction to scaling, with the class's theta = omega / y_h. It is
    left out if the class is not known, if there are only two values of h, or if the fit with it
    does not resolve delta.
    """
    fitted = _large_lattices(points, components)
    fields = np.abs([point.h for point in fitted])
    if len(set(fields)) < FEWEST_FIELDS:
        note = (
            f"delta needs {FEWEST_FIELDS} values of h with h V m above "
            f"{SMALLEST_FIELD_ENERGY * components}, from stage=sample; give a larger L or h."
        )
        return Isotherm(None, [], note)

    logs = [np.log(math.copysign(1, point.h) * point.m) for point in fitted]
    terms = [np.log(fields), np.ones(len(fields))]
    inverse_delta = leading_coefficient(np.stack(terms, 1), logs, weigh_by=logs)
    method = "as a plain power of h, which corrections to scaling bias"
    has_correction = universality is not None and universality.below_upper_critical_dimension
    if universality and has_correction and len(set(fields)) >= FEWEST_FIELDS_FOR_CORRECTION:
        theta = universality.correction_exponent / math.log2(universality.magnetic_eigenvalue)
        terms.append((fields / fields.max()) ** theta)
        corrected = leading_coefficient(np.stack(terms, 1), logs, weigh_by=logs)
        if _is_resolved(corrected):
            inverse_delta = corrected
            method = f"with a correction to scaling in h^{theta:.2g}"
    if not _is_resolved(inverse_delta):
        note = "m(h) does not resolve delta; give a wider range of h, or a larger n."
        return Isotherm(None, [], note)
    delta = 1 / inverse_delta
    note = f"delta is fitted {method}. {_remark_on_class(delta, universality)}"
    return Isotherm(delta, fitted, note)
