"""Densities: of a variable under a few priors, and of the hyperparameters after averaging."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import interpolate

from pymc_multiis.core.arrays import Array
from pymc_multiis.display.drawing import BAND, Panels, Style, Z, finish, make_axes, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The places at which a smooth curve is drawn.
_BINS = 400


@dataclass(frozen=True)
class Curve:
    """A posterior under the prior that is named `label`: a density, or `discrete` probabilities."""

    label: str
    reliable: bool
    x: Array
    y: Array
    discrete: bool


def draw_densities(panels: Mapping[str, Sequence[Curve]], ax: "Panels | None") -> "Axes | Array":
    """Overlay the curves of each variable. An unreliable one is dotted."""
    axes = make_axes(ax, len(panels), 3, (6.4, 3.7) if len(panels) == 1 else (3.4, 2.5))
    for panel, (variable, curves) in zip(axes, panels.items(), strict=True):
        for i, curve in enumerate(curves):
            name = text(curve.label + ("" if curve.reliable else " (unreliable)"))
            style: Style = {"linestyle": "-" if curve.reliable else ":", "color": f"C{i}"}
            marker = "o" if curve.discrete else None
            panel.plot(curve.x, curve.y, label=name, marker=marker, markersize=4, **style)
        panel.set(xlabel=text(variable), yticks=[], ylim=(0, None))
    return finish(axes, ax is None)


def plot_hyperposterior(average: xr.DataTree, *, ax: "Panels | None" = None) -> "Axes | Array":
    """Draw each hyperparameter's prior and posterior.

    Parameters
    ----------
    average : xarray.DataTree
        From `average`.
    ax : matplotlib Axes, or a sequence of them, optional
        One for each hyperparameter.

    Returns
    -------
    matplotlib Axes, or an array of them

    Examples
    --------
    >>> average = pmi.average(fit, {"mu__sigma": pm.LogNormal.dist(1, 0.3)}, model=model)
    >>> pmi.plot_hyperposterior(average)
    """
    if not isinstance(average, xr.DataTree) or "hyperposterior" not in average.children:
        raise TypeError("This has no hyperposterior. Make one with pmi.average(fit, hyperprior).")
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
