import json
import os
from unittest import mock

import jax
import numpy as np
import pytest

import phi4rg
from experiments.reference import spectra
from phi4rg.analysis.means import mean_of
from phi4rg.store.cards import read_card
from phi4rg.store.ladders import load_ladder
from tests.helpers import (
    CRITICAL,
    DATA,
    SEED,
    assert_cascade_agrees,
    assert_level_agrees,
    cli,
    key_of,
    pull_of,
    pulls,
    quick_and_slow,
    reference_of,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
    assert_passes_its_checks,
)

EXACT_SPECTRA = json.loads(
    (DATA / "spectra-64.json").read_text()
)  # tuned 2 64 0.340301 1 50000 10 1


def warnings_of(result):
    return " ".join(result.summary["warnings"])


def octave_pulls(result):
    """The pulls of G and E at L=64. The reference code measures them, and the run quotes errors."""
    measured = spectra.summarize(spectra.rows(result.fields().pieces(), 2, 64, *CRITICAL), 64**2)
    level = result.levels[64]
    quoted = level["observables"] | level["spectra"]
    found = {}
    for name, (exact, exact_error) in EXACT_SPECTRA.items():
        value, error = measured[name]
        systematic = quoted[name]["systematic"] or 0
        found[name] = (value - exact) / np.linalg.norm([error, exact_error, systematic])
    return found


def test_the_command_with_the_flags_that_users_get_agrees_with_the_table(tmp_path):
    with mock.patch.dict(os.environ):
        del os.environ["XLA_FLAGS"]
        settings = ("L=64", "n=1024", f"seed={SEED}", "plots=false")
        said = cli("stage=cascade", *settings, "out=out", cwd=tmp_path)
    result = phi4rg.load(tmp_path / "out")
    assert "Verdict" in said
    assert list(result.levels) == [32, 64]
    assert_cascade_agrees(result.levels[64])
    assert_passes_its_checks(result.summary)


@pytest.mark.slow
def test_default_cascade_agrees_with_the_table(tmp_path):
    checked = {"root_L": 32, "cluster_sweeps": 20}
    settings = {"L": 64, "n": 8192, "seed": SEED, "store": "all", "plots": True}
    result = run("cascade", tmp_path, cascade=checked, **settings)
    level = result.levels[64]
    assert_cascade_agrees(level)
    assert_agrees(octave_pulls(result))
    raw = {"input": result.path / "L32", "cascade": {"sweeps": 0}, "hmc": {"dt": 0.17}}
    assert_disagrees(octave_pulls(run("cascade", tmp_path / "raw", L=64, seed=SEED, **raw)))
    assert level["sweeps"] <= 24
    assert level["acceptance"] == pytest.approx(0.8, abs=0.04)
    assert 0 < level["cluster"]["n"] <= level["n"]
    assert_passes_its_checks(result.summary)
    assert_agrees(pull_of(np.sign(result.measurements()["m"])))
    assert (tmp_path / "tower.png").exists()
    assert (tmp_path / "invariants.png").exists()

    # The levels of one cascade are correlated, so a ratio is known far better than either.
    small, large = (result.observables(size)["chi"] for size in (32, 64))
    slope = phi4rg.estimate(phi4rg.gamma_over_nu({32: small, 64: large}))
    chi = level["observables"]["chi"]
    assert slope["error"] < 0.5 * chi["error"] / chi["value"]
    slope["error"] = np.hypot(slope["error"], chi["systematic"] / chi["value"] / np.log(2))
    assert_agrees(pull_of(slope, 1.75))
    assert_disagrees(pull_of(slope, 1.8))


@pytest.mark.slow
def test_the_accuracy_predicts_what_too_few_sweeps_leave_in_the_long_waves(tmp_path):
    few = {"root_L": 32, "sweeps": 2}
    settings = {"L": 64, "n": 65536, "seed": SEED, "store": "none", "model": "joint-2d"}
    level = run("cascade", tmp_path, cascade=few, **settings).levels[64]
    measured, parts = level["spectra"]["E_0"], level["systematics"]["E_0"]
    exact, exact_error = EXACT_SPECTRA["E_0"]
    excess = measured["value"] - exact
    error = np.hypot(measured["error"], exact_error)
    assert_disagrees(excess / error)
    assert_agrees((excess - parts["drift"]) / np.hypot(error, parts["unseen"]))


