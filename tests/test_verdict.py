"""The verdict and the systematic errors tell the truth."""

import copy
import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest
import scipy.signal

import phi4rg
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.means import response, tau_int
from phi4rg.analysis.summaries import level_entry
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.conjugates import conjugate
from phi4rg.store.accuracy import accuracy_from_json
from phi4rg.tuning.chain_pilot import pilot_chains
from tests.helpers import (
    CRITICAL,
    SEED,
    pulls_against,
    reference_of,
    rng_of,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
    assert_passes_its_checks,
    pull_of_count,
)


def status_of(result, name):
    return {x["L"]: x["status"] for x in result.summary["checks"] if x["name"] == name}


def test_power_grows_with_n(ensemble):
    rows = ensemble.measurements()

    def caught(n, error):
        found = []
        for start in range(0, 600 - n, max(n, 20)):
            own = {name: values[start : start + n] for name, values in rows.items()}
            own["sd_phi"] = own["sd_phi"] - 4 * error * own["G10"]
            said = verdict([(level_entry(own, 16, 2, CRITICAL.kappa + error), own)], 2, 1.0)
            found.append("Schwinger-Dyson" in str(said["warnings"]))
        return np.array(found)

    for n in (9, 10, 12, 20):
        missed = ~caught(n, 0.18)
        assert_agrees(pull_of_count(missed.sum(), len(missed), largest_rate=0.01))
    for n in (9, 10, 20):
        false_alarms = caught(n, 0)
        assert_agrees(pull_of_count(false_alarms.sum(), len(false_alarms), largest_rate=0.01))
    assert_disagrees(pull_of_count((~false_alarms).sum(), len(false_alarms), largest_rate=0.01))


def test_a_comparison_that_fails_is_a_warning(tmp_path, ensemble):
    fields = ensemble.fields()[:]
    np.save(tmp_path / "one.npy", fields[:300])

    def compared_with(scale):
        other = tmp_path / f"{scale}.npy"
        np.save(other, scale * fields[300:])
        given = {"input": tmp_path / "one.npy", "analyze": {"against": other}}
        return run("analyze", tmp_path / f"out{scale}", **given)

    same = compared_with(1)
    assert status_of(same, "agreement with analyze.against")[16] != "skipped"
    assert_passes_its_checks(same.summary)
    assert same.levels[16]["observables"]["chi"]["systematic"] is None
    assert status_of(compared_with(1.1), "agreement with analyze.against") == {16: "failed"}


def rejudged(result, change):
    """The verdict of a cascade, after `change(top)` has edited the entry of its last level."""
    levels = copy.deepcopy([(x, result.measurements(size)) for size, x in result.levels.items()])
    change(levels[-1][0])
    accuracy = accuracy_from_json(result.summary["accuracy"], result.path)
    return verdict(levels, 2, 1.0, result.summary["ladder"], accuracies={32: accuracy})


def with_part(cause, fraction, name="chi"):
    """Return an edit that makes one part of a systematic error this fraction of the value."""

    def change(top):
        top["systematics"][name][cause] = fraction * top["observables"][name]["value"]

    return change


@pytest.mark.parametrize(
    ("cause", "fix"),
    [
        ("kappa_critical", "give a more precise critical.value"),
        ("ladder", "raise matching.n"),
        ("root_size", "raise cascade.root_L"),
        ("drift", "raise cascade.sweeps"),
    ],
)
def test_one_rule_judges_a_systematic_error_of_any_cause(smoke_cascade, cause, fix):
    chi = smoke_cascade.levels[32]["observables"]["chi"]
    statistical = chi["error"] / chi["value"]
    assert fix not in str(rejudged(smoke_cascade, with_part(cause, statistical))["warnings"])
    assert fix in str(rejudged(smoke_cascade, with_part(cause, 4 * statistical))["warnings"])


