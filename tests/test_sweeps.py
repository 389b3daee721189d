import shutil

import jax
import numpy as np
import pytest
import scipy.signal
import scipy.special

import phi4rg
from phi4rg.analysis.checks.scaling import scaling_checks
from phi4rg.analysis.curves import Curve, Samples
from phi4rg.analysis.reweighting import Reweighter
from phi4rg.lattice.conjugates import conjugate
from phi4rg.lattice.couplings import COUPLINGS, Coupling
from phi4rg.rg.universality import universality_class
from tests.helpers import (
    CRITICAL,
    SEED,
    pull_of,
    quick_and_slow,
    random_fields,
    rng_of,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
    pull_of_scatter,
)


def sample(out, seed=0, **settings):
    settings = {"L": 8, "n": 1000, "store": "none"} | settings
    return run("sample", out, "smoke", seed=SEED + seed, **settings)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep")
    for size in (8, 16, 32):
        for kappa in (0.332, 0.348):
            sample(path / f"{size}-{kappa}", L=size, kappa=kappa, n=3000)
    return path


@pytest.mark.parametrize("axis", COUPLINGS)
def test_the_conjugate_is_the_derivative_of_the_action(axis):
    theory = phi4rg.Action(0.3, 0.7, hop2=-0.1, lam6=0.05, h=0.02)
    fields = random_fields(0, 3, 4, 8)
    slopes = [jax.grad(phi4rg.action, 1)(phi, theory).couplings[axis] for phi in fields]
    conjugates = conjugate(phi4rg.measure_batch(fields, theory), theory.couplings, (4, 8), axis)
    np.testing.assert_allclose(conjugates, -np.array(slopes), rtol=1e-4)


def test_one_ensemble_is_reweighted_by_a_softmax():
    conjugates = np.random.default_rng(0).normal(500, 20, 100)
    weights = Reweighter([0.3], [conjugates]).weights(0.32)
    np.testing.assert_allclose(weights, scipy.special.softmax((0.32 - 0.3) * conjugates))


def test_a_new_coupling_is_reweighted_with_its_own_column(monkeypatch):
    lam8 = Coupling(0.0, (0, 1), "coefficient of phi^8", site=lambda phi, square: square**4)
    monkeypatch.setitem(COUPLINGS, "lam8", lam8)
    # Under the weight exp(-lam8 phi8) on the positive axis, phi8 has the mean 1 / lam8.
    rng, jobs = rng_of(0), []
    for value in (1.0, 2.0):
        columns = {"phi8": rng.exponential(1 / value, 40_000)}
        columns["m"] = columns["phi8"]
        jobs.append(Samples({"kappa": 0.1, "lam": 1.0, "lam8": value}, columns, f"at {value}"))
    between = phi4rg.estimate(Curve(jobs, "lam8", (1, 1)).observables(1.4)["m"])
    assert_agrees(pull_of(between, 1 / 1.4))
    assert_disagrees(pull_of(between, 1 / 1.5))


def gaussian_curve(seed, fields, response=1.0, rho=0.6, n=1500):
    """One site whose m is normal about h, with unit variance, along autocorrelated chains."""
    rng, jobs = rng_of(seed), []
    for h in fields:
        noise = scipy.signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=n))
        columns = dict.fromkeys(("phi2", "phi4", "G10"), np.zeros(n)) | {"m": response * h + noise}
        jobs.append(Samples({"kappa": 0.1, "lam": 1.0, "h": h}, columns, f"at {h}"))
    return Curve(jobs, "h", (1, 1))


@quick_and_slow(100, 700)
def test_reweighted_errors_are_the_scatter_over_seeds(n):
    def pulls_over_seeds(count, **options):
        curves = (gaussian_curve(seed, (0.0, 3.0, 4.0), **options) for seed in range(count))
        return np.array(
            [pull_of(phi4rg.estimate(x.reweighted(1.5, ["m"])["m"]), 1.5) for x in curves]
        )

    right = pulls_over_seeds(n)
    assert_agrees([right.mean() * np.sqrt(n), pull_of_scatter(right)])
    assert_disagrees(pull_of_scatter(2 * right))
    assert_disagrees(pulls_over_seeds(16, response=1.2).mean() * np.sqrt(16))


def test_poor_overlap_is_refused():
    curve = gaussian_curve(0, (0.0, 12.0))
    assert [curve.reaches(h) for h in (-3, 0.5, 6, 11.5, 15)] == [False, True, False, True, False]
    assert_agrees(pull_of(curve.observables(11.5)["m"], 11.5))
    with pytest.raises(phi4rg.UserError, match=r"overlap too little with h=6; add a job"):
        curve.observables(6)


@pytest.mark.xdist_group("sweeps")
def test_a_sweep_finds_the_critical_point_and_its_exponents(folder, tmp_path):
    analysis = run("analyze", tmp_path / "a", input=folder, plots=True)
    found = analysis.summary["sweep"]
    assert found["critical"]["L"] == [8, 16, 32]
    assert found["critical"]["error"] < 2e-3
    ising = {"critical": CRITICAL.kappa, "nu": 1, "gamma_over_nu": 1.75}
    assert_agrees({name: pull_of(found[name], value) for name, value in ising.items()})
    mean_field = {"critical": 0.25, "nu": 0.5, "gamma_over_nu": 2}
    assert_disagrees({name: pull_of(found[name], value) for name, value in mean_field.items()})
    assert found["nu"]["error"] < 0.17
    assert (analysis.path / "collapse.png").exists()
    assert "Critical kappa = " in phi4rg.report(analysis.summary)
    (line,) = (x for x in phi4rg.plots.curves(analysis.summary).axes[0].lines if x.get_ls() == ":")
    assert line.get_xdata()[0] == found["critical"]["value"]
    assert "Ising scaling of the sweep" in [x["name"] for x in analysis.summary["checks"]]
    for sweep in (analysis, phi4rg.load(folder)):
        assert [(x["L"], x["kappa"]) for x in sweep.points][:3] == [
            (8, 0.332),
            (8, 0.348),
            (16, 0.332),
        ]
        own = phi4rg.load(folder / "16-0.332").levels[16]["observables"]["U4"]["value"]
        assert sweep.observables(16, kappa=0.332)["U4"].value == pytest.approx(own)
        assert sweep.fits["critical"].value == pytest.approx(found["critical"]["value"])
        with pytest.raises(phi4rg.UserError, match=r"2 points of L=16.*kappa=0.348"):
            sweep.point(16)


