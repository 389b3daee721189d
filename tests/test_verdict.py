"""The verdict and the systematic errors tell the truth."""

import copy

import jax
import numpy as np
import pytest
import scipy.signal

import phi4rg
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.means import tau_int
from phi4rg.analysis.summaries import level_entry
from phi4rg.analysis.systematics import response
from phi4rg.engine.devices import Devices
from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.conjugates import conjugate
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


def test_roots_too_small_for_the_statistics_warn(smoke_cascade):
    levels = [(x, smoke_cascade.measurements(size)) for size, x in smoke_cascade.levels.items()]
    levels = copy.deepcopy(levels)
    ladder = smoke_cascade.summary["ladder"]
    assert "raise cascade.root_L" not in str(verdict(levels, 2, 1.0, ladder)["warnings"])
    top, _ = levels[-1]
    top["observables"]["U4"]["error"] /= 100
    assert "raise cascade.root_L" in str(verdict(levels, 2, 1.0, ladder)["warnings"])


def test_more_sweeps_leave_a_smaller_unseen_error(tmp_path, smoke_cascade):
    longer = run("cascade", tmp_path, "smoke", seed=SEED, cascade={"sweeps": 64})
    few, many = (x.levels[32]["systematics"]["action_density"] for x in (smoke_cascade, longer))
    assert 0 < many["unseen"] < few["unseen"]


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
    assert f"{phi4rg.with_error(chi)}[" in phi4rg.report(result.summary)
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
