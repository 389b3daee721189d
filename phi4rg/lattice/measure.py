"""The observables: what is measured on each field, and what derives from the ensemble's means."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.conjugates import link_name, moment_name
from phi4rg.lattice.couplings import COUPLING_NAMES, COUPLINGS, MAGNETIZATION
from phi4rg.lattice.densities import Density, LocalTerms, by_name, site_means
from phi4rg.lattice.fields import REAL_SCALAR, Field, FieldKind, Fields, PerField, Shape
from phi4rg.lattice.fixed_magnetization import (
    CHEMICAL_POTENTIAL,
    CONSTRAINT_DENSITIES,
    MAGNETIZATION_ERROR,
    constrained_identities,
)
from phi4rg.lattice.potentials import Potential
from phi4rg.lattice.slices import CHANNELS, SLICES
from phi4rg.lattice.theory import Action, check_components, power_of_field
from phi4rg.lattice.vector_observables import VECTOR_COLUMNS, measure_vectors, vector_names
from phi4rg.switch import replaceable

Measurement = dict[str, Float[Array, "..."]]

CORRELATORS = ("G10", "G11", "G20", "G21", "G22", "G30", "G31")
_CORRELATOR_REACH = 3


@replaceable
def g_pmin(phis: Fields) -> PerField:
    """Return G(p) = |sum_x exp(i p x) phi_x|^2 / V at |p| = 2 pi / L, for each field of a batch.

    It is averaged over the axes of length L.
    """
    size = phis.shape[1]
    lattice_axes = range(1, phis.ndim)
    wave = jnp.exp(2j * jnp.pi * jnp.arange(size) / size)
    powers = []
    for axis in lattice_axes:
        if phis.shape[axis] == size:
            planes = phis.sum(tuple(other for other in lattice_axes if other != axis))
            powers.append(jnp.abs((planes * wave).sum(1)) ** 2)
    return (jnp.stack(powers).mean(0) / math.prod(phis.shape[1:])).astype(phis.dtype)


@replaceable
def scalar_fields(phis: Fields, field: FieldKind) -> Fields:
    """Return `field.split_components`."""
    return field.split_components(phis)


def binder_cumulant(m2: Any, m4: Any) -> Any:
    """Return U4 = 1 - <m^4> / (3 <m^2>^2) from the two ensemble means."""
    return 1 - m4 / (3 * m2**2)


def xi_over_size(chi: Any, g_pmin: Any, size: int) -> Any:
    """Return xi / L from ensemble means, with xi = sqrt(chi / G(p_min) - 1) / (2 sin(pi / L))."""
    return np.sqrt(chi / g_pmin - 1) / float(2 * size * np.sin(np.pi / size))


def _moment(power: int) -> Density:
    return lambda terms: power_of_field(terms.phi, power, terms.theory.field)


def _correlator(*offset: int) -> Density:
    return lambda terms: terms.correlator(*offset)


def _identity_of_phi(terms: LocalTerms) -> Fields:
    return terms.dot(terms.phi, terms.gradient) - terms.theory.field.components


def _identity_of_phi3(terms: LocalTerms) -> Fields:
    divergence = terms.theory.field.components + 2
    return terms.dot(terms.phi, terms.phi) * (terms.dot(terms.phi, terms.gradient) - divergence)


# Densities whose lattice means are measured on every field. Those named `sd_` are Schwinger-Dyson
# identities, f . dS/dphi - div f for f = phi, phi^3 and the mean of the neighbours. Integrating by
# parts shows that each averages to exactly zero in equilibrium.
MEASUREMENTS: dict[str, Density] = {
    **{moment_name(power): _moment(power) for power in (2, 4, 6)},
    **{name: _correlator(int(name[1]), int(name[2])) for name in CORRELATORS},
    "action_density": lambda terms: terms.action,
    "m": lambda terms: terms.theory.field.along_external_field(terms.phi),
    "sd_phi": _identity_of_phi,
    "sd_phi3": _identity_of_phi3,
    "sd_link": lambda terms: terms.dot(terms.neighbours(1), terms.gradient) * (0.5 / terms.dim),
}
# Measurements that are no mean of a density. Each takes a batch of scalar fields, and is summed
# over any components.
NONLOCAL: dict[str, Callable[[Fields], Array]] = {"G_pmin": g_pmin}
# Observables that are functions of the ensemble's means and of the lattice's shape. Beside the
# measurements, the means include `abs_m`, `m2`, `m4`, `action_density2` and the entries above.
# `order` is the order parameter, which is m in a field and else |m|, and `order2` is its square.
DERIVED: dict[str, Callable[[Mapping[str, Any], Shape], Any]] = {
    "kurtosis": lambda means, shape: means["phi4"] / means["phi2"] ** 2,
    "chi": lambda means, shape: math.prod(shape) * means["m2"],
    "U4": lambda means, shape: binder_cumulant(means["m2"], means["m4"]),
    "xi_over_L": lambda means, shape: xi_over_size(means["chi"], means["G_pmin"], shape[0]),
    "chi_connected": lambda means, shape: (
        math.prod(shape) * (means["order2"] - means["order"] ** 2)
    ),
    "xi_connected": lambda means, shape: (
        shape[0] * xi_over_size(means["chi_connected"], means["G_pmin"], shape[0])
    ),
    "chi_transverse": lambda means, shape: math.prod(shape) * means["m2_transverse"],
    "specific_heat": lambda means, shape: (
        math.prod(shape) * (means["action_density2"] - means["action_density"] ** 2)
    ),
    "g_R": lambda means, shape: (
        3 * means["U4"] * (shape[-1] / shape[0]) / means["xi_over_L"] ** len(shape)
    ),
}
IDENTITIES = tuple(name for name in MEASUREMENTS if name.startswith("sd_"))
MEASURED = (*(name for name in MEASUREMENTS if name not in IDENTITIES), *NONLOCAL, *IDENTITIES)


def _operators_of_couplings() -> dict[str, Density]:
    """Return the moments and links that a coupling multiplies, and `MEASUREMENTS` lacks.

    Reweighting in a coupling needs them, also from a run in which that coupling is 0.
    """
    operators = {}
    for coupling in COUPLINGS.values():
        if coupling.hop:
            operators[link_name(coupling.hop)] = _correlator(coupling.hop)
        for power in coupling.polynomial.keys() - {0}:
            operators[moment_name(power)] = _moment(power)
    return {name: operators[name] for name in sorted(operators) if name not in MEASUREMENTS}


_COUPLING_OPERATORS = _operators_of_couplings()
_REACH = max(_CORRELATOR_REACH, *(coupling.hop or 0 for coupling in COUPLINGS.values()))


def _user_share_of_variance(terms: LocalTerms) -> Fields:
    """Return phi (phi U'' - U') for a user's potential U, which `sd_phi_variance` needs."""
    user_term: Potential | None = terms.theory.user_potential
    assert user_term is not None

    def difference(phi: Fields) -> Fields:
        slope, change_along_phi = jax.jvp(user_term.slope, (phi,), (phi,))
        return change_along_phi - slope

    return terms.dot(terms.phi, terms.theory.field.on_site_values(difference, terms.phi))


def _further_densities(theory: Action) -> dict[str, Density]:
    """Return what this action needs measured beyond `MEASUREMENTS`."""
    densities = dict(_COUPLING_OPERATORS)
    if theory.holds_magnetization:
        return densities | CONSTRAINT_DENSITIES
    if not theory.even:
        # The identity of f = 1, which tests the odd terms.
        densities["sd_one"] = lambda terms: terms.theory.field.along_external_field(terms.gradient)
    if theory.user_potential:
        densities["own_variance"] = _user_share_of_variance
    return densities


def measured_names(theory: Action) -> tuple[str, ...]:
    """Return the names of what `measure` gives for this action."""
    return (*MEASURED, *_further_densities(theory), *vector_names(theory))


def local_means(
    names: Sequence[str], phis: Fields, theory: Action, reach: int = _REACH
) -> Measurement:
    """Measure the named densities on each field of a batch. None may look further than `reach`."""
    densities = MEASUREMENTS | _further_densities(theory) | {"phi3": _moment(3)}
    return by_name(names, site_means([densities[name] for name in names], phis, theory, reach))


def measure_batch(phis: Fields, theory: Action) -> Measurement:
    """Measure every field of a batch.

    Args:
        phis: fields of shape (n, L, ..., L, T), or (n, L, ..., L, T, N) with N components.
        theory: the action, which the action density and the identities depend on.

    Returns:
        A dict of arrays of shape (n,): the moments `phi2`, `phi4`, `phi6`; the correlators `G10`
        to `G31`; `action_density`; the magnetization `m`; `G_pmin`; and the Schwinger-Dyson
        identities `sd_...`, which average to zero in equilibrium. With several components `m` is
        that of component 0, and there is also `m2` = m.m. With a fixed magnetization there is also
        `chemical_potential`, and the identities are those of that ensemble.
    """
    check_components(phis, theory)
    field = theory.field
    names = [*MEASUREMENTS, *_further_densities(theory)]
    if theory.holds_magnetization:
        means = local_means([*names, "phi3"], phis, theory)
        volume = math.prod(field.batch_lattice_shape(phis))
        measured = {name: means[name] for name in names} | constrained_identities(means, volume)
    else:
        measured = local_means(names, phis, theory)
    scalars = scalar_fields(phis, field)
    for name, function in NONLOCAL.items():
        measured[name] = field.sum_components(function(scalars))
    return measured | measure_vectors(phis, theory)


def measure(phi: Field, theory: Action) -> Measurement:
    """Measure one field.

    Args:
        phi: a field of shape (L, ..., L, T), or (L, ..., L, T, N) with N components.
        theory: the action, which the action density and the identities depend on.

    Returns:
        The entries of `measure_batch`, each of shape ().
    """
    measured = measure_batch(phi[None], theory)
    return {name: measured[name][0] for name in measured_names(theory)}


def actions(phis: Fields, theory: Action) -> PerField:
    """Return the action S of each field in a batch."""
    density = local_means(["action_density"], phis, theory, theory.reach)["action_density"]
    return density * float(math.prod(theory.field.batch_lattice_shape(phis)))


def magnetizations(phis: Any, field: FieldKind = REAL_SCALAR) -> Any:
    """Return m = sum_x phi_x / V of each field in a batch, of shape (n,), or (n, N)."""
    return phis.reshape(len(phis), -1, *field.site_shape).mean(1)


def magnetization_columns(phis: Any, field: FieldKind) -> Measurement:
    """Return the column `m` of a batch, and with several components also `m2`."""
    m = magnetizations(phis, field)
    columns = {"m": field.along_external_field(m)}
    return columns if field.components == 1 else columns | {"m2": field.dot(m, m)}


def squared_magnetization(columns: Mapping[str, Any]) -> np.ndarray:
    """Return m.m of each measured field, in double precision. One component has no column `m2`."""
    if "m2" in columns:
        return np.asarray(columns["m2"], float)
    return np.asarray(columns["m"], float) ** 2


def operators(phis: Fields, field: FieldKind = REAL_SCALAR) -> Measurement:
    """Measure phi^2n, G(r) and m.m on a batch: the paper's operators, which need no couplings."""
    any_action = Action(components=field.components)
    means = local_means(("phi2", "phi4", "phi6", *CORRELATORS, "m"), phis, any_action)
    m = means["m"] if field.components == 1 else magnetizations(phis, field)
    return means | {"m2": field.dot(m, m)}


def sd_phi_variance(means: Mapping[str, float], theory: Action) -> float:
    """Return V times the variance of `sd_phi`, which integrating by parts gives exactly.

    For a potential sum_k c_k phi^k it is 2 N + sum_k k (k - 2) c_k <phi^k>.
    """
    if theory.holds_magnetization:  # the whole potential is then in `own_variance`
        return float(2 + means["own_variance"])
    moments = sum(
        power * (power - 2) * factor * means[moment_name(power)]
        for power, factor in theory.polynomial.items()
        if power not in (0, 2)
    )
    return float(2 * theory.field.components + moments + means.get("own_variance", 0))


# Every name that a run's columns, observables and tables use, and so a user's observable may not.
_RESERVED = {
    *MEASURED, *_COUPLING_OPERATORS, SLICES,
    *{*DERIVED, *COUPLING_NAMES} - {MAGNETIZATION, "xi_connected"},
    "own_variance", "abs_m", "m2", "m4", "action_density2", "mass",
    *VECTOR_COLUMNS, "m2_longitudinal", *(f"mass_{channel}" for channel in CHANNELS),
    "job", "L", "T", "n", "sweeps", "dt",
    "acceptance", "exp_minus_dH", "divergences", "log_w", "clipped",
}  # fmt: skip
_RESERVED_PATTERN = re.compile(
    rf"(drift_|cluster_)?([CGE]_\d+|C_({'|'.join(CHANNELS)})_\d+|sd_one|{'|'.join(sorted(_RESERVED))})"
    r"|sd_.*"
    r"|.*_(error|systematic)"
)


def user_observable_names(names: Iterable[str]) -> list[str]:
    """Return those of the names that phi4rg does not use itself, and so are a user's.

    It uses `chemical_potential` only among the columns of a fixed magnetization, and
    `xi_connected` only among derived observables. Programs for earlier releases may measure those.
    """
    names = list(names)
    ours = [CHEMICAL_POTENTIAL, f"cluster_{CHEMICAL_POTENTIAL}"] if holds_m(names) else []
    if "chi_connected" in names:
        ours.append("xi_connected")
    return [name for name in names if not (name in ours or _RESERVED_PATTERN.fullmatch(name))]


def holds_m(column_names: Collection[str]) -> bool:
    """Whether these are the columns of an ensemble with a fixed magnetization."""
    return MAGNETIZATION_ERROR in column_names


def is_in_a_field(column_names: Collection[str]) -> bool:
    """Whether these are the columns of an action that is not even, as one with an h is."""
    return "sd_one" in column_names
