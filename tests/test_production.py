import resource
import signal
import subprocess
import time
from unittest import mock

import numpy as np
import pytest

import phi4rg
from phi4rg.jobs.job import Job
from tests.helpers import (
    SEED,
    cli,
    contents,
    finish,
    free_address,
    run,
    start,
)

QUIET = ("experiment=smoke", "plots=false", "progress=false", f"seed={SEED}")


def kill_once_it_has(pattern, arguments, folder):
    process = start(*arguments, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None and not any(folder.glob(f"out/{pattern}")):
        time.sleep(0.002)
    process.kill()
    assert process.wait() == -signal.SIGKILL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "settings", "moments"),
    [
        ("cascade", {"n": 1000}, ["run.json", "L32/measurements.zarr/c.5.0"]),
        ("sample", {"n": 1000, "L": 16}, ["L16/fields.zarr/c.2.0.0"]),
        ("train", {"n": 600, "L": 16}, ["checkpoint/step-000000050*"]),
    ],
)
def test_a_killed_run_resumes_bit_for_bit(tmp_path, stage, settings, moments):
    run(stage, tmp_path / "whole", "smoke", seed=SEED, **settings)
    arguments = [f"stage={stage}", *QUIET, *(f"{k}={v}" for k, v in settings.items()), "out=out"]
    for pattern in moments:
        kill_once_it_has(pattern, [*arguments, "devices=1"], tmp_path)
        if pattern.startswith("L"):
            assert not phi4rg.load(tmp_path / "out").finished
        else:
            with pytest.raises(phi4rg.UserError, match="unfinished"):
                phi4rg.load(tmp_path / "out")
    run(stage, tmp_path / "out", "smoke", seed=SEED, **settings)
    assert contents(tmp_path / "out") == contents(tmp_path / "whole")


def test_raising_n_extends_a_run(tmp_path, smoke_cascade):
    for n in (3, 301, 1000):
        extended = run("cascade", tmp_path, "smoke", seed=SEED, n=n)
        np.testing.assert_array_equal(extended.fields(), smoke_cascade.fields()[:n])
    assert contents(tmp_path) == contents(smoke_cascade.path)


def test_a_failed_write_is_a_clear_error_and_the_run_resumes(tmp_path, smoke_cascade):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(phi4rg.UserError, match="raise `ulimit -f`"):
            run("cascade", tmp_path, "smoke", seed=SEED, n=1000)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    run("cascade", tmp_path, "smoke", seed=SEED, n=1000)
    assert contents(tmp_path) == contents(smoke_cascade.path)


def test_levels_may_keep_fewer_cascades_and_no_fields(tmp_path, smoke_cascade):
    result = run(
        "cascade", tmp_path, "smoke", seed=SEED, n=1000, store=[16], cascade={"n_at": {32: 40}}
    )
    assert (result.fields(16).n, result.has_fields(32)) == (1000, False)
    np.testing.assert_array_equal(
        result.measurements()["m"], smoke_cascade.measurements()["m"][:40]
    )


@pytest.mark.slow
def test_any_number_of_devices_gives_the_same_fields(tmp_path, smoke_cascade):
    cli(*QUIET, "n=333", "devices=4", "out=out", cwd=tmp_path)
    np.testing.assert_allclose(
        phi4rg.load(tmp_path / "out").fields(), smoke_cascade.fields()[:333], atol=1e-4
    )


@pytest.mark.slow
def test_two_processes_share_a_run(tmp_path, smoke_cascade):
    address = free_address()
    common = (*QUIET, "n=1000", "devices=2", "out=out", "hosts.count=2")
    hosts = [
        start(*common, f"hosts.coordinator={address}", f"hosts.index={index}", cwd=tmp_path)
        for index in (0, 1)
    ]
    try:
        assert ["Verdict" in finish(process) for process in hosts] == [True, False]
    finally:
        hosts[1].kill()
    assert contents(tmp_path / "out") == contents(smoke_cascade.path)


@pytest.mark.slow
def test_a_sweep_runs_under_submitit(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os\ngpu = lambda phi: {'gpu': float(os.environ['CUDA_VISIBLE_DEVICES'])}"
    )
    sweep = ("stage=sample", "L=16", "kappa=0.338,0.343", "hydra/launcher=local", "devices=1")
    gpu = {"CUDA_VISIBLE_DEVICES": "3"}
    cli("-m", *QUIET, *sweep, "measure=mine.py:gpu", "out=sweep", cwd=tmp_path, env=gpu)
    points = phi4rg.load(tmp_path / "sweep").points
    assert [(x["kappa"], x["observables"]["gpu"]["value"]) for x in points] == [
        (0.338, 3),
        (0.343, 3),
    ]


@pytest.mark.slow
def test_a_sweep_of_cascades_runs_side_by_side(tmp_path):
    sweep = ("kappa=0.338,0.343", "hydra/launcher=parallel", "out=sweep", "devices=1")
    cli("-m", *QUIET, *sweep, cwd=tmp_path)
    result = run("analyze", tmp_path / "curves", input=tmp_path / "sweep", plots=True)
    low, high = result.summary["levels"]
    assert (low["kappa"], high["kappa"]) == (0.338, 0.343)
    assert low["observables"]["chi"]["value"] < high["observables"]["chi"]["value"]
    assert (result.path / "sweep.png").exists()
    assert result.summary["sweep"]["crossings"] == []
    assert {"critical", "nu", "gamma_over_nu"}.isdisjoint(result.summary["sweep"])
    assert "A cascade assumes the critical point" in result.summary["notes"][0]


def test_a_launched_job_on_two_devices_gives_the_fields_of_one(tmp_path, ensemble):
    sweep = ("stage=sample", "L=16", "n=600", "hydra/launcher=parallel", "devices=2")
    cli("-m", *QUIET, *sweep, "out=sweep", cwd=tmp_path)
    found = phi4rg.load(tmp_path / "sweep" / "0").fields()
    np.testing.assert_allclose(found, ensemble.fields(), atol=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_bar_whose_total_was_too_low_ends_full_and_quietly(capsys):
    with Job.progress(mock.Mock(), "scan", 1) as bar:
        for _ in range(3):
            bar.update(0.4)
    assert "scan 100%" in capsys.readouterr().err
