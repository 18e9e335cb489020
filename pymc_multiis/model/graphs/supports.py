"""What a prior's transform and density do to its support, learnt by trying values.

A sampler sees only the values that a transform reaches, and no atom. Where that leaves out part of
the prior, the density lacks a constant. PyMC's own families, under their own transforms, leave out
nothing: `tests/model/test_every_family.py` checks that. Every other prior is examined here, and
one that cannot be examined is reported as such.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from inspect import getclosurevars, isfunction
from weakref import WeakKeyDictionary

import numpy as np
from pymc import Censored, DiracDelta, Flat, HalfFlat, Model
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.fallback import attempt
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.probing import Probe
from pymc_multiis.model.graphs.rewriting import default_transform, graph_work
from pymc_multiis.model.graphs.signature import content
from pymc_multiis.model.graphs.variables import (
    Var,
    drawing_node,
    frozen,
    is_labelled,
    is_random,
    untruncated,
    whole_of,
)

# A Jacobian is checked by differences for up to this many unconstrained values.
_MAX_DIFFERENCES = 100
# A density of the user's own is integrated on this many nodes each side, to within the tolerance.
_NODES, _OF_MASS = 6000, 0.005
# This many of a censored array's bounds are tried for an atom.
_BOUNDS_TRIED = 20
# Values this far below the highest log density that was seen are too unlikely to matter.
_NEGLIGIBLE = 200.0


@dataclass(frozen=True)
class Findings:
    """What examining a prior showed.

    Attributes
    ----------
    cut : bool
        Whether the transform keeps the variable from some of its support.
    ordered : bool
        Whether all that it does is to keep the elements in order along the last axis.
    symmetric : bool
        Whether the density was the same for the elements in another order.
    fault : str
        Any other reason why the density may not integrate to one, as the end of a sentence.
    """

    cut: bool = False
    ordered: bool = False
    fault: str = ""
    symmetric: bool = False


_UNEXAMINED = Findings(cut=True, fault="has a support that could not be examined")
_found: WeakKeyDictionary[Var, dict[tuple[str, ...], Findings]] = WeakKeyDictionary()
_winding: WeakKeyDictionary[Var, bool] = WeakKeyDictionary()


def parts_of(transform: Transform | None) -> Counter[tuple[type, object]]:
    """Count the parts of `transform`, each known by its class and the code of any bounds."""
    chained = getattr(transform, "transform_list", [transform] if transform is not None else [])
    return Counter((type(p), getattr(getattr(p, "args_fn", 0), "__code__", None)) for p in chained)


def has_own_transform(model: Model, rv: Var) -> bool:
    """Say whether `rv` is not transformed as its family would have it, as far as is known."""
    transform = model.rvs_to_transforms.get(rv)
    if (
        is_labelled(rv)
        and type(transform).__module__.startswith("pymc.")
        and not hasattr(transform, "lower")
    ):
        # `pm.dims` has its own class of the same name for each transform without bounds.
        usual = default_transform(getattr(rv.owner.op, "core_op", None), rv)
        if type(usual).__name__ == type(transform).__name__:
            return False
    used = parts_of(transform)
    return rv in model.free_RVs and used != parts_of(default_transform(rv.owner.op, rv))


def is_users_graph(op: Op | None) -> bool:
    """Say whether a distribution is defined by a user's function of other distributions."""
    # Of PyMC's own, only the censored ones leave their density to be derived.
    derived = getattr(op, "inline_logprob", False) and "censored" not in type(op).__module__
    return derived or isinstance(op, CustomSymbolicDistRV)


def distributions(model: Model, rv: Var) -> list[Var]:
    """List `rv` and the distributions that it is made of, those in a user's function included."""
    others = [var for var in model.basic_RVs if var is not rv]
    found = [var for var in ancestors([rv], others) if is_random(var) and var not in others]
    # The list grows as it is read, which follows one function into another.
    for node in (var.owner for var in found):
        base = getattr(node.op, "base_rv_op", None)
        if is_users_graph(node.op):
            found += filter(is_random, ancestors(node.op.inner_outputs))
        elif is_users_graph(base) or isinstance(base, Flat.rv_type | HalfFlat.rv_type):
            found.append(untruncated(node.default_output()))
    return found


