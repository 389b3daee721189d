"""`fast=false`, the fall-back to it, and the interfaces that the plain code is written against."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import phi4rg
from phi4rg import switch
from phi4rg.rg.universality import universality_class
from tests.helpers import CRITICAL, ROOT, pulls, random_fields, run
from tests.pulls import assert_agrees, assert_disagrees, assert_passes_its_checks


@pytest.fixture
def no_fast_code(monkeypatch):
    def refuse(name):
        raise AssertionError(f"the stand-in of {name} was asked for")

    monkeypatch.setattr(switch, "_stand_in", refuse)


def test_a_plain_cascade_gives_the_fast_ones_fields_up_to_rounding(tmp_path, ensemble, request):
    settings = {"input": ensemble.path, "n": 32, "hmc": {"dt": 0.2}, "cascade": {"sweeps": 4}}
    fast = run("cascade", tmp_path / "fast", "smoke", **settings)
    request.getfixturevalue("no_fast_code")
    plain = run("cascade", tmp_path / "plain", "smoke", fast=False, **settings)
    # Now and then the rounding decides whether a domain's trajectory is accepted.
    is_close = np.isclose(plain.fields()[:], fast.fields()[:], atol=1e-3).all((1, 2))
    assert is_close.mean() > 0.8
    for name, values in fast.measurements().items():
        ours = plain.measurements()[name]
        np.testing.assert_allclose(ours[is_close], values[is_close], 2e-3, 2e-2, err_msg=name)
    with pytest.raises(phi4rg.UserError, match="differs in fast"):
        run("cascade", tmp_path / "fast", "smoke", fast=False, **settings)


@pytest.mark.slow
@pytest.mark.usefixtures("no_fast_code")
def test_a_plain_cascade_from_32_to_64_agrees_with_the_table(tmp_path):
    result = run("cascade", tmp_path / "a", L=64, n=2048, fast=False, store="all")
    assert list(result.levels) == [32, 64]
    assert_agrees(pulls(result.levels[64]))
    assert_passes_its_checks(result.summary)

    # The control: the paper's flow is far from exact before its sweeps.
    raw = {"input": result.path / "L32", "n": 256, "cascade": {"sweeps": 0}, "hmc": {"dt": 0.2}}
    control = run("cascade", tmp_path / "b", L=64, model="paper-2d", fast=False, **raw)
    assert_disagrees(pulls(control.levels[64]))


@pytest.mark.slow
def test_the_plain_code_trains(tmp_path, ensemble, request):
    request.getfixturevalue("no_fast_code")
    small = {"steps": 40, "order": "d01-d10-d11", "taps": 4, "width": 4, "depth": 1, "roots": 16}
    result = run("train", tmp_path, "smoke", L=16, input=ensemble.path, train=small, fast=False)
    losses = [row["held_out_loss"] for row in result.summary["train"]["history"]]
    assert losses[-1] < losses[0] - 0.05


@pytest.mark.parametrize(
    "breakage",
    [
        "del groups.xla_metadata_call",
        pytest.param("groups.xla_metadata_call = lambda function: None", marks=pytest.mark.slow),
    ],
)
def test_without_an_experimental_name_the_plain_code_runs_with_a_note(tmp_path, breakage):
    script = f"""
import sys, jax.experimental.scheduling_groups as groups, phi4rg
{breakage}
phi4rg.set_up_backend(1)
stream = phi4rg.stream("sample", L=4, n=3, hmc=dict(dt=0.2), sample=dict(thin=1, burn_in=2))
assert next(stream).shape == (3, 4, 4)
assert "phi4rg.fast.ddhmc" not in sys.modules
print(*stream.summary["notes"])
"""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "xla_metadata_call" in done.stdout
    assert done.stderr.count("the plain code runs instead") == 1


def test_the_bare_algorithm_gives_the_fields_of_the_watched_one(model):
    roots = random_fields(0, 2, 4, 4)
    sampler = phi4rg.Sampler("hmc")
    arguments = (
        jax.random.key(0),
        roots,
        model,
        CRITICAL,
        [phi4rg.Level(CRITICAL, 0.1, 4)],
        sampler,
    )
    bare, watched = jax.jit(
        lambda: (phi4rg.cascade_fields(*arguments), phi4rg.run_cascade(*arguments)[-1][0])
    )()
    assert bare.shape == (2, 8, 8)
    np.testing.assert_allclose(bare, watched, atol=1e-5)


def test_the_2d_class_has_the_exact_eigenvalues_of_the_ising_model():
    ising = universality_class(2)
    assert ising.thermal_eigenvalue == pytest.approx(2)  # y_t = 1
    assert ising.magnetic_eigenvalue == pytest.approx(2 ** (15 / 8))  # y_h = 15/8
