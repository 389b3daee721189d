"""The step size and the sweeps of every upscaled level: as given, as shipped, or from pilots."""

import dataclasses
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
from phi4rg.rg.ladder import Ladder
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.levels import DEFAULT_ROOT
from phi4rg.store.models import model_checksum
from phi4rg.tuning.chain_pilot import pilot_chains
from phi4rg.tuning.context import Context
from phi4rg.tuning.level_pilot import (
    LARGEST_PILOTED_VOLUME,
    for_next_level,
    pilot_field_count,
    pilot_level,
    usual_sweeps,
    with_sweeps_for,
    with_sweeps_for_fixed_magnetization,
    with_sweeps_for_vectors,
    with_zero_mode_sweeps,
)
from phi4rg.tuning.shipped_pilots import has_usual_updates, level_conditions, shipped_pilot
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE

_PILOT_DRAW = 2  # folded into the seed's key
_DIGITS = 4


def plan_sweeps(
    context: Context,
    root: LevelPlan,
    roots: FieldSource | None,
    levels: Sequence[LevelPlan],
    ladder: Ladder,
    *,
    models_are_shipped: bool,
) -> list[SweepPlan]:
    """Return the `rethermalization` of each upscaled level.

    Args:
        context: that of the run.
        root: the first level.
        roots: its fields, if they come from a file.
        levels: the levels above it, each with its model and the accuracy of that.
        ladder: that of the last level.
        models_are_shipped: whether those are the package's models of a running ladder, or of
            several components.
    """
    cascade = context.settings.cascade

    def choose() -> dict[int, dict[str, Any]]:
        plans = (
            _as_given(context, levels)
            or _as_shipped(context, root, levels)
            or (_as_in_the_trials(context, root, levels) if models_are_shipped else None)
            or _from_pilots(context, root, roots, levels)
        )
        by_size = {}
        for below, level, plan in zip([root, *levels], levels, plans, strict=False):
            if level.accuracy and cascade.sweeps is None:
                plan = with_sweeps_for(plan, level.accuracy, cascade.tolerance)
            if context.settings.components > 1 and cascade.sweeps is None:
                depth = ladder.depth(below.theory)
                plan = with_sweeps_for_vectors(plan, depth, is_top=level is levels[-1])
            if context.settings.magnetization is not None and cascade.sweeps is None:
                plan = with_sweeps_for_fixed_magnetization(plan, is_top=level is levels[-1])
            by_size[level.L] = plan._asdict()
        return by_size

    by_size = context.decide("pilots", choose)
    return [SweepPlan(**by_size[str(level.L)]) for level in levels]


def _model_of(level: LevelPlan) -> Model:
    assert level.model is not None
    return level.model


def _as_given(context: Context, levels: Sequence[LevelPlan]) -> list[SweepPlan] | None:
    dt = context.settings.hmc.dt
    sweeps = context.settings.cascade.sweeps
    if dt is None or sweeps is None:
        return None
    if not levels[0].lattice.universality.below_upper_critical_dimension:
        return None  # the checks need the time of the zero mode
    return [SweepPlan(dt, sweeps)] * len(levels)


def _without_a_pilot(context: Context, shipped: SweepPlan) -> SweepPlan:
    """Return a plan that came with the package, unless `cascade.sweeps` overrides its sweeps."""
    sweeps = context.settings.cascade.sweeps
    return shipped._replace(shipped_pilot=True) if sweeps is None else SweepPlan(shipped.dt, sweeps)


def _as_shipped(
    context: Context, root: LevelPlan, levels: Sequence[LevelPlan]
) -> list[SweepPlan] | None:
    """Return the shipped results if there is one for every level. They hold for exact roots."""
    settings = context.settings
    if root.chains is None or settings.hmc.dt is not None:
        return None
    plans: list[SweepPlan] = []
    for below, level in itertools.pairwise([root, *levels]):
        if plans and level.lattice.volume > LARGEST_PILOTED_VOLUME:
            if level.model is not below.model:
                return None
            plans.append(plans[-1])
            continue
        checksum = model_checksum(_model_of(level))
        conditions = level_conditions(checksum, below.lattice, settings.hmc.acceptance)
        entries = shipped_pilot(level.lattice, **conditions)
        if entries is None:
            return None
        plans.append(_without_a_pilot(context, SweepPlan(**entries)))
    return plans


def _as_in_the_trials(
    context: Context, root: LevelPlan, levels: Sequence[LevelPlan]
) -> list[SweepPlan] | None:
    """Return the updates with which each model's accuracy was measured, if they suit its level.

    They depend on short distances, which hardly change within the reach of a ladder.
    """
    hmc = context.settings.hmc
    if root.chains is None or hmc.dt is not None or hmc.acceptance != DEFAULT_ACCEPTANCE:
        return None
    plans = []
    for level in levels:
        accuracy = level.accuracy
        if accuracy is None or not has_usual_updates(level.lattice, "ddhmc"):
            return None
        dt = round(accuracy.trajectory_length / hmc.steps, _DIGITS)
        time = round(accuracy.relaxation_time, _DIGITS)
        plans.append(_without_a_pilot(context, SweepPlan(dt, usual_sweeps(time), time)))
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


def _smaller_parents(
    context: Context, key: PRNGKeyArray, below: LevelPlan, lattice: Lattice
) -> tuple[np.ndarray, Lattice]:
    """Return exact parents of the default roots' size, and the lattice that they double to."""
    size = DEFAULT_ROOT[lattice.dim]
    parents = Lattice(size, lattice.dim, below.theory, Sampler("wolff"))
    chains = pilot_chains(key, parents, context.devices)
    fields = _pilot_roots(context, key, LevelPlan(parents, below.n, chains), None)
    return fields, dataclasses.replace(lattice, size=2 * size, T=None)


def _from_pilots(
    context: Context,
    root: LevelPlan,
    roots: FieldSource | None,
    levels: Sequence[LevelPlan],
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
    for below, level in itertools.pairwise([root, *levels]):
        lattice = level.lattice
        # A domain does not know the volume, and here a pilot would cost more than the cascade.
        if plans and lattice.volume > LARGEST_PILOTED_VOLUME and lattice.sampler.tiled:
            if level.model is below.model:
                plans.append(for_next_level(plans[-1]))
                continue
            # Another theory needs a pilot of its own, which a smaller lattice serves as well.
            fields, lattice = _smaller_parents(context, key, below, lattice)
        plan, fields = pilot_level(
            key,
            fields,
            _model_of(level),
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
