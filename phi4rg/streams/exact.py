"""Exact fields in memory, for programs that work with keys and actions instead of settings."""

import numpy as np
from jaxtyping import PRNGKeyArray

from phi4rg.engine.blocks import gather
from phi4rg.engine.chains import ChainStream
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.classical import check_bounded
from phi4rg.lattice.theory import Action
from phi4rg.numerics import default_numerics
from phi4rg.samplers.sampler import Factory, Sampler, as_sampler
from phi4rg.tuning.chain_pilot import pilot_chains


@default_numerics()
def sample(
    key: PRNGKeyArray,
    theory: Action,
    size: int,
    n: int,
    dim: int = 2,
    sampler: Sampler | str | Factory = Sampler("wolff"),
    T: int | None = None,
) -> np.ndarray:
    """Draw thermalized, nearly independent fields from exp(-S), by Markov chains.

    A pilot chooses the step size, the burn-in and the thinning. Nothing is checked; for that, use
    `stream("sample", ...)`.

    Args:
        key: one random key.
        theory: the action S.
        size: the lattice size L.
        n: the number of fields.
        dim: the number of lattice dimensions.
        sampler: the update of the chains.
        T: the extent of the last axis, if that is not L.

    Returns:
        A NumPy array of shape (n, L, ..., L, T), or (n, L, ..., L, T, N) with N components.
    """
    check_bounded(theory, dim)
    lattice = Lattice(size, dim, theory, as_sampler(sampler, theory), T)
    devices = Devices()
    plan = pilot_chains(key, lattice, devices)
    return gather(ChainStream(key, lattice, plan, devices, np.ones(n, bool)), n).fields
