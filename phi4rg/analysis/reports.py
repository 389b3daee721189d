"""The report that a run prints: its verdict first, and then its results, briefly or in full."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from phi4rg.analysis import tables
from phi4rg.analysis.numbers import number_or_dash, percent, with_error
from phi4rg.analysis.precision import precision_line
from phi4rg.analysis.regimes import SYMMETRIC, regime_of
from phi4rg.analysis.tables import Rows, table
from phi4rg.analysis.verdict_text import check_lines, note_lines, verdict_lines
from phi4rg.lattice.couplings import format_couplings
from phi4rg.lattice.geometry import level_shape
from phi4rg.records import Comparison, LevelEntry, Summary, TrainEntry, TuneEntry, WeightQuality

LINE_WIDTH = 100

_BRIEF_ACCURACY = ("action_density", "chi", "G_0", "E_0")
# What the report calls each part of a systematic error.
_CAUSES = {
    "kappa_critical": "the error of kappa_cr",
    "ladder": "the matching of the roots' kappa",
    "root_size": "the size of the roots",
    "drift": "the doublings",
    "unseen": "the limited precision of the model's trials",
}
_PULL_LEGEND = "A pull is the difference over its error, which includes any in square brackets."
_DISTRIBUTION_LEGEND = (
    "The last two columns compare the distributions, by the ratio of their widths and by their "
    "Kolmogorov-Smirnov distance."
)
_MORE = "report=full prints every level and check, and summary.json has them too."


def _wrapped(*sentences: str, indent: str = "") -> str:
    """Start each text on a new line, and break it to the width of the report."""
    lines = [
        textwrap.fill(text, LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)
        for text in sentences
        if text
    ]
    return "\n".join(lines)


def _width(rows: Rows) -> int:
    return max(map(len, table(rows).splitlines()))


def _fitted(rows: Rows, key_columns: int = 1) -> str:
    """Lay out a table. One that is too wide is split, and each part repeats the first columns."""
    if not rows:
        return ""
    count = len(rows[0])
    while count > key_columns + 1 and _width([row[:count] for row in rows]) > LINE_WIDTH:
        count -= 1
    first_part = table([row[:count] for row in rows])
    if count == len(rows[0]):
        return first_part
    rest = [row[:key_columns] + row[count:] for row in rows]
    return f"{first_part}\n\n{_fitted(rest, key_columns)}"


def _by_level(summary: Summary, rows: Rows) -> str:
    """Lay out a table whose rows start with L and, in a sweep, with the swept coupling."""
    return _fitted(rows, key_columns=2 if "sweep" in summary else 1)


def _captioned(caption: str, rows: Rows) -> str:
    return f"{_wrapped(caption)}\n{_fitted(rows)}" if rows else ""


def _weight_quality_text(quality: WeightQuality) -> str:
    return (
        f"std(log w) = {number_or_dash(quality['std'], '.2f')}, which would be 0 for a perfect "
        f"model; its square is {number_or_dash(quality['variance_per_site'], '.2e')} per site"
    )


def _accuracy_table(accuracy: Mapping[str, Any], names: Iterable[str]) -> str:
    caption = (
        f"How far one doubling lies from exact fields, in {accuracy['n']} trials at "
        f"L={accuracy['L']}. G_j and E_j are the spectra of the field and of the action density, "
        "at wavelengths up to L / 2^j:"
    )
    return _captioned(caption, tables.accuracy_rows(accuracy, names))


def _tune_lines(tune: TuneEntry) -> str:
    return _wrapped(
        f"chi^2 = {tune['chi2']:.1f}, eta = {with_error(tune['eta'])}, K(p) from "
        f"{tune['min_K']:.5f} to {tune['max_K']:.5f}, "
        f"condition number {tune['condition_number']:.3f}",
        f"Tested on {tune['n_tested']} fine fields that the fit did not see:",
    )


def _train_lines(train: TrainEntry) -> str:
    return _wrapped(
        f"The best model, of step {train['best_step']}, has a held-out loss of "
        f"{train['held_out_loss']:.5f} per site.",
        f"On {train['roots']} new roots, the proposals' weights w have "
        f"{_weight_quality_text(train['log_w'])}. Their action density is "
        f"{with_error(train['raw_action_density'])} before any sweep.",
    )


def _scaling_lines(summary: Summary) -> Iterator[str]:
    """Yield the precision that the run has reached, and what it knows of the critical point."""
    if "precision" in summary:
        yield precision_line(summary["precision"], summary["levels"][-1]["n"])
    yield tables.critical_point_line(summary)
    if "gamma_over_nu" in summary:
        yield f"chi grows as L^{with_error(summary['gamma_over_nu'])}"
    if "sweep" in summary:
        yield from tables.sweep_lines(summary["sweep"])


def _free_energy_table(summary: Summary) -> str:
    if "sweep" not in summary:
        return ""
    caption = "The free energy F = -log Z of the whole lattice changes from job to job by:"
    return _captioned(caption, tables.free_energy_rows(summary["sweep"]))


# The short report.


def _top_level_heading(summary: Summary) -> str:
    levels = summary["levels"]
    top = levels[-1]
    sides = " x ".join(map(str, level_shape(top, summary["dim"])))
    text = (
        f"{tables.heading(summary)}: {top['n']} fields of {sides} at "
        f"{format_couplings(tables.tuned_couplings(summary))}"
    )
    return f"{text}, from L={levels[0]['L']}" if top.get("log_w") else text


def _top_level_table(summary: Summary) -> str:
    """Lay out the main observables. Beside a user's very long names there is no room to explain."""
    rows = tables.top_level_rows(summary)
    if _width(rows) > LINE_WIDTH:
        rows = [row[:-1] for row in rows]
    return table(rows, left=True)


