"""What `resolve` returns, and what it leaves alone."""

import dataclasses
import subprocess
import sys

import pytest

from phi4rg.settings.resolve import resolve
from phi4rg.settings.schema import INHERITED_KEYS, MACHINE_KEYS, Settings
from tests.helpers import DATA, ROOT

STORED_RUN = str(DATA / "format-1" / "run")


def request_for(values):
    return resolve(values, given=values)


def run_script(script):
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_request_cannot_be_changed():
    values = {"store": [64], "cascade.n_at": {128: 4}}
    request = request_for(values)
    settings = request.settings
    attributes = [(request, "card"), (settings, "L"), (settings, "lam"), (settings.hmc, "dt")]
    for owner, name in attributes:
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(owner, name, None)
    for mapping in (request.inputs, request.runs, request.code, settings.cascade.n_at):
        with pytest.raises(TypeError):
            mapping["key"] = None

    for plain in (values, request.values):
        plain["store"].append(128)
        plain["cascade.n_at"].clear()
    assert request["store"] == [64]
    assert request["cascade.n_at"] == {128: 4}


def test_a_changed_copy_leaves_the_request_as_it_was():
    request = request_for({})
    smaller = request.with_settings({"L": 32, "cascade.root_L": 16}).with_note("Smaller.")
    assert (smaller.sizes, smaller.notes) == ([16, 32], ("Smaller.",))
    assert (request.sizes, request.notes) == ([64, 128, 256], ())
    with pytest.raises(KeyError, match="root_L"):
        request.with_settings({"root_L": 16})


@pytest.mark.parametrize("stage", ["sample", "cascade", "tune", "train", "analyze", "export"])
def test_fast_joins_the_identity_only_when_it_is_off(stage):
    values = {"stage": stage, "input": STORED_RUN if stage in ("analyze", "export") else None}
    assert "fast" not in request_for(values | {"fast": True}).identity
    assert ("fast" in request_for(values | {"fast": False}).identity) == (stage != "export")


def test_the_lists_of_keys_name_keys_of_the_schema():
    names = {field.name for field in dataclasses.fields(Settings)}
    assert names.issuperset([*MACHINE_KEYS, *INHERITED_KEYS])


@pytest.mark.slow
def test_the_library_leaves_hydra_alone():
    run_script("""
import sys
from omegaconf import OmegaConf
from phi4rg import *
import phi4rg.settings.defaults
assert "hydra" not in sys.modules
assert not OmegaConf.has_resolver("phi4rg_help")
""")


def test_a_new_entry_in_the_table_of_couplings_is_a_working_key():
    run_script("""
import pytest
from phi4rg.lattice import couplings
couplings.COUPLINGS["hop3"] = couplings.Coupling(0.0, (-10, 10), "links three sites long", hop=3)
couplings.COUPLING_NAMES += ("hop3",)
from phi4rg.errors import UserError
from phi4rg.settings.resolve import resolve

assert "hop3" not in resolve({}, []).identity
assert resolve({"hop3": 0.1}, ["hop3"]).identity["hop3"] == 0.1
with pytest.raises(UserError, match="hop3=-0.2 favours stripes.* hop3 above -0.111"):
    resolve({"hop3": -0.2}, [])
with pytest.raises(UserError, match="links of hop3 .* at least 3"):
    resolve({"hop3": 0.1, "hmc.domain": 2}, [])
""")
