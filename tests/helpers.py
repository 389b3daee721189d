import hashlib
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import phi4rg

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
TABLE = json.loads((ROOT / "experiments" / "reference" / "table.json").read_text())["rows"]
GENERAL = json.loads((ROOT / "experiments" / "reference" / "general.json").read_text())["rows"]
CRITICAL = phi4rg.Theory(0.340301, 1.0)
COMMAND = [sys.executable, "-m", "phi4rg.run"]
HAS_OLD_EMITTERS = jax.__version_info__ < (0, 11)


def pulls(level, dim=2):
    """Each observable of a level against the independent table, in units of the joint error."""
    key = (dim, level["L"], level["kappa"])
    (row,) = (r for r in TABLE if (r["dim"], r["L"], r["kappa"]) == key)
    return pulls_against(level, row["observables"])


def pulls_against(level, reference):
    pairs = zip(*level.get("correlator", {}).values(), strict=True)
    ours = {f"C_{t}": {"value": x, "error": error} for t, (x, error) in enumerate(pairs)}
    ours |= level["observables"]
    return {
        name: (ours[name]["value"] - value) / math.hypot(ours[name]["error"], error)
        for name, (value, error) in reference.items()
        if name in ours
    }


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
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == status, out + err
    assert "Traceback" not in err
    return out + err


def cli(*arguments, cwd, status=0, **options):
    return finish(start(*arguments, cwd=cwd, **options), status)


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
