"""Whether the terms of a log density belong to independent parts of its variable.

PyMC's own families give one term for each independent part. Anything else, such as a `CustomDist`
or an observed `scan`, may instead give a series the conditional terms log p(y_t | y_<t), which look
just the same, so it is tried on values. One value of a parameter may switch the dependence off, or
make the density zero, so several are tried.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike
from pymc import Model
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.model.base import Draws
from pymc_multiis.model.editing import unchecked
from pymc_multiis.model.graphs.probing import starts
from pymc_multiis.model.graphs.rewriting import graph_work, shape_of, substituted, value_of
from pymc_multiis.model.graphs.signature import content
from pymc_multiis.model.graphs.supports import (
    density_functions,
    distributions,
    is_foreign,
    is_users_graph,
)
from pymc_multiis.model.graphs.variables import (
    Var,
    drawing_node,
    is_labelled,
    log_terms,
    untruncated,
    whole_of,
)
from pymc_multiis.model.piecewise import Piecewise, is_distribution, is_elementwise
from pymc_multiis.model.plain import DrawByDraw

# One start is tried for each of these steps, which move what jitter does not.
_STEPS = (0, 1, -1, 0, 1, -1)
# The name of the tried value among those of the model's variables, none of which is empty.
_VALUE = ""

_separate: WeakKeyDictionary[Var, dict[Hashable, bool]] = WeakKeyDictionary()


def has_separate_terms(
    model: Model,
    rv: Var,
    data: Mapping[Var, ArrayLike] | None = None,
    draws: Draws | None = None,
    blocks: Array | None = None,
) -> bool:
    """Say whether each term of the log density of `rv` reads only its own part. Unknown means no.

    `data` has the values of the shared data at one point. Without it, the answer is to serve every
    point, so other data are tried too. Any `draws` of the posterior are tried beside the starts.
    Terms that have the same number in `blocks` may read each other's parts.
    """
    if isinstance(whole_of(rv).owner.op, Piecewise):
        return is_elementwise(whole_of(rv))
    if _is_family(model, rv):
        return True
    above = set(ancestors([rv, model.rvs_to_values[rv]], _others(model, rv)))
    above |= set(ancestors([model.rvs_to_values[v] for v in model.observed_RVs if v in above]))
    shared = {var: var.get_value() for var in model.data_vars if hasattr(var, "get_value")}
    dense = {var: x for var, x in shared.items() if isinstance(x, np.ndarray)}
    read = {var: x for var, x in (dense | dict(data or {})).items() if var in above}
    # The terms that are tried here are laid out as the blocks are, but for these two cases.
    blocks = None if is_labelled(rv) or whole_of(rv) is not rv else blocks
    arrays = [*read.values(), *([] if blocks is None else [blocks])]
    state = data is None, draws and draws.seed, *map(content, arrays)
    if state not in (known := _separate.setdefault(rv, {})):
        with graph_work(), np.errstate(all="ignore"):
            what = f"examining the terms of {rv.name!r}"
            known[state] = bool(attempt(what, _tried, model, rv, read, data is None, draws, blocks))
    return known[state]


def _others(model: Model, rv: Var) -> list[Var]:
    return [var for var in model.basic_RVs if var is not rv]


def _is_family(model: Model, rv: Var) -> bool:
    """Say whether `rv` is itself of one of PyMC's families, and so is all that it is made of."""
    others = _others(model, rv)
    inside = [v for v in ancestors([rv], others) if v not in others and is_distribution(v)]
    outer = drawing_node(whole_of(rv))
    parts = [*inside, *distributions(model, rv)]
    return any(var.owner is outer for var in inside) and all(map(_has_pymcs_density, parts))


def _has_pymcs_density(var: Var) -> bool:
    """Say whether PyMC wrote the density of `var`, or derives it from a graph of its own."""
    if is_foreign(var) or is_users_graph(var.owner.op):
        return False
    op = untruncated(var).owner.op
    # A `scan` has neither, and its inner graph is the user's.
    return bool(density_functions(op) or getattr(op, "inline_logprob", False))


