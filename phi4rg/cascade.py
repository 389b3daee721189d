"""The paper's algorithm: upscale, invert the kernel, rethermalize, and repeat."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from phi4rg.flow.upscaler import Model, log_weight, upscale_batch
from phi4rg.lattice.geometry import Fields
from phi4rg.lattice.measure import MEASURED, Measurement, measure_batch
from phi4rg.lattice.noise import fold_each, keys_for
from phi4rg.lattice.theory import Theory
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Info

DRIFTING = ("action_density", "phi2")
RECORDED = (*MEASURED, *(f"drift_{name}" for name in DRIFTING), *Info._fields, "log_w")
_UNREACHABLE_ACTION = 30.0  # of one site


class Level(NamedTuple):
    """The couplings of one lattice size, and how to rethermalize there."""

    theory: Theory
    dt: float = 0.17
    sweeps: int = 16


def propose(
    keys: PRNGKeyArray, coarse: Fields, model: Model, below: Theory, theory: Theory
) -> tuple[Fields, Array]:
    """phi = K^-1 (phi_c, d) with d drawn from the flow, and its log w."""
    fine, log_q = upscale_batch(fold_each(keys, 0), model, coarse)
    return fine, log_weight(fine, coarse, log_q, theory, below)


def _without_outliers(fields: Fields, theory: Theory, sweeps: int) -> Fields:
    """Clip what equilibrium never holds: every trajectory from there would diverge."""
    limit = jnp.sqrt(1 + jnp.sqrt(_UNREACHABLE_ACTION / jnp.asarray(theory.lam)))
    return jnp.where(sweeps > 0, jnp.clip(fields, -limit, limit), fields)


def _drifting(fields: Fields, theory: Theory) -> Measurement:
    """Under `jit`, the measurements that are dropped here are never computed."""
    values = measure_batch(fields, theory)
    return {name: values[name] for name in DRIFTING}


def _call(function: Callable[..., Any], batched: tuple, *shared: Any) -> Any:
    return function(*batched, *shared)


def rise(
    keys: PRNGKeyArray,
    coarse: Fields,
    model: Model,
    below: Theory,
    level: Level,
    sampler: Sampler = Sampler(),
    call: Callable[..., Any] = _call,
) -> tuple[Fields, Measurement]:
    """One doubling of a batch of fields, and what was measured on the way.

    `call(function, batched, *shared)` runs each piece; a driver spreads them over its devices.
    """
    theory, dt, sweeps = level
    fine, log_w = call(propose, (keys, coarse), model, below, theory)
    fine = call(_without_outliers, (fine,), theory, sweeps)

    # The last quarter of the sweeps runs apart, to see whether anything still drifts.
    last = (sweeps + 3) // 4
    fine, early = call(sampler, (keys, fine), theory, dt, sweeps - last, 1, sweeps // 4)
    before = call(_drifting, (fine,), theory)
    fine, late = call(sampler, (keys, fine), theory, dt, last, 2, 0)
    after = call(measure_batch, (fine,), theory)

    drift = {f"drift_{name}": after[name] - before[name] for name in DRIFTING}
    info = late._replace(divergences=early.divergences + late.divergences)._asdict()
    return fine, after | drift | info | {"log_w": log_w}


def run_cascade(
    key: PRNGKeyArray,
    roots: Fields,
    model: Model,
    root_theory: Theory,
    levels: Sequence[Level],
    sampler: Sampler = Sampler(),
) -> list[tuple[Fields, Measurement]]:
    """Double a batch of roots once for each of `levels`; returns each level's fields and record.

    Away from the critical point each level needs couplings of its own: see `Ladder.rungs`.
    """
    tower, fields, below = [], roots, root_theory
    for level in levels:
        keys = keys_for(key, 2 * fields.shape[-1], jnp.arange(len(roots)))
        fields, record = rise(keys, fields, model, below, level, sampler)
        tower.append((fields, record))
        below = level.theory
    return tower
