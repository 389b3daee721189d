"""Drawing until the named observables are known well enough."""

import numpy as np
import pytest

import phi4rg
from phi4rg.analysis.precision import StoppingRule
from phi4rg.store.levels import LevelWriter
from tests.helpers import SEED, cli, pull_of, rng_of, run
from tests.pulls import assert_agrees, assert_disagrees

SMALL = {"L": 8, "seed": SEED, "hmc": {"dt": 0.2}, "sample": {"thin": 8, "burn_in": 80}}
TARGETS = {"chi": 0.02, "phi2": 0.01}


def count_of(result):
    return result.summary["levels"][-1]["n"]


@pytest.fixture(scope="module")
def precise(tmp_path_factory):
    return run("sample", tmp_path_factory.mktemp("precise"), precision=TARGETS, **SMALL)


def test_a_run_ends_soon_after_every_target_is_met(precise, tmp_path):
    chi = precise.levels[8]["observables"]["chi"]
    assert 0.015 < chi["error"] / chi["value"] <= 0.02
    assert precise.summary["precision"]["chi"]["error"] == chi["error"] / chi["value"]
    assert "(target 2%)" in phi4rg.report(precise.summary)
    plain = run("sample", tmp_path, n=count_of(precise), **SMALL)
    np.testing.assert_array_equal(precise.fields()[:], plain.fields()[:])


def test_a_stream_ends_at_the_same_field_and_shows_its_progress(precise, capsys):
    stream = phi4rg.stream("sample", precision=TARGETS, **SMALL)
    np.testing.assert_array_equal(np.concatenate(list(stream)), precise.fields()[:])
    assert stream.summary["precision"] == precise.summary["precision"]
    assert f"Precision at n={count_of(precise)}: chi to" in capsys.readouterr().err
    assert next(stream, None) is None


def test_a_run_resumes_and_can_be_made_more_precise_but_not_shorter(precise, tmp_path, monkeypatch):
    run("sample", tmp_path, precision={"chi": 0.1}, **SMALL)
    assert count_of(phi4rg.load(tmp_path)) == 100
    with monkeypatch.context() as patch:
        patch.setattr(LevelWriter, "finish", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
        with pytest.raises(KeyboardInterrupt):
            run("sample", tmp_path, precision=TARGETS, **SMALL)
    assert not phi4rg.load(tmp_path).finished
    resumed = run("sample", tmp_path, precision=TARGETS, **SMALL)
    np.testing.assert_array_equal(resumed.fields()[:], precise.fields()[:])
    assert count_of(run("sample", tmp_path, precision={"chi": 0.1}, **SMALL)) == count_of(precise)


def test_it_warns_if_n_runs_out(tmp_path, capsys):
    result = run("sample", tmp_path, precision={"chi": 0.001}, n=150, progress=True, **SMALL)
    assert count_of(result) == 150
    assert any("n=150 ran out before chi" in text for text in result.summary["warnings"])
    assert "That needs about n=" in capsys.readouterr().err
    stream = phi4rg.stream("sample", precision={"chi": 0.001}, n=150, **SMALL)
    assert sum(map(len, stream)) == 150
    assert "WARNING: n=150 ran out" in capsys.readouterr().err


def test_a_finished_run_that_is_precise_enough_stays_as_it_is(tmp_path):
    run("sample", tmp_path, n=200, **SMALL)
    assert count_of(run("sample", tmp_path, precision={"chi": 0.5}, **SMALL)) == 200


def test_it_gives_up_on_an_observable_that_has_no_value():
    stream = phi4rg.stream("sample", precision={"xi_connected": 0.1}, progress=False, **SMALL)
    assert 2000 <= sum(map(len, stream)) < 2200
    assert any("has no relative error" in text for text in stream.summary["warnings"])


def test_a_target_below_the_systematic_error_is_called_pointless(tmp_path, capsys):
    settings = {"n": 200, "progress": True, "store": "none"}
    result = run("cascade", tmp_path, "smoke", precision={"chi": 1e-4, "G_0": 0.5}, **settings)
    (note,) = (note for note in result.summary["notes"] if "pointless" in note)
    assert "for chi" in note
    assert "for chi is pointless" in capsys.readouterr().err  # after the first round already


def test_stopping_does_not_bias_the_mean():
    rng = rng_of(0)
    means = []
    for _ in range(100):
        columns = {"m": rng.uniform(0.5, 1.5, 1000)}
        n = StoppingRule({"m": 0.02}, (8, 8), limit=1000).final_count(columns)
        assert 100 < n < 400
        means.append(columns["m"][:n].mean())
    assert_agrees(pull_of(np.array(means), 1))
    assert_disagrees(pull_of(np.array(means), 1.02))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"precision": {"u4": 0.01}}, "does not estimate"),
        ({"precision": {"chi": 0.01}, "magnetization": 0}, "does not estimate"),
        ({"precision": {"m": 0.01}}, "0 by symmetry"),
        ({"precision": {"chi": 2}}, "between 0 and 1"),
        ({"precision": 0.01}, "a map from observable"),
        ({"precision": {"chi": 0.01}, "cascade": {"n_at": {256: 8}}}, "leave one of them out"),
    ],
)
def test_refusals(tmp_path, settings, message):
    with pytest.raises(phi4rg.UserError, match=message):
        run("cascade", tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_command_line_draws_to_a_precision_on_several_devices(tmp_path):
    words = "stage=sample L=16 kappa=0.3 precision={mass:0.03} plots=false devices=2 out=run"
    assert "Precision at n=" in cli(*words.split(), cwd=tmp_path)
    assert phi4rg.load(tmp_path / "run").summary["precision"]["mass"]["error"] <= 0.03
