"""From a request to a plan."""

import dataclasses
from typing import Any

from phi4rg.engine.blocks import FieldSource
from phi4rg.engine.chains import ChainPlan
from phi4rg.engine.plan import LevelPlan, Plan
from phi4rg.engine.walkers import Lattice
from phi4rg.errors import UserError
from phi4rg.lattice.classical import may_be_first_order
from phi4rg.lattice.fixed_magnetization import LARGEST_MAGNETIZATION_ERROR
from phi4rg.lattice.theory import Action
from phi4rg.samplers.restrained_sweeps import RestrainedSweeps
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.levels import choose_levels, choose_roots
from phi4rg.tuning import cached_model, critical_point
from phi4rg.tuning.cached_ladder import ladder_from_package
from phi4rg.tuning.chain_pilot import chain_plan, hysteresis, pilot_chains
from phi4rg.tuning.chemical_potential import without_strongly_polarized
from phi4rg.tuning.context import Context
from phi4rg.tuning.shipped_pilots import pilot_on_trajectory, shipped_pilot
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE

# Up to this factor, more sweeps than were measured are quoted with the last measured deviation.
_SWEEPS_BEYOND_THE_MEASUREMENT = 1.5

_UNCALIBRATED = (
    "This model is not calibrated, so its systematic errors are larger than they need be. For a "
    "calibrated model, start a new run with model=auto, or train one with the default settings."
)
_USERS_UPSCALER = "Your own upscaler is not calibrated, so only the sweeps repair its long waves."
_UNKNOWN_SAMPLER = (
    "The systematic errors assume that a sweep of your sampler does as much as one of ddhmc. With "
    "cascade.sweeps=auto a pilot would measure that."
)


def make_plan(context: Context) -> Plan:
    """Measure whatever the settings leave open, for stage=sample or stage=cascade."""
    request = context.request
    context.say(*(f"WARNING: {warning}" for warning in request.warnings), *request.notes)
    plan = _plan_sample(context) if context.settings.stage == "sample" else _plan_cascade(context)
    return _with_critical_point(context, plan)


def _with_critical_point(context: Context, plan: Plan) -> Plan:
    """Add what the run knows of the critical point, and the normalization of its fields."""
    request = context.request
    settings = context.settings
    critical = critical_point.critical_point_asked_for(context)
    plan = dataclasses.replace(plan, critical=critical, precision=dict(settings.precision or {}))
    if settings.units == "mass":
        plan = dataclasses.replace(plan, field_scale=request.field_scale)
    if not (critical or plan.ladder):
        return plan
    return dataclasses.replace(
        plan,
        critical_mass=None if settings.half is None else critical_point.critical_mass(context),
        critical_minutes=critical_point.critical_minutes(context),
    )


def _plan_sample(context: Context) -> Plan:
    settings = context.settings
    theory = critical_point.top_theory(context)
    lattice = context.lattice(settings.L, theory, context.request.sampler)
    context.stopwatch.restart()
    level = _plan_chains(context, lattice, settings.hmc.dt, settings.hmc.acceptance)
    return Plan("sample", settings.seed, (level,), measure=context.request.measure)


def _plan_cascade(context: Context) -> Plan:
    """Match the couplings, get a model, and then fix the settings of each level in turn."""
    request = context.request
    settings = context.settings
    cached_model.announce_what_is_missing(context)
    ladder = critical_point.ladder(context)
    levels = choose_levels(
        request, critical_point.top_theory(context), ladder, choose_roots(request, ladder).size
    )
    sizes, rungs, theories, notes = without_strongly_polarized(context, levels, ladder)
    root_ladder = ladder.ladders(len(sizes) - 1)[-1]
    root_sampler = choose_roots(request, root_ladder).sampler
    context.say(*notes)
    context.stopwatch.restart()

    root_lattice = context.lattice(sizes[0], theories[0], root_sampler)
    if "input" in request.inputs:
        roots = request.in_lattice_units(request.inputs["input"], root_lattice.theory)
        _check_magnetization_of_roots(request["input"], roots, root_lattice.theory)
        root_level = LevelPlan(root_lattice, request.count_at(root_lattice.size))
    else:
        roots = None
        root_level = _plan_chains(context, root_lattice, None, DEFAULT_ACCEPTANCE)
    plan = Plan(
        stage="cascade",
        seed=settings.seed,
        levels=(root_level,),
        ladder=ladder,
        rungs=tuple(rungs),
        roots=roots,
        cluster_sweeps=settings.cascade.cluster_sweeps,
        cluster_n=settings.cascade.cluster_n,
        measure=request.measure,
        notes=tuple(notes),
        shipped_ladder=ladder_from_package(request) is not None,
    )
    if len(sizes) == 1:  # the correlation length is so short that the top level is sampled directly
        return plan

    sampler = request.sampler
    if settings.magnetization is not None and settings.sampler == "ddhmc":
        sampler = RestrainedSweeps(sampler.name, sampler.dynamics, sampler.domain)
    lattices = [
        context.lattice(size, theory, sampler)
        for size, theory in zip(sizes[1:], theories[1:], strict=True)
    ]
    return _with_doublings(context, plan, lattices)


