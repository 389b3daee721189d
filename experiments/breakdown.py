"""Measure where a cascade's time, memory traffic and memory go.

The part `time` uses every core, so run nothing else at the same time.

Command: python -m experiments.breakdown quick
"""

import collections
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PRNGKeyArray

import phi4rg
from experiments import timing
from experiments.actions import CRITICAL_PRESET, CRITICAL_THEORY
from experiments.study import Row, Study, command_line
from experiments.timing import NANOSECONDS_PER_SECOND, Contender
from phi4rg.engine.blocks import Block
from phi4rg.engine.devices import Devices
from phi4rg.engine.doubling import Doubling
from phi4rg.engine.plan import SweepPlan
from phi4rg.engine.walkers import Lattice
from phi4rg.flow.upscaler import Model, draw_psi, log_jacobian, log_weight
from phi4rg.lattice.fields import Fields
from phi4rg.lattice.measure import measure_batch
from phi4rg.lattice.spectra import both_spectra
from phi4rg.rg.kernel import decimate, invert_batch
from phi4rg.samplers.outliers import max_stable_curvature, replace_outliers
from phi4rg.samplers.trajectory import split_into_legs

_SAMPLER = phi4rg.Sampler("ddhmc")
_SWEEPS = 8
_DT = 0.17


class _Batch(NamedTuple):
    """What the steps of a doubling work on: a key, a parent and a child for each field."""

    keys: PRNGKeyArray
    coarse: Fields
    fine: Fields


def _flow(batch: _Batch, model: Model, theory: phi4rg.Action) -> Any:
    psi, log_q = draw_psi(batch.keys, model.flow, batch.coarse)
    return psi, log_q + log_jacobian(model.kernel, psi)


def _inverse_kernel(batch: _Batch, model: Model, theory: phi4rg.Action) -> Any:
    return invert_batch(model.kernel, batch.fine)


def _weight_and_outliers(batch: _Batch, model: Model, theory: phi4rg.Action) -> Any:
    log_q = jnp.zeros(len(batch.fine))  # its cost belongs to the flow
    log_w = log_weight(batch.fine, batch.coarse, log_q, theory, theory)
    max_curvature = max_stable_curvature(_SAMPLER, _DT)
    return log_w, replace_outliers(batch.fine, theory, max_curvature, enabled=True)


def _sweeps(batch: _Batch, model: Model, theory: phi4rg.Action) -> Any:
    phis = batch.fine
    for leg, sweeps in enumerate(split_into_legs(_SWEEPS)):
        phis, _ = _SAMPLER(batch.keys, phis, theory, _DT, sweeps, leg=leg)
    return phis


def _spectra(batch: _Batch, model: Model, theory: phi4rg.Action) -> Any:
    return both_spectra(batch.fine, theory).T  # devices join their results along the first axis


def _measurements(batch: _Batch, model: Model, theory: phi4rg.Action) -> Any:
    return measure_batch(batch.fine, theory)


class _Step(NamedTuple):
    """One step of a doubling, as a function that can be compiled and timed by itself."""

    function: Callable[[_Batch, Model, phi4rg.Action], Any]
    calls_per_doubling: int = 1


_STEPS = {
    "flow": _Step(_flow),
    "inverse kernel": _Step(_inverse_kernel),
    "log w and outliers": _Step(_weight_and_outliers),
    "sweeps": _Step(_sweeps),
    "spectra": _Step(_spectra, calls_per_doubling=2),  # early in the sweeps, and after them
    "measurements": _Step(_measurements),
}


def _sizes_by_dimension(study: Study) -> dict[int, int]:
    return study.pick({2: 128}, {2: 512, 3: 64})


def _default_model(dim: int) -> Model:
    return phi4rg.load_model(f"corrected-{dim}d")


