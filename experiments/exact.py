"""Exact spectra to judge cascades by: `python -m experiments.exact full` (most of an hour)."""

import functools
import json
import os
import re
import subprocess
from typing import Any, NamedTuple

import numpy as np

from experiments import baseline
from experiments.reference import spectra
from experiments.study import Study, command_line
from phi4rg.results.runs import Run
from phi4rg.store.files import write_text

TABLE = baseline.REFERENCE / "spectra.json"
_METHOD = (
    "spectra.py on n fields, `skip` updates apart: of tuned.c, or with hop2 of stage=sample. "
    "Errors are from 50 jackknife bins."
)


class Point(NamedTuple):
    """A theory and a lattice, and how many fields are taken there."""

    dim: int
    L: int
    kappa: float
    n: int
    skip: int
    lam: float = 1.0
    hop2: float = 0.0

    @property
    def settings(self) -> dict[str, Any]:
        """Those of a run at this point."""
        return {k: x for k, x in self._asdict().items() if k not in ("n", "skip")}


POINTS = {
    "critical-128": Point(2, 128, 0.340301, 60000, 6),
    "critical-256": Point(2, 256, 0.340301, 60000, 10),
    "symmetric-far": Point(2, 256, 0.337, 6000, 8),
    "symmetric-near": Point(2, 256, 0.3385, 6000, 8),
    "broken-near": Point(2, 256, 0.3415, 6000, 8),
    "broken-far": Point(2, 256, 0.342, 6000, 8),
    "broken-farthest": Point(2, 256, 0.343, 6000, 8),
    "3d-32": Point(3, 32, 0.1875483, 12000, 10, lam=1.1),
    "3d-64": Point(3, 64, 0.1875483, 3000, 12, lam=1.1),
    "critical-512": Point(2, 512, 0.340301, 5000, 10),
    "improved-128": Point(2, 128, 0.3767014, 8192, 40, hop2=-0.0625),
    "symmetric-nearest": Point(2, 256, 0.3394, 6000, 8),
    "broken-nearest": Point(2, 256, 0.341, 24000, 8),
}


def of_run(run: Run) -> spectra.Summary:
    """spectra.py on a run's last level. Its action density leaves out the links of hop2."""
    fields = run.fields()
    theory = fields.couplings["kappa"], fields.couplings["lam"]
    table = spectra.rows(fields.pieces(), fields.dim, fields.size, *theory)
    return spectra.summarize(table, fields.size**fields.dim)


def _sampled(study: Study, name: str, seed: int) -> spectra.Summary:
    point = POINTS[name]
    dim, size, kappa, n, skip, lam, _ = point._replace(n=study.pick(point.n // 20, point.n))
    if point.hop2:
        chains = {"thin": skip, "burn_in": study.pick(1000, 8000), "chain_length": 4096}
        return of_run(study.run(name, "sample", n=n, seed=seed, sample=chains, **point.settings))
    program = baseline.compiled(study.work, "tuned")
    source, sink = os.pipe()
    command = [program, dim, size, kappa, lam, n, skip, seed, f"/dev/fd/{sink}"]
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, pass_fds=[sink]):
        os.close(sink)
        fields = spectra.blocks(f"/dev/fd/{source}", dim, size)
        table: np.ndarray = spectra.rows(fields, dim, size, kappa, lam)
    os.close(source)
    return spectra.summarize(table, size**dim)


def tabulated(name: str) -> spectra.Summary:
    """The value and the error of each quantity at one of `POINTS`."""
    return json.loads(TABLE.read_text())["points"][name]["spectra"]


def sample(study: Study) -> None:
    """Every point. `full` rewrites reference/spectra.json."""
    points = {}
    for seed, (name, point) in enumerate(POINTS.items(), 700):
        found = study.keep(f"exact-{name}", functools.partial(_sampled, study, name, seed))
        rounded = {k: [float(f"{x:.8g}"), float(f"{e:.3g}")] for k, (x, e) in found.items()}
        points[name] = point._asdict() | {"spectra": rounded}
        print(f"{name} is done", flush=True)
    path = TABLE if study.full else study.results / TABLE.name
    text = json.dumps({"method": _METHOD, "points": points}, indent=1)
    write_text(path, re.sub(r"\[\s+(\S+)\s+(\S+)\s+\]", r"[\1 \2]", text) + "\n")


if __name__ == "__main__":
    command_line(__doc__, {"sample": sample})
