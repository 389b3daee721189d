import jax
import jax.numpy as jnp

import phi4rg


def metropolis(theory, dt):
    def step(key, phi):
        parity, rate = jnp.indices(phi.shape).sum(0) % 2, 0.0
        for colour, own in enumerate(jax.random.split(key)):
            move, coin = jax.random.uniform(own, (2, *phi.shape))
            new = phi + dt * (2 * move - 1)
            pull = phi4rg.force(phi, theory) + theory.slope(phi)  # of the neighbours
            change = theory.potential(new) - theory.potential(phi) - pull * (new - phi)
            accept = (parity == colour) & (coin < jnp.exp(-change))
            phi, rate = jnp.where(accept, new, phi), rate + accept.mean()
        return phi, phi4rg.Info(acceptance=rate)

    return step
