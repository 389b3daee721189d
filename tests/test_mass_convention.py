"""Working with mass2 and quartic from start to end, and stating a critical point."""

import numpy as np
import pyerrors
import pytest

import phi4rg
from tests.helpers import SEED, pull_of, run
from tests.pulls import assert_agrees, assert_disagrees

ACTION = {"quartic": 0.25, "half": True}
SMALL = {"L": 8, "n": 64, "seed": SEED}
# The critical mass2 by quartic, from D. Schaich and W. Loinaz, arXiv:0902.0045.
PUBLISHED = {0.25: -1.2724, 0.125: -0.7210}


def sample(out, **settings):
    return run("sample", out, "smoke", **SMALL | ACTION | settings)


@pytest.mark.parametrize(("quartic", "published"), PUBLISHED.items())
def test_the_critical_mass_is_the_published_one(tmp_path, quartic, published):
    result = sample(tmp_path, mass2="critical", quartic=quartic)
    critical = result.summary["critical"]
    assert 0 < critical["error"] < 0.001
    assert_agrees(pull_of(critical, published))
    assert result.stated_couplings() == pytest.approx(
        {"mass2": critical["value"], "quartic": quartic}
    )
    assert f"The critical point is mass2 = {phi4rg.with_error(critical)}" in " ".join(
        phi4rg.report(result.summary).split()
    )


def test_a_critical_run_is_analyzed_and_exported_with_the_same_keys(tmp_path):
    result = sample(tmp_path / "run", mass2="critical")
    for stage in ("analyze", "export"):
        later = run(stage, tmp_path / stage, input=result.path, mass2="critical", **ACTION)
        assert later.couplings() == pytest.approx(result.couplings())
    with pytest.raises(phi4rg.UserError, match=r"was made with quartic=0\.25"):
        run("analyze", tmp_path / "b", input=result.path, mass2="critical", quartic=1, half=True)


def test_a_known_critical_point_replaces_ours_and_a_far_one_is_doubted(tmp_path):
    known = {"value": -1.2725, "error": 0.0003}
    result = sample(tmp_path / "a", mass2="critical", critical=known)
    assert result.stated_couplings()["mass2"] == -1.2725
    assert result.summary["critical"] == known
    assert "critical.value" not in " ".join(result.summary["warnings"])

    far = sample(tmp_path / "b", mass2="critical", critical=known | {"value": -1.2})
    assert "critical.value=-1.2 lies" in " ".join(far.summary["warnings"])


def test_a_lattice_that_is_too_large_for_the_critical_point_is_told_the_cost():
    def minutes_for(size):
        settings = {"mass2": "critical", "L": size, "n": 1, "progress": False} | ACTION
        return phi4rg.stream("cascade", **settings).plan.critical_minutes

    assert minutes_for(64) is None
    assert 0 < minutes_for(4096) < minutes_for(8192)


def test_a_conversion_keeps_the_error_of_an_obs():
    kappa = pyerrors.cov_Obs(0.3, 0.001**2, "kappa")
    mass2 = phi4rg.to_mass(phi4rg.Theory(kappa, 0.1), 2, half=True).mass2
    # mass2 = (1 - 2 lam) / kappa - 4
    assert phi4rg.estimate(mass2)["error"] == pytest.approx(0.001 * 0.8 / 0.3**2)

    theory, _ = phi4rg.from_mass(pyerrors.cov_Obs(-1.0, 0.01**2, "mass2"), 0.25, 2, half=True)
    round_trip = phi4rg.estimate(phi4rg.to_mass(theory, 2, half=True).mass2)
    assert (round_trip["value"], round_trip["error"]) == pytest.approx((-1.0, 0.01))


def test_mass_units_scale_h_and_the_streamed_and_exported_fields(tmp_path):
    _, scale = phi4rg.from_mass(-1.0, 0.25, 2, half=True)
    result = sample(tmp_path / "run", mass2=-1.0, h=0.01, units="mass")
    assert result.couplings()["h"] == pytest.approx(0.01 * scale)
    assert result.stated_couplings()["h"] == pytest.approx(0.01)

    settings = SMALL | ACTION | {"mass2": -1.0, "h": 0.01, "units": "mass", "progress": False}
    streamed = np.concatenate(list(phi4rg.stream("sample", "smoke", **settings)))
    np.testing.assert_allclose(streamed, scale * result.fields()[:], rtol=1e-6)

    exported = run("export", tmp_path / "export", input=result.path, units="mass")
    with np.load(exported.path / "fields.npz") as file:
        np.testing.assert_allclose(file["phi"], streamed, rtol=1e-6)
        assert (file["mass2"], file["H"]) == pytest.approx((-1.0, 0.01))
        assert "kappa" not in file

    given = ACTION | {"mass2": -1.0, "h": 0.01, "units": "mass"}
    again = run("analyze", tmp_path / "again", input=exported.path / "fields.npz", **given)
    np.testing.assert_allclose(again.measurements()["phi2"], result.measurements()["phi2"], 1e-5)


def test_a_sweep_over_mass2_is_reweighted_along_its_line(tmp_path):
    jobs = tmp_path / "jobs"
    points = [(size, mass2) for size in (8, 16) for mass2 in (-1.36, -1.2)]
    for seed, (size, mass2) in enumerate(points, SEED):
        sample(jobs / f"{size}{mass2}", L=size, mass2=mass2, n=4000, seed=seed, store="none")
    sweep = run("analyze", tmp_path / "analysis", input=jobs, plots=True)
    assert sweep.axis == "mass2"
    assert [point["mass2"] for point in sweep.points] == [-1.36, -1.2] * 2
    assert "mass2" in phi4rg.report(sweep.summary)

    middle = sample(tmp_path / "middle", mass2=-1.28, n=8000, seed=SEED + 4).observables()
    between = sweep.curve(8).observables(-1.28)
    names = ("phi2", "action_density", "chi", "U4")
    assert_agrees({name: pull_of(between[name] - middle[name]) for name in names})
    assert_disagrees(pull_of(sweep.observables(8, mass2=-1.2)["phi2"] - middle["phi2"]))
