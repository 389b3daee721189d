"""Each stand-in of `fast/` against the plain function that defines its result."""

import functools
import importlib
import re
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

import phi4rg
from experiments import breakdown
from phi4rg import backend, switch
from phi4rg.fast import STAND_INS, components, elementary, layout, spline
from phi4rg.flow import conditional, coupling, upscaler
from phi4rg.lattice import (
    measure,
    potentials,
    random_numbers,
    slices,
    spectra,
    theory,
    vector_observables,
)
from phi4rg.rg import kernel
from phi4rg.samplers import cluster, integrators, translations
from phi4rg.samplers.ddhmc import ddhmc_sweeps
from tests.helpers import CRITICAL, HAS_OLD_EMITTERS, ROOT, random_fields
from tests.pulls import assert_agrees, assert_disagrees
from tests.test_flow import SHAPES, random_flow

seeds = st.integers(0, 2**32 - 1)
# The suite compiles with XLA's quick emitters; a user's run does not.
USUAL = {"xla_cpu_use_fusion_emitters": True} if HAS_OLD_EMITTERS else None
as_users_do = functools.partial(jax.jit, compiler_options=USUAL)
slow = pytest.mark.slow


def keys_of(seed, count):
    return jax.random.split(jax.random.key(seed), count)


def uneven():
    return phi4rg.Action(0.3, 0.7, hop2=-0.1, lam6=0.05, h=0.2)


def vectors(**further):
    return phi4rg.Action(0.3, 0.7, components=3, **further)


def vector_flow():
    order = phi4rg.Architecture().order
    return random_flow(phi4rg.Architecture(order, width=8, depth=1, components=3))


def sequences():
    words = random_numbers.key_words(jax.random.key(0))
    return random_numbers.RandomSequences.of(words, 3, random_numbers.counters((4096,)))


def flow_of(name):
    return random_flow(SHAPES[name][0])


def batch(*shape):
    return random_fields(0, 3, *shape)


def sweeps_case(shape, action, integrator="leapfrog", domain=None):
    dynamics = phi4rg.Dynamics(5, integrator)
    sweep = functools.partial(ddhmc_sweeps, dynamics=dynamics, domain=domain)
    return sweep, keys_of(0, 3), batch(*shape), action, 0.15, 2


def vector_sweep_case(shape, action):
    """Overrelaxation magnifies rounding errors, so this is one sweep of nearly ordered fields."""
    return ddhmc_sweeps, keys_of(0, 3), 0.6 + batch(*shape, 3) / 3, action, 0.15, 1


def integration_case(name, steps):
    def run(phi, momentum):
        force = functools.partial(phi4rg.force, theory=CRITICAL)
        return integrators.integrate(
            force, phi, momentum, 0.1, steps, integrators.INTEGRATORS[name]
        )

    return run, *random_fields(0, 2, 8, 8)


def labelling_case():
    bonds = np.random.default_rng(0).random((2, 3, 6, 10)) < 0.5
    return lambda bonds: cluster.label_clusters(list(bonds), cluster.links_of(2, [1])), bonds


def likelihood_gradient(flow, psi):
    return jax.grad(lambda flow: flow.downscale(psi)[1].mean() / psi[0].size)(flow)


def potential_case(function):
    def with_two_derivatives(phi):
        potential = potentials.as_potential(function)
        return potential(phi), potential.slope(phi), potentials.derivative(potential.slope, phi)

    return with_two_derivatives, 2 * batch(64)


def wavy_potential(phi):
    harmonics = jnp.sin(phi[..., None] * np.arange(3, dtype="f4")).sum(-1)
    return jnp.where(phi > 0, harmonics, jnp.cos(phi)) * jnp.exp(-(phi**2))


def case(stand_in, make, tolerance=1e-5, marks=()):
    """`make()` gives a function that reaches this stand-in, and its arguments."""
    return pytest.param(stand_in, make, tolerance, id=stand_in, marks=marks)


