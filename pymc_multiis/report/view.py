"""Reading a sweep, whole or cut by `sel`."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.reweighting.quantities import select_names
from pymc_multiis.sampling.runs import check_format
from pymc_multiis.text import choices, element_label

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Element:
    """One scalar of a variable, with its ArviZ label."""

    label: str
    name: str
    position: dict[str, int]


class View:
    """A sweep, after selecting `coords`. Its points are flattened, the last dimension fastest."""

    def __init__(self, sweep: Any, coords: Mapping[str, Any] | None = None) -> None:
        if isinstance(sweep, xr.DataTree):
            check_format(sweep.attrs, "This sweep")
        if not isinstance(sweep, xr.DataTree) or "log_bf" not in sweep.data_vars:
            raise TypeError(
                "This is not a sweep. Make one with runs.multiis.sweep(grid), or reopen one with "
                "xarray.open_datatree."
            )
        known = {str(dim) for node in sweep.subtree for dim in node.indexes}
        for dim in coords or {}:
            if dim not in known:
                raise ValueError(
                    f"coords names {dim!r}, which is no dimension. {choices(dim, known)}"
                )
        self.tree = sweep.sel({dim: _labels(v) for dim, v in coords.items()}) if coords else sweep
        self.root = self.tree.to_dataset()
        self.dims = tuple(map(str, self.root["log_bf"].dims))
        if self.root["log_bf"].size == 0:
            raise ValueError("The selection holds no grid point. Widen it.")
        self.skeleton = self.tree.children["skeleton"].to_dataset(inherit=False)
        names = json.loads(sweep.attrs.get("multiis_hyperparameters", "[]")) or self.dims
        self.hyperparameters = [name for name in names if name in self.root.coords]

    def flat(self, array: xr.DataArray) -> Array:
        """Lay `array` out as (points, ...)."""
        full = array.broadcast_like(self.root["log_bf"]).transpose(*self.dims, ...).values
        return np.asarray(full.reshape(-1, *full.shape[len(self.dims) :]))

    def __getitem__(self, path: str) -> Array:
        return self.flat(self.tree[path])  # type: ignore[arg-type]

    def points(self) -> pd.DataFrame:
        """Tabulate the hyperparameters, with one column for each element of an array."""
        columns = {}
        for name in self.hyperparameters:
            values = self.flat(self.root[name])
            for index in np.ndindex(values.shape[1:]):
                columns[element_label(name, index)] = values[:, *index]
        return pd.DataFrame(columns, index=range(self.root["log_bf"].size))

    def stored(self, prefix: str, column: str) -> Array:
        """Take a column of `points` for the "skeleton" or the "baseline"."""
        name, _, index = (
            column.partition("[") if f"{prefix}_{column}" not in self.skeleton else (column, "", "")
        )
        position: Any = tuple(map(int, re.findall(r"\d+", index)))
        return np.atleast_1d(self.skeleton[f"{prefix}_{name}"].values[..., *position])

    def elements(self, var_names: Names, filter_vars: str | None = None) -> Iterator[Element]:
        """List the scalars of the chosen variables."""
        if "mean" not in self.tree.children:
            raise ValueError("This sweep has Bayes factors alone. Sweep again with some var_names.")
        means = self.tree["mean"].to_dataset()
        order = [*json.loads(self.tree.attrs.get("multiis_variables", "[]")), *means.data_vars]
        known = [name for name in dict.fromkeys(order) if name in means]
        for name in _chosen(var_names, filter_vars, known):
            own = [str(dim) for dim in means[name].dims if dim not in self.dims]
            for index in np.ndindex(*(means.sizes[dim] for dim in own)):
                labels = [means[dim].values[i] for dim, i in zip(own, index, strict=True)]
                yield Element(element_label(name, labels), name, dict(zip(own, index, strict=True)))

    def of(self, group: str, element: Element) -> Array:
        """Take one scalar from `group`, as (points, ...)."""
        variable = self.tree[group].data_vars[element.name].variable.isel(element.position)
        values = variable.transpose(*self.dims, ...).values
        return np.asarray(values.reshape(-1, *values.shape[len(self.dims) :]))

    @property
    def probabilities(self) -> Array:
        """The levels of the quantiles."""
        if "quantile" not in self.tree.children:
            return np.zeros(0)
        return np.atleast_1d(self.tree["quantile"].coords["quantile"].values)


def _labels(value: Any) -> Any:
    # Keeping the dimension keeps its label in the rows.
    return value if isinstance(value, slice) else np.atleast_1d(value)


def _chosen(var_names: Names, filter_vars: str | None, known: list[str]) -> list[str]:
    if filter_vars not in (None, "like", "regex"):
        raise ValueError(f"filter_vars must be None, 'like' or 'regex', not {filter_vars!r}.")
    if filter_vars and var_names is not None:
        patterns, var_names = [var_names] if isinstance(var_names, str) else var_names, []
        for pattern in patterns:
            sign, bare = "~" * pattern.startswith("~"), pattern.removeprefix("~")
            regex = re.escape(bare) if filter_vars == "like" else bare
            var_names += [sign + name for name in known if re.search(regex, name)]
        if not var_names and all(pattern.startswith("~") for pattern in patterns):
            var_names = None
    names = select_names(var_names, known)[0]
    if not names:
        raise ValueError(f"var_names selects no variable. Choose from {known}.")
    return names
