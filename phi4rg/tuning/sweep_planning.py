"""The step size and the sweeps of every upscaled level: as given, as shipped, or from pilots."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.engine.blocks import FieldSource, gather
from phi4rg.engine.chains import SHORTEST_CHAIN, ChainStream
from phi4rg.engine.plan import LevelPlan, SweepPlan
from phi4rg.engine.walkers import Lattice
from phi4rg.flow.upscaler import Model
from phi4rg.rg.accuracy import Accuracy
from phi4rg.store.models import model_checksum
from phi4rg.tuning.context import Context
from phi4rg.tuning.level_pilot import (
    LARGEST_PILOTED_VOLUME,
    for_next_level,
    pilot_field_count,
    pilot_level,
    with_sweeps_for,
    with_zero_mode_sweeps,
)
from phi4rg.tuning.shipped_pilots import level_conditions, shipped_pilot

_PILOT_DRAW = 2  # folded into the seed's key


def plan_sweeps(
    context: Context,
    root: LevelPlan,
    roots: FieldSource | None,
    lattices: Sequence[Lattice],
    model: Model,
    accuracy: Accuracy | None,
) -> list[LevelPlan]:
    """Plan the levels with these lattices above `root`, whose fields may be the file `roots`."""
    cascade = context.settings.cascade

    def choose() -> dict[int, dict[str, Any]]:
        plans = (
            _as_given(context, lattices)
            or _as_shipped(context, root, lattices, model)
            or _from_pilots(context, root, roots, lattices, model)
        )
        if accuracy and cascade.sweeps is None:
            plans = [with_sweeps_for(plan, accuracy, cascade.tolerance) for plan in plans]
        return {lattice.size: plan._asdict() for lattice, plan in zip(lattices, plans, strict=True)}

    by_size = context.decide("pilots", choose)
    return [
        LevelPlan(
            lattice,
            context.request.count_at(lattice.size),
            rethermalization=SweepPlan(**by_size[str(lattice.size)]),
        )
        for lattice in lattices
    ]


def _as_given(context: Context, lattices: Sequence[Lattice]) -> list[SweepPlan] | None:
    dt = context.settings.hmc.dt
    sweeps = context.settings.cascade.sweeps
    if dt is None or sweeps is None:
        return None
    if not lattices[0].universality.below_upper_critical_dimension:
        return None  # the checks need the time of the zero mode
    return [SweepPlan(dt, sweeps)] * len(lattices)


def _as_shipped(
    context: Context, root: LevelPlan, lattices: Sequence[Lattice], model: Model
) -> list[SweepPlan] | None:
    """Return the shipped results if there is one for every level. They hold for exact roots."""
    settings = context.settings
    if root.chains is None or settings.hmc.dt is not None:
        return None
    checksum = model_checksum(model)
    plans: list[SweepPlan] = []
    for below, lattice in itertools.pairwise([root.lattice, *lattices]):
        if plans and lattice.volume > LARGEST_PILOTED_VOLUME:
            plans.append(plans[-1])
            continue
        conditions = level_conditions(checksum, below, settings.hmc.acceptance)
        entries = shipped_pilot(lattice, **conditions)
        if entries is None:
            return None
        sweeps = settings.cascade.sweeps
        shipped = SweepPlan(**entries)._replace(shipped_pilot=True)
        plans.append(shipped if sweeps is None else SweepPlan(shipped.dt, sweeps))
    return plans


def _pilot_roots(
    context: Context, key: PRNGKeyArray, root: LevelPlan, roots: FieldSource | None
) -> np.ndarray:
    count = pilot_field_count(root.lattice.volume * 2**root.lattice.dim)
    if roots is not None:
        return roots.read(0, min(count, root.n))
    assert root.chains is not None
    short_chains = root.chains._replace(length=SHORTEST_CHAIN)
    chains = ChainStream(key, root.lattice, short_chains, context.devices, np.ones(count, bool))
    return gather(chains, count).fields


def _from_pilots(
    context: Context,
    root: LevelPlan,
    roots: FieldSource | None,
    lattices: Sequence[Lattice],
    model: Model,
) -> list[SweepPlan]:
    """Run a small cascade of its own, and fix each level's settings on the way up."""
    settings = context.settings
    dt = settings.hmc.dt
    sweeps = settings.cascade.sweeps
    context.say("Choosing the step size and the sweeps of each level on a pilot batch.")
    key = jax.random.fold_in(context.key, _PILOT_DRAW)
    fields = _pilot_roots(context, key, root, roots)
    context.stopwatch.lap(root.L)

    plans: list[SweepPlan] = []
    for below, lattice in itertools.pairwise([root.lattice, *lattices]):
        # A domain does not know the volume, and here a pilot would cost more than the cascade.
        if plans and lattice.volume > LARGEST_PILOTED_VOLUME and lattice.sampler.tiled:
            plans.append(for_next_level(plans[-1]))
            continue
        plan, fields = pilot_level(
            key,
            fields,
            model,
            below.theory,
            lattice,
            context.devices,
            dt=dt or lattice.first_step_size,
            adapt_to=None if dt else settings.hmc.acceptance,
            sweeps=sweeps,
        )
        plans.append(plan)
        context.stopwatch.lap(lattice.size)
    return [with_zero_mode_sweeps(plan) for plan in plans] if sweeps is None else plans
