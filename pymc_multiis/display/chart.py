"""Laying out a sweep's points as curves, maps or scatters, with the marks on them.

A grid may be a product or a list of points, over numbers or labels. `Chart` works out which, so
that each figure of a sweep only has to choose the values to draw.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_multiis.core.arrays import Array, stretches
from pymc_multiis.display.drawing import BAND, HATCH, Style, Z, ink, label_axis, mark, text
from pymc_multiis.display.view import View
from pymc_multiis.points.geometry import is_logarithmic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable


def cell_edges(values: Array) -> Array:
    """Find the borders between sorted values, halfway on the log scale if they are geometric."""
    middles = (
        np.sqrt(values[1:] * values[:-1])
        if is_logarithmic(values)
        else (values[1:] + values[:-1]) / 2
    )
    return np.concatenate([values[:1], middles, values[-1:]])


def _colour_levels(values: Array, reliable: Array) -> tuple[Array, str]:
    """Choose contour levels, and the colour bar's ``extend`` for the values beyond them.

    The levels span only the reliable values, since one wild estimate would flatten the rest of the
    map. If too few reliable values differ to draw contours, the levels span all values.
    """
    from matplotlib.ticker import MaxNLocator

    shown, trusted = np.ma.compressed(values), np.ma.compressed(values[reliable])
    if len(np.unique(trusted)) < 4:
        trusted = shown if len(shown) else np.zeros(1)
    levels = np.asarray(MaxNLocator(10).tick_values(trusted.min(), trusted.max()))
    below, above = (shown < levels[0]).any(), (shown > levels[-1]).any()
    if below:
        return levels, "both" if above else "min"
    return levels, "max" if above else "neither"


@dataclass(frozen=True)
class Chart:
    """The points of a sweep, arranged for drawing.

    `points` has a row for each grid point. `columns` names the hyperparameters that vary, which
    become the axes, and `regular` says whether the points are a full product of their values.

    Hyperparameters whose values are labels are drawn in one of two ways. If a number varies too,
    each combination of labels is a curve, and `curves` maps its name to its rows. If only labels
    vary, their combinations are positions along one axis, and `ticks` names those positions.
    """

    view: View
    points: pd.DataFrame
    columns: list[str]
    regular: bool
    curves: dict[str, Array]
    ticks: list[str]

    @classmethod
    def of(cls, view: View) -> Chart:
        """Work out the axes and the curves from the hyperparameters that vary in `view`."""
        points = view.points()
        if not points.shape[1]:
            raise ValueError("No hyperparameter is left to plot against. Select without drop=True.")
        counts = points.nunique()
        columns = list(counts.index[counts > 1]) or list(points.columns[:1])
        regular = len(points.drop_duplicates()) == np.prod(counts[columns].to_numpy(float))
        labelled = [column for column in columns if points[column].dtype.kind not in "fiu"]
        numeric, whole = [c for c in columns if c not in labelled], {"": np.arange(len(points))}
        if not labelled:
            return cls(view, points, columns, regular, whole, [])
        codes, texts = pd.factorize(points[labelled].astype(str).agg(", ".join, axis=1))
        name = ", ".join(labelled)
        if not numeric:
            return cls(view, points.assign(**{name: codes}), [name], False, whole, list(texts))
        curves = {text(f"{name} = {t}"): np.flatnonzero(codes == i) for i, t in enumerate(texts)}
        return cls(view, points, numeric, regular, curves, [])

    @property
    def is_map(self) -> bool:
        """Whether two numbers vary, and nothing else."""
        return len(self.columns) == 2 and len(self.curves) == 1

    def stored(self, kind: str, column: str) -> Array:
        """Give the positions of the runs or of the baseline along a column, or NaN if unknown.

        `kind` is "skeleton" or "baseline".
        """
        if not self.ticks:
            return self.view.stored(kind, column)
        parts = np.broadcast_arrays(*(self.view.stored(kind, c) for c in column.split(", ")))
        texts = [", ".join(map(str, labels)) for labels in zip(*parts, strict=True)]
        return np.array([self.ticks.index(t) if t in self.ticks else np.nan for t in texts])

    def peak(self, values: Array, reliable: Array) -> int | None:
        """Find the highest reliable point, if it has reliable neighbours on every side.

        Otherwise the true maximum may lie beyond the reliable points, and the result is None.
        """
        usable = reliable & np.isfinite(values)
        best = int(np.argmax(np.where(usable, values, -np.inf)))
        for column in self.columns:
            x = self[column]
            if self.regular:
                index = self.slice_through(best, column)
                sides = index[x[index] < x[best]][-1:], index[x[index] > x[best]][:1]
            else:
                sides = np.flatnonzero(x < x[best]), np.flatnonzero(x > x[best])
            if self.ticks or not all(usable[side].any() for side in sides):
                return None
        return best

    def __getitem__(self, column: str) -> Array:
        return np.asarray(self.points[column])

    def mark_curve(
        self, ax: Axes, column: str, index: Array, reliable: Array, y: Array, color: str = "C0"
    ) -> None:
        """Mark the unreliable parts of a curve `y` through `index`, and tick the skeleton."""
        x, bad = self[column][index], ~reliable[index]
        if len(self.curves) > 1 and bad.any():
            # Hatching would not show which of the curves is unreliable.
            ax.plot(x[bad], y[index][bad], "x", color=color, markersize=6)
            ax.plot([], [], "x", color=ink(), label="Unreliable")
        elif bad.any():
            edges = cell_edges(x)
            for start, stop in stretches(bad):
                ax.axvspan(edges[start], edges[stop], label="Unreliable", **HATCH)
        self.mark_skeleton(ax, column)

    def mark_skeleton(self, ax: Axes, column: str) -> None:
        """Mark the runs' values along the horizontal axis, and label that axis."""
        x = self[column]
        skeleton = np.unique(self.stored("skeleton", column))
        skeleton = skeleton[self.in_sight(column, skeleton)]
        if len(skeleton):
            ax.plot(
                skeleton,
                0 * skeleton,
                linestyle="none",
                marker="^",
                color=ink(),
                markersize=6,
                transform=ax.get_xaxis_transform(),
                clip_on=False,
                zorder=5,
                label="Fitted here",
            )
        label_axis(ax, "x", column, x)
        if self.ticks:
            slant: Style = {"rotation": 30, "ha": "right"} if len("".join(self.ticks)) > 24 else {}
            ax.set_xticks(range(len(self.ticks)), list(map(text, self.ticks)), **slant)
            ax.set_xlim(-0.5, len(self.ticks) - 0.5)

    def in_sight(self, column: str, values: Array) -> Array:
        """Say which `values` lie within the range that is drawn."""
        low, high = self[column].min(), self[column].max()
        slack = 1e-9 * max(abs(low), abs(high))
        return np.asarray((values >= low - slack) & (values <= high + slack))

    def slice_through(self, point: int, column: str) -> Array:
        """Give the rows that differ from row `point` only in `column`, sorted by that column."""
        others = self.points.drop(columns=column).to_numpy()
        index = np.flatnonzero((others == others[point]).all(axis=1))
        return np.asarray(index[np.unique(self[column][index], return_index=True)[1]])

    def held(self, point: int, column: str) -> str:
        """Write a title with the values that the slice through `point` holds fixed."""
        others = (f"{c} = {self[c][point]:.3g}" for c in self.columns if c != column)
        return text(", ".join(others))

    def draw_map(
        self, ax: Axes, values: Array, title: str, reliable: Array, cmap: str | None = None
    ) -> None:
        """Draw `values` over two columns: as contours on a product, or else as a scatter.

        Unreliable points are hatched, and the runs are marked.
        """
        x, y = (self[column] for column in self.columns)
        values = np.ma.masked_invalid(values)
        levels, extend = _colour_levels(values, reliable)
        drawn: ScalarMappable
        if self.regular and values.count():
            (xs, i), (ys, j) = (np.unique(v, return_inverse=True) for v in (x, y))
            surface, bad = np.ma.masked_all((len(ys), len(xs))), np.zeros((len(ys), len(xs)), bool)
            surface[j, i], bad[j, i] = values, ~reliable
            drawn = ax.contourf(xs, ys, surface, levels=levels, extend=extend, cmap=cmap)
            x_edges, y_edges = cell_edges(xs), cell_edges(ys)
            for row, flags in enumerate(bad):
                for start, stop in stretches(flags):
                    span = x_edges[[start, stop]]
                    ax.fill_between(
                        span, y_edges[row], y_edges[row + 1], label="Unreliable", **HATCH
                    )
        else:
            drawn = ax.scatter(x, y, c=values, vmin=levels[0], vmax=levels[-1], cmap=cmap)
            if not reliable.all():
                ax.scatter(x[~reliable], y[~reliable], s=130, label="Unreliable", **HATCH)
        ax.figure.colorbar(drawn, ax=ax, label=title, extend=extend)
        ax.grid(False)
        self.mark_points(ax, "skeleton", "o", 5)
        for which, column in zip("xy", self.columns, strict=True):
            label_axis(ax, which, column, self[column])

    def mark_points(self, ax: Axes, kind: str, marker: str, size: float) -> None:
        """Mark the "skeleton" or the "baseline" on a map."""
        x, y = (self.stored(kind, column) for column in self.columns)
        seen = self.in_sight(self.columns[0], x) & self.in_sight(self.columns[1], y)
        if seen.any():
            mark(ax, x[seen], y[seen], marker, size, kind.capitalize())


def draw_scatter(
    ax: Axes, chart: Chart, column: str, y: Array, mcse: Array | None, ok: Array
) -> None:
    """Draw points with error bars, and crosses for those that are not `ok`."""
    reach = (
        np.full(len(y), np.nan) if mcse is None else np.where(np.isfinite(mcse), Z * mcse, np.nan)
    )
    for where, style in (
        (ok, {"fmt": "o", "color": "C0", "label": None if mcse is None else BAND}),
        (~ok, {"fmt": "x", "color": "0.55", "label": "Unreliable"}),
    ):
        if where.any():
            ax.errorbar(chart[column][where], y[where], reach[where], markersize=4, **style)
    chart.mark_skeleton(ax, column)
