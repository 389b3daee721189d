"""What the doublings of a cascade add up to, given the measured accuracy of its model.

Octave j holds the same physical waves at every level, and each doubling makes them twice as many
sites long. So a level has the error of its last doubling, and inherits those of the earlier ones.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from phi4rg.analysis.means import Columns, Obs, response
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.fixed_magnetization import CHEMICAL_POTENTIAL
from phi4rg.lattice.local_operators import operators_among
from phi4rg.lattice.measure import holds_m, squared_magnetization, user_observable_names
from phi4rg.lattice.spectra import SPECTRUM_KINDS, octave_count, octave_up_to
from phi4rg.rg.accuracy import LOCAL_MEANS, Accuracy, Deviation
from phi4rg.rg.universality import UniversalityClass, universality_class

# The observables that the longest waves dominate. One that scales as m^p is listed with |p|. The
# mass goes as chi^(-1/2), and g_R is counted as chi.
LONG_WAVE_POWERS = {"m": 1, "abs_m": 1, "m2": 2, "m4": 4, "chi": 2, "U4": 0, "mass": 1, "g_R": 2}
LONG_WAVE_POWERS |= dict.fromkeys(("mass_longitudinal", "mass_transverse", "xi_connected"), 1)
LONG_WAVE_POWERS |= dict.fromkeys(
    ("m2_longitudinal", "m2_transverse", "chi_connected", "chi_transverse"), 2
)

# Waves of up to this many sites are made anew by a doubling and its sweeps. They then follow the
# action density of the longer waves around them, and so take on the error that it has inherited.
_LONGEST_RENEWED_WAVELENGTH = 8
_INHERITED_ACTION_DENSITY = "inherited_action_density"


class DoublingConditions(NamedTuple):
    """What the deviations of one doubling depend on.

    Attributes:
        accuracy: that of its model.
        sweeps: the sweeps after it, converted to those of the accuracy's trials.
        distance_from_critical: t = kappa / kappa_cr - 1 of the level that it makes.
        overrelaxes: whether the sweeps include overrelaxation. They then repair even the longest
            waves of the trial lattice, while waves of k times that length need k times as many.
    """

    accuracy: Accuracy
    sweeps: float
    distance_from_critical: float = 0.0
    overrelaxes: bool = False

    def deviation(self, name: str) -> Deviation:
        """Return what this doubling leaves in chi, in a local mean or in a trial's octave."""
        return self.accuracy.deviation(name, self.sweeps, self.distance_from_critical)

    def deviation_of_waves(self, kind: str, wavelength: float) -> Deviation:
        """Return what it leaves in G or E, in the octave whose longest waves are this long."""
        sweeps = self.sweeps
        if self.overrelaxes:
            sweeps *= min(1, self.accuracy.L / wavelength)
        conditions = (sweeps, self.distance_from_critical)
        return self.accuracy.deviation_of_waves(kind, wavelength, *conditions)


class ModelError(NamedTuple):
    """The error that the doublings leave in one quantity.

    Attributes:
        drift: the bias that the measurement of the accuracy has seen.
        unseen: the statistical error of that measurement, which is the bias that it could miss.
    """

    drift: float
    unseen: float

    def times(self, factor: float) -> "ModelError":
        """Return the error of a quantity that follows this one with this slope."""
        return ModelError(abs(factor) * self.drift, abs(factor) * self.unseen)

    def plus(self, other: "ModelError") -> "ModelError":
        """Return the error from this doubling and others together."""
        return ModelError(self.drift + other.drift, self.unseen + other.unseen)

    def in_quadrature(self, other: "ModelError") -> "ModelError":
        """Return the error from this cause and an unrelated one together."""
        return ModelError(*map(math.hypot, self, other))


def _accumulated(deviations: Iterable[Deviation], weights: Iterable[float]) -> ModelError:
    """Add the magnitudes of successive doublings' deviations. None is trusted to cancel another."""
    weighted = list(zip(weights, deviations, strict=False))
    return ModelError(
        drift=sum(weight * deviation.resolved for weight, deviation in weighted),
        unseen=sum(weight * deviation.error for weight, deviation in weighted),
    )


