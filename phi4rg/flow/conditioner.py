"""The network that turns a site's surroundings into the parameters of its map."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from phi4rg.flow.architecture import parameter_mirror

Layer = tuple[Float[Array, "... out in"], Float[Array, "... out"]]


class Conditioners(nnx.Module):
    """One network for each coupling, stacked: a periodic convolution, then 1x1 convolutions.

    Z2 acts on each layer by a matrix: -1 on the input, a reversal of the hidden channels, and
    `parameter_mirror` on the output. Projecting the weights onto those that commute with it makes
    the flow exactly odd, with a single pass through the network.
    """

    def __init__(
        self, couplings: int, taps: int, width: int, depth: int, bins: int, rngs: nnx.Rngs
    ) -> None:
        self.bins = bins
        sizes = [taps, *[width] * depth, len(parameter_mirror(bins))]
        gains = [1.0] * depth + [0.0]
        self.weights = nnx.List(
            nnx.Param(gain * (2 / a) ** 0.5 * jax.random.normal(rngs.params(), (couplings, b, a)))
            for a, b, gain in zip(sizes, sizes[1:], gains, strict=False)
        )
        self.biases = nnx.List(nnx.Param(jnp.zeros((couplings, b))) for b in sizes[1:])

    def layers(self) -> list[Layer]:
        """The equivariant weights and biases."""
        width, taps = self.weights[0].shape[1:]
        hidden = [np.eye(width, dtype=np.float32)[::-1]] * (len(self.weights) - 1)
        mirrors = [-np.eye(taps, dtype=np.float32), *hidden, parameter_mirror(self.bins)]
        layers = []
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            before, after = mirrors[index : index + 2]
            w, b = weight[...], bias[...]
            mirrored = jnp.einsum("ij,cjk,kl->cil", after, w, before, precision="highest")
            layers.append(((w + mirrored) / 2, (b + jnp.dot(b, after, precision="highest")) / 2))
        return layers


def condition(layers: list[Layer], patch: Float[Array, "tap site"]) -> Float[Array, "out site"]:
    """Run one coupling's network."""
    x = patch
    for index, (weight, bias) in enumerate(layers):
        if index:
            x = x * jnp.clip(x / 2 + 0.5, 0, 1)
        # Accelerators round matrix products by default, which would spoil log q.
        x = jnp.dot(weight, x, precision="highest") + bias[:, None]
    return x
