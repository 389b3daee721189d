"""Ensembles whose magnetization is held fixed: their samplers, cascades, checks and files."""

import jax
import numpy as np
import pytest

import phi4rg
from phi4rg.lattice.fixed_magnetization import with_magnetization
from phi4rg.samplers.cluster import swap_clusters
from phi4rg.samplers.ddhmc import ddhmc_sweeps
from phi4rg.samplers.restrained_sweeps import RestrainedSweeps
from phi4rg.samplers.restraint import admitted_moves
from tests.helpers import (
    SEED,
    assert_level_agrees,
    key_of,
    pull_of,
    pulls_against,
    random_fields,
    run,
    settings_of_vector_row,
    vector_row,
)
from tests.pulls import assert_agrees, assert_disagrees, assert_passes_its_checks

# So small that the terms of order 1 / V in the identities are far above their errors.
TINY = phi4rg.Action(0.3, 0.5, hop2=-0.1, magnetization=0.8)
IDENTITIES = ("sd_phi", "sd_phi3", "sd_link")
CHAINS = {"hmc": {"dt": 0.2}, "sample": {"thin": 8, "burn_in": 80}}


def means_of(fields):
    return np.asarray(fields, float).reshape(len(fields), -1).mean(1)


def identity_pulls(fields, theory):
    measured = jax.jit(phi4rg.measure_batch)(fields, theory)
    return {name: pull_of(np.asarray(measured[name])) for name in IDENTITIES}


def swept(sampler, theory, n=4096, shape=(4, 8)):
    """The ends of n independent chains."""
    keys = jax.random.split(key_of(0), n)
    return jax.jit(phi4rg.Sampler(sampler))(keys, random_fields(0, n, *shape), theory, 0.2, 60)[0]


@pytest.fixture(scope="module")
def polarized(tmp_path_factory):
    out = tmp_path_factory.mktemp("fixed") / "run"
    return run("sample", out, L=8, n=512, magnetization=0.3, seed=SEED, plots=True, **CHAINS)


@pytest.mark.parametrize("sampler", ["hmc", "ddhmc", "wolff"])
def test_each_sampler_keeps_m_and_obeys_the_identities_of_that_ensemble(sampler):
    fields = swept(sampler, TINY)
    assert np.abs(means_of(fields) - 0.8).max() < 1e-6
    assert_agrees(identity_pulls(fields, TINY))
    assert_disagrees(identity_pulls(fields, TINY.unpolarized()))


def test_free_fields_with_their_mean_replaced_are_another_ensemble():
    shifted = with_magnetization(swept("hmc", TINY.unpolarized()), 0.8)
    assert_disagrees(identity_pulls(shifted, TINY))


def test_the_variance_of_the_identity_is_the_predicted_one():
    measured = jax.jit(phi4rg.measure_batch)(swept("hmc", TINY), TINY)
    volume = 32
    predicted = 2 * (1 - 1 / volume) + np.asarray(measured["own_variance"])
    squares = volume * np.asarray(measured["sd_phi"]) ** 2
    assert_agrees(pull_of(squares - predicted))
    assert_disagrees(pull_of(squares - 2))


def test_a_cluster_update_swaps_values_with_their_mirror_images():
    fields = random_fields(1, 8, 6, 4, 8)
    swapped = np.asarray(jax.jit(swap_clusters)(jax.random.split(key_of(1), 8), fields, TINY))
    mirrored = fields[:, ::-1, ::-1, ::-1]
    assert ((swapped == fields) | (swapped == mirrored)).all()
    np.testing.assert_array_equal(swapped + swapped[:, ::-1, ::-1, ::-1], fields + mirrored)
    assert 0.2 < (swapped != fields).mean() < 0.8


def test_the_restraint_leaves_the_gaussian_that_it_states():
    kappa, m, volume = 0.2, 0.5, 32
    keys = jax.random.split(key_of(3), 4096)
    sweep = jax.jit(
        lambda x: ddhmc_sweeps(keys, x, phi4rg.Theory(kappa, 0), 0.2, 60, restrained_to=m)
    )
    sums = volume * means_of(sweep(random_fields(3, 4096, 4, 8))[0])
    free_variance, restraint_variance = volume / (2 - 8 * kappa), volume / 8
    variance = 1 / (1 / free_variance + 1 / restraint_variance)
    mean = volume * m * variance / restraint_variance
    assert_agrees([pull_of(sums, mean), pull_of((sums - mean) ** 2, variance)])
    assert_disagrees(pull_of(sums, volume * m))


def test_many_reservoirs_together_have_that_gaussian_too():
    domains, volume = 300, 2400

    def step(excess, key):  # any symmetric proposal will do
        changes = jax.random.normal(key, (domains,))
        admitted = admitted_moves(key, 0, changes, excess, volume)
        return excess + (changes * admitted).sum(), excess

    excess = np.asarray(jax.lax.scan(step, 0.0, jax.random.split(key_of(4), 8000))[1])
    assert_agrees(pull_of(excess**2, volume / 8))
    assert_disagrees(pull_of(excess**2, 3 * volume / 8))


