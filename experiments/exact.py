"""Measure the spectra of exactly sampled fields, by which `scales.py` judges the cascades.

The full run takes more than an hour, and rewrites reference/spectra.json.

Command: python -m experiments.exact full
"""

import json
import math
import re
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import phi4rg
from experiments import baseline
from experiments.actions import IMPROVED_HOP2
from experiments.reference import spectra
from experiments.study import Study, command_line
from phi4rg.lattice.fields import Shape
from phi4rg.lattice.spectra import measure_spectra, spectrum_names
from phi4rg.results.runs import Run
from phi4rg.store.files import write_text

_TABLE = baseline.REFERENCE / "spectra.json"
_METHOD = (
    "spectra.py on `repeats` times n fields, `skip` updates apart: of tuned.c, or with hop2 of "
    "stage=sample. The errors of each repeat are from 50 jackknife bins."
)
_FIRST_SEED = 700
_SEED_STEP_BETWEEN_REPEATS = 100


class Point(NamedTuple):
    """A lattice and an action, at which `n` fields are taken, `skip` updates apart.

    That is done `repeats` times with different seeds, and the results are averaged.
    """

    dim: int
    L: int
    kappa: float
    n: int
    skip: int
    lam: float = 1.0
    hop2: float = 0.0
    lam6: float = 0.0
    repeats: int = 1

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that put a run at this point."""
        lattice = {"dim": self.dim, "L": self.L}
        return lattice | {
            "kappa": self.kappa,
            "lam": self.lam,
            "hop2": self.hop2,
            "lam6": self.lam6,
        }


# A point's seed follows from its position, so a new point belongs at the end.
POINTS = {
    "critical-128": Point(dim=2, L=128, kappa=0.340301, n=60000, skip=6),
    "critical-256": Point(dim=2, L=256, kappa=0.340301, n=60000, skip=10, repeats=3),
    "symmetric-far": Point(dim=2, L=256, kappa=0.337, n=6000, skip=8),
    "symmetric-near": Point(dim=2, L=256, kappa=0.3385, n=6000, skip=8),
    "broken-near": Point(dim=2, L=256, kappa=0.3415, n=6000, skip=8),
    "broken-far": Point(dim=2, L=256, kappa=0.342, n=6000, skip=8),
    "broken-farthest": Point(dim=2, L=256, kappa=0.343, n=6000, skip=8),
    "3d-32": Point(dim=3, L=32, kappa=0.1875483, n=12000, skip=10, lam=1.1),
    "3d-64": Point(dim=3, L=64, kappa=0.1875483, n=3000, skip=12, lam=1.1),
    "critical-512": Point(dim=2, L=512, kappa=0.340301, n=5000, skip=10),
    "improved-128": Point(dim=2, L=128, kappa=0.3767014, n=8192, skip=40, hop2=IMPROVED_HOP2),
    "symmetric-nearest": Point(dim=2, L=256, kappa=0.3394, n=6000, skip=8),
    "broken-nearest": Point(dim=2, L=256, kappa=0.341, n=24000, skip=8),
}


def tabulated(name: str) -> spectra.Summary:
    """Return the pair [value, error] of each quantity at one of the `POINTS`."""
    return json.loads(_TABLE.read_text())["points"][name]["spectra"]


def spectra_of_run(run: Run) -> spectra.Summary:
    """Apply spectra.py to a run's last level. Its action density leaves out the links of hop2."""
    fields = run.fields()
    kappa = fields.couplings["kappa"]
    lam = fields.couplings["lam"]
    per_field = spectra.rows(fields.pieces(), fields.dim, fields.size, kappa, lam)
    return spectra.summarize(per_field, fields.size**fields.dim)


def _spectra_of_tuned(study: Study, point: Point, seed: int) -> spectra.Summary:
    """Apply spectra.py to fields of tuned.c."""
    program = baseline.compiled(study.work, "tuned")
    arguments = [point.dim, point.L, point.kappa, point.lam, point.n, point.skip, seed]
    with baseline.piped_fields(program, *arguments) as path:
        fields = spectra.blocks(path, point.dim, point.L)
        per_field = spectra.rows(fields, point.dim, point.L, point.kappa, point.lam)
    return spectra.summarize(per_field, point.L**point.dim)


def _scaled_to(study: Study, point: Point) -> Point:
    return point._replace(n=study.pick(point.n // 20, point.n))


def _sampled(study: Study, point: Point, seed: int) -> Run:
    chains = {"thin": point.skip, "burn_in": study.pick(1000, 8000), "chain_length": 4096}
    settings: dict[str, Any] = {"n": point.n, "seed": seed, "sample": chains} | point.settings
    return study.run(f"exact-fields-{seed}", "sample", **settings)


def _exact_spectra(study: Study, name: str, seed: int) -> spectra.Summary:
    """Sample one of the `POINTS`: with tuned.c, or with the package if the action has hop2."""
    point = _scaled_to(study, POINTS[name])
    if point.hop2:
        return spectra_of_run(_sampled(study, point, seed))
    return _spectra_of_tuned(study, point, seed)


def summarize_columns(columns: Mapping[str, Any], shape: Shape) -> spectra.Summary:
    """Return the quantities of spectra.py, from measurements that include the spectra."""
    names = ("m", "phi2", "action_density", *spectrum_names(shape))
    per_field = np.stack([columns[name] for name in names], axis=1, dtype=float)
    return spectra.summarize(per_field, math.prod(shape))


def spectra_with_the_whole_action(study: Study, point: Point, seed: int) -> spectra.Summary:
    """Sample any point. The action density includes the terms that spectra.py does not know."""
    point = _scaled_to(study, point)
    if not (point.hop2 or point.lam6):
        return _spectra_of_tuned(study, point, seed)
    run = _sampled(study, point, seed)
    theory = phi4rg.Action(**run.couplings())
    measure = jax.jit(measure_spectra)
    pieces = [measure(fields, theory) for fields in run.fields().pieces()]
    octaves = jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
    return summarize_columns(run.measurements() | octaves, run.shape())


def _rounded(summary: spectra.Summary) -> spectra.Summary:
    return {
        quantity: [float(f"{value:.8g}"), float(f"{error:.3g}")]
        for quantity, (value, error) in summary.items()
    }


def mean_of_repeats(summaries: Sequence[spectra.Summary]) -> spectra.Summary:
    """Average the results of independent runs of equal length."""
    means = {}
    for quantity in summaries[0]:
        values, errors = zip(*(summary[quantity] for summary in summaries), strict=True)
        means[quantity] = [statistics.mean(values), math.hypot(*errors) / len(errors)]
    return means


def sample_all_points(study: Study) -> None:
    """Sample every point, and write the table of their spectra."""
    entries = {}
    for first_seed, (name, point) in enumerate(POINTS.items(), start=_FIRST_SEED):
        seeds = [first_seed + _SEED_STEP_BETWEEN_REPEATS * i for i in range(point.repeats)]
        summaries = [
            study.cached(f"exact-{name}-{seed}", _exact_spectra, study, name, seed)
            for seed in seeds
        ]
        entries[name] = point._asdict() | {"spectra": _rounded(mean_of_repeats(summaries))}
        print(f"{name} is done", flush=True)
    text = json.dumps({"method": _METHOD, "points": entries}, indent=1)
    with_pairs_on_one_line = re.sub(r"\[\s+(\S+)\s+(\S+)\s+\]", r"[\1 \2]", text)
    path = _TABLE if study.full else study.results / _TABLE.name
    write_text(path, with_pairs_on_one_line + "\n")


if __name__ == "__main__":
    command_line(__doc__, {"sample": sample_all_points})
