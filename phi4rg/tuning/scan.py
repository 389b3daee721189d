"""Exact runs of one theory on small lattices, at many values of kappa."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.engine.blocks import add_columns, gather_columns
from phi4rg.engine.chains import SHORTEST_CHAIN, ChainPlan, ChainStream
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Chains, Lattice
from phi4rg.lattice.classical import largest_kappa, mean_field_kappa
from phi4rg.lattice.conjugates import conjugate, link_mean, sum_over_link_ends
from phi4rg.lattice.couplings import is_standard_action
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.lattice.theory import Action
from phi4rg.rg.ladder import Slowing
from phi4rg.rg.universality import universality_class
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.cluster import cluster_means
from phi4rg.samplers.sampler import Sampler
from phi4rg.tuning.autocorrelation import zero_mode_time
from phi4rg.tuning.chain_pilot import pilot_chain_count, pilot_chains
from phi4rg.tuning.matching import InvariantCurves, Series

# These two are by dimension. The search for a transition starts on a lattice of the first size.
FIRST_SIZE = {2: 16, 3: 8, 4: 4}
_LOCAL_DYNAMIC_EXPONENT = {2: 2.17, 3: 2.0, 4: 2.0}

_MOST_BISECTIONS = 12
# The cost of one measurement, in sweeps times sites. A theory that stays below the first is matched
# on lattices of twice the size, and the thinning never exceeds the second.
_CHEAP_MEASUREMENT = 64**2 * 32
_DEAREST_MEASUREMENT = 64**2 * 45
_PRECISE_STATISTICS = 1000  # with fewer measurements, larger lattices gain nothing over the noise
_ROUGH_BLOCK_SITES = 2**16
_ROUGH_TAU = 4
_LONGEST_CHAIN = 8192  # its fields are in memory together

# Progress is counted in runs on a lattice of the first size. Finding the transition and measuring
# the samplers' critical slowing down count for this many.
_SAMPLERS = ("wolff", "ddhmc")
_SLOWING_PROGRESS = 2
SURVEY_PROGRESS = _MOST_BISECTIONS + _SLOWING_PROGRESS * len(_SAMPLERS)

_cluster_means_of_batch = jax.vmap(cluster_means, (0, 0, None))


def _thinning(volume: int, sampler: str, tau: float) -> int:
    """Return the updates between two measurements, for a sampler with this tau_int."""
    # A slow theory pays with precision too, and not with time alone.
    affordable = _DEAREST_MEASUREMENT / volume / BUILT_IN[sampler].cost
    return max(4, round(min(tau, 8 + tau / 3, affordable)))


def cost_of_field(volume: int, sampler: str, tau: float) -> float:
    """Return the cost of one field of a scan's run, in DD-HMC sweeps of one site."""
    return _thinning(volume, sampler, tau) * BUILT_IN[sampler].cost * volume


class Updates(NamedTuple):
    """How the fields of a precise run are updated.

    Attributes:
        sampler: the name of a built-in sampler.
        dt: its step size.
        tau: tau_int of the slowest observable, in updates.
    """

    sampler: str
    dt: float
    tau: float


class Survey(NamedTuple):
    """What a first, rough look at a theory finds.

    Attributes:
        kappa: roughly where xi / L is critical on a lattice of the `FIRST_SIZE`.
        reach: how far reweighting reaches there, as a fraction of kappa.
        slowings: the critical slowing down of each sampler that was tried.
    """

    kappa: float
    reach: float
    slowings: tuple[Slowing, ...]

    def cheapest(self, size: int) -> Slowing:
        """Return the critical slowing down of the sampler that is best at this size."""
        return min(self.slowings, key=lambda slowing: slowing.cost_at(size))

    def smaller_matched_size(self, dim: int, n: int) -> int:
        """Choose the smaller of two matched lattices: as large as the theory's tau_int allows."""
        first = FIRST_SIZE[dim]
        largest = 4 * first
        cost = self.cheapest(largest).cost_at(largest) * largest**dim
        can_double = cost <= _CHEAP_MEASUREMENT and dim == 2 and n >= _PRECISE_STATISTICS
        return 2 * first if can_double else first


