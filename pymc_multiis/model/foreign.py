"""Priors that were written for Bambi, pymc-extras, PreliZ or SciPy, as PyMC distributions.

None of those libraries is imported here: an object is known by where its class comes from.
"""

import inspect
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from pymc_multiis.core.arrays import Array
from pymc_multiis.exceptions import ModelWarning, warn
from pymc_multiis.model.editing import outside_any_model
from pymc_multiis.model.graphs.rewriting import value_of
from pymc_multiis.model.graphs.variables import Var, is_labelled

# The labels along each dimension of a variable, or None for no labels.
Axes = Mapping[str, Sequence[object] | None]


@dataclass(frozen=True)
class Place:
    """The variable that gets a prior: its `axes`, its `shape` and the parts of its transform.

    It is `labelled` if it is of `pm.dims`.
    """

    axes: Axes = field(default_factory=dict)
    shape: tuple[int, ...] = ()
    transforms: Sequence[Transform] = ()
    labelled: bool = False


# For each of SciPy's families: PyMC's, from the shape parameters, the location and the scale.
_SHIFTED: dict[str, Callable[..., Var]] = {
    "norm": pm.Normal.dist,
    "cauchy": pm.Cauchy.dist,
    "laplace": pm.Laplace.dist,
    "logistic": pm.Logistic.dist,
    "gumbel_r": pm.Gumbel.dist,
    "t": lambda df, loc, s: pm.StudentT.dist(df, mu=loc, sigma=s),
    "skewnorm": lambda a, loc, s: pm.SkewNormal.dist(alpha=a, mu=loc, sigma=s),
    "uniform": lambda loc, s: pm.Uniform.dist(loc, loc + s),
    "triang": lambda c, loc, s: pm.Triangular.dist(lower=loc, upper=loc + s, c=loc + c * s),
    "truncnorm": lambda a, b, loc, s: pm.TruncatedNormal.dist(
        loc, s, lower=loc + a * s, upper=loc + b * s
    ),
}
# The same for the families that have no location in PyMC.
_SCALED: dict[str, Callable[..., Var]] = {
    "halfnorm": pm.HalfNormal.dist,
    "halfcauchy": pm.HalfCauchy.dist,
    "expon": lambda s: pm.Exponential.dist(1 / s),
    "gamma": lambda a, s: pm.Gamma.dist(a, 1 / s),
    "chi2": lambda df, s: pm.Gamma.dist(df / 2, 0.5 / s),
    "invgamma": pm.InverseGamma.dist,
    "lognorm": lambda sigma, s: pm.LogNormal.dist(np.log(s), sigma),
    "weibull_min": pm.Weibull.dist,
    "pareto": pm.Pareto.dist,
    "beta": lambda a, b, s: pm.Beta.dist(a, b) if np.all(s == 1) else s * pm.Beta.dist(a, b),
}


class _Foreign(Protocol):
    """What is read of the other libraries' priors. Each has some of these."""

    name: str
    args: dict[str, object]
    kwds: dict[str, object]
    dist: "_Foreign"
    shapes: str | None
    distribution: str
    parameters: dict[str, object]
    dims: tuple[str, ...] | None
    core_dims: tuple[str, ...]
    transform: str | None
    params_dict: dict[str, float]

    def to_pymc(self) -> Var: ...


def as_pymc(prior: object, place: Place | None = None) -> object:
    """Translate another library's prior. Any other object is returned as it is."""
    readers: dict[str, Callable[[_Foreign], Var]] = {
        "bambi": lambda own: _of_bambi(own, place or Place()),
        "pymc_extras": lambda own: _of_extras(own, place or Place()),
        "preliz": _of_preliz,
        "scipy": _of_scipy,
    }
    if (reader := readers.get(library_of(prior))) is None:
        return prior
    try:
        with outside_any_model():
            return reader(prior)  # type: ignore[arg-type]
    except (AttributeError, TypeError) as error:
        raise TypeError(
            f"{prior!r} cannot be read as a prior ({error}). Write it for PyMC, as in "
            "pm.HalfNormal.dist(5)."
        ) from error


def library_of(value: object) -> str:
    """Name the library that defines the class of `value`."""
    return type(value).__module__.partition(".")[0]


def _fixed(parameters: Mapping[str, object], prior: object) -> Mapping[str, object]:
    """Refuse a hyperprior, which would be a variable that the fit does not have."""
    for name, value in parameters.items():
        if library_of(value) == library_of(prior):
            raise ValueError(
                f"The {name} of {prior!r} has a prior of its own, which would add a variable to "
                "the model. Give it a number. If the model has that variable already, change its "
                "prior by its own name: see pmi.hyperparameters(model)."
            )
    return parameters


def _made(family: type[pm.Distribution], arguments: Mapping[str, object], place: Place) -> Var:
    """Make a distribution. These libraries leave its length to the variable, as for a zero sum."""
    lengths = {"support_shape", "steps"} & set(inspect.signature(family.dist).parameters)
    return family.dist(**({"shape": place.shape} if lengths else {}) | dict(arguments))


def _alike(a: object, b: object) -> bool:
    """Compare transforms by type and attributes, since Bambi's models hold copies of them."""
    if isinstance(a, Transform):
        return type(a) is type(b) and _alike(sorted(vars(a).items()), sorted(vars(b).items()))
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_alike, a, b))
    return a is b or np.array_equal(a, b)  # type: ignore[arg-type]


