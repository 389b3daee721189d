"""A summary as text: numbers with their errors, tables, and the report that a run prints."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from phi4rg.analysis.verdict_text import verdict_lines
from phi4rg.lattice.couplings import COUPLINGS, family_of, format_couplings
from phi4rg.lattice.measure import user_observable_names
from phi4rg.records import (
    CalibrationEntry,
    Comparison,
    LevelEntry,
    Summary,
    SweepEntry,
    TrainEntry,
    TuneEntry,
    WeightQuality,
)
from phi4rg.rg.universality import universality_class

# The observables of the first table, of the second, and of the line on cluster updates.
MAIN_OBSERVABLES = ("action_density", "phi2", "chi", "U4", "xi_over_L")
FURTHER_OBSERVABLES = ("mass", "specific_heat", "g_R")
CLUSTER_OBSERVABLES = ("chi", "U4", "xi_over_L")
# Sentences are wrapped to this many characters. Tables are as wide as they need to be.
LINE_WIDTH = 100


def with_error(result: Mapping[str, Any] | None) -> str:
    """Write an estimate as 0.6107(12), with two digits of the error in the value's last places.

    Args:
        result: a dict with `value` and `error`, as `estimate` returns it, or None.

    Returns:
        That text. Without an error it is the value alone, and without a value it is "-".
    """
    if not result or result["value"] is None:
        return "-"
    value, error = result["value"], result["error"]
    if not error:
        return f"{value:.7g}"
    places = _decimal_places(error)
    return f"{value:.{places}f}({_error_digits(error, places)})"


def with_both_errors(result: Mapping[str, Any] | None) -> str:
    """Write an estimate as 0.6107(12)[5], with any systematic error in square brackets."""
    if not (result and result["error"] and result.get("systematic")):
        return with_error(result)
    places = _decimal_places(result["error"])
    return f"{with_error(result)}[{_error_digits(result['systematic'], places)}]"


def _decimal_places(error: float) -> int:
    """Return the number of decimal places that shows two digits of an error."""
    rounded = float(f"{error:.2g}")  # first, since 0.0996 becomes 0.10 and needs one place fewer
    return max(0, 1 - math.floor(math.log10(rounded)))


def _error_digits(error: float, places: int) -> str:
    """Write an error in units of the last place. It keeps a decimal point, as in 367.4(3.9)."""
    return f"{error:.1f}" if places == 1 else str(round(error * 10**places))


def _number(value: float | None, format_spec: str) -> str:
    """Format a number, or return a dash for None."""
    return "-" if value is None else format(value, format_spec)


def table(rows: Sequence[Sequence[Any]]) -> str:
    """Lay out rows of equal length as text, with each column aligned on the right."""
    text_rows = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*text_rows, strict=True)]
    lines = []
    for row in text_rows:
        cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def heading(summary: Summary) -> str:
    """Name the stage, the dimension, and the couplings that the table of levels does not list."""
    first_level = summary["levels"][0]
    shared = {name: x for name, x in family_of(summary).items() if name not in first_level}
    text = f"stage={summary['stage']}, dim={summary['dim']}"
    return f"{text}, {format_couplings(shared)}" if shared else text


def level_rows(summary: Summary) -> list[list[Any]]:
    """Return the main table: a header, a row for each level, and a cascade's critical point."""
    levels: Sequence[Any] = summary["levels"]
    is_oblong = any(level.get("T", level["L"]) != level["L"] for level in levels)
    parameters = ["T"] if is_oblong else []
    parameters += [name for name in COUPLINGS if any(name in level for level in levels)]

    header = ["L", *parameters, "n", "sweeps", "dt", "accept", "seconds", *MAIN_OBSERVABLES]
    rows: list[list[Any]] = [header]
    for level in levels:
        row = [
            level["L"],
            *(_number(level.get(name), ".7g") for name in parameters),
            level["n"],
            level["sweeps"],
            _number(level["dt"], ".3f"),
            _number(level["acceptance"], ".2f"),
            _number(level["seconds"], ".1f"),
            *(with_both_errors(level["observables"].get(name)) for name in MAIN_OBSERVABLES),
        ]
        rows.append(row)
    if summary.get("ladder"):
        cells = _critical_cells(summary, is_oblong)
        rows.append([cells.get(name, "") for name in header])
    return rows


