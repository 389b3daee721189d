"""Cascades of several components against vector.c, and the check of their Goldstone modes."""

import numpy as np
import pytest

import phi4rg
from experiments.actions import VECTOR_THEORY
from phi4rg.analysis.model_errors import DoublingConditions, accumulated_errors
from phi4rg.analysis.systematics import unrepaired_share
from phi4rg.settings.resolve import resolve
from phi4rg.store.accuracy import load_accuracy
from phi4rg.store.cards import read_card
from tests.helpers import (
    SEED,
    assert_cascade_agrees,
    rng_of,
    run,
    settings_of_vector_row,
    vector_row,
)
from tests.pulls import assert_passes_its_checks


def status_of_goldstone_check(summary):
    (check,) = (x for x in summary["checks"] if x["name"] == "Goldstone modes")
    return check["status"]


@pytest.mark.parametrize("name", VECTOR_THEORY)
def test_each_preset_has_a_shipped_ladder_and_a_calibrated_model(name):
    theory = VECTOR_THEORY[name]
    assert phi4rg.shipped_ladder(theory, 3).kappa_critical == pytest.approx(float(theory.kappa))
    flow = phi4rg.load_model(name).flow
    assert flow.architecture.components == theory.field.components
    assert flow.is_calibrated


def test_waves_beyond_the_trial_lattice_count_fewer_sweeps():
    card = read_card("chiral")
    accuracy = load_accuracy(card.path, card.checksum)
    doubling = DoublingConditions(accuracy, sweeps=8, overrelaxes=True)
    errors = accumulated_errors((2 * accuracy.L,) * 3, [doubling])
    assert errors["E_1"].unseen == accuracy.deviation("E_0", 8).error
    assert errors["E_0"].unseen == accuracy.deviation("E_0", 4).error
    assert errors["specific_heat"].unseen == accuracy.deviation("E_0", 2).error
    assert errors["chi"].unseen == accuracy.deviation("chi", 2).error


def test_a_drift_of_chi_counts_as_far_as_a_level_remembers_its_roots():
    roots, unrelated = rng_of(0).normal(1, 0.1, (2, 10_000))
    assert unrepaired_share({"m2": roots}, {"m2": roots + unrelated / 2}) == 1
    assert unrepaired_share({"m2": roots}, {"m2": unrelated}) < 0.1
    assert unrepaired_share({"m": roots}, {"m": unrelated}) == 1  # one component


@pytest.mark.slow
@pytest.mark.xdist_group("chiral")
@pytest.mark.parametrize(
    "point",
    [{"kappa": 0.286966, "h": 0}, {"kappa": 0.292, "h": 0}, {"h": 0.002273}],
    ids=["critical", "broken", "field"],
)
def test_a_chiral_cascade_agrees_with_the_reference(tmp_path, point):
    row = vector_row(L=32, lam=0.329399, **point)
    settings = settings_of_vector_row(row) | {"n": 128, "store": "none", "seed": SEED}
    result = run("cascade", tmp_path, **settings)
    assert list(result.levels) == [16, 32]
    is_critical = point == {"kappa": 0.286966, "h": 0}
    assert (result.levels[32]["sweeps"] == 4) == is_critical
    compared = ("phi2", "phi4", "G10", "action_density", "chi", "G_pmin")
    assert_cascade_agrees(result.levels[32], {name: row["observables"][name] for name in compared})
    assert_passes_its_checks(result.summary)


@pytest.mark.slow
def test_goldstone_modes_with_the_wrong_power_fail_their_check(tmp_path):
    """The long waves across m are damped, as a cascade with too stiff roots would leave them."""
    settings = {"components": 3, "dim": 3, "kappa": 0.4, "lam": 1.0, "L": 8}
    exact = run("sample", tmp_path / "exact", n=512, seed=SEED, **settings)
    assert status_of_goldstone_check(exact.summary) == "passed"

    fields = exact.fields()[:]
    m = fields.mean((1, 2, 3), keepdims=True)
    direction = m / np.linalg.norm(m, axis=-1, keepdims=True)
    waves = fields.mean((2, 3), keepdims=True) - m
    across = waves - direction * (waves * direction).sum(-1, keepdims=True)
    np.save(tmp_path / "damped.npy", fields - 0.3 * across)
    damped = run("analyze", tmp_path / "damped", input=tmp_path / "damped.npy", **settings)
    assert status_of_goldstone_check(damped.summary) == "failed"
    assert any("Goldstone" in warning for warning in damped.summary["warnings"])


@pytest.mark.slow
def test_a_short_training_learns_and_its_model_records_the_components(tmp_path):
    train = {"steps": 100, "roots": 64, "order": "d001-d010-d100-d011-d101-d110-d111"}
    settings = {"L": 8, "n": 256, "train": train, "seed": SEED}
    result = run("train", tmp_path, "xy", **settings)
    losses = [row["held_out_loss"] for row in result.summary["train"]["history"]]
    assert min(losses) < losses[0] - 0.1
    assert result.model().flow.architecture.components == 2
    with pytest.raises(phi4rg.UserError, match="components"):
        other = {"dim": 3, "components": 3, "lam": 4.5, "kappa": 0.343, "model": str(tmp_path)}
        resolve(other, other)