def _of_bambi(prior: _Foreign, place: Place) -> Var:
    family, arguments = prior.dist or getattr(pm, prior.name), dict(_fixed(prior.args, prior))
    # Bambi hands these to the variable, and not to its distribution.
    arguments.pop("initval", None)
    for transform in (arguments.pop(name, None) for name in ("transform", "default_transform")):
        if transform is not None and not any(_alike(transform, t) for t in place.transforms):
            raise ValueError(
                f"{prior!r} has a transform that the fitted variable lacks. If that is meant to "
                "cut the prior, write pm.Truncated.dist(...) instead. Otherwise leave it out."
            )
    return _made(family, as_bambi_lays_out(arguments, place), place)  # type: ignore[arg-type]


def as_bambi_lays_out(arguments: Mapping[str, object], place: Place) -> dict[str, object]:
    """Give the vectors among the `arguments` of a Bambi prior their axis in `place`.

    A common term has a column for each level of a categorical or multivariate response. Bambi lays
    a vector down its rows, which are the predictor's, where NumPy would lay it across.
    """
    dims = list(place.axes)
    down = len(dims) == 2 and re.fullmatch(r".*(?<!__factor)(?<!__expr)_dim", str(dims[0]))
    arrays = {name: np.asarray(value) for name, value in arguments.items()} if down else {}
    return dict(arguments) | {name: x[:, None] for name, x in arrays.items() if x.ndim == 1}


def _of_extras(prior: _Foreign, place: Place) -> Var:
    parameters = {
        name: _aligned(value, prior.dims or (), place)
        for name, value in _fixed(prior.parameters, prior).items()
    }
    # Only for `pm.dims` does pymc-extras read which dimensions are tied.
    core, axes = getattr(prior, "core_dims", ()) if place.labelled else (), list(place.axes)
    if core and set(core) != set(axes[-len(core) :]):
        raise ValueError(
            f"{prior!r} ties the elements along {list(core)}, and a new prior can tie only the "
            f"last of its variable's dimensions, {axes}. Put those last in the model."
        )
    if core and prior.distribution == "ZeroSumNormal":
        parameters["n_zerosum_axes"] = len(core)
    dist = _made(getattr(pm, prior.distribution), parameters, place)
    tied = 0 if core else getattr(dist.owner.op, "ndim_supp", 0)
    if tied and prior.dims and axes and list(prior.dims[-tied:]) != axes[-tied:]:
        raise ValueError(
            f"{prior!r} ties the elements along its last dimensions, but its variable has "
            f"{axes}. Give it those, in that order."
        )
    if (name := prior.transform) is None:
        return dist
    registered = getattr(sys.modules["pymc_extras.prior"], "CUSTOM_TRANSFORMS", {})
    return (registered.get(name) or getattr(pt, name, None) or getattr(pm.math, name))(dist)


def _aligned(value: object, dims: Sequence[str], place: Place) -> object:
    """Arrange a parameter that has `dims`, or dimensions of its own, as the variable is."""
    axes = place.axes
    if isinstance(value, Variable) and is_labelled(value):
        value = xr.DataArray(value_of(value), dims=value.type.dims)
    if isinstance(value, Variable) or not np.ndim(value):  # type: ignore[arg-type]
        return value
    if not isinstance(value, xr.DataArray):
        array: Array = np.asarray(value)
        if len(dims) < array.ndim:
            return array
        value = xr.DataArray(array, dims=_names_for(array, dims, place))
    if odd := [dim for dim in value.dims if dim not in axes]:
        raise ValueError(f"A prior has the dimensions {odd}, but its variable has {list(axes)}.")
    ordered = value.sel({dim: list(own) for dim in value.indexes if (own := axes[str(dim)])})
    if ordered.shape == value.shape and not np.array_equal(ordered, value):
        warn(
            "A Prior has its labels in another order than the model has. We follow the labels, but "
            "pymc-extras goes by position, so a fit with this Prior would differ. Reorder them.",
            ModelWarning,
        )
    more = [dim for dim in axes if dim not in ordered.dims]
    return ordered.expand_dims(more).transpose(*axes).values


def _names_for(array: Array, dims: Sequence[str], place: Place) -> Sequence[str]:
    """Name the axes of a plain array, which are the last of the prior's `dims`."""
    last, lengths = dims[len(dims) - array.ndim :], dict(zip(place.axes, place.shape, strict=False))
    if not place.labelled or array.ndim < 2 or array.shape != tuple(map(lengths.get, last[::-1])):
        return last
    warn(
        f"For pm.dims, pymc-extras reads a plain array along {list(last[::-1])}, in reverse order, "
        "and so do we. Give a DataArray to say which axis is which.",
        ModelWarning,
    )
    return last[::-1]


def _of_preliz(prior: _Foreign) -> Var:
    # PreliZ hands this family's scale to PyMC, which takes it for a rate.
    inside = getattr(prior, "dist", [])
    if "AsymmetricLaplace" in (type(own).__name__ for own in np.ravel(inside)):
        raise TypeError("PreliZ translates the AsymmetricLaplace inside it wrongly")
    if type(prior).__name__ == "AsymmetricLaplace":
        return pm.AsymmetricLaplace.dist(**prior.params_dict | {"b": 1 / prior.params_dict["b"]})
    return prior.to_pymc()


def _of_scipy(frozen: _Foreign) -> Var:
    family = frozen.dist.name
    if family not in _SHIFTED | _SCALED:
        raise TypeError(f"of SciPy's families, these are known: {sorted(_SHIFTED | _SCALED)}")
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    *shapes, loc, scale = (np.asarray(given[name], float) for name in names)
    if family in _SHIFTED:
        return _SHIFTED[family](*shapes, loc, scale)
    dist = _SCALED[family](*shapes, scale)
    return loc + dist if loc.any() else dist
