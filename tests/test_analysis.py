import collections
import csv
import subprocess
import sys

import numpy as np
import pyerrors.input.json
import pytest
import scipy.signal
import scipy.stats

import phi4rg
from phi4rg import records
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.means import mean_of
from phi4rg.analysis.summaries import level_entry
from phi4rg.lattice.measure import MEASURED
from tests.helpers import (
    ROOT,
    pull_of,
    quick_and_slow,
    rng_of,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
    pull_of_count,
)


def noise_columns(seed, n, scale=1.0):
    rng = rng_of(seed)
    return {name: scale * rng.normal(size=n) for name in MEASURED}


def test_errors_include_autocorrelation():
    rho, n = 0.8, 1_000_000
    chain = scipy.signal.lfilter([1], [1, -rho], rng_of(0).normal(size=n))
    tau = (1 + rho) / (2 * (1 - rho))
    exact_error = np.sqrt(2 * tau / (1 - rho**2) / n)
    # Madras and Sokal's relative error of tau_int, for a window of 10 tau_int.
    noise = np.sqrt(4 * 10 * tau / n)

    def pulls_of(series):
        result = phi4rg.estimate(mean_of(series))
        ratios = np.array([result["tau_int"] / tau, (result["error"] / exact_error) ** 2])
        return (ratios - 1) / noise

    assert_agrees(pulls_of(chain))
    assert_disagrees(pulls_of(rng_of(1).permutation(chain)))


@pytest.mark.slow
def test_importing_pyerrors_gives_no_warning_and_leaves_no_filter():
    program = (
        "import warnings\n"
        "from phi4rg.analysis.means import import_pyerrors\n"
        "warnings.filterwarnings('error', '.*odr')\n"
        "before = list(warnings.filters)\n"
        "import_pyerrors()\n"
        "assert [x for x in warnings.filters if x not in before and 'odr' in str(x)] == []\n"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_derived_observables_of_a_gaussian():
    columns = noise_columns(0, 200_000) | {"G_pmin": np.full(200_000, 16.0)}
    results = phi4rg.estimates(columns, 8, 2)
    expected = {"U4": 0, "chi": 64, "xi_over_L": np.sqrt(3) / (16 * np.sin(np.pi / 8))}
    assert_agrees({name: pull_of(results[name], value) for name, value in expected.items()})
    assert_disagrees(pull_of(results["chi"], 1.1 * 64))
    # A kurtosis has the variance 24 / n. The estimate of its error rests on m^8, and is noisy.
    assert_agrees(np.log(results["U4"]["error"] / (np.sqrt(24 / 200_000) / 3)) / 0.022)


def test_what_cannot_be_estimated_is_none():
    columns = noise_columns(0, 100) | {"G_pmin": np.full(100, 1e6)}
    assert phi4rg.estimates(columns, 8, 2)["xi_over_L"] == {"value": None, "error": None}


def test_comparison_of_known_distributions():
    n = 50_000
    first, second = noise_columns(0, n, 2.0), noise_columns(1, n)
    first["G10"] = second["phi2"] + 0.1
    rows = phi4rg.compare(first, second, 8, 2)
    assert_agrees((rows["phi2"]["width_ratio"] / 2 - 1) * np.sqrt(n))
    assert_agrees(rows["phi2"]["pull"])
    assert_agrees(rows["G10"]["pull"] - 0.1 / np.sqrt(2 / n))
    assert_disagrees(rows["G10"]["pull"])
    # Two empirical distribution functions differ most at one of the samples.
    ours, theirs = np.sort(first["G10"]), np.sort(second["G10"])
    points = np.r_[ours, theirs]
    gaps = np.searchsorted(ours, points, "right") - np.searchsorted(theirs, points, "right")
    assert rows["G10"]["ks"] == pytest.approx(np.abs(gaps).max() / n)


def test_weights_of_a_log_normal():
    quantiles = scipy.stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, 900, 0.5)
    merit = phi4rg.weight_quality(quantiles, 100)
    expected = {"std": 0.5, "variance_per_site": 0.0025, "ess": np.exp(-0.25)}
    assert merit == pytest.approx(expected, rel=1e-3)


@quick_and_slow(40, 600)
def test_the_verdict_allows_for_the_number_of_checks(n):
    def warns(seed, shift):
        columns = [noise_columns(4 * seed + k, 200) for k in range(4)]
        columns[2]["sd_phi"] += shift
        levels = [(level_entry(c, 8 << k, 2, 0.3), c) for k, c in enumerate(columns)]
        return bool(verdict(levels, 2, 1.0)["warnings"])

    false_alarms = sum(warns(seed, 0) for seed in range(n))
    assert_agrees(pull_of_count(false_alarms, n, largest_rate=0.01))
    assert all(warns(seed, 0.8) for seed in range(5))


