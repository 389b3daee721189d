"""A calibration mends a model against exact fields, and what is left is measured and stored."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from phi4rg.store.accuracy import load_accuracy
from phi4rg.store.cards import read_card
from phi4rg.tuning.calibration import affordable_sites, gauss_newton_step
from tests.helpers import SEED, run, with_larger_fields
from tests.pulls import assert_agrees, assert_disagrees


@given(st.integers(0, 2**31))
def test_a_step_minimizes_the_deviations_and_its_cost(seed):
    rng = np.random.default_rng(seed)
    deviations, tolerances = rng.normal(size=6), rng.uniform(0.1, 1, 6)
    response = rng.normal(size=(6, 4))

    def cost(step):
        return np.sum(((deviations + response @ step) / tolerances) ** 2) + step @ step / 0.5**2

    step = gauss_newton_step(deviations, tolerances, response, radius=0.5)
    assert all(cost(step) < cost(step + change) for change in rng.normal(0, 1e-3, (8, 4)))
    along_one = gauss_newton_step(deviations, tolerances, response, 0.5, only_strongest=True)
    assert cost(step) < cost(along_one) < min(cost(0.99 * along_one), cost(1.01 * along_one))


def test_exact_fields_that_are_slow_to_sample_shrink_a_calibration():
    assert affordable_sites(1000, cost_of_exact_field=8) == 1000
    assert affordable_sites(1000, cost_of_exact_field=128) == 250


@pytest.fixture
def calibrated(tmp_path, ensemble):
    """Give a function that calibrates a model. The one named `bad` makes fields 5% too large."""
    phi4rg.save_model(
        tmp_path / "bad", with_larger_fields(phi4rg.load_model("joint-2d"), 1.05), 1.0
    )

    def calibrate(model, out, million_sites):
        settings = {
            "train": {"steps": 0, "calibration": million_sites, "roots": 256},
            "accuracy": {"L": 32, "n": 2048, "sweeps": 8},
            "input": ensemble.path,
            "model": tmp_path / model,
        }
        return run("train", tmp_path / out, "smoke", L=16, n=600, seed=SEED, **settings)

    return calibrate


def pulls_left(result):
    """The deviations of chi and of the action density on fresh fields, over their errors.

    The calibration's own noise stays in the model, so its errors count too.
    """
    train = result.summary["train"]
    accuracy = train["accuracy"]
    pulls = {}
    for name in ("chi", "action_density"):
        value, error = accuracy["deviations"][name][accuracy["sweeps"].index(8)]
        noise = train["calibration"]["rounds"][-1][name]["error"] if "calibration" in train else 0
        pulls[name] = value / np.hypot(error, noise)
    return pulls


@pytest.mark.xdist_group("training")
def test_a_calibration_mends_a_model_that_rescales_wrongly(calibrated):
    plain = calibrated("bad", "plain", 0)
    assert_disagrees(pulls_left(plain))
    assert plain.model().flow.slope is None

    mended = calibrated("bad", "mended", 8)
    assert_agrees(pulls_left(mended))
    assert mended.model().flow.slope is not None
    assert "before each calibrating step" in phi4rg.report(mended.summary, full=True)
    assert "How far one doubling lies from exact fields" in phi4rg.report(mended.summary)
    card = read_card(mended.path)
    assert load_accuracy(card.path, card.checksum).n == 2048

    # Measuring it again keeps its weights, and finds the figures of merit that it has recorded.
    measured = calibrated("mended", "measured", 0)
    assert read_card(measured.path).checksum == card.checksum
    for figure in ("held_out_loss", "log_w"):
        assert measured.summary["train"][figure] == pytest.approx(card.training[figure], rel=1e-4)