def accumulated_errors(
    shape: Shape,
    doublings: Sequence[DoublingConditions],
    universality: UniversalityClass | None = None,
) -> dict[str, ModelError]:
    """Return the errors in what the accuracy has measured, after several doublings.

    Args:
        shape: that of the lattice which the doublings reach.
        doublings: from the last one backwards.
        universality: the class of the theory; by default that of one component.

    Returns:
        The relative errors of "chi", of "specific_heat" and of each octave, and the absolute ones
        of `LOCAL_MEANS`.
        "inherited_action_density" is what all doublings but the last leave in the action density.
    """

    def deviations_of(name: str) -> list[Deviation]:
        return [doubling.deviation(name) for doubling in doublings]

    in_full = [1.0] * len(doublings)
    errors = {"chi": _accumulated(deviations_of("chi"), in_full)}

    for kind in SPECTRUM_KINDS:
        for octave in range(octave_count(shape)):
            # The lattice that lies `depth` doublings below has that many octaves fewer.
            with_these_waves = doublings[: octave_count(shape) - octave]
            deviations = [
                doubling.deviation_of_waves(kind, shape[0] / 2 ** (octave + depth))
                for depth, doubling in enumerate(with_these_waves)
            ]
            errors[f"{kind}_{octave}"] = _accumulated(deviations, in_full)

    errors["specific_heat"] = errors["E_0"]  # It is E at zero momentum.
    if doublings[0].overrelaxes:
        # The zero mode counts as a wave of twice the lattice's length, or twice the trial's.
        for name, kind in (("chi", "G"), ("specific_heat", "E")):
            deviations = [
                doubling.deviation_of_waves(kind, 2 * max(shape[0] / 2**depth, doubling.accuracy.L))
                for depth, doubling in enumerate(doublings)
            ]
            errors[name] = _accumulated(deviations, in_full)

    # An error in a local mean is passed on as the energy density scales, with L^(1/nu - dim).
    dim = len(shape)
    passed_on = (universality or universality_class(dim)).thermal_eigenvalue / 2**dim
    fading = [passed_on**depth for depth in range(len(doublings))]
    for name in LOCAL_MEANS:
        errors[name] = _accumulated(deviations_of(name), fading)
    earlier_deviations = deviations_of("action_density")[1:]
    errors[_INHERITED_ACTION_DENSITY] = _accumulated(earlier_deviations, fading[1:])
    return errors


def _renewed_octaves(shape: Shape) -> list[str]:
    """Return the names of the octaves whose waves the last doubling has made anew."""
    octaves = range(octave_up_to(_LONGEST_RENEWED_WAVELENGTH, shape), octave_count(shape))
    return [f"{kind}_{octave}" for kind in SPECTRUM_KINDS for octave in octaves]


def _regression_slope(observable: Obs, column: np.ndarray) -> float:
    """Return how far an observable moves when the mean of a column moves by 1."""
    column = np.asarray(column, float)
    variance = column.var()
    return response(observable, column) / variance if variance else 0.0


def _error_of_xi(errors: Mapping[str, ModelError], columns: Columns, shape: Shape) -> ModelError:
    """Return the relative error of xi, which is proportional to sqrt(chi / G_pmin - 1)."""
    chi = math.prod(shape) * np.mean(squared_magnetization(columns))
    g_pmin = np.mean(columns["G_pmin"], dtype=float)
    return errors["chi"].in_quadrature(errors["G_0"]).times(chi / (chi - g_pmin) / 2)


def error_of_observable(
    name: str, observable: Obs, errors: Mapping[str, ModelError], columns: Columns, shape: Shape
) -> ModelError:
    """Return the absolute error that the doublings leave in any observable of a level.

    Args:
        name: that of the observable, or of an octave.
        observable: its `pyerrors.Obs`.
        errors: the level's `accumulated_errors`.
        columns: its measurements.
        shape: that of its lattice.
    """
    if name in LOCAL_MEANS:
        return errors[name]
    if name == "m" and holds_m(columns):
        return ModelError(0, 0)
    # The mass of a user's operator counts as the field's. So does the chemical potential, since a
    # rescaling of the field changes it by the inverse factor.
    is_mass_of_operator = name in (f"mass_{operator}" for operator in operators_among(columns))
    if is_mass_of_operator or (name == CHEMICAL_POTENTIAL and holds_m(columns)):
        name = "mass"
    if name in LONG_WAVE_POWERS:
        return errors["chi"].times(LONG_WAVE_POWERS[name] / 2 * observable.value)
    if name == "xi_over_L":
        return _error_of_xi(errors, columns, shape).times(observable.value)
    if name in _renewed_octaves(shape):
        slope = _regression_slope(observable, columns["action_density"])
        inherited = errors[_INHERITED_ACTION_DENSITY].times(slope)
        return errors[name].times(observable.value).plus(inherited)
    measured_as = "G_0" if name == "G_pmin" else name
    if measured_as in errors:
        return errors[measured_as].times(observable.value)

    # Anything else is taken to be off by as much as it moves with the action density.
    error = errors["action_density"].times(_regression_slope(observable, columns["action_density"]))
    if user_observable_names([name]):  # it may follow the longest waves too
        power = columns["G_pmin"] if holds_m(columns) else squared_magnetization(columns)
        error = error.in_quadrature(
            errors["chi"].times(_regression_slope(observable, power) * float(power.mean()))
        )
    return error
