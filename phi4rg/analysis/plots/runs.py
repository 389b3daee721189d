"""Figures of one run: its fields, its levels, its correlator and its training."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from phi4rg.analysis.compare import distributions
from phi4rg.analysis.correlators import channel_entries, mass_name
from phi4rg.analysis.means import Columns, estimate
from phi4rg.analysis.numbers import with_error
from phi4rg.analysis.plots.drawing import (
    NO_ESTIMATE,
    Entry,
    draw_band,
    draw_estimates,
    draw_histograms,
    panels,
    size_axis,
    use_plain_log_ticks,
)
from phi4rg.analysis.plots.labels import LABELS, observable_label
from phi4rg.analysis.regimes import SYMMETRIC, regime_of
from phi4rg.analysis.summaries import array_estimates
from phi4rg.analysis.tables import has_mass
from phi4rg.errors import UserError
from phi4rg.lattice.array_entries import arrays_among
from phi4rg.lattice.couplings import MAGNETIZATION
from phi4rg.lattice.measure import holds_m, is_in_a_field
from phi4rg.lattice.slices import CHANNELS
from phi4rg.rg.universality import UniversalityClass, class_of_couplings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The colour scale of a field saturates at this quantile of |phi|.
COLOR_QUANTILE = 0.98
# Matplotlib's markers for successive sets of levels.
MARKERS = "os^vD"
# Successive sets are shifted by this factor in L, so that their error bars do not overlap.
SIZE_OFFSET_FACTOR = 1.1
# A level counts as nearly critical if xi / L is within this fraction of the universal value.
NEAR_CRITICAL_TOLERANCE = 0.15
# A correlator and an effective mass are drawn until their relative errors reach these.
MAX_CORRELATOR_NOISE = 0.5
MAX_EFFECTIVE_MASS_NOISE = 0.1
# A history shows at most this many fields.
HISTORY_LENGTH = 5000


def tower(pictures: Mapping[int, Sequence[np.ndarray]], components: int = 1) -> Figure:
    """Show cascades as they grow, with a row for each cascade and a column for each size.

    Args:
        pictures: for each size L, some fields as two-dimensional arrays. Entry i of each size
            belongs to cascade i. Of a three-dimensional field, give a slice.
        components: those of the field. With two, each picture holds their angle, from -pi to pi.
            With more it holds component 0.

    Returns:
        The figure, in which all panels share one colour scale.
    """
    row_count = min(len(fields) for fields in pictures.values())
    column_count = len(pictures)
    # Each panel is 1.7 inches square, plus its share of the colour bar and of the titles.
    panel_width = max(1.7 + 0.8 / column_count, 4.2 / column_count)
    panel_height = 1.7 + 0.5 / row_count
    figure, axes = panels(row_count, column_count, (panel_width, panel_height))

    largest_field = pictures[max(pictures)][0]
    limit = float(f"{np.quantile(np.abs(largest_field), COLOR_QUANTILE):.2g}")
    colours, label, extend = "RdBu_r", r"$\phi$" if components == 1 else r"$\phi^0$", "both"
    if components == 2:
        limit = math.pi
        colours, label, extend = "twilight", r"angle of $\phi$", "neither"
    # An average of two angles on either side of pi would be a wrong angle.
    stage = "rgba" if components == 2 else "data"
    for column, (size, fields) in enumerate(pictures.items()):
        axes[column].set_title(f"$L={size}$")
        for field, panel in zip(fields, axes[column::column_count], strict=False):
            image = panel.imshow(
                field, cmap=colours, vmin=-limit, vmax=limit, interpolation_stage=stage
            )
            panel.set_axis_off()
    figure.colorbar(image, ax=axes, label=label, extend=extend, shrink=0.9, aspect=10 * row_count)
    return figure


def _is_near_critical(levels: Sequence[Entry], universality: UniversalityClass) -> bool:
    """Whether the universal U4 and xi / L belong in a figure of these levels."""
    is_oblong = any(level.get("T", level["L"]) != level["L"] for level in levels)
    has_external_field = any(level.get("h") for level in levels)
    if is_oblong or has_external_field or not universality.below_upper_critical_dimension:
        return False
    largest = max(levels, key=lambda level: level["L"])
    xi_over_L = largest["observables"]["xi_over_L"]
    if xi_over_L["value"] is None:
        return False
    error = xi_over_L["error"] or np.inf
    tolerance = NEAR_CRITICAL_TOLERANCE * universality.xi_over_L + 2 * error
    return abs(xi_over_L["value"] - universality.xi_over_L) < tolerance


def invariants(sets: Mapping[str, Sequence[Entry]], dim: int = 2, components: int = 1) -> Figure:
    """Plot U4 and xi / L against L. At the critical point neither depends on L.

    In a field and in the broken phase it plots the magnetization and the connected susceptibility
    instead, and at a fixed magnetization the chemical potential and `G_pmin`.

    Args:
        sets: for each label of the legend, a list of levels such as `run.summary["levels"]`.
        dim: the number of lattice dimensions.
        components: those of the field.

    Returns:
        A figure of two panels. If a set is nearly critical, dashed lines mark the universal values.
    """
    universality = class_of_couplings(dim, {"components": components})
    all_sizes = sorted({level["L"] for levels in sets.values() for level in levels})

    regime = regime_of({"levels": next(iter(sets.values())), "dim": dim, "components": components})
    if regime is not SYMMETRIC:
        universality = None

    figure, axes = panels(1, 2, (4.8, 3.4))
    for panel, name in zip(axes, regime.against_size, strict=True):
        if universality and any(_is_near_critical(x, universality) for x in sets.values()):
            line_label = f"critical {universality.name}"
            panel.axhline(
                getattr(universality, name), color="grey", linestyle="--", label=line_label
            )
        for index, (label, levels) in enumerate(sets.items()):
            offset = SIZE_OFFSET_FACTOR ** (index - (len(sets) - 1) / 2)
            x = [level["L"] * offset for level in levels]
            results = [level["observables"].get(name, NO_ESTIMATE) for level in levels]
            draw_estimates(panel, x, results, fmt=MARKERS[index % len(MARKERS)], label=label)
        size_axis(panel, all_sizes)
        panel.set_ylabel(LABELS[name])
    axes[0].legend(fontsize="small")
    return figure


def _draw_until_noisy(panel: Any, x: np.ndarray, estimates: Entry, max_noise: float) -> np.ndarray:
    """Draw an `EstimateList` until its relative error reaches `max_noise`; return those values."""
    values = np.array(estimates["value"], float)
    errors = np.nan_to_num(np.array(estimates["error"], float))
    shown = np.logical_and.accumulate(values * max_noise > errors)
    panel.errorbar(x[shown], values[shown], errors[shown], fmt="o", markersize=3, linewidth=1)
    return values[shown]


def _draw_correlator(panel: Any, level: Entry) -> None:
    correlator = level["correlator"]
    t = np.arange(len(correlator["value"]))
    shown = _draw_until_noisy(panel, t, correlator, MAX_CORRELATOR_NOISE)
    if len(shown) and shown.max() > 10 * shown.min():
        panel.set_yscale("log")
    panel.set(xlabel="$t$", ylabel="$C(t)$")
    panel.locator_params(axis="x", integer=True)


def _draw_effective_mass(panel: Any, level: Entry) -> None:
    effective_mass = level["effective_mass"]
    max_noise = MAX_EFFECTIVE_MASS_NOISE
    if first_error := effective_mass["error"][0]:
        # A small ensemble is noisy from the start, and should still show a few points.
        max_noise = max(max_noise, 4 * first_error / effective_mass["value"][0])
    between_slices = np.arange(len(effective_mass["value"])) + 0.5
    _draw_until_noisy(panel, between_slices, effective_mass, max_noise)

    fit = level["mass_fit"]
    if fit["window"]:
        mass = level["observables"]["mass"]
        legend = f"{'mass' if has_mass(level) else 'gap of the box'} {with_error(mass)}"
        draw_band(panel, fit["window"], [mass, mass], color="C1", label=legend)
        panel.legend()
    label = r"$m_\mathrm{eff}(t)$"
    if fit["subtracted"]:
        label += ", connected"
    panel.set(xlabel="$t$", ylabel=label)
    panel.locator_params(axis="x", integer=True)


def _draw_propagator(panel: Any, level: Entry) -> None:
    # p = 0 has no place on a logarithmic axis.
    propagator = {key: numbers[1:] for key, numbers in level["propagator"].items()}
    mode_numbers = 1 + np.arange(len(propagator["value"]))
    lattice_momenta = 2 * np.sin(np.pi * mode_numbers / level["T"])
    _draw_until_noisy(panel, lattice_momenta, propagator, max_noise=np.inf)
    panel.set(xscale="log", yscale="log", xlabel=r"$2\,\sin(p/2)$", ylabel="$G(p)$")
    use_plain_log_ticks(panel.xaxis)
    use_plain_log_ticks(panel.yaxis)


def two_point(level: Entry) -> Figure:
    """Plot a level's correlator C(t), its effective mass and its propagator G(p).

    Args:
        level: a level of a summary, such as `run.levels[32]`.

    Returns:
        A figure of three panels. A band in the second shows the fitted mass over its window.
        With several components in a field it has a row of them for each channel. Each of your
        operators has a further row.
    """
    if "correlator" not in level:
        raise UserError("this level has no correlator; measure its fields with stage=analyze")
    rows: dict[str, Entry] = {} if CHANNELS[0] in level else {"": level}
    for channel, entries in channel_entries(level).items():
        mass = level["observables"][mass_name(channel)]
        rows[channel] = {**level, **entries, "observables": {"mass": mass}}
    figure, axes = panels(len(rows), 3, (4.0, 3.5))
    for row, (title, entry) in enumerate(rows.items()):
        _draw_correlator(axes[3 * row], entry)
        _draw_effective_mass(axes[3 * row + 1], entry)
        axes[3 * row + 1].set_visible(MAGNETIZATION not in level)  # which leaves no mass
        _draw_propagator(axes[3 * row + 2], entry)
        axes[3 * row].set_title(title.replace("$", r"\$"))
    return figure


def arrays(level: Entry) -> Figure:
    """Plot each array of your `measure` against the index of its entries, with their errors.

    Args:
        level: a level of a summary, such as `run.levels[32]`.

    Returns:
        A figure with a panel for each array. One with several axes is flattened.
    """
    names = list(arrays_among(level["observables"]))
    if not names:
        raise UserError("this level has no arrays; return one from measure=")
    figure, axes = panels(len(names), 1, (6.0, 3.0))
    for panel, name in zip(axes, names, strict=True):
        estimates = array_estimates(level, name)
        values = estimates["value"].ravel()
        errors = np.nan_to_num(estimates["error"].ravel())
        panel.errorbar(np.arange(len(values)), values, errors, fmt="o", markersize=3, linewidth=1)
        panel.set(xlabel="index", ylabel=observable_label(name))
    return figure


def histograms(sets: Mapping[str, Columns], names: Sequence[str]) -> Figure:
    """Compare the distributions of observables between ensembles.

    Args:
        sets: for each label of the legend, an ensemble's measurements by name, each of shape (n,).
        names: the observables to show. Each must have a value on a single field, as `m2` has.

    Returns:
        A figure with a panel for each name.
    """
    ensembles = {label: distributions(columns) for label, columns in sets.items()}
    names = [name for name in names if any(name in samples for samples in ensembles.values())]
    column_count = 3 if len(names) <= 9 else 5
    figure, axes = panels(math.ceil(len(names) / column_count), column_count, (3.0, 2.3))
    for panel, name in zip(axes, names, strict=False):
        finite_samples = {}
        for label, samples in ensembles.items():
            if name in samples:
                finite_samples[label] = samples[name][np.isfinite(samples[name])]
        draw_histograms(panel, finite_samples)
        panel.set_xlabel(observable_label(name))
    for unused_panel in axes[len(names) :]:
        unused_panel.set_axis_off()
    axes[0].legend(fontsize="small")
    return figure


def history(columns: Columns) -> Figure:
    """Plot m and the action density along the start of a chain.

    In a field a line marks <m>. At a fixed magnetization `G_pmin` takes the place of m.

    Args:
        columns: an ensemble's measurements by name, each of shape (n,).

    Returns:
        A figure of two panels.
    """
    figure, axes = panels(2, 1, (8.0, 2.2))
    if is_in_a_field(columns):
        mean = estimate(columns["m"])
        label = rf"$\langle m \rangle$ = {with_error(mean)}"
        axes[0].axhline(mean["value"], color="C1", label=label, zorder=3)
        axes[0].legend(fontsize="small")
    longest_wave = "G_pmin" if holds_m(columns) else "m"
    for panel, name in zip(axes, (longest_wave, "action_density"), strict=True):
        panel.plot(columns[name][:HISTORY_LENGTH], ".", markersize=2)
        panel.set_ylabel(LABELS[name])
    axes[-1].set_xlabel("configuration")
    return figure


def learning_curve(rows: Sequence[Entry]) -> Figure:
    """Plot the loss per site after each round of training.

    Args:
        rows: `run.summary["train"]["history"]`, in which each row has `step`, `loss` and
            `held_out_loss`. The first row, from before any training, is left out.

    Returns:
        A figure of one panel.
    """
    figure, (panel,) = panels(1, 1, (5.0, 3.4))
    shown = rows[1:]
    steps = [row["step"] for row in shown]
    panel.plot(steps, [row["loss"] for row in shown], label="training")
    panel.plot(steps, [row["held_out_loss"] for row in shown], label="held out")
    panel.set(xlabel="step", ylabel="negative log-likelihood per site")
    panel.legend()
    return figure
