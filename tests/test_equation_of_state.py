"""Connected observables, m(h) with its exponent, and the free energies of a sweep."""

import numpy as np
import pytest

import phi4rg
from phi4rg.analysis.isotherm import Magnetized, fit_isotherm
from phi4rg.analysis.means import mean_of
from phi4rg.analysis.regimes import BROKEN, SYMMETRIC, regime_of
from phi4rg.analysis.reweighting import Reweighter
from phi4rg.rg.universality import universality_class
from tests.helpers import SEED, pull_of, rng_of, run
from tests.pulls import assert_agrees, assert_disagrees, pull_of_scatter

CHAINS = {"hmc": {"dt": 0.2}, "sample": {"thin": 8, "burn_in": 80}}
KAPPA = 0.22
FREE_CHI = 1 / (2 - 8 * KAPPA)
FREE_FIELDS = (0.05, 0.08)


def free_sweep(folder, name, values, **settings):
    for seed, value in enumerate(values, SEED):
        job = {"L": 8, "lam": 0, "kappa": KAPPA, "n": 4096, "seed": seed, name: value}
        run("sample", folder / str(seed), **job | settings, **CHAINS)
    return phi4rg.load(folder)


@pytest.fixture(scope="module")
def sweep_in_h(tmp_path_factory):
    return free_sweep(tmp_path_factory.mktemp("h"), "h", FREE_FIELDS)


def table_of(summary):
    """The first word of each line of the short report."""
    return {line.partition(" ")[0] for line in phi4rg.report(summary).splitlines()}


def test_the_free_field_has_its_exact_connected_observables(sweep_in_h):
    observables = sweep_in_h.point(h=0.08)["observables"]
    xi = (KAPPA / (1 - 4 * KAPPA)) ** 0.5
    exact = {"m": 0.08 * FREE_CHI, "chi_connected": FREE_CHI, "xi_connected": xi}
    assert_agrees({name: pull_of(observables[name], exact[name]) for name in exact})
    assert_disagrees(pull_of(observables["chi"], FREE_CHI))


def test_in_a_field_reports_and_figures_show_m_and_the_connected_observables(sweep_in_h):
    job = sweep_in_h.jobs[0]
    assert {"m", "chi_connected", "xi_connected"} <= table_of(job.summary)
    assert not {"chi", "U4", "xi_over_L"} & table_of(job.summary)
    legend = phi4rg.plots.history(job.measurements()).axes[0].get_legend()
    assert "langle m" in legend.get_texts()[0].get_text()
    for figure in (
        phi4rg.plots.curves(sweep_in_h.summary),
        phi4rg.plots.invariants({"run": job.summary["levels"]}),
    ):
        assert figure.axes[0].get_ylabel() == "$m$"


def test_without_a_field_the_magnitude_of_m_is_subtracted(ensemble, tmp_path):
    broken = run("sample", tmp_path, L=8, n=512, kappa=0.45, **CHAINS)
    m = np.abs(broken.measurements()["m"].astype(float))
    assert broken.levels[8]["observables"]["chi_connected"]["value"] == pytest.approx(64 * m.var())
    assert {"abs_m", "chi_connected", "xi_connected"} <= table_of(broken.summary)
    assert "chi" not in table_of(broken.summary)
    assert "chi" in table_of(ensemble.summary)
    assert ensemble.levels[16]["observables"]["xi_connected"]["value"] is None


def test_the_connected_susceptibility_is_the_slope_of_the_curve(sweep_in_h):
    below, at, above = (sweep_in_h.curve().observables(h) for h in (0.0599, 0.06, 0.0601))
    assert float(above["m"] - below["m"]) / 0.0002 == pytest.approx(
        float(at["chi_connected"]), 1e-4
    )


def test_a_sweep_over_h_subtracts_m_at_zero_field_too(tmp_path):
    point = free_sweep(tmp_path, "h", (0, 0.05)).point(h=0)
    assert_agrees(pull_of(point["observables"]["chi_connected"], FREE_CHI))
    job = phi4rg.load(tmp_path / str(SEED)).levels[8]
    assert_disagrees(pull_of(job["observables"]["chi_connected"], FREE_CHI))


