"""The small-lattice runs that locate a theory's critical point and match its couplings."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.drivers.blocks import columns_of
from phi4rg.drivers.chains import SHORTEST, ChainPlan, chains_per_device, draw, plan_chains
from phi4rg.drivers.devices import Devices
from phi4rg.drivers.walkers import Lattice
from phi4rg.lattice.ising import ISING
from phi4rg.lattice.measure import link_mean
from phi4rg.lattice.theory import Action, as_action
from phi4rg.rg.ladder import Ladder
from phi4rg.rg.matching import Curve, Run, match
from phi4rg.samplers.sampler import Sampler

# The smaller lattice, and the largest |kappa / kappa_cr - 1| of the runs on the larger one.
_SMALL_SIZE = {2: 32, 3: 8}
_FINE_SPAN = {2: 0.032, 3: 0.02}
_BISECTIONS, _SIDE_RUNS = 7, 4
# The runs on each lattice, in steps from the critical point.
_COARSE_STEPS, _FINE_STEPS = np.arange(-_SIDE_RUNS - 1, 3), np.arange(-_SIDE_RUNS, 2)
RUNS = _BISECTIONS + len(_COARSE_STEPS) + len(_FINE_STEPS)


def find_ladder(
    key: PRNGKeyArray,
    lam: Action | float,
    dim: int = 2,
    n: int = 4000,
    anchor: float | None = None,
    tick: Callable[[int], Any] = lambda runs: None,
) -> Ladder:
    """Locate kappa_cr and match the couplings around it, with `n` measurements at each kappa.

    `lam` is that of the standard action, or any action, whose kappa does not matter.
    """
    theory = as_action(lam)
    devices, small_size, target = Devices(), _SMALL_SIZE[dim], ISING[dim].xi_over_L

    def run(size: int, kappa: float, count: int, dt: float) -> Run:
        nonlocal key
        key, own = jax.random.split(key)
        lattice = Lattice(size, dim, theory.replace(kappa=float(kappa)), Sampler("wolff"))
        chains = 2 * chains_per_device(lattice, devices)
        length = SHORTEST * -(-count // (chains * SHORTEST))
        plan = ChainPlan(dt, burn_in=128, thin=4, length=length)
        wanted = np.ones(chains * length, bool)
        rows = columns_of(draw(own, lattice, plan, devices, wanted), len(wanted))
        tick(1)
        return Run(float(kappa), link_mean(rows, theory), rows["m"] ** 2, rows["G_pmin"])

    def step_size(kappa: float) -> float:
        lattice = Lattice(small_size, dim, theory.replace(kappa=kappa), Sampler("wolff"))
        return plan_chains(key, lattice, devices, burn_in=0, thin=1).dt

    # Between the Ising limit in three dimensions and the largest kappa_cr in two.
    low, high = 0.32 / dim, 0.72 / dim
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        dt = step_size(middle)
        value = Curve(small_size, dim, [run(small_size, middle, 1, dt)])(middle)
        low, high = (middle, high) if value < target else (low, middle)

    def scan(size: int, centre: float, distances: np.ndarray) -> Curve:
        centre_weight = 2 if anchor else 5
        counts = [n * (centre_weight if t == 0 else 1) for t in distances]
        runs = [run(size, centre * (1 + t), c, dt) for t, c in zip(distances, counts, strict=True)]
        return Curve(size, dim, runs)

    spacing = _FINE_SPAN[dim] / _SIDE_RUNS
    small = scan(small_size, (low + high) / 2, 2 ** (1 / ISING[dim].nu) * spacing * _COARSE_STEPS)
    centre = float(np.nan_to_num(small.solve(np.array([target]))[0], nan=low))
    large = scan(2 * small_size, centre, spacing * _FINE_STEPS)
    return match(small, large, theory, anchor)
