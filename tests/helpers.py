import hashlib
import json
import math
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import phi4rg
from tests.pulls import assert_agrees, assert_disagrees

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
TABLE = json.loads((ROOT / "experiments" / "reference" / "table.json").read_text())["rows"]
GENERAL = json.loads((ROOT / "experiments" / "reference" / "general.json").read_text())["rows"]
VECTOR = json.loads((ROOT / "experiments" / "reference" / "vector.json").read_text())["rows"]
CRITICAL = phi4rg.Theory(0.340301, 1.0)
COMMAND = [sys.executable, "-m", "phi4rg.run"]
HAS_OLD_EMITTERS = jax.__version_info__ < (0, 11)
# A process that takes this many seconds has hung. A slow and busy machine must stay well below it.
HANG_TIMEOUT = 1800

# `PHI4RG_TEST_SEED=1 make test` gives every statistical test other random numbers. A test adds
# small numbers to SEED for further independent runs.
SEED = 1000 * int(os.environ.get("PHI4RG_TEST_SEED", "0"))


def key_of(index):
    return jax.random.key(SEED + index)


def rng_of(index):
    return np.random.default_rng(SEED + index)


def quick_and_slow(quick, slow):
    """Run a test in both tiers, with these values of its argument `n`."""
    return pytest.mark.parametrize("n", [quick, pytest.param(slow, marks=pytest.mark.slow)])


def pull_of(quantity, expected=0.0):
    """The pull of an estimate, or of anything that `phi4rg.estimate` takes."""
    found = quantity if isinstance(quantity, dict) else phi4rg.estimate(quantity)
    return (found["value"] - expected) / found["error"]


def reference_of(level, dim=2):
    """The row of the independent table for a level, as (value, error) by name."""
    key = (dim, level["L"], level["kappa"])
    (row,) = (r for r in TABLE if (r["dim"], r["L"], r["kappa"]) == key)
    return row["observables"]


def vector_row(**point):
    """The one row of vector.json that has these entries."""
    (row,) = (row for row in VECTOR if row.items() >= point.items())
    return row


def settings_of_vector_row(row):
    return {"components": row["N"]} | {key: row[key] for key in ("dim", "L", "kappa", "lam", "h")}


def pulls(level, dim=2):
    """Each observable of a level against the independent table, in units of the joint error."""
    return pulls_against(level, reference_of(level, dim))


def _estimates_of(level):
    """A level's estimates by name. The correlator sums to chi, and shares its systematic error."""
    estimates = level["observables"] | level.get("spectra", {})
    pairs = zip(*level.get("correlator", {}).values(), strict=True)
    for t, (value, error) in enumerate(pairs if "chi" in estimates else ()):
        fraction = (estimates["chi"].get("systematic") or 0) / estimates["chi"]["value"]
        estimates[f"C_{t}"] = {"value": value, "error": error, "systematic": fraction * value}
    return estimates


def pulls_against(level, reference, *, systematic=False):
    """The pulls against (value, error) by name; if asked, with the quoted systematic errors."""
    estimates = _estimates_of(level)
    found = {}
    for name, (value, error) in reference.items():
        if name in estimates:
            ours = estimates[name]
            quoted = ours["systematic"] if systematic else 0
            found[name] = (ours["value"] - value) / math.hypot(ours["error"], quoted, error)
    return found


def _assert_tells_apart(level, reference, *, systematic):
    """The level has the reference's values, and not those of fields that are 3% larger."""
    assert_agrees(pulls_against(level, reference, systematic=systematic))
    powers = {"phi2": 2, "phi4": 4, "G10": 2}
    larger = {name: np.multiply(reference[name], 1.03**power) for name, power in powers.items()}
    assert_disagrees(pulls_against(level, larger, systematic=systematic))


def assert_level_agrees(level, reference=None):
    """An exact sampler agrees with a reference, by default the table, within statistical errors."""
    _assert_tells_apart(level, reference or reference_of(level), systematic=False)


def assert_cascade_agrees(level, reference=None):
    """An upscaled level agrees within its statistical and quoted systematic errors together."""
    reference = reference or reference_of(level)
    _assert_tells_apart(level, reference, systematic=True)
    # A generous systematic error would make that empty. The part `drift` is a noisy measurement,
    # which the control above and the run's own checks bound.
    for name in reference.keys() & level["observables"].keys():
        parts = level["systematics"][name] | {"drift": 0}
        assert math.hypot(*parts.values()) < 4 * level["observables"][name]["error"], name


def worst_pull(level, dim=2):
    return max(map(abs, pulls(level, dim).values()))


def run(stage, out, experiment=None, **settings):
    quiet = {"plots": False, "progress": False}
    return phi4rg.run_stage(stage, experiment, out=out, **quiet | settings)


def start(*arguments, cwd, **options):
    env = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([*COMMAND, *map(str, arguments)], cwd=cwd, env=env, **streams)


def finish(process, status=0):
    """What a process printed, once it has ended with this status."""
    try:
        out, err = process.communicate(timeout=HANG_TIMEOUT)
    finally:
        process.kill()
    assert process.returncode == status, out + err
    assert "Traceback" not in err
    return out + err


def cli(*arguments, cwd, status=0, **options):
    return finish(start(*arguments, cwd=cwd, **options), status)


def free_address():
    """HOST:PORT on this machine's loopback, at which nothing listens."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def _without_times(value):
    if isinstance(value, dict):
        return {k: _without_times(v) for k, v in value.items() if k != "seconds"}
    return [_without_times(v) for v in value] if isinstance(value, list) else value


def contents(folder):
    """Every file of a run by its content, less the wall times and the run's own path."""
    found = {}
    for path in sorted(p for p in Path(folder).rglob("*") if p.is_file()):
        name = path.relative_to(folder).as_posix()
        if path.name == "summary.json":
            found[name] = _without_times(json.loads(path.read_text()))
        elif path.name not in ("seconds.json", "config.yaml", ".lock"):
            found[name] = hashlib.sha256(path.read_bytes()).hexdigest()
    return found


def random_fields(seed, *shape):
    return np.random.default_rng(seed).normal(0, 0.8, shape).astype(np.float32)


def with_larger_fields(model, factor):
    """A wrong model, whose proposals are larger by this factor."""
    return model._replace(kernel=jax.tree.map(lambda x: x / factor, model.kernel))