def test_an_error_under_a_percent_is_no_warning_at_any_statistics(smoke_cascade):
    def warnings_with(fraction):
        def change(top):
            top["systematics"]["chi"] = dict.fromkeys(top["systematics"]["chi"], 0.0)
            with_part("ladder", fraction)(top)
            top["observables"]["chi"]["error"] /= 100

        return str(rejudged(smoke_cascade, change)["warnings"])

    assert "chi has a systematic error" not in warnings_with(0.008)
    assert "chi has a systematic error of 1.2%" in warnings_with(0.012)


def test_a_coarse_resolution_is_a_note_with_its_fix_and_no_warning(smoke_cascade):
    assert "accuracy.n" not in str(rejudged(smoke_cascade, lambda top: None)["notes"])
    judged = rejudged(smoke_cascade, with_part("unseen", 0.2))
    assert "systematic error" not in str(judged["warnings"])
    assert f"accuracy.n={4 * smoke_cascade.summary['accuracy']['n']}" in str(judged["notes"])


@pytest.fixture
def vague_critical_point(monkeypatch):
    """Make the shipped kappa_cr uncertain by 0.004, which is worth 7% of chi at L=16."""
    ladder = phi4rg.shipped_ladder()
    vague = dataclasses.replace(ladder, covariance=((0.004**2, 0.0), (0.0, 0.0)))
    for module in ("cached_ladder", "critical_point"):
        monkeypatch.setattr(f"phi4rg.tuning.{module}.shipped_ladder", lambda *_: vague)


@pytest.mark.usefixtures("vague_critical_point")
def test_the_error_of_kappa_cr_belongs_to_the_label_unless_a_kappa_is_stated(tmp_path):
    settings = {"L": 32, "n": 2048, "seed": SEED, "store": "none", "cascade": {"root_L": 8}}
    critical = run("cascade", tmp_path / "critical", "smoke", kappa="critical", **settings)
    stated = run("cascade", tmp_path / "stated", "smoke", kappa=0.3403, **settings)
    of_ensemble, of_stated = (
        x.levels[32]["systematics"]["chi"]["kappa_critical"] for x in (critical, stated)
    )
    # Two doublings: the roots' kappa is off by 1 error, the label by 4, and a stated kappa by 3.
    assert critical.levels[32]["kappa_cr_effect"]["chi"] == pytest.approx(4 * of_ensemble)
    assert of_stated == pytest.approx(3 * of_ensemble, rel=0.3)
    assert "is only their label" in " ".join(critical.summary["notes"])
    assert "is only their label" not in " ".join(stated.summary["notes"])
    assert "give kappa=critical" in " ".join(stated.summary["warnings"])

    def allowed_in_chi(other):
        given = {"input": critical.path, "analyze": {"against": other.path}}
        compared = run("analyze", tmp_path / f"against-{other.path.name}", **given)
        return compared.levels[32]["comparison"]["chi"]["first"]["systematic"]

    twin = run("cascade", tmp_path / "twin", "smoke", kappa="critical", **settings | {"seed": 1})
    exact = run("sample", tmp_path / "exact", "smoke", n=64, seed=2, store="none")
    assert allowed_in_chi(twin) == critical.levels[32]["observables"]["chi"]["systematic"]
    assert allowed_in_chi(exact) > 4 * of_ensemble


@pytest.mark.usefixtures("vague_critical_point")
def test_a_critical_sample_says_how_far_from_critical_it_may_be(tmp_path):
    result = run("sample", tmp_path, "smoke", kappa="critical", L=16, n=4000, seed=SEED)
    text = " ".join(phi4rg.report(result.summary).split())
    assert "kappa_cr = 0.3403(40)" in text
    assert status_of(result, "distance from the critical point") == {16: "failed"}
    assert "where a critical Ising lattice has 0.905" in text
    assert result.levels[16]["observables"]["chi"]["systematic"] == 0


def test_a_precise_critical_point_is_only_noted(ensemble):
    assert ensemble.summary["critical"] == {"value": CRITICAL.kappa, "error": pytest.approx(7e-6)}
    assert status_of(ensemble, "distance from the critical point") == {16: "passed"}
    assert "from its critical value" in " ".join(ensemble.summary["notes"])