def _step_contenders(dim: int, size: int) -> dict[str, Contender]:
    """Return each of the `_STEPS` as a contender, on thermalized fields of this size."""
    chains, _ = timing.thermalized_chains(dim, size)
    batch = _Batch(chains.keys, decimate(chains.fields, dim), chains.fields)
    model = _default_model(dim)
    theory = CRITICAL_THEORY[dim]
    return {
        name: timing.repeated_call(
            chains.devices, step.function, (batch,), model, theory, site_updates=batch.fine.size
        )
        for name, step in _STEPS.items()
    }


def _root_contender(dim: int, root_size: int) -> Contender:
    """Return the updates of the roots' chains as a contender."""
    chains, dt = timing.thermalized_chains(dim, root_size)
    return timing.chain_updates(chains, dt, updates=16)


def _nanoseconds_by_part(study: Study, dim: int, size: int, out: Path) -> dict[str, float]:
    """Return each part's time for a site of the top level, with the lower levels included."""
    fields_per_turn = study.pick(2**23, 2**27) // size**dim
    whole_cascade = timing.growing_cascade(out, fields_per_turn, CRITICAL_PRESET[dim], L=size)
    whole_cascade()  # its first turn decides the levels and the roots' chains
    levels = phi4rg.load(out).levels
    root_size, *upscaled_sizes = sorted(levels)

    contenders = _step_contenders(dim, size)
    contenders["roots"] = _root_contender(dim, root_size)
    contenders["whole"] = whole_cascade
    seconds = timing.seconds_per_unit(contenders, rounds=3)

    upscaled_sites_per_top_site = sum((side / size) ** dim for side in upscaled_sizes)
    per_top_site = {
        name: seconds[name] * step.calls_per_doubling * upscaled_sites_per_top_site
        for name, step in _STEPS.items()
    }
    chain: Any = levels[root_size]["chain"]
    updates_per_root = chain["thin"] + chain["burn_in"] / chain["length"]
    per_top_site["roots"] = seconds["roots"] * updates_per_root * (root_size / size) ** dim
    whole = seconds["whole"] / size**dim
    per_top_site["the rest"] = whole - sum(per_top_site.values())
    per_top_site["whole"] = whole
    return {part: NANOSECONDS_PER_SECOND * time for part, time in per_top_site.items()}


def time_by_part(study: Study) -> None:
    """Time each part of a configuration's cost by itself, in turn with a real run."""
    rows: dict[str, Row] = {}
    for dim, size in _sizes_by_dimension(study).items():
        with tempfile.TemporaryDirectory() as folder:
            times = _nanoseconds_by_part(study, dim, size, Path(folder) / "run")
        for part, nanoseconds in times.items():
            row = rows.setdefault(part, {"part": part})
            row[f"{dim}d_L{size}_ns"] = nanoseconds
    study.table("parts", list(rows.values()))


def _bytes_accessed(program: core.ClosedJaxpr) -> float:
    """Return the compiler's count of the bytes that a program reads and writes."""
    shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in program.in_avals]
    compiled = jax.jit(core.jaxpr_as_fun(program)).lower(*shapes).compile()
    costs: Any = compiled.cost_analysis()
    return costs.get("bytes accessed", 0.0)


def _bytes_of_later_iterations(program: core.Jaxpr) -> float:
    """Return the bytes that `_bytes_accessed` misses, since it counts a loop's body only once."""
    total = 0.0
    for equation in program.eqns:
        iterations = equation.params["length"] if equation.primitive.name == "scan" else 1
        uncounted_iterations = iterations - equation.params.get("unroll", 1)
        if uncounted_iterations > 0:
            total += uncounted_iterations * _bytes_accessed(equation.params["jaxpr"])
        for inner_program in core.jaxprs_in_params(equation.params):
            total += iterations * _bytes_of_later_iterations(inner_program)
    return total


