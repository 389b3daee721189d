"""A summary as text."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from phi4rg.lattice.couplings import COUPLINGS, family_of, format_couplings
from phi4rg.lattice.ising import ISING, scales
from phi4rg.lattice.measure import user_observable_names
from phi4rg.records import CheckEntry, Comparison, Summary, SweepEntry, TuneEntry, WeightQuality

_SHOWN = ("action_density", "phi2", "chi", "U4", "xi_over_L")
_FURTHER = ("mass", "specific_heat", "g_R")
_WIDTH = 100


def with_error(result: Mapping[str, Any] | None) -> str:
    """0.6107(12): the error has two digits, in the last places of the value."""
    if not result or result["value"] is None:
        return "-"
    value, error = result["value"], result["error"]
    if not error:
        return f"{value:.7g}"
    return f"{value:.{_places(error)}f}({_digits(error, _places(error))})"


def _places(error: float) -> int:
    return max(0, 1 - math.floor(math.log10(float(f"{error:.2g}"))))


def _digits(error: float, places: int) -> str:
    return f"{error:.1f}" if places == 1 else str(round(error * 10**places))


def with_both_errors(result: Mapping[str, Any] | None) -> str:
    """0.6107(12)[5]: any systematic error follows in brackets, in the same places."""
    if not (result and result["error"] and result.get("systematic")):
        return with_error(result)
    return f"{with_error(result)}[{_digits(result['systematic'], _places(result['error']))}]"


def number(value: float | None, form: str) -> str:
    """A formatted number, or a dash."""
    return "-" if value is None else format(value, form)


def table(rows: Sequence[Sequence[Any]]) -> str:
    """Columns aligned on the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)


def level_rows(summary: Summary) -> list[list[Any]]:
    """The main table, with its head."""
    levels: Sequence[Any] = summary["levels"]
    oblong = any(x.get("T", x["L"]) != x["L"] for x in levels)
    own = ["T"] * oblong + [name for name in COUPLINGS if any(name in x for x in levels)]
    rows: list[list[Any]] = [["L", *own, "n", "sweeps", "dt", "accept", "seconds", *_SHOWN]]
    for level in levels:
        rows.append([level["L"], *(number(level.get(name), ".7g") for name in own), level["n"]])
        rows[-1] += [level["sweeps"], number(level["dt"], ".3f")]
        rows[-1] += [number(level["acceptance"], ".2f"), number(level["seconds"], ".1f")]
        rows[-1] += [with_both_errors(level["observables"].get(name)) for name in _SHOWN]
    if ladder := summary.get("ladder"):
        last: dict[str, Any] = {"L": "critical", "kappa": with_error(ladder["kappa_critical"])}
        if scales(summary["dim"]) and not oblong:
            last |= {"L": "Ising"} | ISING[summary["dim"]]._asdict()
        rows.append([last.get(name, "") for name in rows[0]])
    return rows


def further_rows(summary: Summary) -> list[list[Any]]:
    """The mass and its window, the other derived observables, and the user's own."""
    levels: Sequence[Any] = summary["levels"]
    measured = {name: None for level in levels for name in level["observables"]}
    names = [name for name in _FURTHER if name in measured] + user_observable_names(measured)
    axis = [summary["sweep"].get("axis", "kappa")] if "sweep" in summary else []
    fitted = ["window of t"] * ("mass" in names)
    rows: list[list[Any]] = [["L", *axis, *fitted, *names]]
    for level in levels:
        window = "..".join(map(str, level.get("mass_fit", {}).get("window") or "-"))
        rows.append([level["L"], *(f"{level[name]:.7g}" for name in axis), *[window] * len(fitted)])
        rows[-1] += [with_both_errors(level["observables"].get(name)) for name in names]
    return rows if names else []


def mass_remark(summary: Summary) -> str:
    """What has to be known of the last level's mass."""
    top = summary["levels"][-1]
    fit: Any = top.get("mass_fit", {})
    order = {"abs_m": "<|m|>", "m": "<m>"}.get(fit.get("subtracted", ""))
    parts = [f"the correlator is connected, less the square of {order}"] if order else []
    text = "; ".join(filter(None, [*parts, fit.get("remark")]))
    return text and f"{'Mass' if fit['window'] else 'No mass'} at L={top['L']}: {text}."


def _comparison(rows: Mapping[str, Comparison], heads: tuple[str, str, str]) -> str:
    body = [
        [name, with_error(row["first"]), with_error(row["second"]), number(row["pull"], "+.1f")]
        + [number(x, ".3f") for x in (row["width_ratio"], row["ks"])]
        for name, row in rows.items()
    ]
    return table([[*heads, "pull", "width ratio", "KS"], *body])


def _tune(tune: TuneEntry) -> Iterator[str]:
    yield (
        f"chi^2 = {tune['chi2']:.1f}, eta = {with_error(tune['eta'])}, K(p) from "
        f"{tune['min_K']:.5f} to {tune['max_K']:.5f}, "
        f"condition number {tune['condition_number']:.3f}\n"
        f"Tested on {tune['n_tested']} fine fields that the fit did not see:"
    )
    yield _comparison(tune["fitted"], ("fitted", "blocked", "direct"))
    yield _comparison(tune["held_out"], ("held out", "blocked", "direct"))


def _weights(merit: WeightQuality) -> str:
    return (
        f"std(log w) = {number(merit['std'], '.2f')}, variance per site "
        f"{number(merit['variance_per_site'], '.2e')}, ESS {number(merit['ess'], '.1%')}"
    )


