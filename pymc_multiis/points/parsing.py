"""Reading skeletons, grids and single points as people type them.

A *point* gives a value to each hyperparameter: a number, an array, a boolean or a label. The public
functions take points as mappings, lists or DataFrames. `parse_points` checks those and turns them
into `Points`, which the rest of the package uses. `complete` then matches them with the
hyperparameters of the runs.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.exceptions import ModelWarning, warn
from pymc_multiis.model.base import SCENARIO, Point, Prior, Scenario, expanded
from pymc_multiis.points.points import Points, as_column

PointsLike: TypeAlias = Mapping[str, object] | Sequence[Mapping[str, object]] | pd.DataFrame

# Names that results use at the root of a sweep, as groups, or as dimensions.
RESERVED = """
    log_bf mcse_log_bf bf mcse_bf cov_log_bf weights ess pareto_k extrapolated reliable reason mean
    sd quantile mcse_mean mcse_sd mcse_quantile skeleton other_skeleton variance diagnostics stage
    cause by_run by_stage failed ess_mcmc tail_ratio reliable_expectations point hyperparameter
    chain draw chains draws
""".split()  # noqa: SIM905
# Beyond this size, each number stored per point takes over 400 MB, and a sweep stores dozens.
_MAX_POINTS = 50_000_000


def _labels(values: Sequence[object], name: str) -> Array | None:
    """Read one label or boolean per point, or give None for anything else.

    For a name that ends in ``__prior``, a value ``{label: distribution}`` becomes a `Prior`.
    For the name ``scenario``, a value ``{label: changes}`` becomes a `Scenario`.
    """
    listed: list[object] = []
    for value in values:
        if isinstance(value, Mapping) and len(value) == 1 and name.endswith("__prior"):
            ((text, source),) = value.items()
            value = Prior.of(str(text), source)
        elif isinstance(value, Mapping) and name == SCENARIO:
            value = _scenario(value)
        elif isinstance(value, np.ndarray | np.generic | xr.DataArray) and value.ndim == 0:
            value = value.item()
        elif name.endswith("__prior") and _is_distribution(value):
            raise TypeError(
                f"Each prior in {name!r} needs a label, as in "
                f"{{{name!r}: {{'half-normal': pm.HalfNormal.dist(5)}}}}."
            )
        listed.append(value)
    if listed and any(all(isinstance(value, kind) for value in listed) for kind in (str, bool)):
        return as_column(listed)
    return None


def _is_distribution(value: object) -> bool:
    """Tell a distribution, of any library, from a label or from numbers."""
    return hasattr(value, "owner") or not isinstance(value, str | Real | Iterable | None)


def _scenario(given: Mapping[object, object]) -> Scenario:
    """Read ``{label: changes}``. A prior among the changes takes the label of its scenario."""
    text, changes = next(iter(given.items()), ("", None))
    if len(given) != 1 or not isinstance(changes, Mapping) or SCENARIO in changes:
        raise TypeError(
            "Each scenario needs a label and its changes, as in {'scenario': {'As fitted': {}, "
            f"'Sceptical': {{'beta__sigma': 0.35}}}}}}, not {dict(given)!r}."
        )
    point: Point = {}
    for name, value in changes.items():
        if not isinstance(name, str):
            raise TypeError(f"The scenario {text!r} must name its changes by text, not {name!r}.")
        if name.endswith("__prior") and (value is None or _is_distribution(value)):
            point[name] = Prior.of(str(text), value)
        elif name.endswith("__prior") and isinstance(value, Mapping) and len(value) == 1:
            point[name] = Prior.of(str(text), *value.values())
        else:
            point |= Points({name: _stacked([value], name)})[0]
    return Scenario.of(str(text), point or None)


def _axis(value: object, name: str) -> Array:
    """Read the values of one hyperparameter of a product."""
    if isinstance(value, Mapping):
        listed: list[object] = [{text: source} for text, source in value.items()]
    elif isinstance(value, str) or not isinstance(value, Iterable) or hasattr(value, "owner"):
        listed = [value]
    elif getattr(getattr(value, "dtype", None), "kind", "O") in "fiu":
        return np.atleast_1d(numbers(value, name))
    else:
        listed = list(value) if getattr(value, "ndim", 1) else [value]
    return _stacked(listed, name)


def numbers(value: object, name: str) -> Array:
    """Convert to finite float64 values, or explain what is wrong with those of `name`.

    A float32 becomes the decimal that it prints as, so that a stored 0.1 matches a typed 0.1.
    """
    if isinstance(value, Iterable) and not isinstance(value, str) and not hasattr(value, "shape"):
        parts = [numbers(item, name) for item in value]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"The values of {name!r} differ in shape. Give them all one shape.")
        return np.array(parts, float)
    array = np.asarray(value)
    if array.dtype == object and array.ndim:
        return numbers(list(array), name)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"The values of {name!r} must be real numbers, not {value!r}.")
    if array.dtype.kind == "f" and array.itemsize < 8:
        array = array.astype(str)
    array = array.astype(float) + 0.0  # Adding zero turns -0 into 0.
    if not np.isfinite(array).all():
        raise ValueError(f"The values of {name!r} include NaN or infinity. Give finite numbers.")
    return np.asarray(array)


def _stacked(values: Iterable[object], name: str) -> Array:
    """Stack one value per point into an array (points, ...).

    An array-valued hyperparameter is read by position. A labelled array is therefore refused, since
    its labels would be ignored. One that has only names for its dimensions gets a warning.
    """
    listed = list(values)
    if (labels := _labels(listed, name)) is not None:
        return labels
    for value in listed:
        if isinstance(value, xr.DataArray | pd.Series | pd.DataFrame) and value.size > 1:
            axes = value.indexes.values() if isinstance(value, xr.DataArray) else value.axes
            if not all(axis.equals(pd.RangeIndex(len(axis))) for axis in axes):
                raise ValueError(
                    f"A value of {name!r} has labels, but arrays are read by position. Put it in "
                    "the model's order and drop them, as in value.loc[labels].to_numpy()."
                )
    arrays = (value for value in listed if isinstance(value, xr.DataArray) and value.size > 1)
    if named := next((v.dims for v in arrays if not str(v.dims[0]).startswith("dim_")), None):
        warn(
            f"A value of {name!r} has the dimensions {list(named)}, but arrays are read by "
            "position, as NumPy would. Give it all the variable's dimensions in their order, and "
            "drop the names, as in value.transpose(...).to_numpy().",
            ModelWarning,
        )
    return numbers(listed, name)


def parse_points(
    points: object, what: str, takes: Callable[[str], bool] = lambda name: False
) -> Points:
    """Read a skeleton or a grid, which `what` names in errors.

    A mapping stands for the product of its values, and a list of mappings or a DataFrame for one
    point per entry. The axes of a product called "grid" lose their repeats, and their numbers are
    sorted. A level of a DataFrame's index is a hyperparameter if the density `takes` that name.
    """
    if isinstance(points, Points):
        return points
    if isinstance(points, pd.DataFrame):
        # An index may just number the rows, or name them.
        levels = [name for name in points.index.names if name not in (None, *points.columns)]
        indexed = [name for name in levels if points.columns.empty or takes(name)]
        table = points.reset_index(indexed) if indexed else points
        parsed = Points({n: _stacked(column.to_numpy(), str(n)) for n, column in table.items()})
    elif isinstance(points, Mapping):
        parsed = _product(points, what)
    else:
        given = list(points) if isinstance(points, Iterable) else [points]
        listed = [point for point in given if isinstance(point, Mapping | pd.Series)]
        if len(listed) < len(given):
            raise TypeError(
                f"The {what} must name its hyperparameters. Give a mapping such as "
                "{'tau': [1, 2, 4]}, a list of mappings, or a DataFrame."
            )
        names = list(listed[0].keys()) if listed else []
        if any(set(point.keys()) != set(names) for point in listed):
            raise ValueError(f"Every point of the {what} must have the same names, {names}.")
        parsed = Points({name: _stacked([p[name] for p in listed], name) for name in names})
    if not parsed.values or len(parsed) == 0:
        raise ValueError(f"The {what} is empty. Give at least one value of one hyperparameter.")
    for name in parsed.names:
        if not isinstance(name, str) or name in RESERVED or "/" in name:
            raise ValueError(
                f"A hyperparameter cannot be called {name!r}: results use that name, or cannot "
                f"hold it. Rename it, for example to 'prior_{name}'."
            )
    for name in _set_by_scenarios(parsed) & set(parsed.names):
        raise ValueError(f"The {what} sets {name!r} in a scenario and also by itself. Choose one.")
    return parsed


def _set_by_scenarios(points: Points) -> set[str]:
    scenarios = (x for x in points.values.get(SCENARIO, ()) if isinstance(x, Scenario))
    return {name for scenario in scenarios for name in scenario.changes}


def _product(points: Mapping[str, object], what: str) -> Points:
    """Form every combination of the values, with the last name varying fastest."""
    axes = {name: _axis(value, name) for name, value in points.items()}
    for name, axis in axes.items():
        if axis.ndim > 1:
            raise ValueError(
                f"The values of {name!r} have shape {axis.shape}. Give an array-valued "
                f"hyperparameter as a list of points: [{{{name!r}: array}}, ...]."
            )
    if what == "grid":
        axes = {
            name: np.array(list(dict.fromkeys(axis)), object)
            if axis.dtype == object
            else np.unique(axis)
            for name, axis in axes.items()
        }
    count = np.prod([float(len(axis)) for axis in axes.values()])
    if count > _MAX_POINTS:
        raise MemoryError(
            f"The {what} has {count:,.0f} points, so each number per point takes "
            f"{8e-9 * count:,.1f} GB. Use fewer values, or a list of points instead of a product."
        )
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    return Points({name: v.ravel() for name, v in zip(axes, mesh, strict=True)}, axes)


def parse_bounds(bounds: object) -> Points:
    """Read a box, as its lowest and highest corners."""
    ends = {n: numbers(v, n) for n, v in bounds.items()} if isinstance(bounds, Mapping) else {}
    ordered = all(end.shape == (2,) and end[0] <= end[1] for end in ends.values())
    if not ordered or not any(end[0] < end[1] for end in ends.values()):
        raise ValueError("bounds must map names to (low, high), as in {'tau': (0.5, 20)}.")
    return parse_points([{name: end[i] for name, end in ends.items()} for i in (0, 1)], "bounds")


def with_priors(labels: Array, known: Iterable[str]) -> Array:
    """Give each bare label the distribution that it has among the `known` ones."""
    priors = {str(text): text for text in known if isinstance(text, Prior)}
    return np.array([x if isinstance(x, Prior) else priors.get(x, x) for x in labels], object)


def complete(points: Points, skeleton: Points, what: str) -> Points:
    """Give `points` the skeleton's hyperparameters, in its order and with its shapes.

    A hyperparameter may be left out if it has the same value in every run, and then takes that
    value.
    """
    unknown = [name for name in points.names if name not in skeleton.values]
    if unknown:
        raise ValueError(
            f"The {what} names {unknown[0]!r}, which is not a hyperparameter of these runs. "
            f"They have {skeleton.names}."
        )
    values = {}
    for name, known in skeleton.values.items():
        if name in _set_by_scenarios(points) and (known != known[0]).any():
            own = [expanded(point).get(name) for point in points]
            if all(value is not None for value in own):
                points = Points(points.values | {name: as_column(own)})
        if name not in points.values and (known != known[0]).any():
            raise ValueError(f"The {what} leaves out {name!r}, which differs among runs. Add it.")
        values[name] = points.values.get(name, np.repeat(known[:1], len(points), axis=0))
        if known.ndim == 1 and values[name].size == len(points) == 1:
            values[name] = values[name].reshape(1)
        if (values[name].dtype == object) != (known.dtype == object):
            kind = "labels" if known.dtype == object else "real numbers"
            raise TypeError(f"The values of {name!r} must be {kind}, as in the runs.")
        if known.dtype == object:
            values[name] = with_priors(values[name], known)
        elif "__" in name and values[name].ndim == 1:
            # A scalar replaces every element of a prior's argument.
            values[name] = np.multiply.outer(values[name], np.ones(known.shape[1:]))
        if values[name].shape[1:] != known.shape[1:]:
            raise ValueError(
                f"{name!r} has shape {known.shape[1:]} in the runs and {values[name].shape[1:]} "
                f"in the {what}. Give that shape, in a list of points: [{{{name!r}: ...}}]."
            )
    return Points(values)


def named_values(point: object) -> dict[str, object]:
    """View a mapping, a row, or the result of `empirical_bayes` as a dict. Others give ``{}``."""
    if isinstance(point, xr.Dataset) and "estimate" in point:
        point = point["estimate"]
    if isinstance(point, xr.DataArray) and point.dims == ("hyperparameter",):
        point = point.to_series()
    return dict(point.items()) if isinstance(point, Mapping | pd.Series) else {}


def one_point(point: object, what: str) -> Points:
    """Read one point, with only the hyperparameters that the user named."""
    if not named_values(point):
        raise TypeError(f"The {what} must be one point, such as {{'tau': 2}}, not {point!r}.")
    return parse_points([named_values(point)], what)


def parse_point(point: object, skeleton: Points, what: str, grid: Points | None = None) -> Point:
    """Read one point, and `complete` it. The point may use the labels of priors in `grid`."""
    values = dict(one_point(point, what).values)
    for name in set(values) & set(skeleton.names):
        if grid is not None and name in grid.labelled:
            values[name] = with_priors(values[name], grid.values[name])
    return complete(Points(values), skeleton, what)[0]
