"""The tables of a summary, as rows of text. `reports.py` and `pages.py` arrange them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from phi4rg.analysis.correlators import LARGE_BOX_MASS_TIMES_SIDE, mass_name
from phi4rg.analysis.numbers import number_or_dash, with_both_errors, with_error
from phi4rg.analysis.regimes import SYMMETRIC, regime_of
from phi4rg.lattice.array_entries import arrays_among, without_array_entries
from phi4rg.lattice.conventions import MASS_COUPLINGS, coupling_names, stated_couplings
from phi4rg.lattice.couplings import (
    COUPLINGS,
    MAGNETIZATION,
    RUNNING,
    couplings_of_level,
    format_couplings,
)
from phi4rg.lattice.measure import user_observable_names
from phi4rg.moved import old_names
from phi4rg.records import CalibrationEntry, Comparison, LevelEntry, Summary, SweepEntry
from phi4rg.rg.universality import UniversalityClass, class_of_couplings

# The first row of a table holds its headings.
Rows = list[list[Any]]

# The observables of the table that follows that of the `Regime.main` ones.
FURTHER_OBSERVABLES = ("specific_heat", "g_R", "mass_longitudinal", "mass_transverse")
# What the short report says of each observable.
MEANINGS = {
    "action_density": "S / V",
    "phi2": "<phi^2>",
    "m": "magnetization <m>",
    "abs_m": "magnetization <|m|>",
    "chi": "susceptibility V <m^2>",
    "chi_connected": "connected susceptibility",
    "chi_transverse": "transverse susceptibility",
    "U4": "Binder cumulant",
    "xi_over_L": "correlation length over L",
    "xi_connected": "connected correlation length, in sites",
    "chemical_potential": "dF/dm over V, the h that would give this m",
    "G_pmin": "power of the longest wave",
    "specific_heat": "V times the variance of S / V",
    "mass": "pole mass",
    "mass_longitudinal": "pole mass along h",
    "mass_transverse": "pole mass across h",
}
_NO_POLE = "of your operator; no pole mass, as its mass_fit explains"


def table(rows: Sequence[Sequence[Any]], *, left: bool = False) -> str:
    """Lay out rows of equal length as text, with each column aligned on the right, or the left."""
    text_rows = [list(map(str, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*text_rows, strict=True)]
    align = str.ljust if left else str.rjust
    lines = []
    for row in text_rows:
        cells = [align(cell, width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def _swept_entries(summary: Mapping[str, Any], level: Mapping[str, Any]) -> dict[str, Any]:
    """Return the value of the swept coupling at a sweep's point, which holds it as it was given."""
    axis = sweep_axis(summary["sweep"]) if "sweep" in summary else None
    return {axis: level[axis]} if axis and axis in level else {}


def couplings_as_given(summary: Mapping[str, Any], level: Mapping[str, Any]) -> dict[str, Any]:
    """Return the couplings of a level or of a sweep's point, in the convention of the run."""
    couplings = couplings_of_level(summary, level)
    stated = stated_couplings(couplings, summary["dim"], summary.get("convention"))
    return stated | _swept_entries(summary, level)


def couplings_of_point(summary: Mapping[str, Any], level: Mapping[str, Any]) -> dict[str, Any]:
    """Return them in both conventions."""
    return couplings_of_level(summary, level) | couplings_as_given(summary, level)


def tuned_couplings(summary: Summary) -> dict[str, Any]:
    """Return the last level's kappa or mass2, and any h or fixed magnetization."""
    couplings = couplings_as_given(summary, summary["levels"][-1])
    return {name: value for name, value in couplings.items() if name in ("mass2", *RUNNING)}


def heading(summary: Summary) -> str:
    """Name the stage, the dimension, and the run's couplings that are neither tuned nor swept."""
    couplings = couplings_as_given(summary, summary["levels"][-1])
    left_out = (*tuned_couplings(summary), *_swept_names(summary))
    shared = {name: value for name, value in couplings.items() if name not in left_out}
    if convention := summary.get("convention"):
        shared["half"] = str(convention["half"]).lower()
    text = f"stage={summary['stage']}, dim={summary['dim']}"
    return f"{text}, {format_couplings(shared)}" if shared else text


def _is_oblong(level: LevelEntry) -> bool:
    return level.get("T", level["L"]) != level["L"]


def _class_to_compare_with(summary: Summary) -> UniversalityClass | None:
    """Return the class whose critical U4 and xi / L the run may be compared with, if any."""
    universality = class_of_couplings(summary["dim"], summary)
    top = summary["levels"][-1]
    knows_critical_point = "critical" in summary or "ladder" in summary
    if universality is None or not knows_critical_point or _is_oblong(top) or top.get("h"):
        return None
    if regime_of(summary) is not SYMMETRIC:
        return None
    return universality if universality.below_upper_critical_dimension else None


