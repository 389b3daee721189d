"""The steps of `cascade.py`, with what the checks need measured on the way.

Exact sweeps would not change a right ensemble. So the drift of a mean during the sweeps tells how
wrong the fields still are, without any reference.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from phi4rg.cascade import Level, propose, rethermalize
from phi4rg.flow.upscaler import Model, log_weight
from phi4rg.lattice.densities import by_name
from phi4rg.lattice.fields import Fields, Scalar, Shape
from phi4rg.lattice.measure import Measurement, local_means, measure_batch
from phi4rg.lattice.random_numbers import configuration_keys
from phi4rg.lattice.slices import SLICES, time_slices
from phi4rg.lattice.spectra import both_spectra, spectrum_names
from phi4rg.lattice.theory import Action
from phi4rg.samplers.outliers import max_stable_curvature, replace_outliers
from phi4rg.samplers.sampler import Factory, Sampler, as_sampler
from phi4rg.samplers.trajectory import Info

DRIFTING_MEANS = ("action_density", "phi2")
_FIRST_LEG, _MIDDLE_LEG, _LAST_LEG = range(3)

# `call(function, batched, *shared)` returns `function(*batched, *shared)`. The engine passes one
# that compiles the function, and spreads the batched arguments over its devices.
Call = Callable[..., Any]


def _call_directly(function: Callable[..., Any], batched: tuple, *shared: Any) -> Any:
    return function(*batched, *shared)


def diagnostic_names(shape: Shape) -> tuple[str, ...]:
    """Return the names of what `rise` records beside the measurements."""
    drifts = (f"drift_{name}" for name in (*DRIFTING_MEANS, *spectrum_names(shape)))
    return (*spectrum_names(shape), *drifts, *Info._fields, "log_w", "clipped")


def weighed_proposal(
    keys: PRNGKeyArray,
    coarse: Fields,
    model: Model,
    coarse_theory: Action,
    theory: Action,
    max_curvature: Scalar,
    will_sweep: Scalar | bool,
) -> tuple[Fields, Measurement]:
    """Propose fields and replace their outliers. Records `log_w`, and the count `clipped`."""
    phis, log_q = propose(keys, coarse, model, coarse_theory, theory)
    log_w = log_weight(phis, coarse, log_q, theory, coarse_theory)
    phis, clipped = replace_outliers(phis, theory, max_curvature, enabled=will_sweep)
    return phis, {"log_w": log_w, "clipped": clipped}


class _AfterLeg(NamedTuple):
    """What is seen after one leg of the sweeps. What that leg does not need is zero."""

    spectra: Float[Array, "name n"]
    means: Measurement
    info: Info


def _only_if(wanted: Array, compute: Callable[[], Any]) -> Any:
    """Return `compute()` if the traced condition holds, and else zeros of the same shapes."""
    compute = jax.jit(compute)
    return jax.lax.cond(wanted, compute, lambda: jax.tree.map(jnp.zeros_like, compute.eval_shape()))


@dataclasses.dataclass(frozen=True)
class WatchedRethermalization:
    """`cascade.rethermalize`, which also returns the record of each field.

    The spectra relax slowly, so their drift is taken over the last three quarters of the sweeps.
    That of the local means is taken over the last quarter. With `slices` the record also holds
    the time slices.
    """

    sampler: Sampler
    slices: bool = False

    def __call__(
        self, keys: PRNGKeyArray, phis: Fields, proposal_record: Measurement, level: Level
    ) -> tuple[Fields, Measurement]:
        theory = level.theory

        def watch(leg: Array, phis: Fields, info: Info) -> _AfterLeg:
            spectra = _only_if(leg != _MIDDLE_LEG, lambda: both_spectra(phis, theory))
            means = _only_if(
                leg == _MIDDLE_LEG, lambda: local_means(DRIFTING_MEANS, phis, theory, theory.reach)
            )
            return _AfterLeg(spectra, means, info)

        phis, (spectra, means, info) = rethermalize(keys, phis, level, self.sampler, watch)

        names = spectrum_names(theory.field.batch_lattice_shape(phis))
        record = measure_batch(phis, theory) | by_name(names, spectra[_LAST_LEG])
        spectrum_drifts = spectra[_LAST_LEG] - spectra[_FIRST_LEG]
        record |= by_name((f"drift_{name}" for name in names), spectrum_drifts)
        for name, after_each_leg in means.items():
            record[f"drift_{name}"] = record[name] - after_each_leg[_MIDDLE_LEG]
        if self.slices:
            record[SLICES] = time_slices(phis, theory.field)
        record["acceptance"] = info.acceptance[_LAST_LEG]
        record["exp_minus_dH"] = info.exp_minus_dH[_LAST_LEG]
        record["divergences"] = info.divergences.sum(0)
        return phis, record | dict(proposal_record)


def rise(
    keys: PRNGKeyArray,
    coarse: Fields,
    model: Model,
    below: Action,
    level: Level,
    sampler: Sampler | str | Factory = Sampler(),
    call: Call = _call_directly,
    slices: bool = False,
) -> tuple[Fields, Measurement]:
    """Do one doubling of a batch, and measure it. Nothing is checked.

    Args:
        keys: one random key for each field, of shape (n,).
        coarse: fields of shape (n, L, ..., L, T).
        model: the kernel and the flow.
        below: the action of the coarse fields.
        level: the fine action, the step size and the number of sweeps.
        sampler: what rethermalizes.
        call: runs each half of the work, as `call(function, batched, *shared)`.
        slices: also record the time slices, of shape (n, 2T N).

    Returns:
        The fields, of shape (n, 2L, ..., 2L, 2T), and their record. That is a dict of arrays of
        shape (n,): the entries of `measure_batch` and `Info`, the spectra, the drifts during the
        sweeps, `log_w`, and the number of outliers that were `clipped`.
    """
    sampler = as_sampler(sampler, level.theory)
    max_curvature = max_stable_curvature(sampler, level.dt)
    will_sweep = level.sweeps > 0
    phis, proposal_record = call(
        weighed_proposal, (keys, coarse), model, below, level.theory, max_curvature, will_sweep
    )
    return call(WatchedRethermalization(sampler, slices), (keys, phis, proposal_record), level)


def run_cascade(
    key: PRNGKeyArray,
    roots: Fields,
    model: Model,
    root_theory: Action,
    levels: Sequence[Level],
    sampler: Sampler | str | Factory = Sampler(),
) -> list[tuple[Fields, Measurement]]:
    """Run `cascade_fields`, but keep and measure every level. Nothing is checked.

    For a cascade that chooses its own settings and checks itself, use `stream`.

    Args:
        key: one random key.
        roots: exact samples of `root_theory`, of shape (n, L, ..., L, T).
        model: the kernel and the flow.
        root_theory: the action of the roots.
        levels: each finer level in turn. Away from the critical point each needs couplings of its
            own. `Ladder.rungs` lists them in the opposite order, and ends with the roots.
        sampler: what rethermalizes.

    Returns:
        For each level, the fields and the record that `rise` gives.
    """
    tower = []
    phis = roots
    below = root_theory
    for level in levels:
        keys = configuration_keys(key, 2 * phis.shape[1], jnp.arange(len(phis)))
        phis, record = rise(keys, phis, model, below, level, sampler)
        tower.append((phis, record))
        below = level.theory
    return tower
