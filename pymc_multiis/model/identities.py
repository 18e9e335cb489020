"""Seeing through the arithmetic by which PyMC turns a user's arguments into its own parameters.

A Beta written with ``mu`` and ``nu=10`` holds ``10 mu`` and ``10 (1 - mu)``. Its ``nu`` is then a
formula in a random variable, and yet constant. An algebraic formula that equals another at random
values of its inputs does so everywhere. Anything else, such as a switch, an index or a sigmoid, can
be flat where it is tried, and is therefore taken for an input of its own.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain, islice

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.traversal import ancestors, walk
from pytensor.raise_op import CheckAndRaise

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import remake, shape_of, value_of
from pymc_multiis.model.graphs.variables import Var, is_random

_ALGEBRAIC = (
    ops.Add,
    ops.Sub,
    ops.Mul,
    ops.TrueDiv,
    ops.Neg,
    ops.Pow,
    ops.Sqr,
    ops.Sqrt,
    ops.Reciprocal,
    ops.Cast,
    ops.DimShuffle,
)
# PyMC's conversions are short, so a user's argument is among this many variables above a parameter.
_NEARBY = 24
# A formula with a constant beyond this, or its reciprocal, is also tried at the scales that follow.
# There, rounding alone changes it by less than the last number.
_EXTREME, _SCALES, _CHANGE = 300.0, (1e-9, 1e-4, 1e4, 1e9), 1e-4


def random_parents(graph: Var) -> list[Var]:
    """List the nearest random variables whose values, not just shapes, `graph` uses."""
    random = [var for var in ancestors([graph]) if is_random(var)]
    return [var for var in ops.value_ancestors([graph], random) if is_random(var)]


def _varies(var: Var) -> bool:
    """Say whether `var` depends on a random variable or on data."""
    return any(hasattr(root, "get_value") for root in ancestors([var]))


def _is_number(var: Var) -> bool:
    return getattr(var, "dtype", "").startswith(("float", "int"))


def _operands(var: Var) -> list[Var]:
    """List the operands of `var`, if it is made by algebra. A check passes its first on."""
    kind = ops.op_class(var)
    checks = issubclass(kind, CheckAndRaise)
    if not (kind in _ALGEBRAIC or checks) or not _is_number(var):
        return []
    operands = var.owner.inputs[:1] if checks else var.owner.inputs
    if var.dtype.startswith("int") and not all(x.dtype.startswith("int") for x in operands):
        # Casting to a whole number rounds.
        return []
    return list(operands) if all(_is_number(x) or not _varies(x) for x in operands) else []


def _formula(
    graph: Var, varies: Callable[[Var], object], cut: Var | None = None
) -> tuple[list[Var], Counter[Var]]:
    """List the inputs that vary in the formula that ends in `graph`, and count each part's uses."""

    def operands(var: Var) -> list[Var]:
        return [] if var is cut else _operands(var)

    parts = list(walk([graph], operands))
    uses = Counter(x for var in parts for x in operands(var))
    # PyMC multiplies by the sign of a scale that it has squared. That scale is the input.
    signs = {var for var in parts if ops.op_class(var) is ops.Sign and var.owner.inputs[0] in uses}
    return [var for var in parts if not operands(var) and var not in signs and varies(var)], uses


def _tried(graphs: list[Var], inputs: list[Var], seed: int, scale: float = 1.0) -> list[Array]:
    """Evaluate `graphs`, or give NaN. Inputs in (0.2, 0.8) times `scale` suit most parameters."""
    rng = np.random.default_rng(seed)
    given = {}
    for var in inputs:
        u = rng.uniform(0.2, 0.8, shape_of(var))
        # Whole numbers come from another range for each seed, so that none recurs by chance.
        value = 10 * (u + seed) if var.dtype.startswith("int") else scale * u
        given[var] = var.type.make_constant(np.asarray(value, var.dtype))
    try:
        return [value_of(graph, given) for graph in graphs]
    except (ValueError, AssertionError, ParameterValueError):
        return [np.array(np.nan)] * len(graphs)


def _equal(first: Array, second: Array) -> bool:
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-11, atol=0))