CASES = [
    case("fold_in_each", lambda: (
        lambda keys: jax.random.key_data(random_numbers.fold_in_each(keys, 7)), keys_of(0, 3)
    ), 0),
    case("to_normal", lambda: (random_numbers.to_normal, jnp.arange(2**23, dtype="u4") << 9)),
    case("box_muller", lambda: (lambda random: random_numbers.box_muller(random, 7), sequences())),
    case("polynomial_slope", lambda: (theory.polynomial_slope, batch(8), uneven())),
    case("evaluate_potential", lambda: potential_case(lambda phi: 0.1 * jnp.cos(2 * phi))),
    case("evaluate_potential", lambda: potential_case(wavy_potential)),
    case("site_means", lambda: (phi4rg.measure_batch, batch(64, 48), uneven())),
    case("site_means", lambda: (phi4rg.measure_batch, batch(4, 4, 4, 6), CRITICAL), marks=slow),
    case("scalar_fields", lambda: (phi4rg.measure_batch, batch(8, 6, 3), vectors(h=0.2))),
    case("plane_sums", lambda: (vector_observables.plane_sums, batch(4, 4, 6, 3))),
    case("plane_products", lambda: (
        lambda phis: vector_observables.plane_products(phis, 2), batch(6, 4, 6, 3)
    )),
    case("both_spectra", lambda: (spectra.both_spectra, batch(8, 16, 3), vectors()), marks=slow),
    case("ddhmc_sweeps", lambda: vector_sweep_case((8, 4, 16), vectors(h=0.2)), 1e-3),
    case("ddhmc_sweeps", lambda: vector_sweep_case((8, 12), vectors(hop2=-0.1)), 1e-3, slow),
    case("flip_clusters", lambda: (
        cluster.flip_clusters, keys_of(0, 3), batch(8, 6, 3), vectors(h=0.2)
    ), marks=slow),
    case("psi_to_latent", lambda: (
        conditional.psi_to_latent, vector_flow(), batch(8, 12, 3)
    ), 1e-3, slow),
    case("draw_psi", lambda: (
        upscaler.draw_psi, keys_of(0, 3), vector_flow(), batch(4, 6, 3)
    ), 1e-3, slow),
    case("g_pmin", lambda: (measure.g_pmin, batch(8, 8))),
    case("g_pmin", lambda: (measure.g_pmin, batch(6, 6, 4))),
    case("time_slices_on_device", lambda: (slices.time_slices_on_device, batch(4, 4, 6))),
    case("octave_spectrum", lambda: (spectra.octave_spectrum, batch(8, 8, 12))),
    case("both_spectra", lambda: (spectra.both_spectra, batch(32, 16), uneven())),
    case("integrate", lambda: integration_case("leapfrog", 8)),
    case("integrate", lambda: integration_case("minimum_norm", 3)),
    case("ddhmc_sweeps", lambda: sweeps_case((128, 96), CRITICAL), 2e-4),
    case("ddhmc_sweeps", lambda: sweeps_case((8, 12), uneven(), "minimum_norm", 2), 2e-4, slow),
    case("ddhmc_sweeps", lambda: sweeps_case((8, 4, 16), uneven()), 2e-4, slow),
    case("ddhmc_sweeps", lambda: sweeps_case((4, 4, 4, 6), CRITICAL), 2e-4, slow),
    case("draw_bonds", lambda: (cluster.draw_bonds, jax.random.key(0), batch(8, 6), uneven()), 0),
    case("label_clusters", labelling_case, 0),
    case("flip_clusters", lambda: (cluster.flip_clusters, keys_of(0, 3), batch(8, 6), CRITICAL), 0),
    case("flip_clusters", lambda: (
        cluster.flip_clusters, keys_of(0, 3), batch(8, 6), uneven()
    ), 0, slow),
    case("swap_clusters", lambda: (cluster.swap_clusters, keys_of(0, 3), batch(8, 6), uneven()), 0),
    case("reflect", lambda: (translations.reflect, batch(4, 6, 2)), 0),
    case("translate", lambda: (translations.translate, batch(4, 6), np.arange(6).reshape(3, 2)), 0),
    case("invert_batch", lambda: (kernel.invert_batch, phi4rg.load_model().kernel, batch(40, 64))),
    case("invert_batch", lambda: (kernel.invert_batch, phi4rg.paper_kernel(), batch(40, 64)), 1e-6),
    case("draw_latent", lambda: (conditional.draw_latent, keys_of(0, 3), batch(4, 6))),
    case("draw_latent", lambda: (
        conditional.draw_latent, keys_of(0, 3), batch(2, 4, 2)
    ), marks=slow),
    case("log_prior_of", lambda: (conditional.log_prior_of, batch(8, 12))),
    case("latent_to_psi", lambda: (
        conditional.latent_to_psi, flow_of("joint"), batch(8, 12)
    ), 1e-3),
    case("latent_to_psi", lambda: (
        conditional.latent_to_psi, flow_of("paper"), batch(8, 12)
    ), 1e-3, slow),
    case("psi_to_latent", lambda: (
        conditional.psi_to_latent, flow_of("joint"), batch(8, 12)
    ), 1e-3),
    case("psi_to_latent", lambda: (likelihood_gradient, flow_of("joint"), batch(8, 8)), 1e-3, slow),
    case("draw_psi", lambda: (
        upscaler.draw_psi, keys_of(0, 3), flow_of("joint"), batch(4, 6)
    ), 1e-3),
    case("draw_psi", lambda: (
        upscaler.draw_psi, keys_of(0, 3), flow_of("3d"), batch(4, 6, 4)
    ), 1e-3, slow),
]  # fmt: skip