@pytest.mark.slow
def test_the_papers_algorithm_agrees_with_the_table(tmp_path):
    level = run("cascade", tmp_path, "paper", L=32, n=4096, store="none", seed=SEED).levels[32]
    assert level["sweeps"] == 240
    assert_cascade_agrees(level)


@pytest.mark.slow
def test_a_cascade_off_the_critical_point_agrees_with_the_table(tmp_path):
    result = run("cascade", tmp_path, L=64, kappa=0.33, n=4096, seed=SEED)
    assert result.levels[32]["kappa"] == pytest.approx(0.32, abs=1e-3)
    assert_cascade_agrees(result.levels[64])
    assert_passes_its_checks(result.summary)


def test_a_cascade_off_the_critical_point_matches_its_couplings(tmp_path):
    result = run("cascade", tmp_path, "smoke", kappa=0.335, n=512, seed=SEED)
    assert result.levels[16]["kappa"] < 0.335
    assert result.summary["ladder"]["rungs"][0]["error"] > 0
    assert_passes_its_checks(result.summary)


def test_a_short_correlation_length_is_sampled_directly(tmp_path):
    settings = {"kappa": 0.32, "n": 2048, "seed": SEED, "cascade": {"root_L": 8}}
    result = run("cascade", tmp_path, "smoke", **settings)
    assert list(result.levels) == [32]
    assert "sampled directly" in " ".join(result.summary["notes"])
    assert_level_agrees(result.levels[32])


@quick_and_slow(256, 2048)
def test_three_dimensions_agree_with_the_table(tmp_path, n):
    result = run("cascade", tmp_path, "critical3d", L=16, n=n, store="none", seed=SEED)
    assert list(result.levels) == [8, 16]
    assert_cascade_agrees(result.levels[16], reference_of(result.levels[16], dim=3))
    assert_passes_its_checks(result.summary)


def spread_of_log_w(result):
    log_w = result.measurements()["log_w"].astype(float)
    return phi4rg.estimate(mean_of((log_w - log_w.mean()) ** 2) ** 0.5)


def test_the_raw_proposal_is_close_but_flagged(tmp_path):
    raw = {"n": 2048, "seed": SEED, "store": "none", "cascade": {"sweeps": 0}}
    result = run("cascade", tmp_path, "smoke", **raw)
    assert "no rethermalization" in warnings_of(result)
    assert_agrees(pulls(result.levels[32])["action_density"])
    spread = spread_of_log_w(result)
    assert result.levels[32]["log_w"]["std"] == pytest.approx(spread["value"], rel=1e-3)
    assert_agrees(pull_against_card(spread, 2048, result.summary["model"]["name"]))


def pull_against_card(spread, n, model_name):
    """The pull of std(log w) from n proposals, against the value in a model's card."""
    recorded = read_card(model_name).training
    error = spread["error"] * np.sqrt(1 + n / recorded["roots"])
    return (spread["value"] - recorded["log_w"]["std"]) / error


@pytest.mark.slow
def test_a_released_card_has_the_figures_of_its_weights(tmp_path):
    raw = {"n": 8192, "seed": SEED, "store": "none", "cascade": {"sweeps": 0}}
    result = run("cascade", tmp_path, "smoke", model="calibrated-2d", **raw)
    spread = spread_of_log_w(result)
    assert_agrees(pull_against_card(spread, 8192, "calibrated-2d"))
    assert_disagrees(pull_against_card(spread, 8192, "joint-2d"))


@pytest.mark.slow
def test_the_uncalibrated_model_has_narrow_weights(tmp_path):
    raw = {"n": 16384, "seed": SEED, "store": "none", "cascade": {"sweeps": 0}}
    result = run("cascade", tmp_path, "smoke", model="joint-2d", **raw)
    assert result.levels[32]["log_w"]["std"] < 1


