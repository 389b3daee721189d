"""The pilot of an upscaled level: it fixes the step size and the number of sweeps."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.diagnostics import weighed_proposal
from phi4rg.engine.devices import Devices
from phi4rg.engine.plan import SweepPlan
from phi4rg.engine.walkers import Lattice, Walkers
from phi4rg.flow.upscaler import Model
from phi4rg.lattice.fields import Field, Fields, PerField
from phi4rg.lattice.geometry import neighbour_sum
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.lattice.theory import Action
from phi4rg.rg.accuracy import Accuracy
from phi4rg.samplers.outliers import max_stable_curvature
from phi4rg.tuning.autocorrelation import zero_mode_time
from phi4rg.tuning.step_size import adapted_step_size, step_size_off_resonance

LARGEST_PILOTED_VOLUME = 2**20  # a larger level takes the settings of the one below
MOST_SWEEPS = 2000
_PILOT_SITES = 2**22
_MOST_PILOT_FIELDS = 1024
_FEWEST_RELAXATION_TIMES = 3  # a level is swept for at least this long
_MEMORY_THRESHOLD = 0.2  # the relaxation time is read off where the links' memory falls to this
# Long waves diffuse, and relax in _DIFFUSION_SWEEPS / (steps * dt)^2 sweeps.
_DIFFUSION_SWEEPS = 3.0
_ZERO_MODE_TAUS = 5
_SETTLING_SWEEPS = 8
# The links of vectors forget a proposal through their directions, and the lengths take longer.
_FEWEST_RELAXATION_TIMES_OF_VECTORS = 6
_SWEEP_FACTOR_AT_FULL_DEPTH = 4
_SWEEP_FACTOR_BELOW_THE_TOP = 2


def pilot_field_count(volume: int) -> int:
    """Return the number of fields in the pilot batch of a lattice with this many sites."""
    return max(1, min(_MOST_PILOT_FIELDS, _PILOT_SITES // volume))


def _multiple_of_four(sweeps: float) -> int:
    """Round up, so that the sweeps divide into quarters."""
    return 4 * math.ceil(sweeps / 4)


def usual_sweeps(relaxation_time: float) -> int:
    """Return the sweeps that a model is calibrated with, and the fewest that `auto` takes."""
    return _multiple_of_four(_FEWEST_RELAXATION_TIMES * relaxation_time)


def with_sweeps_for(plan: SweepPlan, accuracy: Accuracy, tolerance: float) -> SweepPlan:
    """Raise the usual sweeps of a piloted level if the model needs more to meet the tolerance."""
    assert plan.relaxation_time is not None
    usual_in_trials = usual_sweeps(accuracy.relaxation_time)
    needed_in_trials = accuracy.sweeps_for(tolerance, usual_in_trials)
    if needed_in_trials == usual_in_trials:
        return plan
    needed = needed_in_trials * plan.relaxation_time / accuracy.relaxation_time
    # To the nearest multiple of four, since noise alone makes the two relaxation times differ.
    return _with_at_least(plan, 4 * round(needed / 4))


def with_sweeps_for_vectors(plan: SweepPlan, depth: float, *, is_top: bool) -> SweepPlan:
    """Raise the sweeps of a level with several components, whose parents lie at this `depth`.

    Away from the critical point a fixed ladder misses the magnetization by some percent. But xi is
    then short, and overrelaxation repairs that within a few times the usual sweeps. On a small
    lattice it also repairs some of the roots' corrections to scaling, where sweeps cost little.
    """
    assert plan.relaxation_time is not None
    critical = _multiple_of_four(_FEWEST_RELAXATION_TIMES_OF_VECTORS * plan.relaxation_time)
    factor = 1 + (_SWEEP_FACTOR_AT_FULL_DEPTH - 1) * depth
    if not is_top:
        factor = max(factor, _SWEEP_FACTOR_BELOW_THE_TOP)
    return _with_at_least(plan, 4 * round(factor * critical / 4))


def with_sweeps_for_fixed_magnetization(plan: SweepPlan, *, is_top: bool) -> SweepPlan:
    """Raise the sweeps below the last level, where they cost little.

    Some of them go into taking back what the flow has added to m, the more so on a small lattice.
    """
    return plan if is_top else _with_at_least(plan, _SWEEP_FACTOR_BELOW_THE_TOP * plan.sweeps)


def _with_at_least(plan: SweepPlan, sweeps: int) -> SweepPlan:
    sweeps = max(plan.sweeps, sweeps)
    return plan._replace(
        sweeps=min(sweeps, MOST_SWEEPS), settled=plan.settled and sweeps <= MOST_SWEEPS
    )


def for_next_level(plan: SweepPlan) -> SweepPlan:
    """Carry a plan over to twice the size. Local times stay, and that of m^2 grows as L^2."""
    if plan.zero_mode_time is None:
        return plan
    return plan._replace(zero_mode_time=4 * plan.zero_mode_time)


def with_zero_mode_sweeps(plan: SweepPlan) -> SweepPlan:
    """Raise the sweeps until the longest waves relax too, if their time was measured."""
    needed = _multiple_of_four(_ZERO_MODE_TAUS * (plan.zero_mode_time or 0))
    return plan._replace(sweeps=max(plan.sweeps, min(needed, MOST_SWEEPS)))


def proposals(
    key: PRNGKeyArray,
    coarse: np.ndarray,
    count: int,
    model: Model,
    below: Action,
    lattice: Lattice,
    devices: Devices,
) -> list[Walkers]:
    """Return at least `count` proposals from these parents, as walkers that are ready to sweep."""
    per_call = devices.rows(lattice.shape) * devices.count
    model = devices.share(model)
    max_curvature = max_stable_curvature(lattice.sampler, lattice.first_step_size)
    batch = []
    for start in range(0, count, per_call):
        indices = start + np.arange(per_call)
        keys = configuration_keys(key, lattice.size, indices)
        parents = coarse[indices % len(coarse)]
        fields, record = devices(
            weighed_proposal, (keys, parents), model, below, lattice.theory, max_curvature, True
        )
        walkers = Walkers(keys, lattice, devices, fields)
        walkers.check_fields(record)
        batch.append(walkers)
    return batch


def step_size_for_proposals(walkers: Walkers, guess: float, target: float, count: int) -> float:
    """Adapt the step size on a copy of the first `count` proposals, which stay as they are."""
    copy = Walkers(walkers.keys, walkers.lattice, walkers.devices, walkers.fields)
    copy.advance(guess, _SETTLING_SWEEPS, warm_up=_SETTLING_SWEEPS)
    dt = adapted_step_size(copy, guess, target, count)
    lattice = walkers.lattice
    has_single_vectors = lattice.moving_sites == 1 and lattice.theory.field.components > 1
    return step_size_off_resonance(copy, dt, count) if has_single_vectors else dt


def _first_rows(arrays: Iterable[Any], count: int) -> np.ndarray:
    return np.concatenate([np.asarray(array) for array in arrays])[:count]


def _link_memory(before: Fields, after: Fields, theory: Action) -> PerField:
    """Return the correlation between each field's pattern of link energies, before and after."""

    def fluctuation(phi: Field) -> Field:
        energy = theory.field.dot(phi, neighbour_sum(phi, dim=theory.field.dim(phi)))
        return energy - energy.mean()

    def correlation(one: Field, other: Field) -> jax.Array:
        one, other = fluctuation(one), fluctuation(other)
        return jnp.mean(one * other) / jnp.sqrt(jnp.mean(one * one) * jnp.mean(other * other))

    return jax.vmap(correlation)(before, after)