class Scan:
    """Runs of one theory at many values of kappa. Each takes a new key.

    Args:
        key: one random key.
        theory: the action. Its kappa does not matter, and it has no external field.
        dim: the number of lattice dimensions.
        n: about how many fields a precise run will have.
        tick: is called with each piece of progress of the `survey`.

    Attributes:
        tick_sites: is called with the number of sites in each block of fields that is measured.
    """

    def __init__(
        self,
        key: PRNGKeyArray,
        theory: Action,
        dim: int,
        n: int,
        tick: Callable[[float], Any] = lambda progress: None,
    ) -> None:
        self.theory = theory
        self.dim = dim
        self.universality = universality_class(dim, theory.field)
        self.tick = tick
        self.tick_sites: Callable[[int], Any] = lambda sites: None
        self._key = key
        # A run is at least a block of chains, and a rough scan has no use for a large one.
        self._devices = Devices(
            block_sites=None if n >= _PRECISE_STATISTICS else _ROUGH_BLOCK_SITES
        )

    def _next_key(self) -> PRNGKeyArray:
        self._key, key = jax.random.split(self._key)
        return key

    def lattice(self, size: int, kappa: float, sampler: str) -> Lattice:
        """Return the theory's lattice of this size, at this kappa."""
        return Lattice(size, self.dim, self.theory.replace(kappa=float(kappa)), Sampler(sampler))

    def step_size(self, lattice: Lattice) -> float:
        """Adapt the step size of a lattice's sampler."""
        return pilot_chains(self._next_key(), lattice, self._devices, burn_in=0, thin=1).dt

    def piloted_updates(self, size: int, kappa: float, sampler: str) -> Updates:
        """Adapt the step size and measure tau_int, on a lattice of this very size."""
        pilot = pilot_chains(self._next_key(), self.lattice(size, kappa, sampler), self._devices)
        return Updates(sampler, pilot.dt, pilot.tau_int or _ROUGH_TAU)

    def _series(self, lattice: Lattice, count: int, updates: Updates, *, improved: bool) -> Series:
        key = self._next_key()
        devices = self._devices
        chains = pilot_chain_count(lattice, devices)
        chains *= math.ceil(count / (chains * _LONGEST_CHAIN))
        length = SHORTEST_CHAIN * math.ceil(count / (chains * SHORTEST_CHAIN))
        thin = _thinning(lattice.volume, updates.sampler, updates.tau)
        plan = ChainPlan(updates.dt, max(128, round(12 * updates.tau)), thin, length)

        def improved_estimators(indices: np.ndarray, fields: np.ndarray) -> Any:
            self.tick_sites(fields.size)
            keys = configuration_keys(key, lattice.size, indices)
            return {"improved": devices(_cluster_means_of_batch, (keys, fields), lattice.theory)}

        blocks = iter(ChainStream(key, lattice, plan, devices, np.ones(chains * length, bool)))
        if improved:
            blocks = add_columns(improved_estimators, blocks, devices)
        columns = gather_columns(blocks, chains * length)
        couplings = lattice.theory.couplings
        return Series(
            kappa=float(lattice.theory.kappa),
            link_mean=link_mean(columns, couplings),
            m2=columns.get("m2", columns["m"] ** 2),
            G_pmin=columns["G_pmin"],
            improved=columns.get("improved"),
            lam_conjugate=conjugate(columns, couplings, lattice.shape, "lam"),
        )

    def run(self, size: int, kappa: float, count: int, updates: Updates) -> Series:
        """Measure at least `count` fields, and for one component also the improved estimators.

        Those of a vector would see only one direction, and gain nothing.
        """
        lattice = self.lattice(size, kappa, updates.sampler)
        return self._series(lattice, count, updates, improved=self.theory.field.components == 1)

    def bisect(self, lam_at: Callable[[float], float] | None = None) -> tuple[float, float]:
        """Return roughly where xi / L is critical, and how far reweighting reaches there in t.

        With `lam_at`, the search follows the line on which lam is that function of kappa.
        """
        size = FIRST_SIZE[self.dim]
        guess = mean_field_kappa(self.theory, self.dim)
        low = guess / 2
        high = min(6 * guess, 0.999 * largest_kappa(self.theory, self.dim))
        for done in range(1, _MOST_BISECTIONS + 1):
            middle = math.sqrt(low * high)
            theory = self.theory.replace(lam=lam_at(middle)) if lam_at else self.theory
            lattice = Lattice(size, self.dim, theory.replace(kappa=middle), Sampler("wolff"))
            updates = Updates("wolff", self.step_size(lattice), _ROUGH_TAU)
            run = self._series(lattice, 1, updates, improved=False)
            xi_over_L = InvariantCurves(size, self.dim, [run]).xi_over_L(middle)
            if xi_over_L < self.universality.xi_over_L:
                low = middle
            else:
                high = middle
            conjugate_spread = float(sum_over_link_ends(run.link_mean.std(), lattice.shape))
            reach = 1 / (middle * conjugate_spread + 1)
            self.tick(1)
            if high / low - 1 < reach / 8:
                self.tick(_MOST_BISECTIONS - done)
                break
        return math.sqrt(low * high), reach

    def _zero_mode_time(self, size: int, kappa: float, sampler: str) -> float:
        lattice = self.lattice(size, kappa, sampler)
        count = pilot_chain_count(lattice, self._devices)
        keys = configuration_keys(self._next_key(), size, np.arange(count))
        chains = Chains(keys, lattice, self._devices.at_most(2))
        return zero_mode_time([chains], self.step_size(lattice), count, positions=384)

    def _slowing(self, kappa: float, sampler: str) -> Slowing:
        """Measure a sampler's critical slowing down. Local updates have a known exponent."""
        size = FIRST_SIZE[self.dim]
        tau = self._zero_mode_time(size, kappa, sampler)
        if sampler == "wolff":
            tau_at_double = self._zero_mode_time(2 * size, kappa, sampler)
            z = float(np.clip(np.log2(tau_at_double / tau), 0, 2.2))
            slowing = Slowing(sampler, 2 * size, tau_at_double, z)
        else:
            slowing = Slowing(sampler, size, tau, _LOCAL_DYNAMIC_EXPONENT[self.dim])
        self.tick(_SLOWING_PROGRESS)
        return slowing

    def survey(self) -> Survey:
        """Find the transition roughly, and measure how slow the samplers are there."""
        kappa, reach = self.bisect()
        # Only further couplings can make clusters slower than local updates.
        samplers = ("wolff",) if is_standard_action(self.theory.couplings) else _SAMPLERS
        slowings = tuple(self._slowing(kappa, sampler) for sampler in samplers)
        self.tick(_SLOWING_PROGRESS * (len(_SAMPLERS) - len(samplers)))
        return Survey(kappa, reach, slowings)

    def surveyed_updates(self, size: int, kappa: float, survey: Survey) -> Updates:
        """Return the cheapest sampler at this size, with tau_int as the survey extrapolates it."""
        slowing = survey.cheapest(size)
        dt = self.step_size(self.lattice(size, kappa, slowing.sampler))
        return Updates(slowing.sampler, dt, slowing.tau_at(size))