def is_foreign(var: Var) -> bool:
    """Say whether someone other than PyMC wrote the density of the distribution `var`."""
    # A truncated distribution keeps the one inside as an attribute.
    op = getattr(var.owner.op, "base_rv_op", var.owner.op)
    # PyMC derives the density of some distributions that users describe by how to draw from them.
    derived = getattr(op, "inline_logprob", False)
    module = type(getattr(op, "core_op", op)).__module__
    own = module.startswith(("pymc.", "pytensor.")) and "custom" not in module
    custom = isinstance(op, CustomDistRV) or "Custom" in type(op).__name__
    # A user may also register a density for one of PyTensor's operations.
    authors = (str(getattr(f, "__module__", "")) for f in density_functions(op))
    return not derived and (custom or not own or not all(a.startswith("pymc.") for a in authors))


def density_functions(op: Op) -> list[object]:
    """List the function that is registered as the density of `op`, and any that it wraps."""
    registered = _logprob.dispatch(type(getattr(op, "core_op", op)))
    if registered is _logprob.dispatch(object):
        return []
    # A `Distribution` registers a wrapper around its own `logp`.
    wrapped = getclosurevars(registered).nonlocals.values() if isfunction(registered) else ()
    return [registered, *filter(callable, wrapped)]


def examine(model: Model, rv: Var, given: Mapping[Var, Var] | None = None) -> Findings:
    """Examine the prior of `rv`, with the model's data as they are, or else as `given`."""
    if rv not in model.free_RVs:
        return Findings()
    if not rv.dtype.startswith("float"):
        foreign = any(map(is_foreign, distributions(model, rv)))
        return Findings(
            fault="has a density of its own, which may not sum to one" if foreign else ""
        )
    single = [var.owner for var in distributions(model, rv)] == [drawing_node(whole_of(rv))]
    if single and not has_own_transform(model, rv) and not is_foreign(whole_of(rv)):
        return Findings()
    # What was found holds for as long as the data stay as they are.
    state, known = data_state(model, given or {}), _found.setdefault(rv, {})
    if state not in known:
        with graph_work(), np.errstate(all="ignore"):
            found = attempt(f"examining {rv.name!r}", _examined, model, rv, given)
        known[state] = found or _UNEXAMINED
    return known[state]


def data_state(model: Model, given: Mapping[Var, Var]) -> tuple[str, ...]:
    """Identify the model's data, as they are or else as `given`."""
    data = (frozen(given.get(var, var)) for var in model.data_vars)
    return tuple(content(var.data) for var in data if isinstance(var, Constant))


def _examined(model: Model, rv: Var, given: Mapping[Var, Var] | None) -> Findings:
    probe, fault = Probe(model, rv, given), ""
    cut = ordered = symmetric = False
    typical = None
    if has_own_transform(model, rv):
        values = _in_support(probe)
        if not len(values):
            return _UNEXAMINED
        cut = not probe.reaches(values).all()
        if cut and values.ndim > 1:
            rising = np.sort(values, axis=-1)
            sides = [probe.reaches(x).all() for x in (rising, rising[..., ::-1])]
            # Any order but the transform's own must be out of reach.
            mixed = (values != rising).any(axis=-1) & (values != rising[..., ::-1]).any(axis=-1)
            mixed = mixed.reshape(len(values), -1).any(axis=1)
            ordered = sum(sides) == 1 and not probe.reaches(values)[mixed].any()
            if ordered and len(draws := np.sort(probe.possible(probe.draws), axis=-1)):
                # Steps of ordinary size add up to values at which a link has lost its digits.
                typical = probe.apply("forward", draws if sides[0] else draws[..., ::-1])
            symmetric = np.allclose(probe.log_density(values), probe.log_density(rising))
        if np.prod(probe.free_shape()) > _dimension(probe):
            fault = "is sampled in more dimensions than its support has"
        elif probe.transform and (ordered or not cut) and not _jacobian_is_right(probe, typical):
            fault = "has a transform whose Jacobian is not that of its map"
    if _has_atom(probe):
        fault = "has an atom, which no density holds and no gradient sampler visits"
    elif any(map(is_foreign, distributions(model, rv))) and not _integrates_to_one(probe):
        fault = "has a density of its own, which could not be shown to integrate to one"
    return Findings(cut, ordered, fault, symmetric)


