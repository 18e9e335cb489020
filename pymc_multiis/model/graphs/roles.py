"""Which parts of a graph depend on the draw, and which on the point."""

from collections.abc import Iterable

from pytensor.graph.traversal import toposort

from pymc_multiis.model.graphs.variables import Var

DRAW, POINT = 1, 2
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
