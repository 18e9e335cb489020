"""Tables of the results that are not sweeps: evidences, searches, plans, runs and resampled fits.

`summary` asks `kind_of` what it was given. A result is recognised by the variables and groups that
it holds, and not by its type or by a tag: a file of an earlier release has no tag, and a saved
Dataset may be reopened as a DataTree. To support a new result, add a row to `KINDS`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis import compat
from pymc_multiis.core.arrays import Array
from pymc_multiis.display.view import chosen_names, quantile_names, row_index, select_coords
from pymc_multiis.runs.fits import SAMPLE_DIMS
from pymc_multiis.runs.runs import Runs, holds_runs
from pymc_multiis.text import Names, element_label, label

# The dimensions that number the runs. Their coordinates are not hyperparameters.
_RUN_DIMS = ("skeleton", "other_skeleton")


@dataclass(frozen=True)
class Kind:
    """One kind of result: its name in messages, how it is recognised, and how it is tabulated.

    `tabulate` takes the result as a tree, and then as keywords those `arguments` of `summary` that
    the user gave. Any other argument is refused.
    """

    name: str
    recognise: Callable[[xr.DataTree], bool]
    tabulate: Callable[..., pd.DataFrame]
    arguments: tuple[str, ...] = ()


def result_tree(result: object) -> xr.DataTree:
    """View a result as a DataTree, whatever its container. Any other object gives an empty tree."""
    if isinstance(result, pd.DataFrame) and "probability" in result and result.columns.is_unique:
        columns = {name: ("index", column.to_numpy()) for name, column in result.items()}
        result = xr.Dataset(columns, {"index": result.index.to_numpy()}, result.attrs)
    if isinstance(result, xr.DataArray) and "other_skeleton" in result.coords:
        result = result.to_dataset(name=result.name or "overlap")
    if isinstance(result, xr.Dataset):
        return xr.DataTree(result)
    tree = compat.as_tree(result)
    return xr.DataTree() if tree is None else tree


def kind_of(tree: xr.DataTree) -> Kind | None:
    """Recognise a result. None stands for a sweep, or for something that is no result."""
    return next((kind for kind in KINDS if kind.recognise(tree)), None)


def _holds(*names: str) -> Callable[[xr.DataTree], bool]:
    """Make a recogniser of results that have all these variables, and no groups."""
    return lambda tree: not tree.children and all(name in tree.data_vars for name in names)


def _is_evidence(tree: xr.DataTree) -> bool:
    # The root of a sweep with evidence=True has the evidence too, beside its Bayes factors.
    return _holds("log_evidence", "mcse_log_evidence")(tree) and "log_bf" not in tree.data_vars


def _is_overlap(tree: xr.DataTree) -> bool:
    return _holds("overlap")(tree) and "other_skeleton" in tree.coords


def _posterior_group(tree: xr.DataTree) -> xr.DataTree:
    """Take a fit's posterior, which is the root if that group was opened by itself."""
    return tree.children.get("posterior", tree)


def _is_resampled(tree: xr.DataTree) -> bool:
    posterior = _posterior_group(tree)
    return "importance_ess" in posterior.attrs and "draw" in posterior.dims


def _table(tree: xr.DataTree, names: list[str], index: pd.Index | None) -> pd.DataFrame:
    """Tabulate the variables `names`, and then the verdict if the result has one.

    A scalar is repeated in every row. As in a sweep's tables, the column ``reason`` is there only
    if some row is unreliable.
    """
    rows = 1 if index is None else len(index)

    def column(name: str) -> Array:
        return np.broadcast_to(tree.variables[name].values, rows).copy()

    table = pd.DataFrame({name: column(name) for name in names}, index)
    if "reliable" in tree.data_vars:
        table["reliable"] = column("reliable").astype(bool)
        if not table["reliable"].all():
            table["reason"] = np.where(table["reliable"], "", column("reason"))
    return table


