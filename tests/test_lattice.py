import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry2x32_p

import phi4rg
from phi4rg.lattice import random_numbers
from phi4rg.lattice.measure import CORRELATORS
from tests.helpers import CRITICAL, random_fields

seeds = st.integers(0, 2**31)
theories = st.builds(phi4rg.Theory, st.floats(0.01, 1), st.floats(0.001, 5))
shapes = st.sampled_from([(6, 6), (4, 4, 4)])
measure = jax.jit(phi4rg.measure)


def action_by_sites(phi, kappa, lam):
    total = 0.0
    for x in np.ndindex(phi.shape):
        ahead = [np.roll(phi, -1, mu)[x] for mu in range(phi.ndim)]
        total += -2 * kappa * phi[x] * sum(ahead) + phi[x] ** 2 + lam * (phi[x] ** 2 - 1) ** 2
    return total


@given(seeds, shapes, theories)
def test_action_is_the_papers_equation_1(seed, shape, theory):
    phi = random_fields(seed, *shape)
    expected = action_by_sites(phi.astype(float), *theory)
    assert phi4rg.action(phi, theory) == pytest.approx(expected, rel=1e-4, abs=1e-3)
    density = measure(phi, theory)["action_density"]
    assert density == pytest.approx(expected / phi.size, rel=1e-4, abs=1e-4)


@given(seeds, shapes, theories)
def test_force_is_minus_the_gradient(seed, shape, theory):
    phi = random_fields(seed, *shape)
    gradient = jax.grad(phi4rg.action)(phi, theory)
    np.testing.assert_allclose(phi4rg.force(phi, theory), -gradient, rtol=1e-4, atol=1e-4)


@given(seeds, shapes, st.integers(1, 3))
def test_measurements_keep_the_lattice_symmetries(seed, shape, step):
    phi = random_fields(seed, *shape)
    image = -np.roll(phi, step, 0)[:, ::-1].swapaxes(0, -1)
    one, other = measure(phi, CRITICAL), measure(image, CRITICAL)
    for name, value in one.items():
        assert other[name] == pytest.approx(
            float(-value if name == "m" else value), rel=1e-4, abs=1e-5
        )


@pytest.mark.parametrize("shape", [(8, 8), (4, 4), (8, 8, 8)])
def test_correlators_match_the_fourier_transform(shape):
    phi = random_fields(1, *shape)
    power = np.abs(np.fft.fftn(phi.astype(float))) ** 2 / phi.size
    correlator, values = np.fft.ifftn(power).real, measure(phi, CRITICAL)
    for name in CORRELATORS:
        r = (int(name[1]), int(name[2]), 0)[: len(shape)]
        signs = list(itertools.product((1, -1), repeat=len(r)))
        images = [np.multiply(p, s) % shape[0] for p in itertools.permutations(r) for s in signs]
        expected = np.mean([correlator[tuple(image)] for image in images])
        assert values[name] == pytest.approx(expected, abs=1e-5)
    lowest = np.mean([power[tuple(p)] for p in np.eye(len(shape), dtype=int)])
    assert values["G_pmin"] == pytest.approx(lowest, rel=1e-4)


def test_means_stay_accurate_on_a_large_lattice():
    phi = random_fields(2, 2048, 2048) + 1
    expected = np.mean(phi.astype(float) ** 2)
    assert measure(phi, CRITICAL)["phi2"] == pytest.approx(expected, rel=2e-6)


@given(seeds, shapes, theories, st.booleans())
def test_mass_conventions_give_the_same_action(seed, shape, theory, half):
    phi = random_fields(seed, *shape).astype(float)
    mass2, quartic, scale = phi4rg.to_mass(theory, phi.ndim, half=half)
    chi = scale * phi
    kinetic = sum((np.roll(chi, -1, mu) - chi) ** 2 for mu in range(phi.ndim))
    theirs = np.sum((0.5 if half else 1) * (kinetic + mass2 * chi**2) + quartic * chi**4)
    assert theirs + theory.lam * phi.size == pytest.approx(action_by_sites(phi, *theory))
    back, back_scale = phi4rg.from_mass(mass2, quartic, phi.ndim, half=half)
    assert (*back, back_scale) == pytest.approx((*theory, scale))


def test_an_unbounded_mass_convention_is_refused():
    with pytest.raises(phi4rg.UserError, match="unbounded"):
        phi4rg.from_mass(-1.0, 0.0, 2, half=True)


@given(seeds, st.integers(0, 1000))
def test_bits_are_threefry(seed, stream):
    words, counter = random_numbers.key_words(jax.random.key(seed)), random_numbers.counters((16,))
    inputs = jnp.broadcast_arrays(*words, jnp.uint32(stream), counter)
    left, right = threefry2x32_p.bind(*inputs)
    np.testing.assert_array_equal(random_numbers.random_bits(words, stream, counter), left ^ right)
