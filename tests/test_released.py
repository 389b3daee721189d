"""Both releases' programs, names, keys and data. Nothing in released/ ever changes."""

import importlib
import inspect
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from omegaconf import OmegaConf

import phi4rg
from phi4rg.settings.defaults import default_settings, flatten
from phi4rg.settings.resolve import resolve
from tests.helpers import DATA, ROOT, cli, run

RELEASED = ROOT / "tests" / "released"
MODULES = json.loads((RELEASED / "names.json").read_text())
SECOND = json.loads((RELEASED / "names-2.json").read_text())
CONFIG = OmegaConf.to_container(OmegaConf.load(RELEASED / "config.yaml"))
KEYS = flatten({k: x for k, x in CONFIG.items() if k not in ("defaults", "hydra")})


@pytest.mark.slow
def test_a_program_of_the_first_release_runs(tmp_path):
    program = RELEASED / "program.py"
    names = [name for names in MODULES.values() for name in names.split()]
    assert [x for x in (*names, "plots") if f"phi4rg.{x}" not in program.read_text()] == []
    command, env = [sys.executable, program, DATA / "format-1"], {"PYTHONPATH": str(ROOT)}
    env["JAX_NUM_CPU_DEVICES"] = "1"
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "refused: cascade.sweeps=-1" in done.stdout


@pytest.mark.parametrize("module", MODULES)
def test_each_public_name_imports_from_its_module(module):
    for name in MODULES[module].split():
        assert getattr(importlib.import_module(f"phi4rg.{module}"), name) is getattr(phi4rg, name)


@pytest.mark.parametrize("name", SECOND)
def test_each_name_of_the_second_release_keeps_its_module_arguments_and_attributes(name):
    released = SECOND[name]
    current = getattr(phi4rg, name)
    assert getattr(importlib.import_module(f"phi4rg.{released['module']}"), name) is current
    if "parameters" in released:
        old = released["parameters"].split()
        new = list(inspect.signature(current).parameters.values())
        assert [x.name for x in new[: len(old)]] == [word.strip("*=") for word in old]
        optional = {x.name for x in new if x.default is not x.empty}
        assert {word[:-1] for word in old if word.endswith("=")} <= optional
        assert {x.name for x in new[len(old) :]} <= optional
    holder = {"Action": phi4rg.Action(hop2=0.1), "Theory": phi4rg.Theory()}.get(name, current)
    missing = [x for x in released.get("attributes", "").split() if not hasattr(holder, x)]
    assert missing == []


def test_old_modules_are_served_by_one_table_and_unknown_ones_are_not():
    import phi4rg.drivers.chains

    assert phi4rg.drivers.chains.sample is phi4rg.sample
    assert not (ROOT / "phi4rg" / "drivers").exists()
    with pytest.raises(ImportError):
        importlib.import_module("phi4rg.drivers.never_there")


def test_every_key_keeps_its_default():
    """The roots' sampler is left to their cost, which keeps wolff for every released action."""
    key = "cascade.root_sampler"
    assert (default_settings() | {key: resolve({"lam": 0.5}, ["lam"])[key]}).items() >= KEYS.items()


def test_every_key_takes_a_value_and_passes_it_on(tmp_path):
    stored = str(DATA / "format-1" / "run")
    values = {
        "stage": "sample", "kappa": 0.3, "lam": 0.5, "dim": 3, "L": 8, "n": 7, "seed": 1,
        "sampler": "hmc", "input": None, "input_key": "phi", "kernel": "paper", "model": "paper-2d",
        "out": "here", "store": [8], "hmc.steps": 3, "hmc.dt": 0.1, "hmc.acceptance": 0.7,
        "hmc.domain": 2, "hmc.integrator": "minimum_norm", "sample.thin": 2, "sample.burn_in": 0,
        "sample.chain_length": 64, "cascade.root_L": 4, "cascade.root_sampler": "ddhmc",
        "cascade.sweeps": 0, "cascade.tolerance": 0.01, "cascade.n_at": {8: 2},
        "cascade.cluster_sweeps": 1, "cascade.cluster_n": 5, "matching.n": 100, "coarse.kappa": 0,
        "coarse.input": stored, "tune.radius": 1, "tune.eta": 0, "tune.float_eta": True,
        "tune.locality": 1, "tune.holdout": 0.5, "train.joint": False, "train.steps": 1,
        "train.batch": 1, "train.learning_rate": 1, "train.holdout": 0.5, "train.augment": False,
        "train.order": "d11-d01-d10", "train.taps": 4, "train.width": 2, "train.depth": 1,
        "train.bins": 2, "train.roots": 16, "analyze.against": stored, "export.format": "hdf5",
        "devices": 1, "block_sites": 1024, "hosts.count": 1, "hosts.index": 0,
        "hosts.coordinator": "127.0.0.1:1", "cache": "there", "plots": False, "progress": False,
    }  # fmt: skip
    assert values.keys() == KEYS.keys()
    assert resolve(values, values).values.items() >= values.items()
    words = [f"{key}={json.dumps(x).replace(chr(34), '')}" for key, x in values.items()]
    composed = OmegaConf.create(cli(*words, "--cfg", "job", cwd=tmp_path))
    assert flatten(OmegaConf.to_container(composed)).items() >= values.items()


def test_a_copy_of_the_released_configuration_runs(tmp_path):
    arguments = ("stage=export", f"input={DATA / 'format-1' / 'run'}", "out=out")
    assert "Wrote 6" in cli("--config-path", RELEASED, *arguments, cwd=tmp_path)


@pytest.mark.slow
def test_a_run_of_the_first_release_is_extended(tmp_path):
    out = shutil.copytree(DATA / "format-1" / "run", tmp_path / "run")
    longer = run("cascade", out, L=8, n=40, block_sites=1024, cascade={"root_L": 4})
    assert longer.fields().n == 40
    assert longer.summary["model"]["name"] == "joint-2d"
    assert "not calibrated" in " ".join(longer.summary["notes"])
    np.testing.assert_array_equal(longer.fields()[:6], phi4rg.load(DATA / "format-1/run").fields())
