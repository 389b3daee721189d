"""Each fast way of computing something, against the plain one."""

import functools
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st
from phi4rg.flow.stencils import from_cells, to_cells
from phi4rg.runtime import tower

import phi4rg
from experiments import breakdown
from phi4rg import backend
from phi4rg.cascade import Rethermalize
from phi4rg.flow import fused
from phi4rg.lattice import elementary, noise
from phi4rg.lattice.geometry import neighbour_sum, wrapped
from phi4rg.lattice.measure import measure_batch
from phi4rg.lattice.spectra import measure_spectra
from phi4rg.rg.kernel import invert_batch, log_determinant, spectrum
from phi4rg.samplers import components, domains
from phi4rg.settings.resolve import resolve
from phi4rg.stages.execute import execute
from tests.helpers import CRITICAL, HAS_OLD_EMITTERS, random_fields
from tests.test_flow import SHAPES, random_flow

seeds = st.integers(0, 2**32 - 1)
# The suite compiles with XLA's quick emitters; a user's run does not.
USUAL = {"xla_cpu_use_fusion_emitters": True} if HAS_OLD_EMITTERS else None
as_users_do = functools.partial(jax.jit, compiler_options=USUAL)


def keys_of(seed, count):
    return jax.random.split(jax.random.key(seed), count)


@pytest.mark.parametrize(
    ("ours", "exact", "points", "tolerance"),
    [
        (elementary.log, np.log, np.geomspace(1e-30, 1e30, 9999), {"rtol": 1e-6, "atol": 1e-7}),
        (elementary.exp2, np.exp2, np.linspace(-100, 100, 9999), {"rtol": 1e-6}),
        (elementary.sin_pi, lambda x: np.sin(np.pi * x), np.linspace(-0.5, 0.5), {"atol": 3e-7}),
    ],
)
def test_elementary_functions_have_single_precision(ours, exact, points, tolerance):
    points = points.astype(np.float32)
    np.testing.assert_allclose(jax.jit(ours)(points), exact(points.astype(float)), **tolerance)


@given(seeds, seeds)
def test_fold_each_is_fold_in(seed, data):
    keys = keys_of(np.uint32(seed), 3)
    theirs = jax.vmap(jax.random.fold_in, (0, None))(keys, np.uint32(data))
    assert (noise.fold_each(keys, np.uint32(data)) == theirs).all()


def largest_pull(x):
    """Of the moments of (place, cell) normals, and the correlations of x and x^2 either way."""
    terms = [x, x**2 - 1, x**3, x**4 - 3]
    for y in (x, x**2 - 1):
        terms += [y[lag:] * y[:-lag] for lag in range(1, len(x))]
        terms += [y[:, lag:] * y[:, :-lag] for lag in (1, 2, 64)]
    return max(abs(term.mean()) / term.std() * term.size**0.5 for term in terms)


def test_streams_give_independent_normals():
    def draw(stream):
        words = noise.key_words(jax.random.key(0))
        return noise.Streams.of(words, stream, noise.counters((2**16,))).normal(16)

    x, other = (np.asarray(jax.jit(draw)(stream), float) for stream in (0, 1))
    assert largest_pull(x) < 4
    assert scipy.stats.kstest(x.ravel(), "norm").pvalue > 1e-3
    assert abs(np.mean(x * other)) * x.size**0.5 < 4
    assert largest_pull(x + 0.01 * np.roll(x, 1, 1)) > 8


@given(seeds, st.sampled_from([((2, 5, 4), (0, 2, 3)), ((2, 2, 3), (1, 3, 0))]))
def test_wrapping_is_periodic_padding(seed, case):
    x, margins = random_fields(seed, *case[0]), case[1]
    padded = np.pad(x, [(margin, margin) for margin in margins], "wrap")
    np.testing.assert_array_equal(jax.jit(wrapped, static_argnums=1)(x, margins), padded)


