"""Fields with several components: their symmetry, their exact samplers and what is measured."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from experiments.reference import vector
from phi4rg import UserError
from phi4rg.flow.architecture import NOISE_WIDTH, default_order
from phi4rg.lattice.spectra import measure_spectra
from phi4rg.numerics import jit_with_reliable_sums
from phi4rg.settings.resolve import resolve
from tests.helpers import (
    SEED,
    assert_level_agrees,
    pull_of,
    random_fields,
    run,
    settings_of_vector_row,
    vector_row,
)
from tests.pulls import assert_agrees, assert_disagrees, assert_passes_its_checks
from tests.test_flow import random_flow

slow = pytest.mark.slow
seeds = st.integers(0, 2**31)
SYMMETRIC = phi4rg.Action(0.3, 0.7, hop2=-0.1, lam6=0.05, components=3)
IN_A_FIELD = phi4rg.Action(0.3, 0.7, h=0.4, components=3)


def isotropic_ripple(phi):
    return jnp.cos(phi @ phi) / 5


def cubic_anisotropy(phi):
    return 0.3 * jnp.sum(phi**4)


def random_rotation(seed, components=3):
    """An element of O(N). Half of them include a reflection."""
    return scipy.stats.ortho_group.rvs(components, random_state=seed).astype(np.float32)


@jax.jit
def action_and_force(phi, theory):
    return phi4rg.action(phi, theory), phi4rg.force(phi, theory)


@given(seeds)
def test_the_action_is_invariant_and_its_force_rotates(seed):
    phi = random_fields(seed, 6, 4, 3)
    rotation = random_rotation(seed)
    theory = SYMMETRIC.replace(potential=isotropic_ripple)
    action, force = action_and_force(phi, theory)
    rotated_action, rotated_force = action_and_force(phi @ rotation, theory)
    assert rotated_action == pytest.approx(float(action), rel=1e-5)
    np.testing.assert_allclose(rotated_force, force @ rotation, rtol=1e-4, atol=1e-3)


@given(seeds)
def test_h_couples_to_component_0_alone(seed):
    phi = random_fields(seed, 6, 4, 3)
    with_h, _ = action_and_force(phi, IN_A_FIELD)
    without_h, _ = action_and_force(phi, IN_A_FIELD.replace(h=0))
    assert with_h - without_h == pytest.approx(-0.4 * phi[..., 0].sum(), abs=1e-3)


@pytest.mark.parametrize("potential", [isotropic_ripple, cubic_anisotropy])
def test_the_force_is_the_gradient_of_the_action(potential):
    theory = SYMMETRIC.replace(h=0.4, potential=potential)
    phi = random_fields(0, 6, 4, 3)
    gradient = jax.jit(jax.grad(phi4rg.action))(phi, theory)
    np.testing.assert_allclose(action_and_force(phi, theory)[1], -gradient, rtol=1e-4, atol=1e-4)


def test_the_measurements_are_those_of_the_reference_script():
    fields = random_fields(0, 2, 8, 8, 3)
    point = {"dim": 2, "L": 8, "kappa": 0.3, "lam": 0.7, "h": 0.4}
    ours = jax.jit(lambda x: phi4rg.measure_batch(x, IN_A_FIELD) | measure_spectra(x, IN_A_FIELD))
    names = ["m", "m2", "phi2", "phi4", "G10", "action_density", "G_pmin"]
    names += [f"{kind}_{octave}" for kind in "GE" for octave in range(3)]
    measured = ours(fields)
    table = np.stack([measured[name] for name in names], 1)
    np.testing.assert_allclose(table, vector.measure(iter([fields]), point), rtol=1e-4, atol=1e-6)


def test_sums_of_broadcast_products_are_right():
    """Some releases of XLA get these wrong on a CPU, unless they are compiled with this option."""
    phis, weights = random_fields(0, 8, 4096, 4), random_fields(1, 8, 4096, 1)
    summed = jit_with_reliable_sums(lambda phis, weights: (phis * weights).sum(1))(phis, weights)
    np.testing.assert_allclose(summed, (phis * weights).sum(1, dtype=float), atol=1e-3)


# The flow.


@pytest.fixture(scope="module")
def untrained_model():
    order = default_order(2, joint=True)
    flow = random_flow(phi4rg.Architecture(order, width=8, depth=1, components=3))
    return phi4rg.Model(phi4rg.paper_kernel(), flow)


@jax.jit
def forward_and_downscaled(model, fields):
    return model.flow.forward(fields), phi4rg.downscale_batch(model, fields)


@pytest.mark.xdist_group("vector flow")
@given(seed=seeds)
def test_the_flow_commutes_with_rotations_and_log_q_is_invariant(untrained_model, seed):
    fields = random_fields(seed, 1, 4, 4, 3)
    rotation = random_rotation(seed)
    before = forward_and_downscaled(untrained_model, fields)
    after = forward_and_downscaled(untrained_model, fields @ rotation)
    assert np.abs(before[0][0] - fields).max() > 0.04
    for (image, log_density), (rotated_image, rotated_density) in zip(before, after, strict=True):
        np.testing.assert_allclose(rotated_image, image @ rotation, atol=2e-3)
        np.testing.assert_allclose(rotated_density, log_density, rtol=1e-3, atol=1e-2)


@pytest.mark.xdist_group("vector flow")
def test_log_q_is_the_density_of_the_proposal(untrained_model):
    model = untrained_model
    fine, log_q = jax.jit(phi4rg.upscale)(jax.random.key(0), model, random_fields(1, 2, 2, 3))

    def to_latent(phi):
        latent = model.flow.inverse(phi4rg.smooth(model.kernel, phi, components=3)[None])[0][0]
        return latent, latent

    jacobian, latent = jax.jit(jax.jacfwd(to_latent, has_aux=True))(fine)
    details = np.asarray(latent)[(np.indices((4, 4)) % 2).any(0)]
    log_determinant = np.linalg.slogdet(np.reshape(jacobian, (48, 48)))[1]
    expected = scipy.stats.norm.logpdf(details, scale=NOISE_WIDTH).sum() + log_determinant
    assert log_q == pytest.approx(expected, abs=1e-2)


# The samplers.


@pytest.mark.parametrize(
    "extra_mass", [0, pytest.param(0.25, marks=slow)], ids=["isotropic", "anisotropic"]
)
def test_each_component_of_a_free_field_has_its_exact_propagator(tmp_path, extra_mass):
    kappa, size = 0.22, 4
    settings = {"components": 3, "lam": 0, "kappa": kappa, "L": size, "n": 4096, "seed": SEED}
    if extra_mass:
        settings["potential"] = lambda phi: extra_mass * phi[1] ** 2
    fields = run("sample", tmp_path, "smoke", **settings).fields()[:]
    power = np.abs(np.fft.fftn(fields, axes=(1, 2))) ** 2 / size**2
    cosines = sum(np.cos(2 * np.pi * p / size) for p in np.indices((size, size)))

    def pulls_at(kappa):
        on_site = 2 + 2 * np.array([0, extra_mass, 0])
        ratio = power * (on_site - 4 * kappa * cosines[..., None])
        zero_mode, all_modes = ratio[:, 0, 0], ratio.mean((1, 2))
        return [pull_of(series, 1) for series in (*zero_mode.T, *all_modes.T)]

    assert_agrees(pulls_at(kappa))
    assert_disagrees(pulls_at(0.92 * kappa))


def metropolis_of_vectors(theory, dt):
    """A user's sampler, which moves the red sites and then the black ones."""

    def step(key, phi):
        parity = jnp.indices(phi.shape[:-1]).sum(0) % 2
        rate = 0.0
        for colour, colour_key in enumerate(jax.random.split(key)):
            move_key, coin_key = jax.random.split(colour_key)
            new = phi + dt * jax.random.normal(move_key, phi.shape)
            of_neighbours = phi4rg.force(phi, theory) + theory.slope(phi)
            work = (of_neighbours * (new - phi)).sum(-1)
            change = theory.potential(new) - theory.potential(phi) - work
            coin = jax.random.uniform(coin_key, change.shape)
            accept = (parity == colour) & (coin < jnp.exp(-change))
            phi = jnp.where(accept[..., None], new, phi)
            rate += accept.mean()
        return phi, phi4rg.Info(acceptance=rate)

    return step