def _bytes_per_site(dim: int, size: int) -> dict[str, int]:
    """Return the memory traffic of each of the `_STEPS`, in the form that a GPU would run."""
    count = 4
    fine = jnp.ones((count, *(size,) * dim))
    batch = _Batch(jax.random.split(jax.random.key(0), count), decimate(fine, dim), fine)
    model = _default_model(dim)
    traffic_by_step = {}
    for name, step in _STEPS.items():
        # The fast code asks for the backend while it is traced.
        with mock.patch("jax.default_backend", lambda: "gpu"):
            program = jax.make_jaxpr(step.function)(batch, model, CRITICAL_THEORY[dim])
        bytes_per_call = _bytes_accessed(program) + _bytes_of_later_iterations(program.jaxpr)
        traffic_by_step[name] = round(step.calls_per_doubling * bytes_per_call / fine.size)
    return traffic_by_step


def crossings(dim: int, size: int) -> Row:
    """Count the calls, and the transfers to and from the host, of one block on every device."""
    devices = Devices()
    below = Lattice(size // 2, dim, CRITICAL_THEORY[dim], _SAMPLER)
    lattice = Lattice(size, dim, CRITICAL_THEORY[dim], _SAMPLER)
    plan = SweepPlan(_DT, _SWEEPS)
    doubling = Doubling(jax.random.key(0), _default_model(dim), below, lattice, plan, devices)
    fields_per_block = devices.rows(lattice.shape)
    count = fields_per_block * devices.count
    parents = [Block(start=0, fields=jnp.ones((count, *below.shape)), columns={})]
    wanted = np.ones(count, bool)

    tally = collections.Counter[str]()
    real_put = jax.device_put
    real_call = Devices.__call__

    def counted_put(tree: Any, *placement: Any) -> Any:
        on_host = [leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, jax.Array)]
        tally["to_device"] += len(on_host)
        tally["bytes_to_device"] += sum(np.asarray(leaf).nbytes for leaf in on_host)
        return real_put(tree, *placement)

    def counted_call(*arguments: Any) -> Any:
        tally["calls"] += 1
        return real_call(*arguments)

    # The first blocks also send the constants that later ones reuse, so they are not counted.
    list(doubling.blocks(parents, wanted))
    with (
        mock.patch("jax.device_put", counted_put),
        mock.patch.object(Devices, "__call__", counted_call),
    ):
        block = next(doubling.blocks(parents, wanted))
    sent_to_host = jax.tree.leaves(block.columns)
    return {
        "dim": dim,
        "L": size,
        "fields": fields_per_block,
        "to_device": tally["to_device"],
        "bytes_to_device": tally["bytes_to_device"],
        "calls": tally["calls"],
        "to_host": len(sent_to_host),
        "bytes_to_host": sum(array.nbytes for array in sent_to_host),
    }


def traffic(study: Study) -> None:
    """Count what would limit an accelerator: a block's transfers, and a site's memory traffic."""
    sizes = _sizes_by_dimension(study)
    study.table("crossings", [crossings(dim, size) for dim, size in sizes.items()])
    rows: dict[str, Row] = {name: {"part": name} for name in _STEPS}
    for dim, size in sizes.items():
        for name, bytes_per_site in _bytes_per_site(dim, size).items():
            rows[name][f"{dim}d_bytes_per_site"] = bytes_per_site
    study.table("traffic", list(rows.values()))


def memory(study: Study) -> None:
    """Measure the peak resident memory of some cascades, each with an empty cache."""
    small_runs = ["L=128 n=400", "L=128 n=4000"]
    large_runs = ["L=8192 n=1", "L=16384 n=1", "experiment=critical3d L=128 n=2"]
    rows: list[Row] = []
    for settings in study.pick(small_runs, small_runs + large_runs):
        with tempfile.TemporaryDirectory() as cache:
            peak_bytes = timing.run_command("stage=cascade", *settings.split(), cache=Path(cache))
        rows.append({"settings": settings, "GB": peak_bytes / 1e9})
    study.table("memory", rows)


if __name__ == "__main__":
    command_line(__doc__, {"time": time_by_part, "traffic": traffic, "memory": memory})