@pytest.mark.parametrize(
    ("shape", "sides", "reach", "chunk_sites"),
    [((16, 24), (4, 4), 2, 64), ((8, 12), (2, 2), 2, 4096), ((8, 4, 16), (4, 2, 4), 1, 192)],
)
def test_the_sums_inside_and_outside_domains_make_up_the_neighbours(
    shape, sides, reach, chunk_sites
):
    fields, tiling = (
        random_fields(0, 3, *shape),
        domains.Tiling(3, shape, len(shape), sides, chunk_sites),
    )

    def both(fields):
        colours = tiling.split(fields)

        def of_chunk(own):
            inside = domains.inner_sum(own[0], sides, reach)
            return inside + domains.outer_sum(colours, own[1], sides, reach)

        chunks = jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[2:]), (colours, tiling.beside(reach))
        )
        return tiling.merge(*jax.lax.map(of_chunk, chunks).reshape(colours.shape))

    plain = jax.vmap(lambda phi: neighbour_sum(phi, reach))
    np.testing.assert_allclose(as_users_do(both)(fields), jax.jit(plain)(fields), atol=1e-5)


LINKS = ((1, 0), (1, 1), (2, 0), (2, 1))
LABELLERS = [
    as_users_do(lambda x, f=f: f(list(x), LINKS))
    for f in (components.by_union, components.by_hooking)
]


@settings(max_examples=50)
@given(seeds, st.floats(0, 0.6))
def test_both_labellers_find_the_components_of_a_batch(seed, density):
    sites = np.arange(3 * 6 * 10).reshape(3, 6, 10)
    bonds = np.random.default_rng(seed).random((len(LINKS), *sites.shape)) < density
    graph = np.zeros((sites.size, sites.size), bool)
    for (r, axis), bond in zip(LINKS, bonds, strict=True):
        graph[sites[bond], np.roll(sites, -r, axis + 1)[bond]] = True
    component = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    lowest = np.unique(component, return_index=True)[1][component]
    for label in LABELLERS:
        np.testing.assert_array_equal(label(bonds).ravel(), lowest)


@pytest.mark.parametrize("name", ["joint", "3d"])
def test_the_fused_flow_is_the_flow(name):
    architecture = SHAPES[name][0]
    flow = random_flow(architecture)
    latent = 1.5 * random_fields(1, 3, *(8, 12, 8)[: architecture.dim])
    assert fused.suits(architecture)

    def ours(flow, latent):
        cells, log_det = fused.forward(flow, to_cells(latent))
        return from_cells(cells), log_det

    psi, log_det = as_users_do(ours)(flow, latent)
    plain = jax.jit(lambda flow, latent: flow.forward(latent))(flow, latent)
    np.testing.assert_allclose(psi, plain[0], rtol=2e-4, atol=2e-4)
    np.testing.assert_allclose(log_det, plain[1], atol=5e-3)


def test_a_stencil_inverts_only_a_kernel_that_is_almost_a_point(model):
    psi, fast = random_fields(0, 2, 40, 64), as_users_do(invert_batch)
    near, wide = (
        np.abs(fast(kernel, psi) - jax.jit(phi4rg.invert)(kernel, psi)).max()
        for kernel in (model.kernel, phi4rg.paper_kernel())
    )
    assert wide < 1e-6 < near < 2e-5


def test_the_determinant_of_a_large_lattice_is_that_of_all_its_momenta():
    kernel = phi4rg.paper_kernel()
    half = np.log(spectrum(jax.tree.map(lambda c: c.astype(float), kernel), (300, 1024)))
    exact = half.sum() + half[:, 1:-1].sum()
    assert jax.jit(log_determinant, static_argnums=1)(kernel, (300, 1024)) == pytest.approx(
        exact, rel=1e-5
    )


def test_a_level_records_the_drift_over_its_later_sweeps():
    def scaling(keys, fields, theory, dt, sweeps, leg, warm_up):
        return fields * 1.01**sweeps, phi4rg.Info(*jnp.ones((3, len(fields))) * sweeps)

    raw, level = random_fields(0, 2, 8, 8), phi4rg.Level(CRITICAL, 0.1, 9)
    fields, record = jax.jit(Rethermalize(scaling))(keys_of(0, 2), raw, {}, level)
    np.testing.assert_allclose(fields, raw * 1.01**9, rtol=1e-5)
    final = jax.jit(lambda x: measure_batch(x, CRITICAL) | measure_spectra(x, CRITICAL))(fields)
    for name, sweeps in {"phi2": 3, "G_0": 7, "G_2": 7}.items():
        np.testing.assert_allclose(record[name], final[name], rtol=1e-5)
        drift = final[name] * (1 - 1.01 ** (-2 * sweeps))
        np.testing.assert_allclose(record[f"drift_{name}"], drift, rtol=1e-3)
    assert (record["divergences"] == 9).all()