def has_mass(level: Mapping[str, Any], name: str = "mass") -> bool:
    """Whether a mass was fitted, and the lattice is long enough for it to be more than its gap."""
    mass = level["observables"].get(name, {"value": None})["value"]
    shortest_side = min(level["L"], level.get("T", level["L"]))
    return mass is not None and mass * shortest_side >= LARGE_BOX_MASS_TIMES_SIDE


def top_level_rows(summary: Summary) -> Rows:
    """Return a row for each main observable of the last level, and for each of the user's."""
    top = summary["levels"][-1]
    observables = top["observables"]
    meanings = {name: MEANINGS[name] for name in regime_of(summary).brief}
    if "chi_transverse" in observables:
        meanings.pop("mass", None)  # it would mix the two channels
    meanings = {
        name: x
        for name, x in meanings.items()
        if not name.startswith("mass") or has_mass(top, name)
    }
    if universality := _class_to_compare_with(summary):
        critical_values = {"U4": universality.U4, "xi_over_L": universality.xi_over_L}
        for name, value in critical_values.items():
            meanings[name] += f"; {value:.4f} at the {universality.name} point"
    user_names = [name for name in user_observable_names(observables) if name not in meanings]
    meanings |= dict.fromkeys(without_array_entries(user_names), "yours")
    for operator in top.get("operators", {}):
        is_pole = has_mass(top, mass_name(operator))
        meanings[mass_name(operator)] = "pole mass of your operator" if is_pole else _NO_POLE

    has_systematics = any(result.get("systematic") for result in observables.values())
    errors = "(statistical)[systematic]" if has_systematics else "(statistical error)"
    rows: Rows = [["observable", f"value{errors}", "meaning"]]
    for name, meaning in meanings.items():
        if name in observables:
            rows.append([name, with_both_errors(observables[name]), meaning])
    for name, shape in arrays_among(user_names).items():
        size = " x ".join(map(str, shape))
        rows.append([name, f"{size} values", f"yours; run.array({name!r}) has them with errors"])
    return rows


def _parameter_names(summary: Summary) -> list[str]:
    """Return what tells the levels apart, beside L."""
    levels = summary["levels"]
    names = ["T"] if any(map(_is_oblong, levels)) else []
    if "convention" in summary:
        names += MASS_COUPLINGS
    return names + [x for x in (*COUPLINGS, MAGNETIZATION) if any(x in level for level in levels)]


def _parameter_cells(summary: Summary, level: LevelEntry, names: Iterable[str]) -> list[Any]:
    entries: dict[str, Any] = dict(level) | couplings_as_given(summary, level)
    return [level["L"], *(number_or_dash(entries.get(name), ".7g") for name in names)]


def making_rows(summary: Summary) -> Rows:
    """Return a row for each level, with its couplings and how its fields were made."""
    parameters = _parameter_names(summary)
    rows: Rows = [["L", *parameters, "n", "sweeps", "dt", "accept", "seconds"]]
    for level in summary["levels"]:
        row = [
            *_parameter_cells(summary, level, parameters),
            level["n"],
            level["sweeps"],
            number_or_dash(level["dt"], ".3f"),
            number_or_dash(level["acceptance"], ".2f"),
            number_or_dash(level["seconds"], ".1f"),
        ]
        rows.append(row)
    return rows


def _swept_names(summary: Summary) -> list[str]:
    """Return the couplings in which the points of a sweep differ; none for a single run."""
    if "sweep" not in summary:
        return []
    points = [couplings_as_given(summary, level) for level in summary["levels"]]
    varying = [name for name in coupling_names() if len({x.get(name, 0) for x in points}) > 1]
    return varying or [sweep_axis(summary["sweep"])]


def level_rows(summary: Summary, names: Sequence[str] | None = None) -> Rows:
    """Return a row of observables for each level, and one of the class's critical values.

    By default they are the `main` ones of the summary's regime.
    """
    measured = {name for level in summary["levels"] for name in level["observables"]}
    names = [name for name in names or regime_of(summary).main if name in measured]
    swept = _swept_names(summary)
    header = ["L", *swept, *names]
    rows: Rows = [header]
    for level in summary["levels"]:
        estimates = [with_both_errors(level["observables"].get(name)) for name in names]
        rows.append([*_parameter_cells(summary, level, swept), *estimates])
    if universality := _class_to_compare_with(summary):
        cells = {"L": universality.name, "U4": universality.U4, "xi_over_L": universality.xi_over_L}
        rows.append([cells.get(name, "") for name in header])
    return rows


def further_rows(summary: Summary) -> Rows:
    """Return the mass and its window, other derived observables, and the user's, for each level."""
    levels = summary["levels"]
    measured = dict.fromkeys(name for level in levels for name in level["observables"])
    names = [name for name in FURTHER_OBSERVABLES if name in measured]
    user_names = without_array_entries(user_observable_names(measured))
    shown_already = regime_of(summary).main
    names += [name for name in user_names if name not in shown_already]
    shows_mass = any(map(has_mass, levels))
    if not (names or shows_mass):
        return []
    swept = _swept_names(summary)

    rows: Rows = [["L", *swept, *(["window of t", "mass"] if shows_mass else []), *names]]
    for level in levels:
        row = _parameter_cells(summary, level, swept)
        if has_mass(level) and (window := level["mass_fit"]["window"]):
            first, last = window
            row += [f"{first}..{last}", with_both_errors(level["observables"]["mass"])]
        elif shows_mass:
            row += ["-", "-"]
        rows.append(row + [with_both_errors(level["observables"].get(name)) for name in names])
    return rows


