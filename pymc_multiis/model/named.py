"""Hyperparameters by name, such as ``mu__sigma``: finding them, and making them data.

Users need not rewrite a model to vary a prior. ``mu__sigma`` is the argument `sigma` of the
variable `mu`, ``mu__width`` stretches that prior, and ``mu__prior`` replaces it. `edit` copies the
model with shared data in place of each named argument, which is what `ModelDensity` expects.
"""

import copy as copying
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Point, Prior
from pymc_multiis.model.editing import copy_model, title
from pymc_multiis.model.graphs.lkj import LKJ, is_lkj
from pymc_multiis.model.graphs.normalisers import is_flat
from pymc_multiis.model.graphs.rewriting import graph_work, shape_of
from pymc_multiis.model.graphs.supports import examine, has_own_transform
from pymc_multiis.model.graphs.variables import Var, is_labelled, is_random
from pymc_multiis.model.ordinal import Ordinal
from pymc_multiis.model.reading import WIDTH, Reading, restore
from pymc_multiis.text import choices

PRIOR = "prior"
OWN_PRIOR = "model"
# The precision of a normal density about zero, by which `screen` multiplies a flat prior.
NARROWING = "flat_precision"


@dataclass(frozen=True)
class Handle:
    """What one hyperparameter's name refers to in the model.

    `rv` is the variable, and `path` the part of the name after the variable's. `keyword` is an
    argument of the distribution in `reading`, which is that of `rv` or one nested inside it. A
    handle for a whole prior has no `reading`. `parts` are the readings whose variables change, if
    those are not `rv` itself: the probabilities of an ordered variable, or the observed and the
    unobserved part of one with missing values.
    """

    rv: Var
    path: str
    reading: Reading | None
    keyword: str
    parts: tuple[Reading, ...] = ()

    @property
    def name(self) -> str:
        """The name that users write."""
        return f"{title(self.rv)}__{self.path}"

    def value(self) -> Array | float | Prior | None:
        """Read the model's own value, or None if it is random."""
        if self.reading is None:
            return 0.0 if self.keyword == NARROWING else Prior.of(OWN_PRIOR, None)
        found = np.ones(()) if self.keyword == WIDTH else self.reading.value(self.keyword)
        if found is None:
            return None
        # Reading 1 / (1 / 3) should give 3.
        tidy = np.array([float(f"{x:.13g}") for x in np.unique(found)])
        values = tidy[np.unique(found, return_inverse=True)[1]].reshape(found.shape)
        return float(tidy[0]) if len(np.unique(tidy)) == 1 else values

    @property
    def usable(self) -> bool:
        """Whether the model has a finite value, or a label, for this name."""
        value = self.value()
        return isinstance(value, str) or (value is not None and bool(np.isfinite(value).all()))


def handles(model: pm.Model, rvs: Iterable[Var] | None = None) -> Iterator[Handle]:
    """List the names of some variables, or of all, whether or not their arguments are random."""
    for rv in model.basic_RVs if rvs is None else rvs:
        free, reading = rv in model.free_RVs, Reading.of(rv)
        if reading is not None:
            for path, own, keyword in reading.paths():
                if free or keyword != WIDTH:
                    yield Handle(rv, path, own, keyword)
        if (ordinal := Ordinal.of(rv)) is not None:
            yield from (Handle(rv, k, ordinal, k, (ordinal,)) for k in ordinal.keywords)
        if not free:
            yield from _of_missing_values(model, rv)
        if free and not is_labelled(rv):
            yield Handle(rv, PRIOR, None, PRIOR)


def _of_missing_values(model: pm.Model, observed: Var) -> Iterator[Handle]:
    """List the names of the variable that PyMC has split into `observed` and an unobserved part."""
    name = observed.name.removesuffix("_observed")
    if name == observed.name or not {name, f"{name}_unobserved"} <= set(model.named_vars):
        return
    halves = [observed, model[f"{name}_unobserved"]]
    if halves[0].owner is halves[1].owner:
        # Both are taken from one distribution.
        halves = observed.owner.inputs[:1]
    parts = tuple(filter(None, map(Reading.of, halves)))
    if len(parts) == len(halves):
        for found in zip(*(part.paths() for part in parts), strict=False):
            own = [Handle(model[name], path, one, keyword, parts) for path, one, keyword in found]
            values = [handle.value() for handle in own]
            # An array could not be shared out between the two halves.
            same = all(isinstance(v, float) and v == values[0] for v in values) or len(own) == 1
            if own[0].keyword != WIDTH and same:
                yield own[0]