def test_an_accelerators_doubling_is_a_cpus_and_lowers_for_both_kinds(model):
    def doubling():
        level = phi4rg.Level(CRITICAL, 0.05, 1)
        return lambda keys, x, model: phi4rg.rise(keys, x, model, CRITICAL, level, "wolff")

    given = keys_of(0, 2), random_fields(0, 2, 8, 8), model
    fields, record = as_users_do(doubling())(*given)
    with mock.patch("jax.default_backend", lambda: "gpu"):
        traced = jax.jit(doubling()).trace(*given)
    for platform in ("cuda", "tpu"):
        assert "small_call" not in traced.lower(lowering_platforms=(platform,)).as_text()
    theirs = traced.lower().compile()(*given)
    np.testing.assert_allclose(theirs[0], fields, atol=1e-3)
    for name, values in record.items():
        np.testing.assert_allclose(theirs[1][name], values, rtol=2e-3, atol=2e-3, err_msg=name)


def test_a_block_takes_three_calls_and_no_field_crosses_to_the_host():
    counted = breakdown.crossings(2, 32)
    assert (counted["calls"], counted["to_device"], counted["to_host"]) == (3, 1, 1)
    time_slices = 4 * 32
    moved = counted["bytes_to_device"] + counted["bytes_to_host"]
    assert moved < (256 + time_slices) * counted["fields"]


class PilotsChosenError(Exception):
    pass


@pytest.mark.parametrize(
    ("given", "shipped"),
    [
        ({"L": 256}, True),
        ({"L": 4096, "n": 1}, True),
        ({"L": 64, "dim": 3, "lam": 1.1}, True),
        ({"L": 256, "hop2": -0.0625}, True),
        ({"L": 256, "model": "joint-2d"}, False),
        ({"L": 256, "hmc.acceptance": 0.7}, False),
        ({"L": 256, "hmc.steps": 5, "sample.thin": 5}, False),
        ({"L": 256, "kappa": 0.34}, False),
    ],
)
def test_shipped_pilots_serve_only_what_they_were_run_for(tmp_path, monkeypatch, given, shipped):
    def stop(piloted):
        return mock.Mock(side_effect=PilotsChosenError(piloted))

    monkeypatch.setattr("phi4rg.runtime.chains.plan_chains", stop("piloted"))
    monkeypatch.setattr(tower.Tower, "_pilot_roots", stop("piloted"))
    monkeypatch.setattr(tower.Tower, "build", stop("shipped"))
    values = {"stage": "cascade", "out": str(tmp_path), "progress": False} | given
    with pytest.raises(PilotsChosenError, match="shipped" if shipped else "piloted"):
        execute(resolve(values, values))


def test_a_cascade_starts_without_the_slow_libraries():
    code = "import sys, phi4rg.stages.cascade, phi4rg.stages.execute; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "flax" in loaded
    assert {"distrax", "pyerrors", "matplotlib"}.isdisjoint(loaded)


@pytest.mark.parametrize(
    ("sites", "variables", "heaps"),
    [(512**2, {}, None), (4096**2, {}, 1), (8192**2, {}, None), (4096**2, {"MALLOC_X": "1"}, None)],
)
def test_only_large_fields_share_one_heap(monkeypatch, sites, variables, heaps):
    monkeypatch.setattr(backend, "_uses_glibc", lambda: True)
    with mock.patch("ctypes.CDLL") as libc, mock.patch.dict("os.environ", variables, clear=True):
        backend._keep_freed_memory(sites)
    options = dict(call.args for call in libc().mallopt.call_args_list)
    assert options.get(-8) == heaps
    assert bool(options) != bool(variables)
