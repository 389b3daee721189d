"""`phi4rg.stream` gives what a run stores, and keeps and writes nothing else."""

import dataclasses
import gc
import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phi4rg
from phi4rg.diagnostics import WatchedRethermalization
from phi4rg.lattice.spectra import measure_spectra
from tests.helpers import CRITICAL, ROOT, random_fields, run

QUIET = {"progress": False}


def without_times(summary):
    levels = [{**level, "seconds": None} for level in summary["levels"]]
    return summary | {"levels": levels}


def assert_same_as_run(stream, result):
    batches = list(stream)
    assert all(isinstance(batch, jax.Array) for batch in batches)
    np.testing.assert_array_equal(np.concatenate(batches), result.fields()[:])
    assert without_times(stream.summary) == without_times(result.summary)
    for size in result.levels:
        np.testing.assert_equal(stream.measurements(size), result.measurements(size))


def mean_square(phi):
    return {"square": (phi**2).mean()}


@pytest.mark.parametrize(
    ("stage", "settings"),
    [
        ("sample", {"L": 16, "n": 300, "measure": mean_square}),
        ("cascade", {"n": 100}),
        ("cascade", {"n": 300, "cascade": {"n_at": {32: 40}, "cluster_sweeps": 1, "cluster_n": 9}}),
        pytest.param("cascade", {"L": 64, "kappa": 0.338, "h": 1e-4}, marks=pytest.mark.slow),
        pytest.param("cascade", {"kappa": 0.3}, marks=pytest.mark.slow, id="sampled-directly"),
    ],
)
def test_a_stream_has_the_fields_and_the_summary_of_a_run(tmp_path, stage, settings):
    result = run(stage, tmp_path, "smoke", seed=1, **settings)
    assert_same_as_run(phi4rg.stream(stage, "smoke", seed=1, **QUIET, **settings), result)


def test_a_stream_takes_roots_from_a_file(tmp_path, ensemble):
    settings = {"input": ensemble.path, "n": 70, "hmc": {"dt": 0.2}}
    result = run("cascade", tmp_path, "smoke", **settings)
    stream = phi4rg.stream("cascade", "smoke", **QUIET, **settings)
    assert [level.dt for level in stream.plan.levels] == [None, 0.2]
    assert_same_as_run(stream, result)


def test_the_summary_of_an_unfinished_stream_is_that_of_a_shorter_run(tmp_path):
    stream = phi4rg.stream("cascade", "smoke", n=1000, **QUIET)
    with pytest.raises(phi4rg.UserError, match="no fields yet"):
        phi4rg.report(stream.summary)
    first = next(stream)
    shorter = run("cascade", tmp_path, "smoke", n=len(first))
    assert without_times(stream.summary) == without_times(shorter.summary)
    assert len(first) + sum(map(len, stream)) == stream.summary["levels"][-1]["n"] == 1000
    assert list(stream) == []


def test_the_plan_is_frozen_and_says_what_the_summary_does():
    stream = phi4rg.stream("cascade", "smoke", n=8, **QUIET)
    plan = stream.plan
    list(stream)
    for level, entry in zip(plan.levels, stream.summary["levels"], strict=True):
        planned = (level.L, level.couplings["kappa"], level.dt, level.sweeps, level.n)
        assert planned == tuple(entry[key] for key in ("L", "kappa", "dt", "sweeps", "n"))
    assert isinstance(plan.model, phi4rg.Model)
    assert "16 sweeps of ddhmc" in repr(plan)
    for frozen, name in [(plan, "seed"), (plan.top, "n"), (plan.top.lattice, "theory")]:
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(frozen, name, None)


