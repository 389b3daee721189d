"""Spectra, their check, and the calibration and conditioning of models."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from experiments.reference import spectra
from phi4rg.analysis.checks import verdict
from phi4rg.cascade import propose
from phi4rg.lattice.spectra import measure_spectra, mode_counts, octave_spectrum
from phi4rg.samplers.cluster import cluster_means
from phi4rg.tuning import calibration
from tests.helpers import (
    CRITICAL,
    SEED,
    key_of,
    pull_of,
    pulls,
    random_fields,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
    assert_passes_its_checks,
)

_spectra = jax.jit(measure_spectra)


@given(st.integers(0, 2**31), st.sampled_from([(32, 32), (12, 12), (8, 8, 8)]))
def test_spectra_are_those_of_the_reference(seed, shape):
    fields = random_fields(seed, 2, *shape)
    theirs = spectra.rows(iter([fields]), len(shape), shape[0], *CRITICAL)[:, 3:]
    ours = _spectra(fields, CRITICAL)
    names = [f"{kind}_{j}" for kind in "GE" for j in range(len(ours) // 2)]
    np.testing.assert_allclose(np.stack([ours[name] for name in names], 1), theirs, rtol=1e-4)


@pytest.mark.parametrize(("waves", "octave"), [(3, 0), (6, 1), (11, 1), (12, 2)])
def test_an_oblong_lattice_counts_momenta_in_units_of_l(waves, octave):
    field = np.ones((8, 1), "f4") * np.cos(2 * np.pi * waves * np.arange(24) / 24)
    expected = np.zeros(3)
    expected[octave] = field.size / (1 if waves == 12 else 4)
    found = jax.jit(octave_spectrum)(field[None])[:, 0]
    np.testing.assert_allclose(found * mode_counts((8, 24)), expected, atol=1e-3)


def test_cluster_means_are_unbiased_and_quieter(ensemble):
    keys, rows = jax.random.split(key_of(0), 600), ensemble.measurements()
    means = jax.jit(jax.vmap(cluster_means, (0, 0, None)))
    plain = np.stack([rows["m"] ** 2, rows["G_pmin"]])
    found, wrong = (means(keys, ensemble.fields()[:], phi4rg.Theory(k)).T for k in (0.3403, 0.25))
    assert_agrees([pull_of(x) for x in found - plain])
    assert_disagrees(pull_of(wrong[0] - plain[0]))
    assert found[1].std() < 0.8 * plain[1].std()


def test_spectra_that_still_move_are_quoted_and_flagged(smoke_cascade):
    result = smoke_cascade
    top, rows = result.levels[32], result.measurements()
    assert list(top["spectra"]) == [f"{kind}_{j}" for kind in "GE" for j in range(5)]
    assert [x["spectra"]["E_0"]["systematic"] > 0 for x in result.levels.values()] == [False, True]
    assert phi4rg.with_error(top["spectra"]["E_4"]) in phi4rg.report(result.summary)

    def verdict_after(change):
        own = rows | {"drift_E_1": rows["drift_E_1"] + change * rows["E_1"].mean()}
        levels = [(result.levels[16], result.measurements(16)), (top, own)]
        return verdict(levels, 2, 1.0, result.summary["ladder"])

    assert_passes_its_checks(verdict_after(0))
    assert "of E in octave 1" in " ".join(verdict_after(-0.12)["warnings"])


@pytest.mark.slow
def test_a_conditioned_model_follows_kappa(model, ensemble):
    theory, below = (phi4rg.Theory(rung.kappa) for rung in phi4rg.shipped_ladder().rungs(0.33, 1))
    roots, keys = ensemble.fields()[:], jax.random.split(key_of(0), 600)
    roots, _ = jax.jit(phi4rg.Sampler("wolff"))(keys, roots, below, 0.23, 40)

    @jax.jit
    def log_w(own):
        fine, log_q = propose(keys, roots, own, below, theory)
        return phi4rg.log_weight(fine, roots, log_q, theory, below)

    fixed = model._replace(flow=model.flow.with_slope(np.zeros(model.flow.adjustable)))
    conditioned, plain = (np.asarray(log_w(x), float) for x in (model, fixed))
    # log w is minus the Kullback-Leibler divergence on average, up to a shared constant.
    assert np.mean(conditioned - plain) > 0
    assert_disagrees(pull_of(conditioned - plain))


@pytest.fixture
def calibrated(tmp_path, ensemble, monkeypatch):
    """Give a function that calibrates a model. The one named `bad` makes fields 5% too large."""
    monkeypatch.setitem(calibration.SMALLEST_TOP, 2, 16)
    good = phi4rg.load_model("joint-2d")
    kernel = jax.tree.map(lambda x: x / 1.05, good.kernel)
    phi4rg.save_model(tmp_path / "bad", good._replace(kernel=kernel), 1.0)

    def calibrate(model, out, million_sites):
        train = {"steps": 0, "calibration": million_sites, "roots": 1024}
        settings = {"input": ensemble.path, "L": 16, "n": 600, "seed": SEED, "train": train}
        return run("train", tmp_path / out, "smoke", model=tmp_path / model, **settings)

    return calibrate


def raw_pull(result, million_sites):
    """The pull of the action density of raw proposals, with the noise of a calibration's sites.

    A calibration extrapolates the change of each field, which multiplies its noise by about 4. So
    a million sites leave twice the error of the quarter of a million that judge the model.
    """
    raw = {"action_density": result.summary["train"]["raw_action_density"]}
    (pull,) = pulls({"L": 16, "kappa": CRITICAL.kappa, "observables": raw}).values()
    return pull / np.hypot(1, 2 / np.sqrt(million_sites))


@pytest.mark.xdist_group("training")
def test_a_short_calibration_mends_a_model_that_rescales_wrongly(calibrated):
    assert_disagrees(raw_pull(calibrated("bad", "plain", 0), 2))
    mended = calibrated("bad", "mended", 2)
    assert_agrees(raw_pull(mended, 2))
    assert mended.model().flow.slope is not None
    assert "before each calibrating step" in phi4rg.report(mended.summary)


@pytest.mark.slow
def test_a_long_calibration_mends_a_model_and_a_second_one_keeps_that(calibrated, monkeypatch):
    monkeypatch.setitem(calibration.SMALLEST_TOP, 2, 32)
    plain = calibrated("bad", "plain", 0)
    assert_disagrees(raw_pull(plain, 16))
    assert plain.model().flow.slope is None

    mended = calibrated("bad", "mended", 16)
    assert_agrees(raw_pull(mended, 16))
    refined = calibrated("mended", "refined", 16)
    assert_agrees(raw_pull(refined, 16))
