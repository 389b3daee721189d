import os

import jax
import pytest
from hypothesis import settings

import phi4rg
from tests.helpers import HAS_OLD_EMITTERS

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
    return phi4rg.run_stage("sample", "smoke", L=16, n=600, out=out, plots=False, progress=False)
