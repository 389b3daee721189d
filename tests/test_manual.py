"""The manual's links resolve, and its examples run.

The examples are found in the pages, so a new one is tested without a change here. Those of one page
run in order, in one empty folder.
"""

import re
import shlex
import string
from pathlib import Path
from typing import NamedTuple

import h5py
import matplotlib
import numpy as np
import pytest

from phi4rg.settings.resolve import resolve
from tests.helpers import ROOT, cli, random_fields

PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "experiments" / "reference" / "README.md",
]
TUTORIAL = ROOT / "docs" / "tutorial.md"
PROGRAM = "python -m phi4rg.run"

FENCED_BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)
BLOCK_OR_INLINE_COMMAND = re.compile(rf"{FENCED_BLOCK.pattern}|`({PROGRAM}[^`]*)`", re.M | re.S)
FILE_NAME_COMMENT = re.compile(r"# ([\w/]+\.\w+)\n")
LINK = re.compile(r"\]\(([^)\s]+)\)")

# A command that contains one of these has its settings resolved, but is not run.
CANNOT_RUN = (
    "srun ",
    "hydra/launcher=slurm",
    "hosts.count=",
    "stage=cascade lam=",  # a new theory, which takes minutes to locate and to train
)
# The overrides that scale a stage down. Equal shapes let the commands share their compiled code.
SHORT_PILOTS = "hmc.dt=0.2 sample.thin=4 sample.burn_in=40"
SMALL = {
    "sample": f"L=8 n=64 {SHORT_PILOTS}",
    "cascade": f"L=16 n=64 cascade.root_L=8 cascade.sweeps=4 {SHORT_PILOTS}",
    "tune": f"L=16 n=512 {SHORT_PILOTS}",
    "train": f"L=16 n=512 train.steps=2 train.roots=64 train.batch=2 {SHORT_PILOTS}",
    "analyze": "",
    "export": "",
}
SMALL_FLOW = "train.order=d01-d10-d11 train.taps=4 train.width=2 train.depth=1"


class Example(NamedTuple):
    """A command, a block of Python, or a block that is the content of a user's file."""

    kind: str
    text: str

    @property
    def words(self):
        """The arguments of a command."""
        words = shlex.split(self.text.partition(PROGRAM)[2], comments=True)
        return [word for word in words if word != "&"]


def page_name(page):
    return page.relative_to(ROOT).as_posix()


def commands_in(script):
    """Yield the lines of a shell script that run phi4rg, with its variables filled in."""
    variables = {}
    for line in script.replace("\\\n", " ").splitlines():
        if assignment := re.fullmatch(r'\s*(\w+)="(.*)"', line):
            variables[assignment[1]] = assignment[2]
        elif PROGRAM in line:
            yield Example("command", string.Template(line).substitute(variables))


def examples_of(page):
    examples = []
    for language, block, inline_command in BLOCK_OR_INLINE_COMMAND.findall(page.read_text()):
        if inline_command:
            examples.append(Example("command", inline_command))
        if FILE_NAME_COMMENT.match(block):
            examples.append(Example("file", block))
        if language == "python":
            examples.append(Example("python", block))
        if language == "sh":
            examples += commands_in(block)
    return examples


def setting(words, key):
    """Return the value that a command gives to a key, or None."""
    return dict(word.split("=", 1) for word in words if "=" in word).get(key)


def scaled_down(words):
    """Return the same command, with small values in the place of its sizes."""
    stage = setting(words, "stage") or "cascade"
    overrides = [*SMALL[stage].split(), "plots=false"]
    if stage == "train" and not setting(words, "upscaler"):
        overrides += SMALL_FLOW.split()
    if "," in (setting(words, "L") or ""):
        overrides = ["L=8,16" if word.startswith("L=") else word for word in overrides]
    if setting(words, "T"):
        overrides.append(f"T={2 * int(setting(SMALL[stage].split(), 'L'))}")
    kept = [word for word in words if setting(overrides, word.partition("=")[0]) is None]
    return kept + overrides


