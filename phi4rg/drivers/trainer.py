"""Data-parallel training, a fixed number of steps at a time, and judging a model."""

import dataclasses
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from phi4rg.cascade import propose
from phi4rg.drivers.blocks import Block, columns_of, map_blocks
from phi4rg.drivers.devices import AXIS, Devices
from phi4rg.flow.training import Recipe, TrainState, negative_log_likelihood, train_step
from phi4rg.flow.upscaler import Model, actions, downscale_batch
from phi4rg.lattice.geometry import Fields
from phi4rg.lattice.noise import fold_each, keys_for
from phi4rg.lattice.theory import Action

_POOL_SITES, _PIECE_SITES = 2**23, 2**17


@dataclasses.dataclass(frozen=True)
class _Steps:
    recipe: Recipe

    def __call__(
        self, keys: PRNGKeyArray, batches: Array, state: TrainState, coarse_theory: Action
    ) -> tuple[TrainState, Array]:
        def step(state: TrainState, item: tuple[Array, Fields]) -> tuple[TrainState, Array]:
            own = fold_each(keys, item[0])
            return train_step(own, state, item[1], coarse_theory, self.recipe, AXIS)

        return jax.lax.scan(step, state, (jnp.arange(batches.shape[1]), batches.swapaxes(0, 1)))


def draw_batches(
    rng: np.random.Generator, read: Callable[[int, int], np.ndarray], n: int, shape: tuple[int, int]
) -> np.ndarray:
    """Random fields among the first `n`, reading a bounded number of consecutive runs."""
    sites = read(0, 1).size
    rows = max(1, _PIECE_SITES // sites)
    starts = rng.permutation(np.arange(0, n, rows))[: max(1, _POOL_SITES // (rows * sites))]
    pool = np.concatenate([read(start, min(start + rows, n)) for start in sorted(starts)])
    return pool[rng.integers(0, len(pool), shape)]


def train_on(
    key: PRNGKeyArray,
    state: TrainState,
    batches: np.ndarray,
    coarse_theory: Action,
    recipe: Recipe,
    devices: Devices,
) -> tuple[TrainState, float]:
    """One step for each column of `batches` (field, step, ...); returns the mean loss too."""
    devices = devices.at_most(max(d for d in range(1, devices.count + 1) if len(batches) % d == 0))
    keys = jax.random.split(key, len(batches))
    state, losses = devices(
        _Steps(recipe), (keys, batches), devices.share(state), coarse_theory, replicated=True
    )
    return jax.device_get(state), float(np.mean(losses))


def _loss(fine: Fields, model: Model, coarse_theory: Action) -> Array:
    return negative_log_likelihood(*downscale_batch(model, fine), coarse_theory)


def held_out_loss(
    blocks: Iterable[Block], n: int, model: Model, coarse_theory: Action, devices: Devices
) -> float:
    """The loss per site on the first `n` fields of `blocks`."""
    results = map_blocks(
        lambda _, x: (x, {"loss": devices(_loss, (x,), model, coarse_theory)}), blocks, devices
    )
    return float(columns_of(results, n)["loss"].mean(dtype=float))


def _judge(
    keys: PRNGKeyArray, coarse: Fields, model: Model, below: Action, theory: Action
) -> dict[str, Array]:
    fine, log_w = propose(keys, coarse, model, below, theory)
    m_fine, m_coarse = (x.reshape(len(x), -1).mean(1) for x in (fine, coarse))
    action_density = actions(fine, theory) / fine[0].size
    return {"log_w": log_w, "action_density": action_density, "m": m_fine, "m_coarse": m_coarse}


def judge(
    key: PRNGKeyArray,
    roots: Iterable[Block],
    n: int,
    model: Model,
    below: Action,
    theory: Action,
    devices: Devices,
) -> dict[str, np.ndarray]:
    """log w, the action density and m of the raw proposal from each root, and the root's m."""

    def run(indices: np.ndarray, coarse: np.ndarray) -> tuple[np.ndarray, dict[str, Array]]:
        keys = keys_for(key, 2 * coarse.shape[1], indices)
        return coarse, devices(_judge, (keys, coarse), model, below, theory)

    return columns_of(map_blocks(run, roots, devices), n)
