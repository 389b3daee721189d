"""Where a cascade's time, traffic and memory go: `python -m experiments.breakdown quick`.

`time` uses every core, so run nothing else.
"""

import collections
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.extend import core

import phi4rg
from experiments import timing
from experiments.study import Row, Study, command_line
from experiments.timing import CRITICAL, PRESETS, Work
from phi4rg.engine.blocks import Block
from phi4rg.engine.devices import Devices
from phi4rg.engine.doubling import Doubling
from phi4rg.engine.plan import SweepPlan
from phi4rg.engine.walkers import Lattice
from phi4rg.flow.upscaler import draw_psi, log_weight
from phi4rg.lattice.measure import measure_batch
from phi4rg.lattice.spectra import both_spectra
from phi4rg.rg.kernel import decimate, invert_batch
from phi4rg.samplers.outliers import max_stable_curvature, replace_outliers

_SWEEPS, _DT = 8, 0.17


def _pieces() -> dict[str, tuple[int, Callable[..., Any]]]:
    """How often a doubling runs each, and its function of (keys, coarse, fine, model, action)."""
    sampler = phi4rg.Sampler()

    def flow(keys: Any, coarse: Any, _: Any, model: Any, theory: Any) -> Any:
        return draw_psi(keys, model.flow, coarse)

    def weight(keys: Any, coarse: Any, fine: Any, _: Any, theory: Any) -> Any:
        log_w = log_weight(fine, coarse, jax.numpy.zeros(len(fine)), theory, theory)
        return log_w, replace_outliers(fine, theory, max_stable_curvature(sampler, _DT), True)

    def sweeps(keys: Any, _: Any, fine: Any, model: Any, theory: Any) -> Any:
        for leg, count in enumerate((_SWEEPS // 4, _SWEEPS // 2, _SWEEPS // 4)):
            fine, _ = sampler(keys, fine, theory, _DT, count, leg)
        return fine

    return {
        "flow": (1, flow),
        "inverse kernel": (
            1,
            lambda keys, _, fine, model, theory: invert_batch(model.kernel, fine),
        ),
        "log w and outliers": (1, weight),
        "sweeps": (1, sweeps),
        "spectra": (2, lambda keys, _, fine, model, theory: both_spectra(fine, theory).T),
        "measurements": (1, lambda keys, _, fine, model, theory: measure_batch(fine, theory)),
    }


def _chains(dim: int, size: int) -> tuple[Any, float]:
    return timing.thermalized(Lattice(size, dim, CRITICAL[dim], phi4rg.Sampler("wolff")))


def _timed_parts(study: Study, dim: int, size: int, out: Path) -> dict[str, float]:
    """Nanoseconds for each site of the top level."""
    step, theory = study.pick(2**23, 2**27) // size**dim, CRITICAL[dim]
    whole = timing.extending(out, step, PRESETS[dim], L=size)
    whole()
    levels = phi4rg.load(out).levels
    root, *above = sorted(levels)
    (top, _), (roots, dt) = _chains(dim, size), _chains(dim, root)
    batch = top.keys, decimate(top.fields, dim), top.fields
    model, pieces = phi4rg.load_model(f"calibrated-{dim}d"), _pieces()
    contenders: dict[str, Work] = {
        name: timing.repeated(top.devices, piece, batch, model, theory, units=top.fields.size)
        for name, (_, piece) in pieces.items()
    }
    own = roots.lattice.sampler, (roots.keys, roots.fields), theory, dt, 16
    contenders["roots"] = timing.repeated(roots.devices, *own, units=16 * roots.fields.size)
    seconds = timing.interleaved(contenders | {"whole": whole}, 3)

    chain: Any = levels[root]["chain"]
    updates = chain["thin"] + chain["burn_in"] / chain["length"]
    share = sum((x / size) ** dim for x in above)
    ns = {name: 1e9 * times * share * seconds[name] for name, (times, _) in pieces.items()}
    ns["roots"] = 1e9 * seconds["roots"] * updates * (root / size) ** dim
    total = 1e9 * seconds["whole"] / size**dim
    return ns | {"the rest": total - sum(ns.values()), "whole": total}


def time(study: Study) -> None:
    """Each part of a configuration's cost, timed apart, beside a real run."""
    found = {}
    for dim, size in study.pick({2: 128}, {2: 512, 3: 64}).items():
        with tempfile.TemporaryDirectory() as folder:
            found[f"{dim}d_L{size}_ns"] = _timed_parts(study, dim, size, Path(folder) / "run")
    parts = next(iter(found.values()))
    study.table("parts", [{"part": x} | {k: ns[x] for k, ns in found.items()} for x in parts])


def _analysed_bytes(closed: core.ClosedJaxpr) -> float:
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in closed.in_avals]
    costs: Any = jax.jit(core.jaxpr_as_fun(closed)).lower(*shapes).compile().cost_analysis()
    return costs.get("bytes accessed", 0.0)


def _bytes_of_later_turns(jaxpr: core.Jaxpr) -> float:
    """The cost analysis counts the body of a loop once."""
    total = 0.0
    for equation in jaxpr.eqns:
        inner = sum(map(_bytes_of_later_turns, core.jaxprs_in_params(equation.params)))
        turns = equation.params["length"] if equation.primitive.name == "scan" else 1
        if turns > (counted := equation.params.get("unroll", 1)):
            total += (turns - counted) * _analysed_bytes(equation.params["jaxpr"])
        total += turns * inner
    return total


def crossings(dim: int, size: int) -> Row:
    """What one more block on every device costs in calls and in transfers."""
    devices, counts = Devices(), collections.Counter[str]()
    below, lattice = (Lattice(x, dim, CRITICAL[dim], phi4rg.Sampler()) for x in (size // 2, size))
    model, rows = phi4rg.load_model(f"calibrated-{dim}d"), devices.rows(lattice.shape)
    doubling = Doubling(jax.random.key(0), model, below, lattice, SweepPlan(_DT, _SWEEPS), devices)
    parents = [Block(0, jax.numpy.ones((rows * devices.count, *below.shape)), {})]
    wanted, put, call = np.ones(rows * devices.count, bool), jax.device_put, Devices.__call__

    def counted_put(x: Any, *place: Any) -> Any:
        own = [leaf for leaf in jax.tree.leaves(x) if not isinstance(leaf, jax.Array)]
        counts.update(to_device=len(own), bytes_to_device=sum(np.asarray(x).nbytes for x in own))
        return put(x, *place)

    def counted_call(*arguments: Any) -> Any:
        counts.update(calls=1)
        return call(*arguments)

    list(doubling.blocks(parents, wanted))
    with (
        mock.patch("jax.device_put", counted_put),
        mock.patch.object(Devices, "__call__", counted_call),
    ):
        recorded = jax.tree.leaves(next(doubling.blocks(parents, wanted)).columns)
    to_host = {"to_host": len(recorded), "bytes_to_host": sum(x.nbytes for x in recorded)}
    return {"dim": dim, "L": size, "fields": rows, **counts, **to_host}


def traffic(study: Study) -> None:
    """What can be counted for an accelerator: crossings for a block, and bytes moved for a site."""
    points = study.pick({2: 128}, {2: 512, 3: 64})
    study.table("crossings", [crossings(dim, size) for dim, size in points.items()])
    rows: dict[str, Row] = collections.defaultdict(dict)
    for dim, size in points.items():
        fine, keys = (
            jax.numpy.ones((4, *(size,) * dim)),
            jax.random.split(jax.random.key(0), 4),
        )
        given = (
            keys,
            decimate(fine, dim),
            fine,
            phi4rg.load_model(f"calibrated-{dim}d"),
            CRITICAL[dim],
        )
        for name, (times, piece) in _pieces().items():
            with mock.patch("jax.default_backend", lambda: "gpu"):
                closed = jax.make_jaxpr(piece)(*given)
            moved = _analysed_bytes(closed) + _bytes_of_later_turns(closed.jaxpr)
            rows[name][f"{dim}d_bytes_per_site"] = round(times * moved / fine.size)
    study.table("traffic", [{"part": name} | row for name, row in rows.items()])


def memory(study: Study) -> None:
    """The peak resident memory of some commands, with an empty cache."""
    small = ["L=128 n=400", "L=128 n=4000"]
    large = ["L=8192 n=1", "L=16384 n=1", "experiment=critical3d L=128 n=2"]
    rows: list[Row] = []
    for settings in study.pick(small, small + large):
        with tempfile.TemporaryDirectory() as cache:
            peak = timing.command("stage=cascade", *settings.split(), cache=Path(cache))
        rows.append({"settings": settings, "GB": peak / 1e9})
    study.table("memory", rows)


if __name__ == "__main__":
    command_line(__doc__, {"time": time, "traffic": traffic, "memory": memory})
