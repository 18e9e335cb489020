"""Densities: of a variable under a few priors, and of the hyperparameters after averaging."""

from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import interpolate, ndimage

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.display.drawing import BAND, SPARSE, Panels, Style, Z, finish, make_axes, text
from pymc_multiis.engine.estimate import Request
from pymc_multiis.engine.pipeline import answer, following
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.engine.quantities import Names, Quantity, select
from pymc_multiis.model import LogDensity, taken_by
from pymc_multiis.model.base import ModelLike
from pymc_multiis.points.parsing import PointsLike, parse_points
from pymc_multiis.text import choices, element_label, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 400


def plot_dist(
    fit: object,
    points: PointsLike,
    var_names: Names = None,
    *,
    coords: Mapping[str, object] | None = None,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    estimator: Estimator | None = None,
    ax: "Panels | None" = None,
) -> "Axes | Array":
    """Overlay the posterior density of each variable under a few priors.

    A point that is unreliable gets a dotted line.

    Parameters
    ----------
    fit : fit or runs
    points : mapping, list of mappings or DataFrame
        Up to twelve, written as a grid is.
    var_names, coords
        Select variables and labels, as in ArviZ. By default, the scalar variables.
    model, log_density, estimator
        As in `sweep`.
    ax : matplotlib Axes, or a sequence of them, optional
        One for each variable.

    Returns
    -------
    matplotlib Axes, or an array of them
    """
    typed = parse_points(points, "grid", taken_by(model, log_density))
    if len(typed) > SPARSE:
        raise ValueError(f"{len(typed)} curves are too many to tell apart. Use plot_sensitivity.")
    analysis, grid = Analysis.open(
        fit, typed, model=model, log_density=log_density, estimator=estimator
    )
    selection = select(analysis, analysis.effects(grid).deterministics, var_names, None)
    if (
        var_names is None
        and not coords
        and (scalars := [q.name for q in selection.quantities if not q.shape])
    ):
        selection = select(analysis, selection.stale, scalars, None)
    rows = _rows(selection.part(moves=False) + selection.part(moves=True), coords or {})
    axes = make_axes(ax, len(rows), 3, (6.4, 3.7) if len(rows) == 1 else (3.4, 2.5))
    found = answer(analysis, grid, Request(selection))
    for i, point in enumerate(grid):
        route = found.analyses[found.route[i]]
        own, pool = following(route, Request(selection)).selection, route.pool
        values = np.vstack([own.values(m, pool.density, point, pool.draws) for m in (False, True)])
        weights, sure = np.maximum(pool.at(point).values[0], 0), found.verdict.expectations[i]
        name = text(label(typed[i]) + ("" if sure else " (unreliable)"))
        for panel, row in zip(axes, rows.values(), strict=True):
            *curve, discrete = _density(values[row], weights, found.factors.ess_mcmc[i])
            style: Style = {"linestyle": "-" if sure else ":", "marker": "o" if discrete else None}
            panel.plot(*curve, color=f"C{i}", label=name, markersize=4, **style)
    for panel, name in zip(axes, rows, strict=True):
        panel.set(xlabel=text(name), yticks=[], ylim=(0, None))
    found.warn(grid)
    return finish(axes, ax is None)


def _rows(quantities: list[Quantity], coords: Mapping[str, object]) -> dict[str, int]:
    """Label the chosen elements, and locate each among all."""
    known = {dim for quantity in quantities for dim in quantity.dims}
    for dim in set(coords) - known:
        raise ValueError(f"coords names {dim!r}, which is no dimension. {choices(dim, known)}")
    wanted = {dim: set(map(str, np.atleast_1d(np.asarray(v)))) for dim, v in coords.items()}
    rows, row = {}, 0
    for q in quantities:
        for labels in product(
            *(q.coords.get(d, range(n)) for d, n in zip(q.dims, q.shape, strict=True))
        ):
            if all(str(x) in wanted.get(d, {str(x)}) for d, x in zip(q.dims, labels, strict=True)):
                rows[element_label(q.name, labels)] = row
            row += 1
    if not rows:
        raise ValueError("var_names and coords select no variable. Widen them.")
    return rows


def _density(values: Array, weights: Array, ess: float) -> tuple[Array, Array, bool]:
    """Smooth weighted draws, reflecting at the ends so that a bound shows. Count whole numbers."""
    kept = (weights > 0) & np.isfinite(values)
    values, weights = values[kept], weights[kept]
    levels, index = np.unique(values, return_inverse=True)
    if len(levels) < 2 or (len(levels) < 100 and not (levels % 1).any()):
        return levels, np.bincount(index, weights), True
    chances = [0.0005, 0.25, 0.75, 0.9975]
    low, lower, upper, high = np.quantile(values, chances, weights=weights, method="inverted_cdf")
    heights, edges = np.histogram(values, _BINS, (low, high), weights=weights)
    step, bandwidth = edges[1] - edges[0], 0.9 * (upper - lower) / 1.34 * max(ess, 2) ** -0.2
    smooth = ndimage.gaussian_filter1d(heights / step, max(bandwidth / step, 0.5), mode="reflect")
    return edges[:-1] + step / 2, smooth, False


def plot_hyperposterior(average: xr.DataTree, *, ax: "Panels | None" = None) -> "Axes | Array":
    """Draw each hyperparameter's prior and posterior.

    Parameters
    ----------
    average : xarray.DataTree
        From `MultiIS.average`.
    ax : matplotlib Axes, or a sequence of them, optional
        One for each hyperparameter.

    Returns
    -------
    matplotlib Axes, or an array of them
    """
    if not isinstance(average, xr.DataTree) or "hyperposterior" not in average.children:
        raise TypeError(
            "This has no hyperposterior. Make one with runs.multiis.average(hyperprior)."
        )
    group = average["hyperposterior"].to_dataset()
    names = list(map(str, group["hyperparameter"].values))
    axes = make_axes(ax, len(names), 3, (6.4, 3.7) if len(names) == 1 else (3.6, 3.0))
    title = "Hyperposterior" + ("" if average["reliable"] else " (unreliable)")
    for panel, name in zip(axes, names, strict=True):
        x, after, before = (
            group[n].values for n in (name, f"{name}_density", f"{name}_prior_density")
        )
        if f"mcse_{name}_density" in group:
            at, error = np.arange(len(x)), Z * group[f"mcse_{name}_density"].values
            panel.bar(at - 0.2, before, 0.4, color="0.7", label="Hyperprior")
            panel.bar(at + 0.2, after, 0.4, color="C0", label=title)
            panel.errorbar(at + 0.2, after, error, fmt="none", color="C1", label=BAND)
            panel.set_xticks(at, list(map(text, x)))
            panel.set(xlabel=text(name), ylabel="Probability")
            continue
        share = interpolate.PchipInterpolator(x, after).antiderivative()(x)
        low, high = np.interp([0.001, 0.997], share / share[-1], x)
        fine = np.linspace(low, high, _BINS)
        before, after = (interpolate.PchipInterpolator(x, y)(fine) for y in (before, after))
        panel.plot(fine, before, "--", color="0.5", label="Hyperprior")
        panel.fill_between(fine, after, color="C0", alpha=0.2, linewidth=0)
        panel.plot(fine, after, color="C0", label=title)
        panel.set(xlabel=text(name), ylabel="Density", ylim=(0, None))
    return finish(axes, ax is None)
