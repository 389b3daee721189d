"""Markov updates. A sampler is a `factory(theory, dt)` of a pure `step(key, phi) -> (phi, Info)`.

Nothing in this file imports JAX, so that settings can be checked against it at once.
"""

from typing import NamedTuple


class BuiltIn(NamedTuple):
    """A sampler that comes with the package.

    Attributes:
        module: holds the factory under the sampler's name. It may also hold `batched`, which does
            many updates of a batch at once.
        tiled: whether it works on red and black domains, and so needs an even lattice.
        cost: the time of one update on a CPU, in DD-HMC sweeps.
    """

    module: str
    tiled: bool = False
    cost: float = 1.0


BUILT_IN = {
    "hmc": BuiltIn("phi4rg.samplers.hmc"),
    "ddhmc": BuiltIn("phi4rg.samplers.ddhmc", tiled=True),
    "wolff": BuiltIn("phi4rg.samplers.cluster", tiled=True, cost=4.0),
}