def _link_decay_time(batch: list[Walkers], dt: float, count: int) -> float:
    """Sweep until the links have forgotten the proposal, and return their decay time."""
    raw_fields = [walkers.fields for walkers in batch]
    times = [0]
    memory = [1.0]
    while memory[-1] > _MEMORY_THRESHOLD / 2 and times[-1] < MOST_SWEEPS:
        stride = 1 + times[-1] // 4
        remembered = []
        for raw, walkers in zip(raw_fields, batch, strict=True):
            walkers.advance(dt, stride, warm_up=stride)
            remembered.append(
                walkers.devices(_link_memory, (raw, walkers.fields), walkers.lattice.theory)
            )
        memory.append(_first_rows(remembered, count).mean())
        times.append(times[-1] + stride)
    time_to_threshold = float(np.interp(-_MEMORY_THRESHOLD, -np.array(memory), times))
    return time_to_threshold / -math.log(_MEMORY_THRESHOLD)


def _diffusion_time(walkers: Walkers, dt: float, count: int) -> float:
    """Return the sweeps in which long waves diffuse.

    It follows from a trajectory's length, or for a user's sampler from how far one sweep moves the
    sum along a line.
    """
    lattice = walkers.lattice
    if lattice.sampler.is_built_in:
        return _DIFFUSION_SWEEPS / (lattice.sampler.dynamics.steps * dt) ** 2
    before = np.asarray(walkers.fields)
    walkers.advance(dt, 1)
    moves = (np.asarray(walkers.fields) - before)[: min(count, walkers.devices.rows(lattice.shape))]
    squared_move = float(np.mean(moves.sum(lattice.dim) ** 2)) / lattice.shape[-1]
    return _DIFFUSION_SWEEPS / max(squared_move, _DIFFUSION_SWEEPS / MOST_SWEEPS)


