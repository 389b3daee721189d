"""The parts that figures are made of: panels, points with errors, bands, histograms and axes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Any record of summary.json: a summary, a level or an estimate.
Entry = Mapping[str, Any]

NO_ESTIMATE = {"value": None, "error": None}  # of an observable that a level lacks
HISTOGRAM_BINS = 40
WARNING_COLOR = "#c62828"  # red


def panels(rows: int, columns: int, size: tuple[float, float] = (4.0, 3.2)) -> tuple[Figure, Any]:
    """Make a figure with a grid of panels.

    Args:
        rows: the number of rows.
        columns: the number of columns.
        size: the width and the height of one panel, in inches.

    Returns:
        The figure, and its axes row by row in an array of shape (rows * columns,).
    """
    from matplotlib.figure import Figure  # slow, and not needed before a run has ended

    width, height = size
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def mark_warnings(figure: Figure, warnings: Sequence[str]) -> None:
    """Write under a figure that its run has warnings, since a figure travels without its report."""
    if warnings:
        count = "a warning" if len(warnings) == 1 else f"{len(warnings)} warnings"
        text = f"Do not rely on this figure: the run has {count}. See its report."
        figure.supxlabel(text, color=WARNING_COLOR, fontweight="bold")


def _values_and_errors(results: Sequence[Entry]) -> tuple[np.ndarray, np.ndarray]:
    """Turn estimates into two arrays, with NaN in place of None."""
    values = np.array([result["value"] for result in results], float)
    errors = np.array([result["error"] for result in results], float)
    return values, errors


def draw_estimates(
    axes: Any, x: Any, results: Sequence[Entry], scale: Any = 1, **style: Any
) -> None:
    """Draw estimates, multiplied by `scale`, as points with error bars, if they have a value."""
    values, errors = _values_and_errors(results)
    errors = np.abs(scale) * np.nan_to_num(errors)
    axes.errorbar(x, scale * values, errors, capsize=2, markersize=4, **style)


def draw_band(
    axes: Any, x: Any, results: Sequence[Entry], color: str, scale: float = 1, **style: Any
) -> None:
    """Draw estimates, multiplied by `scale`, as a line within a band of one error."""
    values, errors = _values_and_errors(results)
    values = scale * values
    errors = scale * errors
    axes.plot(x, values, linewidth=1, color=color, **style)
    axes.fill_between(x, values - errors, values + errors, color=color, alpha=0.25, linewidth=0)


def draw_histograms(axes: Any, samples: Mapping[str, np.ndarray]) -> None:
    """Draw a normalized histogram of each labelled sample, all on the same bins."""
    edges = np.histogram_bin_edges(np.concatenate(list(samples.values())), HISTOGRAM_BINS)
    for label, values in samples.items():
        density, _ = np.histogram(values, edges, density=True)
        axes.stairs(density, edges, label=label)
    axes.set_yticks([])


def size_axis(axes: Any, sizes: Sequence[int]) -> None:
    """Make the horizontal axis a logarithmic one of L, with a tick at each size."""
    axes.set_xscale("log", base=2)
    axes.set_xticks(sizes, [str(size) for size in sizes])
    axes.set_xlabel("$L$")


def use_plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis as 0.5, 1, 2. On a short one, Matplotlib's own labels overlap."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    is_under_two_decades = high < 100 * low
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if is_under_two_decades else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
