"""A model's accuracy: its file, the errors that are built from it, and the sweeps that it asks."""

import dataclasses
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from phi4rg.analysis.means import mean_of
from phi4rg.analysis.model_errors import DoublingConditions, accumulated_errors, error_of_observable
from phi4rg.engine.plan import LevelPlan, SweepPlan
from phi4rg.engine.walkers import Lattice
from phi4rg.lattice.spectra import spectrum_names
from phi4rg.rg.accuracy import LOCAL_MEANS, Accuracy, Deviation, OffCriticalTrial
from phi4rg.store.accuracy import ACCURACY, load_accuracy, save_accuracy
from phi4rg.store.cards import read_card, shipped_models
from phi4rg.tuning.level_pilot import with_sweeps_for
from tests.helpers import (
    CRITICAL,
    SEED,
    pulls_against,
    reference_of,
    run,
    with_larger_fields,
)
from tests.pulls import assert_agrees, assert_disagrees

SWEEPS = (1, 2, 4, 8, 16, 32)
NAMES = ("chi", *LOCAL_MEANS, *spectrum_names((64, 64)))


def accuracy_with(error=0.0, **after_one_sweep):
    """An accuracy of L=64 in which the named deviations fall as 1 / sweeps; the rest are 0."""
    deviations = {
        name: tuple(Deviation(after_one_sweep.get(name, 0) / count, error) for count in SWEEPS)
        for name in NAMES
    }
    changes = np.diff([deviation.value for deviation in deviations["action_density"]])
    without_chi = {name: row for name, row in deviations.items() if name != "chi"}
    return Accuracy(
        L=64,
        n=1000,
        trajectory_length=1.6,
        relaxation_time=2.0,
        sweeps=SWEEPS,
        deviations=deviations,
        off_critical_trials=(OffCriticalTrial(-0.04, without_chi),),
        action_changes=tuple(Deviation(float(change), error) for change in changes),
        root_shift=Deviation(0.2, 0.1),
    )


def doublings_with(accuracy, *sweeps):
    return [DoublingConditions(accuracy, count) for count in sweeps]


@given(st.floats(0, 1000))
def test_a_deviation_lies_between_its_measurements_and_is_held_beyond_them(sweeps):
    value, _ = accuracy_with(chi=1.0).deviation("chi", sweeps)
    within = min(max(sweeps, 1), 32)
    assert 2 ** -math.ceil(math.log2(within)) - 1e-9 <= value
    assert value <= 2 ** -math.floor(math.log2(within)) + 1e-9


def test_each_octave_inherits_the_errors_of_the_same_waves_below():
    # At L=64, E_0 has wavelengths up to 64 sites, E_1 up to 32, and G_2 up to 16.
    accuracy = accuracy_with(chi=0.008, E_0=0.08, E_1=-0.04, G_2=0.016, phi2=0.8)
    errors = accumulated_errors((256, 256), doublings_with(accuracy, 8, 4))
    resolved = {name: error.drift for name, error in errors.items()}
    assert resolved["chi"] == resolved["G_0"] == pytest.approx(0.001 + 0.002)
    assert resolved["E_0"] == resolved["E_1"] == pytest.approx(0.01 + 0.02)
    assert resolved["E_2"] == pytest.approx(0.01 + 0.01)  # the signs differ, and do not cancel
    assert [resolved[f"G_{octave}"] for octave in (3, 4, 5)] == pytest.approx([0.004, 0.002, 0])
    assert resolved["phi2"] == pytest.approx(0.1 + 0.2 / 2)


@pytest.mark.parametrize(
    ("distance", "value", "error"),
    [
        (0.01, -0.3, math.hypot(0.8, 0.3)),
        (0, 0.1, 0.4),
        (-0.005, 0.3, 0.25),
        (-0.01, 0.5, 0.3),
        (-0.025, 0.35, math.hypot(0.15, 0.1)),
        (-0.04, 0.2, 0.2),
    ],
)
def test_a_deviation_is_linear_in_kappa_between_the_trials(distance, value, error):
    trials = (
        OffCriticalTrial(-0.01, accuracy_with(error=0.3, phi2=0.5).deviations),
        OffCriticalTrial(-0.04, accuracy_with(error=0.2, phi2=0.2).deviations),
    )
    critical = accuracy_with(error=0.4, phi2=0.1, chi=0.2)
    accuracy = dataclasses.replace(critical, off_critical_trials=trials)
    assert accuracy.deviation("phi2", 1, distance) == pytest.approx((value, error))
    assert accuracy.deviation("chi", 1, distance) == pytest.approx((0.2, 0.4))


@pytest.mark.parametrize(
    ("name", "error"), [("G_2", 0), ("G_3", 3 * 0.2 / 2), ("G_5", 3 * 0.2 / 2)]
)
def test_short_waves_follow_the_action_density_that_they_inherit(name, error):
    shape = (64, 64)
    errors = accumulated_errors(shape, doublings_with(accuracy_with(action_density=0.8), 8, 4))
    columns = {"action_density": np.random.default_rng(SEED).normal(size=100)}
    octave = mean_of(10 + 3 * columns["action_density"])
    assert error_of_observable(name, octave, errors, columns, shape) == pytest.approx((error, 0))


def test_each_doubling_counts_with_the_accuracy_of_its_model():
    last = DoublingConditions(accuracy_with(chi=0.008), sweeps=8)
    first = DoublingConditions(accuracy_with(chi=0.08), sweeps=8)
    assert accumulated_errors((128, 128), [last, first])["chi"].drift == pytest.approx(0.011)


def test_a_deviation_within_its_noise_is_quoted_as_the_resolution():
    accuracy = accuracy_with(error=0.003, chi=0.008)
    errors = accumulated_errors((128, 128), doublings_with(accuracy, 8, 8))
    assert errors["chi"] == pytest.approx((0, 0.006))


