"""Operations that only move elements about, for many draws at once.

PyTensor joins, splits and indexes a batch of draws in a Python loop over the draws. Here the
operation is applied once, to the positions of the elements. That shows where each element of the
result comes from, and one `np.take` then serves all draws.
"""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from pytensor.graph.basic import Apply

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.graphs import ops

Kernel = Callable[..., Array | tuple[Array, ...]]


class Move:
    """The kernel of a batched `node`, given the `slow` one that PyTensor supplies."""

    def __init__(self, node: Apply, slow: Kernel) -> None:
        core = node.op.core_op
        self._slow, self._batch = slow, node.op.batch_ndim(node)
        # The real inputs are the elements. The others say where those go.
        self._real = [var.dtype == "float64" for var in node.inputs]
        self._adds = type(core) in ops.UPDATES and not core.set_instead_of_inc
        self._plans: dict[Hashable, list[Array] | None] = {}

    @staticmethod
    def suits(node: Apply) -> bool:
        """Say whether `node` moves the real numbers of a batch."""
        kind = type(getattr(node.op, "core_op", None))
        if kind not in (*ops.REARRANGEMENTS, *ops.UPDATES, ops.Split):
            return False
        elements = node.inputs[: 2 if kind in ops.UPDATES else 1]
        if kind in (ops.Join, ops.MakeVector):
            # In PyTensor 2, a join's first input is its axis.
            elements = [var for var in node.inputs if var.ndim == node.inputs[-1].ndim]
        return all(var.dtype == "float64" for var in elements)

    def __call__(self, *inputs: Array) -> Array | tuple[Array, ...]:
        """Evaluate. Positions that differ from draw to draw are left to PyTensor."""
        batch, inputs = self._batch, tuple(map(np.asarray, inputs))
        pairs = list(zip(inputs, self._real, strict=True))
        if any(math.prod(x.shape[:batch]) != 1 for x, real in pairs if not real):
            return self._slow(*inputs)
        key = tuple((x.shape[batch:], real or x.tobytes()) for x, real in pairs)
        if key not in self._plans:
            self._plans = {key: self._plan(inputs)}
        if (plan := self._plans.get(key)) is None:
            return self._slow(*inputs)
        sources = [x for x, real in pairs if real]
        outer = np.broadcast_shapes(*(x.shape[:batch] for x in sources))
        moved = sources[1:] if self._adds else sources
        flat = [x.reshape(*x.shape[:batch], math.prod(x.shape[batch:])) for x in moved]
        # Position 0 holds a zero, for the elements to which nothing is added.
        flat = [np.broadcast_to(x, (*outer, x.shape[-1])) for x in (np.zeros(1), *flat)]
        elements = np.concatenate(flat, axis=-1)
        results = tuple(np.take(elements, origin, axis=-1) for origin in plan)
        if self._adds:
            return np.asarray(sources[0] + results[0])
        return results if len(results) > 1 else results[0]

    def _plan(self, inputs: Sequence[Array]) -> list[Array] | None:
        """Find the position that each element comes from, unless some are sums of several."""
        shapes = [(1,) * self._batch + x.shape[self._batch :] for x in inputs]
        real = np.flatnonzero(self._real).tolist()

        def applied(marks: dict[int, Array]) -> list[Array]:
            found = self._slow(*(marks.get(i, x) for i, x in enumerate(inputs)))
            each = found if isinstance(found, tuple) else (found,)
            return [np.asarray(x[(0,) * self._batch]).astype(int) for x in each]

        marks: dict[int, Array] = {}
        if self._adds:
            whole = real.pop(0)
            marks[whole] = np.zeros(shapes[whole])
            if applied(marks | {real[0]: np.ones(shapes[real[0]])})[0].max(initial=0) > 1:
                return None
        start = 1.0
        for i in real:
            marks[i] = start + np.arange(math.prod(shapes[i])).reshape(shapes[i])
            start += marks[i].size
        return applied(marks)
