"""A user's own Flax module in place of the flow."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import phi4rg
from tests.data.gaussian_upscaler import GaussianUpscaler
from tests.helpers import DATA, cli, pulls, run
from tests.pulls import assert_agrees, assert_disagrees

SOURCE = f"{DATA / 'gaussian_upscaler.py'}:GaussianUpscaler"
SMALL = {"n": 32, "hmc": {"dt": 0.2}, "cascade": {"sweeps": 4}, "accuracy": {"n": 64, "L": 16}}

pytestmark = pytest.mark.xdist_group("upscaler")


@pytest.fixture(scope="module")
def trained(tmp_path_factory, ensemble):
    settings = {"L": 16, "n": 600, "input": ensemble.path, "coarse": {"kappa": 0.340301}}
    out = tmp_path_factory.mktemp("upscaler")
    return run("train", out, "smoke", upscaler=SOURCE, train={"steps": 400}, **settings)


def test_it_is_trained_with_its_kernel_and_cascades_from_disk_or_memory(tmp_path, trained):
    losses = [row["held_out_loss"] for row in trained.summary["train"]["history"]]
    assert losses[-1] < losses[0] - 0.3
    model = trained.model(GaussianUpscaler)
    assert np.any(model.kernel.coefficients[1:])

    from_disk = run("cascade", tmp_path, "smoke", model=trained.path, upscaler=SOURCE, **SMALL)
    assert from_disk.summary["code"]["upscaler"]["name"] == SOURCE
    assert "own upscaler is not calibrated" in " ".join(from_disk.summary["notes"])
    from_memory = phi4rg.stream("cascade", "smoke", model=model, progress=False, **SMALL)
    np.testing.assert_array_equal(next(from_memory), from_disk.fields()[:])
    assert from_memory.summary["model"]["checksum"] == from_disk.summary["model"]["checksum"]


def test_its_weights_load_only_into_the_code_that_they_were_trained_with(tmp_path, trained):
    class Wider(GaussianUpscaler):
        def gaussian(self, known):
            mean, width = super().gaussian(known)
            return mean, 2 * width

    class Larger(GaussianUpscaler):
        def __init__(self, dim, rngs):
            super().__init__(dim, rngs)
            self.extra = nnx.Param(jnp.zeros(3))

    refusals = {None: "give that class yourself", Wider: "something else", Larger: "other weights"}
    for upscaler, message in refusals.items():
        with pytest.raises(phi4rg.UserError, match=message):
            phi4rg.load_model(trained.path, upscaler)
    with pytest.raises(phi4rg.UserError, match="give that class yourself"):
        run("cascade", tmp_path / "out", model=trained.path)
    assert not (tmp_path / "out").exists()


def test_a_run_resumes_only_with_the_same_model_in_memory(tmp_path, model):
    run("cascade", tmp_path, "smoke", model=model, **SMALL)
    run("cascade", tmp_path, "smoke", model=phi4rg.load_model(), **SMALL)
    with pytest.raises(phi4rg.UserError, match="differs in model"):
        run("cascade", tmp_path, "smoke", model=phi4rg.load_model("joint-2d"), **SMALL)


@pytest.mark.slow
def test_a_cascade_trains_it_and_agrees_with_the_table_after_enough_sweeps(tmp_path):
    source = shutil.copy(DATA / "gaussian_upscaler.py", tmp_path / "mine.py")
    # A training of under 1000 steps leaves the accuracy to the cascade, which measures it cheaply.
    common = (f"upscaler={source}:GaussianUpscaler", "L=64", "train.steps=900", "train.roots=256")
    common += ("store=none", "plots=false", "devices=1", "cache=cache")
    common += ("accuracy.L=32", "accuracy.n=64")
    said = cli(*common, "n=512", "cascade.sweeps=1024", "out=swept", cwd=tmp_path)
    assert "first has to train" in said
    assert_agrees(pulls(phi4rg.load(tmp_path / "swept").levels[64]))

    said = cli(*common, "n=256", "cascade.sweeps=0", "hmc.dt=0.2", "out=raw", cwd=tmp_path)
    assert "first has to" not in said
    assert_disagrees(pulls(phi4rg.load(tmp_path / "raw").levels[64]))


class Inconsistent(GaussianUpscaler):
    def upscale(self, keys, coarse):
        psi, log_q = super().upscale(keys, coarse)
        return psi, log_q + 1


class NoDoubling(GaussianUpscaler):
    def upscale(self, keys, coarse):
        return coarse, jnp.zeros(len(coarse))


class KeepsItsRngs(GaussianUpscaler):
    def __init__(self, dim, rngs):
        super().__init__(dim, rngs)
        self.key = nnx.Variable(jax.random.key(0))


class Unwritten(phi4rg.Upscaler):
    def __init__(self, dim, rngs):
        pass


@pytest.mark.parametrize(
    ("stage", "settings", "message"),
    [
        ("train", {"upscaler": Inconsistent}, "does not give back the log q"),
        ("train", {"upscaler": NoDoubling}, "the fields of upscale with the shape"),
        ("train", {"upscaler": KeepsItsRngs}, "key.* cannot be trained"),
        ("train", {"upscaler": Unwritten}, "needs a method upscale"),
        ("train", {"upscaler": nnx.Linear}, r"cannot be made .* NAME\(dim, rngs\)"),
        ("train", {"upscaler": lambda dim, rngs: 1}, "is a int.* subclass of phi4rg.Upscaler"),
        ("train", {"upscaler": SOURCE, "train": {"width": 8}}, "train.width=8 shapes phi4rg's"),
        ("train", {"upscaler": SOURCE, "train": {"calibration": 8}}, "train.calibration=8"),
        ("cascade", {"upscaler": SOURCE, "model": "joint-2d"}, "holds phi4rg's own flow"),
        ("cascade", {"model": phi4rg.Model(phi4rg.paper_kernel(), "flow")}, "is a str"),
        ("cascade", {"model": phi4rg.Model(None, None)}, "must hold a Kernel"),
        ("sample", {"upscaler": SOURCE}, "stage=sample does not use upscaler"),
    ],
)
def test_an_unusable_upscaler_is_refused_at_once(tmp_path, stage, settings, message):
    with pytest.raises(phi4rg.UserError, match=message):
        run(stage, tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()