def _skeleton_index(tree: xr.DataTree, numbered: bool = False) -> pd.Index | None:
    """Label each run by its point, after its position if `numbered` or if it has no point.

    The hyperparameters are in alphabetical order, since zarr does not keep the order of variables.
    The evidence of an ordinary fit has no skeleton, and gets None.
    """
    if "skeleton" not in tree.coords:
        return None
    positions = np.atleast_1d(tree.variables["skeleton"].values)
    levels = {}
    for name in sorted(map(str, set(tree.coords) - {*_RUN_DIMS, *tree.dims})):
        variable = tree.variables[name]
        # After sel(skeleton=i), a hyperparameter has lost that dimension.
        if "skeleton" in variable.dims:
            values = variable.transpose("skeleton", ...).values
        else:
            values = np.repeat(variable.values[None], len(positions), axis=0)
        for element in np.ndindex(values.shape[1:]):
            levels[element_label(name, element)] = values[:, *element]
    if numbered or not levels:
        levels = {"skeleton": positions} | levels
    return row_index(pd.DataFrame(levels))


def _noted(table: pd.DataFrame, note: str) -> pd.DataFrame:
    table.attrs["note"] = note
    return table


def _evidence(tree: xr.DataTree) -> pd.DataFrame:
    return _table(tree, ["log_evidence", "mcse_log_evidence"], _skeleton_index(tree))


def _comparison(tree: xr.DataTree) -> pd.DataFrame:
    estimates = ("log_evidence", "log_bf", "probability")
    names = ["rank", *(prefix + name for name in estimates for prefix in ("", "mcse_"))]
    (models,) = tree["probability"].coords.values()
    index = pd.Index(np.atleast_1d(models.values), tupleize_cols=False)
    return _table(tree, [name for name in names if name in tree.data_vars], index)


def _tipping_points(tree: xr.DataTree) -> pd.DataFrame:
    index = pd.Index([tree.attrs["hyperparameter"]] * tree["estimate"].size, name="hyperparameter")
    return _noted(_table(tree, ["estimate", "mcse", "rising"], index), tree.attrs["conclusion"])


def _worst_case(tree: xr.DataTree) -> pd.DataFrame:
    ends, priors = (np.atleast_1d(tree.variables[name].values) for name in ("end", "prior"))
    table = _table(tree, ["estimate", "mcse"], pd.Index(ends, name="end"))
    widths = tree.variables["width"].transpose("end", "prior", missing_dims="ignore").values
    names = [f"{prior}__width" for prior in priors]
    return table.join(pd.DataFrame(widths.reshape(len(ends), -1), table.index, names))


def _empirical_bayes(tree: xr.DataTree) -> pd.DataFrame:
    index = pd.Index(np.atleast_1d(tree.variables["hyperparameter"].values), name="hyperparameter")
    return _table(tree, ["estimate", "mcse", "at_bound", "log_bf", "mcse_log_bf"], index)


def _ratios(tree: xr.DataTree) -> pd.DataFrame:
    table = _table(tree, ["log_bf", "mcse_log_bf", "weights"], _skeleton_index(tree))
    with np.errstate(over="ignore", invalid="ignore"):
        table.insert(2, "bf", np.exp(table["log_bf"]))
        table.insert(3, "mcse_bf", table["bf"] * table["mcse_log_bf"])
    return table


def _overlap(tree: xr.DataTree) -> pd.DataFrame:
    columns = [f"run_{i}" for i in np.atleast_1d(tree.variables["other_skeleton"].values)]
    matrix = tree.variables["overlap"].transpose(*_RUN_DIMS, missing_dims="ignore").values
    index = _skeleton_index(tree, numbered=True)
    return pd.DataFrame(matrix.reshape(-1, len(columns)), index, columns, copy=True)


def _plan(tree: xr.DataTree) -> pd.DataFrame:
    """Tabulate the draws for each run, and put the advice on the whole skeleton in the note."""
    names = ["chains", "current_draws", "draws", "equal_draws"]
    table = _table(tree, names, _skeleton_index(tree))
    helps, saving = bool(tree["more_draws_help"].item()), tree["new_point_saving"].item()
    notes = [f"Draws are per chain. The largest MCSE is now {tree['max_mcse'].item():.2g}."]
    if not helps:
        notes.append(f"More draws would not help ({tree['reason'].item()}).")
    parts, values = (
        np.atleast_1d(tree.variables[name].values) for name in ("hyperparameter", "new_point")
    )
    new = dict(zip(parts, values, strict=True))
    if new and not any(map(pd.isna, new.values())):
        if not helps:
            notes.append(f"Add a run at {label(new)}.")
        elif saving > 0:
            notes.append(f"A run at {label(new)} would save {saving:.0%} of the draws.")
    return _noted(table, " ".join(notes))


