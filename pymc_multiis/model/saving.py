"""A distribution with constant arguments as plain values for a file, and back."""

from collections.abc import Mapping

import numpy as np
import pymc as pm

from pymc_multiis.model.families import BY_NAME
from pymc_multiis.model.graphs.lkj import is_lkj
from pymc_multiis.model.graphs.rewriting import shape_of
from pymc_multiis.model.graphs.variables import Var
from pymc_multiis.model.reading import Reading


def plain_values(reading: Reading) -> dict[str, object] | None:
    """Write the distribution as plain values, or give None if it cannot be."""
    arguments: dict[str, object] = {}
    for keyword in reading.forms[0][1]:
        if keyword in reading.keywords:
            value = reading.value(keyword)
            arguments[keyword] = None if value is None else value.tolist()
        else:
            inner = reading.inner if keyword == "dist" else None
            arguments[keyword] = plain_values(inner) if inner else None
    if None in arguments.values() or reading.rv.ndim > 1 or is_lkj(reading.rv):
        return None
    name = reading.family.name
    # The arguments of this family do not show its length.
    shape = {"shape": list(shape_of(reading.rv))} if name == "ZeroSumNormal" else {}
    return {"family": name, "arguments": arguments, **shape}


def restore(description: Mapping[str, object]) -> Var:
    """Make the distribution that `plain_values` wrote."""
    family, arguments = BY_NAME[str(description["family"])], description["arguments"]
    assert isinstance(arguments, Mapping)
    values = {
        k: restore(v) if isinstance(v, Mapping) else np.array(v) for k, v in arguments.items()
    }
    return getattr(pm, family.name).dist(**values, shape=description.get("shape"))
