"""Command lines and files of settings as people write them."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hydra.core.config_store import ConfigStore

import phi4rg
import phi4rg.run
from phi4rg.settings.resolve import resolve
from tests.helpers import DATA, ROOT, cli, random_fields

STORED = DATA / "format-1" / "run"
PLAIN = "stage: sample\nL: 8  # côté\nhmc:\n  steps: 3\n"


@pytest.fixture
def asked(tmp_path, monkeypatch, capsys):
    """Give a function that returns a command line's requests, or its refusal. Nothing is run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    for name in ("gc.set_threshold", "atexit.register", "phi4rg.analysis.reports.report"):
        monkeypatch.setattr(name, lambda *_, **__: "")
    monkeypatch.setattr("phi4rg.store.folder.read_summary", lambda _: {})

    def ask(*words):
        requests = []
        monkeypatch.setattr(
            "phi4rg.stages.execute.execute", lambda request, _: requests.append(request)
        )
        monkeypatch.setattr(sys, "argv", ["run", *map(str, words)])
        try:
            phi4rg.run.main()
        except SystemExit as end:
            assert end.code == 2
            return capsys.readouterr().err
        return requests

    import phi4rg.stages.execute

    return ask


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("config.yaml", "--config-dir mine"),
        ("config.yml", "--config-dir=mine"),
        ("config.yaml", "--config-path mine"),
        ("a.yml", "-cd mine -cn a"),
        ("a.yaml", "--config-name a.yaml --config-dir mine"),
        ("a.yaml", "--config-name mine/a.yaml"),
    ],
)
def test_a_plain_file_is_found_and_the_command_line_wins(asked, tmp_path, name, flags):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / name).write_text(PLAIN + "n: 5\n", "utf-8")
    (request,) = asked("seed=2", *flags.split(), "n=7")
    expected = {"stage": "sample", "L": 8, "hmc.steps": 3, "seed": 2, "n": 7}
    assert {key: request[key] for key in expected} == expected


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(x) for x in ("utf-16", "utf-16-be", "latin-1", "utf-8-sig")),
        PLAIN.replace("\n", "\r\n").encode(),
        b"stage:\tsample\nL: 8\t\nhmc:\n\tsteps: 3\n",
        b"---\nstage: 'sample'\nL: '8'\nhmc.steps: 3.0\ntrain:\n",
        b"# @package _global_\ndefaults: [config, _self_]\n" + PLAIN.encode(),
        b"defaults: [_self_]\n" + PLAIN.encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(asked, tmp_path, content):
    (tmp_path / "config.yaml").write_bytes(content)
    (from_file,) = asked("--config-dir", ".")
    (typed,) = asked("stage=sample", "L=8", "hmc.steps=3")
    assert from_file.values == typed.values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("L: 8\nn: 4\nL: 16\n", "line 3 of config.yaml is not valid YAML (found duplicate key L)"),
        ("hmc: {dt: 0.1}\nhmc.dt: 0.2\n", "sets hmc.dt twice"),
        ("Kappa: 0.3\n", "did you mean kappa?"),
        ("L=8\nn=4\n", "such as `L: 64`"),
        ("", "holds no settings"),
        ("L: [8\n", "is not valid YAML"),
        ("L: ${size}\n", "size"),
        ("experiment: papr\n", "use one of chiral, critical3d"),
    ],
)
def test_a_faulty_file_is_refused(asked, tmp_path, content, message):
    (tmp_path / "config.yaml").write_text(content)
    assert message in asked("--config-dir", ".")


def test_a_folder_without_the_file_starts_nothing(asked, tmp_path):
    (tmp_path / "mine.yml").write_text(PLAIN, "utf-8")
    assert "has no config.yaml; give --config-name mine.yml" in asked("--config-dir", ".")
    assert "is no folder" in asked("--config-dir", "mine.yml")


@pytest.mark.parametrize("flags", ["-cd . -cn a", "-cd . experiment=a"])
def test_a_default_value_in_a_file_counts_as_given(asked, tmp_path, flags):
    (tmp_path / "experiment").mkdir()
    for kappa, expected in (("kappa: 0.340301", 0.340301), ("", "critical")):
        for path in (tmp_path / "a.yaml", tmp_path / "experiment" / "a.yaml"):
            path.write_text(f"# @package _global_\nlam: 0.5\n{kappa}\n")
        assert asked(*flags.split())[0]["kappa"] == expected
    assert "kappa" in ConfigStore.instance().load("phi4rg_settings.yaml").node