def save_file(example):
    path = Path(FILE_NAME_COMMENT.match(example.text)[1])
    path.parent.mkdir(exist_ok=True)
    path.write_text(example.text)


@pytest.fixture
def users_files(tmp_path):
    """Stand in for the files that the manual assumes its reader to have."""
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    fields = random_fields(0, 64, 8, 8)
    np.save(tmp_path / "theirs.npy", fields)
    with h5py.File(tmp_path / "configs.h5", "w") as file:
        file["phi"] = fields


def without_launcher(words):
    """A launcher would start the jobs in other processes, where they would really run."""
    return [word for word in words if not word.startswith("hydra/launcher=")]


def anchors_of(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", FENCED_BLOCK.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def link_resolves(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_and_anchors_resolve(page):
    links = LINK.findall(FENCED_BLOCK.sub("", page.read_text()))
    assert [link for link in links if "://" not in link and not link_resolves(page, link)] == []


def test_a_broken_link_is_noticed():
    assert link_resolves(TUTORIAL, "formats.md#summaryjson")
    assert not link_resolves(TUTORIAL, "formats.md#no-such-heading")
    assert not link_resolves(TUTORIAL, "no-such-page.md")


def test_every_page_and_notebook_is_linked():
    in_readme = LINK.findall(PAGES[0].read_text())
    assert [page for page in ROOT.glob("docs/*.md") if page_name(page) not in in_readme] == []
    in_tutorial = {Path(link).name for link in LINK.findall(TUTORIAL.read_text())}
    assert [path for path in ROOT.glob("notebooks/*.ipynb") if path.name not in in_tutorial] == []


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_no_example_escapes(page):
    text = page.read_text()
    languages = {language for language, _ in FENCED_BLOCK.findall(text)}
    assert languages <= {"python", "sh", "yaml", "json", "text"}
    assert not re.search(r"\n\n {4}", FENCED_BLOCK.sub("block", text)), "fence this indented block"
    commands = [example for example in examples_of(page) if example.kind == "command"]
    assert len(commands) == len(re.findall(r"-m\s+phi4rg\.run\b", text))


PAGES_WITH_EXAMPLES = [page for page in PAGES if examples_of(page)]


@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=page_name)
def test_commands_are_within_the_limits_of_their_keys(page, command_line):
    """This is the only test of the sizes as they are written."""
    for example in examples_of(page):
        if example.kind == "file":
            save_file(example)
        elif example.kind == "command":
            command_line(without_launcher(example.words), lambda *_, **__: None)


def test_a_bad_command_is_noticed(command_line):
    with pytest.raises(AssertionError, match="refused"):
        command_line(["cascade.sweeps=-1"], lambda *_, **__: None)


@pytest.mark.slow
@pytest.mark.usefixtures("users_files")
@pytest.mark.parametrize("page", PAGES_WITH_EXAMPLES, ids=page_name)
def test_examples_run(page, command_line, tmp_path):
    matplotlib.use("Agg")
    namespace = {"__name__": "__main__"}
    for example in examples_of(page):
        if example.kind == "file":
            save_file(example)
        elif example.kind == "python":
            exec(compile(example.text, page_name(page), "exec"), namespace)
        elif page == TUTORIAL:
            assert "Verdict: " in cli(*example.words, cwd=tmp_path)
        elif any(part in example.text for part in CANNOT_RUN):
            words = without_launcher(scaled_down(example.words))
            command_line(words, lambda values, given, **_: resolve(values, given))
        elif setting(example.words, "hydra/launcher"):
            cli(*scaled_down(example.words), cwd=tmp_path)  # its workers end with that process
        else:
            command_line(scaled_down(example.words))
    if page == TUTORIAL:
        assert (tmp_path / "propagator.png").exists()