def _main_and_worst(
    comparisons: Mapping[str, Comparison], main: Iterable[str]
) -> dict[str, Comparison]:
    """Keep the main observables of a comparison, and the one with the largest pull."""
    worst = max(comparisons, key=lambda name: abs(tables.tested_pull(comparisons[name]) or 0))
    kept = (*main, worst)
    return {name: row for name, row in comparisons.items() if name in kept}


def _brief_comparison(
    comparisons: Mapping[str, Comparison], main: Iterable[str], *headings: str
) -> str:
    rows = tables.comparison_rows(_main_and_worst(comparisons, main), *headings)
    up_to_the_pull = [row[:4] for row in rows]
    return f"{table(up_to_the_pull)}\n{_PULL_LEGEND}"


def _brief_results(summary: Summary) -> Iterator[str]:
    """Yield the paragraphs of the short report that follow the verdict."""
    compared = [level for level in summary["levels"] if "comparison" in level]
    if "sweep" in summary:
        points = _by_level(summary, tables.level_rows(summary, regime_of(summary).long_distance))
        yield f"{_wrapped(tables.heading(summary))}\n{points}"
        yield _free_energy_table(summary)
        return
    heading = _wrapped(_top_level_heading(summary))
    if train := summary.get("train"):
        yield f"{heading}\n{_train_lines(train)}"
        if "accuracy" in train:
            yield _accuracy_table(train["accuracy"], _BRIEF_ACCURACY)
    elif tune := summary.get("tune"):
        both = tune["fitted"] | tune["held_out"]
        comparison = _brief_comparison(both, SYMMETRIC.main, "", "blocked", "direct")
        yield f"{heading}\n{_tune_lines(tune)}\n{comparison}"
    elif compared:
        level = compared[-1]
        headings = (f"L={level['L']}", "input", "against")
        comparison = _brief_comparison(level["comparison"], regime_of(summary).main, *headings)
        yield f"{heading}\n{comparison}"
    else:
        yield f"{heading}\n{_top_level_table(summary)}"


# The full report.


def _systematics_line(level: LevelEntry) -> str:
    """List the parts of the systematic error of chi, or of G_pmin if there is no chi."""
    name = "chi" if "chi" in level["observables"] else "G_pmin"
    parts = level.get("systematics", {}).get(name)
    value = level["observables"][name]["value"] if parts else None
    if not (parts and value):
        return ""
    causes = [cause for cause in _CAUSES if cause in parts]
    shares = [f"{percent(parts[cause] / value)} from {_CAUSES[cause]}" for cause in causes]
    return (
        f"Errors are (statistical)[systematic]. The systematic error of {name} at L={level['L']} "
        f"combines {', '.join(shares[:-1])}, and {shares[-1]}."
    )


