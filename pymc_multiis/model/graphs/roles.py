"""Which parts of a graph depend on the draw, and which on the point.

In ``(x / sigma)**2`` with a hyperparameter sigma, x has the role DRAW, sigma has the role POINT,
and the quotient is MIXED. Only mixed nodes must be computed for every pair of a draw and a point,
so `ordinary` and `gaussian` rewrite graphs to have few of them.
"""

from collections.abc import Iterable

from pymc_multiis.model.graphs.variables import Var, size_of, unseen

# Roles are bit flags, so the role of a node is the union of those of its inputs.
DRAW = 1
POINT = 2
MIXED = DRAW | POINT


class Roles:
    """Whether each variable depends on the draw, the point, both or neither."""

    def __init__(self, draws: Iterable[Var], points: Iterable[Var]) -> None:
        self._widths = {var: size_of(var) or 1 for var in draws}
        self._known = dict.fromkeys(self._widths, DRAW) | dict.fromkeys(points, POINT)

    def __call__(self, var: Var) -> int:
        """Give the role of `var`: 0, DRAW, POINT or MIXED."""
        known, widths = self._known, self._widths
        for node in unseen(var, known):
            role = 0
            for parent in node.inputs:
                role |= known.get(parent, 0)
            known.update(dict.fromkeys(node.outputs, role))
            if role & DRAW:
                before = max(widths.get(parent, 0) for parent in node.inputs)
                widths.update({out: max(before, size_of(out) or 1) for out in node.outputs})
        return known.get(var, 0)

    def width(self, var: Var) -> int:
        """Count the elements of the largest array that one draw needs on the way to `var`."""
        return self._widths[var] if self(var) & DRAW else 0