def _runs(tree: xr.DataTree) -> pd.DataFrame:
    """Count each run's chains, draws per chain and divergences, which not every sampler records."""
    runs = Runs.read(tree)
    coords = {"skeleton": np.arange(len(runs)), **runs.skeleton.variables("skeleton")}
    index = _skeleton_index(xr.DataTree(xr.Dataset(coords=coords)), numbered=True)
    table = pd.DataFrame(runs.shapes, index, ["chains", "draws"])
    counts = [None if flags is None else int(flags.sum()) for flags in runs.diverged]
    return table.assign(divergences=pd.array(counts, "Int64"))


def _resampled(
    tree: xr.DataTree,
    var_names: Names = None,
    filter_vars: str | None = None,
    coords: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """Summarise the draws of a fit from `resample`, in the columns of a sweep's posterior table."""
    group = select_coords(xr.DataTree(_posterior_group(tree).to_dataset()), coords)
    posterior, attrs = group.to_dataset(), group.attrs
    labels, rows = [], []
    for name in chosen_names(var_names, filter_vars, list(map(str, posterior.data_vars))):
        variable = posterior[name].transpose(..., *SAMPLE_DIMS, missing_dims="ignore")
        own = [variable[dim].values for dim in variable.dims if dim not in SAMPLE_DIMS]
        elements = [element_label(name, element) for element in product(*own)]
        if elements:
            labels += elements
            rows.append(variable.values.reshape(len(elements), -1).astype(float))
    if not rows or not rows[0].size:
        raise ValueError("The selection holds no draw. Widen it.")
    ess = float(attrs["importance_ess"])
    # One memory layout gives the same sums, to the last bit, for a fit and for its saved copy.
    table = pd.DataFrame(_describe(np.ascontiguousarray(np.vstack(rows)), ess), labels)
    table = table.assign(ess=ess, pareto_k=attrs["pareto_k"], reliable=bool(attrs["reliable"]))
    return _noted(table, "These MCSEs are rough. A sweep at this point estimates them properly.")


def _describe(draws: Array, ess: float) -> dict[str, Array]:
    """Give the mean, sd and interval of resampled `draws` (elements, n), with rough MCSEs.

    Weighting and resampling each add Monte Carlo variance, so the draws count as an independent
    sample of size ``1 / (1 / ess + 1 / n)``. The MCSE of the sd is by the delta method. The MCSE of
    a quantile is half the distance between the quantiles one binomial standard error to each side.
    """
    share = 1 / ess + 1 / draws.shape[1]
    levels = 0.5 + np.array([-0.5, 0.5]) * compat.interval_probability()
    step = np.sqrt(levels * (1 - levels) * share)
    names = quantile_names(levels)
    # A variable may be infinite or NaN at some draws, and its summaries are then NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, sd = draws.mean(axis=1), draws.std(axis=1)
        mcse_variance = ((draws - mean[:, None]) ** 2).std(axis=1) * np.sqrt(share)
        ends, below, above = (
            np.quantile(draws, np.clip(at, 0, 1), axis=1)
            for at in (levels, levels - step, levels + step)
        )
        values = {"mean": mean, "sd": sd} | dict(zip(names, ends, strict=True))
        # The sd of a constant is not zero, but the rounding error of its mean.
        constant = np.ptp(draws, axis=1) == 0
        sd[constant] = 0
        mcse_sd = np.where(constant, 0, mcse_variance / (2 * sd))
        errors = [sd * np.sqrt(share), mcse_sd, *(above - below) / 2]
    return values | {f"mcse_{name}": error for name, error in zip(values, errors, strict=True)}


# The first row that recognises a result tabulates it.
KINDS = (
    Kind("the table of compare", _holds("log_evidence", "probability"), _comparison),
    Kind("an evidence", _is_evidence, _evidence),
    Kind("tipping points", _holds("estimate", "mcse", "rising"), _tipping_points),
    Kind("a worst case", _holds("estimate", "mcse", "width"), _worst_case),
    Kind("an empirical Bayes estimate", _holds("estimate", "mcse", "at_bound"), _empirical_bayes),
    Kind("the ratios among runs", _holds("log_bf", "cov_log_bf", "weights"), _ratios),
    Kind("the overlap among runs", _is_overlap, _overlap),
    Kind("a plan", _holds("draws", "equal_draws", "more_draws_help"), _plan),
    Kind("runs", holds_runs, _runs),
    Kind("a resampled fit", _is_resampled, _resampled, ("var_names", "filter_vars", "coords")),
)
