"""The paper's algorithm: upscale, invert the kernel, rethermalize, and repeat."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from phi4rg.flow.upscaler import Model, fill_in, log_weight
from phi4rg.lattice.densities import named
from phi4rg.lattice.geometry import Fields, Shape
from phi4rg.lattice.measure import Measurement, local_means, measure_batch
from phi4rg.lattice.noise import fold_each, keys_for
from phi4rg.lattice.slices import SLICES, time_slices
from phi4rg.lattice.spectra import both_spectra, spectrum_names
from phi4rg.lattice.theory import Action
from phi4rg.rg.kernel import invert_batch
from phi4rg.samplers.outliers import stiffest, tame
from phi4rg.samplers.sampler import Factory, Sampler, as_sampler
from phi4rg.samplers.trajectory import Info, split_into_legs

DRIFTING = ("action_density", "phi2")
LEGS = 3  # of the sweeps; each takes the random numbers of its own number, and the flow those of 0

# `call(function, batched, *shared)` runs each piece; a driver spreads them over its devices.
Call = Callable[..., Any]


class Level(NamedTuple):
    """The action of one lattice size, and how to rethermalize there."""

    theory: Action
    dt: float = 0.17
    sweeps: int = 16


def recorded_names(shape: Shape) -> tuple[str, ...]:
    """What a level records beside its measurements."""
    drifts = (f"drift_{name}" for name in (*DRIFTING, *spectrum_names(shape)))
    return (*spectrum_names(shape), *drifts, *Info._fields, "log_w", "clipped")


def propose(
    keys: PRNGKeyArray, coarse: Fields, model: Model, below: Action, theory: Action, clip: Any = 0
) -> tuple[Fields, Array]:
    """Steps 1 and 2: the flow draws psi = (phi_c, d), and phi = K^-1 psi. Also gives log w.

    `clip` cuts the values to the range that equilibrium holds.
    """
    model = model.between(below, theory)
    psi, log_q = fill_in(fold_each(keys, 0), model, coarse, derivatives=False)
    fine = invert_batch(model.kernel, psi)
    log_w = log_weight(fine, coarse, log_q, theory, below)
    return jnp.where(clip, jnp.clip(fine, *theory.field_range(fine.ndim - 1)), fine), log_w


def tamed_proposal(
    keys: PRNGKeyArray, coarse: Fields, model: Model, below: Action, theory: Action, *taming: Any
) -> tuple[Fields, Measurement]:
    """`propose`, less the outliers that the sweeps would never move; `taming` is for `tame`."""
    fine, log_w = propose(keys, coarse, model, below, theory)
    fine, clipped = tame(fine, theory, *taming)
    return fine, {"log_w": log_w, "clipped": clipped}


@dataclasses.dataclass(frozen=True)
class Rethermalize:
    """Step 3: local sweeps, with a look on the way to see whether anything still drifts.

    The slow spectra are compared with those after the first quarter, and the means after the third.
    What is known of the `raw` fields joins the record, and on request so do the time `slices`.
    """

    sampler: Sampler
    slices: bool = False

    def __call__(
        self, keys: PRNGKeyArray, fine: Fields, raw: Measurement, level: Level
    ) -> tuple[Fields, Measurement]:
        theory, dt, sweeps = level.theory, level.dt, jnp.array(split_into_legs(level.sweeps))

        def leg(fine: Fields, index: Array) -> tuple[Fields, Any]:
            own = sweeps[index], index + 1, sweeps[0] * (index == 0)
            fine, info = self.sampler(keys, fine, theory, dt, *own)
            spectra = _only_if(index != 1, lambda: both_spectra(fine, theory))
            means = _only_if(index == 1, lambda: local_means(DRIFTING, fine, theory, theory.reach))
            return fine, (spectra, means, info)

        fine, (spectra, means, info) = jax.lax.scan(leg, fine, jnp.arange(LEGS))
        names = spectrum_names(fine.shape[1:])
        record = measure_batch(fine, theory) | named(names, spectra[2])
        record |= named((f"drift_{name}" for name in names), spectra[2] - spectra[0])
        record |= {f"drift_{name}": record[name] - x[1] for name, x in means.items()}
        record |= {SLICES: time_slices(fine)} if self.slices else {}
        last = Info(info.acceptance[2], info.exp_minus_dH[2], info.divergences.sum(0))
        return fine, record | last._asdict() | dict(raw)


def rise(
    keys: PRNGKeyArray,
    coarse: Fields,
    model: Model,
    below: Action,
    level: Level,
    sampler: Sampler | str | Factory = Sampler(),
    call: Call = lambda function, batched, *shared: function(*batched, *shared),
    slices: bool = False,
) -> tuple[Fields, Measurement]:
    """One doubling of a batch of fields, and what was measured on the way."""
    (theory, dt, sweeps), sampler = level, as_sampler(sampler)
    taming = stiffest(sampler, dt), sweeps > 0
    fine, raw = call(tamed_proposal, (keys, coarse), model, below, theory, *taming)
    return call(Rethermalize(sampler, slices), (keys, fine, raw), level)


def run_cascade(
    key: PRNGKeyArray,
    roots: Fields,
    model: Model,
    root_theory: Action,
    levels: Sequence[Level],
    sampler: Sampler | str | Factory = Sampler(),
) -> list[tuple[Fields, Measurement]]:
    """Double a batch of roots once for each of `levels`; returns each level's fields and record.

    Away from the critical point each level needs couplings of its own: see `Ladder.rungs`.
    """
    tower, fields, below = [], roots, root_theory
    for level in levels:
        keys = keys_for(key, 2 * fields.shape[1], jnp.arange(len(roots)))
        fields, record = rise(keys, fields, model, below, level, sampler)
        tower.append((fields, record))
        below = level.theory
    return tower


def _only_if(wanted: Array, compute: Callable[[], Any]) -> Any:
    """`compute()` or zeros, so that a loop holds one copy of its code."""
    compute = jax.jit(compute)
    return jax.lax.cond(wanted, compute, lambda: jax.tree.map(jnp.zeros_like, compute.eval_shape()))
