"""The settings of stage=analyze."""

from pathlib import Path

from phi4rg.errors import UserError
from phi4rg.lattice.couplings import differing_couplings, format_couplings, with_absent_couplings
from phi4rg.results.runs import Run, runs_beneath, varying
from phi4rg.settings.inputs import adopt, open_input, take_input
from phi4rg.settings.request import Request
from phi4rg.store.folder import is_run


def _read_subject(r: Request, key: str) -> None:
    path = Path(r[key])
    jobs = runs_beneath(path) if key == "input" else []
    if jobs or is_run(path):
        runs = r.runs[key] = [Run(job) for job in jobs or [path]]
        if len(names := varying(runs, f"{key}={r[key]}")) > 1:
            raise UserError(
                f"{key}={r[key]} mixes several {' and '.join(names)}; sweep one coupling at a "
                f"time, or pick in Python with phi4rg.load(...).where({names[-1]}=...)"
            )
    elif key == "input":
        take_input(r)
        if not r.has_code:
            raise UserError(
                f"{r[key]} was made with potential={r.potential}, and no file is trusted to import "
                "code; give that potential yourself"
            )
    else:
        size = r.settings.L if "input" in r.inputs else None
        open_input(r, key, size, T=lambda size: r.shape(size)[-1])


def _adopt(r: Request, run: Run) -> None:
    """Take the theory from the run that is analysed."""
    s, shape = r.settings, run.shape()
    theirs = with_absent_couplings(run.couplings()) | {"dim": run.dim}
    ours = r.couplings | {"dim": s.dim}
    for name in differing_couplings(theirs, ours):
        if name in r.given and (name != "potential" or r.potential):
            raise UserError(
                f"{s.input} was made with {format_couplings(theirs, [name])}, not {format_couplings(ours, [name])}; "
                "leave it out"
            )
    r.given = set(r.given) - {"potential"}
    adopt(r, theirs, s.input)
    if shape[-1] != shape[0] or s.T:
        s.L, s.T = shape[0], shape[-1]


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
