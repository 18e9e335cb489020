"""The last step of the fast path: evaluating a graph for many draws and points.

Nodes that depend on the draw alone run once per draw, and nodes that depend on the point alone run
once per point. Only the remaining, mixed nodes run for every pair, on chunks of draws that fit the
processor's cache. The chunks are shared among the cores.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort

from pymc_multiis.core.arrays import Array
from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs.kernels import kernel
from pymc_multiis.model.graphs.roles import DRAW, MIXED, Roles
from pymc_multiis.model.graphs.variables import Var
from pymc_multiis.scheduler import checkpoint, map_on_threads, threads

# The largest array of one chunk takes about 2 MiB, so that it stays in the processor's cache. With
# less, threads spend their time waiting for the interpreter.
_CHUNK_BYTES = 1 << 21
# A large model still gets this many draws per chunk, to share the cost of each Python call.
_MIN_CHUNK = 8
# Results that depend on the draws alone are kept for later points, up to 32 MiB per set of draws.
_CACHE_BYTES = 1 << 25
# A group of points, or the largest array of a chunk, may take 64 MiB. This bounds the memory.
_POINT_BYTES = 1 << 26

# With this many chunks for each thread, starting the threads is repaid.
_CHUNKS_PER_THREAD = 2

Memory = dict[Var, Array]


class _Steps:
    """Nodes to run in order. Results that are not `wanted` are freed after their last use."""

    def __init__(self, nodes: list[Apply], wanted: set[Var]) -> None:
        last_use = {var: node for node in nodes for var in node.inputs}
        self.kept = [var for node in nodes for var in node.outputs if var in wanted]
        self._constants = {var: var.data for var in last_use if isinstance(var, Constant)}
        self._steps = [
            (kernel(n), n.inputs, n.outputs, {v for v in n.inputs if last_use[v] is n} - wanted)
            for n in nodes
        ]

    def run(self, given: Memory, sizes: list[int] | None = None) -> Memory:
        """Compute from `given`, noting in `sizes` the bytes of each result."""
        memory = given | self._constants
        for function, inputs, outputs, finished in self._steps:
            result = function(*[memory[var] for var in inputs])
            if len(outputs) == 1:
                memory[outputs[0]] = result
            else:
                memory.update(zip(outputs, result, strict=True))
            if sizes is not None:
                sizes.append(_bytes({var: memory[var] for var in outputs}))
            for var in finished:
                del memory[var]
        return {var: memory[var] for var in self.kept}


def _bytes(memory: Memory) -> int:
    return sum(getattr(value, "nbytes", 0) for value in memory.values())


class Program:
    """`outputs` as a function of the draws' `values` and of the point's `inputs`."""

    def __init__(
        self, outputs: Sequence[Var], values: Mapping[str, Var], inputs: Sequence[Var]
    ) -> None:
        batched = {
            name: pt.tensor(dtype=var.dtype, shape=(None, *var.type.shape))
            for name, var in values.items()
        }
        self._ndims = [var.ndim for var in outputs]
        self._outputs = vectorize_graph(list(outputs), {values[n]: v for n, v in batched.items()})
        self._inputs = list(inputs)
        nodes = list(toposort(self._outputs))
        used = {var for node in nodes for var in node.inputs} | set(self._outputs)
        self._values = {name: var for name, var in batched.items() if var in used}
        roles = Roles(self._values.values(), inputs)
        for var in self._outputs:
            roles(var)
        mixed = [node for node in nodes if roles(node.outputs[0]) == MIXED]
        by_draw = [node for node in nodes if roles(node.outputs[0]) == DRAW]
        by_point = [node for node in nodes if not roles(node.outputs[0]) & DRAW]
        shared = {var for node in mixed for var in node.inputs} | set(self._outputs)
        # Nodes with no role are rare once constants are folded, so both sides compute them.
        fixed = [node for node in by_point if not roles(node.outputs[0])]
        self._by_draw = _Steps(fixed + by_draw, shared)
        self._by_point = _Steps(by_point, shared)
        self._mixed = _Steps(mixed, set(self._outputs))
        self._constants = {var: var.data for var in self._outputs if isinstance(var, Constant)}
        # The draws in a chunk, and each output's shape and type, as the first call measures them.
        self._chunk = 0
        self._kinds: list[tuple[tuple[int, ...], np.dtype[np.generic]]] = []

    def _given(self, draws: Draws | None, part: slice) -> Memory:
        assert draws is not None or not self._values
        return {
            var: np.asarray(draws[name][part], var.dtype)  # type: ignore[index]
            for name, var in self._values.items()
        }

    def _measure(self, draws: Draws, point: Memory) -> None:
        """Find the outputs' shapes, and size the chunks by what grows most with one more draw."""
        sizes: list[list[int]] = [[], []]
        for count, record in enumerate(sizes, 1):
            given = {var: x[[0] * count] for var, x in self._given(draws, slice(1)).items()}
            memory = given | point | self._by_draw.run(given, record)
            memory |= self._mixed.run(memory, record)
        values = zip((np.asarray(memory[var]) for var in self._outputs), self._ndims, strict=True)
        self._kinds = [(x.shape[x.ndim - ndim :], x.dtype) for x, ndim in values]
        growth = max([8, *np.subtract(sizes[1], sizes[0])])
        self._chunk = max(_CHUNK_BYTES // growth, min(_MIN_CHUNK, _POINT_BYTES // growth), 1)

    def _draw_part(self, draws: Draws, part: slice) -> Memory:
        """Compute the nodes that depend on the draw alone, for one chunk, or recall them."""
        given = self._given(draws, part)
        memory = draws.cache.get((self, part.start))
        if memory is None:
            memory = self._by_draw.run(given)
            if draws.cached_bytes + _bytes(memory) < _CACHE_BYTES:
                draws.cached_bytes += _bytes(memory)
                draws.cache[self, part.start] = memory
        return given | memory

    def _point_groups(self, points: Sequence[Sequence[ArrayLike]]) -> Iterator[dict[int, Memory]]:
        """Compute the nodes that depend on the point alone, in groups that fit in memory."""
        group: dict[int, Memory] = {}
        held = 0
        for i, point in enumerate(points):
            given = {v: np.asarray(x, v.dtype) for v, x in zip(self._inputs, point, strict=True)}
            group[i] = given | self._constants | self._by_point.run(given)
            held += _bytes(group[i])
            if held > _POINT_BYTES or i == len(points) - 1:
                yield group
                group, held = {}, 0

    def at_point(self, point: Sequence[ArrayLike]) -> list[Array]:
        """Evaluate outputs that depend on no draw."""
        with np.errstate(all="ignore"):
            memory = next(self._point_groups([point]))[0]
        return [memory[var] for var in self._outputs]

    def _on_chunk(
        self, group: dict[int, Memory], draws: Draws, start: int
    ) -> Iterator[tuple[tuple[int, slice], list[Array]]]:
        """Yield the outputs of one chunk at each point of a `group`, with their place."""
        part = slice(start, start + self._chunk)
        by_draw = self._draw_part(draws, part)
        for i, by_point in group.items():
            checkpoint()
            memory = by_draw | by_point
            memory |= self._mixed.run(memory)
            yield (i, part), [memory[var] for var in self._outputs]

    def _fill(
        self, results: list[Array], group: dict[int, Memory], draws: Draws, starts: Array
    ) -> None:
        """Evaluate the chunks that begin at `starts`."""
        with np.errstate(all="ignore"):
            for start in starts.tolist():
                for place, values in self._on_chunk(group, draws, start):
                    for result, value in zip(results, values, strict=True):
                        result[place] = value

    def __call__(self, points: Sequence[Sequence[ArrayLike]], draws: Draws) -> list[Array]:
        """Evaluate each output, giving (points, draws, ...)."""
        results: list[Array] = []
        with np.errstate(all="ignore"):
            for group in self._point_groups(points):
                if not self._chunk:
                    self._measure(draws, next(iter(group.values())))
                size = len(points), draws.size
                results = results or [np.empty((*size, *s), dtype) for s, dtype in self._kinds]
                starts = np.arange(0, draws.size, self._chunk)
                shared = len(starts) * len(group) >= _CHUNKS_PER_THREAD * threads()
                shares = np.array_split(starts, min(threads(), len(starts)) if shared else 1)
                map_on_threads(partial(self._fill, results, group, draws), shares)
        return results
