import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.csgraph
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from phi4rg.samplers.cluster import label_clusters, links_of
from phi4rg.samplers.ddhmc import ddhmc_sweeps
from phi4rg.samplers.domains import default_domain, domain_sites
from phi4rg.samplers.integrators import INTEGRATORS, integrate
from tests.helpers import (
    CRITICAL,
    SEED,
    assert_level_agrees,
    key_of,
    pull_of,
    random_fields,
    run,
)
from tests.pulls import (
    assert_agrees,
    assert_disagrees,
    assert_passes_its_checks,
)

SAMPLERS = ("hmc", "ddhmc", "wolff")


def assert_samples_exactly(result, size):
    level, rows = result.levels[size], result.measurements()
    assert_level_agrees(level)
    assert_agrees(pull_of(rows["exp_minus_dH"], 1))
    assert level["acceptance"] == pytest.approx(0.8, abs=0.04)
    assert_passes_its_checks(result.summary)
    # The variance that the checks of a very small run rely on.
    variance = (2 + 8 * rows["phi4"]) / size**2
    assert_agrees(pull_of(rows["sd_phi"] ** 2 - variance))
    assert_disagrees(pull_of(rows["sd_phi"] ** 2 - 2 * variance))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_sampler_agrees_with_the_table(tmp_path, sampler):
    settings = {"sampler": sampler, "L": 16, "n": 1024, "store": "none", "seed": SEED}
    assert_samples_exactly(run("sample", tmp_path, "smoke", **settings), 16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "size", "n"),
    [("hmc", 16, 4096), ("ddhmc", 16, 4096), ("wolff", 16, 16384), ("wolff", 32, 16384)],
)
def test_a_long_run_agrees_with_the_table(tmp_path, sampler, size, n):
    result = run("sample", tmp_path, sampler=sampler, L=size, n=n, store="none", seed=SEED)
    assert_samples_exactly(result, size)


@pytest.mark.parametrize(
    ("sampler", "size", "dim", "integrator"),
    [
        ("hmc", 4, 4, "minimum_norm"),
        pytest.param("hmc", 7, 2, "leapfrog", marks=pytest.mark.slow),
        pytest.param("ddhmc", 12, 2, "minimum_norm", marks=pytest.mark.slow),
        pytest.param("ddhmc", 4, 3, "leapfrog", marks=pytest.mark.slow),
        pytest.param("wolff", 8, 2, "leapfrog", marks=pytest.mark.slow),
    ],
)
def test_free_field_has_the_exact_propagator(tmp_path, sampler, size, dim, integrator):
    kappa, settings = 0.44 / dim, {"L": size, "dim": dim, "hmc": {"integrator": integrator}}
    settings |= {"sampler": sampler, "n": 4096 if dim == 4 else 16384, "seed": SEED}
    result = run("sample", tmp_path, "smoke", lam=0, kappa=kappa, **settings)
    power = np.abs(np.fft.fftn(result.fields()[:], axes=range(1, dim + 1))) ** 2 / size**dim
    cosines = sum(np.cos(2 * np.pi * p / size) for p in np.indices((size,) * dim))
    lowest, highest = cosines == dim, cosines == cosines.min()

    def pulls_at(kappa):
        ratio = power * (2 - 4 * kappa * cosines)
        groups = (lowest, highest, cosines > 0, cosines <= 0)
        return [pull_of(ratio[:, modes].mean(1), 1) for modes in groups]

    assert_agrees(pulls_at(kappa))
    assert_disagrees(pulls_at(0.92 * kappa))


@pytest.mark.parametrize("name", INTEGRATORS)
def test_integrator_is_reversible_and_of_second_order(name):
    phi, momentum = random_fields(0, 8, 8), random_fields(1, 8, 8)

    def move(x, p, steps):
        return integrate(
            lambda y: phi4rg.force(y, CRITICAL), x, p, 0.4 / steps, steps, INTEGRATORS[name]
        )

    end, end_momentum = move(phi, momentum, 8)
    back, back_momentum = move(end, -end_momentum, 8)
    np.testing.assert_allclose(back, phi, atol=1e-4)
    np.testing.assert_allclose(back_momentum, -momentum, atol=1e-3)
    limit = move(phi, momentum, 64)[0]
    errors = [np.linalg.norm(move(phi, momentum, steps)[0] - limit) for steps in (8, 16)]
    assert errors[0] / errors[1] == pytest.approx(4.2, abs=0.4)