@slow
@pytest.mark.parametrize("sampler", ["hmc", "ddhmc", "wolff"])
def test_each_sampler_agrees_with_the_reference_in_a_field(tmp_path, sampler):
    row = vector_row(dim=4, L=8)
    settings = settings_of_vector_row(row) | {"sampler": sampler, "n": 512, "store": "none"}
    settings["sample"] = {"thin": 24 if sampler == "hmc" else 4, "burn_in": 300}
    result = run("sample", tmp_path, seed=SEED, **settings)
    level = result.levels[8]
    compared = ("m", "phi2", "phi4", "G10", "chi")
    assert_level_agrees(level, {name: row["observables"][name] for name in compared})
    assert_passes_its_checks(result.summary)


@slow
def test_a_users_sampler_and_measure_get_whole_vectors(tmp_path):
    def transverse_square(phi):
        return {"transverse": (phi[..., 1:] ** 2).sum(-1).mean()}

    settings = {"components": 3, "kappa": 0.2, "h": 0.5, "L": 4, "T": 8, "n": 1024, "seed": SEED}
    settings |= {"measure": transverse_square, "sample": {"thin": 8, "burn_in": 200}}
    theirs = run("sample", tmp_path / "a", sampler=metropolis_of_vectors, **settings)
    ours = run("sample", tmp_path / "b", **settings)
    fields = theirs.fields()[:]
    assert fields.shape == (1024, 4, 8, 3)
    expected = (fields[..., 1:] ** 2).sum(-1).mean((1, 2))
    np.testing.assert_allclose(theirs.measurements()["transverse"], expected, rtol=1e-5)
    exact = ours.levels[4]["observables"]
    names = ("m", "phi2", "phi4", "G10", "transverse")
    assert_level_agrees(
        theirs.levels[4], {x: (exact[x]["value"], exact[x]["error"]) for x in names}
    )


