"""Ladders whose coarser levels have another lam, and the models that serve them."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev

import phi4rg
from phi4rg.lattice.couplings import are_in_one_region, centre_of_region
from phi4rg.rg.critical_lattice import JACKKNIFE_BINS
from phi4rg.rg.running import standard_ladder
from phi4rg.rg.trajectory import fit_smooth_function
from phi4rg.settings.resolve import resolve
from phi4rg.store.accuracy import load_accuracy
from phi4rg.store.cards import read_card, shipped_models
from phi4rg.store.ladders import PRETRAINED, load_ladder, save_ladder
from phi4rg.store.running_models import (
    RUNNING_MODELS,
    interpolated_model,
    interpolation_weights,
)
from phi4rg.store.trajectories import shipped_trajectory
from tests.helpers import SEED, assert_cascade_agrees, pulls_against, rng_of, run
from tests.pulls import assert_agrees, assert_disagrees, assert_passes_its_checks

WEAK = {"mass2": -0.7210, "quartic": 0.125, "half": True}
# tuned 2 32 0.280906272 0.039454167 400000 4 1, which is that action. Gamma-method errors.
EXACT = {
    "phi2": (1.391502, 0.00078),
    "phi4": (4.112287, 0.0034),
    "G10": (0.9845007, 0.00086),
    "action_density": (0.3771919, 0.00011),
    "chi": (606.4298, 1.4),
    "G_pmin": (20.84705, 0.067),
    "U4": (0.5956056, 0.00048),
}
# tuned 3 16 0.190815794 0.145642668 200000 4 1, which is experiment=model_a at this mass2.
MODEL_A_MASS2 = -2.28587
MODEL_A_EXACT = {
    "phi2": (0.658844, 0.0002),
    "phi4": (1.028794, 0.00052),
    "G10": (0.2328901, 0.00025),
    "action_density": (0.4957768, 6.9e-05),
    "chi": (243.6385, 1.3),
    "G_pmin": (14.17323, 0.024),
    "U4": (0.433063, 0.0016),
}
LAMS = st.floats(0.005, 2)
DIMS = st.sampled_from(sorted(RUNNING_MODELS))


def ladder_of(lam, dim=2):
    return standard_ladder(shipped_trajectory(dim), lam)


def test_a_smooth_fit_follows_the_function_and_averages_the_noise():
    positions = np.linspace(-1, 1, 41)
    truth = np.exp(positions)
    bins = truth[:, None] + rng_of(0).normal(0, 0.04, (len(positions), JACKKNIFE_BINS))
    without_one = (bins.sum(1, keepdims=True) - bins) / (JACKKNIFE_BINS - 1)
    samples = np.column_stack([bins.mean(1), without_one])
    fitted = chebyshev.chebval(positions, fit_smooth_function(positions, samples)[:, 0])
    assert np.std(fitted - truth) < 0.9 * np.std(samples[:, 0] - truth)


@given(LAMS, DIMS)
def test_the_coarser_levels_approach_the_shipped_theory(lam, dim):
    fixed_lam = shipped_trajectory(dim).fixed_point.lam
    distances = [abs(np.log(x.lam / fixed_lam)) for x in ladder_of(lam, dim).ladders(24)]
    assert distances == sorted(distances, reverse=True)
    assert distances[-1] == 0


def test_a_blocking_makes_a_weak_coupling_four_times_stronger_and_leaves_its_field_alone():
    """In two dimensions the quartic coupling is a squared mass, and Phi has no dimension."""
    ladder = ladder_of(0.005)
    fine, coarse = (
        phi4rg.to_mass(phi4rg.Theory(x.kappa_critical, x.lam), 2, half=True)
        for x in ladder.ladders(1)
    )
    # The coarser level has lambda = 0.3, whose loops differ by some percent from the continuum's.
    assert coarse.quartic / fine.quartic == pytest.approx(4, rel=0.1)
    assert ladder.rescaling * coarse.field_scale / fine.field_scale == pytest.approx(1, abs=0.01)


def test_the_critical_point_of_model_a_is_where_large_exact_lattices_have_it():
    """tuned.c has the Ising xi / L at kappa = 0.19086(1) for L = 32 and 64."""
    critical = ladder_of(0.145643, dim=3).critical
    assert critical.error < 1e-5
    assert critical.kappa == pytest.approx(0.19087, abs=2e-5)


@given(LAMS, DIMS)
def test_every_level_of_a_critical_cascade_is_critical(lam, dim):
    ladder = ladder_of(lam, dim)
    critical_kappas = [x.kappa_critical for x in ladder.ladders(3)]
    assert [rung.kappa for rung in ladder.rungs(ladder.kappa_critical, 3)] == critical_kappas


def test_a_running_ladder_reads_back(tmp_path):
    save_ladder(tmp_path / "ladder.json", ladder_of(0.02))
    assert load_ladder(tmp_path / "ladder.json") == ladder_of(0.02)


def test_a_ladder_that_is_moved_to_a_nearby_lam_has_the_critical_point_there():
    here, there = ladder_of(0.05), ladder_of(0.0505)
    change = there.kappa_critical - here.kappa_critical
    assert here.moved_to(0.0505).kappa_critical == pytest.approx(
        there.kappa_critical, abs=change / 20
    )


@given(st.floats(1e-6, 100))
def test_a_lam_is_near_the_centre_of_its_region(lam):
    centre = centre_of_region(lam)
    assert are_in_one_region(lam, centre)
    assert centre_of_region(centre) == centre


@given(LAMS)
def test_the_interpolation_is_exact_for_a_cubic_in_log_lam(lam):
    weights = interpolation_weights(np.geomspace(0.005, 2, 7).tolist(), lam, points=4)
    interpolated = sum(weight * np.log(point) ** 3 for point, weight in weights.items())
    assert interpolated == pytest.approx(np.log(lam) ** 3, abs=1e-8)


@pytest.mark.parametrize(("dim", "name"), RUNNING_MODELS.items())
def test_the_shipped_models_were_made_for_the_shipped_trajectory(dim, name):
    cards = [read_card(path.parent) for path in (PRETRAINED / name).glob("*/model.json")]
    assert {0.005, 2.0} <= {card.lam for card in cards}
    for card in cards:
        ladder = ladder_of(card.lam, dim)
        assert card.coarse_lam == pytest.approx(ladder.coarser.lam, rel=1e-4)
        assert card.kernel.total == pytest.approx(ladder.rescaling, rel=1e-4)
        assert load_accuracy(card.path, card.checksum)


@pytest.mark.parametrize("name", RUNNING_MODELS.values())
def test_each_shipped_model_names_a_shipped_one_as_its_start(name):
    folders = [path.parent for path in (PRETRAINED / name).glob("*/model.json")]
    shipped = {f"phi4rg/pretrained/{name}/{folder.name}" for folder in folders}
    starts = {read_card(folder).training["command"].rpartition(" model=")[2] for folder in folders}
    assert starts
    assert starts <= shipped | set(shipped_models())


def test_the_interpolation_passes_through_a_stored_model():
    stored = phi4rg.load_model(PRETRAINED / "running-2d" / "lam-0.1")
    jax.tree.map(np.testing.assert_allclose, interpolated_model(2, 0.1), stored)


def test_a_weakly_coupled_cascade_agrees_with_exact_fields(tmp_path):
    cache = tmp_path / "cache"
    small = {"L": 32, "cascade": {"root_L": 16, "sweeps": 16}, "block_sites": 32768, "store": "all"}
    result = run("cascade", tmp_path / "run", n=4096, seed=SEED, cache=cache, **small, **WEAK)
    assert_cascade_agrees(result.levels[32], EXACT)
    assert_passes_its_checks(result.summary)
    assert result.couplings(16)["lam"] > 4 * result.couplings(32)["lam"]
    assert result.stated_couplings() == {"mass2": -0.721, "quartic": 0.125}
    assert "quartic=0.125" in phi4rg.report(result.summary)
    assert not list(cache.glob("model-*")) + list(cache.glob("ladder-*"))

    # The model of lam = 1 rescales the same roots by the Ising exponent, which is wrong here.
    theory = phi4rg.Theory(**result.couplings())
    coarse = phi4rg.Theory(**result.couplings(16))
    roots = result.fields(16)[:]
    keys = jax.random.split(jax.random.key(SEED), len(roots))
    level = phi4rg.Level(theory, result.levels[32]["dt"], 16)
    _, columns = jax.jit(lambda: phi4rg.rise(keys, roots, phi4rg.load_model(), coarse, level))()
    wrong = {"observables": phi4rg.estimates(columns, 32, 2)}
    assert_disagrees(pulls_against(wrong, EXACT))


def test_a_cascade_of_model_a_agrees_with_exact_fields(tmp_path):
    cache = tmp_path / "cache"
    settings = {"mass2": MODEL_A_MASS2, "L": 16, "n": 2048, "seed": SEED, "store": "none"}
    result = run("cascade", tmp_path / "run", "model_a", cache=cache, **settings)
    assert_cascade_agrees(result.levels[16], MODEL_A_EXACT)
    assert result.couplings(8)["lam"] > 1.5 * result.couplings(16)["lam"]
    assert not list(cache.glob("model-*")) + list(cache.glob("ladder-*"))


@pytest.mark.parametrize(
    ("settings", "is_running"),
    [
        ({"lam": 0.5}, True),
        ({"lam": 0.5, "lam6": 0.1}, True),
        ({"lam": 1.0}, False),
        ({"hop2": -0.0625}, False),
        ({"lam": 0.5, "kernel": "paper"}, False),
        ({"lam": 0.5, "stage": "train"}, False),
        ({"lam": 0.5, "dim": 3}, True),
        ({"lam": 1.1, "dim": 3}, False),
        ({"lam": 0.5, "dim": 4}, False),
    ],
)
def test_the_kind_of_ladder_follows_what_a_run_brings(settings, is_running):
    assert bool(resolve(settings, settings).settings.matching.running) == is_running


@pytest.mark.parametrize(
    ("settings", "kappa"),
    [
        ({"matching.n": 20000}, 0.340301),
        ({"hop2": -0.0625, "matching.n": 20000}, "critical"),
        ({"hop2": -0.0625, "matching.running": True}, "critical"),
    ],
)
def test_a_critical_run_waits_for_a_critical_point_that_it_measures_anew(settings, kappa):
    settings = settings | {"kappa": "critical"}
    assert resolve(settings, settings).settings.kappa == kappa


def test_a_run_that_was_begun_with_a_fixed_ladder_keeps_it(tmp_path, monkeypatch):
    settings = {"lam": 0.5, "out": str(tmp_path)}
    with monkeypatch.context() as without_trajectory:
        without_trajectory.setattr("phi4rg.settings.ladders.trajectory_for", lambda *_: None)
        identity = resolve(settings, settings).identity
    assert resolve(settings, settings).identity != identity
    record = {"format": 2, "identity": identity, "counts": {}, "finished": False, "decided": {}}
    (tmp_path / "run.json").write_text(json.dumps(record))
    assert resolve(settings, settings).identity == identity


@pytest.mark.slow
def test_a_new_theory_trains_its_last_doubling_once_for_a_region(tmp_path, capsys):
    settings = {"lam6": 1e-6, "cache": tmp_path / "cache", "progress": True, "L": 64, "seed": SEED}
    first = run("cascade", tmp_path / "a", "smoke", lam=0.05, **settings)
    assert "first has to locate the critical point" in capsys.readouterr().err
    assert "lam6" not in first.couplings(32)
    assert first.couplings(64)["lam"] < first.couplings(32)["lam"] < first.couplings(16)["lam"]
    # So small a lam6 moves kappa_cr by far less than this error.
    critical = first.summary["critical"]
    assert critical["error"] < 3e-4
    assert_agrees((critical["value"] - ladder_of(0.05).kappa_critical) / critical["error"])

    nearby = run("cascade", tmp_path / "b", "smoke", lam=0.0502, **settings)
    assert "first has to" not in capsys.readouterr().err
    assert nearby.summary["critical"]["value"] > critical["value"]
    assert len(list(settings["cache"].glob("model-*"))) == 1
