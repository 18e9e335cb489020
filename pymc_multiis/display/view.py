"""Reading a sweep, whole or cut by `sel`, as flat arrays.

A sweep is a tree whose dimensions depend on its grid and its variables. `View` hides those
dimensions from tables and figures: every array has the grid points along its first axis. The
functions after `View` select and label rows, for the tables of other results too.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, product

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.formats import POINTS, PROBABILITIES, check_format
from pymc_multiis.text import Names, choices, element_label, select_names

# What intervals are compared with: one value, or one for each of some variables.
Reference = float | Mapping[str, float]


@dataclass(frozen=True)
class Element:
    """One scalar of a variable, with its ArviZ label."""

    label: str
    name: str
    position: int  # Among the variable's elements, flattened.


class View:
    """A sweep, after selecting `coords`. Its points are flattened, the last dimension fastest.

    ``view["log_bf"]`` reads a variable that has one value for each point. Posterior summaries are
    read by `of` and `of_all`, for the scalars that `elements` lists.
    """

    def __init__(
        self, sweep: xr.DataTree | xr.Dataset, coords: Mapping[str, object] | None = None
    ) -> None:
        # A Bayes factor between two models has a root and nothing else. It is made as a Dataset,
        # and may be reopened as a DataTree.
        self.between_models = isinstance(sweep, xr.Dataset | xr.DataTree) and POINTS in sweep.attrs
        if self.between_models and isinstance(sweep, xr.Dataset):
            sweep = xr.DataTree(sweep)
        if isinstance(sweep, xr.DataTree):
            check_format(sweep.attrs, "This sweep")
        if not isinstance(sweep, xr.DataTree) or "log_bf" not in sweep.data_vars:
            raise TypeError(
                "This is not a sweep. Make one with pmi.sweep(fit, grid), or reopen one with "
                "xarray.open_datatree."
            )
        self.tree = select_coords(sweep, coords)
        self.root = self.tree.to_dataset()
        self.dims = tuple(map(str, self.root["log_bf"].dims))
        if self.root["log_bf"].size == 0:
            raise ValueError("The selection holds no grid point. Widen it.")
        self._stored = {
            n: np.array(v) for n, v in json.loads(sweep.attrs.get(POINTS, "{}")).items()
        }
        if "skeleton" in self.tree.children:
            own = self.tree.children["skeleton"].data_vars
            self._stored = {str(name): array.values for name, array in own.items()}
        self._tables: dict[tuple[str, str], Array] = {}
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
        """Give the runs' or the baseline's values of a column of `points`, or NaN if unknown.

        `prefix` is "skeleton" or "baseline".
        """
        name, _, index = (
            (column, "", "") if column in self.hyperparameters else column.partition("[")
        )
        position = tuple(map(int, re.findall(r"\d+", index)))
        values = self._stored.get(f"{prefix}_{name}")
        if values is None or values.ndim != len(position) + (prefix == "skeleton"):
            return np.full(1, np.nan)
        return np.atleast_1d(values.T[position[::-1]])

    @property
    def baseline(self) -> dict[str, Array]:
        """The baseline's values of the hyperparameters that the grid names."""
        found = {name: self._stored.get(f"baseline_{name}") for name in self.hyperparameters}
        return {name: value for name, value in found.items() if value is not None}

    @property
    def at_baseline(self) -> Array:
        """Which points are the baseline."""
        own, size = self.baseline, self.root["log_bf"].size
        same = [
            (self.flat(self.root[n]).astype(v.dtype) == v).reshape(size, -1).all(axis=1)
            for n, v in own.items()
        ]
        known = len(own) == len(self.hyperparameters) > 0
        return np.asarray(np.all(same, axis=0)) if known else np.zeros(size, bool)

    @property
    def baseline_is_the_fit(self) -> bool:
        """Whether there was one run, and the baseline is its point."""
        runs = {n[9:]: v for n, v in self._stored.items() if n.startswith("skeleton_")}
        return all(
            len(v) == 1 and np.all(v[0] == self._stored[f"baseline_{n}"]) for n, v in runs.items()
        )

    def require(self, group: str, what: str) -> None:
        """Refuse a sweep that lacks a group."""
        if group not in self.tree.children:
            raise ValueError(
                f"{what} needs the group {group!r}, which this sweep lacks. Sweep again, with some "
                "var_names and the default quantiles."
            )

    def elements(self, var_names: Names, filter_vars: str | None = None) -> Iterator[Element]:
        """List the scalars of the chosen variables."""
        if "mean" not in self.tree.children:
            raise ValueError("This sweep has Bayes factors alone. Sweep again with some var_names.")
        means = self.tree["mean"].to_dataset()
        order = [*json.loads(self.tree.attrs.get("multiis_variables", "[]")), *means.data_vars]
        known = [name for name in dict.fromkeys(order) if name in means]
        for name in chosen_names(var_names, filter_vars, known):
            own = [str(dim) for dim in means[name].dims if dim not in self.dims]
            for position, labels in enumerate(product(*(means[dim].values for dim in own))):
                yield Element(element_label(name, labels), name, position)

    def _table(self, group: str, name: str) -> Array:
        """Lay a variable out as (points, elements, ...). The baseline's groups have one point."""
        if (group, name) not in self._tables:
            variable = self.tree[group].data_vars[name].variable
            own = [dim for dim in self.tree["mean"].data_vars[name].dims if dim not in self.dims]
            grid = [dim for dim in self.dims if dim in variable.dims]
            values = variable.transpose(*grid, *own, ...).values
            size = int(np.prod([variable.sizes[dim] for dim in own]))
            self._tables[group, name] = values.reshape(-1, size, *values.shape[len(grid + own) :])
        return self._tables[group, name]

    def of(self, group: str, element: Element) -> Array:
        """Take one scalar from `group`, as (points, ...)."""
        return self._table(group, element.name)[:, element.position]

    def of_all(self, group: str, elements: Sequence[Element]) -> Array:
        """Take many scalars from `group`, as (points, elements, ...)."""
        parts = [
            self._table(group, name)[:, [element.position for element in own]]
            for name, own in groupby(elements, key=lambda element: element.name)
        ]
        return np.concatenate(parts, axis=1)

    def changes(self, elements: Sequence[Element]) -> tuple[Array, Array]:
        """Give each mean's change from the baseline (points, elements), and the MCSE of that.

        Both are in units of the posterior sd at the baseline. Where that is zero, as for an event
        that holds in every draw, the unit is the sd at the point.
        """
        self.require("change", "A change from the baseline")
        spread = self.of_all("baseline_sd", elements)
        spread = np.where(spread == 0, self.of_all("sd", elements), spread)
        change, mcse = (self.of_all(group, elements) for group in ("change", "mcse_change"))
        # A change this small is rounding error. For a constant, it would be divided by an sd of 0.
        none = np.abs(change) <= 1e-11 * (spread + np.abs(self.of_all("baseline_mean", elements)))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(none, 0.0, change / spread), np.where(none, 0.0, mcse / spread)

    def verdict(self, kind: str) -> tuple[Array, Array]:
        """Say where the "expectations" or the "change" are reliable, and elsewhere why not."""
        reliable, reason = self[f"diagnostics/reliable_{kind}"].astype(bool), self["reason"]
        return reliable, np.where(
            reliable, "", np.where(reason == "", "unreliable baseline", reason)
        )

    def are_probabilities(self, elements: Sequence[Element]) -> Array:
        """Say which `elements` are true or false, so that their mean is a probability."""
        names = json.loads(self.tree.attrs.get(PROBABILITIES, "[]"))
        return np.array([element.name in names for element in elements], bool)

    def references(self, elements: Sequence[Element], reference: Reference) -> Array:
        """Give the value that each element is compared with. For a probability, 0 means a half."""
        levels = np.full(len(elements), 0.0 if isinstance(reference, Mapping) else reference, float)
        if isinstance(reference, Mapping):
            known = list(map(str, self.tree["mean"].data_vars))
            labels = {*known, *(element.label for element in self.elements(None))}
            for name in (name for name in reference if name not in labels):
                raise ValueError(
                    f"reference names {name!r}, which is no variable. {choices(name, known)}"
                )
            levels[:] = [reference.get(e.label, reference.get(e.name, 0)) for e in elements]
        if not np.isfinite(levels).all():
            raise ValueError(
                "reference must be finite: the value that an interval is compared with."
            )
        return np.where(
            self.are_probabilities(elements) & ~((levels > 0) & (levels < 1)), 0.5, levels
        )

    def intervals(self, elements: Sequence[Element], prefix: str = "") -> Array:
        """Give the outermost quantiles (points, elements, 2). A probability stands for both ends.

        With the `prefix` "mcse_" or "baseline_", these are their errors, or the baseline's.
        """
        flags, mean = self.are_probabilities(elements), self.of_all(f"{prefix}mean", elements)
        if flags.all():
            return np.stack([mean, mean], axis=-1)
        if len(self.probabilities) < 2:
            raise ValueError(
                "This needs an interval. Sweep again with two quantiles, or the default."
            )
        ends = self.of_all(f"{prefix}quantile", elements)[..., [0, -1]]
        return np.where(flags[:, None], mean[..., None], ends)

    @property
    def probabilities(self) -> Array:
        """The levels of the quantiles."""
        if "quantile" not in self.tree.children:
            return np.zeros(0)
        return np.atleast_1d(self.tree["quantile"].coords["quantile"].values)