def data_names(model: pm.Model) -> list[str]:
    """Name the model's `pm.Data`."""
    return [var.name for var in model.data_vars if hasattr(var, "set_value")]


def find(model: pm.Model, name: str) -> Handle | None:
    """Resolve `name`. A real variable or `pm.Data` wins, and gives None."""
    if name in [*data_names(model), *(rv.name for rv in model.free_RVs)]:
        return None
    stems = {rv: (title(rv), rv.name.removesuffix("_observed")) for rv in model.basic_RVs}
    owners = [rv for rv, own in stems.items() if any(name.startswith(f"{s}__") for s in own)]
    for rv in owners:
        if name == f"{title(rv)}__{NARROWING}" and is_flat(rv):
            return Handle(rv, NARROWING, None, NARROWING)
    for handle in handles(model, owners):
        inner = handle.reading is not None and handle.reading.rv is not handle.rv
        nested = (
            inner
            and not handle.parts
            and name.endswith(f"__{handle.path}")
            and name == _long_name(handle)
        )
        if name == handle.name or nested:
            if handle.value() is None:
                known = [h.name for h in handles(model) if h.usable]
                raise ValueError(
                    f"{name!r} is random in this model, so it cannot be swept. Sweep the prior of "
                    f"what it depends on, or hold that variable fixed. Choose from {known}."
                )
            return handle
    known = data_names(model) + [h.name for h in handles(model) if h.usable]
    known += [rv.name for rv in model.free_RVs]
    raise ValueError(
        f"The model has no pm.Data, free variable or argument {name!r}. {choices(name, known)}"
    )


def _long_name(handle: Handle) -> str:
    """Spell out a nested argument's name in full, as in ``chol__sd_dist__lam``."""
    outer = Reading.of(handle.rv)
    assert outer is not None
    return f"{title(handle.rv)}__{outer.family.inner}__{handle.path}"


def replaced(model: pm.Model, point: Point) -> dict[str, str]:
    """Map the names in `point` that stand for whole priors to their variables."""
    found = {name: find(model, name) for name in point if name.endswith(f"__{PRIOR}")}
    return {name: handle.rv.name for name, handle in found.items() if handle is not None}


def own_values(model: pm.Model, names: Iterable[str]) -> Point:
    """Read the model's values of `names`. A free variable has none."""
    found: Point = {}
    for name in names:
        if (handle := find(model, name)) is not None:
            if not handle.usable:
                raise ValueError(
                    f"{name!r} is not finite in this model, so its fit is not a run at any "
                    "value. Sample at finite values with pmi.sample."
                )
            found[name] = handle.value()
        elif name in data_names(model):
            found[name] = model[name].get_value()
    return found


def edit(model: pm.Model, point: Point) -> pm.Model:
    """Copy `model` with the priors of `point`, and with data for the arguments that it names."""
    with graph_work():
        priors = replaced(model, point)
        chosen = {rv: point[name] for name, rv in priors.items()}
        chosen = {rv: prior for rv, prior in chosen.items() if _checked(prior).source is not None}
        if chosen:
            change = {model[rv]: partial(_with_prior, model, prior) for rv, prior in chosen.items()}
            afresh = [
                rv
                for rv in chosen
                if not (has_own_transform(model, model[rv]) and examine(model, model[rv]).cut)
            ]
            model = copy_model(model, change, afresh=afresh)
        found = {name: find(model, name) for name in point if name not in priors}
        return _with_data(model, {n: (h, point[n]) for n, h in found.items() if h is not None})


