"""Seeing through the arithmetic by which PyMC turns a user's arguments into its own parameters.

A Beta written with ``mu`` and ``nu=10`` holds ``10 mu`` and ``10 (1 - mu)``. Its ``nu`` is then a
formula in a random variable, and yet constant. An analytic formula that equals another at random
values of its inputs does so everywhere. Whatever is not analytic, such as a switch or an index, is
therefore taken for an input of its own.
"""

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.raise_op import CheckAndRaise

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import shape_of, value_of
from pymc_multiis.model.graphs.variables import Var, is_random

_ANALYTIC = (
    *(ops.Add, ops.Sub, ops.Mul, ops.TrueDiv, ops.Neg, ops.Pow, ops.Sqr, ops.Sqrt, ops.Reciprocal),
    *(ops.Exp, ops.Log, ops.Log1p, ops.Sigmoid, ops.Cast, ops.DimShuffle),
)


def random_parents(graph: Var) -> list[Var]:
    """List the nearest random variables whose values, not just shapes, `graph` uses."""
    random = [var for var in ancestors([graph]) if is_random(var)]
    shapes = [var for var in ancestors([graph]) if ops.op_class(var) in ops.SHAPES]
    return [var for var in ancestors([graph], blockers=random + shapes) if is_random(var)]


def _inputs(graph: Var) -> list[Var]:
    """List the random inputs of the analytic formula that ends in `graph`."""

    def is_analytic(var: Var) -> bool:
        kind = ops.op_class(var)
        return (kind in _ANALYTIC or issubclass(kind, CheckAndRaise)) and var.dtype.startswith("f")

    def parts(var: Var) -> list[Var]:
        # A check passes its first input on. The others are conditions.
        checks = isinstance(var.owner and var.owner.op, CheckAndRaise)
        return list(var.owner.inputs[: 1 if checks else None]) if is_analytic(var) else []

    return [var for var in walk([graph], parts) if not is_analytic(var) and random_parents(var)]


def _probed(graphs: list[Var], inputs: list[Var]) -> list[list[Array]]:
    """Evaluate each of `graphs` twice, with `inputs` in (0.2, 0.8), which suits most parameters."""
    rng = np.random.default_rng(0)
    found: list[list[Array]] = []
    for _ in range(2):
        given = {}
        for var in inputs:
            real = var.dtype.startswith("float")
            values = (
                rng.uniform(0.2, 0.8, shape_of(var)) if real else np.full(shape_of(var), len(found))
            )
            given[var] = var.type.make_constant(values.astype(var.dtype))
        found.append([_value(graph, given) for graph in graphs])
    return [list(pair) for pair in zip(*found, strict=True)]


def _value(graph: Var, given: dict[Var, Var]) -> Array:
    """Evaluate `graph`, or give NaN where the `given` values are not allowed."""
    try:
        return value_of(graph, given)
    except (ValueError, AssertionError, ParameterValueError):
        return np.array(np.nan)


def _equal(first: Array, second: Array) -> bool:
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-9, atol=0))


def constant_value(graph: Var) -> Array | None:
    """Evaluate `graph`, or give None if its value depends on a random variable."""
    if not (inputs := _inputs(graph)):
        return value_of(graph)
    if graph in inputs or not all(hasattr(var, "dtype") for var in inputs):
        return None
    ((first, second),) = _probed([graph], inputs)
    return first if _equal(first, second) else None


def simplest(graph: Var) -> Var:
    """Find the earliest part of a random formula that equals the whole: the user's own argument."""
    inputs = _inputs(graph)
    between = [node.outputs[0] for node in toposort([graph], blockers=inputs) if node.nout == 1]
    parts = [var for var in (*inputs, *between) if getattr(var, "dtype", "") == "float64"]
    parts = [var for var in parts if var.ndim == graph.ndim and random_parents(var)]
    if len(parts) < 2:
        return graph
    whole, *values = _probed([graph, *parts], inputs)
    return next(
        (v for v, own in zip(parts, values, strict=True) if all(map(_equal, own, whole))), graph
    )