def test_a_file_goes_on_top_of_its_preset_and_may_be_swept(asked, tmp_path):
    (tmp_path / "config.yaml").write_text("experiment: smoke\nL: 16\nout: here\n")
    jobs = asked("-m", "--config-dir", ".", "seed=1,2")
    assert [(request["L"], request["block_sites"], request["out"]) for request in jobs] == [
        (16, 32768, os.path.join("here", job)) for job in "01"
    ]


def test_the_configuration_that_a_run_wrote_repeats_it(asked, ensemble):
    (request,) = asked("--config-dir", ensemble.path)
    assert request.identity == phi4rg.store.folder.RunFolder(ensemble.path).identity


def test_a_tilde_is_the_home_folder(asked, tmp_path):
    (tmp_path / "config.yaml").write_text("out: ~/x\n")
    home = tmp_path / "home"
    assert asked("--config-dir", ".")[0].out == asked("out=~/x")[0].out == home / "x"
    assert asked("-m", "seed=1", "out=~/x")[0].out.resolve() == home / "x" / "0"
    assert resolve({"out": "~/x"}, []).out == home / "x"
    phi4rg.save_kernel("~/k.json", phi4rg.paper_kernel())
    phi4rg.save_model("~/model", phi4rg.load_model(), 1.0)
    (home / "run").symlink_to(STORED)
    assert phi4rg.load_kernel("~/k.json").radius == 3
    assert phi4rg.load_model("~/model").kernel.dim == 2
    assert phi4rg.open_ensemble("~/run").n == 6
    assert not (tmp_path / "~").exists()


@pytest.mark.parametrize("name", ["k=0.28_l=0.022_32^2.h5", "a (1),b", "été's", "007", "[a]\\"])
@pytest.mark.parametrize("mode", [(), ("-m",)])
def test_any_path_is_taken_as_typed(asked, tmp_path, name, mode):
    with (tmp_path / name).open("wb") as stream:
        np.save(stream, random_fields(0, 5, 8, 8))
    out = name.replace(",", "") + "0"
    (request,) = asked(*mode, "stage=export", f"input={name}", f"out={out}", "input_layout=n,L,L")
    assert (request["input"], request.out.parts[0], request["n"]) == (name, out, 5)


def test_numbers_may_be_spelled_in_any_way(asked):
    (request,) = asked("n=1e3", "L=64.0", "kappa='0.34'", "store=[64.0]", "plots='false'")
    expected = {"n": 1000, "L": 64, "kappa": 0.34, "store": [64], "plots": False}
    assert {key: request[key] for key in expected} == expected
    assert type(resolve({"n": 1e3}, [])["n"]) is int
    assert "n=1.5 is not allowed" in asked("n=1.5")


@pytest.mark.parametrize(("typed", "meant"), [("KAPPA", "kappa"), ("Hmc.Dt", "hmc.dt"), ("t", "T")])
def test_a_key_in_another_case_gets_a_suggestion(asked, typed, meant):
    assert f"did you mean {meant}?" in asked(f"{typed}=1")


def test_a_range_has_the_values_that_one_would_type(asked):
    jobs = asked("-m", "stage=sample", "kappa=range(0.30,0.36,0.005)")
    assert [request["kappa"] for request in jobs] == [x / 1000 for x in range(300, 360, 5)]
    assert "has no values" in asked("-m", "kappa=range(0.3,0.2,0.01)")


@pytest.mark.parametrize(("word", "answer"), [("--help", "Stages."), ("kapa=1", "did you mean")])
def test_help_and_a_mistyped_key_do_not_import_jax(tmp_path, word, answer):
    status = 0 if word == "--help" else 2
    said = cli(word, cwd=tmp_path, status=status, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in said.splitlines()}
    assert answer in said
    assert "hydra" in imported
    assert "jax" not in imported


def test_a_refused_sbatch_is_explained(tmp_path):
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text("#!/bin/sh\necho 'invalid partition: gpu' >&2\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    words = ("-m", "seed=1,2", "hydra/launcher=slurm")
    said = cli(*words, cwd=tmp_path, status=2, env={"PATH": str(tmp_path)})
    assert "error: the launcher could not run the sweep: invalid partition: gpu" in said


@pytest.mark.slow
def test_a_tensorflow_probability_that_does_not_fit_is_explained(tmp_path):
    (tmp_path / "tensorflow_probability.py").write_text("raise AttributeError('no such name')")
    command = [sys.executable, "-c", "import phi4rg.flow.coupling"]
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    said = subprocess.run(command, env=env, capture_output=True, text=True).stderr
    assert "UserError: distrax cannot be imported" in said
    assert said.endswith("pip install tfp-nightly\n")