@pytest.mark.parametrize(
    ("dim", "components", "expected"),
    [(2, 1, BROKEN), (3, 4, BROKEN), (3, 16, SYMMETRIC), (2, 2, SYMMETRIC)],
)
def test_the_broken_phase_depends_on_the_components_and_the_dimension(dim, components, expected):
    level = {"observables": {"U4": {"value": 0.658, "error": 0.001}, "chi_connected": {}}}
    assert regime_of({"dim": dim, "components": components, "levels": [level]}) is expected


def test_free_energy_differences_of_free_fields_are_exact(sweep_in_h, tmp_path):
    def exact(kappa):
        cosines = np.cos(2 * np.pi * np.arange(8) / 8)
        return np.log(1 - 2 * kappa * np.add.outer(cosines, cosines)).sum() / 2

    in_kappa = free_sweep(tmp_path, "kappa", (0.18, 0.2))
    (step,) = in_kappa.summary["sweep"]["curves"][0]["free_energy_differences"]
    assert (step["start"], step["end"]) == (0.18, 0.2)
    assert phi4rg.with_error(step) in phi4rg.report(in_kappa.summary)
    backwards = sweep_in_h.curve().free_energy_difference(0.08, 0.06)
    exact_in_h = 64 * FREE_CHI * (0.08**2 - 0.06**2) / 2
    assert_agrees([pull_of(step, exact(0.2) - exact(0.18)), pull_of(backwards, exact_in_h)])
    assert_disagrees(pull_of(step, 1.2 * (exact(0.2) - exact(0.18))))


def test_there_is_no_free_energy_across_a_gap(tmp_path):
    sweep = free_sweep(tmp_path, "h", (0.05, 1.5), n=512)
    (step,) = sweep.summary["sweep"]["curves"][0]["free_energy_differences"]
    assert step["value"] is None
    with pytest.raises(phi4rg.UserError, match="overlap too little"):
        sweep.curve().free_energy_difference(0.05, 1.5)


def test_the_error_of_a_free_energy_is_its_scatter():
    rng = rng_of(0)
    values = [0.0, 1.5, 3.0]
    pulls = []
    for _ in range(100):  # exp(g X) times a unit Gaussian has log Z = g^2 / 2
        reweighter = Reweighter(values, [rng.normal(g, 1, 300) for g in values])
        difference, influence = reweighter.free_energy_difference(0, 3)
        error = sum(len(part) * part.var() for part in reweighter.split(influence)) ** 0.5
        pulls.append((difference + 4.5) / error)
    assert_agrees([np.sum(pulls) / 10, pull_of_scatter(pulls)])
    assert_disagrees(pull_of_scatter(2 * np.array(pulls)))


def isotherm_of(m_of_h, fields, size=256):
    rng = rng_of(1)
    points = [
        Magnetized((size, size), h, h, mean_of(rng.normal(m_of_h(h), 1e-3, 400), f"h{h}"))
        for h in fields
    ]
    return fit_isotherm(points, 1, universality_class(2))


def test_delta_is_fitted_with_its_correction_to_scaling():
    def m_of_h(h):
        return np.sign(h) * abs(h) ** (1 / 15) + 0.5 * h

    isotherm = isotherm_of(m_of_h, [1e-6, 0.001, -0.003, 0.01, 0.02])
    assert [point.h for point in isotherm.points] == [-0.003, 0.001, 0.01, 0.02]
    assert_agrees(pull_of(isotherm.delta, 15))
    plain_power = isotherm_of(m_of_h, [0.001, 0.02])
    assert "plain power" in plain_power.note
    assert_disagrees(pull_of(plain_power.delta, 15))


def test_a_sweep_says_when_delta_is_missing_or_no_exponent():
    assert "give a larger L or h" in isotherm_of(np.sqrt, [0.001, 0.01], size=16).note
    assert "no critical exponent" in isotherm_of(np.sqrt, [0.01, 0.02, 0.04]).note


def test_the_analysis_of_a_sweep_over_h_draws_a_collapse(tmp_path):
    free_sweep(tmp_path / "sweep", "h", (0.5, 1.0), n=512)
    analysis = run("analyze", tmp_path / "analysis", input=tmp_path / "sweep", plots=True)
    assert_agrees(pull_of(analysis.summary["sweep"]["delta"], 1))  # m is linear in h
    assert "delta = " in phi4rg.report(analysis.summary)
    assert (tmp_path / "analysis" / "collapse.png").exists()
