"""Figures of a sweep, and of the overlap among runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.display.chart import Chart, draw_scatter
from pymc_multiis.display.drawing import (
    BAND,
    SPARSE,
    Panels,
    Style,
    Z,
    draw_curve,
    finish,
    ink,
    make_axes,
    mark,
    text,
)
from pymc_multiis.display.robustness import plot_robustness
from pymc_multiis.display.view import Element, View
from pymc_multiis.points.points import Points
from pymc_multiis.text import Names, label
from pymc_multiis.thresholds import MAX_K, MAX_K_UNSEARCHED, MIN_ESS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_BF = "log Bayes factor"


def _against(view: View) -> str:
    """Name the log Bayes factor, with its baseline."""
    if view.between_models:
        return _LOG_BF
    baseline = label(view.baseline) if view.baseline else "the model's own priors"
    return f"{_LOG_BF}\nagainst {text(baseline) if len(baseline) < 40 else 'the baseline'}"


def plot_bayes_factor(
    sweep: xr.DataTree | xr.Dataset,
    *,
    coords: Mapping[str, object] | None = None,
    ax: "Panels | None" = None,
) -> "Axes | Array":
    """Draw the log Bayes factor with its Monte Carlo error.

    One hyperparameter gives a curve, two give a map beside the map of the MCSE, and more give one
    profile each, maximised over the others. Scattered points give scatters. Labels get a curve
    each. What is unreliable is hatched. A star marks the maximum, if reliable points surround it.

    The result of `bayes_factor` along one hyperparameter gives the robustness plot: the Bayes
    factor on a log axis, over the usual bands of evidence.

    Parameters
    ----------
    sweep : xarray.DataTree
    coords : mapping, optional
        Selects part of the grid.
    ax : matplotlib Axes, or a sequence of them, optional
        One for each panel. For two hyperparameters, a single Axes gets the first map alone.

    Returns
    -------
    matplotlib Axes, or an array of them

    Examples
    --------
    >>> pmi.plot_bayes_factor(sweep)
    """
    view = View(sweep, coords)
    chart, values, mcse = Chart.of(view), view["log_bf"], view["mcse_log_bf"]
    reliable = view["reliable"].astype(bool)
    best = chart.peak(values, reliable)
    if view.between_models and len(chart.columns) == 1:
        return plot_robustness(chart, best, ax)
    title = _against(view)
    if chart.is_map:
        axes = make_axes(
            ax, 1 if ax is not None and np.array(ax, object).size == 1 else 2, 2, (4.8, 3.6)
        )
        maps = ((values, title, None), (mcse, f"MCSE of the {_LOG_BF}", "magma_r"))
        for panel, (surface, name, cmap) in zip(axes, maps, strict=False):
            chart.draw_map(panel, surface, name, reliable, cmap)
            chart.mark_points(panel, "baseline", "s", 8)
            if best is not None:
                across, up = (chart[column][best] for column in chart.columns)
                mark(panel, across, up, "*", 14, "Maximum")
        return finish(axes, ax is None)

    alone = len(chart.columns) == 1
    axes = make_axes(ax, len(chart.columns), 3, (6.4, 3.7) if alone else (3.6, 3.0))
    for panel, column in zip(axes, chart.columns, strict=True):
        x = chart[column]
        for i, (name, own) in enumerate(chart.curves.items()):
            if chart.regular:
                levels = (own[x[own] == level] for level in np.unique(x))
                index = np.array(
                    [at[np.argmax(np.nan_to_num(values[at], nan=-np.inf))] for at in levels]
                )
                draw_curve(panel, x[index], values[index], mcse[index], name or None, f"C{i}")
                chart.mark_curve(panel, column, index, reliable, values, f"C{i}")
        if not chart.regular:
            draw_scatter(panel, chart, column, values, mcse, reliable)
        panel.set_ylabel(f"Profile {title}" if chart.regular and not alone else title)
        baseline = chart.stored("baseline", column)
        on_slice = all(
            (view.stored("baseline", other) == chart[other]).any()
            or (
                chart[other].dtype.kind == "f"
                and np.allclose(view.stored("baseline", other), chart[other])
            )
            for other in chart.points
            if other not in chart.columns
        )
        if chart.in_sight(column, baseline).all() and on_slice:
            mark(panel, baseline, 0, "s", 7, "Baseline")
        if best is not None:
            mark(panel, x[best], values[best], "*", 13, "Maximum")
    return finish(axes, ax is None)


def plot_sensitivity(
    sweep: xr.DataTree,
    var_names: Names = None,
    *,
    filter_vars: Literal["like", "regex"] | None = None,
    coords: Mapping[str, object] | None = None,
    reference: float | None = None,
    tipping_points: xr.Dataset | None = None,
    ax: "Panels | None" = None,
) -> "Axes | Array":
    """Draw posterior means and credible bands against the hyperparameters.

    The pale band is the posterior's spread: its outer quantiles, or ±1 sd if the sweep has none.
    The dark band is the Monte Carlo error of the mean. With several hyperparameters, each gets a
    slice through the grid point nearest to the baseline; `coords` chooses another.

    Parameters
    ----------
    sweep : xarray.DataTree
    var_names, filter_vars, coords
        Select variables and labels, as in ArviZ.
    reference : float, optional
        A value to draw a line at. It defaults to that of `tipping_points`.
    tipping_points : xarray.Dataset, optional
        From `tipping_points`. They are marked on that line, with their errors.
    ax : matplotlib Axes, or a sequence of them, optional
        One for each variable and hyperparameter.

    Returns
    -------
    matplotlib Axes, or an array of them

    Examples
    --------
    >>> pmi.plot_sensitivity(sweep, "mu", reference=0)
    """
    view = View(sweep, coords)
    chart, reliable = Chart.of(view), view["diagnostics/reliable_expectations"].astype(bool)
    panels = [(e, c) for e in view.elements(var_names, filter_vars) for c in chart.columns]
    columns = len(chart.columns) if len(chart.columns) > 1 else 2 if len(panels) == 4 else 3
    axes = make_axes(ax, len(panels), columns, (6.4, 3.7) if len(panels) == 1 else (3.4, 2.5))
    apart = [
        (chart[c] - chart.stored("baseline", c)) / (np.ptp(chart[c]) or 1) for c in chart.columns
    ]
    distance = np.nan_to_num(np.square(apart)).sum(axis=0)
    for panel, (element, column) in zip(axes, panels, strict=True):
        mean, mcse = view.of("mean", element), view.of("mcse_mean", element)
        low, high, name = _spread(view, element)
        x = chart[column]
        curves = chart.curves if chart.regular else {}
        for i, (curve, own) in enumerate(curves.items()):
            centre, color = int(own[distance[own].argmin()]), f"C{i}"
            index = chart.slice_through(centre, column)
            band = (x[index], low[index], high[index])
            panel.fill_between(*band, color=color, alpha=0.15, linewidth=0, label=name)
            draw_curve(panel, x[index], mean[index], None, curve or "Posterior mean", color)
            lower, upper = (mean[index] + sign * Z * mcse[index] for sign in (-1, 1))
            shade: Style = (
                {"color": color, "alpha": 0.5} if curve else {"color": "C1", "alpha": 0.7}
            )
            panel.fill_between(x[index], lower, upper, linewidth=0, label=BAND, **shade)
            chart.mark_curve(panel, column, index, reliable, mean, color)
            panel.set_title(chart.held(centre, column), fontsize="medium")
        if not chart.regular:
            panel.vlines(x, low, high, color="C0", alpha=0.2, linewidth=3, label=name)
            draw_scatter(panel, chart, column, mean, mcse, reliable)
        _draw_reference(panel, element, column, reference, tipping_points)
        panel.set_ylabel(text(element.label))
    return finish(axes, ax is None)


def _draw_reference(
    ax: "Axes", element: Element, column: str, reference: float | None, tipping: xr.Dataset | None
) -> None:
    if tipping is not None and tipping.attrs["of"] not in ("", element.label):
        tipping = None
    if tipping is not None and reference is None:
        reference = tipping.attrs["value"]
    if reference is not None:
        ax.axhline(
            reference, color=ink(), linestyle="--", linewidth=1, label=f"Reference, {reference:g}"
        )
    if tipping is not None and tipping.attrs["hyperparameter"] == column:
        for x, mcse, sure in zip(
            *(tipping[n].values for n in ("estimate", "mcse", "reliable")), strict=True
        ):
            marker, name = ("D", "Tipping point") if sure else ("X", "May tip")
            level, error = tipping.attrs["value"], Z * mcse if sure else None
            ax.errorbar(x, level, xerr=error, fmt=marker, color="C3", zorder=6, label=name)


def _spread(view: View, element: Element) -> tuple[Array, Array, str]:
    levels = view.probabilities
    if len(levels) < 2:
        mean, sd = view.of("mean", element), view.of("sd", element)
        return mean - sd, mean + sd, "±1 posterior sd"
    ends = view.of("quantile", element)
    return ends[:, 0], ends[:, -1], f"{100 * np.ptp(levels):.4g}% interval"


def _limit_on_k(view: View) -> Array:
    """Give each point's limit on Pareto k. It is stricter beyond the runs, without added draws."""
    searched = "added_draws" in view.tree["diagnostics"] and view["diagnostics/added_draws"] > 0
    return np.where(
        view["extrapolated"].astype(bool) & ~np.asarray(searched), MAX_K_UNSEARCHED, MAX_K
    )


