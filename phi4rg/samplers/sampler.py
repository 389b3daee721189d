"""Any of the samplers, as one function of a batch of fields."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from phi4rg.errors import UserError
from phi4rg.lattice.geometry import Fields, Scalar
from phi4rg.lattice.noise import fold_each
from phi4rg.lattice.theory import Theory
from phi4rg.samplers.cluster import flip_clusters
from phi4rg.samplers.ddhmc import ddhmc_sweeps
from phi4rg.samplers.hmc import hmc
from phi4rg.samplers.trajectory import Dynamics, Info, accumulate, no_info

SAMPLERS = ("hmc", "ddhmc", "wolff")
Count = Int[Array, ""] | int


@dataclasses.dataclass(frozen=True)
class Sampler:
    """An algorithm and its shape. Static under `jit`; all that it is called with is traced."""

    name: str = "ddhmc"
    dynamics: Dynamics = Dynamics()
    domain: int | None = None

    def __post_init__(self) -> None:
        if self.name not in SAMPLERS:
            raise UserError(f"there is no sampler {self.name!r}; use one of {', '.join(SAMPLERS)}")

    def __call__(
        self,
        keys: PRNGKeyArray,
        phis: Fields,
        theory: Theory,
        dt: Scalar,
        sweeps: Count,
        leg: Count = 0,
        warm_up: Count = 0,
    ) -> tuple[Fields, Info]:
        """`sweeps` updates of each field, with one key each.

        Calls that reuse `keys` must differ in `leg`. The first `warm_up` updates of `hmc` relax
        the accept/reject step; domains are small enough never to need that.
        """
        keys = fold_each(keys, leg)
        if self.name == "ddhmc":
            return ddhmc_sweeps(keys, phis, theory, dt, sweeps, self.dynamics, self.domain)

        def update(index: Array, state: tuple[Fields, Info]) -> tuple[Fields, Info]:
            fields, total = state
            own = fold_each(keys, index)
            if self.name == "hmc":
                step = hmc(theory, dt, self.dynamics, index < warm_up)
                fields, info = jax.vmap(step)(own, fields)
            else:
                cluster_keys, local_keys = jax.vmap(jax.random.split, out_axes=1)(own)
                fields = jax.vmap(flip_clusters, (0, 0, None))(cluster_keys, fields, theory)
                fields, info = ddhmc_sweeps(
                    local_keys, fields, theory, dt, 1, self.dynamics, self.domain
                )
            return fields, accumulate(total, info, sweeps)

        start = (phis, no_info((len(phis),), phis.dtype))
        return jax.lax.fori_loop(0, jnp.asarray(sweeps), update, start)
