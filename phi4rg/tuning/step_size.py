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
