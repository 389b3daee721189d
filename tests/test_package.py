import inspect
import os
import re
import subprocess
import sys
import zipfile

import pytest
from IPython.core.formatters import DisplayFormatter

import phi4rg
from phi4rg.settings.manual import shown, tables
from phi4rg.settings.schema import SETTINGS, STAGES
from tests.helpers import DATA, ROOT, cli


def test_help_agrees_with_the_schema(tmp_path):
    text = " ".join(cli("--help", cwd=tmp_path).split())
    assert all(word in text for word in (*STAGES, "smoke", "examples"))
    for key, own in SETTINGS.items():
        assert (
            f" {key}={shown(own.default)} {own.meaning} [{own.rule.wording}]".replace("`", "")
            in text
        )


def test_the_manual_agrees_with_the_schema():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    assert manual.endswith(tables()), "end it with `python -m phi4rg.settings.manual`"
    assert set(re.findall(r"^\| `([\w.]+)` \|", tables(), re.M)) == set(SETTINGS)


def test_every_default_is_within_its_limits():
    assert [key for key, own in SETTINGS.items() if not own.rule.allows(own.default)] == []


def test_the_manual_names_every_public_name():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in phi4rg.__all__ if not re.search(rf"`{name}\b", manual)] == []


FUNCTIONS = [name for name in phi4rg.__all__ if callable(getattr(phi4rg, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_describes_every_argument_and_the_shapes_of_arrays(name):
    exported = getattr(phi4rg, name)
    docstring = exported.__doc__ or ""
    assert len(docstring.split()) > 5
    if name in ("UserError", "Upscaler"):  # they take no arguments of their own
        return
    constructor = exported.__init__ if name == "ConditionalFlow" else exported
    parameters = inspect.signature(constructor).parameters
    described = re.findall(r"^\s+\**(\w+): \S", docstring, re.M)
    assert parameters.keys() - {"self"} - set(described) == set()
    if any(re.search("Array, |Float\\[|ndarray", str(x.annotation)) for x in parameters.values()):
        assert "shape" in docstring


def test_objects_print_in_a_few_lines(model):
    run = phi4rg.load(DATA / "format-1" / "run")
    state = phi4rg.start_training(model, phi4rg.Recipe(10))
    objects = (model, model.flow, model.kernel, state, run, run.fields(), phi4rg.shipped_ladder())
    for each in (*objects, phi4rg.Sampler(), phi4rg.Level(phi4rg.Theory())):
        in_a_notebook = DisplayFormatter().format(each)[0]
        if each is run:
            page = in_a_notebook.pop("text/html")
            assert phi4rg.with_error(run.levels[8]["observables"]["U4"]) in page
            assert "<th>U4</th>" in page
            assert "Verdict: no warnings" in page
        for text in (repr(each), str(each), *in_a_notebook.values()):
            assert len(text) < 600
            assert text.count("\n") < 8
            assert " at 0x" not in text


@pytest.mark.slow
def test_type_checkers_see_the_api_of_a_wheel(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    zipfile.ZipFile(tmp_path / f"phi4rg-{phi4rg.__version__}-py3-none-any.whl").extractall(
        tmp_path / "installed"
    )
    (tmp_path / "user.py").write_text(
        "import phi4rg\n"
        "kappa, lam = phi4rg.Theory(kappa=0.3)\n"
        "reveal_type(phi4rg.Theory())\n"
        "reveal_type(phi4rg.run_cascade)\n"
        "phi4rg.Theory(kapa=0.3)\n"
    )
    env = os.environ | {"PYTHONPATH": str(tmp_path / "installed")}
    command = [sys.executable, "-m", "mypy", "user.py"]
    said = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True).stdout
    assert "phi4rg.lattice.theory.Theory" in said
    assert "root_theory: phi4rg.lattice.theory.Action" in said
    assert 'Unexpected keyword argument "kapa"' in said
    assert "Found 1 error" in said