def side(ends: Array, levels: Array) -> Array:
    """Give 1 for an interval above its level, -1 for one below, and 0 for one across."""
    return np.asarray(1 * (ends[..., 0] > levels) - (ends[..., -1] < levels))


def select_coords(tree: xr.DataTree, coords: Mapping[str, object] | None) -> xr.DataTree:
    """Select labels along the dimensions of any group, as the argument `coords` does in ArviZ."""
    if not coords:
        return tree
    known = {str(dim) for node in tree.subtree for dim in node.indexes}
    for dim in coords:
        if dim not in known:
            raise ValueError(f"coords names {dim!r}, which is no dimension. {choices(dim, known)}")
    return tree.sel({dim: _labels(value) for dim, value in coords.items()})


def _labels(value: object) -> slice | Array:
    # Keeping the dimension keeps its label in the rows.
    return value if isinstance(value, slice) else np.atleast_1d(np.asarray(value))


def chosen_names(var_names: Names, filter_vars: str | None, known: list[str]) -> list[str]:
    """Apply `var_names` and `filter_vars` to the `known` names, as ArviZ does."""
    if filter_vars not in (None, "like", "regex"):
        raise ValueError(f"filter_vars must be None, 'like' or 'regex', not {filter_vars!r}.")
    if filter_vars and var_names is not None:
        patterns, var_names = [var_names] if isinstance(var_names, str) else var_names, []
        for pattern in patterns:
            sign = "~" if pattern.startswith("~") else ""
            bare = pattern.removeprefix("~")
            regex = re.escape(bare) if filter_vars == "like" else bare
            var_names += [sign + name for name in known if re.search(regex, name)]
        if not var_names and all(pattern.startswith("~") for pattern in patterns):
            var_names = None
    names = select_names(var_names, known)[0]
    if not names:
        raise ValueError(f"var_names selects no variable. Choose from {known}.")
    return names


def row_index(levels: pd.DataFrame) -> pd.Index:
    """Make a table's index, with one level for each column of `levels`."""
    return pd.MultiIndex.from_frame(levels) if levels.shape[1] > 1 else pd.Index(levels.iloc[:, 0])


def quantile_names(probabilities: Array) -> list[str]:
    """Name columns of quantiles: a symmetric pair as ArviZ names an interval, others as ``q25``."""
    if len(probabilities) == 2 and np.isclose(probabilities.sum(), 1):
        return [f"eti{100 * np.ptp(probabilities):.4g}_{end}" for end in ("lb", "ub")]
    return [f"q{100 * probability:.6g}" for probability in probabilities]
