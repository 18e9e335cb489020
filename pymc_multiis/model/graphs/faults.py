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
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, graph_inputs
from scipy import stats

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import graph_work, rebuild, value_of
from pymc_multiis.model.graphs.variables import Var, is_random, log_terms, untruncated

OVERFLOW = "has whole numbers on which PyMC overflows: write 25.0 for 25"
_NARROW = ("int8", "int16", "int32")


def _is_narrow(var: Var) -> bool:
    return getattr(var, "dtype", None) in _NARROW


@graph_work()
def overflows(dist: Var, write: Callable[[Var, Var], Var] = log_terms) -> bool:
    """Say whether integers overflow in the density of `dist`, or in what `write` makes of it."""
    if not any(map(_is_narrow, ancestors(dist.owner.inputs))):
        return False
    warnings.simplefilter("ignore")
    try:
        graph = write(dist, dist.type())
    except (NotImplementedError, RuntimeError, ValueError):
        # Whoever needs that graph says why there is none.
        return False
    for var in filter(_is_narrow, ancestors([graph])):
        if var.owner is None or type(var.owner.op) is not ops.Elemwise:
            continue
        if all(isinstance(root, Constant) for root in graph_inputs([var])):
            exact = var.owner.op(*(x.astype("int64") for x in var.owner.inputs))
            if not np.array_equal(value_of(var), value_of(exact)):
                return True
    return False


def as_meant(dist: Var, what: str, write: Callable[[Var, Var], Var] = log_terms) -> Var:
    """Give the distribution that its author meant, or refuse it under the name `what`."""
    if overflows(dist, write) and overflows(dist := _with_wide_integers(dist), write):
        raise ValueError(f"{what} {OVERFLOW}.")
    return dist


def _with_wide_integers(dist: Var) -> Var:
    """Make a distribution, or a function of some, again with its whole numbers in eight bytes."""

    def leaf(var: Var) -> Var:
        narrow = isinstance(var, pt.TensorConstant) and _is_narrow(var)
        return pt.constant(var.data, dtype="int64") if narrow else var

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        if not isinstance(node.op, OpFromGraph) or not any(map(is_random, node.outputs)):
            return None
        old = node.default_output()
        if (base := untruncated(old)) is not old:
            bounds = dict(zip(("lower", "upper"), inputs[-2:], strict=True))
            new = pm.Truncated.dist(_with_wide_integers(base), **bounds)
        else:
            # An inner graph has the old types. A change of size, even by nothing, writes it anew.
            stand_in = Apply(node.op, inputs, [var.type() for var in node.outputs])
            new = change_dist_size(stand_in.default_output(), (), expand=True)
        return [new if var is old else var for var in node.outputs]

    return rebuild([dist], rule, leaf)[0]


def has_wrong_cdf(dist: Var) -> bool:
    """Say whether `dist`, before any truncation, is of a family whose cdf PyMC gets wrong."""
    return ops.op_class(untruncated(dist)) is pm.Wald.rv_type and not _walds_cdf_is_right()


def needs_wrong_cdf(dist: Var) -> bool:
    """Say whether `dist` truncates or censors a distribution of such a family."""
    if ops.op_class(dist) is pm.Censored.rv_type:
        return has_wrong_cdf(dist.owner.inputs[0])
    return untruncated(dist) is not dist and has_wrong_cdf(dist)


@cache
@graph_work()
def _walds_cdf_is_right() -> bool:
    found = value_of(pm.logcdf(pm.Wald.dist(mu=3.0, lam=5.0), 2.0))
    return bool(np.isclose(found, stats.invgauss(3 / 5, scale=5).logcdf(2)))
