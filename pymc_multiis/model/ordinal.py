"""The keywords of PyMC's ordered distributions, which it builds as plain categorical ones.

`pm.OrderedProbit` and its kin leave no mark on the variable. So the arguments are sought in the
graph of its probabilities, and accepted only if PyMC makes the same probabilities from them.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_multiis.model.families import Arguments, Family
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import shape_of, value_of
from pymc_multiis.model.graphs.variables import Var, is_labelled, is_random
from pymc_multiis.model.identities import random_parents
from pymc_multiis.model.parameters import unpadded
from pymc_multiis.model.reading import Reading

# The arguments lie within this many variables of the probabilities.
_NEARBY = 400
# The sizes of the values at which a guess is tried.
_SIZES = (1.0, 1e-2, 1e-4, 1e-8)


class Ordinal(Reading):
    """The probabilities of an ordered distribution, as `rv`, with the arguments that make them."""

    def __init__(self, p: Var, make: Callable[..., Var], arguments: Arguments) -> None:
        self.rv, self._make, self.arguments = p, make, arguments
        self.family, self._given = Family("Ordinal", " ".join(arguments)), []

    @classmethod
    def of(cls, rv: Var | None) -> "Ordinal | None":
        """Read a categorical or multinomial variable, or its probabilities, if they are ordered."""
        if rv is None or is_labelled(rv):
            return None
        if is_random(rv):
            if ops.op_class(rv) not in (pm.Categorical.rv_type, pm.Multinomial.rv_type):
                return None
            rv = rv.owner.op.dist_params(rv.owner)[-1]
        p = _bare(rv)
        for make, arguments in _candidates(p):
            if _same(p, make, arguments):
                return cls(p, make, arguments)
        return None

    @classmethod
    def of_rows(cls, half: Var) -> "Ordinal | None":
        """Read all the probabilities of a variable with missing values, from one `half` of it."""
        if not is_random(half) or ops.op_class(half) is not pm.Categorical.rv_type:
            return cls.of(half)
        p = _bare(half.owner.op.dist_params(half.owner)[-1])
        while ops.op_class(p) in (ops.Subtensor, ops.AdvancedSubtensor, ops.Alloc):
            p = _bare(p.owner.inputs[0])
        return cls.of(p)

    def rebuilt(self, changes: Mapping[str, Var]) -> Var:
        """Make the probabilities again, with new values for some arguments."""
        arguments = dict(self.arguments)
        for keyword, value in changes.items():
            arguments[keyword] = pt.broadcast_to(value, shape_of(arguments[keyword]))
        return self._make(**arguments)


def _bare(var: Var) -> Var:
    """Strip the copy that a Deterministic makes, and any axes that were added on the left."""
    while ops.op_class(var) in ops.COPIES or unpadded(var) is not var:
        var = var.owner.inputs[0]
    return var


def _unpadded_right(var: Var) -> Var | None:
    """Undo ``shape_padright``, or give None if `var` was not made so."""
    if ops.op_class(var) is not ops.DimShuffle:
        return None
    (inner,), order = var.owner.inputs, var.owner.op.new_order
    if tuple(order) == (*range(inner.ndim), "x"):
        return inner
    return _unpadded_right(inner) if var.owner.op.is_left_expand_dims else None


def _candidates(p: Var) -> Iterator[tuple[Callable[..., Var], Arguments]]:
    """Guess the arguments: a difference of `eta` and `cutpoints`, perhaps over `sigma`."""
    top = ops.op_class(p)
    if top not in (ops.Sub, ops.Exp) or ops.Join not in map(ops.op_class, ancestors([p])):
        return
    nearby = [var for var, _ in zip(ancestors([p]), range(_NEARBY), strict=False)]
    pairs = [var.owner.inputs for var in nearby if ops.op_class(var) is ops.Sub]
    if top is ops.Sub:
        for cutpoints, padded in pairs:
            if (eta := _unpadded_right(padded)) is not None:
                yield pm.OrderedLogistic.compute_p, {"eta": eta, "cutpoints": _vector(cutpoints)}
        return
    scales = [_bare(var.owner.inputs[1]) for var in nearby if ops.op_class(var) is ops.TrueDiv]
    for (padded, cutpoints), sigma in product(pairs, dict.fromkeys(scales)):
        if (eta := _unpadded_right(padded)) is not None:
            arguments = {"eta": eta, "cutpoints": _vector(cutpoints), "sigma": sigma}
            yield pm.OrderedProbit.compute_p, arguments


def _vector(var: Var) -> Var:
    return bare if (bare := _bare(var)).ndim else var


def _data_in(graphs: list[Var]) -> set[Var]:
    """Collect the shared data, and the generators of the random variables, that `graphs` read."""
    return {var for var in ancestors(graphs) if hasattr(var, "get_value")}


def _same(p: Var, make: Callable[..., Var], arguments: Arguments) -> bool:
    """Say whether `make` gives `p`, at random values of the variables that it depends on.

    A large predictor puts every row in one category, whatever the arguments. So values of several
    sizes are tried, until some probability lies well between zero and one. Last, for cutpoints that
    lie far from zero, the predictor is put among them.
    """
    # Data that hold the value of one of PyMC's own constants must not be mistaken for it.
    if _data_in([*arguments.values()]) != _data_in([p]):
        return False
    rng = np.random.default_rng(0)
    for size, among in [*((size, False) for size in _SIZES), (1.0, True)]:
        given = {}
        for rv in random_parents(p):
            values = size * rng.uniform(0.2, 0.8, shape_of(rv))
            values = np.sort(values) if rv.ndim else values
            given[rv] = rv.type.make_constant(values.astype(rv.dtype))
        try:
            if among:
                eta, middle = arguments["eta"], np.median(value_of(arguments["cutpoints"], given))
                values = middle + rng.uniform(-0.1, 0.1, shape_of(eta))
                given[eta] = eta.type.make_constant(values.astype(eta.dtype))
            ours, theirs = value_of(make(**arguments), given), value_of(p, given)
        except (ValueError, TypeError, IndexError, AssertionError):
            return False
        # Cutpoints that these values put out of order leave some probabilities undefined.
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-9, 0, equal_nan=True):
            return False
        if (np.abs(ours - 0.5) < 0.499).any():
            return True
    return False
