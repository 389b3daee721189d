"""Starting points for a Markov chain: a field, and a step size."""

import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from phi4rg.lattice import random_numbers
from phi4rg.lattice.fields import Field, Shape
from phi4rg.lattice.fixed_magnetization import with_magnetization
from phi4rg.lattice.theory import Action


def ordered_start(key: PRNGKeyArray, shape: Shape, theory: Action) -> Field:
    """Draw a field near the classical minimum. It has no domain walls to get stuck in.

        phi = phi_min + noise / sqrt(max(V''(phi_min), 2))

    The floor keeps the noise finite where the minimum is flat. With several components phi_min
    points along h. A fixed magnetization takes the place of phi_min.

    Args:
        key: one random key.
        shape: the lattice's shape, (L, ..., L, T).
        theory: the action.

    Returns:
        A field of that shape, with a last axis for its components if it has several.
    """
    minimum, curvature = theory.classical_minimum(len(shape))
    noise = random_numbers.normal(key, 0, theory.field.shape_on(shape))
    constant = theory.field.pointing_along_h(jnp.broadcast_to(minimum, shape))
    phi = constant + noise * jax.lax.rsqrt(jnp.maximum(curvature, 2))
    if theory.magnetization is None:
        return phi
    return with_magnetization(phi[None], theory.magnetization)[0]


def first_step_size(theory: Action, dim: int, moving_sites: int) -> float:
    """Guess a step size, from the scaling dH ~ moving_sites N dt^4 curvature^2."""
    moving_values = moving_sites * theory.field.components
    _, curvature = theory.classical_minimum(dim)
    return float(1.1 * (curvature + 2) ** -0.5 * moving_values**-0.14)


def adapt_step_size(
    trial: Callable[[float], float], dt: float, target: float = 0.8, rounds: int = 12
) -> float:
    """Find the step size at which the acceptance equals `target`.

    For a second-order integrator the acceptance is erfc(c dt^2). Each round measures it, and solves
    that equation for dt. The later rounds take smaller steps, and so average the noise.

    Args:
        trial: `trial(dt)` runs some updates, and returns their acceptance as a number.
        dt: a first guess.
        target: the acceptance to aim for.
        rounds: how often `trial` is called.

    Returns:
        The step size, rounded to four digits.
    """
    quantile = statistics.NormalDist().inv_cdf
    for index in range(rounds):
        acceptance = min(max(trial(dt), 0.01), 0.995)
        correction = (quantile(target / 2) / quantile(acceptance / 2)) ** 0.5
        correction = min(max(correction, 0.5), 1.4)
        damping = max(1, index + 1 - rounds // 3)
        dt *= correction ** (1 / damping)
    return float(f"{dt:.4g}")
