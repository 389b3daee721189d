"""Spectra, their check, and the calibration and conditioning of models."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from experiments.reference import spectra
from phi4rg.analysis.checks import verdict
from phi4rg.analysis.means import mean_of, pull
from phi4rg.analysis.octaves import remaining_octave_errors
from phi4rg.cascade import propose
from phi4rg.lattice.spectra import measure_spectra, mode_counts, octave_spectrum
from phi4rg.samplers.cluster import cluster_means
from phi4rg.tuning import calibration
from tests.helpers import CRITICAL, random_fields, run, worst_pull

pytestmark = pytest.mark.xdist_group("training")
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
    keys, rows = jax.random.split(jax.random.key(0), 600), ensemble.measurements()
    means = jax.jit(jax.vmap(cluster_means, (0, 0, None)))
    plain = np.stack([rows["m"] ** 2, rows["G_pmin"]])
    found, wrong = (means(keys, ensemble.fields()[:], phi4rg.Theory(k)).T for k in (0.3403, 0.25))
    assert max(abs(pull(mean_of(x))) for x in found - plain) < 3
    assert abs(pull(mean_of(wrong[0] - plain[0]))) > 5
    assert found[1].std() < 0.8 * plain[1].std()


def test_spectra_that_still_move_are_quoted_and_flagged(tmp_path):
    result = run("cascade", tmp_path, "smoke", n=1000)
    top, rows = result.levels[32], result.measurements()
    assert list(top["spectra"]) == [f"{kind}_{j}" for kind in "GE" for j in range(5)]
    assert [x["spectra"]["E_0"]["systematic"] > 0 for x in result.levels.values()] == [False, True]
    assert phi4rg.with_error(top["spectra"]["E_4"]) in phi4rg.report(result.summary)

    def warnings(change):
        own = rows | {"drift_E_1": rows["drift_E_1"] + change * rows["E_1"].mean()}
        levels = [(result.levels[16], result.measurements(16)), (top, own)]
        return verdict(levels, 2, 1.0, result.summary["ladder"])["warnings"]

    assert warnings(0) == []
    (warning,) = warnings(-0.08)
    assert "of E in octave 1" in warning


def test_a_known_relaxation_is_extrapolated():
    def error(sweeps):
        return 0.07 / (1 + sweeps / 2) ** 0.9

    rows = {f"{kind}_{j}": np.ones(8) for kind in "GE" for j in range(8)}
    rows |= {f"drift_{name}": np.full(8, error(16) - error(4)) for name in rows}
    assert remaining_octave_errors(rows, (256, 256), 16)["E_1"].value == pytest.approx(error(16))


def test_a_conditioned_model_follows_kappa(model, ensemble):
    theory, below = (phi4rg.Theory(rung.kappa) for rung in phi4rg.shipped_ladder().rungs(0.33, 1))
    roots, keys = ensemble.fields()[:], jax.random.split(jax.random.key(0), 600)
    roots, _ = jax.jit(phi4rg.Sampler("wolff"))(keys, roots, below, 0.23, 40)

    @jax.jit
    def log_w(own):
        return propose(keys, roots, own, below, theory)[1]

    fixed = model._replace(flow=model.flow.with_slope(np.zeros(model.flow.adjustable)))
    conditioned, plain = (np.asarray(log_w(x), float) for x in (model, fixed))
    # log w is minus the Kullback-Leibler divergence on average, up to a shared constant.
    assert pull(mean_of(conditioned - plain)) > 5


def test_calibration_mends_a_model_that_rescales_wrongly(tmp_path, ensemble, monkeypatch):
    monkeypatch.setitem(calibration.SMALLEST_TOP, 2, 32)
    good = phi4rg.load_model("joint-2d")
    kernel = jax.tree.map(lambda x: x / 1.03, good.kernel)
    phi4rg.save_model(tmp_path / "bad", good._replace(kernel=kernel), 1.0)
    given = {"input": ensemble.path, "L": 16, "n": 600}

    def raw_pull(name, sites, model, **coarse):
        own = {"train": {"steps": 0, "calibration": sites, "roots": 1024}, "coarse": coarse}
        result = run("train", tmp_path / name, "smoke", model=tmp_path / model, **own | given)
        raw = {"action_density": result.summary["train"]["raw_action_density"]}
        return result, worst_pull({"L": 16, "kappa": CRITICAL.kappa, "observables": raw})

    plain, before = raw_pull("a", 0, "bad")
    calibrated, after = raw_pull("b", 2, "bad", input=tmp_path / "a" / "coarse")
    refined, still = raw_pull("c", 1, "b", input=tmp_path / "a" / "coarse")
    assert max(after, still) < 3 < 8 < before
    rounds = [x.summary["train"]["calibration"]["rounds"] for x in (calibrated, refined)]
    assert list(map(len, rounds)) == [5, 3]
    assert [x.model().flow.slope is None for x in (plain, calibrated)] == [True, False]
    assert "before each calibrating step" in phi4rg.report(calibrated.summary)
