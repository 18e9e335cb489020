"""The middle step of the fast path: from the graphs of one draw to programs for many.

The graphs from `extract` are simplified, and rewritten for numerical stability as PyMC would when
it compiles them. They are then arranged so that little work depends on both the draw and the point,
and handed to `program`.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise

from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.gaussian import expand_gaussians
from pymc_multiis.model.graphs.program import Program
from pymc_multiis.model.graphs.rewriting import graph_work, rebuild, simplify, stabilised
from pymc_multiis.model.graphs.roles import MIXED, POINT, Roles
from pymc_multiis.model.graphs.scalars import factor_products
from pymc_multiis.model.graphs.total import Total
from pymc_multiis.model.graphs.variables import Var, constant


class Expression:
    """Named graphs, with the programs that evaluate them. Each is prepared on first use.

    `values` stand for the free variables of a draw, and `inputs` for the numbers of a point.
    """

    def __init__(
        self,
        graphs: Mapping[tuple[str, str], Var],
        values: Mapping[str, Var],
        inputs: Sequence[Var],
    ) -> None:
        self._values, self._inputs = values, list(inputs)
        self._roles = Roles(values.values(), inputs)
        with graph_work():
            outputs = simplify(list(graphs.values()), keep=(ops.AllocDiag,))
            outputs = simplify(expand_gaussians(outputs, self._roles))
        self._graphs = dict(zip(graphs, outputs, strict=True))
        self._totals: dict[tuple[str, ...], Total] = {}

    @cached_property
    def width(self) -> int:
        """The number of elements in the largest array that one draw needs."""
        with graph_work():
            return max(map(self._roles.width, self._graphs.values()), default=0)

    @cached_property
    def _stable(self) -> list[Var]:
        """Apply PyMC's conventions: a failed check is -inf, and log(sigmoid) keeps its digits."""

        def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
            if not isinstance(node.op, CheckAndRaise):
                return None
            if not isinstance(inputs[0].type, pt.TensorType) or inputs[0].dtype != "float64":
                return inputs[:1]
            failed = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
            passed = reduce(pt.and_, map(pt.as_tensor, inputs[1:]))
            return [pt.switch(passed, inputs[0], constant(failed))]

        outputs = stabilised(factor_products(rebuild([*self._graphs.values()], rule), self._roles))
        known = {*self._values.values(), *self._inputs}
        roots = {var for var in ancestors(outputs) if var.owner is None}
        if any(not isinstance(var, Constant) for var in roots - known):
            raise NotImplementedError("The graph draws random numbers.")
        return outputs

    @cached_property
    def each(self) -> Program:
        """The program of every graph."""
        with graph_work():
            return Program(self._stable, self._values, self._inputs)

    def total(self, names: Sequence[str] = ()) -> Total:
        """Give the sum of all elements of all graphs, with its gradient in the values `names`."""
        if (token := tuple(names)) not in self._totals:
            with graph_work():
                own = Total(self._stable, self._values, self._inputs, self._roles, token)
                self._totals.setdefault(token, own)
        return self._totals[token]

    @cached_property
    def _checks(self) -> dict[int, tuple[list[str], Program]]:
        """PyMC's conditions on parameters, such as sigma > 0, as messages and a program.

        Conditions on the point alone are kept apart from those that also involve the draw.
        """
        found: dict[int, dict[Var, str]] = {POINT: {}, MIXED: {}}
        with graph_work():
            for (_, name), graph in self._graphs.items():
                for node in toposort([graph]):
                    if isinstance(node.op, CheckParameterValue):
                        for part in _conditions(node.inputs[1]):
                            # A builder's invalid constant has no role at all.
                            role = self._roles(part) or POINT
                            found.get(role, {})[part.all()] = f"{name!r} needs {node.op.msg}"
            return {
                role: (list(parts.values()), Program(list(parts), self._values, self._inputs))
                for role, parts in found.items()
                if parts
            }

    def violation(self, point: Sequence[ArrayLike], draws: Draws | None) -> str | None:
        """Name a condition that `point` breaks on its own, or with every one of `draws`."""
        for role, (messages, program) in self._checks.items():
            if role == POINT or draws is not None:
                passed = program([point], draws) if role == MIXED else program.at_point(point)  # type: ignore[arg-type]
                for message, ok in zip(messages, passed, strict=True):
                    if not np.any(ok):
                        return message
        return None


def _conditions(var: Var) -> list[Var]:
    """Split a conjunction into its separate conditions."""
    if ops.op_class(var) in (ops.ScalarFromTensor, ops.All, ops.MakeVector, ops.AND):
        return [part for parent in var.owner.inputs for part in _conditions(parent)]
    return [pt.as_tensor(var)]
