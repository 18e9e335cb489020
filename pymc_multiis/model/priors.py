"""Whole priors: reading them as users give them, and putting them in the place of others."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Point, Prior, Scenario
from pymc_multiis.model.editing import copy_model, variables_named
from pymc_multiis.model.foreign import Place, as_bambi_lays_out, as_pymc, library_of
from pymc_multiis.model.graphs.faults import as_meant
from pymc_multiis.model.graphs.lkj import is_lkj
from pymc_multiis.model.graphs.probing import Probe
from pymc_multiis.model.graphs.rewriting import (
    default_transform,
    graph_work,
    lengths_of,
    shape_of,
    substituted,
)
from pymc_multiis.model.graphs.supports import covers, examine, has_own_transform, parts_of
from pymc_multiis.model.graphs.variables import Var, is_labelled, shared_data, whole_of
from pymc_multiis.model.named import Handle
from pymc_multiis.model.parameters import at_the_operands
from pymc_multiis.model.piecewise import (
    OfFirst,
    Piecewise,
    is_distribution,
    is_elementwise,
    outermost_random,
)
from pymc_multiis.model.reading import Reading
from pymc_multiis.model.saving import plain_values, restore

Copied = Callable[[Var], Var]
# Further keys of a saved prior: the data that it read, and whether Bambi lays out its vectors.
_READS, _OF_BAMBI = "reads", "of_bambi"


def distribution(prior: Prior, place: Place | None = None) -> Var:
    """Give the distribution that a label stands for, or a function of distributions."""
    given = prior.source
    if isinstance(given, Mapping) and given.get(_OF_BAMBI) and place is not None:
        given = {**given, "arguments": as_bambi_lays_out(given["arguments"], place)}
    source: Var = restore(given) if isinstance(given, Mapping) else as_pymc(given, place)
    if isinstance(source, tuple) and source and isinstance(source[0], Variable):
        # LKJCholeskyCov gives its factor, correlations and scales, all made from one variable.
        source = next(filter(is_lkj, outermost_random(source[0])), source)
    if not hasattr(source, "owner") or not outermost_random(source):
        raise TypeError(
            f"The prior {str(prior)!r} must be a distribution such as pm.HalfNormal.dist(5), or "
            f"None for the model's own, not {source!r}."
        )
    if is_labelled(source):
        source = _plain(source, _dims_for(prior, source, place))
    elif not is_distribution(source):
        try:
            pm.logp(source, source.type(), warn_rvs=False)
        except (NotImplementedError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"PyMC cannot derive the density of the prior {str(prior)!r}. Give a distribution, "
                "or a one-to-one function of one."
            ) from error
    return as_meant(source, f"The prior {str(prior)!r}")


def _dims_for(prior: Prior, dist: Var, place: Place | None) -> Sequence[str]:
    """Give the dimensions along which a distribution of `pm.dims` is laid out in its `place`."""
    own = dist.type.dims
    if not own or (place is not None and not place.axes):
        return own
    if place is None or not set(own) <= set(place.axes):
        raise ValueError(
            f"The prior {str(prior)!r} has the dimensions {list(own)}, but its variable has "
            f"{list(place.axes) if place else []}. Give it some of those."
        )
    return list(place.axes)


def describe(prior: Prior) -> object:
    """Write a prior or a scenario as plain values, or give "unknown" if it cannot be saved."""
    if isinstance(prior, Scenario) and prior.changes:
        changes = {
            name: {"prior": describe(v)} if isinstance(v, Prior) else np.asarray(v).tolist()
            for name, v in prior.changes.items()
        }
        return "unknown" if {"prior": "unknown"} in changes.values() else changes
    if prior.source is None or isinstance(prior.source, Mapping):
        return prior.source
    with graph_work():
        return attempt("saving a prior", _described, prior) or "unknown"


def _described(prior: Prior) -> object:
    """Describe a prior, provided that it can be made again from the description."""
    reading = Reading.of(dist := distribution(prior))
    if (description := plain_values(reading) if reading else None) is None:
        return None
    restore(description)
    if read := sorted(var.name for var in shared_data([dist]) if var.name):
        description[_READS] = read
    if library_of(prior.source) == "bambi" and dist.ndim:
        description[_OF_BAMBI] = True
    return description


def check_saved(prior: Prior, point: Point) -> None:
    """Refuse a saved prior at a `point` that sets data which it holds only as numbers."""
    read = prior.source.get(_READS, []) if isinstance(prior.source, Mapping) else []
    for name in (name for name in read if name in point):
        raise ValueError(
            f"The prior {str(prior)!r} depends on {name!r}, but was saved with one value of that. "
            f"Give its distribution again, as in {{'tau__prior': {{{str(prior)!r}: ...}}}}."
        )


def with_whole_priors(model: pm.Model, chosen: Sequence[tuple[Handle, Prior]]) -> pm.Model:
    """Copy `model` with other priors for some whole variables."""
    dists = {handle.rv: _resized(model, handle.rv, prior) for handle, prior in chosen}
    families = {rv: dist for rv, dist in dists.items() if is_distribution(dist)}
    # A function of distributions has no transform of its own, so it is treated as elements are.
    functions = [(h.rv.name, h.mask, dists[h.rv]) for h, _ in chosen if h.rv not in families]
    if families:
        change = {rv: partial(_in_place, dist) for rv, dist in families.items()}
        cut = [rv for rv in families if has_own_transform(model, rv) and examine(model, rv).cut]
        afresh = [rv.name for rv in families if rv not in cut]
        for rv in filter(is_labelled, cut):
            raise ValueError(
                f"{rv.name!r} is cut by a transform of pm.dims, so its prior must stay."
            )
        transforms = {rv.name: _with_new_default(model, rv, families[rv]) for rv in cut}
        model = copy_model(model, change, afresh=afresh, transforms=transforms)
    return _piecewise(model, functions)


def with_element_priors(model: pm.Model, chosen: Sequence[tuple[Handle, Prior]]) -> pm.Model:
    """Copy `model` with other priors for some elements."""
    pieces = [(h.rv.name, h.mask, _resized(model, model[h.rv.name], p)) for h, p in chosen]
    for (handle, prior), (_, _, dist) in zip(chosen, pieces, strict=True):
        if not is_elementwise(dist):
            raise ValueError(
                f"The prior {str(prior)!r} ties several elements, but {handle.name!r} names one. "
                "Give it to the whole variable."
            )
    return _piecewise(model, pieces)


def _with_new_default(model: pm.Model, rv: Var, dist: Var) -> Transform:
    """Keep the user's part of a chain of transforms, after that of the new family `dist`."""
    transform, old = model.rvs_to_transforms[rv], default_transform(rv.owner.op, rv)
    first, *own = getattr(transform, "transform_list", [transform])
    if not own or parts_of(first) != parts_of(old):
        return transform
    parts = [*filter(None, [default_transform(dist.owner.op, dist)]), *own]
    return parts[0] if len(parts) == 1 else type(transform)(parts)


