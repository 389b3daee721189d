"""Starting points: a field, a step size, and the adaptation that ends by freezing it."""

import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from phi4rg.lattice import noise
from phi4rg.lattice.geometry import Field
from phi4rg.lattice.theory import Action


def ordered_start(key: PRNGKeyArray, shape: tuple[int, ...], theory: Action) -> Field:
    """The classical minimum with thermal noise. It has no domain walls to get stuck in."""
    minimum, curvature = theory.well(len(shape))
    return minimum + noise.normal(key, 0, shape) * jax.lax.rsqrt(jnp.maximum(curvature, 2))


def first_step_size(theory: Action, dim: int, moving_sites: int) -> float:
    """A guess at dt: dH grows as sites * dt^4 * curvature^2."""
    return float(1.1 * (theory.well(dim)[1] + 2) ** -0.5 * moving_sites**-0.14)


def adapt_step_size(
    trial: Callable[[float], float], dt: float, target: float = 0.8, rounds: int = 12
) -> float:
    """The dt at which `trial(dt)`, a measured acceptance, equals `target`.

    Acceptance is erfc(c dt^2) for a second-order integrator, which each round solves for dt.
    The later rounds take smaller steps, and so average the noise.
    """
    quantile = statistics.NormalDist().inv_cdf
    for index in range(rounds):
        acceptance = min(max(trial(dt), 0.01), 0.995)
        ratio = (quantile(target / 2) / quantile(acceptance / 2)) ** 0.5
        dt *= min(max(ratio, 0.5), 1.4) ** (1 / max(1, index + 1 - rounds // 3))
    return float(f"{dt:.4g}")
