"""The tornado plot of a screen: one group of bars for each prior, the most influential on top.

The priors are ranked by `ranked_priors`, so the figure and the screen's table agree.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from pymc_multiis.display.drawing import BAND, HATCH, Style, Z, finish, ink, make_axes, text
from pymc_multiis.display.summary import ranked_priors
from pymc_multiis.display.view import View
from pymc_multiis.formats import SCREEN
from pymc_multiis.text import Names, short

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_screen(
    screen: xr.DataTree,
    var_names: Names = None,
    *,
    filter_vars: Literal["like", "regex"] | None = None,
    coords: Mapping[str, object] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw how far each prior moves the variable that it moves most, at each width.

    A width that is out of the fit's reach is hatched, since its estimate is only a hint.

    Parameters
    ----------
    screen : xarray.DataTree
        From `screen`.
    var_names, filter_vars, coords
        Select variables and labels, as in ArviZ.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> pmi.plot_screen(pmi.screen(fit, model=model))
    """
    view = View(screen, coords)
    if SCREEN not in view.tree.attrs:
        raise TypeError("This is a sweep, but not a screen. Make one with pmi.screen(fit).")
    elements = list(view.elements(var_names, filter_vars))
    table, points = ranked_priors(view, elements), view.points()
    (change, mcse), (reliable, _) = view.changes(elements), view.verdict("change")
    widths, labels = list(np.unique(points["width"])), [element.label for element in elements]
    (panel,) = make_axes(ax, 1, 1, (6.8, 0.8 + 0.2 * max(2, len(widths)) * len(table)))
    thickness = 0.8 / len(widths)
    for i, (prior, width) in enumerate(zip(points["prior"], points["width"], strict=True)):
        j, k = labels.index(table.loc[prior, "variable"]), widths.index(width)
        y = table.index.get_loc(prior) - 0.4 + (k + 0.5) * thickness
        x = change[i, j] if np.isfinite(change[i, j]) else 0.0
        if reliable[i]:
            panel.barh(y, x, thickness, color=f"C{k}", label=f"Width {short(width)}")
            panel.errorbar(
                x, y, xerr=Z * mcse[i, j], color=ink(), linewidth=1, fmt="none", label=BAND
            )
        else:
            style: Style = {**HATCH, "edgecolor": f"C{k}", "linewidth": 1}
            panel.barh(y, x, thickness, label=f"Width {short(width)}, out of reach", **style)
            panel.plot(x, y, "x", color=f"C{k}")
    panel.axvline(0, color=ink(), linewidth=0.8)
    names = [text(f"{prior} → {variable}") for prior, variable in table["variable"].items()]
    panel.set_yticks(range(len(table)), names)
    panel.use_sticky_edges = False
    panel.set(
        xlabel="Change in the mean, in posterior sds",
        ylabel="Prior → variable" if len(table) > 2 else "",
    )
    panel.set_ylim(len(table) - 0.5, -0.5)
    finish([panel], ax is None)
    return panel