@pytest.mark.parametrize("gain", [1.0, 0.9])
def test_a_drift_from_critical_scaling_warns(gain):
    below, above = noise_columns(0, 2000), noise_columns(1, 2000)
    above["m"] = gain * 2**-0.125 * below["m"] + above["m"] / 100
    levels = [(level_entry(c, size, 2, 0.34), c) for size, c in ((32, below), (64, above))]
    rung = {"error": 0, "kappa_critical": 0.34, "rescaling": 2**0.125}
    ladder = {"kappa_critical": {"value": 0.34}, "rungs": [rung | {"L": 32}, rung | {"L": 64}]}
    warnings = " ".join(verdict(levels, 2, 1.0, ladder)["warnings"])
    assert ("from critical scaling" in warnings) == (gain != 1)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.61069, 0.00123, "0.6107(12)"), (367.37, 3.9, "367.4(3.9)"), (13873, 460, "13873(460)")],
)
def test_errors_are_written_in_the_last_places(value, error, text):
    assert phi4rg.with_error({"value": value, "error": error}) == text


def test_analyze_measures_compares_and_exports(tmp_path, ensemble):
    np.save(tmp_path / "other.npy", 1.1 * ensemble.fields()[:])
    against = {"against": tmp_path / "other.npy"}
    result = run("analyze", tmp_path / "a", input=ensemble.path, analyze=against, plots=True)
    level, original = result.levels[16], ensemble.levels[16]["observables"]
    for name, estimate in original.items():
        assert level["observables"][name]["value"] == pytest.approx(estimate["value"], abs=1e-4)
    assert level["comparison"]["phi2"]["width_ratio"] == pytest.approx(1 / 1.21, rel=1e-3)
    assert level["comparison"]["phi2"]["pull"] < 0
    assert_disagrees(level["comparison"]["phi2"]["pull"])
    assert "width ratio" in phi4rg.report(result.summary, full=True)

    (row,) = csv.DictReader((result.path / "observables.csv").read_text().splitlines())
    assert float(row["U4_error"]) == level["observables"]["U4"]["error"]
    stored = pyerrors.input.json.load_json(str(result.path / "observables"), verbose=False)
    (u4,) = (x for x in stored if x.tag == "L16/U4")
    assert phi4rg.estimate(u4) | {"systematic": 0} == pytest.approx(level["observables"]["U4"])


def test_fields_of_another_normalization_warn(tmp_path, ensemble):
    scale = phi4rg.to_mass(phi4rg.Theory(), 2, half=True).field_scale
    np.save(tmp_path / "theirs.npy", scale * ensemble.fields()[:30])
    result = run("analyze", tmp_path / "a", input=tmp_path / "theirs.npy")
    assert "convention, normalization" in result.summary["warnings"][0]


def test_the_verdict_lists_what_passed_failed_and_was_skipped(tmp_path):
    summary = run("cascade", tmp_path, "smoke", n=3, cascade={"sweeps": 0}).summary
    status = {(x["name"], x["L"]): x["status"] for x in summary["checks"]}
    assert status["Schwinger-Dyson identities", 16] == "passed"
    assert status["rethermalization", 32] == "failed"
    assert status["drift over the last sweeps", 32] == status["Ising invariants", 32] == "skipped"
    assert all(bool(x["reason"]) == (x["status"] != "passed") for x in summary["checks"])
    failed = [f"L={x['L']}: {x['reason']}" for x in summary["checks"] if x["status"] == "failed"]
    assert summary["warnings"] == failed
    text = " ".join(phi4rg.report(summary, full=True).split())
    counts = collections.Counter(status.values())
    assert "{passed} checks passed, {failed} failed, {skipped} skipped".format(**counts) in text
    assert "Skipped: drift over the last sweeps (L=32): there were no sweeps" in text


def test_a_summary_has_only_declared_entries(tmp_path):
    summary = run("cascade", tmp_path, "smoke", cascade={"cluster_sweeps": 1}).summary
    assert summary.keys() <= records.Summary.__annotations__.keys()
    for kind, key in ((records.LevelEntry, "levels"), (records.CheckEntry, "checks")):
        assert {name for entry in summary[key] for name in entry} <= kind.__annotations__.keys()