def sweep_lines(sweep: SweepEntry) -> Iterator[str]:
    """Its crossings and fits."""
    entry: Any = sweep
    axis = sweep.get("axis", "kappa")
    for x in entry["crossings"]:
        sizes, where = " and ".join(map(str, x["L"])), with_error(x[axis])
        yield f"Binder crossing of L={sizes}: {axis} = {where}, U4 = {with_error(x['U4'])}"
    labels = {"critical": f"Critical {axis}", "nu": "nu", "gamma_over_nu": "gamma/nu"}
    for label, fit in ((label, entry[key]) for key, label in labels.items() if key in entry):
        yield f"{label} = {with_error(fit)}, from L={', '.join(map(str, fit['L']))}"


def _details(summary: Summary) -> Iterator[str]:
    top = summary["levels"][-1]
    yield "\n".join([table(further_rows(summary)), *textwrap.wrap(mass_remark(summary), _WIDTH)])
    if (parts := top.get("systematics", {}).get("chi")) and (
        chi := top["observables"]["chi"]["value"]
    ):
        shares = ", ".join(f"{name} {x / chi:.2%}" for name, x in parts.items())
        yield f"Errors are (statistical)[systematic]. In chi at L={top['L']}: {shares}"
    if cells := list(map(with_both_errors, top.get("spectra", {}).values())):
        octaves = zip(range(len(cells)), cells, cells[len(cells) // 2 :], strict=False)
        yield table([[f"L={top['L']}, octave of p", "field, G", "action density, E"], *octaves])
    for level in summary["levels"]:
        if "comparison" in level:
            yield _comparison(level["comparison"], (f"L={level['L']}", "input", "against"))
        if cluster := level.get("cluster"):
            changes = ", ".join(f"{k} {with_error(cluster['change'][k])}" for k in _SHOWN[2:])
            yield f"L={level['L']}, change in {cluster['n']} pairs under cluster updates: {changes}"
    first = next((level for level in summary["levels"] if "log_w" in level), None)
    if summary["stage"] == "cascade" and first and first["log_w"]["std"]:
        yield f"Proposal at L={first['L']}: {_weights(first['log_w'])}"
    if "tune" in summary:
        yield from _tune(summary["tune"])
    if train := summary.get("train"):
        yield (
            f"Best held-out loss {train['held_out_loss']:.5f} per site, "
            f"at step {train['best_step']}.\n"
            f"On {train['roots']} unseen roots: {_weights(train['log_w'])}; "
            f"raw action density {with_error(train['raw_action_density'])}"
        )
        if "calibration" in train:
            rounds = list(enumerate(train["calibration"]["rounds"], 1))
            rows = [[index, *map(with_error, found.values())] for index, found in rounds]
            head = f"Relative errors at L={train['calibration']['L']} before each calibrating step:"
            yield f"{head}\n{table([['step', *rounds[0][1]], *rows])}"
    if "gamma_over_nu" in summary:
        yield f"chi grows as L^{with_error(summary['gamma_over_nu'])}"
    if "sweep" in summary:
        yield "\n".join(sweep_lines(summary["sweep"]))


def _listed(checks: Sequence[CheckEntry]) -> list[str]:
    """Checks of one name and reason together, with their sizes."""
    sizes: dict[tuple[str, str | None], set[int]] = {}
    for x in checks:
        sizes.setdefault((x["name"], x["reason"]), set()).update([x["L"]] if x["L"] else [])
    return [
        name + f" (L={', '.join(map(str, sorted(at)))})" * bool(at) + f": {reason}" * bool(reason)
        for (name, reason), at in sizes.items()
    ]


def verdict_lines(summary: Summary) -> list[str]:
    """The notes, the checks, the warnings, and last the verdict."""
    checks, count = summary.get("checks", []), len(summary["warnings"])
    passed, skipped = ([x for x in checks if x.get("status") == s] for s in ("passed", "skipped"))
    lines = [f"Note: {note}" for note in summary["notes"]]
    lines += [f"Passed: {'; '.join(_listed(passed))}."] if passed else []
    lines += [f"Skipped: {text}." for text in _listed(skipped)]
    lines += [f"WARNING: {warning}" for warning in summary["warnings"]]
    tally = f"; {len(passed)} checks passed, {count} failed, {len(skipped)} skipped"
    if any("status" not in x for x in checks):  # the first release listed only its pulls
        tally = f" from {len(checks)} statistical checks"
    if count:
        plural = "s" * (count > 1)
        lines.append(f"Verdict: {count} warning{plural}{tally}. Do not rely on this run as it is.")
    elif "checks" in summary:
        lines.append(f"Verdict: no warnings{tally}.")
    return lines


def heading(summary: Summary) -> str:
    """The stage, and the couplings that no level has to itself."""
    fixed = {k: x for k, x in family_of(summary).items() if k not in summary["levels"][0]}
    return f"stage={summary['stage']}, dim={summary['dim']}, {format_couplings(fixed)}".rstrip(", ")


def report(summary: Summary) -> str:
    """What a run prints when it ends."""
    lines = (textwrap.fill(x, _WIDTH, subsequent_indent="  ") for x in verdict_lines(summary))
    if summary["stage"] == "export":
        wrote = f"Wrote {summary['levels'][0]['n']} configurations to {summary['file']}."
        return "\n".join([wrote, *lines])
    parts = [heading(summary), table(level_rows(summary)), *_details(summary), "\n".join(lines)]
    return "\n\n".join(filter(None, parts))
