"""From the terms of a log density to the ordinary form of their sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import GiveWay
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.ordinary.elements import Elements
from pymc_multiis.model.graphs.ordinary.vectors import Example, Vectors
from pymc_multiis.model.graphs.rewriting import rebuild, simplify
from pymc_multiis.model.graphs.roles import Roles
from pymc_multiis.model.graphs.variables import Var, constant, size_of

# Below this, a number begins to lose digits.
_TINY = 1e-300


@dataclass(frozen=True)
class OrdinaryForm:
    """A scalar `value`, which equals the sum of the terms wherever it is finite and `holds`."""

    value: Var
    holds: Var


def ordinary_form(
    terms: Sequence[Var], roles: Roles, roots: Mapping[Var, Array]
) -> OrdinaryForm | None:
    """Write the sum of all elements of `terms`, for draws and points like the example in `roots`.

    Gives None if the example is not ordinary itself, so that another may be tried.
    """
    example = Example(roots)
    if not np.isfinite(expected := _sum_at(example, terms)):
        return None
    vectors = Vectors(roles, example)
    elements = Elements(vectors)
    totals = [elements.total(_without_shifts(term, roots)) for term in terms]
    value = vectors.apply(pt.add, *totals) if len(totals) > 1 else totals[0]
    form = OrdinaryForm(value.dimshuffle(()), elements.assumptions.joined())
    if not (example(form.holds) and np.isclose(example(form.value), expected, 1e-8, 1e-6)):
        raise GiveWay("it differs from the whole graph")
    return form


def _sum_at(example: Example, terms: Sequence[Var]) -> float:
    return float(sum(np.sum(example(term)) for term in terms))


def _without_shifts(term: Var, roots: Mapping[Var, Array]) -> Var:
    """Put zero for a maximum that only keeps a sum of exponentials from overflowing.

    Such a maximum is subtracted from its own argument, and the term does not depend on its value.
    Without it, a sum that is about to underflow gives NaN. If the example does, the term stays.
    """
    shifts = {}
    for node in toposort([term]):
        if ops.op_class(node.outputs[0]) is ops.Sub:
            whole, top = node.inputs
            top = top.owner.inputs[0] if ops.op_class(top) is ops.DimShuffle else top
            if ops.op_class(top) is ops.Max and top.owner.inputs[0] is whole and size_of(top):
                usual = Example(roots)
                moved = Example({**roots, top: usual(top) + 0.3})
                if np.allclose(moved(term), usual(term), rtol=1e-12, atol=1e-12):
                    shifts[top.owner] = [constant(np.zeros(top.type.shape))]
    if not shifts:
        return term

    def rule(node: Apply, inputs: list[Var]) -> list[Var] | None:
        summed = (
            inputs[0].owner.inputs[0] if ops.op_class(inputs[0]) is ops.DimShuffle else inputs[0]
        )
        if ops.op_class(node.outputs[0]) is ops.Log and ops.op_class(summed) is ops.Sum:
            return [pt.switch(inputs[0] > _TINY, pt.log(inputs[0]), constant(np.nan))]
        return shifts.get(node)

    (bare,) = simplify(rebuild([term], rule))
    return bare if np.isfinite(Example(roots)(bare)).all() else term
