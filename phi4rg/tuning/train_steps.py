"""Training steps that the devices share, and the figures by which a model is judged."""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.cascade import propose
from phi4rg.engine.blocks import Block, Columns, evaluate
from phi4rg.engine.devices import BATCH_AXIS, Devices
from phi4rg.flow.training import Recipe, TrainState, negative_log_likelihood, train_step
from phi4rg.flow.upscaler import Model, downscale_batch, log_weight
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.measure import actions, magnetizations
from phi4rg.lattice.random_numbers import configuration_keys, fold_in_each
from phi4rg.lattice.theory import Action

# A round draws from a pool of this many sites, which is read in consecutive pieces of that many.
_POOL_SITES = 2**23
_PIECE_SITES = 2**17

Batches = Float[np.ndarray | Array, "field step *lattice"]


def draw_batches(
    rng: np.random.Generator,
    read: Callable[[int, int], np.ndarray],
    n: int,
    batch_size: int,
    steps: int,
) -> np.ndarray:
    """Draw `Batches` at random from the first `n` stored fields, without reading all of them."""
    sites = read(0, 1).size
    piece_rows = max(1, _PIECE_SITES // sites)
    piece_count = max(1, _POOL_SITES // (piece_rows * sites))
    starts = sorted(rng.permutation(np.arange(0, n, piece_rows))[:piece_count])
    pool = np.concatenate([read(start, min(start + piece_rows, n)) for start in starts])
    return pool[rng.integers(0, len(pool), (batch_size, steps))]


@dataclasses.dataclass(frozen=True)
class _TrainSteps:
    """The program that takes one step for each batch."""

    recipe: Recipe

    def __call__(
        self, keys: PRNGKeyArray, batches: Array, state: TrainState, coarse_theory: Action
    ) -> tuple[TrainState, Array]:
        def step(state: TrainState, numbered: tuple[Array, Fields]) -> tuple[TrainState, Array]:
            index, fine = numbered
            step_keys = fold_in_each(keys, index)
            return train_step(step_keys, state, fine, coarse_theory, self.recipe, BATCH_AXIS)

        return jax.lax.scan(step, state, (jnp.arange(batches.shape[1]), batches.swapaxes(0, 1)))


def train_on(
    key: PRNGKeyArray,
    state: TrainState,
    batches: Batches,
    coarse_theory: Action,
    recipe: Recipe,
    devices: Devices,
) -> tuple[TrainState, float]:
    """Take one step for each batch. Returns the new state and the mean loss."""
    batch_size = len(batches)
    even_shares = [count for count in range(1, devices.count + 1) if batch_size % count == 0]
    devices = devices.at_most(max(even_shares))
    keys = jax.random.split(key, batch_size)
    state, losses = devices(
        _TrainSteps(recipe), (keys, batches), devices.share(state), coarse_theory, replicated=True
    )
    return jax.device_get(state), float(np.mean(losses))


def _losses(fine: Fields, model: Model, coarse_theory: Action) -> Array:
    return negative_log_likelihood(*downscale_batch(model, fine), coarse_theory)


def mean_loss(
    blocks: Iterable[Block], n: int, model: Model, coarse_theory: Action, devices: Devices
) -> float:
    """Return the loss per site on the first `n` fields of a stream."""

    def losses(_: np.ndarray, fine: np.ndarray) -> dict[str, Array]:
        return {"loss": devices(_losses, (fine,), model, coarse_theory)}

    return float(evaluate(losses, blocks, n, devices)["loss"].mean(dtype=float))


def _proposal_figures(
    keys: PRNGKeyArray, coarse: Fields, model: Model, below: Action, theory: Action
) -> dict[str, Array]:
    fine, log_q = propose(keys, coarse, model, below, theory)
    field = theory.field
    m_coarse = magnetizations(coarse, field)
    return {
        "log_w": log_weight(fine, coarse, log_q, theory, below),
        "action_density": actions(fine, theory) / (fine[0].size // field.components),
        "m_times_m_coarse": field.dot(magnetizations(fine, field), m_coarse),
        "m2_coarse": field.dot(m_coarse, m_coarse),
    }


def judge_proposals(
    key: PRNGKeyArray,
    roots: Iterable[Block],
    n: int,
    model: Model,
    below: Action,
    theory: Action,
    devices: Devices,
) -> Columns:
    """Return `log_w` and `action_density` of each root's raw proposal, and products of their m."""

    def figures(indices: np.ndarray, coarse: np.ndarray) -> dict[str, Array]:
        keys = configuration_keys(key, 2 * coarse.shape[1], indices)
        return devices(_proposal_figures, (keys, coarse), model, below, theory)

    return evaluate(figures, roots, n, devices)
