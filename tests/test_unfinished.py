"""A run that was stopped opens with what it has, and a sweep keeps its jobs when it changes."""

import json
import shutil
from unittest import mock

import numpy as np
import pytest

import phi4rg
from phi4rg import UserError
from phi4rg.store.levels import LevelWriter
from tests.helpers import SEED, contents, run

SAMPLE = {"L": 16, "seed": SEED}


def stop_after(writes, stage, out, **settings):
    """Run until so many blocks are written, as if Ctrl-C came then."""
    write = LevelWriter.write
    allowed = iter(range(writes))

    def write_or_stop(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        write(*arguments)

    with mock.patch.object(LevelWriter, "write", write_or_stop), pytest.raises(KeyboardInterrupt):
        run(stage, out, "smoke", **settings)


def test_finished_fields_outlive_an_extension_that_is_stopped(tmp_path, ensemble):
    out = shutil.copytree(ensemble.path, tmp_path / "run")
    stop_after(3, "sample", out, n=400_000, **SAMPLE)

    stopped = phi4rg.load(out)
    n = stopped.levels[16]["n"]
    assert (stopped.finished, stopped.summary["unfinished"]) == (False, {"wanted": 400_000})
    assert n > 600
    np.testing.assert_array_equal(stopped.fields()[:600], ensemble.fields())
    for path in (out, out / "L16", out / "L16/fields.zarr"):
        np.testing.assert_array_equal(phi4rg.open_ensemble(path), stopped.fields())
    for stage in ("analyze", "export"):
        result = run(stage, tmp_path / stage, input=out)
        assert result.levels[16]["n"] == n
        assert f"{n} of its 400000 configurations are used" in result.summary["notes"][0]

    with pytest.raises(UserError, match="would shorten; ask for at least 600"):
        run("sample", out, "smoke", n=599, **SAMPLE)
    again = run("sample", out, "smoke", n=600, **SAMPLE)
    assert contents(out)["summary.json"] == contents(ensemble.path)["summary.json"]
    np.testing.assert_array_equal(again.fields(), ensemble.fields())

    with mock.patch.object(LevelWriter, "write") as write:
        longer = run("sample", out, "smoke", n=n, **SAMPLE)
    assert not write.called
    assert longer.levels[16]["observables"] == stopped.levels[16]["observables"]


def test_a_stopped_cascade_has_the_summary_of_a_shorter_one(tmp_path):
    stop_after(7, "cascade", tmp_path, n=1000, seed=SEED)
    stopped = phi4rg.load(tmp_path)
    n = stopped.levels[32]["n"]
    assert (
        stopped.levels[16]["n"] == n == len(stopped.measurements(16)["m"]) == len(stopped.fields())
    )

    finished = run("cascade", tmp_path, "smoke", n=n, seed=SEED)
    assert finished.finished
    assert not (tmp_path / "outline.json").exists()
    for key in ("checks", "ladder", "model", "warnings"):
        assert stopped.summary[key] == finished.summary[key]
    assert stopped.levels[32]["observables"] == finished.levels[32]["observables"]
    assert stopped.levels[32]["observables"]["chi"]["systematic"] > 0


def test_the_ranges_of_several_hosts_are_all_used(tmp_path, ensemble):
    stop_after(4, "sample", tmp_path, n=600, **SAMPLE)
    (tmp_path / "L16/measurements.zarr/c.1.0").unlink()  # the second block of 128 is not there yet
    rows = np.r_[0:128, 256:512]
    stopped = phi4rg.load(tmp_path)
    np.testing.assert_array_equal(stopped.fields(), ensemble.fields()[:][rows])
    np.testing.assert_array_equal(stopped.measurements()["m"], ensemble.measurements()["m"][rows])


def test_runs_that_an_earlier_release_left_unfinished_open_too(tmp_path, ensemble):
    """Those have no outline."""
    extended = shutil.copytree(ensemble.path, tmp_path / "extended")
    for out in (extended, tmp_path / "new"):
        stop_after(2, "sample", out, n=5000, **SAMPLE)
        (out / "outline.json").unlink()
    assert phi4rg.load(extended).levels == ensemble.levels
    np.testing.assert_array_equal(phi4rg.load(extended).fields(), ensemble.fields())
    never_finished = phi4rg.load(tmp_path / "new")
    np.testing.assert_array_equal(never_finished.fields(), ensemble.fields()[:256])
    assert "not checked; run its command again, with n=256" in never_finished.summary["warnings"][0]


def test_a_run_without_a_finished_field_is_refused(tmp_path):
    stop_after(0, "sample", tmp_path, n=600, **SAMPLE)
    for open_it in (phi4rg.load, phi4rg.open_ensemble):
        with pytest.raises(UserError, match="has no result yet; run its command again"):
            open_it(tmp_path)


# Sweeps

SWEEP = (
    "-m stage=sample experiment=smoke L=16 plots=false progress=false out=sweep hmc.dt=0.2 "
    f"sample.thin=4 sample.burn_in=32 seed={SEED}"
).split()


def kappa_by_folder(sweep):
    states = {path.parent.name: json.loads(path.read_text()) for path in sweep.glob("*/run.json")}
    return {folder: state["identity"]["kappa"] for folder, state in states.items()}


def test_a_job_finds_its_folder_by_its_settings(tmp_path, command_line, capsys):
    sweep = tmp_path / "sweep"
    command_line([*SWEEP, "kappa=0.32,0.34"])
    first_summary = (sweep / "1/summary.json").read_bytes()
    (sweep / "jobs.json").unlink()  # which earlier releases did not write
    command_line([*SWEEP, "kappa=0.33,0.34,0.32"])
    assert kappa_by_folder(sweep) == {"0": 0.32, "1": 0.34, "2": 0.33}
    assert (sweep / "1/summary.json").read_bytes() == first_summary

    before = contents(sweep)
    for words, message in [
        (["kappa=0.3,-1"], "because of kappa=-1: kappa=-1 is not allowed"),
        (["kappa=0.3", "L=16,15"], "because of L=15: L=15 is odd"),
        (["kappa=0.3,0.32", "n=100"], "would shorten"),
        (["kappa=0.3,0.32", "hmc.steps=4"], "differs in hmc.steps (8 there, 4 here)"),
        (["kappa=0.1", "dim=3"], "differs in dim"),
    ]:
        with pytest.raises(AssertionError, match="refused"):
            command_line([*SWEEP, *words])
        assert message in capsys.readouterr().err
        assert contents(sweep) == before


def test_the_analysis_of_a_sweep_names_the_jobs_that_are_missing(tmp_path, command_line):
    write = LevelWriter.write

    def stop_in_the_second_job(writer, start, *arguments):
        if writer.folder.parent.name == "1" and start > 0:
            raise KeyboardInterrupt
        write(writer, start, *arguments)

    with (
        mock.patch.object(LevelWriter, "write", stop_in_the_second_job),
        pytest.raises(AssertionError, match="refused"),
    ):
        command_line([*SWEEP, "kappa=0.32,0.33,0.34"])
    summary = run("analyze", tmp_path / "curves", input=tmp_path / "sweep").summary
    assert [(point["kappa"], point["n"]) for point in summary["levels"]] == [
        (0.32, 256),
        (0.33, 128),
    ]
    assert summary["sweep"]["missing"] == ["2 (kappa=0.34)"]
    assert "missing here: 2 (kappa=0.34)" in summary["notes"][0]
    assert "Job 1 is unfinished: 128 of its 256" in summary["notes"][1]

    # The folder that was promised to kappa=0.34 is kept for it.
    command_line([*SWEEP, "kappa=0.35,0.34,0.33"])
    assert kappa_by_folder(tmp_path / "sweep") == {"0": 0.32, "1": 0.33, "2": 0.34, "3": 0.35}
    assert "missing" not in phi4rg.load(tmp_path / "sweep").summary["sweep"]
