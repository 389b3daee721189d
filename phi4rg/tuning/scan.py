"""The runs on small lattices that locate a theory's critical point and match its couplings."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.engine.blocks import add_columns, gather_columns
from phi4rg.engine.chains import SHORTEST_CHAIN, ChainPlan, ChainStream
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Chains, Lattice
from phi4rg.lattice.classical import check_bounded, largest_kappa, mean_field_kappa
from phi4rg.lattice.conjugates import link_mean, sum_over_link_ends
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.lattice.theory import Action, Theory, as_action
from phi4rg.numerics import default_numerics
from phi4rg.rg.ladder import Ladder, Rung, Slowing
from phi4rg.rg.universality import universality_class
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.cluster import cluster_means
from phi4rg.samplers.sampler import Sampler
from phi4rg.tuning.autocorrelation import zero_mode_time
from phi4rg.tuning.chain_pilot import pilot_chain_count, pilot_chains
from phi4rg.tuning.matching import InvariantCurves, Series, match

# These three are by dimension.
_FIRST_SIZE = {2: 16, 3: 8, 4: 4}
_RUN_SPACING = {2: 0.85, 3: 0.45, 4: 0.3}  # in units of the distance that reweighting reaches
_LOCAL_DYNAMIC_EXPONENT = {2: 2.17, 3: 2.0, 4: 2.0}

_MOST_BISECTIONS = 12
_SAMPLERS = ("wolff", "ddhmc")
# Where the runs lie on the small and on the large lattice, in spacings from the critical point.
# The bend grows as t^2 and its noise does not, so lattices of twice the size go twice as far.
_NEAR_STEPS = range(-5, 3), range(-4, 2)
_FAR_STEPS = range(-9, 3), (-8, -6, -3, -1, 0, 1)
# Further runs are added until the critical xi / L lies between the ends by this factor.
_BRACKET_MARGIN = 1.05
_MOST_FURTHER_RUNS = 8
# The run at the critical point has this many times the statistics, or fewer if there is an anchor.
_CENTRAL_STATISTICS, _ANCHORED_STATISTICS = 5, 2

# The cost of one measurement, in sweeps times sites. A theory that stays below the first gets
# lattices of twice the size, and the thinning never exceeds the second.
_CHEAP_MEASUREMENT = 64**2 * 32
_DEAREST_MEASUREMENT = 64**2 * 45
_PRECISE_STATISTICS = 1000  # with fewer measurements, larger lattices gain nothing over the noise
_ROUGH_BLOCK_SITES = 2**16
_ROUGH_TAU = 4

# Progress is counted in runs on the small lattice. One on the large lattice counts for this many.
_LARGE_RUN_PROGRESS = 8
_SLOWING_PROGRESS = 2
TOTAL_PROGRESS = (
    _MOST_BISECTIONS
    + _SLOWING_PROGRESS * len(_SAMPLERS)
    + len(_NEAR_STEPS[0])
    + _LARGE_RUN_PROGRESS * (len(_NEAR_STEPS[1]) + _CENTRAL_STATISTICS - 1)
)

_cluster_means_of_batch = jax.vmap(cluster_means, (0, 0, None))


class _Scan:
    """Runs of one theory at many values of kappa. Each takes a new key."""

    def __init__(
        self,
        key: PRNGKeyArray,
        theory: Action,
        dim: int,
        devices: Devices,
        tick: Callable[[float], Any],
    ) -> None:
        self._key = key
        self._theory = theory
        self._dim = dim
        self._devices = devices
        self._tick = tick
        self._critical_xi_over_L = universality_class(dim, theory.field).xi_over_L

    def _next_key(self) -> PRNGKeyArray:
        self._key, key = jax.random.split(self._key)
        return key

    def _lattice(self, size: int, kappa: float, sampler: str) -> Lattice:
        return Lattice(size, self._dim, self._theory.replace(kappa=float(kappa)), Sampler(sampler))

    def _step_size(self, lattice: Lattice) -> float:
        return pilot_chains(self._next_key(), lattice, self._devices, burn_in=0, thin=1).dt

    def _run(self, lattice: Lattice, count: int, dt: float, tau: float | None = None) -> Series:
        """Measure at least `count` fields. Given `tau`, the run also has improved estimators."""
        is_precise = tau is not None
        tau = tau or _ROUGH_TAU
        key = self._next_key()
        devices = self._devices
        chains = pilot_chain_count(lattice, devices)
        length = SHORTEST_CHAIN * math.ceil(count / (chains * SHORTEST_CHAIN))
        # A slow theory pays with precision too, and not with time alone.
        affordable = _DEAREST_MEASUREMENT / lattice.volume / BUILT_IN[lattice.sampler.name].cost
        thin = max(4, round(min(tau, 8 + tau / 3, affordable)))
        plan = ChainPlan(dt, burn_in=max(128, round(12 * tau)), thin=thin, length=length)

        def improved_estimators(indices: np.ndarray, fields: np.ndarray) -> Any:
            keys = configuration_keys(key, lattice.size, indices)
            return {"improved": devices(_cluster_means_of_batch, (keys, fields), lattice.theory)}

        blocks = iter(ChainStream(key, lattice, plan, devices, np.ones(chains * length, bool)))
        if is_precise:
            blocks = add_columns(improved_estimators, blocks, devices)
        columns = gather_columns(blocks, chains * length)
        return Series(
            kappa=float(lattice.theory.kappa),
            link_mean=link_mean(columns, lattice.theory.couplings),
            m2=columns["m"] ** 2,
            G_pmin=columns["G_pmin"],
            improved=columns.get("improved"),
        )

    def bisect(self, size: int) -> tuple[float, float]:
        """Return roughly where xi / L is critical, and how far reweighting reaches there in t."""
        guess = mean_field_kappa(self._theory, self._dim)
        low = guess / 2
        high = min(6 * guess, 0.999 * largest_kappa(self._theory, self._dim))
        for done in range(1, _MOST_BISECTIONS + 1):
            middle = math.sqrt(low * high)
            lattice = self._lattice(size, middle, "wolff")
            run = self._run(lattice, 1, self._step_size(lattice))
            if InvariantCurves(size, self._dim, [run]).xi_over_L(middle) < self._critical_xi_over_L:
                low = middle
            else:
                high = middle
            conjugate_spread = float(sum_over_link_ends(run.link_mean.std(), lattice.shape))
            reach = 1 / (middle * conjugate_spread + 1)
            self._tick(1)
            if high / low - 1 < reach / 8:
                self._tick(_MOST_BISECTIONS - done)
                break
        return math.sqrt(low * high), reach

    def _zero_mode_time(self, size: int, kappa: float, sampler: str) -> float:
        lattice = self._lattice(size, kappa, sampler)
        count = pilot_chain_count(lattice, self._devices)
        keys = configuration_keys(self._next_key(), size, np.arange(count))
        chains = Chains(keys, lattice, self._devices.at_most(2))
        return zero_mode_time([chains], self._step_size(lattice), count, positions=384)

    def slowing(self, size: int, kappa: float, sampler: str) -> Slowing:
        """Measure a sampler's critical slowing down. Local updates have a known exponent."""
        tau = self._zero_mode_time(size, kappa, sampler)
        if sampler == "wolff":
            tau_at_double = self._zero_mode_time(2 * size, kappa, sampler)
            z = float(np.clip(np.log2(tau_at_double / tau), 0, 2.2))
            slowing = Slowing(sampler, 2 * size, tau_at_double, z)
        else:
            slowing = Slowing(sampler, size, tau, _LOCAL_DYNAMIC_EXPONENT[self._dim])
        self._tick(_SLOWING_PROGRESS)
        return slowing

    def curves(
        self,
        size: int,
        centre: float,
        spacing: float,
        steps: Sequence[int],
        *,
        slowing: Slowing,
        n: int,
        central_n: int,
        progress: Callable[[int], float],
    ) -> InvariantCurves:
        """Run at kappa = centre (1 + spacing step) for each step, with n fields or `central_n`."""
        dt = self._step_size(self._lattice(size, centre, slowing.sampler))
        runs = {}

        def add_run(step: int) -> None:
            lattice = self._lattice(size, centre * (1 + spacing * step), slowing.sampler)
            runs[step] = self._run(lattice, n if step else central_n, dt, slowing.tau_at(size))

        for step in steps:
            add_run(step)
            self._tick(progress(step))
        # Strong corrections to scaling move the critical point from one lattice to the next.
        while True:
            curves = InvariantCurves(size, self._dim, [runs[step] for step in sorted(runs)])
            lowest = curves.xi_over_L(curves.runs[0].kappa) / self._critical_xi_over_L
            highest = curves.xi_over_L(curves.runs[-1].kappa) / self._critical_xi_over_L
            is_bracketed = lowest * _BRACKET_MARGIN < 1 < highest / _BRACKET_MARGIN
            if is_bracketed or len(runs) >= len(steps) + _MOST_FURTHER_RUNS:
                return curves
            add_run(max(runs) + 1 if highest <= _BRACKET_MARGIN else min(runs) - 1)