def _dimension(probe: Probe) -> int:
    """Find the dimension of the family's support: from its own transform, or else from draws."""
    if probe.default is not None:
        return int(np.prod(probe.free_shape(probe.default)))
    size = int(np.prod(probe.shape))
    draws = probe.draws.reshape(-1, size)
    if _is_elementwise(probe) or len(draws) <= size:
        return size
    return int(np.linalg.matrix_rank(draws - np.mean(draws, axis=0), rtol=1e-9))


def _is_elementwise(probe: Probe) -> bool:
    return bool(probe.log_densities(probe.anywhere()[:1]).shape[1:] == probe.shape)


def _in_support(probe: Probe) -> Array:
    """Gather values from all over the family's support, reachable by a sampler or not."""
    found = [probe.draws]
    if probe.default is not None:
        found.append(
            probe.apply("backward", probe.unconstrained(probe.default, False), probe.default)
        )
    # A multivariate density may be finite where it has no mass, as off a simplex.
    if _is_elementwise(probe) or (probe.default is None and not is_labelled(probe.rv)):
        ends = probe.apply("backward", 3 * probe.unconstrained()[-4:])
        found += [probe.anywhere(), *(ends + s * (1e-3 * np.abs(ends) + 1e-3) for s in (-1, 1))]
    values = probe.possible(np.concatenate(found))
    # Ties have no mass, and larger values overflow some transforms.
    ordinary = np.abs(values).reshape(len(values), -1).max(axis=1) < 1e9
    if values.ndim > 1 and values.shape[-1] > 1:
        ordinary &= np.diff(np.sort(values)).reshape(len(values), -1).all(axis=1)
    return values[ordinary]


def _jacobian_is_right(probe: Probe, typical: Array | None) -> bool:
    """Compare the transform's log Jacobian with differences of its map.

    It is tried at `typical` unconstrained values, if some are given. A map onto fewer dimensions
    has a Jacobian only up to a convention, which the family's own transform shows.
    """

    def errors(transform: Transform | None, u: Array | None = None) -> Array:
        u = (probe.unconstrained(transform, far=False) if u is None else u)[:3]
        steps = 1e-5 * np.eye(u[0].size).reshape(-1, *u.shape[1:])
        stated = probe.apply("log_jac_det", u, transform).reshape(len(u), -1).sum(axis=1)
        found = []
        for own in u:
            high, low = (probe.apply("backward", own + s, transform) for s in (steps, -steps))
            slopes = (high - low).reshape(len(steps), -1) / 2e-5
            found.append(np.log(np.linalg.svd(slopes, compute_uv=False)).sum())
        return np.asarray(found - stated)

    size = np.prod(probe.free_shape())
    if size > _MAX_DIFFERENCES:
        # A transform of PyMC's has the same code for any size.
        return all(kind.__module__.startswith("pymc.") for kind, _ in parts_of(probe.transform))
    ours = errors(probe.transform, typical)
    if size == np.prod(probe.shape):
        return bool(np.allclose(ours, 0, atol=1e-3))
    if probe.default is None:
        return bool(np.ptp(ours) < 1e-3 and type(probe.transform).__module__.startswith("pymc."))
    return bool(np.allclose(ours, errors(probe.default), atol=1e-3))