@pytest.mark.parametrize(
    "sampler", [phi4rg.Sampler("wolff"), RestrainedSweeps()], ids=["wolff", "restrained"]
)
def test_plain_and_fast_code_give_the_same_fields(sampler):
    def update():
        keys = jax.random.split(key_of(2), 2)
        return jax.jit(lambda x: sampler(keys, x, TINY, 0.2, 2)[0])(
            random_fields(2, 2, 8, 16) + 0.8
        )

    fast = update()
    with phi4rg.fast_code(False):
        np.testing.assert_allclose(update(), fast, atol=1e-4)


def test_the_free_field_has_its_exact_chemical_potential_and_phi2(tmp_path):
    kappa, m = 0.2, -0.5
    result = run("sample", tmp_path, L=8, n=2048, lam=0, kappa=kappa, magnetization=m, **CHAINS)
    observables = result.levels[8]["observables"]
    assert observables["chemical_potential"]["value"] == pytest.approx(
        2 * (1 - 4 * kappa) * m, 1e-5
    )
    cosines = np.cos(2 * np.pi * np.arange(8) / 8)
    power = 1 / (2 - 4 * kappa * np.add.outer(cosines, cosines))
    assert_agrees(pull_of(observables["phi2"], m**2 + (power.sum() - power[0, 0]) / 64))
    assert_disagrees(pull_of(observables["phi2"], m**2 + power.mean()))


def test_a_run_reports_the_chemical_potential_and_no_chi_or_mass(polarized):
    assert_passes_its_checks(polarized.summary)
    level = polarized.levels[8]
    assert level["magnetization"] == 0.3
    assert not {"chi", "U4", "xi_over_L", "g_R", "m2"} & level["observables"].keys()
    assert level["observables"]["mass"]["value"] is None
    for full in (False, True):
        text = phi4rg.report(polarized.summary, full=full)
        assert "chemical_potential" in text
        assert "U4" not in text
    assert "chemical_potential" in polarized._repr_html_()
    with pytest.raises(phi4rg.UserError, match="takes a constant out"):
        polarized.two_point().fit()


def test_files_keep_the_magnetization(polarized, tmp_path):
    exported = run("export", tmp_path / "export", input=polarized.path)
    settings = {"plots": True, "analyze": {"against": polarized.path}}
    for name, source in {"run": polarized.path, "npz": exported.path / "fields.npz"}.items():
        analysis = run("analyze", tmp_path / name, input=source, **settings)
        assert analysis.couplings() == polarized.couplings()
        mu = (x.levels[8]["observables"]["chemical_potential"] for x in (analysis, polarized))
        assert next(mu)["value"] == pytest.approx(next(mu)["value"], abs=1e-6)


def test_another_codes_fields_must_have_the_stated_magnetization(polarized, tmp_path):
    fields = polarized.fields()[:]
    # A measured history of m under this name says nothing of a constraint.
    np.savez(tmp_path / "theirs.npz", phi=fields, magnetization=np.linspace(0, 1, len(fields)))

    def warnings(name, **settings):
        analysis = run("analyze", tmp_path / name, input=tmp_path / "theirs.npz", **settings)
        return " ".join(analysis.summary["warnings"])

    assert "if it was held fixed, give magnetization=" in warnings("free")
    assert "miss the 0.20000 that is held fixed" in warnings("other", magnetization=0.2)
    assert "held fixed" not in warnings("same", magnetization=0.3)


def test_a_users_observables_may_still_have_these_names(tmp_path):
    def mine(phi):
        return {"magnetization": phi.mean(), "chemical_potential": 1, "xi_connected": 2}

    result = run("sample", tmp_path, L=8, n=64, measure=mine, **CHAINS)
    observables = result.levels[8]["observables"]
    assert observables["magnetization"]["value"] == pytest.approx(observables["m"]["value"], 1e-3)
    assert {"chi", "chemical_potential"} <= observables.keys()
    assert observables["xi_connected"]["value"] == 2


def test_a_sampler_that_changes_m_is_stopped(tmp_path):
    def careless(theory, dt):
        return phi4rg.hmc(theory.unpolarized(), dt)

    with pytest.raises(phi4rg.UserError, match="changed the magnetization"):
        run("sample", tmp_path, L=8, n=64, magnetization=0, sampler=careless, **CHAINS)


@pytest.mark.parametrize(
    ("stage", "settings", "message"),
    [
        ("sample", {"h": 0.1}, "has no effect at magnetization=0"),
        ("sample", {"components": 2, "kappa": 0.2}, "one component only"),
        ("sample", {"magnetization": 40}, "not its sum"),
        ("sample", {"hmc": {"domain": 1}}, "each domain keeps its sum"),
        ("sample", {"measure": lambda phi: {"chemical_potential": 1}}, "measures itself"),
        ("train", {}, "needs a free magnetization"),
        ("cascade", {"dim": 4}, "use stage=sample"),
    ],
)
def test_refusals(tmp_path, stage, settings, message):
    with pytest.raises(phi4rg.UserError, match=message):
        run(stage, tmp_path / "run", **{"magnetization": 0} | settings)
    assert not (tmp_path / "run").exists()


