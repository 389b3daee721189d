"""Symmetric integrators of molecular dynamics, each given by a list of coefficients."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from phi4rg.lattice.fields import Field, Scalar
from phi4rg.switch import replaceable


class Integrator(NamedTuple):
    """One step is kick, drift, kick, ..., kick.

    Attributes:
        kicks: the fraction of dt by which each kick moves the momentum.
        drifts: the fraction of dt by which each drift moves the field.
        stability: an oscillator stays bounded while its frequency times dt is below this.
    """

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]
    stability: float = 2.0


# Omelyan, Mryglod and Folk, Comput. Phys. Commun. 151 (2003) 272.
_OMELYAN = 0.1931833275037836

INTEGRATORS = {
    "leapfrog": Integrator(kicks=(0.5, 0.5), drifts=(1.0,)),
    "minimum_norm": Integrator(
        kicks=(_OMELYAN, 1 - 2 * _OMELYAN, _OMELYAN), drifts=(0.5, 0.5), stability=2.55
    ),
}


@replaceable
def integrate(
    force: Callable[[Field], Field],
    phi: Field,
    momentum: Field,
    dt: Scalar,
    steps: int,
    integrator: Integrator = INTEGRATORS["leapfrog"],
) -> tuple[Field, Field]:
    """Integrate d phi / dt = momentum and d momentum / dt = force(phi), for `steps` steps of dt.

    Returns the field and the momentum at the end, each with the shape of phi.
    """

    def step(_: int, state: tuple[Field, Field]) -> tuple[Field, Field]:
        phi, momentum = state
        momentum = momentum + integrator.kicks[0] * dt * force(phi)
        for drift, kick in zip(integrator.drifts, integrator.kicks[1:], strict=True):
            phi = phi + drift * dt * momentum
            momentum = momentum + kick * dt * force(phi)
        return phi, momentum

    return jax.lax.fori_loop(0, steps, step, (phi, momentum))
