"""Making single graph variables, and asking what they are. All of `graphs` builds on these."""

from collections.abc import Container, Sequence
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc import logp
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

Var: TypeAlias = Variable


def size_of(var: Var) -> int | None:
    """Count the elements of `var`, if the graph knows."""
    shape = getattr(var.type, "shape", (None,))
    return None if None in shape else int(np.prod(np.array(shape)))


def constant(value: ArrayLike) -> Var:
    """Wrap `value`, with floats in double precision."""
    array = np.asarray(value)
    array = array.astype(float) if array.dtype.kind == "f" else array
    return pt.constant(array, dtype=array.dtype.name)


def placeholder(name: str, dtype: str, shape: tuple[int, ...]) -> Var:
    """Make an input. PyTensor would take some names, given to it directly, for a dtype."""
    var = pt.tensor(dtype=dtype, shape=shape)
    var.name = name
    return var


def is_labelled(var: Var) -> bool:
    """Say whether `var` has the named dimensions of `pm.dims`."""
    return hasattr(var.type, "dims")


def is_transposed(var: Var) -> bool:
    """Say whether `var` only puts the named dimensions of another variable in a new order."""
    if not is_labelled(var) or var.owner is None:
        return False
    # Importing this warns, unless a model has done so.
    from pytensor.xtensor.shape import Transpose

    return isinstance(var.owner.op, Transpose)


def drawing_node(rv: Var) -> Apply:
    """Give the node that draws `rv`. In `pm.dims`, a transposition may come after it."""
    if is_transposed(rv) and is_random(rv.owner.inputs[0]):
        return rv.owner.inputs[0].owner
    return rv.owner


def log_terms(dist: Var, value: Var) -> Var:
    """Write the log density of `dist`. One that others were summed out of gives it in a tuple."""
    terms = logp(dist, value, warn_rvs=False)
    (terms,) = terms if isinstance(terms, list | tuple) else [terms]
    return terms


def whole_of(rv: Var) -> Var:
    """Give the distribution that PyMC has split for its missing values, or else `rv` itself."""
    return rv.owner.inputs[0] if isinstance(rv.owner.op, PartialObservedRV) else rv


def untruncated(rv: Var) -> Var:
    """Give the distribution that `rv` truncates, which is not among its inputs, or else `rv`."""
    base = getattr(rv.owner.op, "base_rv_op", None)
    return rv if base is None else base.make_node(*rv.owner.inputs[:-2]).default_output()


def is_random(var: Var) -> bool:
    """Say whether `var` is the value of a distribution."""
    drawn = var.owner is not None and hasattr(var, "dtype")
    return drawn and any(isinstance(parent.type, RandomType) for parent in var.owner.inputs)


def frozen(var: Var) -> Var:
    """Turn shared data into a constant, and leave any other root as it is."""
    if not (hasattr(var, "get_value") and hasattr(var, "dtype")):
        return var
    value = var.get_value()
    return var.type.make_constant(value) if hasattr(value, "nnz") else constant(value)


def shared_data(graphs: Sequence[Var]) -> list[Var]:
    """List the shared arrays that `graphs` read, which `pm.set_data` can change."""
    return [
        var for var in graph_inputs(graphs) if hasattr(var, "get_value") and hasattr(var, "dtype")
    ]


def unseen(var: Var, known: Container[Var]) -> list[Apply]:
    """List the nodes between `var` and the `known` variables, each after those of its inputs."""
    found: dict[Apply, None] = {}
    waiting = [(var, False)]
    while waiting:
        own, ready = waiting.pop()
        if ready:
            found[own.owner] = None
        elif own.owner is not None and own not in known and own.owner not in found:
            waiting += [(own, True), *((parent, False) for parent in own.owner.inputs)]
    return list(found)
