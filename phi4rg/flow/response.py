"""How a model responds to small changes of its `adjustable` weights."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.flow.upscaler import Model, actions, downscale_batch, upscale_batch
from phi4rg.lattice.geometry import Field, Fields
from phi4rg.lattice.ising import ISING
from phi4rg.lattice.spectra import mean_over_octaves, measure_spectra, octave_count
from phi4rg.lattice.theory import Action

Moments = Callable[[Fields, Fields, Action], Array]


def scores(fields: Fields, model: Model, theory: Action) -> dict[str, Array]:
    """For each critical field, d log p / d weight; and what of d log p / d distance they must make.

    p is the model's density exp(-S_c) q, and the distance is kappa_c / kappa - 1. With it the true
    density changes by the fine links, of which the coarse action supplies only a part.
    """
    growth = 2 ** (1 / ISING[fields.ndim - 1].nu)

    def links(phi: Field) -> Array:
        return (actions(phi[None], theory.replace(kappa=0.0)) - actions(phi[None], theory))[0]

    def log_density(change: Array, phi: Field) -> tuple[Array, Field]:
        coarse, log_q = downscale_batch(model.adjusted(change), phi[None])
        return (log_q - actions(coarse, theory))[0], coarse[0]

    def one(phi: Field) -> dict[str, Array]:
        score, coarse = jax.grad(log_density, has_aux=True)(jnp.zeros(model.flow.adjustable), phi)
        return {"score": score, "lacking": (links(phi) - growth * links(coarse)) / (growth - 1)}

    return jax.lax.map(one, fields)


def moments(fine: Fields, coarse: Fields, theory: Action) -> Float[Array, "n moment"]:
    """What a calibration holds: m^2, the action density, and E and G in a few octaves.

    These are E at the longest waves and at 8 to 16 sites, and G at 4 to 16 sites. Holding the
    octaves in between too would cost far more likelihood. The last column is the parent's m^2.
    """
    shape, spectra = fine.shape[1:], measure_spectra(fine, theory)
    middle = max(2, octave_count(shape) - 4)
    own, parent = (x.reshape(len(x), -1).mean(1) ** 2 for x in (fine, coarse))
    rows = [own, actions(fine, theory) / fine[0].size, mean_over_octaves(spectra, "E", shape, 2)]
    rows += [spectra[name] for name in (f"E_{middle}", f"G_{middle}", f"G_{middle + 1}")]
    return jnp.stack([*rows, parent], 1)


def raw_moments(
    of: Moments, keys: PRNGKeyArray, coarse: Fields, change: Array, model: Model, theory: Action
) -> Float[Array, "n moment"]:
    """The moments `of` the proposals of an adjusted model."""
    fine = upscale_batch(keys, model.adjusted(change), coarse)[0]
    return of(jnp.clip(fine, *theory.field_range(fine.ndim - 1)), coarse, theory)


def moment_gradients(
    of: Moments, keys: PRNGKeyArray, coarse: Fields, model: Model, theory: Action
) -> Float[Array, "n moment weight"]:
    """The derivatives of each field's `raw_moments`, one backward pass at a time."""

    def one(item: tuple[PRNGKeyArray, Field]) -> Array:
        def own(change: Array) -> Array:
            return raw_moments(of, item[0][None], item[1][None], change, model, theory)[0, :-1]

        values, backward = jax.vjp(own, jnp.zeros(model.flow.adjustable))
        return jax.lax.map(lambda row: backward(row)[0], jnp.eye(len(values)))

    return jax.lax.map(one, (keys, coarse))
