"""Markov updates. A sampler is a `factory(theory, dt)` of a pure `step(key, phi) -> (phi, Info)`.

Nothing in this file imports JAX, so that settings can be checked against it at once.
"""

from typing import NamedTuple


class BuiltIn(NamedTuple):
    """`module` holds the factory of that name, and may hold `batched`, a faster way for a batch.

    A `tiled` sampler works on red and black domains. `cost` is that of an update on a CPU, in
    DD-HMC sweeps.
    """

    module: str
    tiled: bool = False
    cost: float = 1.0


BUILT_IN = {
    "hmc": BuiltIn("phi4rg.samplers.hmc"),
    "ddhmc": BuiltIn("phi4rg.samplers.ddhmc", tiled=True),
    "wolff": BuiltIn("phi4rg.samplers.cluster", tiled=True, cost=4.0),
}
