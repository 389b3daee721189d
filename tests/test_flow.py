import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st

import phi4rg
from phi4rg.flow.architecture import NOISE_WIDTH, SPLINE_BOUND, default_order
from phi4rg.flow.coupling import spline_then_affine
from phi4rg.numerics import default_numerics
from phi4rg.tuning.training import Training
from tests.helpers import (
    CRITICAL,
    SEED,
    contents,
    random_fields,
    run,
)
from tests.pulls import (
    assert_passes_its_checks,
)

SHAPES = {
    "paper": (phi4rg.Architecture(default_order(2, joint=False)), 8),
    "joint": (phi4rg.Architecture(default_order(2, joint=True)), 4),
    "3d": (phi4rg.Architecture(default_order(3, joint=True)), 4),
}


def random_flow(architecture):
    """Several components get smaller weights, since their networks read squares of the field."""
    divisor = 12 if architecture.components == 1 else 24
    leaves, tree = jax.tree.flatten(phi4rg.ConditionalFlow(architecture, nnx.Rngs(0)))
    return tree.unflatten([x + random_fields(i, *x.shape) / divisor for i, x in enumerate(leaves)])


@pytest.mark.parametrize(
    "name", [x if x == "joint" else pytest.param(x, marks=pytest.mark.slow) for x in SHAPES]
)
def test_flow_is_an_odd_periodic_bijection_with_the_right_jacobian(name):
    architecture, size = SHAPES[name]
    flow, latent = random_flow(architecture), random_fields(0, 1, *(size,) * architecture.dim)
    forward = jax.jit(lambda x: flow.forward(x))
    psi, log_det = forward(latent)
    assert np.abs(psi - latent).max() > 0.1

    back, back_log_det = flow.inverse(psi)
    np.testing.assert_allclose(back, latent, atol=1e-4)
    np.testing.assert_allclose(back_log_det, -log_det, atol=1e-3)
    matrix = jax.jacfwd(lambda x: forward(x)[0])(latent).reshape(psi.size, -1)
    assert log_det[0] == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-3)

    np.testing.assert_allclose(forward(-latent)[0], -psi, atol=1e-5)
    moved = forward(np.roll(latent, 4, 1))[0]
    np.testing.assert_allclose(moved, np.roll(psi, 4, 1), atol=1e-5)
    kept = phi4rg.decimate(psi, psi.ndim - 1) == phi4rg.decimate(latent, psi.ndim - 1)
    assert kept.all() != architecture.moves_coarse_field


@jax.jit
def _there_and_back(parameters, x):
    def back(p, y):
        return sum(jnp.sum(part) for part in spline_then_affine(p).inverse_and_log_det(y))

    y = spline_then_affine(parameters).forward(x)
    return spline_then_affine(parameters).inverse(y), jax.grad(back, (0, 1))(parameters, y)


@given(st.integers(0, 2**31))
def test_spline_inverts_with_finite_gradients_in_its_tails(seed):
    x = np.array([-50, -SPLINE_BOUND, -1, 0, 0.3, SPLINE_BOUND, 3, 50], np.float32)
    back, gradients = _there_and_back(random_fields(seed, len(x), 15) / 2, x)
    np.testing.assert_allclose(back, x, rtol=1e-3, atol=1e-3)
    assert all(np.isfinite(g).all() for g in gradients)


def test_log_q_is_the_density_of_the_proposal():
    model = phi4rg.Model(phi4rg.paper_kernel(), random_flow(SHAPES["joint"][0]))
    coarse = random_fields(1, 2, 2)
    fine, log_q = phi4rg.upscale(jax.random.key(0), model, coarse)

    def to_latent(phi):
        return model.flow.inverse(phi4rg.smooth(model.kernel, phi)[None])[0][0]

    details = np.asarray(to_latent(fine))[(np.indices((4, 4)) % 2).any(0)]
    jacobian = np.linalg.slogdet(jax.jacfwd(to_latent)(fine).reshape(16, 16))[1]
    expected = scipy.stats.norm.logpdf(details, scale=NOISE_WIDTH).sum() + jacobian
    assert log_q == pytest.approx(expected, abs=1e-3)
    back, back_log_q = phi4rg.downscale(model, fine)
    np.testing.assert_allclose(back, coarse, atol=1e-4)
    assert back_log_q == pytest.approx(float(log_q), abs=1e-3)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("piece", ["hmc", "ddhmc", "wolff", "upscale", "train"])
