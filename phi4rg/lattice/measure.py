"""The observables: what is measured on each field, and what derives from the means."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.geometry import Field, Offset, orbit
from phi4rg.lattice.potentials import Potential
from phi4rg.lattice.theory import Action, Theory

Measurement = dict[str, Float[Array, "..."]]

CORRELATORS = ("G10", "G11", "G20", "G21", "G22", "G30", "G31")
_REACH = 3


def _mean(x: Field) -> Float[Array, ""]:
    """Two short sums keep float32 accurate, and the first runs as a fast product."""
    rows = x.reshape(len(x), -1)
    return jnp.dot(jnp.ones(len(x), x.dtype), rows, precision="highest").sum() / x.size


class Terms:
    """One field, and the pieces that its measurements share."""

    def __init__(self, phi: Field, theory: Action) -> None:
        self.phi, self.theory = phi, theory
        self._padded = jnp.pad(phi, _REACH, mode="wrap")

    def _orbit(self, *r: int) -> list[Offset]:
        return orbit((*r, *(0,) * (self.phi.ndim - len(r))))

    def _shifted_sum(self, offsets: list[Offset]) -> Field:
        corners = _REACH + np.array(offsets)
        terms = [self._padded[tuple(map(slice, c, c + self.phi.shape))] for c in corners]
        return sum(terms[1:], terms[0])

    def neighbours(self, distance: int) -> Field:
        """The sum over the sites this many steps along each axis."""
        return self._shifted_sum(self._orbit(distance))

    def moment(self, power: int) -> Any:
        """The mean of phi^power."""
        return _mean(self.phi**power) if power else 1

    def correlator(self, *r: int) -> Array:
        """G(r), averaged over the orbit of r."""
        offsets = self._orbit(*r)
        half = offsets[: len(offsets) // 2]  # r and -r give the same sum over x
        return _mean(self.phi * self._shifted_sum(half)) / len(half)

    def action(self, weight: Callable[[int], int] = lambda degree: 1) -> Any:
        """S / V less the user's term, from the means of its terms, each weighted by its degree."""
        site = sum(weight(k) * c * self.moment(k) for k, c in self.theory.polynomial.items())
        links = sum(c * self.correlator(r) for r, c in self.theory.hops.items())
        return site - weight(2) * 2 * self.phi.ndim * links

    def own(self, part: Callable[[Potential, Field], Field]) -> Any:
        """The mean of `part(term, phi)` for the user's term; 0 without one."""
        return _mean(part(self.theory.own_term, self.phi)) if self.theory.own_term else 0

    @functools.cached_property
    def gradient(self) -> Field:
        """dS/dphi."""
        return -self.theory.force(self.phi, self.theory.around(self.neighbours))


def g_pmin(phi: Field) -> Float[Array, ""]:
    """G(p) = |sum_x exp(i p x) phi_x|^2 / V at |p| = 2 pi / L, averaged over the axes of L."""
    size = phi.shape[0]
    wave = np.exp(2j * np.pi * np.arange(size) / size)
    axes = [axis for axis, extent in enumerate(phi.shape) if extent == size]
    planes = jnp.stack([phi.sum(tuple(np.delete(range(phi.ndim), axis))) for axis in axes])
    real, imaginary = ((planes * w.astype(phi.dtype)).sum(1) for w in (wave.real, wave.imag))
    return jnp.mean(real**2 + imaginary**2) / phi.size


def xi_over_size(chi: Any, g_pmin: Any, size: int) -> Any:
    """xi / L from ensemble means, with xi = sqrt(chi / G(p_min) - 1) / (2 sin(pi / L))."""
    return np.sqrt(chi / g_pmin - 1) / float(2 * size * np.sin(np.pi / size))


def _correlator(name: str) -> Callable[[Terms], Array]:
    return lambda f: f.correlator(int(name[1]), int(name[2]))


