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
from pymc_multiis.model.graphs.rewriting import graph_work
from pymc_multiis.model.graphs.variables import Var, is_labelled

# Up to this argument, rounding changes a log-gamma term by less than 1e-4.
LARGEST_ARGUMENT = 1e10


class GammaArguments:
    """The arguments of those log-gamma terms of a model that depend on its free variables."""

    def __init__(self, graphs: ModelGraphs, data: Sequence[Var]) -> None:
        terms = [graph for (kind, _), graph in graphs.graphs.items() if kind == FACTOR]
        free = set(graphs.values.values())
        with graph_work():
            found = (x for x in _arguments(terms) if not free.isdisjoint(ops.value_ancestors([x])))
            tops = [abs(x.values if is_labelled(x) else x).max() for x in found]
        what = "vectorised arguments of the log-gamma terms"
        self._tops = Batched(what, graphs.model, data, graphs.values, tops) if tops else None

    def __bool__(self) -> bool:
        return self._tops is not None

    def largest(self, data: Sequence[ArrayLike], draws: Draws) -> Array:
        """Give the largest of them at each draw, or zero if there are none."""
        if self._tops is None:
            return np.zeros(draws.size)
        with np.errstate(all="ignore"):
            return np.asarray(np.fmax.reduce(self._tops(data, draws.unchecked())))


def _arguments(graphs: Sequence[Var]) -> list[Var]:
    """List what the log-gamma function is applied to."""
    nodes = (var.owner for var in ancestors(graphs) if var.owner is not None)
    found = (n.inputs[0] for n in nodes if isinstance(getattr(n.op, "scalar_op", None), GammaLn))
    return list(dict.fromkeys(found))
