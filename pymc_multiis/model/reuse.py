"""Keeping the latest densities, so that a second call on the same model need not prepare it again.

A density holds copies of the model's data. So it is found again only by the model's variables and
the contents of all its data and constants, and a change to any of those makes a new one.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_multiis.model.graphs.signature import content
from pymc_multiis.model.model import ModelDensity

# Each keeps its model alive, so there are few.
_KEPT = 3
_lock = threading.Lock()
_densities: dict[Hashable, ModelDensity] = {}


def reused(model: pm.Model, settings: Hashable, make: Callable[[], ModelDensity]) -> ModelDensity:
    """Give the density that `make` gave for this state of `model` and these `settings`."""
    key = _state(model), settings
    with _lock:
        found = _densities.pop(key, None)
    # A density that has given way starts afresh, so that each result lists the reasons.
    density = make() if found is None or found.slow else found
    with _lock:
        _densities[key] = density
        if len(_densities) > _KEPT:
            del _densities[next(iter(_densities))]
    return density


def _state(model: pm.Model) -> Hashable:
    """Describe all that a density depends on. Variables and transforms are compared by identity."""
    variables = [*model.named_vars.values(), *map(model.rvs_to_values.get, model.observed_RVs)]
    digest = hashlib.sha256(repr((dict(model.named_vars_to_dims), dict(model.coords))).encode())
    for root in ancestors([*variables, *model.dim_lengths.values()]):
        if root.owner is None and hasattr(root, "dtype"):
            shared = hasattr(root, "get_value")
            value = root.get_value(borrow=True) if shared else getattr(root, "data", None)
            digest.update(content(value).encode())
    priors = [
        (model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]) for rv in model.free_RVs
    ]
    ids = tuple(id(own) for pair in priors for own in pair)
    return model, model.check_bounds, tuple(map(id, variables)), ids, digest.digest()