@pytest.mark.parametrize(
    ("u4", "nu", "gamma_over_nu", "is_cubic", "complaint"),
    [
        (0.607, 0.95, 1.71, True, None),
        (0.54, 0.95, 1.71, True, "cross at U4 = 0.5400(50), not 0.611"),
        (0.54, 0.95, 1.71, False, None),
        (0.607, 0.6, 1.71, True, "nu is 0.600(50), not 1"),
        (0.607, 0.95, 1.98, True, "gamma/nu is 1.980(20), not 1.75"),
    ],
)
def test_a_sweep_tests_the_class_that_it_assumes(u4, nu, gamma_over_nu, is_cubic, complaint):
    sweep = {
        "critical": {"value": 0.3, "error": 1e-4},
        "crossings": [{"U4": {"value": u4, "error": 0.005}}],
        "nu": {"value": nu, "error": 0.05},
        "gamma_over_nu": {"value": gamma_over_nu, "error": 0.02},
    }
    (check,) = scaling_checks(sweep, universality_class(2), is_cubic=is_cubic)
    assert check["status"] == ("failed" if complaint else "passed")
    assert (complaint or "") in (check["reason"] or "")


@pytest.mark.slow
def test_a_sweep_at_weak_coupling_warns(tmp_path):
    for size in (8, 16, 32):
        for kappa in (0.2575, 0.2595):
            sample(tmp_path / f"{size}-{kappa}", L=size, kappa=kappa, lam=0.006685676, n=2000)
    assert "do not scale as the Ising class" in " ".join(phi4rg.load(tmp_path).summary["warnings"])


@pytest.mark.xdist_group("sweeps")
def test_independent_jobs_are_pooled_and_repeated_ones_left_out(folder, tmp_path):
    shutil.copytree(folder / "8-0.332", tmp_path / "0")
    sample(tmp_path / "more" / "0", kappa=0.332, n=40)
    other = sample(tmp_path / "more" / "1", kappa=0.332, n=500, seed=1)
    analysis = run("analyze", tmp_path / "analysis", input=tmp_path)
    (point,) = phi4rg.load(tmp_path).points
    assert (point["n"], point["job"]) == (3500, "0+more/1")
    assert "Job more/0 repeats the random numbers of job 0" in analysis.summary["notes"][0]
    a, b = (x.levels[8]["observables"]["phi2"] for x in (phi4rg.load(tmp_path / "0"), other))
    pooled = point["observables"]["phi2"]
    assert pooled["value"] == pytest.approx((6 * a["value"] + b["value"]) / 7)
    assert pooled["error"] == pytest.approx(np.hypot(6 * a["error"], b["error"]) / 7)
    assert len(analysis.measurements()["m"]) == 3500

    shutil.rmtree(other.path)
    stale = phi4rg.load(analysis.path)
    assert stale.point()["n"] == 3500
    with pytest.raises(phi4rg.UserError, match="have changed"):
        stale.observables()


@pytest.mark.xdist_group("sweeps")
@pytest.mark.slow
def test_any_coupling_is_an_axis_and_two_are_one_too_many(folder, tmp_path):
    jobs = tmp_path / "jobs"
    middle = sample(tmp_path / "middle", kappa=0.348, n=8000).observables()
    for seed, lam in enumerate((0.8, 1.2), 1):
        sample(jobs / str(lam), kappa=0.348, lam=lam, n=8000, seed=seed)
    sweep = run("analyze", tmp_path / "a", input=jobs, plots=True)
    assert (sweep.axis, [x["lam"] for x in sweep.points]) == ("lam", [0.8, 1.2])
    between = sweep.curve().observables(1.0)
    names = ("phi2", "action_density", "chi")
    assert_agrees({name: pull_of(between[name] - middle[name]) for name in names})
    assert_disagrees(pull_of(sweep.observables(lam=0.8)["phi4"] - middle["phi4"]))

    shutil.copytree(folder / "8-0.332", jobs / "other")
    with pytest.raises(phi4rg.UserError, match=r"mixes several kappa and lam.*where\(lam="):
        run("analyze", tmp_path / "b", input=jobs)
    grid = phi4rg.load(jobs)
    assert (len(grid.points), grid.where(kappa=0.348).axis) == (3, "lam")


def test_estimate_takes_a_series():
    series = rng_of(0).normal(2, 1, 10_000)
    found = phi4rg.estimate(series.tolist())
    assert found["value"] == pytest.approx(series.mean())
    # The error of an error is sqrt((window + 1/2) / n) of it, and the window is about 2.
    assert_agrees((found["error"] / 0.01 - 1) / np.sqrt(2.5 / 10_000))
    with pytest.raises(phi4rg.UserError, match="one number for each configuration"):
        phi4rg.estimate(series.reshape(2, -1))


def test_a_path_may_lead_through_a_parent(tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    made = sample("../made", n=40, store="last")
    again = run("analyze", "../again", input="../made")
    np.testing.assert_allclose(again.measurements()["phi2"], made.measurements()["phi2"], rtol=1e-5)
