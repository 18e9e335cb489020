"""Comparing graphs: their structure, apart from the real numbers in them.

`builder` gets a new graph at every point. Signatures tell it which terms have changed, and which
graphs can share one program.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_multiis.model.graphs.variables import Var


@dataclass(frozen=True)
class Signature:
    """A graph's `structure`, equal for graphs that differ only in their real `constants`."""

    structure: tuple[object, ...]
    constants: list[Var]

    def changed(self, other: "Signature") -> tuple[int, ...]:
        """Locate the constants that differ from those of a graph with the same structure."""
        pairs = enumerate(zip(self.constants, other.constants, strict=True))
        return tuple(i for i, (a, b) in pairs if not np.array_equal(a.data, b.data, equal_nan=True))


def signature(outputs: list[Var], roots: Iterable[Var] = ()) -> Signature:
    """Describe the graph of `outputs`. Inputs are known by name, or by their place in `roots`."""
    seen = {var: i for i, var in enumerate(roots)}
    structure: list[object] = []
    constants: list[Var] = []

    def position(var: Var) -> int:
        if var not in seen:
            seen[var] = len(seen)
            data = var.data if isinstance(var, Constant) else None
            if isinstance(data, np.ndarray) and data.dtype.kind == "f":
                constants.append(var)
                structure.append(var.data.shape)
            elif isinstance(var, Constant):
                structure.append(content(var.data))
            else:
                structure.append(var.name)
        return seen[var]

    for node in toposort(outputs):
        structure.append((_operation(node.op), *map(position, node.inputs)))
        for var in node.outputs:
            seen[var] = len(seen)
    structure.append(tuple(map(position, outputs)))
    return Signature(tuple(structure), constants)


def content(data: object) -> str:
    """Identify a constant by its exact contents."""
    if isinstance(
        data, sparse.csr_matrix | sparse.csc_matrix | sparse.csr_array | sparse.csc_array
    ):
        return "".join(map(content, (data.data, data.indices, data.indptr)))
    if not isinstance(data, np.ndarray):
        return repr(data)
    return f"{data.dtype}{data.shape}{hashlib.sha256(data.tobytes()).hexdigest()}"


def _operation(op: Op) -> object:
    """Identify an operation. One with an inner graph, such as a scan, is known by that graph."""
    if not hasattr(op, "inner_outputs"):
        return op
    inner = signature(op.inner_outputs, op.inner_inputs)
    numbers = tuple(content(var.data) for var in inner.constants)
    return type(op), getattr(op, "info", None), inner.structure, numbers
