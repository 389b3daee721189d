"""The networks of a flow for several components. They see only scalar products."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from phi4rg.flow.conditioner import Layer, first_weights

# A coupling layer forms this many combinations u_k of the neighbouring vectors.
COMBINATIONS = 2
# The pairs (k, l) whose scalar products u_k . u_l the networks read.
PAIRS = tuple(itertools.combinations_with_replacement(range(COMBINATIONS), 2))
LENGTH_PARAMETERS = 4  # those of a `Hyperbola`
LARGEST_BEND = 0.8  # of a hyperbola, whose two slopes then differ by at most a factor of 9
SMALLEST_SQUARE = 1e-20  # is added to a squared length, so that the zero vector has a logarithm


class VectorLayer(NamedTuple):
    """The weights of one coupling layer or, along a first axis, of all.

    Attributes:
        mixing: u_k = sum_t mixing[k, t] phi_t, where t runs over the taps.
        shift_network: turns the products u_k . u_l into the coefficients of the shift.
        length_network: turns those, and the n . u_k of the shifted site's direction n, into the
            parameters of the map of its length.
    """

    mixing: Float[Array, "... combination tap"]
    shift_network: list[Layer]
    length_network: list[Layer]


class VectorConditioners(nnx.Module):
    """The weights of every coupling layer, stacked along a first axis.

    Nothing in them refers to a component, so the flow commutes with every element of O(N).
    """

    def __init__(
        self, coupling_layers: int, taps: int, width: int, depth: int, rngs: nnx.Rngs
    ) -> None:
        # At first each combination is the mean of its own share of the taps, the nearest first.
        shares = np.arange(taps) * COMBINATIONS // taps == np.arange(COMBINATIONS)[:, None]
        means = (shares / shares.sum(1, keepdims=True)).astype(np.float32)
        self.mixing = nnx.Param(jnp.tile(means, (coupling_layers, 1, 1)))

        hidden = [width] * depth
        shift_sizes = [len(PAIRS), *hidden, COMBINATIONS]
        self.shift_weights, self.shift_biases = first_weights(coupling_layers, shift_sizes, rngs)
        length_sizes = [len(PAIRS) + COMBINATIONS, *hidden, LENGTH_PARAMETERS]
        self.length_weights, self.length_biases = first_weights(coupling_layers, length_sizes, rngs)

    def layers(self) -> VectorLayer:
        """Return the weights as plain arrays."""

        def network(weights: nnx.List, biases: nnx.List) -> list[Layer]:
            return [(weight[...], bias[...]) for weight, bias in zip(weights, biases, strict=True)]

        return VectorLayer(
            self.mixing[...],
            network(self.shift_weights, self.shift_biases),
            network(self.length_weights, self.length_biases),
        )

    def adjustable(self) -> list[nnx.Param]:
        """Return the weights that a calibration moves.

        They are those on the field, the biases, and each network's last layer. That layer sets how
        strongly the new sites follow the lengths of their neighbours, and so the specific heat.
        """
        last_layers = [self.shift_weights[-1], self.length_weights[-1]]
        return [self.mixing, *self.shift_biases, *self.length_biases, *last_layers]
