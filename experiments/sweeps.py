"""The critical point and exponents of a sweep: `python -m experiments.sweeps quick`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import phi4rg
from experiments.study import Row, Study, command_line
from experiments.timing import CRITICAL
from phi4rg.analysis import plots


def _sweep(
    study: Study, name: str, sizes: Sequence[int], kappas: Sequence[float], **settings: Any
) -> Any:
    for size in sizes:
        for kappa in kappas:
            own = {"L": size, "kappa": kappa, "store": "none"}
            study.run(f"{name}/{size}-{kappa}", "sample", **own, **settings)
    return phi4rg.load(study.work / name).summary


def _row(summary: Any) -> Row:
    dim, sweep = summary["dim"], summary["sweep"]
    ising, row = phi4rg.ISING[dim], dict[str, Any]()
    known = {"critical": CRITICAL[dim].kappa, "nu": ising.nu, "gamma_over_nu": 2 - ising.eta}
    for name, value in known.items():
        row |= {
            name: sweep[name],
            f"{name}_pull": (sweep[name]["value"] - value) / sweep[name]["error"],
        }
    return row


def known(study: Study) -> None:
    """The manual's sweep in 2D, and one in 3D, against the known values."""
    n, sizes = study.pick(1000, 4000), study.pick((8, 16, 32), (16, 32, 64))
    flat = _sweep(study, "critical-2d", (16, 32, 64), (0.336, 0.344), n=n)
    cubic = _sweep(study, "critical-3d", sizes, (0.1872, 0.1879), n=n, dim=3, lam=1.1)
    study.table("critical_sweeps", [{"dim": x["dim"]} | _row(x) for x in (flat, cubic)])
    study.figure("critical_sweep", plots.curves(flat))


def pulls(study: Study) -> None:
    """The pulls of a smaller sweep, over many seeds."""
    rows = [
        _row(_sweep(study, f"pulls/{seed}", (8, 16, 32), (0.332, 0.348), n=1000, seed=seed))
        for seed in range(1, 1 + study.pick(4, 40))
    ]
    found = {k: np.array([row[k] for row in rows]) for k in rows[0] if k.endswith("_pull")}
    table = [{"of": k, "mean": x.mean(), "width": x.std(ddof=1)} for k, x in found.items()]
    study.table("critical_pulls", [row | {"seeds": len(rows)} for row in table])


if __name__ == "__main__":
    command_line(__doc__, {"known": known, "pulls": pulls})