def relaxation_time(batch: list[Walkers], dt: float, count: int) -> float:
    """Sweep the first `count` proposals, and return the sweeps in which they relax.

    That is the longer of two times: the links' memory of the proposal, and the diffusion of waves.
    With overrelaxation the waves travel instead, which takes less time than the links do.
    """
    link_time = _link_decay_time(batch, dt, count)
    lattice = batch[0].lattice
    if lattice.sampler.overrelaxes(lattice.theory):
        return link_time
    return max(link_time, _diffusion_time(batch[0], dt, count))


def _measure_relaxation(batch: list[Walkers], dt: float, count: int) -> SweepPlan:
    """Let the proposals relax, and return a plan with the usual sweeps for the time they took."""

    def action_densities() -> np.ndarray:
        return _first_rows((walkers.measure()["action_density"] for walkers in batch), count)

    raw_action = action_densities()
    time = relaxation_time(batch, dt, count)
    sweeps = usual_sweeps(time)
    for walkers in batch:
        walkers.advance(dt, min(sweeps, MOST_SWEEPS))
    change = float((action_densities() - raw_action).mean())
    noise = 2 / math.sqrt(count * batch[0].lattice.volume)  # the scatter of the action density
    return _with_at_least(SweepPlan(dt, 0, time, offset=math.hypot(change, noise)), sweeps)


def pilot_level(
    key: PRNGKeyArray,
    coarse: np.ndarray,
    model: Model,
    below: Action,
    lattice: Lattice,
    devices: Devices,
    *,
    dt: float,
    adapt_to: float | None,
    sweeps: int | None,
) -> tuple[SweepPlan, np.ndarray]:
    """Fix a level's settings on a pilot batch.

    Args:
        key: the pilot's random key.
        coarse: parents from the level below.
        model: the kernel and the flow.
        below: the action of those parents.
        lattice: this level.
        devices: where to run.
        dt: the step size, or the first guess at it.
        adapt_to: the acceptance to which dt adapts, or None to keep it.
        sweeps: the number of sweeps, or None to measure the relaxation time and take the usual.

    Returns:
        The settings, and the rethermalized batch, which gives the next level's pilot its parents.
    """
    count = pilot_field_count(lattice.volume)
    batch = proposals(key, coarse, count, model, below, lattice, devices)
    if adapt_to is not None:
        judged = min(count, devices.rows(lattice.shape))
        dt = step_size_for_proposals(batch[0], dt, adapt_to, judged)
    if sweeps is None:
        plan = _measure_relaxation(batch, dt, count)
    else:
        plan = SweepPlan(dt, sweeps)
        for walkers in batch:
            walkers.advance(dt, min(sweeps, _SETTLING_SWEEPS), warm_up=_SETTLING_SWEEPS)
    if not lattice.universality.below_upper_critical_dimension:
        first_quarter = batch[: max(1, len(batch) // 4)]
        plan = plan._replace(zero_mode_time=zero_mode_time(first_quarter, dt, count, positions=64))
    return plan, _first_rows((walkers.fields for walkers in batch), count)