@pytest.mark.parametrize(
    ("deviation", "error", "relaxation_time", "sweeps"),
    [
        (0.001, 0, 2.0, 8),  # the usual sweeps are enough
        (0.003, 0, 2.0, 16),
        (0.003, 0, 2.05, 16),  # a pilot's noise adds none
        (0.003, 0.001, 2.0, 8),  # nor does a deviation that is not resolved
        (0.003, 0, 20.0, 160),  # a sampler that is ten times slower
        (0.02, 0, 2.0, 100),  # beyond the measurement
    ],
)
def test_the_sweeps_follow_the_measured_deviation(deviation, error, relaxation_time, sweeps):
    accuracy = accuracy_with(error, action_density=deviation)
    piloted = SweepPlan(dt=0.2, sweeps=8, relaxation_time=relaxation_time)
    assert with_sweeps_for(piloted, accuracy, tolerance=2e-4).sweeps == sweeps


def test_no_sweeps_are_spent_on_what_they_do_not_change():
    constant = (Deviation(0.003, 0),) * len(SWEEPS)
    accuracy = accuracy_with()
    stuck = dataclasses.replace(
        accuracy, deviations=dict(accuracy.deviations) | {"action_density": constant}
    )
    assert stuck.sweeps_for(tolerance=2e-4, fewest=8) == 8


def test_a_shorter_trajectory_or_a_slower_sampler_is_worth_fewer_sweeps():
    def worth(updates):
        lattice = Lattice(32, 2, CRITICAL, phi4rg.Sampler())
        return LevelPlan(
            lattice, 1, rethermalization=updates, accuracy=accuracy_with()
        ).trial_sweeps

    assert worth(SweepPlan(dt=0.2, sweeps=8)) == pytest.approx(8)
    assert worth(SweepPlan(dt=0.1, sweeps=8)) == pytest.approx(2)
    assert worth(SweepPlan(dt=0.2, sweeps=80, relaxation_time=20.0)) == pytest.approx(8)


def test_the_file_reads_back_for_its_own_model_alone(tmp_path):
    accuracy = accuracy_with(error=0.1, chi=0.5)
    assert load_accuracy(tmp_path, "abc") is None
    save_accuracy(tmp_path, accuracy, "abc")
    assert load_accuracy(tmp_path, "abc") == accuracy
    assert load_accuracy(tmp_path, "another") is None


@pytest.mark.parametrize(
    "damage",
    [
        {"sweeps": [1, 2, 3]},
        {"L": 128},
        {"n": 0},
        {"relaxation_time": "fast"},
        {"root_shift": [0.2, -1]},
        {"root_shift": [0.2]},
        {"action_changes": []},
        {"deviations": {}},
        {"off_critical_trials": []},
        {"off_critical_trials": [{"distance": -0.04, "deviations": {}}]},
    ],
    ids=str,
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    save_accuracy(tmp_path, accuracy_with(), "abc")
    path = tmp_path / ACCURACY
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(phi4rg.UserError, match="is not a model's accuracy"):
        load_accuracy(tmp_path, "abc")


@pytest.mark.parametrize("name", shipped_models())
def test_every_shipped_model_has_the_accuracy_of_its_weights(name):
    card = read_card(name)
    assert len(load_accuracy(card.path, card.checksum).off_critical_trials) == 2


def test_the_errors_of_a_model_are_measured_once_and_cover_its_fault(tmp_path, model, capsys):
    faulty = with_larger_fields(model, 1.03)
    settings = {"n": 1024, "seed": SEED, "store": "none", "progress": True, "model": faulty}
    settings |= {"cascade": {"sweeps": 4}, "accuracy": {"n": 1024, "sweeps": 8}}
    result = run("cascade", tmp_path / "first", "smoke", **settings)
    assert "Comparing the model's doublings with exact fields" in capsys.readouterr().err
    level = result.levels[32]
    assert_disagrees(pulls_against(level, reference_of(level)))
    assert_agrees(pulls_against(level, reference_of(level), systematic=True))
    action_density = level["observables"]["action_density"]
    deviation = action_density["value"] - reference_of(level)["action_density"][0]
    assert 0.5 < action_density["systematic"] / abs(deviation) < 2

    again = run("cascade", tmp_path / "second", "smoke", **settings | {"n": 16})
    assert "Comparing" not in capsys.readouterr().err
    assert again.summary["accuracy"] == result.summary["accuracy"]


def test_a_fault_that_is_absent_at_the_critical_point_is_measured_and_covered(tmp_path, model):
    faulty = model._replace(flow=model.flow.with_slope(8 * model.flow.slope[...]))
    settings = {"L": 64, "kappa": 0.33, "n": 512, "seed": SEED, "store": "none", "model": faulty}
    settings["cascade"] = {"root_L": 32, "sweeps": 4}
    settings["accuracy"] = {"L": 32, "n": 2048, "sweeps": 8}
    level = run("cascade", tmp_path, **settings).levels[64]
    assert_disagrees(pulls_against(level, reference_of(level)))
    assert_agrees(pulls_against(level, reference_of(level), systematic=True))


def test_a_stored_accuracy_serves_unless_a_finer_one_is_asked_for(tmp_path, model, smoke_cascade):
    stored = smoke_cascade.summary["accuracy"]
    in_memory = run("cascade", tmp_path / "a", "smoke", n=16, model=model, accuracy={"n": 1024})
    assert in_memory.summary["accuracy"] == stored
    other_size = {"L": 32, "n": 1024, "sweeps": 8}
    measured = run("cascade", tmp_path / "b", "smoke", n=16, accuracy=other_size)
    assert [measured.summary["accuracy"][key] for key in ("L", "n")] == [32, 1024]