def _cluster_line(level: LevelEntry, names: Iterable[str]) -> str:
    cluster = level["cluster"]
    change = cluster["change"]
    changes = [f"{name} {with_error(change[name])}" for name in names if name in change]
    return (
        f"L={level['L']}, change in {cluster['n']} pairs under cluster updates: "
        f"{', '.join(changes)}"
    )


def _proposal_line(summary: Summary) -> str:
    """Describe the weights of a cascade's first doubling, if they could be estimated."""
    upscaled = [level for level in summary["levels"] if "log_w" in level]
    if summary["stage"] != "cascade" or not upscaled or not upscaled[0]["log_w"]["std"]:
        return ""
    first = upscaled[0]
    return (
        f"The proposals' weights w at L={first['L']} have {_weight_quality_text(first['log_w'])}."
    )


def _full_learning_results(summary: Summary) -> Iterator[str]:
    """Yield the paragraphs on a tuned kernel or a trained model."""
    if tune := summary.get("tune"):
        yield _tune_lines(tune)
        yield _fitted(tables.comparison_rows(tune["fitted"], "fitted", "blocked", "direct"))
        yield _fitted(tables.comparison_rows(tune["held_out"], "held out", "blocked", "direct"))
        yield _wrapped(f"{_PULL_LEGEND} {_DISTRIBUTION_LEGEND}")
    if not (train := summary.get("train")):
        return
    yield _train_lines(train)
    if calibration := train.get("calibration"):
        caption = f"Deviations at L={calibration['L']} before each calibrating step:"
        yield _captioned(caption, tables.calibration_rows(calibration))
    if accuracy := train.get("accuracy"):
        yield _accuracy_table(accuracy, accuracy["deviations"])


def _full_results(summary: Summary) -> Iterator[str]:
    """Yield the paragraphs of the full report that follow the verdict. Some may be empty."""
    levels = summary["levels"]
    top = levels[-1]
    yield f"{_wrapped(tables.heading(summary))}\n{_fitted(tables.making_rows(summary))}"
    yield _by_level(summary, tables.level_rows(summary))
    yield _by_level(summary, tables.further_rows(summary))
    yield _free_energy_table(summary)
    yield _wrapped(tables.mass_remark(summary), _systematics_line(top), _proposal_line(summary))
    caption = f"The spectra at L={top['L']}, as means over each range of wavelengths:"
    yield _captioned(caption, tables.spectra_rows(top))
    for level in levels:
        if "comparison" in level:
            rows = tables.comparison_rows(
                level["comparison"], f"L={level['L']}", "input", "against"
            )
            yield f"{_fitted(rows)}\n{_wrapped(f'{_PULL_LEGEND} {_DISTRIBUTION_LEGEND}')}"
        if level.get("cluster"):
            yield _wrapped(_cluster_line(level, regime_of(summary).long_distance))
    yield from _full_learning_results(summary)


def report(summary: Summary, *, full: bool = False) -> str:
    """Write the report that a run prints when it ends.

    Args:
        summary: the contents of summary.json, as in `phi4rg.load(path).summary`.
        full: give every level, the spectra and each check, as `report=full` does.

    Returns:
        Plain text of at most 100 columns: the verdict and any warnings, then the results of the
        last level with their errors, and then the notes.
    """
    verdict = _wrapped(*verdict_lines(summary), indent="  ")
    remarks = [*_scaling_lines(summary), *note_lines(summary, routine=full)]
    if summary["stage"] == "export":
        written = f"Wrote {summary['levels'][0]['n']} configurations to {summary['file']}."
        return "\n".join(filter(None, [verdict, written, _wrapped(*remarks, indent="  ")]))
    results = _full_results(summary) if full else _brief_results(summary)
    remarks += check_lines(summary) if full else [_MORE]
    paragraphs = [verdict, *results, _wrapped(*remarks, indent="  ")]
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)