def plot_diagnostics(
    sweep: xr.DataTree, *, coords: Mapping[str, object] | None = None, ax: "Panels | None" = None
) -> "Axes | Array":
    """Draw the effective sample size, Pareto k and the MCSE of the log Bayes factor.

    Parameters
    ----------
    sweep : xarray.DataTree
    coords : mapping, optional
        Selects part of the grid.
    ax : sequence of matplotlib Axes, optional
        Three, or three for each hyperparameter if more than two vary.

    Returns
    -------
    array of matplotlib Axes

    Examples
    --------
    >>> pmi.plot_diagnostics(sweep)
    """
    view = View(sweep, coords)
    chart, reliable = Chart.of(view), view["reliable"].astype(bool)
    ess = view["diagnostics/ess_mcmc"]
    series = {
        "Effective sample size": np.where(ess > 0, ess, np.nan),
        "Pareto k": view["pareto_k"],
        f"MCSE of the {_LOG_BF}": view["mcse_log_bf"],
    }
    if chart.is_map:
        axes = make_axes(ax, 3, 3, (4.4, 3.3))
        for panel, (title, values) in zip(axes, series.items(), strict=True):
            chart.draw_map(panel, values, title, reliable)
        return finish(axes, ax is None)

    axes = make_axes(ax, 3 * len(chart.columns), 3, (3.7, 3.0))
    limits = (
        np.full(len(ess), MIN_ESS),
        _limit_on_k(view),
        None,
    )
    panels, simple = iter(axes), len(chart.columns) == len(chart.curves) == 1 and not chart.ticks
    for column in chart.columns:
        order = np.unique(chart[column], return_index=True)[1]
        x = chart[column][order]
        for (title, values), limit in zip(series.items(), limits, strict=True):
            panel = next(panels)
            if simple:
                draw_curve(panel, x, values[order], None, None, "C0")
                chart.mark_curve(panel, column, order, reliable, values)
            else:
                draw_scatter(panel, chart, column, values, None, reliable)
            if limit is not None:
                line = limit[order] if simple else np.full(len(x), limit.max())
                panel.step(x, line, "--", where="mid", color=ink(), linewidth=1, label="Limit")
            panel.set(ylabel=title, yscale="log" if limit is limits[0] else "linear")
    return finish(axes, ax is None)


