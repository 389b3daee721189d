"""Keeping the sum M of phi close to a value M_0, while each domain changes its own sum freely.

The excess M - M_0 is shared out between P reservoirs, each of which adds r^2 / (2 sigma^2) to the
action. The domains of one colour then take turns at a reservoir, where a second accept/reject step
judges what their move would add to it. That samples exactly

    exp(-S - (M - M_0)^2 / (2 P sigma^2)).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from phi4rg.lattice import random_numbers
from phi4rg.lattice.fields import Scalar

# P sigma^2 / V. A constant that takes out so small an excess costs the whole lattice an action of
# about V''/16, which is under 1.
_VARIANCE_PER_SITE = 1 / 8
# More turns make a reservoir wider, so that it refuses fewer moves. But they run one by one.
_MOST_TURNS = 128
_RESTRAINT_DRAW = 2**31  # folded into the key, whose own numbers the trajectories use
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def admitted_moves(
    key: PRNGKeyArray, draw: Any, changes: Float[Array, " domain"], excess: Scalar, volume: int
) -> Bool[Array, " domain"]:
    """Decide which moves of one field's domains stand. The others are to be undone.

    Args:
        key: the field's random key.
        draw: an integer that differs between the calls with one key.
        changes: by how much each domain of one colour has moved its sum.
        excess: M - M_0 before those moves.
        volume: the number of sites V.
    """
    count = len(changes)
    reservoir_count = math.ceil(count / _MOST_TURNS)
    turns = math.ceil(count / reservoir_count)
    variance = _VARIANCE_PER_SITE * volume / reservoir_count

    key = jax.random.fold_in(key, _RESTRAINT_DRAW)
    noise = math.sqrt(variance) * random_numbers.normal(key, 2 * draw, (reservoir_count,))
    reservoirs = (noise - noise.mean() + excess / reservoir_count).astype(changes.dtype)
    coins = random_numbers.uniform(key, 2 * draw + 1, (turns, reservoir_count))
    affordable = -2 * variance * jnp.log(coins)

    def take_turn(reservoirs: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        change, largest_cost = inputs
        is_admitted = change * (2 * reservoirs + change) <= largest_cost
        return reservoirs + jnp.where(is_admitted, change, 0), is_admitted

    # Successive turns go to distant domains, or m would be conserved locally too.
    order = np.argsort(np.arange(count) * _GOLDEN_RATIO % 1)
    in_turns = jnp.pad(changes[order], (0, turns * reservoir_count - count)).reshape(turns, -1)
    _, is_admitted = jax.lax.scan(take_turn, reservoirs, (in_turns, affordable))
    return is_admitted.ravel()[np.argsort(order)]