def _critical_cells(summary: Summary, is_oblong: bool) -> dict[str, Any]:
    """Return kappa_cr by column, with the universal U4 and xi / L if they apply to the lattice."""
    kappa = with_error(summary["ladder"]["kappa_critical"])
    universality = universality_class(summary["dim"])
    if is_oblong or not universality.below_upper_critical_dimension:
        return {"L": "critical", "kappa": kappa}
    return {
        "L": universality.name,
        "kappa": kappa,
        "U4": universality.U4,
        "xi_over_L": universality.xi_over_L,
    }


def further_rows(summary: Summary) -> list[list[Any]]:
    """Return the second table: the mass and its window, other derived observables, the user's."""
    levels: Sequence[Any] = summary["levels"]
    measured = dict.fromkeys(name for level in levels for name in level["observables"])
    names = [name for name in FURTHER_OBSERVABLES if name in measured]
    names += user_observable_names(measured)
    if not names:
        return []
    swept = [sweep_axis(summary["sweep"])] if "sweep" in summary else []

    header = ["L", *swept]
    if "mass" in names:
        header.append("window of t")
    rows: list[list[Any]] = [header + names]
    for level in levels:
        row = [level["L"], *(f"{level[name]:.7g}" for name in swept)]
        if "mass" in names:
            window = level.get("mass_fit", {}).get("window")
            row.append(f"{window[0]}..{window[1]}" if window else "-")
        row += [with_both_errors(level["observables"].get(name)) for name in names]
        rows.append(row)
    return rows


def mass_remark(summary: Summary) -> str:
    """Say what qualifies the last level's mass, or why it has none. The text may be empty."""
    top = summary["levels"][-1]
    fit = top.get("mass_fit")
    if not fit:
        return ""
    remarks = []
    if fit["subtracted"]:
        order_parameter = "<|m|>" if fit["subtracted"] == "abs_m" else "<m>"
        remarks.append(f"the correlator is connected, less the square of {order_parameter}")
    if fit["remark"]:
        remarks.append(fit["remark"])
    if not remarks:
        return ""
    subject = "Mass" if fit["window"] else "No mass"
    return f"{subject} at L={top['L']}: {'; '.join(remarks)}."


def sweep_axis(sweep: SweepEntry) -> str:
    """Return the name of the swept coupling. A sweep that records none is one in kappa."""
    return sweep.get("axis", "kappa")


def sweep_lines(sweep: SweepEntry) -> Iterator[str]:
    """Yield a line for each Binder crossing, for the critical point and for each exponent."""
    axis = sweep_axis(sweep)
    entry: Mapping[str, Any] = sweep
    for crossing in entry["crossings"]:
        sizes = " and ".join(map(str, crossing["L"]))
        coupling = with_error(crossing[axis])
        u4 = with_error(crossing["U4"])
        yield f"Binder crossing of L={sizes}: {axis} = {coupling}, U4 = {u4}"
    labels = {"critical": f"Critical {axis}", "nu": "nu", "gamma_over_nu": "gamma/nu"}
    for name, label in labels.items():
        if name in entry:
            sizes = ", ".join(map(str, entry[name]["L"]))
            yield f"{label} = {with_error(entry[name])}, from L={sizes}"


def _systematics_line(level: LevelEntry) -> str:
    """List the parts of chi's systematic error, if the level has one."""
    parts = level.get("systematics", {}).get("chi")
    chi = level["observables"]["chi"]["value"] if parts else None
    if not (parts and chi):
        return ""
    shares = ", ".join(f"{cause} {error / chi:.2%}" for cause, error in parts.items())
    return f"Errors are (statistical)[systematic]. In chi at L={level['L']}: {shares}"


