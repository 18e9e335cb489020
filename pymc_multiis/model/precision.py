"""Where a log density has lost its digits, although it is finite.

A Student-t, a beta-binomial and many others take differences of log-gamma terms. With 1e15 degrees
of freedom, rounding changes such a difference by several units. No sampler goes there, but a search
does, and would take the noise for a mode.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.scalar.math import GammaLn

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Draws
from pymc_multiis.model.batched import Batched
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.extract import FACTOR, ModelGraphs
from pymc_multiis.model.graphs.rewriting import graph_work, substituted
from pymc_multiis.model.graphs.variables import Var, is_labelled, size_of

# Up to this argument, rounding changes a log-gamma term by less than 1e-4.
LARGEST_ARGUMENT = 1e10


class GammaArguments:
    """The arguments of those log-gamma terms of a model that depend on its free variables."""

    def __init__(self, graphs: ModelGraphs, data: Sequence[Var]) -> None:
        terms = [graph for (kind, _), graph in graphs.graphs.items() if kind == FACTOR]
        free = set(graphs.values.values())
        with graph_work():
            found = {
                var: abs(var.owner.inputs[0])
                for var in filter(_is_log_gamma, ancestors(terms))
                if size_of(var) != 0 and not free.isdisjoint(ops.value_ancestors([var]))
            }
            tops = [_plain(argument).max() for argument in found.values()]
            # The root is NaN for too large an argument, which spreads to all that uses the term.
            spoilt = {var: var + 1e-30 * (LARGEST_ARGUMENT - x) ** 0.5 for var, x in found.items()}
            sums = [_plain(own).sum() for own in substituted(terms, spoilt) if own not in terms]
        what, given = "vectorised arguments of the log-gamma terms", (graphs.model, data)
        self._tops = Batched(what, *given, graphs.values, tops)
        self._spoilt = Batched(f"uses of the {what}", *given, graphs.values, sums)

    def __bool__(self) -> bool:
        return bool(self._tops.outputs)

    def too_large(self, data: Sequence[ArrayLike], draws: Draws) -> Array:
        """Give the largest at each draw whose density uses one that is too large, and else zero.

        A density may not use it: PyMC's negative binomial turns into a Poisson just there.
        """
        found = np.zeros(draws.size)
        if not self:
            return found
        with np.errstate(all="ignore"):
            tops = np.fmax.reduce(self._tops(data, draws.unchecked()))
            if len(index := np.flatnonzero(tops > LARGEST_ARGUMENT)):
                used = np.isnan(self._spoilt(data, draws.take(index).unchecked())).any(axis=0)
                found[index[used]] = tops[index[used]]
        return found


def _is_log_gamma(var: Var) -> bool:
    return var.owner is not None and isinstance(getattr(var.owner.op, "scalar_op", None), GammaLn)


def _plain(var: Var) -> Var:
    return var.values if is_labelled(var) else var