def _small_size(dim: int, n: int, slowings: Sequence[Slowing]) -> int:
    """Choose the smaller of the two matched lattices: as large as the theory's tau_int allows."""
    first = _FIRST_SIZE[dim]
    largest = 4 * first
    cost = min(slowing.cost_at(largest) for slowing in slowings) * largest**dim
    can_double = cost <= _CHEAP_MEASUREMENT and dim == 2 and n >= _PRECISE_STATISTICS
    return 2 * first if can_double else first


@default_numerics()
def find_ladder(
    key: PRNGKeyArray,
    lam: Action | float,
    dim: int = 2,
    n: int = 4000,
    anchor: Rung | float | None = None,
    tick: Callable[[float], Any] = lambda runs: None,
    size: int | None = None,
) -> Ladder:
    """Locate a theory's critical point, and match the couplings around it. It takes a minute or so.

    Two couplings are matched if xi / L is the same for one at size L and for the other at size 2L.

    Args:
        key: one random key, of shape ().
        lam: lam of the standard action; or any action, whose kappa and h do not matter.
        dim: the number of lattice dimensions.
        n: the measurements at each kappa.
        anchor: a better-known kappa_cr to use instead of the measured one, or a `Rung` of it.
        tick: is called with each piece of progress.
        size: the smaller lattice, L. By default it is as large as the theory's tau_int allows.

    Returns:
        The `Ladder`.
    """
    theory = as_action(lam).replace(kappa=0.0, h=0)
    check_bounded(theory, dim)
    universality = universality_class(dim, theory.field)
    first_size = _FIRST_SIZE[dim]
    # A run is at least a block of chains, and a rough ladder has no use for a large one.
    devices = Devices(block_sites=None if n >= _PRECISE_STATISTICS else _ROUGH_BLOCK_SITES)
    scan = _Scan(key, theory, dim, devices, tick)
    centre, reach = scan.bisect(first_size)

    # Only further couplings can make clusters slower than local updates.
    samplers = ("wolff",) if isinstance(theory, Theory) else _SAMPLERS
    slowings = tuple(scan.slowing(first_size, centre, sampler) for sampler in samplers)
    tick(_SLOWING_PROGRESS * (len(_SAMPLERS) - len(samplers)))
    small_size = size or _small_size(dim, n, slowings)
    small_steps, large_steps = _FAR_STEPS if small_size > first_size else _NEAR_STEPS

    def curves_at(
        size: int, centre: float, steps: Sequence[int], progress: Callable[[int], float]
    ) -> InvariantCurves:
        narrowing = universality.thermal_eigenvalue ** math.log2(size / first_size)
        return scan.curves(
            size,
            centre,
            _RUN_SPACING[dim] * reach / narrowing,
            steps,
            slowing=min(slowings, key=lambda slowing: slowing.cost_at(size)),
            n=n,
            central_n=n * (_ANCHORED_STATISTICS if anchor else _CENTRAL_STATISTICS),
            progress=progress,
        )

    def progress_on_small(step: int) -> float:
        return len(_NEAR_STEPS[0]) / len(small_steps)

    def progress_on_large(step: int) -> float:
        return _LARGE_RUN_PROGRESS * (1 if step else _CENTRAL_STATISTICS)

    small = curves_at(small_size, centre, small_steps, progress_on_small)
    centre = float(np.nan_to_num(small.kappa_at(universality.xi_over_L), nan=centre))
    large = curves_at(2 * small_size, centre, large_steps, progress_on_large)
    return dataclasses.replace(match(small, large, theory, anchor), slowing=slowings)
