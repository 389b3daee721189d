"""How a flow's density and its proposals respond to small changes of its `adjustable` weights."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.flow.upscaler import Model, downscale_batch, upscale_batch
from phi4rg.lattice.fields import Field, FieldKind, Fields
from phi4rg.lattice.measure import actions, magnetizations
from phi4rg.lattice.spectra import measure_spectra, octave_spectrum, octave_up_to
from phi4rg.lattice.theory import Action

# In sites, by dimension. The field is averaged over boxes of this side before it is squared.
_SMOOTHING_SIDE = {2: 8, 3: 4}
_FEWEST_BOXES_PER_SIDE = 4


def scores(
    fields: Fields, model: Model, coarse_theory: Action, theory: Action, eigenvalue: float
) -> dict[str, Array]:
    """Return the two derivatives from which the flow's dependence on kappa is fitted.

    The model's density is p = exp(-S_c) q. For each exact critical field, `score` is
    d log p / d weight. `target` is what the weights must add to d log p / d distance, where the
    distance is that of `ConditionalFlow.slope`: the true density changes with the fine hopping
    term, and the coarse action supplies only a part of that. `eigenvalue` is the thermal one.
    """

    def hopping_term(phi: Field, action: Action) -> Array:
        return (actions(phi[None], action.replace(kappa=0.0)) - actions(phi[None], action))[0]

    def log_density(change: Array, phi: Field) -> tuple[Array, Field]:
        coarse, log_q = downscale_batch(model.adjusted(change), phi[None])
        return (log_q - actions(coarse, coarse_theory))[0], coarse[0]

    def of_one_field(phi: Field) -> dict[str, Array]:
        score, coarse = jax.grad(log_density, has_aux=True)(jnp.zeros(model.flow.adjustable), phi)
        unsupplied = hopping_term(phi, theory) - eigenvalue * hopping_term(coarse, coarse_theory)
        return {"score": score, "target": unsupplied / (eigenvalue - 1)}

    return jax.lax.map(of_one_field, fields)


def _spectrum_of_smoothed_square(fine: Fields, field: FieldKind) -> Float[Array, "octave n"]:
    """Return the spectrum of the smoothed field's square, which shows where it is ordered.

    Sweeps are slow to change it, and the long waves of the action density follow it.
    """
    shape = field.batch_lattice_shape(fine)
    side = min(_SMOOTHING_SIDE[len(shape)], shape[0] // _FEWEST_BOXES_PER_SIDE)
    split_axes = [length for extent in shape for length in (extent // side, side)]
    axes_within_a_box = tuple(range(2, 2 * len(shape) + 1, 2))
    smoothed = fine.reshape(len(fine), *split_axes, *field.site_shape).mean(axes_within_a_box)
    return octave_spectrum(field.dot(smoothed, smoothed))


def steered_moments(fine: Fields, theory: Action) -> Float[Array, "n moment"]:
    """Return the moments of raw proposals along whose gradients a calibration may move.

    They are m^2 and the action density; G at wavelengths of 4 to 32 sites; E at 8 to 16 sites and
    at the longest; and the smoothed field's square at long and at middle wavelengths. Moments that
    a small lattice lacks are left out.
    """
    field = theory.field
    shape = field.batch_lattice_shape(fine)
    m = magnetizations(fine, field)
    spectra = measure_spectra(fine, theory)
    squared = _spectrum_of_smoothed_square(fine, field)

    def octaves(*wavelengths: int) -> list[int]:
        return sorted({octave_up_to(wavelength, shape) for wavelength in wavelengths})

    columns = [
        field.dot(m, m),
        actions(fine, theory) / math.prod(shape),
        *(spectra[f"G_{octave}"] for octave in octaves(32, 16, 8)),
        *(spectra[f"E_{octave}"] for octave in octaves(64, 16)),
        squared[0],
        squared[max(1, len(squared) - 2)],
    ]
    return jnp.stack(columns, 1)


def moment_gradients(
    keys: PRNGKeyArray, coarse: Fields, model: Model, theory: Action
) -> Float[Array, "n moment weight"]:
    """Return the derivatives of each proposal's `steered_moments`, one backward pass at a time."""
    field_range = theory.field_range(model.kernel.dim)

    def of_one_field(key_and_parent: tuple[PRNGKeyArray, Field]) -> Array:
        key, parent = key_and_parent

        def moments(change: Array) -> Array:
            fine, _ = upscale_batch(key[None], model.adjusted(change), parent[None])
            return steered_moments(jnp.clip(fine, *field_range), theory)[0]

        values, backward = jax.vjp(moments, jnp.zeros(model.flow.adjustable))
        return jax.lax.map(lambda unit_vector: backward(unit_vector)[0], jnp.eye(len(values)))

    return jax.lax.map(of_one_field, (keys, coarse))
