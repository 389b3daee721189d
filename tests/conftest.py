import collections
import os
import shlex
import sys

import jax
import pytest
from hypothesis import settings

import phi4rg
import phi4rg.run

pytest.register_assert_rewrite("tests.helpers", "tests.pulls")

from tests import pulls  # noqa: E402
from tests.helpers import HAS_OLD_EMITTERS, SEED, run  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Most of the suite's time is compilation, of which these save half.
QUICK_COMPILATION = (
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1"
    + " --xla_cpu_use_fusion_emitters=false"
    * HAS_OLD_EMITTERS
)


@pytest.fixture(scope="session", autouse=True)
def _backend(tmp_path_factory):
    """One cache for every worker and subprocess, away from the user's own.

    A worker has one core, and so one device. The tests of several devices start a process.
    """
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ["XDG_CACHE_HOME"] = str(shared / "cache")
    os.environ.setdefault("XLA_FLAGS", QUICK_COMPILATION)
    phi4rg.set_up_backend(1)
    assert jax.config.jax_compilation_cache_dir, "importing a test module must not start JAX"


@pytest.fixture(scope="session")
def model():
    return phi4rg.load_model()


@pytest.fixture(scope="session")
def ensemble(tmp_path_factory):
    """A finished run of 600 critical configurations at L=16."""
    out = tmp_path_factory.mktemp("ensemble") / "run"
    return run("sample", out, "smoke", L=16, n=600, seed=SEED)


@pytest.fixture(scope="session")
def smoke_cascade(tmp_path_factory):
    """A finished run of 1000 critical cascades from L=16 to L=32."""
    return run("cascade", tmp_path_factory.mktemp("cascade") / "run", "smoke", n=1000, seed=SEED)


@pytest.fixture
def command_line(tmp_path, monkeypatch):
    """Give a function that runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    # Keep the entry point from changing the process of the other tests.
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setenv("PHI4RG_GPUS_OF_COMMAND", "all")
    monkeypatch.setattr("phi4rg.run.gc.set_threshold", lambda *_: None)
    monkeypatch.setattr("phi4rg.run.gc.freeze", lambda: None)

    def run(words, instead_of_running=None):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["run", *words])
            if instead_of_running:
                patch.setattr("phi4rg.cli.job._run_stage", instead_of_running)
                patch.setattr("phi4rg.jobs.sweep_folders.place_jobs", lambda *_, **__: None)
            try:
                phi4rg.run.main()
            except SystemExit as end:  # which is also how --help ends
                assert not end.code, f"refused: {shlex.join(words)}"

    return run


# The budget of pulls.py. Each test's report carries its count from the worker to the main process.

_pulls_by_tier = collections.Counter()


@pytest.fixture(autouse=True)
def _count_pulls(request):
    yield
    tier = "slow" if request.node.get_closest_marker("slow") else "quick"
    request.node.user_properties.append((f"{tier} pulls", len(pulls.asserted)))
    pulls.asserted.clear()


def pytest_runtest_logreport(report):
    for tier in pulls.MOST_PULLS_BY_TIER:
        _pulls_by_tier[tier] += dict(report.user_properties).get(f"{tier} pulls", 0)


def _is_overdrawn(tier):
    return _pulls_by_tier[tier] > pulls.MOST_PULLS_BY_TIER[tier]


def pytest_sessionfinish(session):
    if session.exitstatus == pytest.ExitCode.OK and any(map(_is_overdrawn, _pulls_by_tier)):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    for tier, most in pulls.MOST_PULLS_BY_TIER.items():
        line = f"The {tier} tier asserted {_pulls_by_tier[tier]} pulls of its {most}."
        if _is_overdrawn(tier):
            terminalreporter.line(f"FAILED: {line} Raise its share in tests/pulls.py.", red=True)
        elif _pulls_by_tier[tier]:
            terminalreporter.line(line)
