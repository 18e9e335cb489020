"""The observations of a model, one for each term of its likelihood, and how users group them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.variational.minibatch_rv import MinibatchRandomVariable
from pytensor.graph.traversal import ancestors

from pymc_multiis.compat import distinct_dims, repeated_labels
from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Draws, Point
from pymc_multiis.model.batched import Batched
from pymc_multiis.model.checked import CheckedDensity, Setting
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.extract import FACTOR
from pymc_multiis.model.graphs.rewriting import graph_work, value_of
from pymc_multiis.model.graphs.variables import Var, is_labelled, whole_of
from pymc_multiis.model.independence import has_separate_terms
from pymc_multiis.model.indexing import index_along
from pymc_multiis.model.predictors import is_predictor
from pymc_multiis.text import Names, choices

_DEPENDENT = (
    "The observations of {name!r} are not independent given the variables: {why}. Leaving some out "
    "would mean integrating over them, and not dropping a term. Refit with those values missing."
)


@dataclass(frozen=True)
class Observed:
    """An observed variable, or a Potential, whose log density has terms of this `shape`.

    `title`, `dims` and `present` are those that the user knows. They differ from the variable's if
    PyMC has set missing values apart: `present` then flags the others.
    """

    name: str
    shape: tuple[int, ...]
    title: str
    dims: tuple[str | None, ...]
    present: Array

    def rows(self, values: Array) -> Array:
        """Give each term its entry of `values`, which may have only the leading axes."""
        padded = values.reshape(values.shape + (1,) * (self.present.ndim - values.ndim))
        return np.asarray(np.broadcast_to(padded, self.present.shape)[self.present])

    def fitting(self, values: Array, what: str) -> Array:
        """Do the same, after checking that the user's `values` have a right shape."""
        if not values.ndim or values.shape != self.present.shape[: values.ndim]:
            raise ValueError(
                f"{what} has shape {values.shape}, but {self.title!r} has {self.present.shape} "
                "independent observations. Give one entry for each, in the order of the data."
            )
        return self.rows(values)


def _dims_of(terms: Var, var: Var) -> tuple[str, ...]:
    """List the dimensions that the labelled `terms` of `var` have, in the order of the variable."""
    return tuple(dim for dim in var.type.dims if dim in terms.type.dims)


def in_order(terms: Var, var: Var) -> Var:
    """Give the `terms` of `var` as a plain tensor. Those of `pm.dims` may come transposed."""
    return terms.transpose(*_dims_of(terms, var)).values if is_labelled(terms) else terms


def pointwise(at: Setting, names: Sequence[str]) -> Batched:
    """Prepare the terms of the log likelihood, without summing them."""
    outputs = [in_order(at.graphs.graphs[FACTOR, name], at.model[name]) for name in names]
    return Batched("the pointwise likelihood", at.model, list(at.data), at.graphs.values, outputs)


def observations(
    density: CheckedDensity, point: Point, draws: Draws, asked: Names
) -> list[Observed]:
    """Find the observed variables that are `asked` for, and refuse any that has no rows to drop."""
    at = density.setting(point)
    model = at.model
    known = {_title(model, var): var for var in model.observed_RVs + model.potentials}
    usual = [_title(model, var) for var in model.observed_RVs or model.potentials]
    titles = usual if asked is None else [asked] if isinstance(asked, str) else list(asked)
    if asked is None and len(titles) != 1:
        raise ValueError(
            f"This model has {len(titles)} observed variables. Say which loses data, or which "
            f"several do, with observed=. Choose from {list(known)}."
        )
    for title in (title for title in titles if title not in known):
        raise ValueError(f"There is no observed variable {title!r}. {choices(title, known)}")
    names, found = [known[title].name for title in titles], []
    terms = pointwise(at, names)(list(at.data.values()), draws.take(draws.spread(3)))
    for title, name, values in zip(titles, names, terms, strict=True):
        _check_terms(model[name], title, values.shape[1:])
        present = np.ones(values.shape[1:], bool)
        if title != name:
            one, hidden = draws.take([0]), f"{title}_unobserved"
            filled = [Draws(dict(one) | {hidden: 0 * one[hidden] + x}, False) for x in (0, 1)]
            present = np.equal(
                *(density.deterministics([title], point, d)[title][0] for d in filled)
            )
            # Here a multivariate variable lacks only whole rows, and has one term for each other.
            present = present.all(
                axis=tuple(range(-getattr(model[name].owner.op, "ndim_supp", 0), 0))
            )
        dims = tuple(model.named_vars_to_dims.get(title) or [None] * present.ndim)
        if is_labelled(graph := at.graphs.graphs[FACTOR, name]):
            dims = _dims_of(graph, model[name])
        found.append(
            Observed(name, values.shape[1:], title, distinct_dims(dims[: present.ndim]), present)
        )
    return found


