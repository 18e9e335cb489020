"""The names of all that can be swept in a model."""

import inspect

import numpy as np
import pandas as pd

from pymc_multiis.model import find_source
from pymc_multiis.model.base import ModelLike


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
        as ``mu__sigma``, "width", "prior", "data" for a ``pm.Data``, or "function" for an argument
        of a function that builds the model.
    """
    from pytensor.graph.traversal import ancestors

    from pymc_multiis.model import named
    from pymc_multiis.model.graphs.rewriting import graph_work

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
        for handle in named.handles(built):
            if handle.usable and handle.name not in built.named_vars:
                kind = handle.keyword if handle.keyword in ("prior", "width") else "argument"
                own = handle.value()
                rows[handle.name] = (str(own) if isinstance(own, str) else own, kind)
    columns = {"value": pd.Series([v for v, _ in rows.values()], dtype=object).array}
    return pd.DataFrame(
        columns | {"kind": [k for _, k in rows.values()]}, pd.Index(rows, name="name")
    )
