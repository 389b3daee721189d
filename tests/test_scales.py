"""Spectra, their check, and the conditioning of models on kappa."""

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
from tests.helpers import (
    CRITICAL,
    key_of,
    pull_of,
    random_fields,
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
    assert phi4rg.with_error(top["spectra"]["E_4"]) in phi4rg.report(result.summary, full=True)

    def verdict_after(change):
        own = rows | {"drift_E_1": rows["drift_E_1"] + change * rows["E_1"].mean()}
        levels = [(result.levels[16], result.measurements(16)), (top, own)]
        return verdict(levels, 2, 1.0, result.summary["ladder"])

    assert_passes_its_checks(verdict_after(0))
    assert "spectrum E_1" in " ".join(verdict_after(-0.12)["warnings"])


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
