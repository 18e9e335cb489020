"""What all figures share: panels, legends, axes, markers and bands.

A figure starts with `make_axes` and ends with `finish`. Matplotlib is imported inside functions, so
that importing the package does not load it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array
from pymc_multiis.points.geometry import is_logarithmic

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

Panels: TypeAlias = "Axes | Sequence[Axes] | Array"

# Matplotlib types its keywords one by one, so a bundle of them has no better type.
Style: TypeAlias = dict[str, Any]
# Unreliable regions are hatched in grey, which leaves the estimates under them visible.
HATCH: Style = {"facecolor": "none", "edgecolor": "0.55", "hatch": "////", "linewidth": 0}
# Bands of Monte Carlo error are 95% normal intervals.
Z, BAND = 1.96, "±1.96 MCSE"
# Up to this many points each get a marker or a printed value. More would crowd the panel.
SPARSE = 12
# A figure with more panels is slow and unreadable. ArviZ has the same default limit.
_MAX_PANELS = 40


def text(label: object) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return str(label).replace("$", r"\$")


def ink() -> ColorType:
    """Give the style's colour for marks."""
    import matplotlib as mpl

    return mpl.rcParams["text.color"]


def make_axes(ax: Panels | None, count: int, columns: int, size: tuple[float, float]) -> list[Axes]:
    """Check the given axes, or make a figure with `count` panels, each of `size` inches."""
    if ax is not None:
        given = list(np.array(ax, object).ravel())
        if len(given) < count:
            raise ValueError(f"This figure has {count} panel(s), but ax holds {len(given)} axes.")
        return given[:count]
    if count > _MAX_PANELS:
        raise ValueError(
            f"This figure would have {count} panels. Select fewer with var_names or coords, or "
            "pass that many axes as ax."
        )
    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = -(-count // columns)
    inches = (size[0] * columns, size[1] * rows + 0.5)
    # Styles with large type need more room.
    scale = max(1.0, plt.rcParams["font.size"] / 11)
    _, axes = plt.subplots(
        rows, columns, figsize=np.multiply(inches, scale), layout="constrained", squeeze=False
    )
    for spare in axes.ravel()[count:]:
        spare.remove()
    return list(axes.ravel()[:count])


def finish(axes: Sequence[Axes], own_figure: bool) -> Axes | Array:
    """Add one legend for all panels, and return one Axes or an array of them.

    In a figure made by `make_axes` (`own_figure`), the legend goes under the panels. In the user's
    figure the legend belongs to the first panel, so that the user's layout is left alone.
    """
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries and own_figure:
        figure = axes[0].figure
        # Count the entries that fit in a row. In units of the font size, a character is about
        # 0.62 wide, and an entry's symbol and padding about 4.
        fit = int(
            figure.bbox.width / figure.dpi * 72 / (0.62 * max(map(len, entries)) + 4) / _font()
        )
        rows = -(-len(entries) // max(fit, 1))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            frameon=False,
            ncols=-(-len(entries) // rows),
            fontsize=_font(),
        )
    elif entries:
        # A map has no empty corner, so its legend goes underneath.
        below: Style = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, -0.17),
            "ncols": 4,
            "frameon": False,
        }
        is_map = any(getattr(drawn, "colorbar", None) for drawn in axes[0].collections)
        place: Style = {**below, "columnspacing": 0.8, "handletextpad": 0.2} if is_map else {}
        axes[0].legend(entries.values(), entries, fontsize="small", **place)
    return axes[0] if len(axes) == 1 else np.array(axes, object)


def _font() -> float:
    """Give the legend's font size, in points."""
    import matplotlib as mpl

    return 0.9 * float(mpl.rcParams["font.size"])


def label_axis(ax: Axes, which: str, name: str, values: Array) -> None:
    """Name an axis, and give it a log scale with plain numbers if `values` are geometric."""
    from matplotlib import ticker

    ax.set(**{f"{which}label": text(name)})
    if is_logarithmic(values):
        ax.set(**{f"{which}scale": "log"})
        axis, decades = getattr(ax, f"{which}axis"), np.log10(values.max() / values.min())
        if decades < 0.7:
            axis.set_major_locator(ticker.MaxNLocator(5))
        else:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1,)))
        axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axis.set_minor_formatter(ticker.NullFormatter())


def mark(ax: Axes, x: ArrayLike, y: ArrayLike, marker: str, size: float, label: str) -> None:
    """Draw markers that show on any background."""
    ax.plot(
        x,
        y,
        linestyle="none",
        marker=marker,
        markersize=size,
        markerfacecolor="white",
        markeredgecolor="black",
        markeredgewidth=1,
        clip_on=False,
        zorder=6,
        label=label,
    )


def draw_curve(
    ax: Axes, x: Array, y: Array, mcse: Array | None, label: str | None, color: str
) -> None:
    """Draw a line, with a band for its Monte Carlo error."""
    ax.plot(x, y, color=color, marker="o" if len(x) <= SPARSE else None, markersize=3, label=label)
    if mcse is not None:
        reach = Z * np.where(np.isfinite(mcse), mcse, np.nan)
        ax.fill_between(x, y - reach, y + reach, color=color, alpha=0.35, linewidth=0, label=BAND)
