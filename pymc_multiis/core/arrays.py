"""Array aliases, the memory budget, and small numerical helpers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = Array | slice | list[int]
Seed = int | np.random.Generator | None
Shape = tuple[int, int]  # chains, draws

# Numbers in one working array. Every loop over points, draws or quantities is cut to this.
BLOCK_ELEMENTS = 4_000_000

# The C library hands freed arrays back to the system, until it has seen one large block freed.
# Fetching them anew for every operation can take several times as long as the arithmetic.
np.empty(30 << 20, np.uint8)


def blocks(length: int, elements_each: float, budget: float = 1.0) -> Iterator[slice]:
    """Cut ``range(length)`` into near-equal slices of at most `budget` working arrays."""
    size = max(1, int(budget * BLOCK_ELEMENTS / max(elements_each, 1)))
    count = -(-length // size)
    for i in range(count):
        yield slice(i * length // count, (i + 1) * length // count)


def run_slices(shapes: list[Shape]) -> list[slice]:
    """Locate each run among draws that are pooled by run, then chain, then draw."""
    ends = np.cumsum([chains * draws for chains, draws in shapes]).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def thinned(index: Array, count: int) -> Array:
    """Pick up to `count` evenly spaced entries."""
    return np.asarray(index[np.linspace(0, len(index) - 1, min(count, len(index))).astype(int)])


def stretches(flags: Array) -> Iterator[tuple[int, int]]:
    """Find where each stretch of true flags starts and stops."""
    changes = np.flatnonzero(np.diff(np.concatenate([[0], flags, [0]]).astype(int)))
    return zip(changes[::2], changes[1::2], strict=True)


def softmax(logits: Array) -> tuple[Array, Array]:
    """Overwrite `logits` with its softmax over axis 0; return that and the log normaliser."""
    top = logits.max(axis=0)
    top[top == -np.inf] = 0.0
    logits -= top
    np.exp(logits, out=logits)
    total = logits.sum(axis=0)
    logits /= np.where(total > 0, total, 1.0)
    return logits, top + safe_log(total)


def safe_log(x: Array) -> Array:
    """Take a logarithm in which zero is expected."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(x))


def without_overflow(log_density: Array) -> Array:
    """Take a draw whose `log_density` is NaN or plus infinity as impossible, as samplers do."""
    return np.where(log_density < np.inf, log_density, -np.inf)
