"""`summary`, the one entry to all tables, and the tables of a sweep.

The tables follow ``az.summary``. Screens, averages and Bayes factors between models are all stored
as sweeps, and are tabulated here. The tables of other results are in `results`.
"""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis import compat
from pymc_multiis.core.arrays import Array
from pymc_multiis.display.results import Kind, kind_of, result_tree
from pymc_multiis.display.rounding import ERRORS, Errors, Table, rounded
from pymc_multiis.display.view import Element, Reference, View, quantile_names, row_index, side
from pymc_multiis.formats import POINTS, SCREEN, SPANS, check_format
from pymc_multiis.text import Names, reasons, short
from pymc_multiis.thresholds import CLEAR_OF_VALUE

# A table of more things left out than the first number shows only the second number of them.
_MANY_POINTS, _FEW_POINTS = 100, 10


def summary(
    sweep: compat.Fit | xr.Dataset | xr.DataArray | pd.DataFrame,
    var_names: Names = None,
    *,
    filter_vars: Literal["like", "regex"] | None = None,
    coords: Mapping[str, object] | None = None,
    kind: Literal["posterior", "bayes_factor", "sensitivity", "report", "screen", "influence"]
    | None = None,
    reference: float | Mapping[str, float] = 0,
    round_to: int | Literal["auto", "none"] | None = "auto",
) -> pd.DataFrame:
    """Tabulate any result of this package, or a part of one taken with ``sel``.

    Parameters
    ----------
    sweep : xarray object, arviz.InferenceData or pandas.DataFrame
        The result, as it was returned or as it was reopened from netCDF or zarr.

        - From `sweep`, `screen`, `leave_out`, `average`, `power_scale` or `bayes_factor`: see
          `kind`.
        - From `evidence` or `ratios`: a row for each run, with its estimate and verdict.
        - From `compare`: a row for each model.
        - From `tipping_points`: a row for each crossing, if any, and the conclusion as a note.
        - From `worst_case`: a row for each end, with the widths that give it.
        - From `empirical_bayes`: a row for each hyperparameter.
        - From `plan`: the draws that each run needs, and the advice as a note.
        - From `overlap`: a row for each run's draws, and a column for each run they are taken for.
        - From `sample`, `combine` or `refine`: each run's point, chains, draws per chain and
          divergences. The count is missing where the sampler does not record divergences.
        - From `resample`: the mean, sd and interval of each variable, with rough MCSEs, and the
          importance ESS and verdict of the weights.
    var_names, filter_vars, coords
        Select variables and labels of a sweep or a resampled fit, as in ``az.summary``.
    kind : {"posterior", "bayes_factor", "sensitivity", "report", "screen", "influence"}, optional
        Which table to make of a sweep. Every other result has just one table.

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
        - "influence", the default for `leave_out`, is "report" with each ``elpd``, sorted by the
          largest change. Of more than a hundred things left out, it has the first ten.
    reference : float or mapping
        For "report": one value, or one for each variable, with 0 for the rest. A probability has no
        interval, and flips if it crosses its reference, which is a half unless one is given.
    round_to : int, "auto" or "none"
        "auto" rounds for display only, to the first digit of each MCSE. An integer rounds the
        values to that many decimals.

    Returns
    -------
    pandas.DataFrame
        A note that is printed under the table is also in ``attrs["note"]``.

    Examples
    --------
    >>> pmi.summary(sweep.isel(mu__sigma=[0, -1]), "mu", kind="report")
    """
    tree = result_tree(sweep)
    check_format(tree.attrs, "This result")
    if (other := kind_of(tree)) is not None:
        given = {"var_names": var_names, "filter_vars": filter_vars, "coords": coords, "kind": kind}
        is_default = np.isscalar(reference) and reference == 0
        table = _other_table(other, tree, given | {"reference": None if is_default else reference})
    else:
        _check_is_sweep(tree, type(sweep).__name__)
        table = _sweep_table(View(tree, coords), var_names, filter_vars, kind, reference)
    notes = {key: text for key, text in (tree.attrs | table.attrs).items() if key == "note"}
    errors = table.attrs.pop(ERRORS, None)
    table = Table.of(table, errors) if round_to == "auto" else table
    table.attrs |= notes
    if round_to in ("auto", None) or str(round_to).lower() == "none":
        return table
    if not isinstance(round_to, int | np.integer):
        raise ValueError(f"round_to must be an integer, 'auto' or 'none', not {round_to!r}.")
    return table.round(round_to)


def _other_table(kind: Kind, tree: xr.DataTree, arguments: Mapping[str, object]) -> pd.DataFrame:
    """Tabulate a result that is not a sweep, and refuse the `arguments` that do not apply to it."""
    given = {name: value for name, value in arguments.items() if value is not None}
    if odd := [name for name in given if name not in kind.arguments]:
        raise ValueError(
            f"The summary of {kind.name} takes no {' or '.join(odd)}. Leave that out, and select "
            "rows or columns from the table."
        )
    return kind.tabulate(tree, **given)