@pytest.mark.usefixtures("vague_critical_point")
def test_what_is_known_to_be_wrong_is_said_before_the_training(tmp_path, monkeypatch, capsys):
    def training(context):
        raise KeyboardInterrupt

    monkeypatch.setattr("phi4rg.tuning.cached_model._train_in_cache", training)
    monkeypatch.setattr("phi4rg.settings.models._best_shipped_model", lambda request: None)
    settings = {"kappa": 0.3403, "L": 64, "n": 4096, "progress": True}
    with pytest.raises(KeyboardInterrupt):
        run("cascade", tmp_path, "smoke", **settings)
    assert "WARNING: the roots' kappa is uncertain by 1.2e-02" in capsys.readouterr().err


def test_a_result_that_came_with_the_package_passes_no_check(tmp_path):
    result = run("cascade", tmp_path, L=64, n=16, store="none", seed=SEED)
    assert status_of(result, "relaxation of the pilot") == {64: "skipped"}
    assert status_of(result, "burn-in") == {32: "skipped"}
    assert status_of(result, "Ising class") == {64: "skipped"}


def test_a_result_that_the_run_measured_is_checked(smoke_cascade):
    assert status_of(smoke_cascade, "burn-in") == {16: "passed"}


def test_a_comparison_prints_the_pulls_that_it_tests(tmp_path, smoke_cascade):
    np.save(tmp_path / "other.npy", 1.03 * smoke_cascade.fields()[:])
    source = shutil.copytree(smoke_cascade.path, tmp_path / "cascade")
    summary = json.loads((source / "summary.json").read_text())
    summary["levels"][-1]["observables"]["phi2"]["systematic"] = 0.1
    (source / "summary.json").write_text(json.dumps(summary))

    given = {"input": source, "analyze": {"against": tmp_path / "other.npy"}}
    result = run("analyze", tmp_path / "out", **given)
    phi2 = result.levels[32]["comparison"]["phi2"]
    assert phi2["pull"] < -10
    assert phi2["total_pull"] == pytest.approx(-0.0609 * phi2["first"]["value"] / 0.1, rel=0.01)
    (check,) = (x for x in result.summary["checks"] if "analyze.against" in x["name"])
    assert check["pulls"]["the difference of phi2 from analyze.against"] == phi2["total_pull"]
    for full in (False, True):
        lines = phi4rg.report(result.summary, full=full).splitlines()
        (row,) = (line.split() for line in lines if line.split()[:1] == ["phi2"])
        assert row[3] == f"{phi2['total_pull']:+.1f}"


def test_fewer_sweeps_leave_a_larger_error(tmp_path, smoke_cascade):
    shorter = run("cascade", tmp_path, "smoke", seed=SEED, cascade={"sweeps": 1})
    many, few = (x.levels[32]["systematics"]["phi2"] for x in (smoke_cascade, shorter))
    assert few["drift"] > 3 * np.hypot(many["drift"], many["unseen"]) > 0


@pytest.mark.slow
def test_tiny_roots_near_the_critical_point_warn(tmp_path):
    result = run("cascade", tmp_path, kappa=0.3403, L=16, n=8000, seed=SEED, cascade={"root_L": 4})
    assert status_of(result, "size of the roots")[16] == "failed"
    assert status_of(result, "Ising invariants")[16] != "skipped"
    critical = reference_of({"L": 16, "kappa": CRITICAL.kappa})
    assert_agrees(pulls_against(result.levels[16], critical, systematic=True)["U4"])
    assert result.levels[4]["observables"]["U4"]["systematic"] == 0


