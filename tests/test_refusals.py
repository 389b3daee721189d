"""Bad settings and unusable folders are refused, with a message that says what to do."""

import shutil
import subprocess
import sys
from collections import namedtuple

import pytest

import phi4rg
from phi4rg.store.locks import locked
from tests.helpers import (
    ROOT,
    SEED,
    cli,
    contents,
    run,
)

NAN = float("nan")


@pytest.mark.parametrize(
    ("stage", "settings", "message"),
    [
        ("cascde", {}, "stage=cascde .* one of sample"),
        ("cascade", {"kapa": 0.3}, "kapa=0.3 .* did you mean kappa"),
        ("sample", {"kappa": NAN}, "kappa=nan .* a number from 0"),
        ("sample", {"lam": -1}, "lam=-1 .* a number from 0"),
        ("sample", {"n": 0}, "n=0 .* a whole number"),
        ("sample", {"n": True}, "n=True .* a whole number"),
        ("sample", {"dim": 5}, "dim=5 .* from 2 to 4"),
        ("sample", {"sampler": "heatbath"}, "sampler=heatbath .* hmc, ddhmc, wolff"),
        ("sample", {"lam": 0, "kappa": 0.25}, "unbounded action; give kappa below 0.25"),
        ("sample", {"L": 15}, "L=15 is odd.* sampler=hmc"),
        ("sample", {"L": 24, "hmc": {"domain": 8}}, "hmc.domain=8 does not tile L=24"),
        ("sample", {"L": 32768, "dim": 3}, "limit of 2\\^30 sites"),
        ("sample", {"hosts": {"count": 2}}, "give all three"),
        ("cascade", {"lam": 0, "kappa": 0.1}, "free field"),
        ("cascade", {"L": 300}, "L=300 cannot be reached .* L=256 or L=512"),
        ("cascade", {"L": 64, "cascade": {"root_L": 24}}, "L=48 or L=96"),
        ("cascade", {"cascade": {"sweeps": -1}}, "cascade.sweeps=-1"),
        ("cascade", {"store": [100]}, "L=100, which is no level"),
        ("cascade", {"model": "joint-3d"}, "model=joint-3d is for dim=3, not dim=2"),
        ("cascade", {"model": "joint-2d", "lam": 2}, "trained for lam=1.0, not lam=2"),
        ("cascade", {"model": "joint-2d", "kernel": "paper"}, "give kernel=auto"),
        ("cascade", {"model": "nothing"}, "model=nothing is neither"),
        ("cascade", {"kernel": "paper", "dim": 3}, "kernel=paper is for dim=2"),
        ("cascade", {"input": "nothing.npy"}, "nothing.npy does not exist"),
        ("sample", {"lam6": -0.1}, "lam6=-0.1 is an action unbounded below.* lam6 a number from 0"),
        ("sample", {"lam": 0, "hop2": 1, "kappa": 0.2}, "unbounded action; give kappa below 0.125"),
        ("sample", {"T": 9}, "T=9 is odd"),
        ("sample", {"hop2": 0.1, "hmc": {"domain": 1}}, "hmc.domain=1 .* at least 2"),
        ("sample", {"mass2": -4, "quartic": 8}, "; add half"),
        ("sample", {"mass2": -4, "quartic": 8, "half": False, "lam": 1}, "lam=1.0 contradicts"),
        ("sample", {"mass2": -4, "quartic": 0, "half": False}, "unbounded"),
        ("sample", {"mass2": "critical", "quartic": 0, "half": True}, "needs a quartic above 0"),
        ("sample", {"mass2": "critical", "quartic": 1, "half": True, "kappa": 0.3}, "contradicts"),
        ("sample", {"units": "mass"}, "units=mass .* give the action as mass2"),
        ("sample", {"critical": {"value": 0.3}}, "give critical.error, which may be 0"),
        ("sample", {"critical": {"error": 0.1}}, "needs critical.value"),
        ("sample", {"critical": {"value": -1, "error": 0}}, "critical.value=-1.* is no kappa"),
        ("sample", {"critical": {"value": 0.3, "error": 0, "minutes": 1}}, "leave one of them"),
        ("cascade", {"matching": {"running": True}}, "the coarser levels of all others approach"),
        ("cascade", {"dim": 4, "matching": {"running": True}}, "no RG trajectory .* dim=4"),
        ("cascade", {"model": "running-2d", "lam": 3}, "within a range of lam.* model=auto"),
        ("cascade", {"model": "running-2d"}, "doubles a coarser theory .* give model=auto"),
        ("cascade", {"T": 300}, "T=300 cannot be reached .* T=296 or T=304"),
        ("cascade", {"hop2": -0.3}, "hop2=-0.3 favours stripes"),
        ("cascade", {"potential": lambda x: x**3 / 9}, "not even in phi.* stage=sample"),
        ("cascade", {"model": "joint-2d", "hop2": 0.1}, "trained for hop2=0, not hop2=0.1"),
        ("train", {"T": 18}, "T=18 cannot be blocked"),
        ("tune", {"n": 20}, "n=20 is too few .* at least"),
        ("train", {"train": {"order": "d01"}}, "must name every detail field"),
        ("analyze", {}, "needs input="),
    ],
)
def test_bad_settings_name_the_key_and_the_fix(tmp_path, stage, settings, message):
    with pytest.raises(phi4rg.UserError, match=message):
        run(stage, tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()


def test_a_singular_kernel_is_refused(tmp_path):
    kernel = phi4rg.paper_kernel()
    kernel.coefficients[1] = 0.3
    phi4rg.save_kernel(tmp_path / "kernel.json", kernel)
    with pytest.raises(phi4rg.UserError, match="singular"):
        run("train", tmp_path / "out", kernel=tmp_path / "kernel.json")


def test_a_run_that_cannot_fit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("phi4rg.settings.resources.host_memory", lambda: 10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: namedtuple("Usage", "free")(10**6))
    with pytest.raises(phi4rg.UserError, match=r"L=8192 .* of memory.* smaller L"):
        run("cascade", tmp_path, L=8192)
    with pytest.raises(phi4rg.UserError, match=r"of disk.* store=none"):
        run("cascade", tmp_path)


def test_an_existing_run_is_never_overwritten(tmp_path, ensemble):
    out = shutil.copytree(ensemble.path, tmp_path / "run")
    before = contents(out)
    same = {"L": 16, "n": 600}
    run("sample", out, "smoke", seed=SEED, **same)
    with pytest.raises(phi4rg.UserError, match=r"kappa \(0.340301 there, 0.3 here\), seed \("):
        run("sample", out, "smoke", kappa=0.3, seed=SEED + 1, **same)
    with pytest.raises(phi4rg.UserError, match="would shorten"):
        run("sample", out, "smoke", L=16, n=10, seed=SEED)
    with pytest.raises(phi4rg.UserError, match="stage"):
        run("export", out, input=out)
    with locked(out, wait=False):
        arguments = ("stage=sample", "experiment=smoke", "L=16", "n=700", f"seed={SEED}", "out=run")
        assert "another live process" in cli(*arguments, cwd=tmp_path, status=2)
    assert contents(out) == before


def test_someone_elses_files_are_left_alone(tmp_path):
    (tmp_path / "summary.json").write_text("theirs")
    with pytest.raises(phi4rg.UserError, match=r"already holds summary\.json"):
        run("sample", tmp_path)
    with pytest.raises(phi4rg.UserError, match="give another out"):
        run("sample", tmp_path / "summary.json")
    assert (tmp_path / "summary.json").read_text() == "theirs"


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("+lambda=0.5", "did you mean lam?"),
        ("lambda=0.5", "did you mean lam?"),
        ("sweeps=8", "did you mean cascade.sweeps?"),
        ("stage=run", "stage must be one of"),
        ("kappa=nan", "kappa=nan is not allowed"),
        ("experiment=papr", "use one of chiral, critical3d, heisenberg, improved, model_a, "),
        ("kappa=0.3,0.31", "--multirun"),
        ("cascade", "Settings are KEY=VALUE"),
        ("L=100", "cannot be reached"),
    ],
)
def test_the_command_line_refuses_without_a_traceback(tmp_path, argument, message):
    assert message in cli(argument, cwd=tmp_path, status=2)
    assert not list(tmp_path.iterdir())


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import jax, jax._src.xla_bridge as bridge
before = dict(jax.config.values)
from phi4rg import *
assert all(jax.config.values[key] == value for key, value in before.items())
assert not bridge.backends_are_initialized()
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
