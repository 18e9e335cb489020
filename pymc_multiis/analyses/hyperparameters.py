"""The names of all that can be swept in a model."""

import inspect
from itertools import islice

import numpy as np
import pandas as pd

from pymc_multiis.model import find_source
from pymc_multiis.model.base import AS_FITTED, SCENARIO, ModelLike

# The names of each element are listed for an array up to this size, and else those of the first.
_MAX_ELEMENTS = 12


def hyperparameters(model: ModelLike = None) -> pd.DataFrame:
    """List what can be swept in a model, with no edit to it.

    Parameters
    ----------
    model : pymc.Model, Bambi model or callable, optional
        Defaults to the enclosing context. A function is called with its default values.

    Returns
    -------
    pandas.DataFrame
        Indexed by name: the present ``value``, and its ``kind``. That is "argument" for a name such
        as ``mu__sigma``, "width", "prior", "data" for a ``pm.Data``, "function" for an argument
        of a function that builds the model, or "scenario". A long array shows the names of its
        first element, and the others are written alike.

    Examples
    --------
    >>> pmi.hyperparameters(model).loc["mu__sigma"]
    """
    from pytensor.graph.traversal import ancestors

    from pymc_multiis.model import named
    from pymc_multiis.model.editing import title
    from pymc_multiis.model.graphs.rewriting import graph_work
    from pymc_multiis.model.offsets import chosen_priors

    source = find_source(model, None)
    assert source is not None
    rows: dict[str, tuple[object, str]] = {}
    with graph_work():
        built = source.unedited({})
        if source.function is not None:
            arguments = list(inspect.signature(source.function).parameters)
            rows = {n: (v, "function") for n, v in source.own_values(arguments, {}).items()}
        else:
            used = set(ancestors(built.basic_RVs + built.potentials + built.deterministics))
            for name in named.data_names(built):
                if built[name] in used:
                    value = np.asarray(built[name].get_value())
                    rows[name] = (value if value.ndim else value.item(), "data")
        chosen, whole = chosen_priors(built), [h for h in named.handles(built) if h.usable]
        elements = []
        for handle in (h for h in whole if title(h.rv) in chosen):
            found = list(islice(named.by_element(built, handle), _MAX_ELEMENTS + 1))
            elements += found[:1] if len(found) > _MAX_ELEMENTS else found
        for handle in whole + elements:
            if handle.name not in built.named_vars:
                kind = handle.keyword if handle.keyword in ("prior", "width") else "argument"
                own = handle.value()
                rows[handle.name] = (str(own) if isinstance(own, str) else own, kind)
        if chosen:
            rows.setdefault(named.ALL_WIDTHS, (1.0, "width"))
        rows.setdefault(SCENARIO, (str(AS_FITTED), SCENARIO))
    columns = {"value": pd.Series([v for v, _ in rows.values()], dtype=object).array}
    return pd.DataFrame(
        columns | {"kind": [k for _, k in rows.values()]}, pd.Index(rows, name="name")
    )