def _title(model: pm.Model, var: Var) -> str:
    """Name the variable from which PyMC has set missing values apart, or else `var` itself."""
    stem = var.name.removesuffix("_observed")
    if not {stem, f"{stem}_unobserved"} <= set(model.named_vars):
        return var.name
    # Users may choose such names too, but PyMC fills one array with both parts.
    steps = ancestors([model[stem]], model.basic_RVs)
    parts = (own.owner.inputs[1] for own in steps if ops.op_class(own) in ops.UPDATES)
    # A single value is first given its shape.
    filled = {x.owner.inputs[0] if ops.op_class(x) is ops.SpecifyShape else x for x in parts}
    return stem if {var, model[f"{stem}_unobserved"]} <= filled else var.name


def _check_terms(var: Var, title: str, shape: tuple[int, ...]) -> None:
    """Refuse a variable whose density, with terms of that `shape`, has none for each row."""
    if isinstance(var.owner.op, MinibatchRandomVariable):
        raise ValueError(
            f"{title!r} has a total_size, so its rows stand for others. Leave that out."
        )
    if np.prod(shape) < 2:
        why = "its density is one term, as that of an MvNormal, an AR or a marginal GP is"
        raise ValueError(_DEPENDENT.format(name=title, why=why))
    if var.owner and whole_of(var) is not var and whole_of(var).owner.op.ndim_supp:
        raise ValueError(
            f"{title!r} has missing values inside its rows, which have no density once their row "
            "is left out. Refit without that row, or fit the complete rows alone."
        )


@graph_work()
def check_droppable(at: Setting, own: Observed, blocks: Array, draws: Draws) -> None:
    """Refuse a variable from whose density, `at` one point, a block cannot simply be dropped.

    `blocks` numbers the terms, with one number for those that are always left out together.
    """
    model, var, title = at.model, at.model[own.name], own.title
    if var in model.potentials:
        return
    if not has_separate_terms(model, var, at.data, draws, blocks):
        why = "the density of one may depend on others, as in a time series"
        raise ValueError(_DEPENDENT.format(name=title, why=why))
    if is_predictor(at, var, model[title], draws):
        raise ValueError(_DEPENDENT.format(name=title, why="its values are predictors too"))


def group(
    by: object, observed: Sequence[Observed], model: pm.Model, table: object
) -> tuple[pd.Index, list[Array]]:
    """Give the label of each thing to leave out, and its terms, counted through all `observed`.

    `table` is the user's data frame, if the model keeps one.
    """
    if isinstance(by, Mapping):
        labels = pd.Index(list(by), tupleize_cols=False)
        members = [np.flatnonzero(_mask(name, mask, observed)) for name, mask in by.items()]
    else:
        values = np.concatenate([_labels(by, own, model, table) for own in observed])
        codes, found = pd.factorize(values)
        if (codes < 0).any():
            raise ValueError(
                f"by has no label for observation {np.argmax(codes < 0)}. Give it one."
            )
        labels, order = (
            pd.Index(found.tolist() if found.dtype == object else found, tupleize_cols=False),
            np.argsort(codes, kind="stable"),
        )
        members = np.split(order, np.cumsum(np.bincount(codes))[:-1])
    count = sum(int(own.present.sum()) for own in observed)
    everything = len(observed) >= len(model.observed_RVs)
    if not len(labels) or not labels.astype(str).is_unique:
        raise ValueError("by must give each thing to leave out a label of its own.")
    for name, own in zip(labels, members, strict=True):
        if not len(own):
            raise ValueError(f"The mask {name!r} is false for every observation. Drop it.")
        if everything and len(own) == count:
            raise ValueError(
                f"Leaving out {name!r} leaves no data. A mask is true for what is to be left out."
            )
    return labels, members