def mass_remark(summary: Summary) -> str:
    """Say what qualifies the last level's mass, or why it has none. The text may be empty."""
    top = summary["levels"][-1]
    fit = top.get("mass_fit")
    if not fit:
        return ""
    if not has_mass(top):
        return f"No mass at L={top['L']}: {fit['remark']}."
    if not fit["subtracted"]:
        return ""
    order_parameter = "<|m|>" if fit["subtracted"] == "abs_m" else "<m>"
    return (
        f"Mass at L={top['L']}: the correlator is connected, less the square of {order_parameter}."
    )


def critical_point_line(summary: Summary) -> str:
    """Give the critical point with its error, if the run knows it. The text may be empty."""
    critical = summary.get("critical") or summary.get("ladder", {}).get("kappa_critical")
    name = "mass2" if "convention" in summary and "critical" in summary else "kappa_cr"
    return f"The critical point is {name} = {with_error(critical)}." if critical else ""


def sweep_axis(sweep: Mapping[str, Any]) -> str:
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
    if delta := sweep.get("delta"):
        lowest, highest = min(delta["h"]), max(delta["h"])
        yield f"delta = {with_error(delta)}, from m(h) at |h| = {lowest:g} to {highest:g}"


def free_energy_rows(sweep: SweepEntry) -> Rows:
    """Return a row for each step between two jobs of one size, with the change of -log Z."""
    rows = [
        [curve["L"], f"{step['start']:.7g}", f"{step['end']:.7g}", with_error(step)]
        for curve in sweep.get("curves", ())
        for step in curve.get("free_energy_differences", ())
        if step["value"] is not None
    ]
    return [["L", f"from {sweep_axis(sweep)}", "to", "change of F"], *rows] if rows else []


def _wavelengths(size: int, octave: int) -> str:
    """Write the range of wavelengths in one octave of momentum, in sites."""
    longest = size / 2**octave
    return f"{longest / 2:g} to {longest:g}"


def spectra_rows(level: LevelEntry) -> Rows:
    """Return a row of G and E for each octave, if the level has them."""
    spectra = level.get("spectra")
    if not spectra:
        return []
    rows: Rows = [["j", "wavelengths in sites", "field, G_j", "action density, E_j"]]
    for octave in range(len(spectra) // 2):
        field = with_both_errors(spectra[f"G_{octave}"])
        action_density = with_both_errors(spectra[f"E_{octave}"])
        rows.append([octave, _wavelengths(level["L"], octave), field, action_density])
    return rows


def tested_pull(comparison: Comparison) -> float | None:
    """Return the pull that the verdict tests: with the systematic errors, if it has them."""
    return comparison.get("total_pull", comparison["pull"])


def comparison_rows(
    comparisons: Mapping[str, Comparison], title: str, first: str, second: str
) -> Rows:
    """Return a row for each compared observable. `first` and `second` name the two ensembles."""
    rows: Rows = [[title, first, second, "pull", "width ratio", "KS"]]
    for name, comparison in comparisons.items():
        row = [
            name,
            with_both_errors(comparison["first"]),
            with_both_errors(comparison["second"]),
            number_or_dash(tested_pull(comparison), "+.1f"),
            number_or_dash(comparison["width_ratio"], ".3f"),
            number_or_dash(comparison["ks"], ".3f"),
        ]
        rows.append(row)
    return rows


def calibration_rows(calibration: CalibrationEntry) -> Rows:
    """Return a row for each round, with the deviations that it found."""
    rounds = calibration["rounds"]
    rows: Rows = [["step", *rounds[0]]]
    for step, deviations in enumerate(rounds, start=1):
        rows.append([step, *map(with_error, deviations.values())])
    return rows


def accuracy_rows(accuracy: Mapping[str, Any], names: Iterable[str]) -> Rows:
    """Return a row for each of these quantities, with its deviation after 2, 8, 32, ... sweeps."""
    shown = range(1, len(accuracy["sweeps"]), 2)
    rows: Rows = [["sweeps", *(accuracy["sweeps"][index] for index in shown)]]
    for name in names:
        is_relative = name == "chi" or name.startswith(("G_", "E_"))
        scale = 100 if is_relative else 1
        pairs = [accuracy["deviations"][name][index] for index in shown]
        cells = [with_error({"value": scale * x, "error": scale * error}) for x, error in pairs]
        rows.append([f"{name}, %" if is_relative else name, *cells])
    return rows


__getattr__ = old_names(__name__)
