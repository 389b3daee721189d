"""The paper's algorithm: upscale, invert the kernel, rethermalize, and repeat.

Nothing here measures anything. Runs and streams therefore do not call `double`, but
`diagnostics.rise`, which takes the same steps and watches them. A test holds the two equal.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from phi4rg.flow.upscaler import Model, draw_psi, log_jacobian
from phi4rg.lattice.fields import Fields, PerField
from phi4rg.lattice.random_numbers import configuration_keys, fold_in_each
from phi4rg.lattice.theory import Action
from phi4rg.moved import old_names
from phi4rg.rg.kernel import invert_batch
from phi4rg.samplers.outliers import max_stable_curvature, replace_outliers
from phi4rg.samplers.sampler import Factory, Sampler, as_sampler
from phi4rg.samplers.trajectory import Info, split_into_legs

# The sweeps run in three legs, of a quarter, a half and a quarter, between which an observer can
# look for a drift. A field's key is folded with 0 for the flow, and with 1, 2 and 3 for the legs.
LEGS = 3


class Level(NamedTuple):
    """The action of one lattice size, and how to rethermalize there.

    Attributes:
        theory: the action.
        dt: the step size of the sampler.
        sweeps: the number of its sweeps. With 0 the result is the raw proposal.
    """

    theory: Action
    dt: float = 0.17
    sweeps: int = 16


def propose(
    keys: PRNGKeyArray, coarse: Fields, model: Model, coarse_theory: Action, theory: Action
) -> tuple[Fields, PerField]:
    """Upscale, psi = F(phi_c, z), and invert the kernel, phi = K^-1 psi. Returns phi and log q."""
    kernel, flow = model.between(coarse_theory, theory)
    psi, log_q = draw_psi(fold_in_each(keys, 0), flow, coarse)
    return invert_batch(kernel, psi), log_q + log_jacobian(kernel, psi)


def rethermalize(
    keys: PRNGKeyArray,
    phis: Fields,
    level: Level,
    sampler: Sampler,
    watch: Callable[[Array, Fields, Info], Any] = lambda leg, phis, info: None,
) -> tuple[Fields, Any]:
    """Repair the short distances by local sweeps with the exact fine action.

    `watch(leg, phis, info)` is called after each leg, 0 to 2. Its results are returned, stacked.
    """
    sweeps = jnp.array(split_into_legs(level.sweeps))

    def run_leg(phis: Fields, leg: Array) -> tuple[Fields, Any]:
        # Plain HMC would reject every trajectory at first, so its first leg is lenient.
        warm_up = jnp.where(leg == 0, sweeps[0], 0)
        phis, info = sampler(
            keys, phis, level.theory, level.dt, sweeps[leg], leg=leg + 1, warm_up=warm_up
        )
        return phis, watch(leg, phis, info)

    return jax.lax.scan(run_leg, phis, jnp.arange(LEGS))


def double(
    keys: PRNGKeyArray,
    coarse: Fields,
    model: Model,
    coarse_theory: Action,
    level: Level,
    sampler: Sampler,
) -> Fields:
    """Do one doubling: from fields (n, L, ..., L, T) to fields (n, 2L, ..., 2L, 2T)."""
    phis, _ = propose(keys, coarse, model, coarse_theory, level.theory)
    # No sweep could move a value at which the integrator is unstable.
    max_curvature = max_stable_curvature(sampler, level.dt)
    phis, _ = replace_outliers(phis, level.theory, max_curvature, enabled=level.sweeps > 0)
    phis, _ = rethermalize(keys, phis, level, sampler)
    return phis


def cascade_fields(
    key: PRNGKeyArray,
    roots: Fields,
    model: Model,
    root_theory: Action,
    levels: Sequence[Level],
    sampler: Sampler | str | Factory = Sampler(),
) -> Fields:
    """Double a batch of roots once for each level. Nothing is measured, and nothing is checked.

    Args:
        key: one random key.
        roots: exact samples of `root_theory`, of shape (n, L, ..., L, T).
        model: the kernel and the flow.
        root_theory: the action of the roots.
        levels: each finer level in turn. Away from the critical point each needs couplings of its
            own. `Ladder.rungs` lists them in the opposite order, and ends with the roots.
        sampler: what rethermalizes.

    Returns:
        The fields of the last level, whose sides are 2^len(levels) times those of the roots.
    """
    sampler = as_sampler(sampler, root_theory)
    phis = roots
    coarse_theory = root_theory
    for level in levels:
        keys = configuration_keys(key, 2 * phis.shape[1], jnp.arange(len(phis)))
        phis = double(keys, phis, model, coarse_theory, level, sampler)
        coarse_theory = level.theory
    return phis


__getattr__ = old_names(__name__)
