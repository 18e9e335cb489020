"""Whether an observation also enters the terms of others, as a lagged outcome does.

Dropping its own term would then leave it in the model. That the outcome and the parameters read the
same `pm.Data` does not settle it: a censoring time enters only its own row, and a table may hold
the outcome beside its predictors. So the data are changed, to see which terms follow.
"""

from collections.abc import Callable

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_multiis.core.arrays import Array
from pymc_multiis.fallback import attempt
from pymc_multiis.model.base import Draws
from pymc_multiis.model.checked import Setting
from pymc_multiis.model.editing import unchecked
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.extract import FACTOR, OBSERVED, Key
from pymc_multiis.model.graphs.variables import Var, is_labelled
from pymc_multiis.model.plain import DrawByDraw

# Takes flags for the elements of some data, and flags the entries that change with those.
Follows = Callable[[Array], list[Array]]


def is_predictor(at: Setting, rv: Var, whole: Var, draws: Draws) -> bool:
    """Say whether an observation of `rv` reaches any term but its own. Unknown means yes.

    `whole` is `rv` with its missing values filled in, if it has any.
    """
    model = at.model
    inputs = [x for own in model.basic_RVs for x in own.owner.inputs] + model.potentials
    read = set(ops.value_ancestors(inputs))
    shared = [
        var
        for var in ancestors([model.rvs_to_values[rv]])
        if var in read and hasattr(var, "get_value")
    ]
    # A discrete variable may switch a predictor off, so its extremes are tried too.
    discrete = [var.name for var in model.free_RVs if not var.dtype.startswith("float")]
    what = f"following the data of {rv.name!r}"
    return whole in read or not all(
        attempt(what, _stays_in_its_row, at, rv, data, draws.take([i]))
        for data in shared
        for i in draws.extremes_of(discrete)
    )


def _stays_in_its_row(at: Setting, rv: Var, data: Var, draw: Draws) -> bool:
    """Say whether each element of `data` that gives a row its value enters no other term."""
    graphs, size = at.graphs.graphs, np.size(data.get_value())
    others = [key for key in graphs if key[0] == FACTOR and key[1] != rv.name]
    follows = _following(at, [(OBSERVED, rv.name), (FACTOR, rv.name), *others], data, draw)
    digits = (np.arange(size) >> np.arange(size.bit_length())[:, None]) % 2 == 1

    # Elements are changed by the binary digits of their positions, so the changes that a row's
    # value follows spell out the position of its source.
    zeros, ones = (np.array([follows(half)[0] for half in halves]) for halves in (~digits, digits))
    if (zeros & ones).any():
        # Rows mix several elements, as differences do. Fewer elements than rows are constants.
        return size < ones.shape[1]
    source = np.where((zeros | ones).any(axis=0), 2 ** np.arange(len(ones)) @ ones, size)
    # An element that several rows share is a scale, and not an observation.
    observations = np.bincount(source, minlength=size + 1)[:size] == 1
    for moved in np.vstack([~digits, digits]) & observations:
        _, own, *rest = follows(moved)
        if (own & ~np.append(moved, False)[source]).any() or any(map(np.any, rest)):
            return False
    return True


def _following(at: Setting, keys: list[Key], data: Var, draw: Draws) -> Follows:
    """Prepare to see which entries of some graphs change with some elements of `data`.

    The first two graphs are a variable's observed values and its terms. Both get one flag per term.
    """
    graphs = [at.graphs.graphs[key] for key in keys]
    given = {var: value for var, value in at.data.items() if var is not data}
    outputs = [var.values if is_labelled(var) else var for var in graphs]
    evaluate = DrawByDraw(unchecked(at.model), outputs, at.graphs.values, [*given, data])
    own = np.asarray(at.data.get(data, data.get_value()))
    before = evaluate([*given.values(), own], draw)
    # A step beyond all the data, in each direction, also crosses any threshold among them.
    step = 2 * np.abs(own[np.isfinite(own)]).max(initial=0) + 1

    def follows(moved: Array) -> list[Array]:
        changed = [np.zeros(old.size, bool) for old in before]
        for shift in (-step, step):
            after = evaluate([*given.values(), own + shift * moved.reshape(own.shape)], draw)
            for flags, old, new in zip(changed, before, after, strict=True):
                flags |= ~np.isclose(old, new, 1e-12, 0, equal_nan=True).ravel()
        return [changed[0].reshape(len(changed[1]), -1).any(axis=1), *changed[1:]]

    return follows