@pytest.fixture
def served(monkeypatch):
    """The names of the plain functions for which a stand-in has done the work."""
    names = set()
    find_stand_in = switch._stand_in

    def spying(plain_name):
        def stand_in(*args, **kwargs):
            result = find_stand_in(plain_name)(*args, **kwargs)
            if result is not NotImplemented:
                names.add(plain_name.partition(":")[2])
            return result

        return stand_in

    monkeypatch.setattr(switch, "_stand_in", spying)
    return names


@pytest.mark.parametrize(("stand_in", "make", "tolerance"), CASES)
def test_a_stand_in_gives_the_result_of_its_plain_function(served, stand_in, make, tolerance):
    function, *arguments = make()
    served.clear()
    with phi4rg.fast_code(False):
        plain = jax.jit(lambda *arguments: function(*arguments))(*arguments)
    assert not served
    fast = as_users_do(lambda *arguments: function(*arguments))(*arguments)
    assert stand_in in served
    assert jax.tree.structure(fast) == jax.tree.structure(plain)
    for ours, expected in zip(jax.tree.leaves(fast), jax.tree.leaves(plain), strict=True):
        assert ours.dtype == expected.dtype
        np.testing.assert_allclose(ours, expected, rtol=tolerance, atol=tolerance)


def test_every_replaceable_function_has_a_stand_in_and_a_quick_case():
    marked = set()
    for path in (ROOT / "phi4rg").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT / "phi4rg").with_suffix("").parts)
        names = re.findall(r"^@replaceable\ndef (\w+)", path.read_text(), re.M)
        marked |= {f"{module}:{name}" for name in names}
    assert marked == set(STAND_INS)
    quick_cases = {each.id for each in CASES if not each.marks}
    untested = {name.partition(":")[2] for name in marked} - quick_cases
    assert untested == {"compiler_options"}  # it computes nothing
    for fast_name in STAND_INS.values():
        module, _, function = fast_name.partition(":")
        assert callable(getattr(importlib.import_module(f"phi4rg.fast.{module}"), function))


def test_one_jitted_function_follows_the_switch(served):
    slope = jax.jit(theory.polynomial_slope)
    with phi4rg.fast_code(False):
        slope(batch(5), CRITICAL)
    assert not served
    slope(batch(5), CRITICAL)
    assert served == {"polynomial_slope"}


@pytest.mark.parametrize(
    ("ours", "exact", "points", "tolerance"),
    [
        (elementary.log, np.log, np.geomspace(1e-30, 1e30, 9999), {"rtol": 1e-6, "atol": 1e-7}),
        (elementary.exp2, np.exp2, np.linspace(-100, 100, 9999), {"rtol": 1e-6}),
        (elementary.sin_pi, lambda x: np.sin(np.pi * x), np.linspace(-0.5, 0.5), {"atol": 3e-7}),
        (elementary.sin, np.sin, np.linspace(-7, 7, 9999), {"atol": 1e-6}),
        (elementary.cos, np.cos, np.linspace(-7, 7, 9999), {"atol": 1e-6}),
        (elementary.cos, np.cos, np.linspace(-1000, 1000, 9999), {"atol": 2e-4}),
        (elementary.sin, np.sin, np.geomspace(1e-20, 1, 99), {"rtol": 1e-6}),
    ],
)
def test_elementary_functions_have_single_precision(ours, exact, points, tolerance):
    points = points.astype(np.float32)
    np.testing.assert_allclose(jax.jit(ours)(points), exact(points.astype(float)), **tolerance)


def test_the_fast_cosine_is_exactly_even_and_never_above_one():
    angles = np.linspace(0, 50, 99999, dtype=np.float32)
    cosines = np.asarray(jax.jit(elementary.cos)(np.stack([angles, -angles])))
    np.testing.assert_array_equal(*cosines)
    assert cosines[0, 0] == cosines.max() == 1


