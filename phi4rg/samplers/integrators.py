"""Symmetric molecular-dynamics integrators, each a list of coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.lattice.geometry import Field, Scalar


class Integrator(NamedTuple):
    """One step is kick, drift, kick, ..., kick, each by this fraction of dt.

    An oscillator stays bounded while its frequency times dt is under `stability`.
    """

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]
    stability: float = 2.0


# Omelyan, Mryglod and Folk, Comput. Phys. Commun. 151 (2003) 272.
_OMELYAN = 0.1931833275037836

INTEGRATORS = {
    "leapfrog": Integrator((0.5, 0.5), (1.0,)),
    "minimum_norm": Integrator((_OMELYAN, 1 - 2 * _OMELYAN, _OMELYAN), (0.5, 0.5), 2.55),
}


def integrate(
    force: Callable[[Field], Field],
    phi: Field,
    momentum: Field,
    dt: Scalar,
    steps: int,
    integrator: Integrator = INTEGRATORS["leapfrog"],
) -> tuple[Field, Field]:
    """The field and its momentum after `steps` steps of size `dt`.

    The state is the last two positions, whose difference is the momentum. A kick and the drift
    after it then write one array instead of two, which is what bounds the speed.
    """
    # A last drift, which is not kept, leaves the final momentum as a difference too.
    drifts = np.append(np.tile(integrator.drifts, steps), 1.0)
    kicks = np.tile(integrator.kicks[1:], steps)
    kicks[len(integrator.drifts) - 1 : -1 : len(integrator.drifts)] += integrator.kicks[0]
    table = jnp.asarray(np.stack([drifts[1:] / drifts[:-1], drifts[1:] * kicks], 1), phi.dtype)

    def advance(state: tuple[Field, Field], row: jax.Array) -> tuple[tuple[Field, Field], None]:
        before, now = state
        return (now, now + row[0] * (now - before) + row[1] * dt * dt * force(now)), None

    first = phi + integrator.drifts[0] * dt * (momentum + integrator.kicks[0] * dt * force(phi))
    # Unrolled by two, the positions swap buffers without a copy; further, XLA recomputes stencils.
    (end, beyond), _ = jax.lax.scan(advance, (phi, first), table, unroll=2)
    return end, (beyond - end) * (1 / dt)
