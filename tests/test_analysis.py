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
from tests.helpers import ROOT, run


def noise_columns(seed, n, scale=1.0):
    rng = np.random.default_rng(seed)
    return {name: scale * rng.normal(size=n) for name in MEASURED}


def test_errors_include_autocorrelation():
    rho, n = 0.8, 100_000
    chain = scipy.signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=n))
    result, tau = phi4rg.estimate(mean_of(chain)), (1 + rho) / (2 * (1 - rho))
    assert result["tau_int"] == pytest.approx(tau, rel=0.1)
    assert result["error"] == pytest.approx(np.sqrt(2 * tau / (1 - rho**2) / n), rel=0.05)


def test_importing_pyerrors_gives_no_warning_and_leaves_no_filter():
    program = (
        "import warnings\n"
        "from phi4rg.analysis.means import library\n"
        "warnings.filterwarnings('error', '.*odr')\n"
        "before = list(warnings.filters)\n"
        "import_pyerrors()\n"
        "assert [x for x in warnings.filters if x not in before and 'odr' in str(x)] == []\n"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)


def test_derived_observables_of_a_gaussian():
    columns = noise_columns(0, 50_000) | {"G_pmin": np.full(50_000, 16.0)}
    results = phi4rg.estimates(columns, 8, 2)
    expected = {"U4": 0, "chi": 64, "xi_over_L": np.sqrt(3) / (16 * np.sin(np.pi / 8))}
    for name, value in expected.items():
        assert abs(results[name]["value"] - value) < 3 * results[name]["error"]
    assert results["U4"]["error"] == pytest.approx(np.sqrt(24 / 50_000) / 3, rel=0.15)


def test_what_cannot_be_estimated_is_none():
    columns = noise_columns(0, 100) | {"G_pmin": np.full(100, 1e6)}
    assert phi4rg.estimates(columns, 8, 2)["xi_over_L"] == {"value": None, "error": None}


def test_comparison_of_known_distributions():
    first, second = noise_columns(0, 20_000, 2.0), noise_columns(1, 20_000)
    first["G10"] = second["phi2"] + 0.1
    rows = phi4rg.compare(first, second, 8, 2)
    assert rows["phi2"]["width_ratio"] == pytest.approx(2, rel=0.03)
    assert rows["G10"]["pull"] == pytest.approx(10, abs=3)
    assert rows["G10"]["ks"] == pytest.approx(2 * scipy.stats.norm.cdf(0.05) - 1, abs=0.015)


def test_weights_of_a_log_normal():
    merit = phi4rg.weight_quality(np.random.default_rng(0).normal(900, 0.5, 100_000), 100)
    expected = {"std": 0.5, "variance_per_site": 0.0025, "ess": np.exp(-0.25)}
    assert merit == pytest.approx(expected, rel=0.02)


def test_the_verdict_allows_for_the_number_of_checks():
    def warns(seed, shift):
        columns = [noise_columns(4 * seed + k, 200) for k in range(4)]
        columns[2]["sd_phi"] += shift
        levels = [(level_entry(c, 8 << k, 2, 0.3), c) for k, c in enumerate(columns)]
        return bool(verdict(levels, 2, 1.0)["warnings"])

    assert sum(warns(seed, 0) for seed in range(40)) <= 2
    assert all(warns(seed, 0.6) for seed in range(5))


@pytest.mark.parametrize("gain", [1.0, 0.9])
def test_a_drift_from_critical_scaling_warns(gain):
    below, above = noise_columns(0, 2000), noise_columns(1, 2000)
    above["m"] = gain * 2**-0.125 * below["m"] + above["m"] / 100
    levels = [(level_entry(c, size, 2, 0.34), c) for size, c in ((32, below), (64, above))]
    ladder = {"kappa_critical": {"value": 0.34}, "rungs": [{"error": 0}]}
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
    assert level["comparison"]["phi2"]["pull"] < -10
    assert "width ratio" in phi4rg.report(result.summary)

    (row,) = csv.DictReader((result.path / "observables.csv").read_text().splitlines())
    assert float(row["U4_error"]) == level["observables"]["U4"]["error"]
    stored = pyerrors.input.json.load_json(str(result.path / "observables"), verbose=False)
    (u4,) = (x for x in stored if x.tag == "L16/U4")
    assert phi4rg.estimate(u4) | {"systematic": 0} == pytest.approx(level["observables"]["U4"])


def test_fields_of_another_normalization_warn(tmp_path, ensemble):
    scale = phi4rg.to_mass(phi4rg.Theory(), 2, half=True).field_scale
    np.save(tmp_path / "theirs.npy", scale * ensemble.fields()[:3])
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
    text, counts = " ".join(phi4rg.report(summary).split()), collections.Counter(status.values())
    assert "{passed} checks passed, {failed} failed, {skipped} skipped".format(**counts) in text
    assert "Skipped: drift over the last sweeps (L=32): there were no sweeps" in text


def test_a_summary_has_only_declared_entries(tmp_path):
    summary = run("cascade", tmp_path, "smoke", cascade={"cluster_sweeps": 1}).summary
    assert summary.keys() <= records.Summary.__annotations__.keys()
    for kind, key in ((records.LevelEntry, "levels"), (records.CheckEntry, "checks")):
        assert {name for entry in summary[key] for name in entry} <= kind.__annotations__.keys()
