"""Figures. Each function returns a Matplotlib `Figure`, and none touches pyplot's state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from phi4rg.analysis.compare import distributions
from phi4rg.analysis.means import Columns
from phi4rg.analysis.tables import with_error
from phi4rg.errors import UserError
from phi4rg.lattice.couplings import POTENTIAL, couplings_in
from phi4rg.lattice.ising import ISING, scales
from phi4rg.lattice.measure import CORRELATORS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Entry = Mapping[str, Any]

LABELS = {
    "U4": "$U_4$", "xi_over_L": r"$\xi/L$", "chi": r"$\chi$", "action_density": "$S/V$",
    "m": "$m$", "abs_m": "$|m|$", "m2": "$m^2$", "m4": "$m^4$", "G_pmin": r"$G(p_\mathrm{min})$",
    "kurtosis": r"$\phi^4/(\phi^2)^2$",
    **{f"phi{power}": rf"$\phi^{power}$" for power in (2, 4, 6)},
    **{name: f"$G({name[1]},{name[2]})$" for name in CORRELATORS},
}  # fmt: skip
SWEPT = ("U4", "xi_over_L", "chi", "abs_m", "phi2", "action_density")
_SYMBOLS = {"kappa": r"\kappa", "lam": r"\lambda", "lam6": r"\lambda_6", "h": "h"}
_MARKERS = "os^vD"
_NEAR_ISING = 0.15  # relative distance in xi/L


def panels(rows: int, columns: int, size: tuple[float, float] = (4.0, 3.2)) -> tuple[Figure, Any]:
    """A figure and its axes, row by row."""
    from matplotlib.figure import Figure  # slow, and not needed before a run has ended

    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def draw_estimates(axes: Any, x: Any, results: Sequence[Entry], **style: Any) -> None:
    """Points with error bars; what has no value is left out."""
    values, errors = (np.array([r[key] for r in results], float) for key in ("value", "error"))
    axes.errorbar(x, values, np.nan_to_num(errors), capsize=2, markersize=4, **style)


def size_axis(axes: Any, sizes: Sequence[int]) -> None:
    """L on a logarithmic axis."""
    axes.set_xscale("log", base=2)
    axes.set_xticks(sizes, [str(size) for size in sizes])
    axes.set_xlabel("$L$")


def _symbol(coupling: str) -> str:
    return _SYMBOLS.get(coupling, rf"\mathrm{{{coupling}}}")


def _label(name: str) -> str:
    return LABELS.get(name, name.replace("$", r"\$"))


def title(couplings: Entry, dim: int, shape: Sequence[int] = ()) -> str:
    """The lattice and the couplings, typeset."""
    own = couplings_in(couplings)
    potential = own.pop(POTENTIAL, None)
    parts = ["$" + r"\times".join(map(str, shape)) + "$" if shape else f"{dim}D"]
    parts += [f"${_symbol(name)}={x:.6g}$" for name, x in own.items() if x is not None]
    return ", ".join(parts + ([potential["name"].rpartition(":")[2]] if potential else []))


def tower(pictures: Mapping[int, Sequence[np.ndarray]]) -> Figure:
    """One row for each cascade and one column for each L, from two-dimensional arrays."""
    rows, count = min(map(len, pictures.values())), len(pictures)
    figure, axes = panels(rows, count, (max(1.7 + 0.8 / count, 4.2 / count), 1.7 + 0.5 / rows))
    limit = float(f"{np.quantile(np.abs(pictures[max(pictures)][0]), 0.98):.2g}")
    for column, (size, fields) in enumerate(pictures.items()):
        axes[column].set_title(f"$L={size}$")
        for field, own in zip(fields, axes[column::count], strict=False):
            image = own.imshow(
                field, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation_stage="data"
            )
            own.set_axis_off()
    figure.colorbar(image, ax=axes, label=r"$\phi$", extend="both", shrink=0.9, aspect=10 * rows)
    return figure


def _near_ising(levels: Sequence[Entry], dim: int) -> bool:
    """Whether the critical values belong in a figure of these levels."""
    if not scales(dim) or any(x.get("T", x["L"]) != x["L"] or x.get("h") for x in levels):
        return False
    top = max(levels, key=lambda x: x["L"])["observables"]["xi_over_L"]
    reach = _NEAR_ISING * ISING[dim].xi_over_L + 2 * (top["error"] or np.inf)
    return top["value"] is not None and abs(top["value"] - ISING[dim].xi_over_L) < reach


def invariants(sets: Mapping[str, Sequence[Entry]], dim: int = 2) -> Figure:
    """U4 and xi/L against L for each named list of levels; if near them, with the Ising values."""
    figure, axes = panels(1, 2, (4.8, 3.4))
    for own, name in zip(axes, ("U4", "xi_over_L"), strict=True):
        if any(_near_ising(levels, dim) for levels in sets.values()):
            ising = getattr(ISING[dim], name)
            own.axhline(ising, color="grey", linestyle="--", label="critical Ising")
        for index, (label, levels) in enumerate(sets.items()):
            x = [level["L"] * 1.1 ** (index - (len(sets) - 1) / 2) for level in levels]
            results = [level["observables"][name] for level in levels]
            draw_estimates(own, x, results, fmt=_MARKERS[index % len(_MARKERS)], label=label)
        size_axis(own, sorted({level["L"] for levels in sets.values() for level in levels}))
        own.set_ylabel(LABELS[name])
    axes[0].legend(fontsize="small")
    return figure


def _draw_list(axes: Any, x: np.ndarray, listed: Entry, noise: float) -> np.ndarray:
    """The points up to the first whose relative error is over `noise`, which are returned."""
    y, error = (np.array(listed[key], float) for key in ("value", "error"))
    kept = np.logical_and.accumulate(y * noise > np.nan_to_num(error))
    axes.errorbar(x[kept], y[kept], np.nan_to_num(error[kept]), fmt="o", markersize=3, linewidth=1)
    return y[kept]


def two_point(level: Entry) -> Figure:
    """A level's correlator, its effective mass with the fit's band, and G(p)."""
    if "correlator" not in level:
        raise UserError("this level has no correlator; measure its fields with stage=analyze")
    (figure, (decay, plateau, spectrum)), fit = panels(1, 3, (4.0, 3.5)), level["mass_fit"]
    t, mass = np.arange(len(level["correlator"]["value"])), level["observables"]["mass"]
    drawn = _draw_list(decay, t, level["correlator"], 0.5)
    if len(drawn) and drawn.max() > 10 * drawn.min():
        decay.set_yscale("log")
    decay.set(xlabel="$t$", ylabel="$C(t)$")
    value, error = (x[0] for x in level["effective_mass"].values())
    noise = max(0.1, 4 * error / value) if error else 0.1
    _draw_list(plateau, t[:-1] + 0.5, level["effective_mass"], noise)
    if fit["window"]:
        _band(plateau, fit["window"], [mass] * 2, color="C1", label=f"mass {with_error(mass)}")
        plateau.legend()
    connected = ", connected" * bool(fit["subtracted"])
    plateau.set(xlabel="$t$", ylabel=rf"$m_\mathrm{{eff}}(t)${connected}")
    for own in (decay, plateau):
        own.locator_params(axis="x", integer=True)
    moving = {key: x[1:] for key, x in level["propagator"].items()}
    _draw_list(spectrum, 2 * np.sin(np.pi * t[1:] / level["T"]), moving, np.inf)
    spectrum.set(xscale="log", yscale="log", xlabel=r"$2\,\sin(p/2)$", ylabel="$G(p)$")
    for own in (spectrum.xaxis, spectrum.yaxis):
        _plain_ticks(own)
    return figure


def _plain_ticks(axis: Any) -> None:
    """0.5, 1, 2 on a short logarithmic axis, whose own labels would overlap."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def draw_histograms(axes: Any, samples: Mapping[str, np.ndarray]) -> None:
    """Normalized histograms on common bins."""
    edges = np.histogram_bin_edges(np.concatenate(list(samples.values())), 40)
    for label, values in samples.items():
        axes.stairs(np.histogram(values, edges, density=True)[0], edges, label=label)
    axes.set_yticks([])


