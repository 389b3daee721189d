import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from phi4rg.lattice.geometry import orbit
from phi4rg.rg.kernel import log_determinant, normalized_kernel
from phi4rg.settings.resolve import resolve
from phi4rg.tuning import scan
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
)


def random_kernel(seed, dim):
    radius = 5 - dim
    count = len(phi4rg.point_kernel(dim, radius, 0.25).coefficients) - 1
    return normalized_kernel(random_fields(seed, count) / 200, 1.2, dim, radius)


def test_paper_kernel_has_the_papers_spectrum():
    kernel = phi4rg.paper_kernel()
    assert phi4rg.spectrum_range(kernel) == pytest.approx((0.54372, 1.24390), abs=1e-5)
    assert kernel.total == pytest.approx(2**0.125, abs=1e-6)


@given(st.integers(0, 2**31), st.sampled_from([(4, 4), (10, 10), (4, 4, 4)]))
def test_smoothing_is_a_periodic_convolution_that_inverts(seed, shape):
    kernel, phi = random_kernel(seed, len(shape)), random_fields(seed, *shape)
    pairs = zip(kernel.offsets, np.asarray(kernel.coefficients), strict=True)
    direct = sum(c * np.roll(phi, r, range(phi.ndim)) for x, c in pairs for r in orbit(x))
    psi = phi4rg.smooth(kernel, phi)
    np.testing.assert_allclose(psi, direct, atol=1e-5)
    np.testing.assert_allclose(phi4rg.invert(kernel, psi), phi, atol=1e-5)
    even = direct[(slice(None, None, 2),) * phi.ndim]
    np.testing.assert_allclose(phi4rg.block(kernel, phi), even, atol=1e-5)


@pytest.mark.parametrize("shape", [(6, 6), (4, 4, 4)])
def test_log_determinant_matches_autodiff(shape):
    kernel, phi = random_kernel(0, len(shape)), random_fields(0, *shape)
    matrix = jax.jacfwd(lambda x: phi4rg.smooth(kernel, x))(phi).reshape(phi.size, -1)
    assert log_determinant(kernel, shape[0]) == pytest.approx(np.linalg.slogdet(matrix)[1], 1e-4)


@pytest.mark.slow
def test_tuning_matches_blocked_and_direct_fields(tmp_path):
    result = run(
        "tune", tmp_path, n=10_000, seed=SEED, tune={"holdout": 0.3, "float_eta": True}, plots=True
    )
    report = result.summary["tune"]
    rows = report["fitted"] | report["held_out"]
    assert len(report["fitted"]) == 11
    assert_agrees({name: row["pull"] for name, row in rows.items()})
    assert report["condition_number"] < 3
    assert_agrees(pull_of(report["eta"], 0.25))
    assert_disagrees(pull_of(report["eta"], 0))
    assert report["eta"]["error"] < 0.017
    assert result.kernel().total == pytest.approx(2 ** (report["eta"]["value"] / 2))
    assert (tmp_path / "blocking.png").exists()


@pytest.mark.xdist_group("training")
def test_a_tuned_kernel_blocks_better_than_a_point(tmp_path, ensemble):
    settings = {"input": ensemble.path, "L": 16, "n": 600, "seed": SEED}
    result = run("tune", tmp_path, "smoke", **settings)

    def pulls_after_blocking(kernel):
        blocked = jax.vmap(phi4rg.block, (None, 0))(kernel, ensemble.fields()[:])
        found = phi4rg.estimates(jax.jit(phi4rg.measure_batch)(blocked, CRITICAL), 8, 2)
        return pulls({"L": 8, "kappa": CRITICAL.kappa, "observables": found})

    point = phi4rg.point_kernel(2, result.kernel().radius, 0.25)
    assert_disagrees(pulls_after_blocking(point))
    fitted = result.summary["tune"]["fitted"]
    assert_agrees({name: row["pull"] for name, row in fitted.items()})


def test_a_ladder_from_tiny_lattices_locates_the_critical_point(monkeypatch):
    monkeypatch.setitem(scan.FIRST_SIZE, 2, 8)
    ladder = phi4rg.find_ladder(key_of(0), 1.0, n=400)
    assert_agrees((ladder.kappa_critical - CRITICAL.kappa) / ladder.critical.error)
    assert ladder.critical.error < 3e-3
    fine, coarse = ladder.rungs(ladder.kappa_critical - 0.003, 1)
    assert coarse.kappa < fine.kappa


@given(st.floats(0.2, 0.5), st.integers(0, 8))
def test_coarser_couplings_run_away_from_the_critical_point(kappa, most):
    ladder = phi4rg.shipped_ladder()
    rungs = ladder.rungs(kappa, most)
    distances = np.array([rung.kappa for rung in rungs]) - ladder.kappa_critical
    assert rungs[0].kappa == kappa
    assert len(rungs) <= most + 1
    np.testing.assert_allclose(distances[1:], 2 * distances[:-1], rtol=0.25, atol=2e-8)


def test_the_broken_phase_needs_larger_roots():
    ladder = phi4rg.shipped_ladder()
    symmetric, broken = (ladder.rungs(ladder.kappa_critical + d, 5) for d in (-0.0027, 0.0027))
    assert (len(symmetric), len(broken)) == (4, 2)


@pytest.mark.parametrize(("lam", "dim", "kappa"), [(1.0, 2, 0.340301), (1.1, 3, 0.1875483)])
def test_shipped_ladders_keep_and_confirm_the_critical_point(lam, dim, kappa):
    ladder = phi4rg.shipped_ladder(lam, dim)
    assert [rung.kappa for rung in ladder.rungs(kappa, 5)] == [kappa] * 6
    assert_agrees((ladder.measured.kappa - kappa) / ladder.measured.error)
    assert ladder.measured.error < 3.3e-4


def test_a_converted_theory_keeps_its_ladder_and_model():
    theory, _ = phi4rg.from_mass(*phi4rg.to_mass(CRITICAL, 2, half=True)[:2], 2, half=True)
    assert theory != CRITICAL
    ladder = phi4rg.shipped_ladder(theory.lam)
    assert [rung.kappa for rung in ladder.rungs(theory.kappa, 2)] == [theory.kappa] * 3
    assert resolve(theory.couplings, theory.couplings).settings.model == "corrected-2d"
    assert phi4rg.shipped_ladder(1.000001) is None