def without_templates(var: Var) -> Var:
    """Drop what lends `var` only a shape, as a covariance does to the mean of an MvNormal."""
    if ops.op_class(var) is ops.Second:
        return pt.broadcast_to(without_templates(var.owner.inputs[1]), shape_of(var))
    if ops.op_class(var) in (ops.Cast, ops.DimShuffle):
        inner = without_templates(var.owner.inputs[0])
        return var if inner is var.owner.inputs[0] else remake(var.owner, [inner])[0]
    return var


def _has_extreme_constant(graph: Var) -> bool:
    parts = walk([graph], _operands)
    sizes = [np.abs(var.data).ravel() for var in parts if isinstance(var, pt.TensorConstant)]
    return any(((own > _EXTREME) | ((own > 0) & (own < 1 / _EXTREME))).any() for own in sizes)


def constant_value(graph: Var) -> Array | None:
    """Evaluate `graph`, or give None if its value depends on a random variable."""
    if not random_parents(graph := without_templates(graph)):
        return value_of(graph)
    inputs, uses = _formula(graph, random_parents)
    # A random part can cancel only if it is used twice.
    if not any(count > 1 and random_parents(var) for var, count in uses.items()):
        return None
    first, second = (_tried([graph], inputs, seed)[0] for seed in (0, 1))
    if not _equal(first, second):
        return None
    # Beside a huge constant, a small input is lost in rounding, and the reverse.
    for scale in _SCALES if _has_extreme_constant(graph) else ():
        with np.errstate(all="ignore"):
            found, *parts = _tried([graph, *uses], inputs, 0, scale)
            gaps = np.abs(np.abs(found) - np.abs(first))
            # Large parts that cancel leave their rounding behind.
            rounding = 1e-14 * max(np.abs(x[np.isfinite(x)]).max(initial=0) for x in parts)
            if (np.isfinite(gaps) & (gaps > _CHANGE * np.abs(first) + rounding)).any():
                return None
    return first


def steps(graph: Var) -> int:
    """Count the operations in `graph` that act on random values or data, but for mere copies."""
    parts = filter(_varies, ancestors([graph], random_parents(graph)))
    return sum(ops.op_class(var) not in (ops.Cast, ops.DimShuffle) for var in parts)


def is_fixed(graph: Var) -> bool:
    """Say whether the value of `graph` depends neither on a random variable nor on data."""
    if random_parents(graph):
        return constant_value(graph) is not None
    inputs = _formula(graph, _varies)[0]
    return not inputs or _equal(*(_tried([graph], inputs, seed)[0] for seed in (0, 1)))


def mentions(graph: Var, value: Array) -> bool:
    """Say whether the last steps of `graph` use a constant that has the numbers of `value`."""

    def inputs(var: Var) -> list[Var]:
        return [] if var.owner is None or var.name or is_random(var) else var.owner.inputs

    near = (x for x in islice(walk([graph], inputs), _NEARBY) if isinstance(x, pt.TensorConstant))
    wanted, found = np.unique(value), (np.unique(x.data) for x in near)
    return any(own.shape == wanted.shape and np.allclose(own, wanted, atol=0) for own in found)


def as_written(keyword: Var, parameters: Sequence[Var]) -> Var | None:
    """Find the user's own argument, which PyMC turned into the `parameters` that give `keyword`.

    That is the nearest variable whose value comes back as the keyword, whatever it and all other
    inputs are. Using it also spares converting there and back for every row of data.
    """
    real = [var for var in parameters if isinstance(var, pt.TensorVariable)]
    nearby = (islice(walk(own, _operands), _NEARBY) for own in (real, _operands(keyword)))
    for var in chain(*nearby):
        if _is_number(var) and var.ndim <= keyword.ndim and _varies(var):
            inputs = _formula(keyword, _varies, var)[0]
            trials = (_tried([keyword, var], inputs, seed) for seed in (0, 1))
            if var in inputs and all(_comes_back(*pair) for pair in trials):
                return pt.atleast_Nd(var, n=keyword.ndim).astype("float64")
    return None


def _comes_back(found: Array, given: Array) -> bool:
    """Compare loosely, since converting there and back loses digits."""
    sizes = zip(found.shape[::-1], given.shape[::-1], strict=False)
    return all(own in (1, n) for n, own in sizes) and np.allclose(found, given, rtol=1e-5, atol=0)