@pytest.mark.parametrize("make", [phi4rg.hmc, phi4rg.ddhmc, phi4rg.wolff])
def test_steps_compose_and_reject_divergences(make):
    traces = []

    @jax.jit
    def update(keys, phis, theory, dt):
        traces.append(dt)
        return jax.vmap(make(theory, dt))(keys, phis)

    keys, phis = jax.random.split(jax.random.key(0), 3), random_fields(0, 3, 16, 16)
    moved, info = update(keys, phis, CRITICAL, 0.02)
    assert np.mean(np.abs(moved) != np.abs(phis)) > 0.9
    assert not info.divergences.any()
    kept, info = update(keys, phis, phi4rg.Theory(0.3, 2.0), 50.0)
    np.testing.assert_array_equal(np.abs(kept), np.abs(phis))
    assert info.divergences.all()
    assert len(traces) == 1


def test_warming_up_leaves_equilibrium_alone(ensemble):
    keys = jax.random.split(key_of(0), 600)
    phis, _ = phi4rg.Sampler("hmc")(keys, ensemble.fields()[:], CRITICAL, 0.13, 32, warm_up=32)
    results = phi4rg.estimates(jax.jit(phi4rg.measure_batch)(phis, CRITICAL), 16, 2)
    assert_level_agrees({"L": 16, "kappa": CRITICAL.kappa, "observables": results})


@pytest.mark.slow
def test_the_batch_does_not_change_a_sweep():
    keys, phis = jax.random.split(jax.random.key(0), 4), random_fields(0, 4, 32, 32)
    whole, _ = ddhmc_sweeps(keys, phis, CRITICAL, 0.1, 2)
    part, _ = ddhmc_sweeps(keys[2:3], phis[2:3], CRITICAL, 0.1, 2)
    np.testing.assert_allclose(part[0], whole[2], atol=1e-4)


@given(st.integers(2, 40), st.sampled_from([2, 3]))
def test_default_domains_tile_an_even_number_of_times(half, dim):
    assert 2 * half // default_domain(2 * half, dim) % 2 == 0
    assert 2 * half % default_domain(2 * half, dim) == 0


@pytest.mark.parametrize(("size", "dim", "side"), [(12, 2, 3), (8, 3, 2), (4, 2, 2)])
def test_domains_cover_the_lattice_and_those_of_one_colour_never_touch(size, dim, side):
    shape = (size,) * dim
    sites = domain_sites(shape, (side,) * dim)
    assert sorted(sites.ravel()) == list(range(size**dim))
    for domains in sites:
        owner = np.zeros(shape, int)
        for number, domain in enumerate(domains, start=1):
            owner.flat[domain.ravel()] = number
        for axis in range(dim):
            neighbour = np.roll(owner, 1, axis)
            assert np.all((owner == neighbour) | (owner == 0) | (neighbour == 0))


def test_domains_that_would_touch_are_refused():
    with pytest.raises(ValueError, match="would touch"):
        phi4rg.ddhmc(CRITICAL, 0.1, domain=8)(jax.random.key(0), jnp.zeros((24, 24)))


def test_the_side_that_is_suggested_instead_is_wide_enough_for_the_links():
    step = phi4rg.ddhmc(phi4rg.Action(0.2, 1.0, hop2=0.1), 0.1, domain=2)
    with pytest.raises(ValueError, match="L=10 takes side 5"):
        step(jax.random.key(0), jnp.zeros((10, 10, 10)))


@jax.jit
def _labels(bonds):
    return label_clusters([bond[None] for bond in bonds], links_of(len(bonds), [1]))


@given(st.integers(0, 2**31), st.floats(0, 1), st.sampled_from([(12, 12), (4, 4, 4)]))
def test_cluster_labels_are_the_connected_components(seed, density, shape):
    bonds = np.random.default_rng(seed).random((len(shape), *shape)) < density
    sites = np.arange(np.prod(shape)).reshape(shape)
    graph = np.zeros((sites.size, sites.size), bool)
    for axis, bond in enumerate(bonds):
        graph[sites[bond], np.roll(sites, -1, axis)[bond]] = True
    component = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    lowest = np.unique(component, return_index=True)[1][component]
    np.testing.assert_array_equal(_labels(bonds).ravel(), lowest)


def test_a_short_correlated_chain_warns(tmp_path):
    result = run(
        "sample", tmp_path, "smoke", sampler="hmc", L=16, n=200, seed=SEED, sample={"thin": 1}
    )
    assert any("too short a chain" in text for text in result.summary["warnings"])