def _has_atom(probe: Probe) -> bool:
    """Look for a value that draws repeat, or at which the density is unlike that on both sides."""
    others = [var for var in probe.model.basic_RVs if var is not probe.rv]
    if whole_of(probe.rv) is not probe.rv:
        # Missing values have no density of their own to try.
        parts = (var for var in ancestors([probe.rv], others) if var not in others)
        if any(ops.op_class(var) in (Censored.rv_type, DiracDelta.rv_type) for var in parts):
            return True
    draws = probe.possible(probe.draws)
    if (
        len(draws) > 1
        and not np.diff(np.sort(draws, axis=0), axis=0).all()
        and probe.default is None
    ):
        return True
    if not _is_elementwise(probe):
        return False
    # A user's function keeps its numbers in a graph of its own.
    nodes = [var.owner for var in distributions(probe.model, probe.rv)]
    inner = [var for node in nodes if is_users_graph(node.op) for var in node.op.inner_outputs]
    roots = (frozen(var) for var in ancestors([probe.rv, *inner], others) if var.owner is None)
    numbers = [var.data for var in roots if isinstance(var, Constant) and hasattr(var, "dtype")]
    places = np.unique(
        [np.ravel(x)[0] for x in numbers if np.size(x) and isinstance(x, np.ndarray | np.number)]
    )
    for var in ancestors([probe.rv], others):
        if var not in others and ops.op_class(var) is Censored.rv_type:
            bounds = (np.unique(probe.value_of(bound)) for bound in var.owner.inputs[1:])
            places = np.concatenate([places, *(x[np.isfinite(x)][:_BOUNDS_TRIED] for x in bounds)])
    places = places[np.isfinite(places)].astype(float)
    if not len(places):
        return False
    x = np.multiply.outer(places, np.ones(probe.shape))
    step = 1e-9 * (np.abs(x) + 1e-3)
    at, *sides = (probe.log_densities(x + side * step) for side in (0, -1, 1))
    # Where two parts of a mixture adjoin, both count.
    gaps = np.abs(at - [*sides, np.logaddexp(*sides)])
    # At a cusp, as in (1 - x)**0.3, the gap closes slowly. At an atom it stays.
    nearer = np.abs(at - [probe.log_densities(x + side * step * 1e-6) for side in (-1, 1)])
    closing = nearer < np.minimum(0.7 * gaps[:2], 0.1)
    return bool((np.isfinite(at) & ~(gaps < 1e-3).any(axis=0) & ~closing.any(axis=0)).any())


def _integrates_to_one(probe: Probe) -> bool:
    """Integrate each element's density, on nodes that spread out from where it is highest."""
    if not _is_elementwise(probe):
        return False
    reach = np.geomspace(1e-7, 1e7, _NODES)
    nodes = np.concatenate([-reach[::-1], reach]).reshape(-1, *[1] * len(probe.shape))
    widths, centre = np.gradient(nodes, axis=0), np.zeros(probe.shape)
    masses: list[Array] = []
    for _ in range(2):
        mass, top, best = np.zeros((3, *probe.shape))
        for part in blocks(len(nodes), centre.size):
            logs = probe.log_densities(centre + nodes[part])
            heights = np.exp(np.where(np.isfinite(logs), logs, -np.inf))
            mass = mass + (heights * widths[part]).sum(axis=0)
            best = np.where(
                heights.max(axis=0) > top, nodes.ravel()[part][heights.argmax(axis=0)], best
            )
            top = np.maximum(top, heights.max(axis=0))
        centre, masses = centre + best, [*masses, mass]
    return bool((np.abs(np.array(masses) - 1) < _OF_MASS).any(axis=0).all())


def winds(model: Model, rv: Var) -> bool:
    """Say whether the transform of `rv` maps several values to one, as that of an angle does."""

    def probed() -> bool:
        probe = Probe(model, rv)
        u = np.multiply.outer([-70.0, -20.0, -5.0, 5.0, 20.0, 70.0], np.ones(probe.free_shape()))
        back = probe.apply("forward", probe.apply("backward", u))
        moved = (np.abs(back - u) > 0.5) & np.isfinite(back)
        # Rounding moves values too, but only where the map is flat.
        level = np.isclose(probe.apply("log_jac_det", u), probe.apply("log_jac_det", back))
        return bool(
            (moved.reshape(len(u), -1).all(axis=1) & level.reshape(len(u), -1).all(axis=1)).any()
        )

    transform = model.rvs_to_transforms[rv]
    if transform is None or all(kind in ops.ONE_TO_ONE for kind, _ in parts_of(transform)):
        return False
    if rv not in _winding:
        with graph_work(), np.errstate(all="ignore"):
            _winding[rv] = bool(attempt(f"examining the transform of {rv.name!r}", probed))
    return _winding[rv]


def covers(runs: list[Probe], target: Probe) -> bool:
    """Say whether every value that the `target` prior allows could be drawn under one of `runs`.

    The supports must also have the same dimension. A simplex lies inside a cube, but has no volume.
    """
    with np.errstate(all="ignore"):
        values = target.apply("backward", target.unconstrained())
        values = target.possible(np.concatenate([values, target.draws, target.anywhere()]))
        values = values[target.reaches(values)]
        logs = target.log_density(values)
        values, covered = values[logs > logs.max() - _NEGLIGIBLE], np.array(False)
        for run in runs:
            if np.prod(run.free_shape()) == np.prod(target.free_shape()):
                covered = covered | (run.reaches(values) & (run.log_density(values) > -np.inf))
    return bool(covered.all())