def _in_place(dist: Var, _: Var, copied: Copied) -> Var:
    return copied(dist)


def _in_model(model: pm.Model, dist: Var) -> Var:
    """Let `dist` use the variables of `model`, which may be a copy of the one that it names."""
    parents = {v: model[v.name] for v in variables_named(model, dist)}
    return substituted([dist], {old: new for old, new in parents.items() if old is not new})[0]


def _resized(model: pm.Model, rv: Var, prior: Prior) -> Var:
    """Give the distribution of `prior` in the shape of `rv`."""
    axes = {dim: model.coords.get(dim) for dim in model.named_vars_to_dims.get(rv.name, ())}
    transform, shape = model.rvs_to_transforms[rv], shape_of(rv)
    place = Place(axes, shape, getattr(transform, "transform_list", [transform]), is_labelled(rv))
    dist = _in_model(model, distribution(prior, place))
    inner, own = outermost_random(dist), shape_of(dist)
    batch = len(shape) - max(var.owner.op.ndim_supp for var in inner)
    fits = batch >= 0 and len(own) <= len(shape)
    fits = fits and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False))
    if not fits or dist.dtype.startswith("float") != rv.dtype.startswith("float"):
        raise ValueError(
            f"The prior {str(prior)!r} is {dist.dtype} of shape {own}, but {rv.name!r} is "
            f"{rv.dtype} of shape {shape}. Give a distribution of the same kind."
        )
    lengths = lengths_of(rv)

    def widened(var: Var) -> Var:
        if not (own := outermost_random(var)):
            return var
        if var in own:
            return change_dist_size(var, lengths[: len(shape) - var.owner.op.ndim_supp])
        # A function that joins elements is repeated whole, along the axes that it lacks.
        more = shape[: len(shape) - var.ndim]
        if more + shape_of(var) != shape:
            raise ValueError(f"The prior {str(prior)!r} must have the whole shape {shape}.")
        repeated = {x: change_dist_size(x, more, expand=True) for x in own}
        return vectorize_graph(var, repeated) if more else var

    # The new axes of a number must line up with those of any array that it is combined with.
    return at_the_operands(widened)(dist)


