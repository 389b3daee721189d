"""Per-configuration measurements: the End Matter's operators and Schwinger-Dyson residuals."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.geometry import Field, Offset, orbit
from phi4rg.lattice.theory import Theory, potential_slope

Measurement = dict[str, Float[Array, "..."]]

CORRELATORS = ("G10", "G11", "G20", "G21", "G22", "G30", "G31")
IDENTITIES = ("sd_phi", "sd_phi3", "sd_link")
MEASURED = ("phi2", "phi4", "phi6", *CORRELATORS, "action_density", "m", "G_pmin", *IDENTITIES)
_REACH = 3


def _mean(x: Field) -> Float[Array, ""]:
    """Two short sums keep float32 accurate, and the first runs as a fast product."""
    rows = x.reshape(len(x), -1)
    return jnp.dot(jnp.ones(len(x), x.dtype), rows, precision="highest").sum() / x.size


def _shifted_sum(padded: Field, offsets: list[Offset]) -> Field:
    size = padded.shape[0] - 2 * _REACH
    terms = [padded[tuple(slice(_REACH + c, _REACH + c + size) for c in r)] for r in offsets]
    return sum(terms[1:], terms[0])


def _orbit_of(name: str, dim: int) -> list[Offset]:
    return orbit((int(name[1]), int(name[2]), *(0,) * (dim - 2)))


def operators(phi: Field) -> Measurement:
    """phi^2n, G(r) averaged over the orbit of r, and m. These need no couplings."""
    padded = jnp.pad(phi, _REACH, mode="wrap")
    values = {f"phi{power}": _mean(phi**power) for power in (2, 4, 6)}
    for name in CORRELATORS:
        offsets = _orbit_of(name, phi.ndim)
        half = offsets[: len(offsets) // 2]  # r and -r give the same sum over x
        values[name] = _mean(phi * _shifted_sum(padded, half)) / len(half)
    return values | {"m": _mean(phi)}


def g_pmin(phi: Field) -> Float[Array, ""]:
    """G(p) = |sum_x exp(i p x) phi_x|^2 / V at |p| = 2 pi / L, averaged over the directions."""
    size = phi.shape[0]
    wave = np.exp(2j * np.pi * np.arange(size) / size)
    planes = jnp.stack([phi.sum(tuple(np.delete(range(phi.ndim), a))) for a in range(phi.ndim)])
    real, imaginary = ((planes * w.astype(phi.dtype)).sum(1) for w in (wave.real, wave.imag))
    return jnp.mean(real**2 + imaginary**2) / phi.size


def xi_over_size(chi: Any, g_pmin: Any, size: int) -> Any:
    """xi / L from ensemble means, with xi = sqrt(chi / G(p_min) - 1) / (2 sin(pi / L))."""
    return np.sqrt(chi / g_pmin - 1) / float(2 * size * np.sin(np.pi / size))


def measure(phi: Field, theory: Theory) -> Measurement:
    """Everything in `MEASURED`, for one field of two or more dimensions.

    The `sd_` entries are f dS/dphi - df/dphi for f = phi, phi^3 and the mean of the neighbours.
    Integrating by parts, each averages to exactly zero in equilibrium.
    """
    values = operators(phi)
    neighbours = _shifted_sum(jnp.pad(phi, _REACH, mode="wrap"), _orbit_of("G10", phi.ndim))
    slope = potential_slope(phi, theory) - 2 * theory.kappa * neighbours
    phi2, phi4, hopping = values["phi2"], values["phi4"], 2 * phi.ndim * values["G10"]
    return values | {
        "action_density": phi2 + theory.lam * (phi4 - 2 * phi2 + 1) - theory.kappa * hopping,
        "G_pmin": g_pmin(phi),
        "sd_phi": 2 * phi2 + 4 * theory.lam * (phi4 - phi2) - 2 * theory.kappa * hopping - 1,
        "sd_phi3": _mean(phi**3 * slope) - 3 * phi2,
        "sd_link": _mean(neighbours * slope) / (2 * phi.ndim),
    }


def measure_batch(phis: Float[Array, "n *lattice"], theory: Theory) -> Measurement:
    """`measure` for each field of a batch."""
    return jax.vmap(measure, (0, None))(phis, theory)
