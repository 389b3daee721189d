"""Using the library leaves the process as it was."""

import os
import subprocess
import sys

from tests.helpers import DATA, ROOT

SCRIPT = f"""
import gc, logging, os, signal, sys, warnings
import jax, phi4rg

def state():
    return dict(
        handlers=list(logging.root.handlers),
        level=logging.root.level,
        absl_filters=list(logging.getLogger("absl").filters),
        showwarning=warnings.showwarning,
        excepthook=sys.excepthook,
        signals=[signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        collector=gc.get_threshold(),
        folder=os.getcwd(),
        path=list(sys.path),
    )

before = state()
filters = list(warnings.filters)
phi4rg.set_up_backend(1)
assert state() == before
assert warnings.filters == filters

import distrax, pyerrors  # each adds filters for warnings of its own as it loads
filters = list(warnings.filters)
environment, options = dict(os.environ), dict(jax.config.values)
phi4rg.save_model("model", phi4rg.load_model(), 1.0)
phi4rg.run_stage("analyze", input={str(DATA / "format-1" / "run")!r}, out="out", plots=False)
assert state() == before
assert warnings.filters == filters
assert (dict(os.environ), dict(jax.config.values)) == (environment, options)
assert "hydra" not in sys.modules
"""


def test_logging_warnings_and_settings_stay_as_they_were(tmp_path):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "OCDBT" not in done.stderr
