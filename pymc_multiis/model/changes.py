"""Applying names such as ``mu__sigma`` to a copy of a model.

The copy has shared data in place of each named argument, which is what `ModelDensity` expects.
"""

import copy as copying
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Point, Prior
from pymc_multiis.model.editing import copy_model
from pymc_multiis.model.fixing import disconnected
from pymc_multiis.model.graphs.lkj import LKJ, is_lkj
from pymc_multiis.model.graphs.rewriting import graph_work, shape_of
from pymc_multiis.model.graphs.variables import Var, is_labelled
from pymc_multiis.model.named import HELD, KEPT, NARROWING, Handle, find, replaced
from pymc_multiis.model.ordinal import Ordinal
from pymc_multiis.model.priors import (
    check_saved,
    with_element_priors,
    with_kept_rows,
    with_whole_priors,
)
from pymc_multiis.model.reading import WIDTH, Reading

# For each path of a variable: the names that set it, as their handles and their data.
_Paths = dict[str, list[tuple[Handle, Var]]]


def edit(model: pm.Model, point: Point) -> pm.Model:
    """Copy `model` with the priors of `point`, and with data for the arguments that it names.

    Whole priors are replaced first, so that arguments and widths apply to the new ones. The priors
    of single elements come last, and are as they were given.
    """
    with graph_work():
        priors = {n: _checked(point[n], point) for n in replaced(model, point)}
        priors = {name: prior for name, prior in priors.items() if prior.source is not None}
        chosen = [(handle, priors[name]) for name, handle in replaced(model, priors).items()]
        numbers = {n: v for n, v in point.items() if n not in replaced(model, {n: v})}
        model = with_whole_priors(model, [pair for pair in chosen if not pair[0].index])
        found = {name: own for name in numbers if (own := find(model, name))}
        data = {name: _as_data(name, own[0], point[name]) for name, own in found.items()}
        pairs = [(handle, data[name]) for name, own in found.items() for handle in own]
        model = _with_arguments(model, [p for p in pairs if p[0].keyword not in (HELD, KEPT)])
        model = with_element_priors(model, [pair for pair in chosen if pair[0].index])
        if held := [(h.rv.name, h.mask, var) for h, var in pairs if h.keyword == HELD]:
            model = disconnected(model, held)
        if kept := {h.rv.name: var for h, var in pairs if h.keyword == KEPT}:
            model = with_kept_rows(model, kept)
        for var in data.values():
            model.data_vars.append(var)
            model.add_named_variable(var)
        return model


def _checked(prior: object, point: Point) -> Prior:
    if not isinstance(prior, Prior):
        raise ValueError(
            f"No distribution is known for the prior {prior!r}. Give it with its label, as in "
            f"{{'tau__prior': {{{prior!r}: pm.HalfNormal.dist(5)}}}}."
        )
    check_saved(prior, point)
    return prior


def _with_arguments(model: pm.Model, pairs: list[tuple[Handle, Var]]) -> pm.Model:
    """Copy `model` with shared data in place of each named argument."""
    if not pairs:
        return model
    changes: dict[Var, _Paths] = {}
    tilts: dict[str, _Paths] = {}
    for handle, data in pairs:
        # PyMC may refuse a symbolic eta, so a Potential moves an LKJ prior to the new one.
        if handle.keyword == NARROWING or (is_lkj(handle.rv) and handle.path in ("eta", WIDTH)):
            owners = [tilts.setdefault(handle.rv.name, {})]
        else:
            variables = [part.rv for part in handle.parts] or [handle.rv]
            owners = [changes.setdefault(var, {}) for var in variables]
        for paths in owners:
            paths.setdefault(handle.path, []).append((handle, data))

    def rebuilt(paths: _Paths, var: Var, copied: Callable[[Var], Var]) -> Var:
        reading = Reading.of(var) or Ordinal.of(var)
        assert reading is not None
        return reading.rebuilt({path: _combined(own, copied) for path, own in paths.items()})

    copy = copy_model(model, {var: partial(rebuilt, paths) for var, paths in changes.items()})
    for rv in filter(is_labelled, set(changes) & set(model.free_RVs)):
        _move_bounds(copy, copy[rv.name], rv)
    for name, paths in tilts.items():
        values = {path: _combined(own, lambda var: var) for path, own in paths.items()}
        (_narrow if NARROWING in paths else _tilt_lkj)(copy, copy[name], values)
    return copy


