"""Whether one prior allows values at which another has no distribution, learnt by trying values.

A normal prior for a scale is an example. `supports` examines each prior on its own.
"""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pymc import Model, ZeroSumNormal, logp
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.scalar.basic import Tanh
from pytensor.scalar.math import Erf, Erfc
from pytensor.tensor.special import Softmax

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.probing import Probe
from pymc_multiis.model.graphs.rewriting import as_tensors, graph_work, rebuild, remake, value_of
from pymc_multiis.model.graphs.supports import data_state
from pymc_multiis.model.graphs.variables import Var, drawing_node, whole_of

# A parent is tried this far to each side of zero.
_FAR_PARENT = 8.0
# The arguments up to which each link stays inside its range, in double precision.
_SATURATED = {
    ops.Sigmoid: 30,
    ops.Exp: 30,
    ops.Softplus: 30,
    Erf: 5,
    Erfc: 5,
    Tanh: 15,
    Softmax: 15,
}

_refusing: WeakKeyDictionary[Var, dict[tuple[str, ...], str]] = WeakKeyDictionary()


def cut_parent(model: Model, rv: Var) -> str:
    """Say which variable can take values that `rv` refuses, such as a normal one as its scale.

    The model then has no mass at those values, and lacks the constant that makes up for that. The
    text is empty if there is no such variable.
    """

    def refusing() -> str:
        # PyMC would copy a labelled parent, so each is replaced by an input of its own first.
        inputs = {parent: parent.type() for parent in above}
        tests = _conditions(graph_replace(whole_of(rv), inputs, strict=False))
        used = set(ancestors(tests))
        probe = Probe(model, rv)
        factored = any(ops.op_class(var) in (ops.Cholesky, ops.Eigh) for var in used)
        for parent in (var for var in model.free_RVs if var in parents and inputs[var] in used):
            for value in _outlying(Probe(model, parent), factored):
                tried = {parent: parent.type.make_constant(value.astype(parent.dtype))}
                given = {inputs[var]: own for var, own in (probe.parents | tried).items()}
                usable = [t for t in tests if _needs_only(t, given)]
                if not all(np.all(value_of(_unsaturated(test, given))) for test in usable):
                    return (
                        f"the prior of {parent.name!r} allows values at which {rv.name!r} has no "
                        "distribution"
                    )
        return ""

    others = [var for var in model.basic_RVs if var is not rv]
    above = set(ancestors(rv.owner.inputs, others)) & set(others)
    parents = {var for var in above if var in model.free_RVs and var.dtype.startswith("f")}
    if not parents:
        return ""
    state, known = data_state(model, {}), _refusing.setdefault(rv, {})
    if state not in known:
        with graph_work(), np.errstate(all="ignore"):
            found = attempt(f"examining the parameters of {rv.name!r}", refusing)
        unexamined = f"the parameters of {rv.name!r} could not be examined"
        known[state] = unexamined if found is None else found
    return known[state]


def _conditions(rv: Var) -> list[Var]:
    """List the conditions under which `rv` has a distribution."""
    terms = logp(rv, rv.type(), warn_rvs=False)
    unchecked = issubclass(ops.op_class(drawing_node(rv).outputs[-1]), ZeroSumNormal.rv_type)
    found = []
    for var in ancestors([terms]):
        if ops.op_class(var) is CheckParameterValue:
            found += var.owner.inputs[1:]
        elif ops.op_class(var) is ops.Log and unchecked:
            # PyMC takes the logarithm of this family's scale without a check.
            found.append(var.owner.inputs[0] > 0)
    return found


def _unsaturated(test: Var, given: Mapping[Var, Var]) -> Var:
    """Put the `given` values in `test`, and keep its links from rounding to their limits.

    A sigmoid of 40 rounds to one, which a Beta refuses as its mean. The model itself never does.
    """

    def clipped(node: Apply, inputs: list[Var]) -> list[Var] | None:
        limit = _SATURATED.get(ops.op_class(node.outputs[0]))
        return None if limit is None else remake(node, [pt.clip(inputs[0], -limit, limit)])

    return rebuild(as_tensors([graph_replace(test, given, strict=False)], {}), clipped)[0]


def _outlying(parent: Probe, for_matrix: bool) -> Array:
    """Give a few values that `parent` takes: outlying draws, and far ones if it has no transform.

    A covariance may fail its check at an outlying scale by rounding alone, so it gets no draws.
    """
    values = np.multiply.outer([-_FAR_PARENT, _FAR_PARENT], np.ones(parent.shape))
    values = values if parent.transform is None else values[:0]
    if not for_matrix and len(draws := parent.possible(parent.draws)) > 3:
        # The very ends of a vague prior underflow.
        draws = draws[np.argsort(draws.reshape(len(draws), -1).sum(axis=1))[[1, -2]]]
        values = np.concatenate([values, draws[parent.reaches(draws)]])
    return parent.possible(values)


def _needs_only(test: Var, given: Mapping[Var, Var]) -> bool:
    """Say whether `test` is a condition on the parameters alone, and not on the value."""
    roots = (var for var in ancestors([test]) if var.owner is None and var not in given)
    return all(isinstance(var, Constant) or hasattr(var, "get_value") for var in roots)
