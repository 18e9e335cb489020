"""Every difference between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import importlib.util
import sys
import warnings
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr


@cache
def _major(package: str) -> int:
    return int(version(package).split(".")[0])


def _arviz() -> Any:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def nutpie_is_default() -> bool:
    """Say whether `pm.sample` would choose nutpie for a continuous model."""
    return _major("pymc") >= 6 and importlib.util.find_spec("nutpie") is not None


def bambi_components(model: object) -> str:
    """Name the attribute that holds the parts of a Bambi model that have a formula."""
    renamed = hasattr(model, "conditional_parameters")
    return "conditional_parameters" if renamed else "distributional_components"


def as_tree(fit: Any) -> xr.DataTree | None:
    """View a DataTree or an InferenceData as a DataTree."""
    if isinstance(fit, xr.DataTree):
        return fit
    if type(fit).__name__ == "InferenceData":
        tree = xr.DataTree.from_dict({group: fit[group] for group in fit.groups()})
        tree.attrs = dict(fit.attrs)
        return tree
    return None


def as_fit(tree: xr.DataTree) -> Any:
    """Put `tree` in the container that the installed ArviZ's functions take."""
    if _major("arviz") >= 1:
        return tree
    groups = {name: child.to_dataset() for name, child in tree.children.items()}
    return _arviz().InferenceData(attrs=dict(tree.attrs), **groups)


def interval_probability() -> float:
    """Read the probability of ArviZ's configured interval."""
    if _major("arviz") >= 1 and "arviz" not in sys.modules:
        # The full package takes a second to import.
        import arviz_base

        return float(arviz_base.rcParams["stats.ci_prob"])
    return float(_arviz().rcParams["stats.ci_prob"])
