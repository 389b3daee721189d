"""The wider family of actions, as functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from phi4rg.lattice.classical import may_be_first_order
from phi4rg.samplers.cluster import flip_clusters
from phi4rg.samplers.ddhmc import ddhmc_sweeps
from tests.helpers import (
    key_of,
    random_fields,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
)


def lopsided(phi):
    return jnp.sin(2 * phi + 1) / 3


@functools.cache
def uneven():
    return phi4rg.Action(0.3, 0.7, hop2=-0.1, lam6=0.05, h=0.2, potential=lopsided)


small = st.floats(0.01, 0.25)


@jax.jit
def _pieces(phi, theory):
    gradient = jax.grad(phi4rg.action)(phi, theory)
    values = phi4rg.measure(phi, theory)
    return phi4rg.action(phi, theory), phi4rg.force(phi, theory), gradient, values


@given(st.integers(0, 2**31), st.sampled_from([(6, 8), (4, 4, 4, 6)]), small, small, small)
def test_action_force_and_identities_follow_the_formula(seed, shape, hop2, lam6, h):
    phi = random_fields(seed, *shape)
    x = phi.astype(float)
    links = sum(np.roll(x, -1, mu) - hop2 * np.roll(x, -2, mu) for mu in range(x.ndim))
    site = x**2 + 0.7 * (x**2 - 1) ** 2 + lam6 * x**6 - h * x + np.sin(2 * x + 1) / 3
    expected = np.sum(site - 0.6 * x * links)

    total, force, gradient, values = _pieces(phi, uneven().replace(hop2=-hop2, lam6=lam6, h=h))
    assert total == pytest.approx(expected, rel=1e-4)
    assert values["action_density"] == pytest.approx(expected / x.size, rel=1e-4)
    gradient = np.asarray(gradient)
    np.testing.assert_allclose(force, -gradient, rtol=1e-4, atol=1e-4)
    assert values["sd_phi"] == pytest.approx(np.mean(x * gradient) - 1, rel=1e-4, abs=1e-4)
    assert values["sd_one"] == pytest.approx(np.mean(gradient), abs=1e-4)


def test_domains_conserve_the_whole_action():
    """With a tiny step dH vanishes only if each domain sees every link that leaves it."""
    keys, phis = jax.random.split(jax.random.key(0), 4), random_fields(0, 4, 4, 12)
    moved, info = ddhmc_sweeps(keys, phis, uneven(), 0.01, 1)
    assert np.mean(moved != phis) > 0.99
    np.testing.assert_allclose(info.exp_minus_dH, 1, atol=5e-3)


def test_cluster_flips_have_the_exact_distribution_of_signs():
    modulus, theory = np.abs(random_fields(3, 3, 3)), uneven().replace(hop2=-0.6, kappa=0.2)
    signs = 1 - 2 * (np.arange(512)[:, None] >> np.arange(9) & 1).reshape(-1, 3, 3)
    weights = np.exp(-jax.vmap(phi4rg.action, (0, None))(signs * modulus, theory).astype(float))

    @jax.jit
    def sample(theory):
        def step(index, phis):
            keys = jax.random.split(jax.random.fold_in(key_of(0), index), len(phis))
            return flip_clusters(keys, phis, theory)

        return jax.lax.fori_loop(0, 40, step, jnp.tile(modulus, (50_000, 1, 1)))

    def sign_pulls(theory):
        drawn, exact = np.sign(sample(theory)).reshape(-1, 9), signs.reshape(-1, 9)
        drawn, exact = (np.c_[x, x[:, :1] * x[:, 1:]] for x in (drawn, exact))
        difference = drawn.mean(0) - np.asarray(weights @ exact / weights.sum())
        return difference / drawn.std(0) * len(drawn) ** 0.5

    assert_agrees(sign_pulls(theory))
    assert_disagrees(sign_pulls(theory.replace(h=0.1)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("import absent", "cannot be imported .ModuleNotFoundError"),
        ("mine = lambda phi: -2 * phi**4", "unbounded below"),
        ("mine = lambda phi: phi**5 / 1000", "unbounded below"),
        ("mine = lambda phi: (phi**2).sum()", "not elementwise"),
        ("mine = lambda phi: phi * phi[::-1]", "not elementwise"),
        ("mine = lambda phi: phi - phi.mean()", "not elementwise"),
        ("mine = lambda phi: phi**0.5", "not finite: its value"),
        ("mine = lambda phi: abs(phi) ** 0.5", "not finite: its derivative at phi=0"),
        ("import math\nmine = lambda phi: math.cos(phi)", r"cannot run .* line 2 of mine\.py"),
    ],
)
def test_an_unusable_potential_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "mine.py").write_text(text)
    with pytest.raises(phi4rg.UserError, match=f"mine.py:mine.*{message}"):
        run("sample", tmp_path / "out", potential=f"{tmp_path / 'mine.py'}:mine")
    assert not (tmp_path / "out").exists()


def test_only_a_potential_with_more_wells_may_jump():
    assert not may_be_first_order(phi4rg.Action(hop2=-0.0625, lam6=0.1, h=0.1))
    assert may_be_first_order(phi4rg.Action(lam=-1.0, lam6=0.3))


def test_each_coarser_level_keeps_h_times_the_total_magnetization():
    ladder = phi4rg.shipped_ladder()
    assert ladder.fields(-1e-4, 2) == pytest.approx(-1e-4 * 2 ** (15 / 8 * np.arange(3)))
    assert ladder.fields(0.1, 2) == [0.1]
