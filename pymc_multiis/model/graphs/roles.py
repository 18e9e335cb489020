"""Which parts of a graph depend on the draw, and which on the point.

In ``(x / sigma)**2`` with a hyperparameter sigma, x has the role DRAW, sigma has the role POINT,
and the quotient is MIXED. Only mixed nodes must be computed for every pair of a draw and a point,
so `scalars` and `gaussian` rewrite graphs to have few of them.
"""

from collections.abc import Iterable

from pytensor.graph.traversal import toposort

from pymc_multiis.model.graphs.variables import Var

# Roles are bit flags, so the role of a node is the union of those of its inputs.
DRAW = 1
POINT = 2
MIXED = DRAW | POINT


class Roles:
    """Whether each variable depends on the draw, the point, both or neither."""

    def __init__(self, draws: Iterable[Var], points: Iterable[Var]) -> None:
        self._known = dict.fromkeys(draws, DRAW) | dict.fromkeys(points, POINT)

    def __call__(self, var: Var) -> int:
        """Give the role of `var`: 0, DRAW, POINT or MIXED."""
        known = self._known
        if var not in known:
            for node in toposort([var], blockers=list(known)):
                role = 0
                for parent in node.inputs:
                    role |= known.get(parent, 0)
                known.update(dict.fromkeys(node.outputs, role))
        return known.get(var, 0)
