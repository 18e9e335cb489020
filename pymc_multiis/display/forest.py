"""The forest plot of a sweep: one row for each scenario, point, or thing that was left out."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.display.drawing import BAND, Panels, Style, Z, finish, ink, make_axes, text
from pymc_multiis.display.summary import by_influence
from pymc_multiis.display.view import Element, Reference, View
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.text import Names, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A label is wrapped at this many characters, and cut after this many lines.
_WIDTH, _LINES = 36, 2
# The most rows of a figure, and the panels side by side.
_MAX_ROWS, _COLUMNS = 60, 4


def plot_forest(
    sweep: xr.DataTree,
    var_names: Names = None,
    *,
    reference: Reference | None = None,
    filter_vars: Literal["like", "regex"] | None = None,
    coords: Mapping[str, object] | None = None,
    max_rows: int | None = None,
    ax: "Panels | None" = None,
) -> "Axes | Array":
    """Draw the mean and interval at each point of a sweep, one row below the other.

    A band and a line behind the rows show the baseline: the fitted model, with all its data. An
    unreliable row is hollow and dotted. A probability is drawn with its Monte Carlo error.

    Parameters
    ----------
    sweep : xarray.DataTree
        From `sweep`, `screen` or `leave_out`.
    var_names, filter_vars, coords
        Select variables and labels, as in ArviZ. By default, all if they fit in twelve panels, and
        else the scalars.
    reference : float or mapping, optional
        Draws a dashed line at one value, or at one for each variable.
    max_rows : int, optional
        Keeps the rows that change the variables most. The default is 30 for `leave_out`, and else
        60.
    ax : matplotlib Axes, or a sequence of them, optional
        One for each variable.

    Returns
    -------
    matplotlib Axes, or an array of them

    Examples
    --------
    >>> pmi.plot_forest(sweep.isel(mu__sigma=[0, 5, -1]), "mu", reference=0)
    """
    view = View(sweep, coords)
    elements = list(view.elements(var_names, filter_vars))
    if var_names is None and len(elements) > 3 * _COLUMNS:
        elements = [e for e in elements if e.label == e.name] or elements
    return forest(view, elements, reference, max_rows, ax)


def forest(
    view: View,
    elements: list[Element],
    reference: Reference | None,
    max_rows: int | None = None,
    ax: "Panels | None" = None,
) -> "Axes | Array":
    """Draw some `elements` of a sweep. The other arguments are those of `plot_forest`."""
    left_out, count = LEFT_OUT in view.hyperparameters, view.root["log_bf"].size
    limit = max_rows or (_MAX_ROWS // 2 if left_out else _MAX_ROWS)
    rows = np.sort(by_influence(view, elements)[:limit]) if count > limit else np.arange(count)
    labels = _labels(view, rows)
    lines = max(label.count("\n") for label in labels) + 1
    longest = max(len(line) for label in labels for line in label.split("\n"))
    columns = min(len(elements), _COLUMNS)
    size = (
        (4.4 if columns == 1 else 2.5) + 0.085 * longest / columns,
        0.7 + (0.09 + 0.15 * lines) * (len(rows) + 1),
    )
    axes = make_axes(ax, len(elements), _COLUMNS, size)
    fitted = "As fitted" if view.baseline_is_the_fit else "Baseline"
    levels = None if reference is None else view.references(elements, reference)
    for i, (panel, element) in enumerate(zip(axes, elements, strict=True)):
        _draw(panel, view, element, rows, "All the data" if left_out else fitted)
        named = not isinstance(reference, Mapping) or {element.name, element.label} & set(reference)
        if levels is not None and named:
            panel.axvline(levels[i], color=ink(), linestyle="--", linewidth=0.9, label="Reference")
        first = ax is not None or i % _COLUMNS == 0
        panel.set_yticks(range(len(rows)), labels if first else [""] * len(rows))
        panel.set_ylim(len(rows) - 0.5, -0.5)
        panel.tick_params(axis="y", length=0)
        panel.locator_params(axis="x", nbins=4)
    title = "Left out" if left_out else ""
    if len(rows) < count:
        title = f"{title or 'Points'}: the {len(rows)} of {count:,} with the largest changes"
    axes[0].set_title(title, loc="left", fontsize="medium")
    return finish(axes, ax is None)


def _labels(view: View, rows: Array) -> list[str]:
    """Name each row by its labels and values."""
    points = view.points().iloc[rows]
    found = []
    for values in points.itertuples(index=False) if points.shape[1] else [()] * len(rows):
        pairs = zip(points.columns, values, strict=True)
        parts = (
            str(v) if isinstance(v, str) or n == LEFT_OUT else f"{n} = {short(v)}" for n, v in pairs
        )
        lines = textwrap.wrap(", ".join(parts), _WIDTH, max_lines=_LINES, placeholder=" …")
        found.append(text("\n".join(lines)))
    return found


def _draw(panel: "Axes", view: View, element: Element, rows: Array, baseline: str) -> None:
    """Draw one variable."""
    view.require("baseline_mean", "A forest plot")
    mean, (reliable, _) = view.of("mean", element)[rows], view.verdict("expectations")
    if view.are_probabilities([element])[0]:
        reach, name = Z * view.of("mcse_mean", element)[rows], f"Probability, {BAND}"
        ends, color = np.clip(np.column_stack([mean - reach, mean + reach]), 0, 1), "C2"
    else:
        ends, color = view.intervals([element])[rows, 0], "C0"
        name = f"Mean and {100 * np.ptp(view.probabilities):.3g}% interval"
        band = view.intervals([element], "baseline_")[0, 0]
        panel.axvspan(*band, color="0.5", alpha=0.13, linewidth=0)
    panel.axvline(view.of("baseline_mean", element)[0], color="0.45", linewidth=1, label=baseline)
    place, good, own = np.arange(len(rows)), reliable[rows], view.at_baseline[rows]
    groups: list[tuple[Array, Style]] = [
        (good & ~own, {"marker": "o", "color": color, "label": name}),
        (good & own, {"marker": "D", "color": ink()}),
        (~good, {"marker": "o", "color": "C3", "markerfacecolor": "white", "label": "Unreliable"}),
    ]
    for chosen, style in groups:
        if chosen.any():
            dashes = ":" if "markerfacecolor" in style else "-"
            panel.hlines(place[chosen], *ends[chosen].T, color=style["color"], linestyle=dashes)
            panel.plot(mean[chosen], place[chosen], linestyle="none", markersize=5, **style)
    panel.set_xlabel(text("\n".join(textwrap.wrap(element.label, 28))))
