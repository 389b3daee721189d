import math

import numpy as np
import pyerrors
import pytest
import scipy.signal

import phi4rg
from experiments.masses import gaussian_slices
from phi4rg.analysis import masses
from phi4rg.analysis.means import column_errors
from tests.helpers import (
    DATA,
    SEED,
    pull_of,
    quick_and_slow,
    random_fields,
    rng_of,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
    pull_of_count,
    pull_of_scatter,
)


@pytest.mark.parametrize("shape", [(4, 6), (3, 4, 7)])
def test_the_correlator_is_its_definition_and_sums_to_chi(shape):
    fields = random_fields(0, 6, *shape).astype(float)
    slices, volume, extent = fields.reshape(6, -1, shape[-1]).sum(1), math.prod(shape), shape[-1]
    plain = [(slices * np.roll(slices, t, 1)).sum(1).mean() / volume for t in range(extent)]
    own = phi4rg.two_point(fields)
    np.testing.assert_allclose([own.correlator[t].value for t in range(extent)], plain)
    power = (np.abs(np.fft.rfft(slices)) ** 2).mean(0) / volume
    assert power[0] == pytest.approx(sum(plain))
    np.testing.assert_allclose([x[0].value for x in own.propagator.content][1:], power[1:])


@pytest.mark.parametrize(("n", "rho"), [(5, 0), (6, 0.5), (101, -0.5), (2000, 0.9)])
def test_errors_of_columns_are_those_of_pyerrors(n, rho):
    x = scipy.signal.lfilter([1], [1, -rho], np.random.default_rng(n).normal(size=(n, 9)), 0)
    x[:, 0] = 2
    np.testing.assert_allclose(column_errors(x), [phi4rg.estimate(y)["error"] for y in x.T], 1e-6)


def test_the_effective_mass_is_that_of_pyerrors():
    own = phi4rg.two_point(gaussian_slices(0, 12, 2000, {0.4: 1, 1.5: 1}))
    theirs, listed = own.connected.m_eff("cosh"), own.entries()["effective_mass"]
    theirs.gamma_method()
    for t in range(5):
        expected = pytest.approx((theirs[t].value, theirs[t].dvalue), rel=1e-5)
        assert (own.effective_mass[t].value, own.effective_mass[t].dvalue) == expected
        assert (listed["value"][t], listed["error"][t]) == expected


def test_the_fit_is_that_of_pyerrors():
    two_point = phi4rg.two_point(gaussian_slices(0, 32, 1000, {0.3: 1, 1.2: 0.3}))
    ours = two_point.fit((1, 10))  # too early for one state, so that the residuals matter
    whitening = masses.select_window(two_point._binned, 1, 10).whitening
    connected = two_point.connected
    theirs = pyerrors.least_squares(
        ours.times,
        [connected[t] for t in ours.times],
        ours.fit_function,
        silent=True,
        correlated_fit=True,
        inv_chol_cov_matrix=[whitening, [""]],
    )
    theirs.gamma_method()
    for name in ("chisquare", "dof", "chisquare_by_dof", "t2_p_value"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))
    for parameter, expected in zip(ours, theirs, strict=True):
        assert (parameter.value, parameter.dvalue) == pytest.approx(
            (abs(expected.value), expected.dvalue)
        )


def test_a_window_without_a_minimum_is_refused():
    two_point = phi4rg.two_point(gaussian_slices(0, 16, 4000, {1.5: 1}))
    with pytest.raises(phi4rg.UserError, match=r"the fit fails .* take another window"):
        two_point.fit((5, 8))


def test_a_recorded_mass_is_restored_without_a_fit(monkeypatch):
    fields = gaussian_slices(0, 32, 1000, {0.4: 1})
    fitted = phi4rg.two_point(fields)
    level = fitted.entries() | {"observables": {"mass": phi4rg.estimate(fitted.mass)}}
    monkeypatch.delattr(masses, "fit_one_state")
    restored = phi4rg.two_point(fields).recorded_mass(level)
    assert restored.value == fitted.mass.value
    np.testing.assert_array_equal(restored.deltas["ensemble"], fitted.mass.deltas["ensemble"])


@quick_and_slow(40, 120)
def test_the_window_leaves_out_a_heavier_state_and_its_errors_are_the_scatter(n):
    def chain(seed, length=1000):
        fields = gaussian_slices(SEED + seed, 32, length, {0.3: 1, 1.2: 0.3})
        return phi4rg.two_point(scipy.signal.lfilter([1], [1, -0.7], fields, 0))

    fitted = [chain(seed).mass for seed in range(n)]
    found = np.array([pull_of(mass, 0.3) for mass in fitted if not np.isnan(float(mass))])
    assert_agrees(pull_of_count(n - len(found), n, largest_rate=0.03))
    assert_agrees([found.mean() * np.sqrt(len(found)), pull_of_scatter(found)])
    assert_disagrees(pull_of_scatter(3 * found))
    early = chain(0, length=16000).fit((0, 3))
    assert early.times == [0, 1, 2, 3]
    assert_disagrees(pull_of(early[0], 0.3))
    with pytest.raises(phi4rg.UserError, match=r"window=\(3, 40\).*between 0 and 16"):
        chain(0).fit((3, 40))


@pytest.mark.parametrize(("signs", "shift", "order"), [((-1, 1), 5, "abs_m"), ((1,), 0.5, "m")])
def test_a_condensate_is_subtracted(signs, shift, order):
    fields = gaussian_slices(SEED + 1, 32, 4000, {0.4: 1})
    own = phi4rg.two_point((fields + shift) * rng_of(0).choice(signs, (4000, 1, 1)))
    assert own.subtracted == order
    assert_agrees([pull_of(own.mass, 0.4), pull_of(own.connected[0], 1)])
    assert_disagrees(pull_of(own.correlator[0], 1))


def test_what_cannot_be_fitted_has_no_mass_and_says_why():
    few = phi4rg.two_point(gaussian_slices(0, 16, 10, {0.4: 1}))
    assert phi4rg.estimate(few.mass)["value"] is None
    assert "raise n" in few.entries()["mass_fit"]["remark"]
    waves = np.cos(np.pi * np.arange(16) / 2) * random_fields(0, 500, 1, 1)
    assert np.isnan(phi4rg.two_point(waves + random_fields(1, 500, 1, 16)).mass)
    with pytest.raises(phi4rg.UserError, match=r"no correlator; .* stage=analyze"):
        phi4rg.load(DATA / "format-1" / "run").two_point()


def test_the_free_field_has_its_mass_and_specific_heat(tmp_path):
    free = run(
        "sample", tmp_path, "smoke", lam=0, kappa=0.24, L=16, n=10_000, seed=SEED, plots=True
    )
    found, exact = free.levels[16]["observables"], math.acosh(1 / (2 * 0.24) - 1)
    expected = {"mass": exact, "specific_heat": 0.5, "g_R": 0}
    assert_agrees({name: pull_of(found[name], value) for name, value in expected.items()})
    assert_disagrees(pull_of(found["mass"], 1.3 * exact))
    assert free.two_point().fit()[0].value == pytest.approx(found["mass"]["value"])
    assert_agrees(pull_of(free.two_point().propagator[4], 1 / (2 - 4 * 0.24)))
    first, last = free.levels[16]["mass_fit"]["window"]
    assert f"{first}..{last}" in phi4rg.report(free.summary, full=True)
    assert (tmp_path / "correlator.png").exists()