def draw_overlap(skeleton: Points, matrix: Array, ax: "Axes | None") -> "Axes":
    """Draw the overlap `matrix` of the runs at `skeleton`, ordered by label and value."""
    groups = skeleton.groups().values()
    order = np.array(
        [i for own in groups for i in sorted(own, key=lambda i: [*skeleton.matrix[i]])]
    )
    matrix, count = matrix[np.ix_(order, order)], len(order)
    side = float(np.clip(2.2 + 0.4 * count, 3.8, 8))
    (panel,) = make_axes(ax, 1, 1, (side + 1.2, side - 0.3))
    image = panel.imshow(matrix, vmin=0, cmap="Blues")
    panel.figure.colorbar(image, ax=panel, label="Overlap", shrink=0.85)
    ticks = np.arange(0, count, -(-count // 25))
    labels = [
        text(
            ", ".join(x if isinstance(x, str) else f"{x:.3g}" for v in values for x in np.ravel(v))
        )
        for values in (skeleton[order[i]].values() for i in ticks)
    ]
    slant: Style = {"rotation": 45, "ha": "right"} if max(map(len, labels)) > 4 else {}
    panel.set_xticks(ticks, labels, **slant)
    panel.set_yticks(ticks, labels)
    names = text(", ".join(skeleton.names))
    panel.set(xlabel=f"Overlap with the run at {names}", ylabel=f"Draws at {names}")
    panel.grid(False)
    if count > SPARSE:
        return panel
    for (i, j), value in np.ndenumerate(matrix):
        color = "white" if value > 0.6 * matrix.max() else "black"
        panel.text(j, i, f"{value:.2f}", ha="center", va="center", color=color, fontsize="small")
    return panel
