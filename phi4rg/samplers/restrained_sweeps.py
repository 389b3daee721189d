"""How a cascade rethermalizes at a fixed magnetization.

Sweeps in which every domain keeps its sum would be slow to repair long waves, and the models are
calibrated for ordinary ones. So ordinary sweeps run under the tight `restraint`, and a constant
then takes out the little that m is still off by. That last step changes the total action by about
1, so this is no exact sampler, and stage=sample never uses it.
"""

from jaxtyping import PRNGKeyArray

from phi4rg.lattice.fields import Fields, Scalar
from phi4rg.lattice.fixed_magnetization import with_magnetization
from phi4rg.lattice.random_numbers import fold_in_each
from phi4rg.lattice.theory import Action
from phi4rg.samplers.ddhmc import ddhmc_sweeps
from phi4rg.samplers.sampler import Sampler
from phi4rg.samplers.trajectory import Count, Info


class RestrainedSweeps(Sampler):
    """DD-HMC that keeps a fixed magnetization only on the whole lattice, and not in each domain."""

    def __call__(
        self,
        keys: PRNGKeyArray,
        phis: Fields,
        theory: Action,
        dt: Scalar,
        sweeps: Count,
        leg: Count = 0,
        warm_up: Count = 0,
    ) -> tuple[Fields, Info]:
        m = theory.couplings["magnetization"]
        keys = fold_in_each(keys, leg)
        released = theory.unpolarized()
        phis, info = ddhmc_sweeps(keys, phis, released, dt, sweeps, self.dynamics, self.domain, m)
        return with_magnetization(phis, m), info
