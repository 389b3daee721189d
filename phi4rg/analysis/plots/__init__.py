"""Figures. Each function returns a Matplotlib `Figure`, and none touches pyplot's state.

`tower`, `invariants`, `two_point`, `arrays`, `histograms`, `history` and `learning_curve` show one
run. `sweep`, `curves` and `collapse` show a parameter sweep. The rest are parts for further
figures.
"""

from phi4rg.analysis.plots.drawing import draw_estimates, draw_histograms, panels, size_axis
from phi4rg.analysis.plots.labels import LABELS, title
from phi4rg.analysis.plots.runs import (
    arrays,
    histograms,
    history,
    invariants,
    learning_curve,
    tower,
    two_point,
)
from phi4rg.analysis.plots.sweeps import collapse, curves, sweep

__all__ = [
    "LABELS",
    "arrays",
    "collapse",
    "curves",
    "draw_estimates",
    "draw_histograms",
    "histograms",
    "history",
    "invariants",
    "learning_curve",
    "panels",
    "size_axis",
    "sweep",
    "title",
    "tower",
    "two_point",
]
