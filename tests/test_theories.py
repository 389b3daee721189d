"""Whole runs of other actions and shapes, against general.c."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import phi4rg
from phi4rg.analysis.checks import verdict
from phi4rg.settings.levels import choose_roots
from phi4rg.settings.resolve import resolve
from phi4rg.tuning.matching import InvariantCurves, Series, match
from tests.helpers import (
    CRITICAL,
    DATA,
    GENERAL,
    SEED,
    assert_cascade_agrees,
    assert_level_agrees,
    pulls_against,
    rng_of,
    run,
)
from tests.pulls import (
    assert_disagrees,
    assert_passes_its_checks,
)

MIXED = {"L": 8, "T": 12, "kappa": 0.38, "lam": 0.8, "lam6": 0.05, "h": 0.01, "hop2": -0.1}
# general 2 8 12 0.38 0.8 0.05 0.01 -0.1 1000000 2 1, with errors from 50 bins.
EXACT = {
    "m": (0.1202791, 0.0004),
    "phi2": (0.6829642, 0.00012),
    "phi4": (0.7874235, 0.0002),
    "G10": (0.3616388, 0.00017),
    "action_density": (0.5569713, 0.00015),
    "abs_m": (0.3099727, 0.00037),
    "chi": (13.01621, 0.027),
    "U4": (0.2927054, 0.00086),
}
STORED = DATA / "format-2"


def row_of(**point):
    (row,) = (x for x in GENERAL if x.items() >= point.items())
    return row["observables"]


@pytest.mark.parametrize(
    ("sampler", "n"),
    [
        ("wolff", 4096),
        *(pytest.param(x, 49152, marks=pytest.mark.slow) for x in ("hmc", "ddhmc", "wolff")),
    ],
)
def test_each_sampler_is_exact_with_every_coupling_on(tmp_path, sampler, n):
    result = run("sample", tmp_path / "a", "smoke", sampler=sampler, n=n, seed=SEED, **MIXED)
    assert result.fields()[:].shape == (n, 8, 12)
    assert_level_agrees(result.levels[8], EXACT)
    assert_passes_its_checks(result.summary)

    # A sampler that took the action for even would make these fields.
    signs = rng_of(0).choice(np.float32([-1, 1]), (n, 1, 1))
    np.save(tmp_path / "flipped.npy", signs * result.fields()[:])
    flipped = run("analyze", tmp_path / "b", input=tmp_path / "flipped.npy", **MIXED)
    assert_disagrees(pulls_against(flipped.levels[8], EXACT))


@pytest.mark.slow
def test_four_dimensions_agree_with_the_table(tmp_path):
    result = run("sample", tmp_path, dim=4, L=8, kappa=0.134, n=768, store="none", seed=SEED)
    assert_level_agrees(result.levels[8], row_of(dim=4, L=8))


@pytest.mark.slow
def test_a_cascade_in_a_field_agrees_with_the_table(tmp_path):
    result = run("cascade", tmp_path, L=64, h=0.001, n=2048, store="none", seed=SEED)
    assert result.couplings(32)["h"] == pytest.approx(0.001 * 2 ** (15 / 8))
    assert_cascade_agrees(result.levels[64], row_of(h=0.001))
    assert_passes_its_checks(result.summary)


@pytest.mark.slow
def test_an_oblong_cascade_of_the_improved_action_doubles_every_axis(tmp_path):
    result = run(
        "cascade", tmp_path, "improved", L=32, T=16, n=256, seed=SEED, cascade={"root_L": 16}
    )
    assert [result.shape(size) for size in result.levels] == [(16, 8), (32, 16)]
    assert result.summary["model"]["name"] == "corrected-improved-2d"
    assert_passes_its_checks(result.summary)
    assert "assume the exponents of the Ising class" in " ".join(result.summary["notes"])

    levels = [(entry, result.measurements(size)) for size, entry in result.levels.items()]
    theory, ladder = phi4rg.Action(**result.couplings()), result.summary["ladder"]
    ladder["shipped"] = False  # as if this run had measured it
    assert "tricritical" not in " ".join(verdict(levels, 2, theory, ladder)["warnings"])
    ladder["U4"]["value"] = 0.59
    assert "tricritical" in " ".join(verdict(levels, 2, theory, ladder)["warnings"])


def test_a_cascade_takes_further_couplings_a_field_and_an_oblong_lattice(tmp_path):
    theory = {"hop2": -0.0625, "kappa": "critical", "h": 0.001}
    result = run("cascade", tmp_path, "smoke", T=16, seed=SEED, **theory)
    assert [result.shape(size) for size in result.levels] == [(16, 8), (32, 16)]
    assert result.couplings(16)["h"] == pytest.approx(0.001 * 2 ** (15 / 8))
    assert result.summary["model"]["name"] == "corrected-improved-2d"
    assert_passes_its_checks(result.summary)


@pytest.mark.parametrize(
    ("size", "slower", "roots"),
    [(512, 1, (32, "wolff")), (4096, 1, (64, "wolff")), (512, 4, (32, "ddhmc"))],
)
def test_roots_follow_their_cost(size, slower, roots):
    settings = {"hop2": -0.0625, "L": size}
    request = resolve(settings, settings)
    ladder = phi4rg.shipped_ladder(request.family)
    clusters, local = ladder.slowing
    slowing = clusters._replace(tau=slower * clusters.tau), local
    chosen = choose_roots(request, dataclasses.replace(ladder, slowing=slowing))
    assert (chosen.size, chosen.sampler.name) == roots
    assert request.identity["cascade.root_L"] == "auto"


def test_rare_divergences_of_a_large_lattice_do_not_warn(ensemble):
    def warns(size, **domain):
        entry = ensemble.levels[16] | {"L": size, "T": size, "divergences": 30} | domain
        return "diverged" in str(verdict([(entry, ensemble.measurements())], 2, 1.0)["warnings"])

    assert (warns(16), warns(512)) == (True, False)
    assert warns(512, moving_sites=128**2)


@pytest.mark.slow
def test_a_metastable_phase_is_flagged(tmp_path):
    three_wells = {"kappa": 0.1, "lam": -4.0, "lam6": 0.5, "L": 8, "n": 64, "sampler": "ddhmc"}
    result = run(
        "sample", tmp_path, "smoke", seed=SEED, sample={"thin": 4, "burn_in": 64}, **three_wells
    )
    assert "first-order transition" in " ".join(result.summary["warnings"])


def test_a_jump_is_not_taken_for_a_critical_point():
    def curve(size):
        rng, runs = np.random.default_rng(size), []
        for index, kappa in enumerate(np.linspace(0.1, 0.12, 8)):
            # Two phases that coexist: ever more of the fields are ordered.
            ordered = rng.random(4000) < 0.01 * 1.9**index
            m2 = (ordered * 150 + rng.normal(size=4000) ** 2) / size**2
            runs.append(
                Series(kappa, np.zeros(4000), m2, np.full(4000, 64 / size**2 / 400 * size**2))
            )
        return InvariantCurves(size, 2, runs)

    with pytest.raises(phi4rg.UserError, match="first-order"):
        match(curve(16), curve(16), phi4rg.Action(lam=-4.0, lam6=0.5))


def test_a_stored_potential_is_checked_and_never_imported(tmp_path):
    result = run("analyze", tmp_path / "a", input=STORED / "run")
    assert result.couplings() == phi4rg.load(STORED / "run").couplings()
    assert "needs potential=" in " ".join(result.summary["notes"])
    with pytest.raises(phi4rg.UserError, match="give that potential yourself"):
        run("analyze", tmp_path / "b", input=STORED / "fields.npz")
    with pytest.raises(phi4rg.UserError, match=r"made with potential=gone\.py:ripple"):
        run("analyze", tmp_path / "b", input=STORED / "fields.npz", potential=jnp.cos)
    with pytest.raises(phi4rg.UserError, match=r"made with hop2=-0\.1"):
        run("train", tmp_path / "b", input=STORED / "run")

    given = {"input": STORED / "fields.npz", "potential": lambda phi: jnp.cos(3 * phi) / 10}
    again = run("analyze", tmp_path / "b", **given)
    for name, values in result.measurements().items():
        np.testing.assert_allclose(again.measurements()[name], values, atol=1e-5)


@pytest.mark.parametrize("half", [True, False])
def test_fields_are_read_in_their_own_mass_convention(tmp_path, ensemble, half):
    mass2, quartic, scale = phi4rg.to_mass(CRITICAL, 2, half=half)
    np.save(tmp_path / "theirs.npy", scale * ensemble.fields()[:])
    theirs = {"mass2": mass2, "quartic": quartic, "half": half}
    for name, source in {"theirs": tmp_path / "theirs.npy", "ours": ensemble.path / "L16"}.items():
        result = run("analyze", tmp_path / name, input=source, **theirs)
        assert result.couplings() == pytest.approx(CRITICAL.couplings)
        phi2 = result.measurements()["phi2"]
        np.testing.assert_allclose(phi2, ensemble.measurements()["phi2"], rtol=1e-5)
        assert_passes_its_checks(result.summary)
