"""Adapting the step size on a batch of walkers."""

import math

import numpy as np

from phi4rg.engine.walkers import Walkers
from phi4rg.samplers.adapt import adapt_step_size
from phi4rg.samplers.outliers import max_stable_step_size

DEFAULT_ACCEPTANCE = 0.8
_TRAJECTORIES_PER_TRIAL = 256
_MOST_UPDATES_PER_TRIAL = 32
_MANY_TRAJECTORIES = 2048  # in one update; the acceptance is then precise, and few rounds do
# The fractions of a step size that are tried against a resonance, and the memory that will do.
_FRACTIONS_OFF_RESONANCE = (1.0, 0.85, 0.7, 0.55, 0.4)
_SMALL_MEMORY = 0.2


def adapted_step_size(walkers: Walkers, guess: float, target: float, count: int) -> float:
    """Return the step size with the acceptance `target`, judged on the first `count` walkers."""
    lattice = walkers.lattice
    trajectories = count * lattice.volume / lattice.moving_sites
    updates = min(_MOST_UPDATES_PER_TRIAL, math.ceil(_TRAJECTORIES_PER_TRIAL / trajectories))

    def trial(dt: float) -> float:
        walkers.advance(dt, 1, warm_up=1)
        acceptances = np.asarray(walkers.advance(dt, updates))[:count]
        # A user's sampler may report NaN for a step that is too long, and which it rejects.
        return float(np.nan_to_num(acceptances).mean())

    if not lattice.sampler.is_built_in:
        rounds = 24  # the guess is made for HMC, and may be far from what this sampler needs
    elif trajectories > _MANY_TRAJECTORIES:
        rounds = 6
    else:
        rounds = 12
    dt = adapt_step_size(trial, guess, target, rounds)
    if target < DEFAULT_ACCEPTANCE:  # the user asks for long steps, even if some diverge
        return dt
    stable = max_stable_step_size(lattice.sampler, lattice.theory, lattice.dim)
    return min(dt, float(f"{stable:.4g}"))


def step_size_off_resonance(walkers: Walkers, longest: float, count: int) -> float:
    """Shorten the step of single-site trajectories until a site forgets how widely it swings.

    The length of a vector oscillates at nearly one frequency. After half a period it is as far
    from its mean as before, so sweeps would not repair a proposal whose lengths scatter too much.
    """

    def squared_deviations() -> np.ndarray:
        squares = (np.asarray(walkers.fields)[:count] ** 2).sum(-1).ravel()
        return (squares - squares.mean()) ** 2

    memory = {}
    for fraction in _FRACTIONS_OFF_RESONANCE:
        dt = float(f"{fraction * longest:.4g}")
        before = squared_deviations()
        walkers.advance(dt, 1)
        memory[dt] = np.corrcoef(before, squared_deviations())[0, 1]
        if memory[dt] < _SMALL_MEMORY:
            return dt
    return min(memory, key=memory.__getitem__)
