"""What is measured only on fields with several components: m.m, and the Goldstone modes.

A rotation whose angle varies from place to place changes only the links of an O(N)-symmetric
action, and the term of h. Integrating by parts along such a rotation gives a Ward identity. For a
wave of momentum p it is

    < sum_ab m_a phi_b(-p) torque_ab(p) > / (N - 1) = V <m.m> - G(p)

where torque_ab = phi_a dS/dphi_b - phi_b dS/dphi_a, and f(p) = sum_x exp(i p x) f_x. In the broken
phase the left side is the stiffness times p^2 times the power of the Goldstone modes. So the
identity is off by as large a fraction as that power is.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.lattice.fields import Fields, PerField
from phi4rg.lattice.theory import Action
from phi4rg.switch import replaceable

WARD_IDENTITY = "ward_identity"
VECTOR_COLUMNS = ("m2", "m2_transverse", WARD_IDENTITY)
_TESTED_WAVES = 3  # the longest ones along the first axis

PlaneSums = Float[Array, "n L N"]


def vector_names(theory: Action) -> tuple[str, ...]:
    """Return the names of what `measure_vectors` gives for this action."""
    if theory.field.components == 1:
        return ()
    is_measured = (True, theory.has_external_field, theory.is_symmetric_but_for_h)
    return tuple(name for name, wanted in zip(VECTOR_COLUMNS, is_measured, strict=True) if wanted)


@replaceable
def plane_sums(phis: Fields) -> PlaneSums:
    """Sum each field over every plane across its first axis."""
    return phis.reshape(*phis.shape[:2], -1, phis.shape[-1]).sum(2)


@replaceable
def plane_products(phis: Fields, distance: int) -> Float[Array, "n L N N"]:
    """Return the sum of phi_a(x) phi_b(x + distance along the first axis) over each such plane."""
    planes = phis.reshape(*phis.shape[:2], -1, phis.shape[-1])
    return jnp.einsum(
        "nxsa,nxsb->nxab", planes, jnp.roll(planes, -distance, 1), precision="highest"
    )


def _plane_torques(phis: Fields, sums: PlaneSums, theory: Action) -> Float[Array, "n L N N"]:
    """Return the torque, summed over each plane. That of the links within a plane cancels."""
    # This is phi_a dS/dphi_b, less terms that are symmetric in a and b.
    products = jnp.zeros((*sums.shape, sums.shape[-1]), sums.dtype)
    for length, hop in theory.hops.items():
        forward = plane_products(phis, length)
        products -= 2 * hop * (forward - jnp.roll(forward, length, 1))
    if theory.has_external_field:
        products = products.at[..., 0].add(theory.polynomial[1] * sums)
    return products - products.swapaxes(-1, -2)


def _ward_identity(
    phis: Fields, sums: PlaneSums, m: Float[Array, "n N"], theory: Action
) -> PerField:
    """Return the left side of the identity less its right side, over V, for the longest waves."""
    size = phis.shape[1]
    volume = math.prod(phis.shape[1:-1])
    wave_numbers = 1 + np.arange(min(_TESTED_WAVES, size // 2))
    angles = 2 * np.pi * np.outer(wave_numbers, np.arange(size)) / size
    waves = np.concatenate([np.cos(angles), np.sin(angles)]).astype(phis.dtype)

    amplitudes = jnp.einsum("wx,nxb->nwb", waves, sums, precision="highest") / volume
    torques = jnp.einsum(
        "wx,nxab->nwab", waves, _plane_torques(phis, sums, theory), precision="highest"
    )
    left = jnp.einsum("na,nwb,nwab->n", m, amplitudes, torques, precision="highest")
    left /= theory.field.components - 1
    power = (amplitudes**2).sum((1, 2))
    return (left + power) / len(wave_numbers) - (m**2).sum(1)


def measure_vectors(phis: Fields, theory: Action) -> dict[str, PerField]:
    """Measure the `vector_names` of each field in a batch of shape (n, L, ..., L, T, N).

    `m2` is m.m, and `m2_transverse` is the mean of (m^a)^2 over the components a > 0.
    """
    names = vector_names(theory)
    if not names:
        return {}
    sums = plane_sums(phis)
    m = sums.sum(1) / math.prod(phis.shape[1:-1])
    measured = {"m2": (m**2).sum(1)}
    if "m2_transverse" in names:
        measured["m2_transverse"] = (m[:, 1:] ** 2).mean(1)
    if WARD_IDENTITY in names:
        measured[WARD_IDENTITY] = _ward_identity(phis, sums, m, theory)
    return measured