def _mask(name: object, mask: object, observed: Sequence[Observed]) -> Array:
    if np.asarray(mask).dtype != bool:
        raise TypeError(
            f"The mask {name!r} must be true or false for each observation, as in year > 1970. "
            "It is true for those to leave out."
        )
    return np.concatenate(
        [own.fitting(_arranged(mask, own), f"The mask {name!r}") for own in observed]
    )


def _arranged(values: object, own: Observed) -> Array:
    """Take an array by position, or a DataArray by the names of its dimensions."""
    if isinstance(values, xr.DataArray) and values.ndim and set(values.dims) <= set(own.dims):
        sizes = dict(zip(own.dims, own.present.shape, strict=True))
        return np.asarray(
            values.expand_dims({d: n for d, n in sizes.items() if d not in values.dims}).transpose(
                *own.dims
            )
        )
    return np.asarray(values)


def _labels(by: object, own: Observed, model: pm.Model, table: object) -> Array:
    """Give each term of one variable its label."""
    coords = dict(model.coords) | repeated_labels(model.named_vars_to_dims.values(), model.coords)

    def along(dim: str | None, size: int) -> Array:
        known = coords.get(dim)
        return (
            np.arange(size)
            if known is None
            else np.asarray(pd.Index(list(known), tupleize_cols=False))
        )

    axes = list(map(along, own.dims, own.present.shape))
    if by is None:
        if all(len(axis) == 1 for axis in axes[1:]):
            # Each position is an observation of its own, even if its label repeats.
            return own.rows(axes[0] if pd.Index(axes[0]).is_unique else np.arange(len(axes[0])))
        cells = np.array([", ".join(map(str, cell)) for cell in product(*axes)], object)
        return own.rows(cells.reshape(own.present.shape))
    if not isinstance(by, str):
        return own.fitting(_arranged(by, own), "by")
    if by in own.dims:
        axis = own.dims.index(by)
        return own.rows(axes[axis].reshape((1,) * axis + (-1,)))
    columns = list(map(str, table.columns)) if isinstance(table, pd.DataFrame) else []
    if by in columns:
        return own.fitting(np.asarray(table[by]), f"The column {by!r}")  # type: ignore[index]
    if by in model.named_vars_to_dims.get(own.title, ()):
        raise ValueError(_DEPENDENT.format(name=own.title, why=f"they are tied along {by!r}"))
    if by in model.dim_lengths:
        index = _index_into(model, own, by)
        return own.rows(along(by, int(index.max()) + 1)[index])
    if by in (data := [var.name for var in model.data_vars]):
        values, dims = value_of(model[by]), model.named_vars_to_dims.get(by) or [None]
        named = values if None in dims else xr.DataArray(values, dims=distinct_dims(dims))
        return own.fitting(_arranged(named, own), f"The data {by!r}")
    known = [*filter(None, own.dims), *columns, *model.dim_lengths, *data]
    raise ValueError(
        f"by names {by!r}, which is no dimension or column. {choices(by, dict.fromkeys(known))}"
    )


def _index_into(model: pm.Model, own: Observed, dim: str) -> Array:
    """Find the integers with which the model picks an entry along `dim` for each observation."""
    found, var = index_along(model, own.title, dim), model[own.title]
    # The terms lack any axis along which the values are tied.
    axes = (
        [var.type.dims.index(d) for d in own.dims] if is_labelled(var) else range(own.present.ndim)
    )
    if found is None or found.axis is None or found.axis not in axes:
        raise ValueError(
            f"{own.title!r} has no dimension {dim!r}, and the model does not show which entry "
            "of that each observation belongs to. Give one label for each observation, as in "
            "by=data['site']."
        )
    return np.array(found.values).reshape((1,) * axes.index(found.axis) + (-1,))
