"""The plug-in points keep the manual's promises."""

import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

import phi4rg
from phi4rg.samplers.sampler import as_sampler
from tests.helpers import CRITICAL, ROOT, random_fields

NEW_ENTRIES = """
    "lam8": Coupling(0.0, (-10, 10), "coefficient of phi^8", site=lambda phi, square: square**4),
    "hop4": Coupling(0.0, (-10, 10), "strength of links four sites long", hop=4),
"""
PROGRAM = """
import numpy as np, phi4rg
from tests.pulls import assert_passes_its_checks

phi4rg.set_up_backend(1)
common = dict(L=8, n=150, kappa=0.25, hop4=0.1, sampler="hmc", plots=False, progress=False)
common |= dict(hmc=dict(dt=0.1), sample=dict(thin=16, burn_in=64), block_sites=2**13)
for seed, lam8 in enumerate([0.02, 0.025]):
    run = phi4rg.run_stage("sample", lam8=lam8, seed=seed, out=f"sweep/{seed}", **common)
    assert_passes_its_checks(run.summary)

phi = run.fields()[:].astype(float)
links = sum(np.roll(phi, -1, mu) + 0.1 * np.roll(phi, -4, mu) for mu in (1, 2))
density = phi**2 + (phi**2 - 1) ** 2 + 0.025 * phi**8 - 2 * 0.25 * phi * links
np.testing.assert_allclose(run.measurements()["action_density"], density.mean((1, 2)), atol=1e-5)

# Reweighting in the new coupling multiplies by exp(-change sum phi^8).
weights = np.exp(-0.002 * (phi**8).sum((1, 2)))
expected = np.average((phi**2).mean((1, 2)), weights=weights)
sweep = phi4rg.load("sweep")
assert sweep.axis == "lam8"
from phi4rg.analysis.curves import Curve
curve = Curve(sweep.pooled[1].jobs, "lam8", (8, 8))
np.testing.assert_allclose(curve.observables(0.027)["phi2"].value, expected, rtol=1e-5)

phi4rg.run_stage("export", input=run.path, out="export", progress=False)
assert "lam8 (1 phi_x^8)" in str(np.load("export/fields.npz")["action"])
assert phi4rg.open_ensemble("export/fields.npz").couplings == run.couplings()
try:
    phi4rg.run_stage("sample", lam8=-0.1)
except phi4rg.UserError as error:
    print(error)
"""


def test_one_entry_in_the_table_of_couplings_is_enough(tmp_path):
    for folder in ("phi4rg", "conf"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    table = tmp_path / "phi4rg" / "lattice" / "couplings.py"
    table.write_text(table.read_text().replace("COUPLINGS = {\n", "COUPLINGS = {" + NEW_ENTRIES))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "lam8=-0.1" in done.stdout
    assert "unbounded below" in done.stdout


def with_many_options(theory, dt, a=0, b=0, c=0, d=0, e=0):
    return phi4rg.hmc(theory, dt)


def unpacking(*arguments):
    keys, phis, theory, dt, sweeps, leg, warm_up = arguments
    return phi4rg.Sampler("hmc")(keys, phis, theory, dt, sweeps, leg, warm_up)


@pytest.mark.parametrize(
    "function",
    [
        lambda *arguments: phi4rg.hmc(*arguments),
        lambda *arguments: phi4rg.Sampler("hmc")(*arguments),
        with_many_options,
        unpacking,
    ],
    ids=["factory", "batched", "factory-with-options", "batched-by-unpacking"],
)
def test_a_factory_is_told_from_a_batched_sampler_whatever_its_signature(function):
    keys = jax.random.split(jax.random.key(0), 2)
    arguments = (keys, random_fields(0, 2, 4, 4), CRITICAL, 0.05, 2)
    expected, _ = jax.jit(phi4rg.Sampler("hmc"))(*arguments)
    moved, _ = jax.jit(as_sampler(function, CRITICAL))(*arguments)
    np.testing.assert_allclose(moved, expected, atol=1e-5)


def test_a_function_that_is_neither_is_refused_by_name(model):
    keys = jax.random.split(jax.random.key(0), 2)
    arguments = (keys, random_fields(0, 2, 4, 4), model, CRITICAL, phi4rg.Level(CRITICAL))
    with pytest.raises(phi4rg.UserError, match=r"sampler=<lambda> cannot run .*factory\(theory"):
        jax.eval_shape(lambda: phi4rg.rise(*arguments, sampler=lambda *arguments: 1 / 0))