def _check_magnetization_of_roots(path: str, roots: FieldSource, theory: Action) -> None:
    """Refuse given roots whose first field lacks the magnetization that is held fixed."""
    if theory.magnetization is None:
        return
    m = roots.read(0, 1).mean(dtype=float)
    if abs(m - theory.magnetization) > LARGEST_MAGNETIZATION_ERROR:
        raise UserError(
            f"input={path} has a root whose mean of phi is {m:.7g}, but this run needs "
            f"{theory.magnetization:.7g} there; sample the roots with that magnetization"
        )


def _with_doublings(context: Context, plan: Plan, lattices: list[Lattice]) -> Plan:
    """Complete a plan of the roots with the levels above them, and the model of each."""
    # An exact sample does not load Flax.
    from phi4rg.tuning.cached_accuracy import accuracy_of
    from phi4rg.tuning.doublings import doublings_of
    from phi4rg.tuning.forewarnings import forewarn
    from phi4rg.tuning.sweep_planning import plan_sweeps

    (root,) = plan.levels
    assert plan.ladder is not None
    if cached_model.has_to_train(context) and context.talks:
        forewarn(context, plan, lattices[-1])
    doublings = doublings_of(context, plan.ladder, lattices)
    levels = [
        LevelPlan(
            doubling.lattice,
            context.request.count_at(doubling.lattice.size),
            model=doubling.model,
            accuracy=accuracy_of(context, doubling, sweeps=0),
        )
        for doubling in doublings
    ]
    context.stopwatch.restart()
    are_shipped = all(doubling.is_shipped for doubling in doublings)
    # Restrained sweeps are ordinary ones but for a few refused moves, and take their settings.
    piloted = [_with_ordinary_sweeps(level) for level in levels]
    sweep_plans = plan_sweeps(
        context, root, plan.roots, piloted, plan.ladder, models_are_shipped=are_shipped
    )
    levels = [
        dataclasses.replace(level, rethermalization=sweep_plan)
        for level, sweep_plan in zip(levels, sweep_plans, strict=True)
    ]

    notes = []
    if levels[-1].accuracy:
        most_sweeps = max(level.trial_sweeps for level in levels)
        for index, (level, doubling) in enumerate(zip(levels, doublings, strict=True)):
            assert level.accuracy is not None
            if most_sweeps > _SWEEPS_BEYOND_THE_MEASUREMENT * level.accuracy.sweeps[-1]:
                accuracy = accuracy_of(context, doubling, most_sweeps)
                levels[index] = dataclasses.replace(level, accuracy=accuracy)
        context.stopwatch.restart()
        notes = _notes_on_errors(levels[-1])
    return dataclasses.replace(
        plan,
        levels=(root, *levels),
        model_name=context.request["model"],
        notes=(*plan.notes, *notes),
    )


def _with_ordinary_sweeps(level: LevelPlan) -> LevelPlan:
    """Return a level of `RestrainedSweeps` without its restraint, and any other as it is."""
    sampler = level.lattice.sampler
    if not isinstance(sampler, RestrainedSweeps):
        return level
    ordinary = Sampler(sampler.name, sampler.dynamics, sampler.domain)
    lattice = dataclasses.replace(
        level.lattice, theory=level.theory.unpolarized(), sampler=ordinary
    )
    return dataclasses.replace(level, lattice=lattice)


def _notes_on_errors(top: LevelPlan) -> list[str]:
    from phi4rg.flow.conditional import ConditionalFlow

    model = top.model
    assert model is not None
    notes = []
    if not model.flow.is_calibrated:
        notes.append(_UNCALIBRATED if isinstance(model.flow, ConditionalFlow) else _USERS_UPSCALER)
    was_piloted = top.rethermalization and top.rethermalization.relaxation_time
    sampler = top.lattice.sampler
    trials_overrelax = Sampler().overrelaxes(top.theory)
    is_like_the_trials = sampler.is_built_in and sampler.overrelaxes(top.theory) == trials_overrelax
    if not (is_like_the_trials or was_piloted):
        notes.append(_UNKNOWN_SAMPLER)
    return notes


def _plan_chains(
    context: Context, lattice: Lattice, dt: float | None, acceptance: float
) -> LevelPlan:
    """Plan an exactly sampled level from the `sample` keys. A pilot measures those left at auto."""
    given = context.settings.sample
    lengths: Any = {"burn_in": given.burn_in, "thin": given.thin, "length": given.chain_length}

    def run_pilot() -> dict[str, Any]:
        shipped = shipped_pilot(lattice, acceptance=acceptance) if dt is None else None
        if dt is None and context.settings.matching.running:
            shipped = shipped or pilot_on_trajectory(lattice)
        if shipped:
            return chain_plan(**shipped, **lengths)._replace(shipped_pilot=True)._asdict()
        with context.progress(f"measuring tau_int at L={lattice.size}", None) as bar:
            return pilot_chains(
                context.key,
                lattice,
                context.devices,
                dt=dt,
                acceptance=acceptance,
                tick=bar.update,
                **lengths,
            )._asdict()

    chains = ChainPlan(**context.decide("chains", run_pilot))

    def compare_starts() -> float:
        context.say(
            "This action may have a metastable phase; comparing chains from several starts."
        )
        return hysteresis(context.key, lattice, chains, context.devices)

    # The other starts are constant fields, which a fixed magnetization would make all the same.
    has_phases = not lattice.theory.holds_magnetization and may_be_first_order(lattice.theory)
    gap = context.decide("hysteresis", compare_starts) if has_phases else None
    context.stopwatch.lap(lattice.size)
    return LevelPlan(lattice, context.request.count_at(lattice.size), chains, hysteresis=gap)