def histograms(sets: Mapping[str, Columns], names: Sequence[str]) -> Figure:
    """The distribution of each observable, in each named set of measurements."""
    columns = 3 if len(names) <= 9 else 5
    figure, axes = panels(-(-len(names) // columns), columns, (3.0, 2.3))
    samples = {label: distributions(measured) for label, measured in sets.items()}
    for own, name in zip(axes, names, strict=False):
        known = {label: x[name][np.isfinite(x[name])] for label, x in samples.items() if name in x}
        draw_histograms(own, known)
        own.set_xlabel(_label(name))
    for unused in axes[len(names) :]:
        unused.set_axis_off()
    axes[0].legend(fontsize="small")
    return figure


def history(columns: Columns) -> Figure:
    """m and the action density along the first configurations of an ensemble."""
    figure, axes = panels(2, 1, (8.0, 2.2))
    for own, name in zip(axes, ("m", "action_density"), strict=True):
        own.plot(columns[name][:5000], ".", markersize=2)
        own.set_ylabel(LABELS[name])
    axes[-1].set_xlabel("configuration")
    return figure


def learning_curve(rows: Sequence[Entry]) -> Figure:
    """The loss per site after each round of training."""
    figure, (axes,) = panels(1, 1, (5.0, 3.4))
    for name, label in {"loss": "training", "held_out_loss": "held out"}.items():
        axes.plot([row["step"] for row in rows[1:]], [row[name] for row in rows[1:]], label=label)
    axes.set(xlabel="step", ylabel="negative log-likelihood per site")
    axes.legend()
    return figure


def _sweep_title(summary: Entry) -> str:
    """The couplings that all its points share, and the critical point."""
    sweep, axis = summary["sweep"], summary["sweep"].get("axis", "kappa")
    parts = [title({**summary, **summary["levels"][-1], axis: None}, summary["dim"])]
    if "critical" in sweep:
        parts.append(rf"${{{_symbol(axis)}}}_c={with_error(sweep['critical'])}$")
        parts.append(rf"$\nu={with_error(sweep['nu'])}$")
    return ", ".join(parts)


def _band(axes: Any, x: Any, results: Sequence[Entry], scale: float = 1, **style: Any) -> None:
    y, error = (scale * np.array([r[key] for r in results], float) for key in ("value", "error"))
    axes.plot(x, y, linewidth=1, **style)
    axes.fill_between(x, y - error, y + error, color=style["color"], alpha=0.25, linewidth=0)


def sweep(
    points: Sequence[Entry],
    crossings: Sequence[Entry] = (),
    bands: Sequence[Entry] = (),
    axis: str = "kappa",
) -> Figure:
    """Observables against a coupling, one curve for each L, with the last Binder crossing.

    A size that has none of the reweighted `bands` gets straight lines.
    """
    figure, axes = panels(2, 3)
    by_size = {band["L"]: band for band in bands}
    for own, name in zip(axes, SWEPT, strict=True):
        for index, size in enumerate(sorted({point["L"] for point in points})):
            curve = sorted((p for p in points if p["L"] == size), key=lambda p: p[axis])
            results, band = [point["observables"][name] for point in curve], by_size.get(size)
            style = {"fmt": "o" if band else "o-", "label": f"$L={size}$", "color": f"C{index}"}
            draw_estimates(own, [p[axis] for p in curve], results, **style)
            if band:
                _band(own, band["at"], band["observables"][name], color=style["color"])
        for crossing in crossings[-1:]:
            own.axvline(crossing[axis]["value"], color="grey", linestyle=":", label="crossing")
        own.set(xlabel=f"${_symbol(axis)}$", ylabel=LABELS[name])
        own.locator_params(axis="x", nbins=5)
    for own in axes[1:3]:
        own.set_yscale("log")
        _plain_ticks(own.yaxis)
    axes[0].legend(fontsize="small")
    return figure


def curves(summary: Entry) -> Figure:
    """`sweep` of a sweep's summary, with its error bands and a title."""
    own = summary["sweep"]
    figure = sweep(own["points"], own["crossings"], own.get("curves", ()), own.get("axis", "kappa"))
    figure.suptitle(_sweep_title(summary))
    return figure


def collapse(summary: Entry) -> Figure:
    """A sweep's curves against the scaling variable, with its own critical point and exponents."""
    own = summary["sweep"]
    if "critical" not in own:
        raise UserError("this sweep has no critical point to collapse around; see its notes")
    critical, nu, growth = (own[name]["value"] for name in ("critical", "nu", "gamma_over_nu"))
    (figure, axes), symbol = panels(1, 3, (4.0, 3.5)), _symbol(own["axis"])
    for panel, name in zip(axes, ("U4", "xi_over_L", "chi"), strict=True):
        for index, band in enumerate(own["curves"]):
            size, results = band["L"], band["observables"][name]
            x = (np.array(band["at"]) - critical) * size ** (1 / nu)
            scale = size**-growth if name == "chi" else 1
            _band(panel, x, results, scale, color=f"C{index}", label=f"$L={size}$")
        panel.set_xlabel(rf"$({symbol} - {{{symbol}}}_c)\,L^{{1/\nu}}$")
        panel.set_ylabel(r"$\chi\,L^{-\gamma/\nu}$" if name == "chi" else LABELS[name])
    axes[0].legend(fontsize="small")
    figure.suptitle(rf"{_sweep_title(summary)}, $\gamma/\nu={with_error(own['gamma_over_nu'])}$")
    return figure
