"""The habits and limits of a user's machine: JAX's options, containers, Windows, and quotas."""

import dataclasses
import errno
import os
import shutil
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phi4rg
from phi4rg.backend import cache_folder
from phi4rg.settings.resolve import resolve
from phi4rg.store.files import sync
from phi4rg.store.ladders import save_ladder
from phi4rg.tuning import cached_ladder, cached_model, critical_point
from phi4rg.tuning.context import Context
from tests.helpers import CRITICAL, DATA, ROOT, SEED, contents, random_fields, run

GENERAL = phi4rg.Action(kappa=0.3, lam=1.0, h=0.1, hop2=0.1, lam6=0.1)


def test_a_run_has_the_same_fields_whatever_jax_is_told(tmp_path, smoke_cascade):
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.threefry_partitionable(False),
    ):
        run("cascade", tmp_path, "smoke", n=1000, seed=SEED)
        batch = np.asarray(next(phi4rg.stream("cascade", "smoke", seed=SEED, progress=False)))
        assert jax.config.jax_enable_x64
    assert contents(tmp_path) == contents(smoke_cascade.path)
    np.testing.assert_array_equal(batch, smoke_cascade.fields()[: len(batch)])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("fast", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_plain_functions_keep_the_precision_of_their_fields(model, fast, dtype):
    recipe = phi4rg.Recipe(10)

    def everything(keys, phis):
        state = phi4rg.start_training(model, recipe)
        return [
            *(phi4rg.Sampler(name)(keys, phis, GENERAL, 0.1, 1) for name in ("hmc", "wolff")),
            phi4rg.block(model.kernel, phis),
            phi4rg.rise(keys, phis, model, CRITICAL, phi4rg.Level(CRITICAL)),
            phi4rg.train_step(keys, state, phis, CRITICAL, recipe)[1],
        ]

    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), phi4rg.fast_code(fast):
        keys = jax.random.split(jax.random.key(0), 2)
        results = jax.eval_shape(everything, keys, np.zeros((2, 8, 8), dtype))
    assert {leaf.dtype for leaf in jax.tree.leaves(results)} == {np.dtype(dtype)}


@pytest.mark.filterwarnings("error")
def test_a_users_observable_may_compute_in_double_precision():
    def precise(phi):
        return {"w": 1e60 * jnp.exp(-130 - phi.astype(jnp.float64).mean())}

    was_on = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    try:
        measure = resolve({"stage": "sample", "L": 8, "measure": precise}, []).measure
        phis = random_fields(0, 2, 8, 8)
        values = np.asarray(measure(phis))[:, 0]
    finally:
        jax.config.update("jax_enable_x64", was_on)
    np.testing.assert_allclose(values, 1e60 * np.exp(-130 - phis.mean((1, 2), float)), 1e-6)


def test_a_user_without_a_name_or_a_home_can_analyze(tmp_path, monkeypatch):
    for variable in ("LOGNAME", "USER", "LNAME", "USERNAME", "HOME", "XDG_CACHE_HOME"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setattr("pwd.getpwuid", mock.Mock(side_effect=KeyError("uid not found")))
    run("analyze", tmp_path, input=DATA / "cases/fields.json")
    assert (tmp_path / "observables.json.gz").exists()
    assert "LOGNAME" not in os.environ
    assert "phi4rg" in cache_folder().name


def test_files_are_flushed_as_windows_allows(tmp_path, monkeypatch):
    """Windows flushes only a file that is open for writing, and cannot open a folder."""
    flushed = []

    def fsync(descriptor):
        os.write(descriptor, b"")  # fails on a read-only descriptor, and on a folder
        flushed.append(descriptor)

    (tmp_path / "file").write_text("content")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(os, "fsync", fsync)
        sync(tmp_path / "file")
        sync(tmp_path)
    assert (len(flushed), (tmp_path / "file").read_text()) == (1, "content")


def test_an_hdf5_file_that_cannot_grow_is_an_error_and_no_crash(tmp_path):
    script = """
import pathlib, resource, numpy, pytest
from phi4rg.store.exports import write_hdf5
fields = numpy.ones((64, 16, 16))
for limit in (100, 3000, 50_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    with pytest.raises(OSError, match="File too large"):
        write_hdf5(pathlib.Path("a.h5"), [fields], fields.shape, {})
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", script]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    assert not list(tmp_path.iterdir())


def test_a_cache_that_cannot_be_written_serves_what_it_holds(tmp_path, monkeypatch):
    def context_of(lam):
        settings = {"lam": lam, "cache": str(tmp_path), "progress": False}
        settings |= {"matching.running": False, "critical.minutes": 0}
        return Context(resolve(settings, ["lam"]), devices=None, run_stage=None)

    complete = context_of(3.0)
    ladder = dataclasses.replace(phi4rg.shipped_ladder(), lam=3.0)
    save_ladder(cached_ladder._fixed_ladder_file(complete.request), ladder)
    training = cached_model._training_folder(complete.request)
    shutil.copytree(DATA / "format-2/run", training)
    shutil.copytree(DATA / "format-1/model", training / "model")

    # Permissions would not bind a test that runs as root.
    denied = mock.Mock(side_effect=PermissionError(errno.EACCES, "Permission denied"))
    for writer in ("pathlib.Path.mkdir", "filelock.FileLock", "tempfile.TemporaryFile"):
        monkeypatch.setattr(writer, denied)
    cached_model.announce_what_is_missing(complete)
    assert critical_point.ladder(complete) == ladder
    assert cached_model.model(complete).kernel.dim == 2
    for lacking, get in (("the ladder", critical_point.ladder), ("a model", cached_model.model)):
        with pytest.raises(phi4rg.UserError, match=f"^cache=.* lacks {lacking} .* another cache"):
            get(context_of(4.0))