def test_the_response_to_kappa_is_that_of_reweighting(ensemble):
    rows = ensemble.measurements()
    slopes, m2 = conjugate(rows, CRITICAL.couplings, (16, 16)), rows["m"].astype(float) ** 2
    actions, fields = jax.vmap(phi4rg.action, (0, None)), ensemble.fields()[:]
    change = actions(fields, phi4rg.Theory(0, 1)) - actions(fields, phi4rg.Theory(1, 1))
    weights = np.exp(1e-6 * np.asarray(change, float))
    expected = (np.average(256 * m2, weights=weights) - np.mean(256 * m2)) / 1e-6
    assert response(ensemble.observables()["chi"], slopes) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_levels_below_a_thin_top_are_checked_and_keep_their_systematics(tmp_path):
    thin = {"root_L": 32, "n_at": {128: 2}}
    result = run(
        "cascade", tmp_path / "a", "smoke", L=128, n=64, store="none", seed=SEED, cascade=thin
    )
    assert status_of(result, "scaling of chi") == {64: "passed", 128: "skipped"}
    chi, parts = result.levels[64]["observables"]["chi"], result.levels[64]["systematics"]["chi"]
    assert parts["kappa_critical"] > 0
    assert chi["systematic"] == pytest.approx(np.linalg.norm(list(parts.values())))
    # An error is quoted whether or not these few fields show a drift.
    assert all(x["systematic"] > 0 for x in result.levels[64]["spectra"].values())
    assert result.levels[128]["observables"]["chi"]["systematic"] is None
    assert f"{phi4rg.with_error(chi)}[" in phi4rg.report(result.summary, full=True)
    again = run("analyze", tmp_path / "b", input=result.path)
    assert again.levels[64]["observables"]["chi"]["systematic"] == chi["systematic"]


def test_an_error_of_the_critical_point_doubles_with_each_level():
    ladder = phi4rg.shipped_ladder()
    errors = [ladder.root_errors(CRITICAL.kappa, k)["kappa_critical"] for k in (1, 5)]
    assert errors == pytest.approx([ladder.critical.error, 31 * ladder.critical.error], rel=1e-2)
    assert errors[0] > 0


def test_short_chains_give_the_true_tau_int():
    tau, chains, length = 20, 4096, 384
    rho = (2 * tau - 1) / (2 * tau + 1)
    noise = rng_of(0).normal(size=(chains, 216 + length))
    series = scipy.signal.lfilter([1], [1, -rho], noise)[:, -length:]
    # Madras and Sokal's error, for a window of 5 tau_int.
    error = tau * np.sqrt(4 * 5 * tau / series.size)
    assert_agrees((tau_int(series) - tau) / error)
    assert_disagrees((tau_int(series - series.mean(1, keepdims=True)) - tau) / error)


@pytest.mark.slow
def test_a_pilot_does_not_depend_on_the_device():
    lattice, key = Lattice(16, 2, CRITICAL, phi4rg.Sampler("wolff")), jax.random.key(0)
    cpu, accelerator = (pilot_chains(key, lattice, Devices(2, 2**power)) for power in (18, 24))
    assert cpu == accelerator


@pytest.mark.slow
def test_an_outlier_is_counted_and_does_not_stick_at_a_long_step(model, ensemble):
    roots, keys = ensemble.fields()[:64], jax.random.split(jax.random.key(0), 64)
    roots[:, 3, 3] = 30
    sampler = phi4rg.Sampler(dynamics=phi4rg.Dynamics(4, "minimum_norm"))
    rise = jax.jit(lambda level: phi4rg.rise(keys, roots, model, CRITICAL, level, sampler))
    fields, record = rise(phi4rg.Level(CRITICAL, 0.38, 8))
    assert np.abs(fields).max() < 2.3
    assert record["clipped"].min() >= 1


def test_roots_get_advice_that_they_follow(ensemble):
    levels = [(ensemble.levels[16] | {"divergences": 10**4}, ensemble.measurements())]
    assert "lower hmc.dt" in str(verdict(levels, 2, 1.0)["warnings"])
    as_roots = verdict(levels, 2, 1.0, {"kappa_critical": {"value": 0.34}})
    (warning,) = (text for text in as_roots["warnings"] if "diverged" in text)
    assert "cascade.root_sampler" in warning
    assert "hmc.dt" not in warning
