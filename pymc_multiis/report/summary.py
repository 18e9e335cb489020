"""Tables in the manner of `az.summary`."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.report.view import Element, Names, View
from pymc_multiis.text import short

# The shift is the largest of many, so the usual two standard errors would be passed by chance.
_BEYOND = 3.0


class _Table(pd.DataFrame):
    """Full precision, displayed to the digits that each row's standard errors support."""

    @property
    def _constructor(self) -> type["_Table"]:
        return _Table

    def _rounded(self) -> pd.DataFrame:
        shown = pd.DataFrame(self).astype(object)
        if not self.columns.is_unique:
            return pd.DataFrame(self)
        for name in self.select_dtypes(float).columns:
            errors = self.get(f"mcse_{name}")
            errors = np.full(len(self), np.nan) if errors is None else errors
            shown[name] = [_text(str(name), *pair) for pair in zip(self[name], errors, strict=True)]
        if all(map(pd.api.types.is_scalar, shown.index.names)):
            for level in range(shown.index.nlevels):
                shown = shown.rename(index=_distinct(shown.index.unique(level)), level=level)
        return shown

    def __repr__(self) -> str:
        return repr(self._rounded())

    def _repr_html_(self) -> str | None:
        return self._rounded()._repr_html_()


def _distinct(values: pd.Index) -> dict[float, str]:
    """Write the numbers among `values` as briefly as keeps them apart."""
    texts = {x: short(x) for x in values if isinstance(x, float)}
    for digits in range(5, 18):
        if len(set(texts.values())) < len(texts):
            texts = {x: f"{x:.{digits}g}" for x in texts}
    return texts


def _text(column: str, value: float, error: float) -> str:
    if not np.isfinite(value):
        return str(value)
    if column.endswith(("_at_min", "_at_max")):
        return short(value)
    if column == "ess":
        return f"{value:.0f}"
    if not 0 < error < np.inf:
        return (
            f"{value:#.2g}".rstrip(".")
            if value and column.startswith(("mcse_", "pareto_k"))
            else f"{value:.4g}"
        )
    last = int(f"{error:.1e}".partition("e")[2])
    if value and not -7 < last < 5:
        return f"{value:.{int(np.clip(np.floor(np.log10(abs(value))) - last, 0, 9))}e}"
    return f"{round(value, -last) + 0.0:.{int(np.clip(-last, 0, 7))}f}"


def summary(
    sweep: xr.DataTree,
    var_names: Names = None,
    *,
    filter_vars: Literal["like", "regex"] | None = None,
    coords: Mapping[str, Any] | None = None,
    kind: Literal["posterior", "bayes_factor", "sensitivity"] | None = None,
    round_to: int | Literal["auto", "none"] | None = "auto",
) -> pd.DataFrame:
    """Tabulate a sweep, or a part of one taken with ``sel``.

    Parameters
    ----------
    sweep : xarray.DataTree
    var_names, filter_vars, coords
        Select variables and labels, as in ``az.summary``.
    kind : {"posterior", "bayes_factor", "sensitivity"}, optional
        "posterior", the default unless the sweep has no variables, has a row for each grid point
        and variable. "bayes_factor" has one for each grid point. "sensitivity" has one for each
        variable: the lowest and highest mean over the reliable points, where they lie, the
        ``shift`` between them in posterior sds, and whether it is ``beyond_mcse``.
    round_to : int, "auto" or "none"
        "auto" rounds for display only, to the first digit of each MCSE. An integer rounds the
        values to that many decimals.

    Returns
    -------
    pandas.DataFrame
    """
    view = View(sweep, coords)
    kind = kind or ("posterior" if "mean" in view.tree.children else "bayes_factor")
    if kind == "bayes_factor":
        table = _bayes_factors(view)
    elif kind in ("posterior", "sensitivity"):
        elements = list(view.elements(var_names, filter_vars))
        table = (_posterior if kind == "posterior" else _sensitivity)(view, elements)
    else:
        raise ValueError(
            f"kind must be 'posterior', 'bayes_factor' or 'sensitivity', not {kind!r}."
        )
    if round_to == "auto":
        return _Table(table)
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


def _posterior(view: View, elements: list[Element]) -> pd.DataFrame:
    points, ends = view.points(), _quantile_names(view.probabilities)
    size = len(points) * len(elements)

    def columns(prefix: str) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for group, names in (("mean", ["mean"]), ("sd", ["sd"]), ("quantile", ends)):
            if names:
                values = np.stack(
                    [view.of(prefix + group, element) for element in elements], axis=1
                )
                found |= dict(
                    zip([prefix + n for n in names], values.reshape(size, -1).T, strict=True)
                )
        return found

    reliable = view["diagnostics/reliable_expectations"].astype(bool)
    by_point = {
        "ess": view["diagnostics/ess_mcmc"],
        "pareto_k": view["pareto_k"],
        "reliable": reliable,
    }
    if not reliable.all():
        by_point["reason"] = np.where(reliable, "", view["reason"])
    table = (
        columns("") | columns("mcse_") | {n: v.repeat(len(elements)) for n, v in by_point.items()}
    )
    labels = [element.label for element in elements] * len(points)
    if not view.dims:
        return pd.DataFrame(table, index=labels)
    levels = points.loc[points.index.repeat(len(elements))]
    levels.insert(levels.shape[1], "variable", labels, allow_duplicates=True)
    return pd.DataFrame(table, index=_index(levels))


def _bayes_factors(view: View) -> pd.DataFrame:
    table = {name: view[name] for name in ("log_bf", "mcse_log_bf")}
    with np.errstate(over="ignore", invalid="ignore"):
        table["bf"] = np.exp(table["log_bf"])
        table["mcse_bf"] = table["bf"] * table["mcse_log_bf"]
    table["ess"] = view["diagnostics/ess_mcmc"]
    table |= {name: view[name] for name in ("pareto_k", "extrapolated", "reliable")}
    if not table["reliable"].all():
        table["reason"] = view["reason"]
    points = view.points()
    return pd.DataFrame(table, index=_index(points) if points.shape[1] else None)


def _sensitivity(view: View, elements: list[Element]) -> pd.DataFrame:
    kept = np.flatnonzero(view["diagnostics/reliable_expectations"])
    if not len(kept):
        raise ValueError(
            "No grid point is reliable, so no shift can be measured. See sweep['reason']."
        )
    points, rows = view.points(), []
    for element in elements:
        mean, sd, mcse = (view.of(group, element) for group in ("mean", "sd", "mcse_mean"))
        ends = kept[[np.argmin(mean[kept]), np.argmax(mean[kept])]]
        shift, spread = np.diff(mean[ends])[0], np.sqrt(np.mean(sd[ends] ** 2))
        # The sum bounds the error of a difference, however the two are correlated.
        error = mcse[ends].sum()
        with np.errstate(divide="ignore"):
            row: dict[str, Any] = {"shift": shift and shift / spread}
            row["mcse_shift"] = error and error / spread
        row["beyond_mcse"] = bool(shift > _BEYOND * error)
        for name, i in zip(("min", "max"), ends, strict=True):
            row |= {f"mean_{name}": mean[i], f"mcse_mean_{name}": mcse[i]}
            row |= {f"{column}_at_{name}": points[column][i] for column in points}
        rows.append(row)
    return pd.DataFrame(rows, index=[element.label for element in elements])
