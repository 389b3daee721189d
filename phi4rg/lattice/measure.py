"""The observables: what is measured on each field, and what derives from the means."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.couplings import COUPLING_NAMES
from phi4rg.lattice.densities import Density, named, site_means
from phi4rg.lattice.fusion import row_sums
from phi4rg.lattice.geometry import Field, Fields
from phi4rg.lattice.slices import SLICES, time_slices
from phi4rg.lattice.theory import Action, Theory

Measurement = dict[str, Float[Array, "..."]]

CORRELATORS = ("G10", "G11", "G20", "G21", "G22", "G30", "G31")
_REACH = 3


def g_pmin(phis: Fields) -> Float[Array, " n"]:
    """G(p) = |sum_x exp(i p x) phi_x|^2 / V at |p| = 2 pi / L, averaged over the axes of L."""
    (n, *shape), planes = phis.shape, []
    lines = row_sums(phis.reshape(-1, shape[-1])).reshape(n, *shape[:-1])
    for axis in range(1, len(shape)):
        planes.append(lines.sum(tuple(a for a in range(1, len(shape)) if a != axis)))
    if shape[-1] == shape[0]:
        planes.append(time_slices(jnp.asarray(phis)))
    angles = 2 * np.pi * np.arange(shape[0]) / shape[0]
    waves = np.stack([np.cos(angles), np.sin(angles)], 1).astype(phis.dtype)
    amplitudes = jnp.matmul(jnp.stack(planes, 1), waves, precision="highest")
    return (amplitudes**2).sum((1, 2)) / float(len(planes) * phis[0].size)


def xi_over_size(chi: Any, g_pmin: Any, size: int) -> Any:
    """xi / L from ensemble means, with xi = sqrt(chi / G(p_min) - 1) / (2 sin(pi / L))."""
    return np.sqrt(chi / g_pmin - 1) / float(2 * size * np.sin(np.pi / size))


def _correlator(name: str) -> Density:
    return lambda f: f.correlator(int(name[1]), int(name[2]))


def _own_variance(u: Any, x: Fields) -> Fields:
    return x * (x * u.curvature(x) - u.slope(x))


# One number for each field: the mean of a density. The `sd_` entries are f dS/dphi - df/dphi for
# f = phi, phi^3 and the mean of the neighbours: integrating by parts, each averages to exactly zero
# in equilibrium.
MEASUREMENTS: dict[str, Density] = {
    "phi2": lambda f: f.phi**2,
    "phi4": lambda f: f.phi**4,
    "phi6": lambda f: f.phi**6,
    **{name: _correlator(name) for name in CORRELATORS},
    "action_density": lambda f: f.action,
    "m": lambda f: f.phi,
    "sd_phi": lambda f: f.phi * f.gradient - 1,
    "sd_phi3": lambda f: f.phi**2 * (f.phi * f.gradient - 3),
    "sd_link": lambda f: f.neighbours(1) * f.gradient * (0.5 / f.dim),
}
# The same for the actions that need them: the identity of f = 1, which tests the odd terms, and the
# user's term's share of `sd_phi_variance`.
OCCASIONAL: dict[str, tuple[Callable[[Action], object], Density]] = {
    "sd_one": (lambda theory: not theory.even, lambda f: f.gradient),
    "own_variance": (
        lambda theory: theory.own_term,
        lambda f: _own_variance(f.theory.own_term, f.phi),
    ),
}
# Those that are no mean of a density, as functions of a batch.
NONLOCAL: dict[str, Callable[[Fields], Array]] = {"G_pmin": g_pmin}
# Functions of the ensemble means (of those, `abs_m`, `m2`, `m4` and the square of the action
# density) and of the lattice's shape.
DERIVED: dict[str, Callable[[Mapping[str, Any], tuple[int, ...]], Any]] = {
    "kurtosis": lambda x, shape: x["phi4"] / x["phi2"] ** 2,
    "chi": lambda x, shape: int(np.prod(shape)) * x["m2"],
    "U4": lambda x, shape: 1 - x["m4"] / (3 * x["m2"] ** 2),
    "xi_over_L": lambda x, shape: xi_over_size(x["chi"], x["G_pmin"], shape[0]),
    "specific_heat": lambda x, shape: (
        math.prod(shape) * (x["action_density2"] - x["action_density"] ** 2)
    ),
    "g_R": lambda x, shape: 3 * x["U4"] * (shape[-1] / shape[0]) / x["xi_over_L"] ** len(shape),
}
IDENTITIES = tuple(name for name in MEASUREMENTS if name.startswith("sd_"))
MEASURED = (*(name for name in MEASUREMENTS if name not in IDENTITIES), *NONLOCAL, *IDENTITIES)

# Every other name that a run's columns, observables and tables use.
_TAKEN = {*MEASURED, *OCCASIONAL, *DERIVED, *COUPLING_NAMES, SLICES}
_TAKEN |= {"abs_m", "m2", "m4", "action_density2", "mass", "job", "L", "T", "n", "sweeps", "dt"}
_TAKEN |= {"acceptance", "exp_minus_dH", "divergences", "log_w", "clipped"}
_OURS = re.compile(
    rf"(drift_|cluster_)?([CGE]_\d+|{'|'.join(sorted(_TAKEN))})|sd_.*|.*_(error|systematic)"
)


def user_observable_names(names: Iterable[str]) -> list[str]:
    """Those that are a user's, and none of this package's."""
    return [name for name in names if not _OURS.fullmatch(name)]


def _occasional(theory: Action) -> dict[str, Density]:
    return {name: density for name, (needed, density) in OCCASIONAL.items() if needed(theory)}


def measured_names(theory: Action) -> tuple[str, ...]:
    """The names of what `measure` returns."""
    return (*MEASURED, *_occasional(theory))


def local_means(
    names: Sequence[str], phis: Fields, theory: Action, reach: int = _REACH
) -> Measurement:
    """Some of `MEASUREMENTS` for each field of a batch."""
    densities = [(MEASUREMENTS | _occasional(theory))[name] for name in names]
    return named(names, site_means(densities, phis, theory, reach))


def measure_batch(phis: Float[Array, "n *lattice"], theory: Action) -> Measurement:
    """`measure` for each field of a batch."""
    local = local_means([*MEASUREMENTS, *_occasional(theory)], phis, theory)
    return local | {name: function(phis) for name, function in NONLOCAL.items()}


def measure(phi: Field, theory: Action) -> Measurement:
    """Everything in `MEASURED`, and what else this action needs, for one field."""
    found = measure_batch(phi[None], theory)
    return {name: found[name][0] for name in measured_names(theory)}


def operators(phis: Fields) -> Measurement:
    """phi^2n, G(r) and m of a batch: the End Matter's operators, which need no couplings."""
    return local_means(("phi2", "phi4", "phi6", *CORRELATORS, "m"), phis, Theory())


def link_mean(measured: Mapping[str, Any], theory: Action) -> Any:
    """-dS/dkappa over the 2 dim V ends of links, from a field's measurements."""
    return theory.around(lambda r: measured[f"G{r}0"])


def sd_phi_variance(means: Mapping[str, float], theory: Action) -> float:
    """V times the variance of `sd_phi`, which integrating by parts once more gives exactly."""
    terms = ((k, c) for k, c in theory.polynomial.items() if k not in (0, 2))
    moments = sum(k * (k - 2) * c * means["m" if k == 1 else f"phi{k}"] for k, c in terms)
    return float(2 + moments + means.get("own_variance", 0))