def test_a_potential_with_a_custom_derivative_runs_as_it_is_written(served):
    potential = potentials.as_potential(lambda phi: jax.nn.relu(jnp.cos(phi)))
    phi = batch(64)
    expected = np.where(np.cos(phi) > 0, -np.sin(phi), 0)
    np.testing.assert_allclose(jax.jit(potential.slope)(phi), expected, atol=1e-6)
    assert not served


def test_normals_are_the_quantiles_of_every_uniform():
    bits = jnp.arange(2**23, dtype=jnp.uint32) << 9
    exact = scipy.stats.norm.ppf(np.asarray(random_numbers.to_uniform(bits), float))
    assert np.abs(jax.jit(random_numbers.to_normal)(bits) - exact).max() < 1e-5


@given(seeds, seeds)
def test_fold_in_each_is_jaxs_fold_in(seed, data):
    keys = keys_of(np.uint32(seed), 3)
    theirs = jax.vmap(jax.random.fold_in, (0, None))(keys, np.uint32(data))
    assert (random_numbers.fold_in_each(keys, np.uint32(data)) == theirs).all()


def pulls_of_normals(x):
    """Of the moments of (position, owner) normals, and the correlations of x and x^2 either way."""
    terms = [x, x**2 - 1, x**3, x**4 - 3]
    for y in (x, x**2 - 1):
        terms += [y[lag:] * y[:-lag] for lag in range(1, len(x))]
        terms += [y[:, lag:] * y[:, :-lag] for lag in (1, 2, 64)]
    return [term.mean() / term.std() * term.size**0.5 for term in terms]


def test_sequences_give_independent_normals():
    @jax.jit
    def normals(draw):
        words = random_numbers.key_words(jax.random.key(0))
        random = random_numbers.RandomSequences.of(words, draw, random_numbers.counters((2**17,)))
        return random_numbers.box_muller(random, 16)

    first, second = (np.asarray(normals(draw), float) for draw in (0, 1))
    assert_agrees(pulls_of_normals(first))
    assert_agrees(scipy.stats.norm.isf(scipy.stats.kstest(first.ravel(), "norm").pvalue / 2))
    assert_agrees(np.mean(first * second) * first.size**0.5)
    assert_disagrees(pulls_of_normals(first + 0.01 * np.roll(first, 1, 1)))


@given(seeds, st.sampled_from([((2, 5, 4), (0, 2, 3)), ((2, 2, 3), (1, 3, 0))]))
def test_padding_is_periodic(seed, shape_and_margins):
    shape, margins = shape_and_margins
    array = random_fields(seed, *shape)
    expected = np.pad(array, [(margin, margin) for margin in margins], "wrap")
    padded = jax.jit(layout.pad_periodically, static_argnums=1)(array, margins)
    np.testing.assert_array_equal(padded, expected)


def all_moves(array):
    return [(step, axis) for step in (-2, -1, 1, 2) for axis in range(array.ndim)]


@jax.jit
def all_shifts(array):
    return [layout.shifter(array, 2)(step, axis) for step, axis in all_moves(array)]


@given(seeds, st.sampled_from([(6, 4), (2, 3, 5), (1, 2), (2, 2, 4, 3)]))
def test_a_shifter_is_a_roll(seed, shape):
    array = random_fields(seed, *shape)
    rolls = [np.roll(array, -step, axis) for step, axis in all_moves(array)]
    np.testing.assert_array_equal(all_shifts(array), rolls)


LINKS = cluster.links_of(2, [1, 2])
LABELLERS = [
    as_users_do(lambda bonds, label=label: label(list(bonds), LINKS))
    for label in (components.by_union_find, components.by_hooking)
]


@settings(max_examples=50)
@given(seeds, st.floats(0, 0.6))
def test_both_labellers_find_the_components_of_a_batch(seed, density):
    sites = np.arange(3 * 6 * 10).reshape(3, 6, 10)
    bonds = np.random.default_rng(seed).random((len(LINKS), *sites.shape)) < density
    graph = np.zeros((sites.size, sites.size), bool)
    for (length, axis), bonded in zip(LINKS, bonds, strict=True):
        graph[sites[bonded], np.roll(sites, -length, axis + 1)[bonded]] = True
    component = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    lowest = np.unique(component, return_index=True)[1][component]
    for label in LABELLERS:
        np.testing.assert_array_equal(label(bonds).ravel(), lowest)