def _check_is_sweep(tree: xr.DataTree, container: str) -> None:
    """Say what to do with an ordinary fit, with part of a result, and with any other object."""
    if "posterior" in tree.children or "draw" in tree.dims:
        raise TypeError(
            "This is an ordinary fit, and not a sweep or another result of this package. To see "
            "which priors matter, use pmi.summary(pmi.screen(fit)). To summarise the fit's own "
            "draws, use az.summary(fit)."
        )
    if not tree.children and {"multiis_format", "importance_ess"} & set(tree.attrs):
        raise TypeError(
            "This is only the root of a result, without its groups. Reopen the file with "
            "xarray.open_datatree, since open_dataset reads one group."
        )
    if "log_bf" not in tree.data_vars or not (tree.children or POINTS in tree.attrs):
        raise TypeError(
            f"This {container} is not a sweep, nor another whole result of this package. Make one "
            "with pmi.sweep(fit, grid), or reopen a file with xarray.open_datatree."
        )


def _sweep_table(
    view: View,
    var_names: Names,
    filter_vars: str | None,
    kind: str | None,
    reference: float | Mapping[str, float],
) -> pd.DataFrame:
    """Make the table of that `kind` for a sweep, or the usual table if `kind` is None."""
    screened = SCREEN in view.tree.attrs and "prior" in view.hyperparameters
    usual = "posterior" if "mean" in view.tree.children else "bayes_factor"
    by_element: dict[str, Callable[[View, list[Element]], pd.DataFrame]] = {
        "posterior": _posterior,
        "sensitivity": _sensitivity,
        "report": partial(_report, reference=reference),
        "screen": ranked_priors,
        "influence": partial(_influence, reference=reference),
    }
    if "elpd" in view.root and "mean" in view.tree.children and len(view.probabilities) > 1:
        usual = "influence"
    chosen = kind or ("screen" if screened else usual)
    if chosen == "bayes_factor":
        return _bayes_factors(view)
    if chosen == "screen" and not screened:
        raise ValueError("kind='screen' takes the result of pmi.screen. Try kind='report'.")
    if chosen not in by_element:
        raise ValueError(f"kind must be one of {['bayes_factor', *by_element]}, not {kind!r}.")
    return by_element[chosen](view, list(view.elements(var_names, filter_vars)))


def _by_point_and_element(
    view: View,
    elements: list[Element],
    cells: dict[str, Array],
    by_point: dict[str, Array],
    kind: str,
) -> pd.DataFrame:
    """Make a table with a row for each grid point and element.

    The columns are the `cells` (points, elements), then the values `by_point`, and then the verdict
    on that `kind` of estimate.
    """
    points, (reliable, reason) = view.points(), view.verdict(kind)
    by_point = by_point | {"reliable": reliable} | ({} if reliable.all() else {"reason": reason})
    table = {name: values.ravel() for name, values in cells.items()}
    table |= {name: values.repeat(len(elements)) for name, values in by_point.items()}
    labels = [element.label for element in elements] * len(points)
    if not view.dims:
        return pd.DataFrame(table, index=labels)
    levels = points.loc[points.index.repeat(len(elements))]
    levels.insert(levels.shape[1], "variable", labels, allow_duplicates=True)
    return pd.DataFrame(table, index=row_index(levels))


def _posterior(view: View, elements: list[Element]) -> pd.DataFrame:
    """Tabulate the posterior at each point. An average adds a row for each hyperparameter."""
    ends = quantile_names(view.probabilities)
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


def _report(view: View, elements: list[Element], reference: Reference) -> pd.DataFrame:
    """Tabulate each change from the baseline, and whether the conclusion flips."""
    (change, mcse), flags = view.changes(elements), view.are_probabilities(elements)
    ends, levels = view.intervals(elements), view.references(elements, reference)
    cells = {"mean": view.of_all("mean", elements)}
    if flags.any():
        cells["mcse_mean"] = view.of_all("mcse_mean", elements)
    if not flags.all():
        names = quantile_names(view.probabilities[[0, -1]])
        cells |= {name: np.where(flags, np.nan, ends[..., i]) for i, name in enumerate(names)}
    cells |= {"change": change, "mcse_change": mcse}
    cells["flips"] = side(ends, levels) != side(view.intervals(elements, "baseline_"), levels)
    of_points = {name: view[name] for name in ("elpd", "mcse_elpd") if name in view.root}
    if of_points:
        # A missing constant spoils the elpd alone, which must not then stand in a reliable row.
        spoilt = view.verdict("change")[0] & ~view["reliable"]
        of_points = {name: np.where(spoilt, np.nan, own) for name, own in of_points.items()}
    table = _by_point_and_element(view, elements, cells, of_points, "change")
    errors = {"mean": view.of_all("mcse_mean", elements)}
    if not flags.all():
        errors |= dict(
            zip(names, np.moveaxis(view.intervals(elements, "mcse_"), -1, 0), strict=True)
        )
    table.attrs[ERRORS] = Errors.of({n: (cells[n], own) for n, own in errors.items()})
    if not of_points:
        return table
    rows = np.arange(len(table)).reshape(-1, len(elements))
    return table.iloc[rows[by_influence(view, elements)].ravel()]