@pytest.mark.slow
def test_too_few_sweeps_after_a_poor_proposal_are_flagged(tmp_path):
    result = run("cascade", tmp_path, "smoke", kernel="paper", cascade={"sweeps": 1}, seed=SEED)
    assert "raise cascade.sweeps" in warnings_of(result)


@pytest.mark.slow
def test_roots_from_the_wrong_kappa_are_refused_or_flagged(tmp_path):
    roots = run("sample", tmp_path / "roots", "smoke", L=16, kappa=0.33, n=4096, seed=SEED)
    with pytest.raises(phi4rg.UserError, match=r"kappa=0\.33, but this run needs kappa=0\.340301"):
        run("cascade", tmp_path / "a", "smoke", input=roots.path)
    np.save(tmp_path / "bare.npy", roots.fields())
    result = run("cascade", tmp_path / "b", "smoke", n=4096, input=tmp_path / "bare.npy")
    assert "do not follow this action" in warnings_of(result)


@pytest.mark.slow
def test_unthinned_hmc_roots_are_flagged(tmp_path):
    roots = {"root_L": 16, "root_sampler": "hmc"}
    result = run("cascade", tmp_path, "smoke", n=1024, seed=SEED, cascade=roots, sample={"thin": 1})
    assert "roots are correlated" in warnings_of(result)


def test_divergences_are_counted(tmp_path):
    result = run("cascade", tmp_path, "smoke", hmc={"dt": 5.0})
    assert result.levels[32]["divergences"] > 0
    assert "diverged" in warnings_of(result)


def test_one_configuration_has_values_without_errors(tmp_path):
    result = run("cascade", tmp_path, "smoke", n=1, plots=True)
    assert result.levels[32]["observables"]["phi2"]["error"] is None
    assert "NaN" not in (tmp_path / "summary.json").read_text()
    assert (tmp_path / "tower.png").exists()
    assert "no errors" in phi4rg.report(result.summary)


@pytest.mark.slow
def test_the_pure_cascade_composes_under_jit(model, ensemble):
    @jax.jit
    def double(key, roots, theory):
        return phi4rg.run_cascade(key, roots, model, theory, [phi4rg.Level(theory, 0.17, 8)])

    ((fields, record),) = double(key_of(0), ensemble.fields()[:], CRITICAL)
    assert fields.shape == (600, 32, 32)
    assert_agrees(pull_of(record["sd_phi"]))
    elsewhere = jax.jit(phi4rg.measure_batch)(fields, phi4rg.Theory(0.32, 1.0))
    assert_disagrees(pull_of(elsewhere["sd_phi"]))


@pytest.mark.slow
def test_an_outlier_in_the_proposal_does_not_stick(model, ensemble):
    roots, keys = ensemble.fields()[:8], jax.random.split(jax.random.key(0), 8)
    roots[:, 3, 3] = 30
    rise = jax.jit(lambda level: phi4rg.rise(keys, roots, model, CRITICAL, level)[0])
    raw, relaxed = (np.abs(rise(phi4rg.Level(CRITICAL, 0.17, sweeps))).max() for sweeps in (0, 32))
    assert raw > 4
    assert relaxed < 2.3


@pytest.mark.slow
def test_a_fixed_ladder_of_another_lam_builds_and_caches_what_it_needs(tmp_path, capsys):
    cache = tmp_path / "cache"
    matching = {"n": 400, "running": False}
    settings = {"lam": 1.001, "cache": cache, "progress": True, "matching": matching}
    first = run("cascade", tmp_path / "a", "smoke", **settings)
    assert "first has to locate the critical point" in capsys.readouterr().err
    found = load_ladder(next(cache.glob("ladder-*/ladder.json"))).critical
    assert first.summary["ladder"]["kappa_critical_measured"]["value"] == found.kappa
    assert first.couplings(16) == first.couplings(32)
    # So small a change of lam moves kappa_cr by far less than this error.
    assert_agrees((found.kappa - CRITICAL.kappa) / found.error)
    assert found.error < 1e-3

    second = run("cascade", tmp_path / "b", "smoke", seed=1, **settings)
    assert "first has to" not in capsys.readouterr().err
    assert second.summary["model"] == first.summary["model"]
