"""Faults in PyMC's own families. Each is looked for in the installed release, and not assumed.

PyMC 5 keeps a whole number such as 25 in one byte, so that its square is 113. A half-t density with
that scale is then wrong. Its distribution function of a Wald is wrong too.
"""

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import compile as compile_graphs
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, graph_inputs
from scipy import stats

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.probing import Probe, sampler
from pymc_multiis.model.graphs.rewriting import (
    INTERPRETED,
    graph_work,
    rebuild,
    substituted,
    value_of,
)
from pymc_multiis.model.graphs.supports import distributions, is_users_graph
from pymc_multiis.model.graphs.variables import Var, is_random, log_terms, untruncated, whole_of

OVERFLOW = "has whole numbers on which PyMC overflows: write 25.0 for 25"
_NARROW = ("int8", "int16", "int32")
# Single precision, which PyMC uses for functions of small integers, errs by less than this.
_ROUNDING = 1e-3

# Writes a function of a distribution at a value, such as its log density.
Writer = Callable[[Var, Var], Var]


def _is_narrow(var: Var) -> bool:
    return getattr(var, "dtype", None) in _NARROW


def _wide(var: Var) -> Var:
    narrow = isinstance(var, pt.TensorConstant) and _is_narrow(var)
    return pt.constant(var.data, dtype="int64") if narrow else var


@graph_work()
def _may_overflow(dist: Var, write: Writer) -> bool:
    """Say whether a step on constants overflows in what `write` makes of `dist`.

    PyTensor may still rewrite that step away before it is evaluated.
    """
    if not any(map(_is_narrow, ancestors(dist.owner.inputs))):
        return False
    warnings.simplefilter("ignore")
    try:
        graph = write(dist, dist.type())
    except (NotImplementedError, RuntimeError, ValueError):
        # Whoever needs that graph says why there is none.
        return False
    for var in ancestors([graph]):
        if var.owner is None or type(var.owner.op) is not ops.Elemwise:
            continue
        if any(map(_is_narrow, var.owner.inputs)) and all(
            isinstance(root, Constant) for root in graph_inputs([var])
        ):
            # The cast lets a number overflow single precision too, as a Bessel function may.
            with np.errstate(all="ignore"):
                own = np.asarray(value_of(var)).astype(var.dtype)
            exact = value_of(rebuild([var], leaf=_wide)[0])
            if not np.allclose(own, exact, _ROUNDING, equal_nan=True):
                return True
    return False


@graph_work()
def _errors(model: pm.Model, rv: Var) -> Array:
    """Give the error that overflow causes in the log density of `rv`, at some of its values."""
    if not _may_overflow(dist := whole_of(rv), log_terms):
        return np.zeros(1)
    warnings.simplefilter("ignore")
    probe, value = Probe(model, rv), dist.type()
    graph = log_terms(substituted([dist], probe.parents)[0], value).sum()
    graphs = graph, rebuild([graph], leaf=_wide)[0]
    own, exact = (compile_graphs([value], x, mode=INTERPRETED) for x in graphs)
    draws = sampler([dist], probe.parents)
    with np.errstate(all="ignore"):
        found = [own(x) - exact(x) for (x,) in (draws() if draws else [])]
    return np.array(found or [np.nan])


def overflows(model: pm.Model, rv: Var) -> bool:
    """Say whether PyMC's log density of `rv` is wrong by overflow, if only by a constant."""
    return not (np.abs(_errors(model, rv)) < _ROUNDING).all()


def is_distorted(model: pm.Model, rv: Var) -> bool:
    """Say whether it is wrong by more than a constant, so that a fit is of another posterior."""
    return not np.ptp(_errors(model, rv)) < _ROUNDING


def as_meant(dist: Var, what: str, write: Writer = log_terms) -> Var:
    """Give the distribution that its author meant, or refuse it under the name `what`."""
    if _may_overflow(dist, write) and _may_overflow(dist := _with_wide_integers(dist), write):
        raise ValueError(f"{what} {OVERFLOW}.")
    return dist


def _with_wide_integers(dist: Var) -> Var:
    """Make a distribution, or a function of some, again with its whole numbers in eight bytes."""

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        if not isinstance(node.op, OpFromGraph) or not any(map(is_random, node.outputs)):
            return None
        old = node.default_output()
        if (base := untruncated(old)) is not old:
            new = pm.Truncated.dist(_with_wide_integers(base), *inputs[-2:])
        else:
            # An inner graph has the old types. A change of size, even by nothing, writes it anew.
            stand_in = Apply(node.op, inputs, [var.type() for var in node.outputs])
            new = change_dist_size(stand_in.default_output(), (), expand=True)
        return [new if var is old else var for var in node.outputs]

    return rebuild([dist], rule, _wide)[0]


def has_wrong_cdf(dist: Var) -> bool:
    """Say whether `dist`, before any truncation, is of a family whose cdf PyMC gets wrong."""
    return ops.op_class(untruncated(dist)) is pm.Wald.rv_type and not _walds_cdf_is_right()


def needs_wrong_cdf(model: pm.Model, rv: Var) -> bool:
    """Say whether `rv` is made of such a family, and is truncated or censored somewhere."""
    parts = distributions(model, rv)
    if not any(map(has_wrong_cdf, parts)):
        return False
    inner = [x for var in parts if is_users_graph(op := var.owner.op) for x in op.inner_outputs]
    steps = ancestors([rv, *inner], [var for var in model.basic_RVs if var is not rv])
    censors = not {pm.Censored.rv_type, ops.Clip}.isdisjoint(map(ops.op_class, steps))
    return censors or any(untruncated(var) is not var for var in parts)


@cache
@graph_work()
def _walds_cdf_is_right() -> bool:
    found = value_of(pm.logcdf(pm.Wald.dist(mu=3.0, lam=5.0), 2.0))
    return bool(np.isclose(found, stats.invgauss(3 / 5, scale=5).logcdf(2)))