def test_a_stream_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for settings in ({}, {"out": "out", "store": "all", "plots": True}):
        stream = phi4rg.stream("cascade", "smoke", n=8, **QUIET, **settings)
        assert sum(map(len, stream)) == stream.summary["levels"][-1]["n"] == 8
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_stream_of_a_new_theory_builds_in_the_cache_alone(tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    settings = {"lam6": 0.01, "cache": tmp_path / "cache", "matching": {"n": 100}, "n": 8}
    stream = phi4rg.stream("cascade", "smoke", **QUIET, **settings)
    assert {path.name.partition("-")[0] for path in (tmp_path / "cache").iterdir()} == {
        "accuracy",
        "ladder",
        "model",
    }
    assert list(work.iterdir()) == []
    assert_same_as_run(stream, run("cascade", tmp_path / "run", "smoke", **settings))


def test_a_stream_holds_no_more_arrays_after_ten_times_the_fields():
    def live_bytes():
        gc.collect()
        return sum(array.nbytes for array in jax.live_arrays())

    stream = phi4rg.stream("cascade", "smoke", n=2560, **QUIET)
    held = [live_bytes() for index, _ in enumerate(stream) if index in (4, 7, 76, 79)]
    one_block = 4 * 32768
    assert max(held[2:]) < max(held[:2]) + one_block


def test_an_interrupted_stream_does_not_pass_for_a_finished_one():
    stream = phi4rg.stream("cascade", "smoke", n=100, **QUIET)
    next(stream)
    interrupted = mock.patch("phi4rg.engine.devices.Devices.join", side_effect=KeyboardInterrupt)
    with interrupted, pytest.raises(KeyboardInterrupt):
        next(stream)
    with pytest.raises(phi4rg.UserError, match="cannot go on"):
        list(stream)
    assert stream.summary["levels"][-1]["n"] == stream.drawn


@pytest.mark.slow
def test_on_several_devices_the_batches_come_in_order_and_combine(tmp_path):
    # Each chain spans several blocks here, so a run makes them out of order.
    script = """
import jax.numpy as jnp, numpy as np, phi4rg
phi4rg.set_up_backend(3)
for stage, size in {"sample": 16, "cascade": 32}.items():
    settings = dict(L=size, n=150, block_sites=2048, progress=False, plots=False)
    stream = phi4rg.stream(stage, "smoke", **settings)
    batches = list(stream)
    assert len(batches[0].devices()) == 3
    run = phi4rg.run_stage(stage, "smoke", out=stage, **settings)
    np.testing.assert_array_equal(jnp.concatenate(batches), run.fields()[:])
    np.testing.assert_equal(stream.measurements(), run.measurements())
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)


@pytest.mark.parametrize(
    ("stage", "settings", "message"),
    [
        ("train", {}, "stage=train draws no fields.* sample, cascade"),
        ("cascade", {"kapa": 0.3}, "did you mean kappa"),
        ("sample", {"hosts": {"count": 2, "index": 0, "coordinator": "127.0.0.1:1"}}, "own seed"),
    ],
)
def test_a_stream_refuses_what_it_cannot_serve(stage, settings, message):
    with pytest.raises(phi4rg.UserError, match=message):
        phi4rg.stream(stage, **settings)


class PilotStartedError(Exception):
    pass


@pytest.mark.parametrize(
    ("settings", "is_shipped"),
    [
        ({"L": 256}, True),
        ({"L": 4096, "n": 1}, True),
        ({"L": 64, "dim": 3, "lam": 1.1}, True),
        ({"L": 256, "hop2": -0.0625}, True),
        ({"L": 256, "model": "joint-2d"}, False),
        ({"L": 256, "hmc.acceptance": 0.7}, False),
        ({"L": 256, "hmc.steps": 5, "sample.thin": 5}, False),
        ({"L": 256, "kappa": 0.34}, False),
    ],
)
def test_shipped_pilots_serve_only_what_they_were_run_for(monkeypatch, settings, is_shipped):
    stop = mock.Mock(side_effect=PilotStartedError)
    monkeypatch.setattr("phi4rg.tuning.planning.pilot_chains", stop)
    monkeypatch.setattr("phi4rg.tuning.sweep_planning._from_pilots", stop)
    if is_shipped:
        assert phi4rg.stream(**QUIET, **settings).plan.top.sweeps > 0
    else:
        with pytest.raises(PilotStartedError):
            phi4rg.stream(**QUIET, **settings)


def scaling(keys, fields, theory, dt, sweeps, leg, warm_up):
    """A sampler whose every sweep multiplies the field by 1.01."""
    return fields * jnp.float32(1.01**sweeps), phi4rg.Info(*jnp.ones((3, len(fields))) * sweeps)


def test_a_level_records_the_drift_over_its_later_sweeps():
    keys = jax.random.split(jax.random.key(0), 2)
    raw = random_fields(0, 2, 8, 8)
    level = phi4rg.Level(CRITICAL, 0.1, 9)
    fields, record = jax.jit(WatchedRethermalization(scaling))(keys, raw, {}, level)
    np.testing.assert_allclose(fields, raw * 1.01**9, rtol=1e-5)
    final = jax.jit(lambda x: phi4rg.measure_batch(x, CRITICAL) | measure_spectra(x, CRITICAL))(
        fields
    )
    for name, sweeps in {"phi2": 3, "G_0": 7, "G_2": 7}.items():
        np.testing.assert_allclose(record[name], final[name], rtol=1e-5)
        drift = final[name] * (1 - 1.01 ** (-2 * sweeps))
        np.testing.assert_allclose(record[f"drift_{name}"], drift, rtol=1e-3)
    assert (record["divergences"] == 9).all()