def _influence(view: View, elements: list[Element], reference: Reference) -> pd.DataFrame:
    """Tabulate what was left out, most influential first. Of very many, only the first few."""
    table, count = _report(view, elements, reference), view.root["log_bf"].size
    notes = [view.tree.attrs.get("note", "")]
    if count > _MANY_POINTS:
        flips, unknown = (
            flags.to_numpy().reshape(count, -1).any(axis=1).sum()
            for flags in (table["flips"] & table["reliable"], ~table["reliable"])
        )
        table = table.iloc[: _FEW_POINTS * len(elements)]
        notes.append(
            f"These are the {_FEW_POINTS} most influential of {count:,}. In all, {flips:,} flip a "
            f"conclusion and {unknown:,} are unreliable. kind='report' lists every one."
        )
    if "elpd_total" in view.root and not view.root["elpd_total"].ndim:
        total, mcse, se = (view.root[f"{p}elpd_total"].item() for p in ("", "mcse_", "se_"))
        doubt = "" if view.tree["reliable"].all() else " It has unreliable terms."
        notes.append(
            f"The total elpd is {rounded(total, mcse)} (MCSE {mcse:.2g}, SE {se:.2g}).{doubt}"
        )
    table.attrs["note"] = " ".join(filter(None, notes))
    return table


def by_influence(view: View, elements: list[Element]) -> Array:
    """Order the points by the largest change that each makes to `elements`, largest first."""
    sizes = np.nan_to_num(np.abs(view.changes(elements)[0]), nan=0.0).max(axis=1)
    return np.argsort(-sizes, kind="stable")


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
    """Tabulate the Bayes factor at each point. Its MCSE is by the delta method, from the log."""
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
    return pd.DataFrame(table, index=row_index(points) if points.shape[1] else None)


def _sensitivity(view: View, elements: list[Element]) -> pd.DataFrame:
    """Tabulate how far each mean ranges over the reliable points.

    The ``shift`` is (highest mean - lowest mean) / sd, where sd is the root mean square of the
    posterior sds at those two points. If no point is reliable, the table holds only the reasons.
    """
    reliable, reason = view.verdict("expectations")
    points, kept = view.points(), np.flatnonzero(reliable) if reliable.any() else np.zeros(1, int)
    means = view.of_all("mean", elements)[kept]
    ends = kept[np.array([means.argmin(axis=0), means.argmax(axis=0)])]

    def at_ends(group: str) -> Array:
        return np.take_along_axis(view.of_all(group, elements), ends, axis=0)

    mean, mcse = at_ends("mean"), at_ends("mcse_mean")
    # The sum of two MCSEs bounds the MCSE of a difference, however the terms are correlated.
    shift, error = mean[1] - mean[0], mcse.sum(axis=0)
    if "change" in view.tree.children:
        error = np.fmin(error, at_ends("mcse_change").sum(axis=0))
    # The sweep stores the MCSE of each range itself, which applies unless a selection has changed
    # the lowest or the highest mean.
    spans = json.loads(view.tree["diagnostics"].attrs.get(SPANS, "[]"))
    exact = {(low, high): mcse for low, high, mcse in spans}
    error = np.array([exact.get((low, high), e) for low, high, e in zip(*mean, error, strict=True)])
    error = np.where(ends[0] == ends[1], 0.0, error)
    spread = np.sqrt(np.mean(at_ends("sd") ** 2, axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"shift": np.where(shift == 0, 0.0, shift / spread)}
        columns["mcse_shift"] = np.where(error == 0, 0.0, error / spread)
    columns["beyond_mcse"] = shift > CLEAR_OF_VALUE * error
    for i, name in enumerate(("min", "max")):
        columns |= {f"mean_{name}": mean[i], f"mcse_mean_{name}": mcse[i]}
        columns |= {f"{column}_at_{name}": points[column].to_numpy()[ends[i]] for column in points}
    table = pd.DataFrame(columns, index=[element.label for element in elements])
    if reliable.any():
        return table
    blank = pd.DataFrame(np.nan, table.index, table.columns)
    return blank.assign(beyond_mcse=False, reliable=False, reason=reasons(*reason))
