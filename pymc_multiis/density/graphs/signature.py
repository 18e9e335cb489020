"""Comparing graphs: their structure, apart from the real numbers in them."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

from pymc_multiis.density.graphs.tools import Var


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
    structure: list[Any] = []
    constants: list[Var] = []

    def position(var: Var) -> int:
        if var not in seen:
            seen[var] = len(seen)
            data = var.data if isinstance(var, Constant) else None
            if isinstance(data, np.ndarray) and data.dtype.kind == "f":
                constants.append(var)
                structure.append(var.data.shape)
            elif isinstance(var, Constant):
                structure.append(_content(var.data))
            else:
                structure.append(var.name)
        return seen[var]

    for node in toposort(outputs):
        structure.append((_operation(node.op), *map(position, node.inputs)))
        for var in node.outputs:
            seen[var] = len(seen)
    structure.append(tuple(map(position, outputs)))
    return Signature(tuple(structure), constants)


def _content(data: Any) -> str:
    if hasattr(data, "nnz"):
        return "".join(map(_content, (data.data, data.indices, data.indptr)))
    if not isinstance(data, np.ndarray):
        return repr(data)
    return f"{data.dtype}{data.shape}{hashlib.sha256(data.tobytes()).hexdigest()}"


def _operation(op: Op) -> Any:
    if not hasattr(op, "inner_outputs"):
        return op
    inner = signature(op.inner_outputs, op.inner_inputs)
    numbers = tuple(_content(var.data) for var in inner.constants)
    return type(op).__name__, getattr(op, "info", None), inner.structure, numbers