def _plain(rv: Var, dims: Sequence[str] | None = None) -> Var:
    """Give the distribution of `rv` without a name, and without the dimensions of `pm.dims`.

    Its axes are then those of `dims`, by default its own.
    """
    if not is_labelled(rv):
        dist = rv.owner.clone().outputs[rv.index]
        dist.name = None
        return dist
    if (reading := Reading.of(rv)) is None:
        raise ValueError(
            f"The distribution of {rv} in pm.dims is not known. Write it without dims."
        )
    return reading.unlabelled(rv.type.dims if dims is None else dims)


def _piecewise(model: pm.Model, pieces: Sequence[tuple[str, np.ndarray, Var]]) -> pm.Model:
    """Give the elements in each piece's mask its distribution.

    A variable keeps its transform if that reaches all its new support, or was meant to cut.
    """
    if not pieces:
        return model
    names = list(dict.fromkeys(name for name, _, _ in pieces))

    def joined(name: str, rv: Var, copied: Copied) -> Var:
        own = [(mask, copied(_in_model(model, dist))) for n, mask, dist in pieces if n == name]
        choice = np.select([mask for mask, _ in own], range(1, len(own) + 1), 0)
        return Piecewise()(choice, _plain(rv), *(dist for _, dist in own))

    for name in names:
        if not is_elementwise(model[name]):
            raise ValueError(f"The elements of {name!r} are tied, so give it a PyMC distribution.")
    change = {model[name]: partial(joined, name) for name in names}
    bare = copy_model(model, change, transforms=dict.fromkeys(names))
    transforms = {name: _transform(model, bare, name) for name in names}
    return copy_model(bare, transforms=transforms)


def _transform(model: pm.Model, bare: pm.Model, name: str) -> Transform | None:
    """Choose the transform of a variable that is piecewise, and has none yet, in `bare`."""
    rv = model[name]
    transform = model.rvs_to_transforms[rv]
    if is_labelled(rv):
        first = bare[name].owner.inputs[1]
        transform = default_transform(first.owner.op, first)
    if transform is None:
        return None
    cuts = has_own_transform(model, rv) and examine(model, rv).cut
    if not cuts and not covers([Probe(model, rv)], Probe(bare, bare[name])):
        return None
    parts = getattr(transform, "transform_list", [transform])
    return OfFirst(transform) if any(hasattr(part, "args_fn") for part in parts) else transform


def with_kept_rows(model: pm.Model, flags: Mapping[str, Var]) -> pm.Model:
    """Copy `model` with only the flagged terms of some observed variables or Potentials."""

    def whole(name: str) -> Var:
        return whole_of(model[name]) if model[name] in model.observed_RVs else model[name]

    def masked(name: str, var: Var, _: Copied) -> Var:
        if model[name] in model.potentials:
            return pm.math.switch(flags[name], var.values if is_labelled(var) else var, 0.0)
        if model[name] is not whole(name):
            # The observed and the missing part share one distribution, so that is the one masked.
            missing = model[name].owner.inputs[1]
            kept = pt.set_subtensor(pt.ones(missing.shape)[~missing], flags[name])
            return Piecewise()(kept.astype("int64") - 1, _plain(var))
        # Only the density is needed here, which PyMC derives for any family of `pm.dims`.
        unknown = is_labelled(var) and Reading.of(var) is None
        return Piecewise()(flags[name].astype("int64") - 1, var.values if unknown else _plain(var))

    copy = copy_model(model, {whole(name): partial(masked, name) for name in flags})
    for var in copy.potentials:
        if var.name in flags:
            var.tag.multiis_normalised = True
    return copy
