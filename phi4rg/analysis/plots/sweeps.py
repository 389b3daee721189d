"""Figures of a parameter sweep: observables against the coupling, and their scaling collapse."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from phi4rg.analysis.numbers import with_error
from phi4rg.analysis.plots.drawing import (
    NO_ESTIMATE,
    Entry,
    draw_band,
    draw_estimates,
    mark_warnings,
    panels,
    use_plain_log_ticks,
)
from phi4rg.analysis.plots.labels import LABELS, coupling_symbol, title
from phi4rg.analysis.regimes import Regime, regime_of
from phi4rg.analysis.tables import couplings_as_given, couplings_of_point, sweep_axis
from phi4rg.errors import UserError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These grow by orders of magnitude across the transition.
LOGARITHMIC_OBSERVABLES = ("xi_over_L", "chi", "chi_connected", "chi_transverse")
COLLAPSED_OBSERVABLES = ("U4", "xi_over_L", "chi")


def _sweep_title(summary: Entry) -> str:
    """Typeset the couplings that all points share, and the critical point if there is one."""
    entry = summary["sweep"]
    axis = sweep_axis(entry)
    fixed_couplings = couplings_as_given(summary, summary["levels"][-1]) | {axis: None}
    parts = [title(fixed_couplings, summary["dim"])]
    if "critical" in entry:
        parts.append(rf"${{{coupling_symbol(axis)}}}_c={with_error(entry['critical'])}$")
        parts.append(rf"$\nu={with_error(entry['nu'])}$")
    if "delta" in entry:
        parts.append(rf"$\delta={with_error(entry['delta'])}$")
    return ", ".join(parts)


def _draw_each_size(
    panel: Any, name: str, points: Sequence[Entry], bands: Sequence[Entry], axis: str
) -> None:
    """Draw one observable against the coupling, in a different colour for each size."""
    band_of_size = {band["L"]: band for band in bands}
    for index, size in enumerate(sorted({point["L"] for point in points})):
        color = f"C{index}"
        band = band_of_size.get(size, {"observables": {}})
        has_band = name in band["observables"]
        points_of_size = [point for point in points if point["L"] == size]
        points_of_size.sort(key=lambda point: point[axis])
        draw_estimates(
            panel,
            [point[axis] for point in points_of_size],
            [point["observables"].get(name, NO_ESTIMATE) for point in points_of_size],
            fmt="o" if has_band else "o-",
            label=f"$L={size}$",
            color=color,
        )
        if has_band:
            draw_band(panel, band["at"], band["observables"][name], color)


def sweep(
    points: Sequence[Entry],
    crossings: Sequence[Entry] = (),
    bands: Sequence[Entry] = (),
    axis: str = "kappa",
    critical: float | None = None,
    regime: Regime | None = None,
) -> Figure:
    """Plot six observables against a coupling, with a curve for each size.

    `curves` makes the same figure from a sweep's summary.

    Args:
        points: levels of summaries, one for each size and coupling, such as `Sweep.points`.
        crossings: the Binder crossings of a sweep's summary.
        bands: the reweighted `curves` of a sweep's summary. The points of a size that has none are
            joined by straight lines.
        axis: the name of the swept coupling.
        critical: the critical coupling, which a dotted line marks. Without it, the line marks the
            last crossing.
        regime: which observables to show. By default that follows from the points.

    Returns:
        A figure of U4, xi / L, chi, |m|, phi^2 and the action density. In a field and in the broken
        phase it has the connected observables instead, and at a fixed magnetization the chemical
        potential.
    """
    regime = regime or regime_of({"levels": points, "sweep": None})
    names = [name for name in regime.curves if any(name in x["observables"] for x in points)]
    figure, axes = panels(2, 3)
    for unused_panel in axes[len(names) :]:
        unused_panel.set_axis_off()
    for panel, name in zip(axes, names, strict=False):
        _draw_each_size(panel, name, points, bands, axis)
        if critical is not None:
            label = f"${{{coupling_symbol(axis)}}}_c$"
            panel.axvline(critical, color="grey", linestyle=":", label=label)
        elif crossings:
            last_crossing = crossings[-1][axis]["value"]
            panel.axvline(last_crossing, color="grey", linestyle=":", label="crossing")
        panel.set(xlabel=f"${coupling_symbol(axis)}$", ylabel=LABELS[name])
        panel.locator_params(axis="x", nbins=5)
        if name in LOGARITHMIC_OBSERVABLES:
            panel.set_yscale("log")
            use_plain_log_ticks(panel.yaxis)
    axes[0].legend(fontsize="small")
    return figure


def curves(summary: Entry) -> Figure:
    """Plot a sweep's observables against its coupling, with the reweighted error bands.

    Args:
        summary: that of a sweep, as in `phi4rg.load(folder).summary`.

    Returns:
        The figure of `sweep`, under a title with the fixed couplings and the critical point.
    """
    entry = summary["sweep"]
    critical = entry["critical"]["value"] if "critical" in entry else None
    bands = entry.get("curves", ())
    axis = sweep_axis(entry)
    figure = sweep(entry["points"], entry["crossings"], bands, axis, critical, regime_of(summary))
    figure.suptitle(_sweep_title(summary))
    mark_warnings(figure, summary["warnings"])
    return figure


def _collapse_in_a_field(summary: Entry) -> Figure:
    """Plot m and the connected susceptibility against h L^y, with y = dim delta / (delta + 1)."""
    entry = summary["sweep"]
    dim = summary["dim"]
    field_dimension = dim / (entry["delta"]["value"] + 1)
    scalings = {
        "m": (field_dimension, r"$m\,L^{\Delta}$"),
        "chi_connected": (2 * field_dimension - dim, r"$\chi_\mathrm{connected}\,L^{2\Delta-d}$"),
    }
    figure, axes = panels(1, 2, (4.8, 3.6))
    for panel, (name, (power, label)) in zip(axes, scalings.items(), strict=True):
        for size in sorted({point["L"] for point in entry["points"]}):
            points = [point for point in entry["points"] if point["L"] == size and point["h"]]
            fields = np.array([couplings_of_point(summary, point)["h"] for point in points])
            estimates = [point["observables"].get(name, NO_ESTIMATE) for point in points]
            scale = float(size) ** power * (np.sign(fields) if name == "m" else 1)
            x = np.abs(fields) * float(size) ** (dim - field_dimension)
            draw_estimates(panel, x, estimates, scale, fmt="o", label=f"$L={size}$")
        panel.set(xscale="log", xlabel=r"$h\,L^{d-\Delta}$", ylabel=label)
        use_plain_log_ticks(panel.xaxis)
        if name in LOGARITHMIC_OBSERVABLES:
            panel.set_yscale("log")
            use_plain_log_ticks(panel.yaxis)
    axes[0].legend(fontsize="small")
    figure.suptitle(rf"{_sweep_title(summary)}, $\Delta=d/(\delta+1)$")
    mark_warnings(figure, summary["warnings"])
    return figure


def collapse(summary: Entry) -> Figure:
    """Plot a sweep's curves against the scaling variable (g - g_c) L^(1/nu) of its coupling g.

    The critical point and the exponents are those that the sweep measured. If they are right, the
    curves of all sizes coincide. A sweep over h is plotted against h L^(dim - Delta), with the
    Delta = dim / (delta + 1) that it measured.

    Args:
        summary: that of a sweep which found a critical point, or delta.

    Returns:
        A figure of U4, xi / L and chi L^(-gamma/nu); or of the rescaled m and connected chi.
    """
    entry = summary["sweep"]
    if "delta" in entry:
        return _collapse_in_a_field(summary)
    if "critical" not in entry:
        raise UserError("this sweep has no critical point to collapse around; see its notes")
    critical = entry["critical"]["value"]
    nu = entry["nu"]["value"]
    gamma_over_nu = entry["gamma_over_nu"]["value"]
    symbol = coupling_symbol(entry["axis"])

    figure, axes = panels(1, 3, (4.0, 3.5))
    for panel, name in zip(axes, COLLAPSED_OBSERVABLES, strict=True):
        for index, band in enumerate(entry["curves"]):
            size = band["L"]
            x = (np.array(band["at"]) - critical) * size ** (1 / nu)
            scale = size**-gamma_over_nu if name == "chi" else 1
            draw_band(panel, x, band["observables"][name], f"C{index}", scale, label=f"$L={size}$")
        panel.set_xlabel(rf"$({symbol} - {{{symbol}}}_c)\,L^{{1/\nu}}$")
        panel.set_ylabel(r"$\chi\,L^{-\gamma/\nu}$" if name == "chi" else LABELS[name])
    axes[0].legend(fontsize="small")
    figure.suptitle(rf"{_sweep_title(summary)}, $\gamma/\nu={with_error(entry['gamma_over_nu'])}$")
    mark_warnings(figure, summary["warnings"])
    return figure