def _tried(
    model: Model,
    rv: Var,
    data: Mapping[Var, ArrayLike],
    any_data: bool,
    draws: Draws | None,
    blocks: Array | None,
) -> bool:
    """Say whether the terms are separate at all the values tried, each being finite at some."""
    whole = whole_of(rv)
    above = set(ancestors([whole], _others(model, rv))) - {rv}
    roots = {var: var.type() for var in model.free_RVs if var in above}
    observed = {var: model.rvs_to_values[var] for var in model.observed_RVs if var in above}
    (dist,) = substituted([whole], roots | observed)
    value = dist.type()
    graph, axes = log_terms(dist, value), list(range(value.ndim))
    if is_labelled(graph):
        # The terms may have their dimensions in any order, and the others may lie anywhere.
        leading = [value.type.dims.index(dim) for dim in graph.type.dims]
        graph, axes = graph.values, leading + [axis for axis in axes if axis not in leading]
    inputs = {var.name: root for var, root in roots.items()}
    evaluate = DrawByDraw(unchecked(model), [graph], inputs | {_VALUE: value}, list(data))

    finite = np.array(False)
    for step, at in _values(model, [*roots, *_halves(rv)], draws):
        given = [_moved(x, step) if any_data else x for x in data.values()]

        def terms(x: Array, at: Draws = at, given: list[ArrayLike] = given) -> Array:
            arrays = dict(at) | {_VALUE: x.transpose(np.argsort(axes))[None]}
            return np.asarray(evaluate(given, Draws(arrays, genuine=False))[0][0])

        own, before = _own_value(model, rv, data, at).transpose(axes), None
        # A value that was made up may be no valid index or covariance.
        with suppress(ValueError, IndexError, ArithmeticError, AssertionError):
            before = terms(own)
        if before is not None and np.isfinite(before).any():
            if not _stay(terms, own, before, blocks):
                return False
            finite = finite | np.isfinite(before)
    if not finite.all():
        raise GiveWay("some are not finite at any of the values tried")
    return True


def _halves(rv: Var) -> list[Var]:
    """List the observed and the missing part of a variable that PyMC has split, or else `rv`."""
    return [rv] if whole_of(rv) is rv else rv.owner.outputs[:2]


def _own_value(model: Model, rv: Var, data: Mapping[Var, ArrayLike], at: Draws) -> Array:
    """Give the value of the whole of `rv`, as observed or else as it is `at` one draw."""
    given = {var: var.type.make_constant(np.asarray(x, var.dtype)) for var, x in data.items()}
    parts = [
        value_of(model.rvs_to_values[var], given) if var in model.observed_RVs else at[var.name][0]
        for var in _halves(rv)
    ]
    if len(parts) == 1:
        return np.asarray(parts[0])
    own, missing = np.empty(shape_of(whole_of(rv))), value_of(rv.owner.inputs[1])
    own[~missing], own[missing] = parts
    return own


def _values(model: Model, variables: list[Var], draws: Draws | None) -> Iterator[tuple[int, Draws]]:
    """Yield values for the free ones among `variables`, each with the step that it was moved by."""
    free = [var for var in variables if var in model.free_RVs]
    if draws is not None:
        # Whatever a variable switches on is likeliest to be on at one of its extremes.
        for i in draws.extremes_of([var.name for var in free]):
            yield 0, draws.take([i])
    begin = starts(model, free)
    discrete = {var.name for var in free if not var.dtype.startswith("f")}
    for seed, step in enumerate(_STEPS):
        start = {n: _moved(x, step) if n in discrete else x for n, x in begin(seed).items()}
        yield step, Draws({n: np.asarray(x)[None] for n, x in start.items()}, genuine=False)


def _moved(values: ArrayLike, step: int) -> ArrayLike:
    """Move integers by `step`, and real numbers by less, so that a correlation stays valid."""
    array = np.asarray(values)
    return np.asarray(array + (step / 4 if array.dtype.kind == "f" else step), array.dtype)


def _stay(terms: Callable[[Array], Array], own: Array, before: Array, blocks: Array | None) -> bool:
    """Give half of the parts the values of others, and see whether the other half's terms stay.

    There is one such split for each binary digit of a part's position, or of its number in
    `blocks`, so every pair is separated.
    """
    rows, places = own.reshape(math.prod(before.shape), -1), np.arange(before.size)
    others = rows[np.random.default_rng(0).permutation(places)], np.roll(rows, 1, axis=0)
    if (rows == rows[0]).all():
        # Swapping equal parts would change nothing.
        others = np.asarray(_moved(rows, 1)), np.asarray(_moved(rows, -1))
    numbers = places if blocks is None else blocks.ravel()
    for digit in range(int(numbers.max(initial=0)).bit_length()):
        for side, swapped in product((0, 1), others):
            moved = (numbers >> digit) % 2 == side
            after = terms(np.where(moved[:, None], swapped, rows).reshape(own.shape))
            if not np.allclose(after.ravel()[~moved], before.ravel()[~moved], 1e-9, equal_nan=True):
                return False
    return True
