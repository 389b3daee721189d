"""How many levels a cascade at a fixed magnetization can have.

The chemical potential mu is the external field that would give that magnetization. So, like h, it
limits how far a theory can be blocked before xi is a few sites.
"""

import math

import jax
import numpy as np

from phi4rg.engine.walkers import POSITIONS_PER_CALL, Chains, Lattice
from phi4rg.lattice.fixed_magnetization import CHEMICAL_POTENTIAL
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.lattice.theory import Action
from phi4rg.rg.ladder import Ladder
from phi4rg.samplers.sampler import Sampler
from phi4rg.settings.levels import DEFAULT_ROOT, Levels, note_on_larger_roots
from phi4rg.tuning.chain_pilot import pilot_chain_count, pilot_devices
from phi4rg.tuning.context import Context

_PILOT_DRAW = 4  # folded into the seed's key
_BURN_IN = 64
# mu scatters by about 2 / sqrt(V) on one field, so these sites give it to about 5e-4.
_MEASURED_SITES = 2**24


def _chemical_potential(context: Context, theory: Action, size: int) -> float:
    """Measure mu on exact chains of this size."""
    lattice = Lattice(size, context.settings.dim, theory, Sampler("wolff"))
    devices = pilot_devices(context.devices)
    count = pilot_chain_count(lattice, devices)
    keys = configuration_keys(jax.random.fold_in(context.key, _PILOT_DRAW), size, np.arange(count))
    chains = Chains(keys, lattice, devices)
    dt = lattice.first_step_size
    chains.advance(dt, _BURN_IN)
    calls = math.ceil(_MEASURED_SITES / (count * POSITIONS_PER_CALL * lattice.volume))
    histories = [chains.history(dt, POSITIONS_PER_CALL, stride=1) for _ in range(calls)]
    return float(np.mean([history[CHEMICAL_POTENTIAL] for history in histories], dtype=float))


def without_strongly_polarized(context: Context, levels: Levels, ladder: Ladder) -> Levels:
    """Drop the coarsest levels if their magnetization is so large that xi is a few sites.

    Each theory is tried on a small lattice, from the top down, since m grows with every blocking.
    """
    if not context.settings.magnetization:
        return levels
    size = DEFAULT_ROOT[context.settings.dim]
    sign = math.copysign(1, context.settings.magnetization)

    def count_usable_levels() -> int:
        context.say("Measuring the chemical potential of the coarser levels.")
        ladders = ladder.ladders(len(levels.sizes))
        for depth in range(1, len(levels.sizes)):
            mu = _chemical_potential(context, levels.theories[-1 - depth], size)
            if sign * mu > ladders[depth].strongest_field:
                return depth
        return len(levels.sizes)

    count = context.decide("levels", count_usable_levels)
    if count == len(levels.sizes):
        return levels
    cause = f"magnetization={context.settings.magnetization:g} is so large"
    note = note_on_larger_roots(context.request, cause, levels.sizes[-count])
    return Levels(levels.sizes[-count:], levels.rungs[-count:], levels.theories[-count:], (note,))