def _spectra_table(level: LevelEntry) -> str:
    """Tabulate G and E by octave, if the level has them."""
    spectra = level.get("spectra")
    if not spectra:
        return ""
    rows: list[list[Any]] = [[f"L={level['L']}, octave of p", "field, G", "action density, E"]]
    for octave in range(len(spectra) // 2):
        field = with_both_errors(spectra[f"G_{octave}"])
        action_density = with_both_errors(spectra[f"E_{octave}"])
        rows.append([octave, field, action_density])
    return table(rows)


def _comparison_table(
    comparisons: Mapping[str, Comparison], title: str, first: str, second: str
) -> str:
    """Tabulate a comparison. `first` and `second` head the columns of the two ensembles."""
    rows = [[title, first, second, "pull", "width ratio", "KS"]]
    for name, comparison in comparisons.items():
        row = [
            name,
            with_error(comparison["first"]),
            with_error(comparison["second"]),
            _number(comparison["pull"], "+.1f"),
            _number(comparison["width_ratio"], ".3f"),
            _number(comparison["ks"], ".3f"),
        ]
        rows.append(row)
    return table(rows)


def _cluster_line(level: LevelEntry) -> str:
    cluster = level["cluster"]
    changes = [f"{name} {with_error(cluster['change'][name])}" for name in CLUSTER_OBSERVABLES]
    return (
        f"L={level['L']}, change in {cluster['n']} pairs under cluster updates: "
        f"{', '.join(changes)}"
    )


def _weight_quality_text(quality: WeightQuality) -> str:
    return (
        f"std(log w) = {_number(quality['std'], '.2f')}, variance per site "
        f"{_number(quality['variance_per_site'], '.2e')}, ESS {_number(quality['ess'], '.1%')}"
    )


def _proposal_line(levels: Sequence[LevelEntry]) -> str:
    """Describe the weights of a cascade's first doubling, if they could be estimated."""
    upscaled = [level for level in levels if "log_w" in level]
    if not upscaled or not upscaled[0]["log_w"]["std"]:
        return ""
    return f"Proposal at L={upscaled[0]['L']}: {_weight_quality_text(upscaled[0]['log_w'])}"


def _tune_paragraphs(tune: TuneEntry) -> Iterator[str]:
    yield (
        f"chi^2 = {tune['chi2']:.1f}, eta = {with_error(tune['eta'])}, K(p) from "
        f"{tune['min_K']:.5f} to {tune['max_K']:.5f}, "
        f"condition number {tune['condition_number']:.3f}\n"
        f"Tested on {tune['n_tested']} fine fields that the fit did not see:"
    )
    yield _comparison_table(tune["fitted"], "fitted", "blocked", "direct")
    yield _comparison_table(tune["held_out"], "held out", "blocked", "direct")


def _calibration_table(calibration: CalibrationEntry) -> str:
    rounds = calibration["rounds"]
    rows: list[list[Any]] = [["step", *rounds[0]]]
    for step, errors in enumerate(rounds, start=1):
        rows.append([step, *map(with_error, errors.values())])
    caption = f"Relative errors at L={calibration['L']} before each calibrating step:"
    return f"{caption}\n{table(rows)}"


def _train_paragraphs(train: TrainEntry) -> Iterator[str]:
    yield (
        f"Best held-out loss {train['held_out_loss']:.5f} per site, "
        f"at step {train['best_step']}.\n"
        f"On {train['roots']} unseen roots: {_weight_quality_text(train['log_w'])}; "
        f"raw action density {with_error(train['raw_action_density'])}"
    )
    if "calibration" in train:
        yield _calibration_table(train["calibration"])


def _result_paragraphs(summary: Summary) -> Iterator[str]:
    """Yield everything between the heading and the verdict. What does not apply is empty."""
    levels = summary["levels"]
    yield table(level_rows(summary))
    remark_lines = textwrap.wrap(mass_remark(summary), LINE_WIDTH)
    yield "\n".join([table(further_rows(summary)), *remark_lines])
    yield _systematics_line(levels[-1])
    yield _spectra_table(levels[-1])
    for level in levels:
        if "comparison" in level:
            yield _comparison_table(level["comparison"], f"L={level['L']}", "input", "against")
        if level.get("cluster"):
            yield _cluster_line(level)
    if summary["stage"] == "cascade":
        yield _proposal_line(levels)
    if "tune" in summary:
        yield from _tune_paragraphs(summary["tune"])
    if summary.get("train"):
        yield from _train_paragraphs(summary["train"])
    if "gamma_over_nu" in summary:
        yield f"chi grows as L^{with_error(summary['gamma_over_nu'])}"
    if "sweep" in summary:
        yield "\n".join(sweep_lines(summary["sweep"]))


def report(summary: Summary) -> str:
    """Write the report that a run prints when it ends.

    Args:
        summary: the contents of summary.json, as in `phi4rg.load(path).summary`.

    Returns:
        The tables of observables, whatever else the stage found, and the verdict, as plain text.
    """
    lines = verdict_lines(summary)
    verdict = [textwrap.fill(line, LINE_WIDTH, subsequent_indent="  ") for line in lines]
    if summary["stage"] == "export":
        written = f"Wrote {summary['levels'][0]['n']} configurations to {summary['file']}."
        return "\n".join([written, *verdict])
    paragraphs = [heading(summary), *_result_paragraphs(summary), "\n".join(verdict)]
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)
