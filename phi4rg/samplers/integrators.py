"""Symmetric molecular-dynamics integrators, each a list of coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from phi4rg.lattice.fusion import apart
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
    drifts = np.tile(integrator.drifts, steps)
    kicks = np.tile(integrator.kicks[1:], steps)[:-1]
    kicks[len(integrator.drifts) - 1 :: len(integrator.drifts)] += integrator.kicks[0]
    table, square = np.stack([drifts[1:] / drifts[:-1], drifts[1:] * kicks], 1), dt * dt

    def advance(state: tuple[Field, Field], row: Any) -> tuple[tuple[Field, Field], None]:
        before, now = state
        if row is None:
            return (now, 2 * now - before + square * force(now)), None
        return (now, now + row[0] * (now - before) + row[1] * square * force(now)), None

    def run(state: tuple[Field, Field], part: np.ndarray) -> tuple[Field, Field]:
        rows = None if (table == 1).all() else jnp.asarray(part, phi.dtype)
        # Unrolled by two, the positions swap buffers without a copy; further, XLA recomputes them.
        return jax.lax.scan(advance, state, rows, len(part), unroll=2)[0]

    first = phi + float(drifts[0]) * dt * (momentum + integrator.kicks[0] * dt * force(phi))
    before, end = run((phi, first), table[: len(table) // 2 * 2])
    if len(table) % 2:
        before, end = end, apart(lambda: run((before, end), table[-1:])[1])
    coasting = (end - before) * (1 / (float(drifts[-1]) * dt))
    return end, coasting + integrator.kicks[-1] * dt * force(end)
