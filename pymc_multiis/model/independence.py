"""Whether the terms of a log density belong to independent parts of its variable.

PyMC's own families give one term for each independent part. A `CustomDist` may instead give a
series the conditional terms log p(y_t | y_<t), which look just the same, so it is tried on values.
"""

import math
from itertools import product
from weakref import WeakKeyDictionary

import numpy as np
from pymc import Model
from pymc.pytensorf import compile as compile_graphs

from pymc_multiis.fallback import attempt
from pymc_multiis.model.graphs.probing import Probe, ordinary_values
from pymc_multiis.model.graphs.rewriting import (
    INTERPRETED,
    graph_work,
    shape_of,
    substituted,
    value_of,
)
from pymc_multiis.model.graphs.supports import distributions, is_foreign, is_users_graph
from pymc_multiis.model.graphs.variables import Var, log_terms, whole_of
from pymc_multiis.model.piecewise import Piecewise, is_elementwise

_separate: WeakKeyDictionary[Var, bool] = WeakKeyDictionary()


def has_separate_terms(model: Model, rv: Var) -> bool:
    """Say whether each term of the log density of `rv` reads only its own part of the value."""
    if isinstance(rv.owner.op, Piecewise):
        return is_elementwise(rv)
    parts = distributions(model, rv)
    if not any(is_foreign(v) or is_users_graph(v.owner.op) for v in parts):
        return True
    if rv not in _separate:
        with graph_work(), np.errstate(all="ignore"):
            _separate[rv] = bool(attempt(f"examining the terms of {rv.name!r}", _tried, model, rv))
    return _separate[rv]


def _tried(model: Model, rv: Var) -> bool:
    """Give half of the parts the values of others, and see whether the other half's terms stay.

    There is one such split for each binary digit of a part's position, so every pair is separated.
    """
    own = value_of(ordinary_values(model, [rv])[rv])
    (dist,) = substituted([whole_of(rv)], Probe(model, rv).parents)
    if whole_of(rv) is not rv:
        own = np.resize(own, shape_of(whole_of(rv)))
    value = dist.type()
    terms = compile_graphs([value], log_terms(dist, value), mode=INTERPRETED)
    own = own.astype(value.dtype)
    before = terms(own)
    rows, places = own.reshape(math.prod(before.shape), -1), np.arange(before.size)
    others = rows[np.random.default_rng(0).permutation(places)]
    for digit in range(max(before.size - 1, 0).bit_length()):
        for side, swapped in product((0, 1), (others, np.roll(rows, 1, axis=0))):
            moved = (places >> digit) % 2 == side
            after = terms(np.where(moved[:, None], swapped, rows).reshape(own.shape))
            if not np.allclose(after.ravel()[~moved], before.ravel()[~moved], 1e-9, equal_nan=True):
                return False
    return True