@jax.jit
def both_splines(parameters, x):
    def there_and_back(bijector):
        y, log_det = bijector.forward_and_log_det(x)
        return y, log_det, bijector.inverse(y)

    def summed_inverse(parameters, y):
        return sum(map(jnp.sum, spline.spline_then_affine(parameters).inverse_and_log_det(y)))

    unrolled = there_and_back(spline.spline_then_affine(parameters))
    gradients = jax.grad(summed_inverse, (0, 1))(parameters, unrolled[0])
    return unrolled, there_and_back(coupling.spline_then_affine(parameters.T)), gradients


@given(seeds)
def test_the_unrolled_spline_is_distraxs_with_finite_gradients_in_its_tails(seed):
    x = np.array([-50, -2, -1, 0, 0.3, 2, 3, 50], np.float32)
    unrolled, distraxs, gradients = both_splines(random_fields(seed, 15, len(x)) / 2, x)
    np.testing.assert_allclose(unrolled, distraxs, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(unrolled[2], x, rtol=1e-3, atol=1e-3)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_a_stencil_inverts_a_kernel_that_is_almost_a_point(model):
    psi = batch(40, 64)
    by_stencil = as_users_do(kernel.invert_batch)(model.kernel, psi)
    assert 1e-6 < np.abs(by_stencil - jax.jit(phi4rg.invert)(model.kernel, psi)).max() < 2e-5


def test_the_determinant_of_a_large_lattice_is_that_of_all_its_momenta():
    paper = phi4rg.paper_kernel()
    half = np.log(phi4rg.spectrum(jax.tree.map(lambda c: c.astype(float), paper), (300, 1024)))
    exact = half.sum() + half[:, 1:-1].sum()
    ours = jax.jit(kernel.log_determinant, static_argnums=1)(paper, (300, 1024))
    assert ours == pytest.approx(exact, rel=1e-5)


@slow
def test_an_accelerators_doubling_is_a_cpus_and_lowers_for_both_kinds(model):
    def doubling():
        level = phi4rg.Level(CRITICAL, 0.05, 1)
        return lambda keys, x, model: phi4rg.rise(keys, x, model, CRITICAL, level, "wolff")

    arguments = keys_of(0, 2), random_fields(0, 2, 8, 8), model
    fields, record = as_users_do(doubling())(*arguments)
    with mock.patch("jax.default_backend", lambda: "gpu"):
        traced = jax.jit(doubling()).trace(*arguments)
    for platform in ("cuda", "tpu"):
        assert "small_call" not in traced.lower(lowering_platforms=(platform,)).as_text()
    their_fields, their_record = traced.lower().compile()(*arguments)
    np.testing.assert_allclose(their_fields, fields, atol=1e-3)
    for name, values in record.items():
        np.testing.assert_allclose(their_record[name], values, rtol=2e-3, atol=2e-3, err_msg=name)


@slow
def test_a_block_takes_three_calls_and_no_field_crosses_to_the_host():
    counted = breakdown.crossings(2, 32)
    assert (counted["calls"], counted["to_device"], counted["to_host"]) == (3, 1, 1)
    time_slices = 4 * 32
    moved = counted["bytes_to_device"] + counted["bytes_to_host"]
    assert moved < (256 + time_slices) * counted["fields"]


def modules_loaded_by(imports):
    code = f"import sys, {imports}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).split())


@pytest.mark.slow
def test_a_stage_starts_without_the_slow_libraries():
    for_sample = modules_loaded_by("phi4rg.stages.execute, phi4rg.stages.sample")
    assert {"flax", "orbax", "distrax", "pyerrors", "matplotlib"}.isdisjoint(for_sample)
    for_cascade = modules_loaded_by("phi4rg.tuning.sweep_planning, phi4rg.fast.fused_flow")
    assert "flax" in for_cascade
    assert {"distrax", "pyerrors", "matplotlib"}.isdisjoint(for_cascade)


@pytest.mark.parametrize(
    ("sites", "variables", "heaps"),
    [(512**2, {}, None), (4096**2, {}, 1), (8192**2, {}, None), (4096**2, {"MALLOC_X": "1"}, None)],
)
def test_only_large_fields_share_one_heap(monkeypatch, sites, variables, heaps):
    monkeypatch.setattr(backend, "_uses_glibc", lambda: True)
    with mock.patch("ctypes.CDLL") as libc, mock.patch.dict("os.environ", variables, clear=True):
        backend._keep_freed_memory(sites)
    options = dict(call.args for call in libc().mallopt.call_args_list)
    assert options.get(backend._M_ARENA_MAX) == heaps
    assert bool(options) != bool(variables)
