"""Whole posterior densities under a few priors, by smoothing the weighted draws."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from pymc_multiis.analyses.entry import takes_fit
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.display.drawing import SPARSE, Panels
from pymc_multiis.display.posteriors import Curve, draw_densities
from pymc_multiis.engine.advice import Advice
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.engine.quantities import Quantity, QuantityLike
from pymc_multiis.model import taken_by
from pymc_multiis.model.base import SCENARIO, LogDensity, ModelLike
from pymc_multiis.points.parsing import PointsLike, parse_points
from pymc_multiis.text import Names, choices, element_label, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The bins of the histogram that is smoothed.
_BINS = 400


@takes_fit
def plot_dist(
    fit: object,
    points: PointsLike,
    var_names: Names = None,
    *,
    quantities: Mapping[str, QuantityLike] | None = None,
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
    quantities, model, log_density, estimator
        As in `sweep`.
    ax : matplotlib Axes, or a sequence of them, optional
        One for each variable.

    Returns
    -------
    matplotlib Axes, or an array of them

    Examples
    --------
    >>> pmi.plot_dist(fit, {"mu__sigma": [1, 5]}, "mu", model=model)
    """
    typed = parse_points(points, "grid", taken_by(model, log_density))
    if len(typed) > SPARSE:
        raise ValueError(f"{len(typed)} curves are too many to tell apart. Use plot_sensitivity.")
    opened = open_problem(fit, typed, model=model, log_density=log_density, estimator=estimator)
    problem = opened.summarising(var_names, quantities)
    listed = problem.quantities.listed
    usual = tuple(q for q in listed if not q.shape or q.name in (quantities or {}))
    if var_names is None and not coords and usual:
        problem = replace(problem, quantities=replace(problem.quantities, listed=usual))
    rows = _rows(problem.quantities.in_order, coords or {})
    found = answer(problem)
    panels: dict[str, list[Curve]] = {name: [] for name in rows}
    for i, point in enumerate(problem.points):
        pool, reliable = found.proposal_at(i).pool, bool(found.verdict.reliable_expectations[i])
        values, weights = pool.values(point), np.maximum(pool.at(point).values[0], 0)
        for name, row in rows.items():
            smoothed = _density(values[row], weights, found.factors.ess_mcmc[i])
            panels[name].append(
                Curve(label(typed[i]).removeprefix(f"{SCENARIO} = "), reliable, *smoothed)
            )
    Advice.on(found).warn()
    return draw_densities(panels, ax)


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
    return np.concatenate([[low], edges[:-1] + step / 2, [high]]), np.pad(smooth, 1, "edge"), False