@slow
def test_a_free_field_in_a_field_has_its_two_masses_and_is_drawn(tmp_path):
    """Along h the mass is the usual one. An anisotropy makes the transverse one heavier."""
    kappa, extra_mass = 0.23, 0.1
    settings = {"components": 2, "lam": 0, "kappa": kappa, "h": 0.1, "L": 4, "T": 16, "n": 8192}
    settings["potential"] = lambda phi: extra_mass * phi[1] ** 2
    result = run("sample", tmp_path, seed=SEED, plots=True, **settings)
    observables = result.levels[4]["observables"]

    def pulls_with(longitudinal, transverse):
        pulls = []
        channels = [
            ("mass_longitudinal", "chi_connected", longitudinal),
            ("mass_transverse", "chi_transverse", transverse),
        ]
        for mass_name, chi_name, on_site in channels:
            mass = np.arccosh(on_site / (2 * kappa) - 1)
            chi = 1 / (2 * on_site - 8 * kappa)
            pulls += [pull_of(observables[mass_name], mass), pull_of(observables[chi_name], chi)]
        return pulls

    assert_agrees(pulls_with(1, 1 + extra_mass))
    assert_disagrees(pulls_with(1 + extra_mass, 1))
    assert (tmp_path / "correlator.png").exists()


# What is refused.

CHIRAL = {"dim": 3, "components": 4, "lam": 0.33, "kappa": 0.287}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"components": 2}, "Kosterlitz-Thouless.*stage=sample"),
        ({"components": 3}, "continuous symmetry cannot break.*stage=sample"),
        ({"components": 5, "dim": 3}, "not of components=5 in dim=3.*stage=sample"),
        ({"components": 2, "dim": 4}, "not of components=2 in dim=4.*stage=sample"),
        ({"components": 3, "stage": "sample", "kappa": "critical"}, "a number for kappa"),
        ({"components": 17, "stage": "sample"}, "components=17.*16"),
        ({"components": 0, "stage": "sample"}, "components=0"),
        (CHIRAL | {"potential": cubic_anisotropy}, r"cubic_anisotropy.* breaks the O\(4\)"),
        (CHIRAL | {"potential": jnp.cos, "stage": "sample"}, "potential="),
        (CHIRAL | {"model": "corrected-3d"}, "components"),
        ({"dim": 3, "lam": 1.1, "kappa": 0.1875, "model": "chiral"}, "components"),
        (CHIRAL | {"stage": "train", "train.bins": 8}, "train.bins"),
    ],
)
def test_what_several_components_cannot_do_is_refused(settings, message):
    with pytest.raises(UserError, match=message):
        resolve(settings, settings)


def test_a_field_without_its_components_is_refused():
    keys = jax.random.split(jax.random.key(0), 2)
    with pytest.raises(UserError, match="components"):
        phi4rg.Sampler("hmc")(keys, random_fields(0, 2, 8, 8), IN_A_FIELD, 0.1, 1)