def _checked(prior: object) -> Prior:
    if not isinstance(prior, Prior):
        raise ValueError(
            f"No distribution is known for the prior {prior!r}. Give it with its label, as in "
            f"{{'tau__prior': {{{prior!r}: pm.HalfNormal.dist(5)}}}}."
        )
    return prior


def distribution(prior: Prior) -> Var:
    """Give the distribution that a label stands for."""
    source = restore(prior.source) if isinstance(prior.source, Mapping) else prior.source
    if not hasattr(source, "owner") or not is_random(source) or getattr(source, "name", None):
        raise TypeError(
            f"The prior {str(prior)!r} must be a distribution such as pm.HalfNormal.dist(5), or "
            f"None for the model's own, not {source!r}."
        )
    return source


def describe(prior: Prior) -> object:
    """Write a prior as plain values, or give "unknown" if it cannot be saved."""
    if prior.source is None or isinstance(prior.source, Mapping):
        return prior.source
    with graph_work():
        reading = Reading.of(distribution(prior))
        return (reading and reading.describe()) or "unknown"


def _with_prior(model: pm.Model, prior: Prior, rv: Var, copied: Callable[[Var], Var]) -> Var:
    """Give the distribution of `prior` in the shape of `rv`, to take that variable's place."""
    dist, shape = distribution(prior), shape_of(rv)
    # The distribution may use variables of the user's model, of which this may be a copy.
    parents = {v: model[v.name] for v in ancestors([dist]) if v.name in model.named_vars}
    parents = {old: new for old, new in parents.items() if old is not new}
    dist = copied(graph_replace(dist, parents) if parents else dist)
    batch = len(shape) - dist.owner.op.ndim_supp
    own = shape_of(dist)
    fits = batch >= 0 and len(own) <= len(shape)
    fits = fits and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    if not fits or dist.dtype.startswith("float") != rv.dtype.startswith("float"):
        raise ValueError(
            f"The prior {str(prior)!r} is {dist.dtype} of shape {own}, but {rv.name!r} is "
            f"{rv.dtype} of shape {shape}. Give a distribution of the same kind."
        )
    return change_dist_size(dist, shape[:batch])


def _with_data(model: pm.Model, values: Mapping[str, tuple[Handle, Array | float]]) -> pm.Model:
    """Copy `model` with shared data in place of each named argument."""
    if not values:
        return model
    data = {name: _as_data(name, handle, value) for name, (handle, value) in values.items()}
    changes: dict[Var, dict[str, Var]] = {}
    tilts: dict[str, dict[str, Var]] = {}
    for name, (handle, _) in values.items():
        # PyMC may refuse a symbolic eta, so a Potential moves an LKJ prior to the new one.
        if handle.keyword == NARROWING or (is_lkj(handle.rv) and handle.path in ("eta", WIDTH)):
            tilts.setdefault(handle.rv.name, {})[handle.path] = data[name]
        else:
            for var in [part.rv for part in handle.parts] or [handle.rv]:
                changes.setdefault(var, {})[handle.path] = data[name]

    def rebuilt(paths: dict[str, Var], var: Var, _: Callable[[Var], Var]) -> Var:
        reading = Reading.of(var) or Ordinal.of(var)
        assert reading is not None
        return reading.rebuilt(paths)

    copy = copy_model(model, {var: partial(rebuilt, paths) for var, paths in changes.items()})
    for var in data.values():
        copy.data_vars.append(var)
        copy.add_named_variable(var)
    for rv in filter(is_labelled, set(changes) & set(model.free_RVs)):
        _move_bounds(copy, copy[rv.name], rv)
    for name, paths in tilts.items():
        (_narrow if NARROWING in paths else _tilt_lkj)(copy, copy[name], paths)
    return copy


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
    if given not in ((), own, whole[len(whole) - len(given) :]):
        raise ValueError(
            f"A value of {name!r} has shape {given}, which does not fit a variable of shape "
            f"{whole}. Give a number, or arrays of the argument's shape as a list of points."
        )
    whole_number = handle.keyword in handle.reading.family.whole.split()
    dtype = "int64" if whole_number else pytensor.config.floatX
    return pytensor.shared(np.asarray(value, dtype), name=name, shape=given)