# One number for each field. The `sd_` entries are f dS/dphi - df/dphi for f = phi, phi^3 and the
# mean of the neighbours: integrating by parts, each averages to exactly zero in equilibrium.
MEASUREMENTS: dict[str, Callable[[Terms], Array]] = {
    "phi2": lambda f: f.moment(2),
    "phi4": lambda f: f.moment(4),
    "phi6": lambda f: f.moment(6),
    **{name: _correlator(name) for name in CORRELATORS},
    "action_density": lambda f: f.action() + f.own(lambda u, phi: u(phi)),
    "m": lambda f: f.moment(1),
    "G_pmin": lambda f: g_pmin(f.phi),
    "sd_phi": lambda f: f.action(lambda degree: degree) + f.own(lambda u, x: x * u.slope(x)) - 1,
    "sd_phi3": lambda f: _mean(f.phi**3 * f.gradient) - 3 * f.moment(2),
    "sd_link": lambda f: _mean(f.neighbours(1) * f.gradient) / (2 * f.phi.ndim),
}
# The same for the actions that need them: the identity of f = 1, which tests the odd terms, and the
# user's term's share of `sd_phi_variance`.
OCCASIONAL: dict[str, tuple[Callable[[Action], object], Callable[[Terms], Array]]] = {
    "sd_one": (lambda theory: not theory.even, lambda f: _mean(f.gradient)),
    "own_variance": (
        lambda theory: theory.own_term,
        lambda f: f.own(lambda u, x: x * (x * u.curvature(x) - u.slope(x))),
    ),
}
# Functions of the ensemble means (of those, `abs_m`, `m2` and `m4`) and of the lattice's shape.
DERIVED: dict[str, Callable[[Mapping[str, Any], tuple[int, ...]], Any]] = {
    "kurtosis": lambda x, shape: x["phi4"] / x["phi2"] ** 2,
    "chi": lambda x, shape: int(np.prod(shape)) * x["m2"],
    "U4": lambda x, shape: 1 - x["m4"] / (3 * x["m2"] ** 2),
    "xi_over_L": lambda x, shape: xi_over_size(x["chi"], x["G_pmin"], shape[0]),
}
MEASURED = tuple(MEASUREMENTS)
IDENTITIES = tuple(name for name in MEASURED if name.startswith("sd_"))


def _measurements(theory: Action) -> dict[str, Callable[[Terms], Array]]:
    return MEASUREMENTS | {k: x for k, (needed, x) in OCCASIONAL.items() if needed(theory)}


def measured_names(theory: Action) -> tuple[str, ...]:
    """The names of what `measure` returns."""
    return tuple(_measurements(theory))


def measure(phi: Field, theory: Action) -> Measurement:
    """Everything in `MEASURED`, and what else this action needs, for one field."""
    terms = Terms(phi, theory)
    return {name: function(terms) for name, function in _measurements(theory).items()}


def measure_batch(phis: Float[Array, "n *lattice"], theory: Action) -> Measurement:
    """`measure` for each field of a batch."""
    return jax.vmap(measure, (0, None))(phis, theory)


def operators(phi: Field) -> Measurement:
    """phi^2n, G(r) and m: the End Matter's operators, which need no couplings."""
    terms = Terms(phi, Theory())
    return {k: MEASUREMENTS[k](terms) for k in ("phi2", "phi4", "phi6", *CORRELATORS, "m")}


def link_mean(measured: Mapping[str, Any], theory: Action) -> Any:
    """-dS/dkappa over the 2 dim V ends of links, from a field's measurements."""
    return theory.around(lambda r: measured[f"G{r}0"])


def sd_phi_variance(means: Mapping[str, float], theory: Action) -> float:
    """V times the variance of `sd_phi`, which integrating by parts once more gives exactly."""
    terms = ((k, c) for k, c in theory.polynomial.items() if k not in (0, 2))
    moments = sum(k * (k - 2) * c * means["m" if k == 1 else f"phi{k}"] for k, c in terms)
    return float(2 + moments + means.get("own_variance", 0))