def _combined(pairs: list[tuple[Handle, Var]], copied: Callable[[Var], Var]) -> Var:
    """Write one argument from all the names that set it.

    Widths multiply. Otherwise an element's own name wins over that of the whole array.
    """
    (first, value), *rest = sorted(pairs, key=lambda pair: bool(pair[0].index))
    if first.index:
        rest = [(first, value), *rest]
        if first.reading is None or first.keyword == WIDTH:
            value = pt.as_tensor(float(first.keyword == WIDTH))
        else:
            value = copied(first.reading.arguments[first.keyword])
    for handle, data in rest:
        new = value * data if handle.keyword == WIDTH else data
        value = pt.switch(handle.mask, new, value) if handle.index else new
    return value


def _tilt_lkj(model: pm.Model, rv: Var, paths: Mapping[str, Var]) -> None:
    """Add the Potential that gives an LKJ prior another eta, or another width."""
    lkj = LKJ(rv)
    eta = paths.get("eta", lkj.eta) / paths.get(WIDTH, 1.0) ** 2
    eta = pm.distributions.dist_math.check_parameters(eta, eta > 0, msg="eta > 0")
    pm.Potential(f"{rv.name} (eta)", lkj.tilt(rv, eta), model).tag.multiis_normalised = True


def narrowing(name: str) -> str:
    """Name the Potential that narrows the flat prior of the variable `name`."""
    return f"{name} (narrowed)"


def _narrow(model: pm.Model, rv: Var, paths: Mapping[str, Var]) -> None:
    """Add the Potential that turns a flat prior into a normal one, but for its constant."""
    term = -paths[NARROWING] * (rv.values if is_labelled(rv) else rv) ** 2 / 2
    pm.Potential(narrowing(rv.name), term, model).tag.multiis_unnormalised = True


def _move_bounds(model: pm.Model, rv: Var, old: Var) -> None:
    """Let the transform of a `pm.dims` variable follow its bounds, which it holds as constants.

    A bound that was not that of the `old` variable's family is the user's, and stays.
    """
    from pytensor.xtensor import as_xtensor

    transform, before, now = (
        copying.copy(model.rvs_to_transforms[rv]),
        Reading.of(old),
        Reading.of(rv),
    )
    assert before is not None
    assert now is not None
    for end, keyword in (("lower", "lower"), ("lower", "m"), ("upper", "upper")):
        if hasattr(transform, end) and keyword in before.keywords:
            held, own = getattr(getattr(transform, end), "data", None), before.value(keyword)
            if (
                held is not None
                and own is not None
                and np.array_equal(np.unique(held), np.unique(own))
            ):
                bound = pt.broadcast_to(now.arguments[keyword], shape_of(rv))
                setattr(transform, end, as_xtensor(bound, dims=rv.type.dims))
    model.rvs_to_transforms[rv] = transform


def _as_data(name: str, handle: Handle, value: Array | float) -> Var:
    """Make the shared variable for one argument, after checking the value's type and shape."""
    if isinstance(value, str):
        raise TypeError(f"The values of {name!r} must be real numbers, not {value!r}.")
    given = np.shape(value)
    if handle.reading is None:
        return pytensor.shared(np.asarray(value, float), name=name, shape=given)
    own = () if handle.keyword == WIDTH else np.asarray(handle.reading.value(handle.keyword)).shape
    whole = shape_of(handle.reading.rv)
    if handle.index:
        own = whole = ()
    if given not in ((), own, whole[len(whole) - len(given) :]):
        raise ValueError(
            f"A value of {name!r} has shape {given}, which does not fit a variable of shape "
            f"{whole}. Give a number, or arrays of the argument's shape as a list of points."
        )
    whole_number = handle.keyword in handle.reading.family.whole.split()
    dtype = "int64" if whole_number else pytensor.config.floatX
    return pytensor.shared(np.asarray(value, dtype), name=name, shape=given)
