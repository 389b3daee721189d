"""The pilot of a sampled level: it fixes the step size, the burn-in and the thinning."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.analysis.means import tau_int
from phi4rg.engine.chains import SHORTEST_CHAIN, ChainPlan, burn_in, chains_per_device
from phi4rg.engine.devices import CPU_BLOCK_SITES, Devices
from phi4rg.engine.walkers import POSITIONS_PER_CALL, Chains, Lattice
from phi4rg.lattice.classical import phase_starting_values
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.tuning.autocorrelation import TauSearch, measure_tau_int
from phi4rg.tuning.step_size import DEFAULT_ACCEPTANCE, adapted_step_size

_BURN_IN_TAUS = 20
_SHORTEST_BURN_IN = 32
_THINNING_TAUS = 3
_LONGEST_CHAIN = 4096
# Folded into the seed's key, apart from the 0 of the run's own chains.
_PILOT_DRAW = 1
_FIRST_HYSTERESIS_DRAW = 16


def pilot_devices(devices: Devices) -> Devices:
    """Return up to two devices with a CPU's blocks, so that no pilot depends on the machine."""
    return Devices(min(devices.count, 2), min(devices.block_sites, CPU_BLOCK_SITES))


def pilot_chain_count(lattice: Lattice, devices: Devices) -> int:
    """Return the chains of a pilot: those of two devices, however many there are."""
    return 2 * chains_per_device(lattice, devices)


def _tau_search(chains: Chains, count: int) -> TauSearch:
    """Search on the slowest even observable. A small lattice can afford a more precise series."""
    is_small = chains.positions_per_call == POSITIONS_PER_CALL
    longest_wave = "G_pmin" if chains.lattice.theory.holds_magnetization else "m2"
    return TauSearch(
        observables=(longest_wave, "action_density", "phi2"),
        lengths=lambda stride: (64, 256 if is_small and stride * count <= 128 else 128),
        resolved=3.0 if is_small else 2.0,
        longest_stride=1024,
    )


def pilot_chains(
    key: PRNGKeyArray,
    lattice: Lattice,
    devices: Devices,
    *,
    dt: float | None = None,
    burn_in: int | None = None,
    thin: int | None = None,
    length: int | None = None,
    acceptance: float = DEFAULT_ACCEPTANCE,
    tick: Callable[[int], Any] = lambda updates: None,
) -> ChainPlan:
    """Measure on pilot chains whichever settings of a `ChainPlan` are not given."""
    needs_tau = burn_in is None or thin is None
    if dt is not None and not needs_tau:
        return chain_plan(dt, None, True, burn_in, thin, length)

    devices = pilot_devices(devices)
    count = pilot_chain_count(lattice, devices)
    keys = configuration_keys(jax.random.fold_in(key, _PILOT_DRAW), lattice.size, np.arange(count))
    chains = Chains(keys, lattice, devices)
    guess = dt or lattice.first_step_size
    chains.advance(guess / 2, 16, warm_up=16)
    dt = dt or adapted_step_size(chains, guess, acceptance, count)
    if not needs_tau:
        return chain_plan(dt, None, True, burn_in, thin, length)
    tau = measure_tau_int([chains], dt, count, _tau_search(chains, count), tick)
    return chain_plan(dt, tau.updates, tau.is_resolved, burn_in, thin, length)


def chain_plan(
    dt: float,
    tau_int: float | None,
    settled: bool = True,
    burn_in: int | None = None,
    thin: int | None = None,
    length: int | None = None,
) -> ChainPlan:
    """Derive from `tau_int` whichever of the burn-in, the thinning and the length is not given."""
    tau = tau_int or 0
    if burn_in is None:
        burn_in = max(_SHORTEST_BURN_IN, math.ceil(_BURN_IN_TAUS * tau))
    thin = thin or math.ceil(_THINNING_TAUS * tau)
    if length is None:
        # A power of two, so long that the burn-in is at most a fifth of the work.
        needed = max(SHORTEST_CHAIN, math.ceil(4 * burn_in / thin))
        length = min(1 << (needed - 1).bit_length(), _LONGEST_CHAIN)
    return ChainPlan(dt, burn_in, thin, length, tau_int, settled)


def hysteresis(key: PRNGKeyArray, lattice: Lattice, plan: ChainPlan, devices: Devices) -> float:
    """Return the largest gap, in errors, between the run's chains and those from other phases."""
    count = pilot_chain_count(lattice, devices)

    def means_and_variances(draw: int, start: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        keys = configuration_keys(jax.random.fold_in(key, draw), lattice.size, np.arange(count))
        chains = Chains(keys, lattice, devices.at_most(2), start)
        burn_in(chains, plan)
        history = chains.history(plan.dt, SHORTEST_CHAIN, plan.thin)
        series = np.array([history["phi2"], history["action_density"]], float)
        taus = np.array([tau_int(observable) for observable in series])
        return series.mean((1, 2)), 2 * taus * series.var((1, 2)) / series[0].size

    usual_means, usual_variances = means_and_variances(_FIRST_HYSTERESIS_DRAW, None)
    gaps = []
    values = phase_starting_values(lattice.theory, lattice.dim)
    for draw, value in enumerate(values, _FIRST_HYSTERESIS_DRAW + 1):
        start = np.full((count, *lattice.field_shape), value, np.float32)
        means, variances = means_and_variances(draw, start)
        gaps.append(np.abs(means - usual_means) / np.sqrt(variances + usual_variances + 1e-12))
    return float(np.max(gaps))
