"""Tables in the manner of `az.summary`."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.display.rounding import Table
from pymc_multiis.display.view import Element, View
from pymc_multiis.formats import SCREEN, SPANS
from pymc_multiis.text import Names, choices, reasons, short

# The shift is the largest of many, so the usual two standard errors would be passed by chance.
_BEYOND = 3.0


def summary(
    sweep: xr.DataTree | xr.Dataset,
    var_names: Names = None,
    *,
    filter_vars: Literal["like", "regex"] | None = None,
    coords: Mapping[str, object] | None = None,
    kind: Literal["posterior", "bayes_factor", "sensitivity", "report", "screen"] | None = None,
    reference: float | Mapping[str, float] = 0,
    round_to: int | Literal["auto", "none"] | None = "auto",
) -> pd.DataFrame:
    """Tabulate a sweep, or a part of one taken with ``sel``.

    Parameters
    ----------
    sweep : xarray.DataTree or xarray.Dataset
        From `sweep`, `screen`, `MultiIS.average` or `bayes_factor`.
    var_names, filter_vars, coords
        Select variables and labels, as in ``az.summary``.
    kind : {"posterior", "bayes_factor", "sensitivity", "report", "screen"}, optional
        - "posterior", the usual default, has a row for each grid point and variable.
        - "bayes_factor", the default where there are no variables, has one for each grid point.
        - "sensitivity" has one for each variable: the lowest and highest mean over the reliable
          points, where they lie, the ``shift`` between them in posterior sds, and whether it is
          ``beyond_mcse``.
        - "report" is for a reviewer. For each point and variable it has the mean, the interval,
          the ``change`` from the baseline in the baseline's posterior sds, and whether the interval
          ``flips``: lies above, below or across `reference` where the baseline's does not.
        - "screen", the default for a screen, ranks the priors by the largest such ``change`` that
          each makes. A width that is out of reach makes its row unreliable, and is named.
    reference : float or mapping
        For "report": one value, or one for each variable, with 0 for the rest.
    round_to : int, "auto" or "none"
        "auto" rounds for display only, to the first digit of each MCSE. An integer rounds the
        values to that many decimals.

    Returns
    -------
    pandas.DataFrame
    """
    view = View(sweep, coords)
    screened = SCREEN in view.tree.attrs and "prior" in view.hyperparameters
    usual = "posterior" if "mean" in view.tree.children else "bayes_factor"
    by_element: dict[str, Callable[[View, list[Element]], pd.DataFrame]] = {
        "posterior": _posterior,
        "sensitivity": _sensitivity,
        "report": partial(_report, reference=reference),
        "screen": ranked_priors,
    }
    chosen = kind or ("screen" if screened else usual)
    if chosen == "bayes_factor":
        table = _bayes_factors(view)
    elif chosen == "screen" and not screened:
        raise ValueError("kind='screen' takes the result of pmi.screen. Try kind='report'.")
    elif chosen in by_element:
        table = by_element[chosen](view, list(view.elements(var_names, filter_vars)))
    else:
        raise ValueError(f"kind must be one of {['bayes_factor', *by_element]}, not {kind!r}.")
    table = Table(table) if round_to == "auto" else table
    table.attrs |= {key: value for key, value in view.tree.attrs.items() if key == "note"}
    if round_to == "auto":
        return table
    if round_to is None or str(round_to).lower() == "none":
        return table
    if not isinstance(round_to, int | np.integer):
        raise ValueError(f"round_to must be an integer, 'auto' or 'none', not {round_to!r}.")
    return table.round(round_to)


def _index(levels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(levels) if levels.shape[1] > 1 else pd.Index(levels.iloc[:, 0])


def _quantile_names(probabilities: Array) -> list[str]:
    if len(probabilities) == 2 and np.isclose(probabilities.sum(), 1):
        return [f"eti{100 * np.ptp(probabilities):.4g}_{end}" for end in ("lb", "ub")]
    return [f"q{100 * probability:.6g}" for probability in probabilities]


def _by_point_and_element(
    view: View,
    elements: list[Element],
    cells: dict[str, Array],
    by_point: dict[str, Array],
    kind: str,
) -> pd.DataFrame:
    """Tabulate `cells` (points, elements), then what is the same for a point, then the verdict."""
    points, (reliable, reason) = view.points(), view.verdict(kind)
    by_point = by_point | {"reliable": reliable} | ({} if reliable.all() else {"reason": reason})
    table = {name: values.ravel() for name, values in cells.items()}
    table |= {name: values.repeat(len(elements)) for name, values in by_point.items()}
    labels = [element.label for element in elements] * len(points)
    if not view.dims:
        return pd.DataFrame(table, index=labels)
    levels = points.loc[points.index.repeat(len(elements))]
    levels.insert(levels.shape[1], "variable", labels, allow_duplicates=True)
    return pd.DataFrame(table, index=_index(levels))


def _posterior(view: View, elements: list[Element]) -> pd.DataFrame:
    ends = _quantile_names(view.probabilities)
    cells: dict[str, Array] = {}
    for prefix in ("", "mcse_"):
        cells |= {prefix + name: view.of_all(prefix + name, elements) for name in ("mean", "sd")}
        if ends:
            values = view.of_all(f"{prefix}quantile", elements).reshape(-1, len(ends))
            cells |= {prefix + name: column for name, column in zip(ends, values.T, strict=True)}
    by_point = {"ess": view["diagnostics/ess_mcmc"], "pareto_k": view["pareto_k"]}
    table = _by_point_and_element(view, elements, cells, by_point, "expectations")
    if "hyperposterior" not in view.tree.children:
        return table
    own = view.tree["hyperposterior"].to_dataset()[["mean", "sd", "mcse_mean"]].to_dataframe()
    own = own[["mean", "sd", "mcse_mean"]].dropna().assign(**table.iloc[0]["ess":])
    return pd.concat([table, own])


def _report(
    view: View, elements: list[Element], reference: float | Mapping[str, float]
) -> pd.DataFrame:
    change, mcse = view.changes(elements)
    if len(view.probabilities) < 2:
        raise ValueError(
            "A report needs an interval. Sweep again with two quantiles, or the default."
        )
    levels = np.full(len(elements), 0.0 if isinstance(reference, Mapping) else reference, float)
    if isinstance(reference, Mapping):
        known = list(view.tree["mean"].data_vars)
        for name in set(reference) - {*known, *(element.label for element in elements)}:
            raise ValueError(
                f"reference names {name!r}, which is no variable. {choices(name, map(str, known))}"
            )
        levels[:] = [reference.get(e.label, reference.get(e.name, 0)) for e in elements]

    def side(ends: Array) -> Array:
        return np.asarray(1 * (ends[..., 0] > levels) - (ends[..., -1] < levels))

    ends, (low, high) = (
        view.of_all("quantile", elements),
        _quantile_names(view.probabilities[[0, -1]]),
    )
    cells = {"mean": view.of_all("mean", elements), low: ends[..., 0], high: ends[..., -1]}
    cells |= {"change": change, "mcse_change": mcse}
    cells["flips"] = side(ends) != side(view.of_all("baseline_quantile", elements))
    return _by_point_and_element(view, elements, cells, {}, "change")


def ranked_priors(view: View, elements: list[Element]) -> pd.DataFrame:
    """Find the largest change that each prior of a screen makes, largest first."""
    (change, mcse), (reliable, reason) = view.changes(elements), view.verdict("change")
    points, rows = view.points(), {}
    for prior, own in points.groupby("prior", sort=False):
        index = own.index.to_numpy()
        # With no reliable width, the estimate still says where to look.
        kept = index[reliable[index]] if reliable[index].any() else index
        sizes = np.nan_to_num(np.abs(change[kept]), nan=-1)
        i, j = np.unravel_index(sizes.argmax(), sizes.shape)
        row = {"change": change[kept[i], j], "mcse_change": mcse[kept[i], j]}
        row |= {"variable": elements[j].label, "width": points["width"][kept[i]]}
        far = [f"width {short(points['width'][k])}: {reason[k]}" for k in index if not reliable[k]]
        rows[prior] = row | {"reliable": not far, "reason": ". ".join(far)}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("prior")
    table = table.sort_values("change", key=abs, ascending=False, kind="stable")
    return table.drop(columns="reason") if reliable.all() else table


def _bayes_factors(view: View) -> pd.DataFrame:
    table = {name: view[name] for name in ("log_bf", "mcse_log_bf")}
    with np.errstate(over="ignore", invalid="ignore"):
        table["bf"] = np.exp(table["log_bf"])
        table["mcse_bf"] = table["bf"] * table["mcse_log_bf"]
    if "log_evidence" in view.root:
        table |= {name: view[name] for name in ("log_evidence", "mcse_log_evidence")}
    if not view.between_models:
        table["ess"] = view["diagnostics/ess_mcmc"]
        table |= {name: view[name] for name in ("pareto_k", "extrapolated")}
    table["reliable"] = view["reliable"]
    if not table["reliable"].all():
        table["reason"] = view["reason"]
    points = view.points()
    return pd.DataFrame(table, index=_index(points) if points.shape[1] else None)


def _sensitivity(view: View, elements: list[Element]) -> pd.DataFrame:
    reliable, reason = view.verdict("expectations")
    points, kept = view.points(), np.flatnonzero(reliable) if reliable.any() else np.zeros(1, int)
    means = view.of_all("mean", elements)[kept]
    ends = kept[np.array([means.argmin(axis=0), means.argmax(axis=0)])]

    def at_ends(group: str) -> Array:
        return np.take_along_axis(view.of_all(group, elements), ends, axis=0)

    mean, mcse = at_ends("mean"), at_ends("mcse_mean")
    # A sum bounds the error of a difference, however its two terms are correlated.
    shift, error = mean[1] - mean[0], mcse.sum(axis=0)
    if "change" in view.tree.children:
        error = np.fmin(error, at_ends("mcse_change").sum(axis=0))
    # The sweep knows it exactly, unless a selection has moved the ends.
    spans = json.loads(view.tree["diagnostics"].attrs.get(SPANS, "[]"))
    exact = {(low, high): mcse for low, high, mcse in spans}
    error = np.array([exact.get((low, high), e) for low, high, e in zip(*mean, error, strict=True)])
    error, spread = error * (ends[0] != ends[1]), np.sqrt(np.mean(at_ends("sd") ** 2, axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"shift": np.where(shift == 0, 0.0, shift / spread)}
        columns["mcse_shift"] = np.where(error == 0, 0.0, error / spread)
    columns["beyond_mcse"] = shift > _BEYOND * error
    for i, name in enumerate(("min", "max")):
        columns |= {f"mean_{name}": mean[i], f"mcse_mean_{name}": mcse[i]}
        columns |= {f"{column}_at_{name}": points[column].to_numpy()[ends[i]] for column in points}
    table = pd.DataFrame(columns, index=[element.label for element in elements])
    if reliable.any():
        return table
    blank = pd.DataFrame(np.nan, table.index, table.columns)
    return blank.assign(beyond_mcse=False, reliable=False, reason=reasons(*reason))
