"""The small-lattice runs that locate a theory's critical point and match its couplings."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.drivers.blocks import columns_of, with_columns
from phi4rg.drivers.chains import SHORTEST, ChainPlan, chains_per_device, draw, plan_chains
from phi4rg.drivers.devices import Devices
from phi4rg.drivers.walkers import Chains, Lattice, zero_mode_time
from phi4rg.lattice.classical import check_bounded, largest_kappa, mean_field_kappa
from phi4rg.lattice.ising import ISING
from phi4rg.lattice.measure import link_mean
from phi4rg.lattice.noise import keys_for
from phi4rg.lattice.theory import Action, Theory, as_action
from phi4rg.rg.ladder import Ladder, Rung, Slowing
from phi4rg.rg.matching import Curve, Run, match
from phi4rg.samplers import BUILT_IN
from phi4rg.samplers.cluster import cluster_means
from phi4rg.samplers.sampler import Sampler

_FIRST_SIZE = {2: 16, 3: 8, 4: 4}
# The distance between runs, over that which reweighting spans.
_SPACING = {2: 0.85, 3: 0.45, 4: 0.3}
_LOCAL_Z = {2: 2.17, 3: 2.0, 4: 2.0}  # the dynamic exponent of local updates
_BISECTIONS, _SIDE_RUNS, _SAMPLERS = 12, 4, ("wolff", "ddhmc")
# The runs on each lattice, in steps from the critical point.
_COARSE_STEPS, _FINE_STEPS = np.arange(-_SIDE_RUNS - 1, 3), np.arange(-_SIDE_RUNS, 2)
# The bend grows as t^2 and its noise does not, so lattices of twice the size go twice as far.
_FAR_STEPS = np.arange(-2 * _SIDE_RUNS - 1, 3), np.array([-8, -6, -3, -1, 0, 1])
_FURTHER_RUNS, _MARGIN = 8, 1.05  # until the Ising xi / L lies between the ends by this factor
# Site updates between two measurements, in sweeps: what buys larger lattices, and the limit.
_CHEAP, _DEAREST = 64**2 * 32, 64**2 * 45
_RESOLVING = 1000  # with fewer measurements, what larger lattices gain is lost in the noise
_ROUGH_BLOCK_SITES = 2**16
# A run on the larger lattice is most of the time, and counts for this many others.
_HEAVY = 8
RUNS = _BISECTIONS + 2 * len(_SAMPLERS) + len(_COARSE_STEPS) + _HEAVY * (len(_FINE_STEPS) + 4)

_cluster_means = jax.vmap(cluster_means, (0, 0, None))


@dataclasses.dataclass
class _Scan:
    """Each of its runs takes a new key."""

    key: PRNGKeyArray
    theory: Action
    dim: int
    tick: Callable[[int], Any]
    devices: Devices

    def lattice(self, size: int, kappa: float, sampler: str) -> Lattice:
        return Lattice(size, self.dim, self.theory.replace(kappa=float(kappa)), Sampler(sampler))

    def next_key(self) -> PRNGKeyArray:
        self.key, own = jax.random.split(self.key)
        return own

    def step_size(self, lattice: Lattice) -> float:
        return plan_chains(self.next_key(), lattice, self.devices, burn_in=0, thin=1).dt

    def run(self, lattice: Lattice, count: int, dt: float, tau: float | None = None) -> Run:
        """With a `tau` it is a precise one, whose fields are measured on their clusters too."""
        precise, tau, key = tau is not None, tau or 4, self.next_key()
        chains = 2 * chains_per_device(lattice, self.devices)
        length = SHORTEST * -(-count // (chains * SHORTEST))
        most = _DEAREST / lattice.volume / BUILT_IN[lattice.sampler.name].cost
        # A slow theory pays with precision too, and not with time alone.
        thin, wanted = max(4, round(min(tau, 8 + tau / 3, most))), np.ones(chains * length, bool)
        plan = ChainPlan(dt, max(128, round(12 * tau)), thin, length)

        def on_clusters(indices: np.ndarray, fields: np.ndarray) -> Any:
            batched = keys_for(key, lattice.size, indices), fields
            return {"clusters": self.devices(_cluster_means, batched, lattice.theory)}

        blocks = draw(key, lattice, plan, self.devices, wanted)
        blocks = with_columns(on_clusters, blocks, self.devices) if precise else blocks
        rows = columns_of(blocks, len(wanted))
        series = link_mean(rows, self.theory), rows["m"] ** 2, rows["G_pmin"], rows.get("clusters")
        return Run(float(lattice.theory.kappa), *series)

    def bisect(self, size: int) -> tuple[float, float]:
        """Roughly where xi / L has its Ising value, and the relative reach of reweighting there."""
        guess = mean_field_kappa(self.theory, self.dim)
        low, high = guess / 2, min(6 * guess, 0.999 * largest_kappa(self.theory, self.dim))
        for done in range(1, _BISECTIONS + 1):
            middle = math.sqrt(low * high)
            lattice = self.lattice(size, middle, "wolff")
            run = self.run(lattice, 1, self.step_size(lattice))
            below = Curve(size, self.dim, [run])(middle) < ISING[self.dim].xi_over_L
            low, high = (middle, high) if below else (low, middle)
            width = 1 / (2 * self.dim * lattice.volume * middle * float(run.G10.std()) + 1)
            self.tick(1)
            if high / low - 1 < width / 8:
                self.tick(_BISECTIONS - done)
                break
        return math.sqrt(low * high), width

    def slowing(self, size: int, kappa: float, sampler: str) -> Slowing:
        """From tau_int at `size` and twice that. Local updates are known to diffuse."""
        taus, local = [], sampler != "wolff"
        for each in (size,) if local else (size, 2 * size):
            lattice = self.lattice(each, kappa, sampler)
            count = 2 * chains_per_device(lattice, self.devices)
            keys = keys_for(self.next_key(), each, np.arange(count))
            chains = Chains(keys, lattice, self.devices.at_most(2))
            taus.append(zero_mode_time([chains], self.step_size(lattice), count, 384))
        self.tick(2)
        z = _LOCAL_Z[self.dim] if local else float(np.clip(np.log2(taus[1] / taus[0]), 0, 2.2))
        return Slowing(sampler, each, taus[-1], z)


def find_ladder(
    key: PRNGKeyArray,
    lam: Action | float,
    dim: int = 2,
    n: int = 4000,
    anchor: Rung | float | None = None,
    tick: Callable[[float], Any] = lambda runs: None,
    size: int | None = None,
) -> Ladder:
    """Locate kappa_cr and match the couplings around it, with `n` measurements at each kappa.

    `lam` is that of the standard action, or any action, whose kappa and h do not matter. The
    lattices are `size` and twice that; by default as large as the theory's tau_int allows.
    """
    theory, first = as_action(lam).replace(kappa=0.0, h=0), _FIRST_SIZE[dim]
    check_bounded(theory, dim)
    # A run is at least a block of chains, which a rough ladder has no use for.
    devices = Devices(block_sites=None if n >= _RESOLVING else _ROUGH_BLOCK_SITES)
    scan, growth = _Scan(key, theory, dim, tick, devices), 2 ** (1 / ISING[dim].nu)
    centre, width = scan.bisect(first)
    # Only further couplings can make clusters slower than local updates.
    samplers = _SAMPLERS[:1] if isinstance(theory, Theory) else _SAMPLERS
    slowing = tuple(scan.slowing(first, centre, sampler) for sampler in samplers)
    tick(2 * (len(_SAMPLERS) - len(samplers)))
    cheap = min(x.cost_at(4 * first) for x in slowing) * (4 * first) ** dim <= _CHEAP
    small_size = size or (2 * first if cheap and dim == 2 and n >= _RESOLVING else first)

    def curve(size: int, centre: float, steps: np.ndarray, weight: float) -> Curve:
        best = min(slowing, key=lambda x: x.cost_at(size))
        spacing = _SPACING[dim] * width / growth ** math.log2(size / first)
        dt, runs = scan.step_size(scan.lattice(size, centre, best.sampler)), {}

        def add(step: int) -> None:
            lattice = scan.lattice(size, centre * (1 + spacing * step), best.sampler)
            share = 1 if step else 2 if anchor else 5
            runs[step] = scan.run(lattice, n * share, dt, best.tau_at(size))

        for step in steps.tolist():
            add(step)
            tick(weight * (5 if step == 0 and weight > 1 else 1))
        # Strong corrections to scaling move the critical point from one lattice to the next.
        while True:
            found = Curve(size, dim, [runs[step] for step in sorted(runs)])
            low, high = (found(found.runs[end].kappa) / ISING[dim].xi_over_L for end in (0, -1))
            if low * _MARGIN < 1 < high / _MARGIN or len(runs) >= len(steps) + _FURTHER_RUNS:
                return found
            add(max(runs) + 1 if high <= _MARGIN else min(runs) - 1)

    coarse, fine = _FAR_STEPS if small_size > first else (_COARSE_STEPS, _FINE_STEPS)
    small = curve(small_size, centre, coarse, len(_COARSE_STEPS) / len(coarse))
    centre = float(np.nan_to_num(small.solve(np.array([ISING[dim].xi_over_L]))[0], nan=centre))
    large = curve(2 * small_size, centre, fine, _HEAVY)
    return dataclasses.replace(match(small, large, theory, anchor), slowing=slowing)
