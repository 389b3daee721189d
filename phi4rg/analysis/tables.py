"""A summary as text."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from phi4rg.lattice.ising import ISING

_SHOWN = ("action_density", "phi2", "chi", "U4", "xi_over_L")
_WIDTH = 100


def with_error(result: Mapping[str, Any] | None) -> str:
    """0.6107(12): the error has two digits, in the last places of the value."""
    if not result or result["value"] is None:
        return "-"
    value, error = result["value"], result["error"]
    if not error:
        return f"{value:.7g}"
    places = max(0, 1 - math.floor(math.log10(float(f"{error:.2g}"))))
    digits = f"{error:.1f}" if places == 1 else round(error * 10**places)
    return f"{value:.{places}f}({digits})"


def number(value: float | None, form: str) -> str:
    """A formatted number, or a dash."""
    return "-" if value is None else format(value, form)


def table(rows: Sequence[Sequence[Any]]) -> str:
    """Columns aligned on the right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in cells)


def _levels(summary: Mapping[str, Any]) -> str:
    rows: list[list[Any]] = [["L", "kappa", "n", "sweeps", "dt", "accept", "seconds", *_SHOWN]]
    for level in summary["levels"]:
        made = [number(level["dt"], ".3f"), number(level["acceptance"], ".2f")]
        rows.append([level["L"], number(level["kappa"], ".7g"), level["n"], level["sweeps"], *made])
        rows[-1].append(number(level["seconds"], ".1f"))
        rows[-1] += [with_error(level["observables"].get(name)) for name in _SHOWN]
    if ladder := summary.get("ladder"):
        ising = ISING[summary["dim"]]
        critical = with_error(ladder["kappa_critical"])
        rows.append(["Ising", critical, *[""] * 8, ising.U4, ising.xi_over_L])
    return table(rows)


def _comparison(rows: Mapping[str, Any], heads: tuple[str, str, str]) -> str:
    body = [
        [name, with_error(row["first"]), with_error(row["second"]), number(row["pull"], "+.1f")]
        + [number(row[key], ".3f") for key in ("width_ratio", "ks")]
        for name, row in rows.items()
    ]
    return table([[*heads, "pull", "width ratio", "KS"], *body])


def _tune(tune: Mapping[str, Any]) -> Iterator[str]:
    yield (
        f"chi^2 = {tune['chi2']:.1f}, eta = {with_error(tune['eta'])}, K(p) from "
        f"{tune['min_K']:.5f} to {tune['max_K']:.5f}, "
        f"condition number {tune['condition_number']:.3f}\n"
        f"Tested on {tune['n_tested']} fine fields that the fit did not see:"
    )
    yield _comparison(tune["fitted"], ("fitted", "blocked", "direct"))
    yield _comparison(tune["held_out"], ("held out", "blocked", "direct"))


def _weights(merit: Mapping[str, Any]) -> str:
    return (
        f"std(log w) = {number(merit['std'], '.2f')}, variance per site "
        f"{number(merit['variance_per_site'], '.2e')}, ESS {number(merit['ess'], '.1%')}"
    )


def _details(summary: Mapping[str, Any]) -> Iterator[str]:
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
    if "gamma_over_nu" in summary:
        yield f"chi grows as L^{with_error(summary['gamma_over_nu'])}"
    for crossing in summary.get("sweep", {}).get("crossings", []):
        sizes, kappa = " and ".join(map(str, crossing["L"])), with_error(crossing["kappa"])
        yield f"Binder crossing of L={sizes}: kappa = {kappa}, U4 = {with_error(crossing['U4'])}"


def _verdict(summary: Mapping[str, Any]) -> str:
    lines = [f"Note: {note}" for note in summary["notes"]]
    lines += [f"WARNING: {warning}" for warning in summary["warnings"]]
    if count := len(summary["warnings"]):
        lines.append(
            f"Verdict: {count} warning{'s' * (count > 1)}. Do not rely on this run as it is."
        )
    elif "checks" in summary:
        lines.append(f"Verdict: no warnings from {len(summary['checks'])} statistical checks.")
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines)


def report(summary: Mapping[str, Any]) -> str:
    """What a run prints when it ends."""
    if summary["stage"] == "export":
        return f"Wrote {summary['levels'][0]['n']} configurations to {summary['file']}."
    head = f"stage={summary['stage']}, dim={summary['dim']}, lam={summary['lam']}"
    return "\n\n".join(
        filter(None, [head, _levels(summary), *_details(summary), _verdict(summary)])
    )
