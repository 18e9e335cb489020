"""The model of an object that also holds its fit, such as a marketing mix model or an experiment.

Such an object is asked for predictions after sampling, which may leave other data in its model.
"""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.scalar import Cast

from pymc_multiis import compat
from pymc_multiis.model.editing import copy_model, shallow_copy
from pymc_multiis.model.graphs.variables import Var, is_transposed


def as_fitted(model: pm.Model, fit: xr.DataTree) -> pm.Model:
    """Copy `model` with the data and the labels that `fit` records."""
    names = [name for name in ("observed_data", "constant_data") if name in fit.children]
    groups = [compat.with_distinct_dims(fit[name].to_dataset()) for name in names]
    stored = {str(n): v for group in groups for n, v in group.data_vars.items()}
    # The observed values are stored under the name of their variable, and not of their container.
    observed = {_container(model.rvs_to_values[rv]): rv.name for rv in model.observed_RVs}
    data: dict[Var, Var] = {}
    coords: dict[str, tuple[object, ...]] = {}
    for var in model.data_vars:
        found = stored.get(var.name, stored.get(observed.get(var, "")))
        if found is None or not hasattr(var, "get_value") or found.ndim != var.ndim:
            continue
        dims = model.named_vars_to_dims.get(var.name, ())
        order = compat.distinct_dims(dims)
        found = found.transpose(*order) if set(order) == set(found.dims) else found
        if not np.array_equal(found.values, var.get_value()):
            data[var] = _holding(var, found.values)
            coords |= {dim: tuple(found.get_index(dim)) for dim in dims if dim in found.dims}
    if not data:
        return model
    for dim, labels in coords.items():
        if hasattr(length := model.dim_lengths[dim], "get_value"):
            data[length] = _holding(length, np.array(len(labels)))
    relabelled = shallow_copy(model)
    relabelled._coords = {d: coords.get(d, own) if own else own for d, own in model.coords.items()}
    return copy_model(relabelled, data=data)


def _container(values: Var) -> Var:
    """Look through the casts, and the transpositions by name, that PyMC puts on observed data."""
    op = values.owner.op if values.owner else None
    if is_transposed(values) or isinstance(getattr(op, "scalar_op", None), Cast):
        return _container(values.owner.inputs[0])
    return values


def _holding(var: Var, value: np.ndarray) -> Var:
    """Make shared data like `var`, with another `value` and a container of its own."""
    return type(var)(type=var.type, value=np.array(value, var.dtype), strict=False, name=var.name)
