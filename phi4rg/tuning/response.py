"""How a flow's density and its proposals respond to small changes of its `adjustable` weights."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.flow.upscaler import Model, downscale_batch, upscale_batch
from phi4rg.lattice.fields import Field, Fields
from phi4rg.lattice.measure import actions, magnetizations
from phi4rg.lattice.spectra import mean_over_octaves, measure_spectra, octave_count
from phi4rg.lattice.theory import Action
from phi4rg.rg.universality import universality_class

# `moments(fine, coarse, theory)` returns an array (n, moment). Its first two columns are m^2 and
# the action density. Its last is the parent's m^2, which a calibration compares with but does not
# move.
Moments = Callable[[Fields, Fields, Action], Array]
M2, ACTION_DENSITY, LONG_WAVES_OF_E, PARENT_M2 = 0, 1, 2, -1


def scores(fields: Fields, model: Model, theory: Action) -> dict[str, Array]:
    """Return the two derivatives from which the flow's dependence on kappa is fitted.

    The model's density is p = exp(-S_c) q. For each exact critical field, `score` is
    d log p / d weight. `target` is what the weights must add to d log p / d distance, where the
    distance is kappa_coarse / kappa - 1: the true density changes with the fine hopping term, and
    the coarse action supplies only a part of that.
    """
    eigenvalue = universality_class(model.kernel.dim, theory.field).thermal_eigenvalue

    def hopping_term(phi: Field) -> Array:
        return (actions(phi[None], theory.replace(kappa=0.0)) - actions(phi[None], theory))[0]

    def log_density(change: Array, phi: Field) -> tuple[Array, Field]:
        coarse, log_q = downscale_batch(model.adjusted(change), phi[None])
        return (log_q - actions(coarse, theory))[0], coarse[0]

    def of_one_field(phi: Field) -> dict[str, Array]:
        score, coarse = jax.grad(log_density, has_aux=True)(jnp.zeros(model.flow.adjustable), phi)
        target = (hopping_term(phi) - eigenvalue * hopping_term(coarse)) / (eigenvalue - 1)
        return {"score": score, "target": target}

    return jax.lax.map(of_one_field, fields)


def calibrated_moments(fine: Fields, coarse: Fields, theory: Action) -> Float[Array, "n moment"]:
    """Return the `Moments` that a calibration holds.

    Beside m^2 and the action density they are E at the longest waves and at 8 to 16 sites, and G
    at 4 to 16 sites. Holding the octaves in between too would cost far more likelihood.
    """
    shape = theory.field.batch_lattice_shape(fine)
    spectra = measure_spectra(fine, theory)
    middle = max(2, octave_count(shape) - 4)
    columns = [
        magnetizations(fine) ** 2,
        actions(fine, theory) / fine[0].size,
        mean_over_octaves(spectra, "E", shape, 2),
        spectra[f"E_{middle}"],
        spectra[f"G_{middle}"],
        spectra[f"G_{middle + 1}"],
        magnetizations(coarse) ** 2,
    ]
    return jnp.stack(columns, 1)


def raw_moments(
    moments: Moments,
    keys: PRNGKeyArray,
    coarse: Fields,
    change: Array,
    model: Model,
    theory: Action,
) -> Float[Array, "n moment"]:
    """Return the moments of the raw proposals of the model, with its weights moved by `change`."""
    fine, _ = upscale_batch(keys, model.adjusted(change), coarse)
    return moments(jnp.clip(fine, *theory.field_range(model.kernel.dim)), coarse, theory)


def moment_gradients(
    moments: Moments, keys: PRNGKeyArray, coarse: Fields, model: Model, theory: Action
) -> Float[Array, "n moment weight"]:
    """Return the derivatives of each field's `raw_moments`, one backward pass at a time."""

    def of_one_field(key_and_parent: tuple[PRNGKeyArray, Field]) -> Array:
        key, parent = key_and_parent

        def movable_moments(change: Array) -> Array:
            return raw_moments(moments, key[None], parent[None], change, model, theory)[
                0, :PARENT_M2
            ]

        values, backward = jax.vjp(movable_moments, jnp.zeros(model.flow.adjustable))
        return jax.lax.map(lambda unit_vector: backward(unit_vector)[0], jnp.eye(len(values)))

    return jax.lax.map(of_one_field, (keys, coarse))