def test_steps_lower_for_accelerators(model, monkeypatch, piece, platform):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu" if platform == "cuda" else "tpu")
    recipe = phi4rg.Recipe(100)
    state = phi4rg.start_training(model, recipe)

    def step(keys, fields):
        if piece == "upscale":
            return phi4rg.upscale_batch(keys, model, fields)
        if piece == "train":
            return jax.tree.leaves(phi4rg.train_step(keys, state, fields, CRITICAL, recipe))
        return tuple(jax.tree.leaves(phi4rg.Sampler(piece)(keys, fields, CRITICAL, 0.17, 1)))

    arguments = jax.random.split(jax.random.key(0), 2), random_fields(0, 2, 32, 32)
    with default_numerics():  # as a run compiles it
        exported = jax.export.export(jax.jit(step), platforms=[platform])(*arguments)
    code = exported.mlir_module()
    assert exported.platforms == (platform,)
    assert not re.search(r"[<x]f64>|callback", code)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["auto", "paper"])
def test_training_learns_and_keeps_the_best_model(tmp_path, ensemble, kernel):
    settings = {"input": ensemble.path, "kernel": kernel, "train": {"steps": 800}}
    result = run("train", tmp_path / "a", "smoke", L=16, n=600, seed=SEED, **settings)
    report, trained = result.summary["train"], result.model()
    losses = [row["held_out_loss"] for row in report["history"]]
    assert report["held_out_loss"] == min(losses) < losses[0] - 0.3
    assert report["log_w"]["std"] < {"auto": 5, "paper": 12}[kernel]  # rare outliers dominate
    assert trained.kernel.total == pytest.approx(2**0.125, abs=1e-5)
    same = np.array_equal(trained.kernel.coefficients, phi4rg.paper_kernel().coefficients)
    assert same == (kernel == "paper")
    assert np.any(trained.kernel.coefficients[1:])
    used = run(
        "cascade", tmp_path / "b", "smoke", model=result.path, cascade={"sweeps": 64}, seed=SEED
    )
    assert_passes_its_checks(used.summary)


@pytest.mark.xdist_group("training")
def test_a_short_training_learns_and_resumes_after_an_interruption(tmp_path, ensemble):
    settings = {"input": ensemble.path, "L": 16, "n": 600, "seed": SEED}
    whole = run("train", tmp_path / "whole", "smoke", **settings)
    report = whole.summary["train"]
    losses = [row["held_out_loss"] for row in report["history"]]
    assert report["held_out_loss"] == min(losses) < losses[0] - 0.1

    run_round = Training.run_round

    def interrupted_halfway(training):
        if training.step >= 50:
            raise KeyboardInterrupt
        return run_round(training)

    with (
        mock.patch.object(Training, "run_round", interrupted_halfway),
        pytest.raises(KeyboardInterrupt),
    ):
        run("train", tmp_path / "resumed", "smoke", **settings)
    run("train", tmp_path / "resumed", "smoke", **settings)
    assert contents(tmp_path / "resumed") == contents(whole.path)


@pytest.mark.xdist_group("training")
@pytest.mark.slow
def test_a_diverging_training_fails_its_check(tmp_path, ensemble):
    settings = {"input": ensemble.path, "seed": SEED, "train": {"learning_rate": 1e4}}
    result = run("train", tmp_path, "smoke", L=16, n=600, **settings)
    assert "training diverged" in " ".join(result.summary["warnings"])


@pytest.mark.slow
def test_a_diverging_training_stops_with_its_best_model(tmp_path, ensemble):
    settings = {"input": ensemble.path, "model": "joint-2d", "train": {"learning_rate": 1e4}}
    result = run("train", tmp_path, "smoke", L=16, n=600, **settings)
    assert "diverged" in result.summary["failure"]
    for kept, first in zip(
        *map(jax.tree.leaves, (result.model(), phi4rg.load_model("joint-2d"))), strict=True
    ):
        np.testing.assert_array_equal(kept, first)
