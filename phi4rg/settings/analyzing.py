"""The settings of stage=analyze."""

from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.settings.inputs import open_input, take_input
from phi4rg.settings.request import Request
from phi4rg.store.folder import STATE, SUMMARY
from phi4rg.store.runs import Run, runs_beneath


def _read_subject(r: Request, key: str) -> None:
    path = Path(r[key])
    jobs = runs_beneath(path) if key == "input" else []
    if jobs or (path / SUMMARY).exists() or (path / STATE).exists():
        runs = r.runs[key] = [Run(job) for job in jobs or [path]]
        for run in runs:
            if (
                run.summary["stage"] not in ("sample", "cascade", "analyze")
                or "sweep" in run.summary
            ):
                raise UserError(
                    f"{key}={r[key]} holds no measured ensemble; give a sample or a cascade"
                )
            if (run.dim, run.lam) != (runs[0].dim, runs[0].lam):
                raise UserError(
                    f"{key}={r[key]} mixes several lam or dim; give a sweep of one theory"
                )
    elif key == "input":
        take_input(r)
    else:
        open_input(r, key, None if "input" not in r.inputs else r["L"])


def resolve_analyze(r: Request) -> None:
    """Open the input, and what it is compared with."""
    _read_subject(r, "input")
    if runs := r.runs.get("input"):
        last = runs[0].levels[max(runs[0].levels)]
        for name, value in {"dim": runs[0].dim, "lam": runs[0].lam, "kappa": last["kappa"]}.items():
            if name in r.given and r[name] != value:
                raise UserError(
                    f"{r['input']} was made with {name}={value}, not {name}={r[name]}; leave it out"
                )
            r.settings[name] = value
    if not r["analyze.against"]:
        return
    if runs_beneath(Path(r["input"])):
        raise UserError(
            f"analyze.against={r['analyze.against']} needs one run as input, not a sweep"
        )
    _read_subject(r, "analyze.against")

    def lattices(key: str) -> set[tuple[int, int]]:
        if key in r.inputs:
            return {(r.inputs[key].size, r.inputs[key].dim)}
        return {(size, r.runs[key][0].dim) for size in r.runs[key][0].levels}

    if not lattices("input") & lattices("analyze.against"):
        raise UserError(
            f"analyze.against={r['analyze.against']} has no lattice size in common with the input; "
            f"give fields of L={max(lattices('input'))[0]}"
        )
