"""One coupling layer of the flow, built from distrax's bijectors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from phi4rg.errors import UserError
from phi4rg.flow.architecture import LARGEST_LOG, SPLINE_BOUND
from phi4rg.flow.checkerboards import Checkerboard, tiled
from phi4rg.flow.conditioner import Layer, run_network
from phi4rg.lattice.fields import Fields, Shape
from phi4rg.lattice.geometry import shift

try:
    import distrax as distrax
except (AttributeError, ImportError) as error:
    # The two packages install into one folder, and the stable one does not work with current JAX.
    raise UserError(
        f"distrax cannot be imported ({error}), most likely because tensorflow-probability has "
        "overwritten tfp-nightly; run\n"
        "pip uninstall -y tensorflow-probability tfp-nightly && pip install tfp-nightly"
    ) from error

_NEGLIGIBLE = 1e-9  # distrax wants a least bin size and slope; the clipping supplies larger ones


def _inverse_softplus(y: Array | float) -> Array:
    return y + jnp.log(-jnp.expm1(-y))


def spline_then_affine(parameters: Float[Array, "*sites parameter"]) -> distrax.Bijector:
    """Return the map of each site: a rational-quadratic spline, then y = scale x + shift.

    The parameters are the log widths, log heights and log slopes of the spline (Durkan et al.,
    arXiv:1906.04032), the log scale and the shift. Zeros give the identity.
    """
    bins = parameters.shape[-1] // 3 - 1
    logs = jnp.clip(parameters[..., :-1], -LARGEST_LOG, LARGEST_LOG)
    log_sizes, log_slopes, log_scale = (
        logs[..., : 2 * bins],
        logs[..., 2 * bins : -1],
        logs[..., -1],
    )
    # distrax makes a slope of u as softplus(u + c), with c such that u = 0 gives 1.
    unconstrained_slopes = _inverse_softplus(jnp.exp(log_slopes)) - _inverse_softplus(1.0)
    spline = distrax.RationalQuadraticSpline(
        jnp.concatenate([log_sizes, unconstrained_slopes], -1),
        range_min=-SPLINE_BOUND,
        range_max=SPLINE_BOUND,
        min_bin_size=_NEGLIGIBLE,
        min_knot_slope=_NEGLIGIBLE,
    )
    affine = distrax.ScalarAffine(shift=parameters[..., -1], log_scale=log_scale)
    return distrax.Chain([affine, spline])  # a chain applies its last bijector first


def coupling_layer(network: list[Layer], board: Checkerboard, shape: Shape) -> distrax.Bijector:
    """Return the layer that maps the sites of one colour, given the sites that it leaves alone."""

    def conditioner(fields: Fields) -> Float[Array, "n *lattice parameter"]:
        neighbours = [shift(fields, tuple(offset), first_axis=1) for offset in board.offsets]
        parameters = run_network(network, jnp.stack(neighbours).reshape(len(neighbours), -1))
        return parameters.T.reshape(*fields.shape, -1)

    left_alone = np.logical_not(tiled(board.updated, shape))
    return distrax.MaskedCoupling(left_alone, conditioner, spline_then_affine)