def test_fields_of_the_wrong_ensemble_are_refused(polarized, ensemble, tmp_path):
    for stage, source, settings, message in [
        ("cascade", polarized, {"L": 16}, "needs a free magnetization"),
        ("cascade", polarized, {"L": 16, "magnetization": 0.3}, "needs magnetization=0.3271"),
        ("cascade", ensemble, {"L": 32, "magnetization": 0}, "made with a free magnetization"),
        ("train", polarized, {}, "needs a free magnetization"),
        ("analyze", ensemble, {"magnetization": 0}, "magnetization=null, not magnetization=0"),
    ]:
        with pytest.raises(phi4rg.UserError, match=message):
            run(stage, tmp_path / "run", input=source.path, **settings)


def test_roots_from_another_code_must_have_the_magnetization(ensemble, tmp_path):
    np.save(tmp_path / "roots.npy", ensemble.fields()[:])
    with pytest.raises(phi4rg.UserError, match="sample the roots with that magnetization"):
        run("cascade", tmp_path / "run", input=tmp_path / "roots.npy", L=32, magnetization=0)


def test_with_mass_units_the_streamed_fields_have_the_magnetization():
    action = {"mass2": -0.5, "quartic": 0.25, "half": True, "units": "mass"}
    stream = phi4rg.stream("sample", L=8, n=32, magnetization=0.3, **action, **CHAINS)
    assert np.abs(means_of(np.concatenate(list(stream))) - 0.3).max() < 1e-6


def test_sweeps_over_kappa_and_over_the_magnetization(tmp_path):
    jobs = {"a": (0.33, 0.0), "b": (0.34, 0.0), "c": (0.34, 1.0)}
    for seed, (name, (kappa, m)) in enumerate(jobs.items()):
        settings = {"L": 8, "n": 512, "kappa": kappa, "magnetization": m, "seed": seed}
        run("sample", tmp_path / name, **settings, **CHAINS)
    sweep = phi4rg.load(tmp_path)
    in_kappa = sweep.where(magnetization=0)
    assert "G_pmin" in in_kappa.curve().observables(0.335)
    in_m = sweep.where(kappa=0.34)
    assert in_m.axis == "magnetization"
    assert in_m.point(magnetization=1.0)["observables"]["chemical_potential"]["value"] > 0.05
    for summary in (in_kappa.summary, in_m.summary):
        assert "chemical_potential" in phi4rg.report(summary)
        assert phi4rg.plots.curves(summary).axes


@pytest.mark.slow
def test_sample_agrees_with_conserved_c(tmp_path):
    row = vector_row(dim=3, L=16, magnetization=0)
    settings = settings_of_vector_row(row) | {"magnetization": 0, "n": 1000, "seed": SEED}
    result = run("sample", tmp_path, **settings)
    assert_level_agrees(result.levels[16], row["observables"])
    assert_passes_its_checks(result.summary)


@pytest.mark.slow
def test_a_cascade_agrees_with_conserved_c(tmp_path):
    row = vector_row(dim=2, magnetization=0)
    settings = {"L": 64, "n": 1000, "magnetization": 0, "seed": SEED, "plots": True}
    result = run("cascade", tmp_path, cascade={"root_L": 16, "cluster_sweeps": 8}, **settings)
    assert_level_agrees(result.levels[64], row["observables"])
    assert np.abs(means_of(result.fields()[:])).max() < 1e-6
    assert_passes_its_checks(result.summary)
    assert "G_pmin" in phi4rg.report(result.summary, full=True)


@pytest.mark.slow
def test_a_polarized_cascade_starts_where_xi_is_long_and_agrees_with_exact_fields(tmp_path):
    settings = {"L": 64, "n": 1000, "magnetization": -0.62, "store": "none"}
    cascade = run("cascade", tmp_path / "a", seed=SEED, cascade={"root_L": 8}, **settings)
    assert list(cascade.levels) == [32, 64]
    assert any("is so large that xi" in note for note in cascade.summary["notes"])
    assert cascade.levels[32]["magnetization"] == pytest.approx(-0.62 * 2 ** (1 / 8))
    exact = run("sample", tmp_path / "b", seed=SEED + 1, **settings).levels[64]["observables"]
    names = ("phi2", "phi4", "G10", "action_density", "G_pmin", "chemical_potential")
    reference = {name: (exact[name]["value"], exact[name]["error"]) for name in names}
    assert_agrees(pulls_against(cascade.levels[64], reference, systematic=True))
    assert_disagrees(pulls_against(cascade.levels[32], reference))
