"""The networks that turn a site's surroundings into the parameters of its map."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from phi4rg.flow.architecture import parameter_mirror

Layer = tuple[Float[Array, "... out in"], Float[Array, "... out"]]  # its weights and its biases


def first_weights(
    coupling_layers: int, sizes: list[int], rngs: nnx.Rngs
) -> tuple[nnx.List, nnx.List]:
    """Return random weights and zero biases of a network for each coupling layer.

    `sizes` are the channels of its input, of each hidden layer and of its output.
    """
    gains = [1.0] * (len(sizes) - 2) + [
        0.0
    ]  # a last layer of zeros starts the flow as the identity
    weights = []
    for (inputs, outputs), gain in zip(itertools.pairwise(sizes), gains, strict=True):
        noise = jax.random.normal(rngs.params(), (coupling_layers, outputs, inputs), jnp.float32)
        weights.append(nnx.Param(gain * (2 / inputs) ** 0.5 * noise))
    biases = [nnx.Param(jnp.zeros((coupling_layers, size), jnp.float32)) for size in sizes[1:]]
    return nnx.List(weights), nnx.List(biases)


class Conditioners(nnx.Module):
    """One small network for each coupling layer, with their weights stacked along a first axis.

    Each is a periodic convolution over `taps` sites, followed by 1x1 convolutions.

    phi -> -phi acts on each layer by a matrix: -1 on the input, a reversal of the hidden channels,
    and `parameter_mirror` on the output. The weights are projected onto those that commute with
    it, which makes the flow exactly odd with a single pass through the network.
    """

    def __init__(
        self, coupling_layers: int, taps: int, width: int, depth: int, bins: int, rngs: nnx.Rngs
    ) -> None:
        self.bins = bins
        sizes = [taps, *[width] * depth, len(parameter_mirror(bins))]
        self.weights, self.biases = first_weights(coupling_layers, sizes, rngs)

    def adjustable(self) -> list[nnx.Param]:
        """Return the weights that a calibration moves: those on the field, and the biases."""
        return [self.weights[0], *self.biases]

    def layers(self) -> list[Layer]:
        """Return the weights and biases, projected so that they respect phi -> -phi."""
        width, taps = self.weights[0].shape[1:]
        hidden = [np.eye(width, dtype=np.float32)[::-1]] * (len(self.weights) - 1)
        mirrors = [-np.eye(taps, dtype=np.float32), *hidden, parameter_mirror(self.bins)]
        layers = []
        for index, (before, after) in enumerate(itertools.pairwise(mirrors)):
            weight = self.weights[index][...]
            bias = self.biases[index][...]
            mirrored_weight = jnp.einsum(
                "ij,cjk,kl->cil", after, weight, before, precision="highest"
            )
            even_weight = (weight + mirrored_weight) / 2
            even_bias = (bias + jnp.dot(bias, after, precision="highest")) / 2
            layers.append((even_weight, even_bias))
        return layers


def hard_swish(x: Array) -> Array:
    """The activation, a piecewise quadratic ramp: 0 below -1, and x above 1."""
    return x * jnp.clip(x / 2 + 0.5, 0, 1)


def run_network(
    layers: list[Layer], neighbours: Float[Array, "tap site"]
) -> Float[Array, "parameter site"]:
    """Run one coupling layer's network on the neighbours of many sites."""
    activations = neighbours
    for index, (weight, bias) in enumerate(layers):
        if index > 0:
            activations = hard_swish(activations)
        # Accelerators round matrix products by default, which would spoil log q.
        activations = jnp.dot(weight, activations, precision="highest") + bias[:, None]
    return activations
