"""The settings of stage=analyze."""

from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import COUPLINGS, differing, same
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
            measured = run.summary["stage"] in ("sample", "cascade", "analyze")
            if not measured or "sweep" in run.summary:
                raise UserError(
                    f"{key}={r[key]} holds no measured ensemble; give a sample or a cascade"
                )
            if names := differing(*(x.family | {"dim": x.dim} for x in (run, runs[0]))):
                raise UserError(
                    f"{key}={r[key]} mixes several {' and '.join(names)}; "
                    "give a sweep of one theory"
                )
    elif key == "input":
        take_input(r)
    else:
        open_input(r, key, r.settings.L if "input" in r.inputs else None)


def _adopt(r: Request, run: Run) -> None:
    """Take the theory from the run that is analysed."""
    theirs = dict.fromkeys(COUPLINGS, 0.0) | run.couplings() | {"dim": run.dim}
    for name, value in theirs.items():
        if name in r.given and not same(r[name], value):
            raise UserError(
                f"{r.settings.input} was made with {name}={value}, not {name}={r[name]}; "
                "leave it out"
            )
    vars(r.settings).update(theirs)


def resolve_analyze(r: Request) -> None:
    """Open the input, and what it is compared with."""
    _read_subject(r, "input")
    if runs := r.runs.get("input"):
        _adopt(r, runs[0])
    if not (against := r.settings.analyze.against):
        return
    if runs_beneath(Path(r["input"])):
        raise UserError(f"analyze.against={against} needs one run as input, not a sweep")
    _read_subject(r, "analyze.against")

    def shapes(key: str) -> set[tuple[int, ...]]:
        if key in r.inputs:
            return {r.inputs[key].shape}
        return set(map(r.runs[key][0].shape, r.runs[key][0].levels))

    if not shapes("input") & shapes("analyze.against"):
        raise UserError(
            f"analyze.against={against} has no lattice size in common with the input; "
            f"give fields of L={max(shapes('input'))[0]}"
        )
