"""The robustness plot: a Bayes factor between two models, as a prior changes.

`plot_bayes_factor` draws this figure when it is given the result of `bayes_factor` along one
hyperparameter.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_multiis.display.chart import Chart
from pymc_multiis.display.drawing import BAND, Panels, Z, finish, ink, make_axes, mark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Jeffreys's grades, in the words of Lee and Wagenmakers (2013).
_GRADES = {1: "anecdotal", 3: "moderate", 10: "strong", 30: "very strong", 100: "extreme"}
# The exponential of a larger log Bayes factor would soon overflow, at about 709.
_MAX_LOG = 700
# With a larger MCSE of the log Bayes factor, the band spans over eight decades and hides the curve.
_MAX_MCSE = 5


def plot_robustness(chart: Chart, best: int | None, ax: "Panels | None") -> "Axes":
    """Draw the Bayes factor along the one column of `chart`, with a star at `best`."""
    view, (column,) = chart.view, chart.columns
    (panel,) = make_axes(ax, 1, 1, (6.8, 4.0))
    x, reliable = chart[column], view["reliable"].astype(bool)
    logs = view["log_bf"].clip(-_MAX_LOG, _MAX_LOG)
    reach = Z * np.where(view["mcse_log_bf"] < _MAX_MCSE, view["mcse_log_bf"], np.nan)
    values, low, high = np.exp([logs, logs - reach, logs + reach])
    baseline = chart.stored("baseline", column)
    for i, (name, own) in enumerate(chart.curves.items()):
        index, color = own[np.argsort(x[own])], f"C{i}"
        if chart.ticks:
            panel.errorbar(x, values, [values - low, high - values], fmt="o", label=BAND)
        else:
            panel.plot(x[index], values[index], color=color, label=name or None)
            band = (x[index], low[index], high[index])
            panel.fill_between(*band, color=color, alpha=0.35, linewidth=0, label=BAND)
        chart.mark_curve(panel, column, index, reliable, values, color)
        if len(chart.curves) == 1 and chart.in_sight(column, baseline).all():
            height = np.exp(np.interp(baseline[0], x[index], logs[index]))
            mark(panel, baseline, height, "s", 7, f"Your prior: {height:.3g}")
    if best is not None:
        mark(panel, x[best], values[best], "*", 13, f"Maximum: {values[best]:.3g}")
    shown = (
        values[reliable & np.isfinite(values)] if reliable.any() else values[np.isfinite(values)]
    )
    _draw_grades(panel, shown.min(initial=1) / 1.6, shown.max(initial=1) * 1.9)
    finish([panel], ax is None)
    return panel


def _draw_grades(ax: "Axes", low: float, high: float) -> None:
    """Set a log axis from `low` to `high`, and shade and name the grades of evidence on it."""
    from matplotlib import ticker

    ax.set(yscale="log", ylim=(low, high), ylabel="Bayes factor, first model against second")
    ax.grid(False)
    ax.axhline(1, color=ink(), linewidth=0.8)
    ticks: dict[float, str] = {}
    for depth, (start, stop) in enumerate(zip(_GRADES, [*_GRADES, 1e300][1:], strict=True)):
        ticks |= {start: f"{start}", 1 / start: f"1/{start}" if depth else "1"}
        for ends in ((start, stop), (1 / stop, 1 / start)):
            bottom, top = max(ends[0], low), min(ends[1], high)
            if top > bottom:
                ax.axhspan(bottom, top, color="0.5", alpha=0.05 * depth, linewidth=0, zorder=0)
            # A band is named only if it is tall enough to hold the text.
            if np.log(top / bottom) > 0.05 * np.log(high / low):
                middle, beside = np.sqrt(bottom * top), ax.get_yaxis_transform()
                ax.text(1.01, middle, _GRADES[start], transform=beside, va="center", size="small")
    if low > 1e-3 and high < 1e3:
        ticks = {at: name for at, name in ticks.items() if low <= at <= high}
        ax.set_yticks(list(ticks), list(ticks.values()))
        ax.yaxis.set_minor_locator(ticker.NullLocator())
