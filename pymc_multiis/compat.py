"""Every difference between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import importlib.util
import json
import sys
import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from types import ModuleType
from typing import Protocol, runtime_checkable

import xarray as xr


@runtime_checkable
class InferenceData(Protocol):
    """The container of ArviZ 0.23, which is slow to import and absent from ArviZ 1."""

    attrs: Mapping[str, object]

    def groups(self) -> list[str]:
        """Name the groups."""

    def __getitem__(self, group: str) -> xr.Dataset: ...


Fit = xr.DataTree | InferenceData


@cache
def _major(package: str) -> int:
    return int(version(package).split(".")[0])


def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def nutpie_is_default() -> bool:
    """Say whether `pm.sample` would choose nutpie for a continuous model."""
    return _major("pymc") >= 6 and importlib.util.find_spec("nutpie") is not None


def hides_interrupt(error: BaseException) -> bool:
    """Say whether `error` is how PyMC reports Ctrl-C during tuning. It leaves no other sign."""
    return isinstance(error, ValueError) and "Not enough samples" in str(error)


def bambi_components(model: object) -> str:
    """Name the attribute that holds the parts of a Bambi model that have a formula."""
    renamed = hasattr(model, "conditional_parameters")
    return "conditional_parameters" if renamed else "distributional_components"


def as_tree(fit: object) -> xr.DataTree | None:
    """View a DataTree or an InferenceData as a DataTree."""
    if isinstance(fit, xr.DataTree):
        return fit
    if isinstance(fit, InferenceData):
        tree = xr.DataTree.from_dict({group: fit[group] for group in fit.groups()})
        tree.attrs = dict(fit.attrs)
        return tree
    return None


def as_fit(tree: xr.DataTree) -> Fit:
    """Put `tree` in the container that the installed ArviZ's functions take."""
    for node in tree.subtree:
        # Runs hold every list as text, and ArviZ reads this one.
        if isinstance(dims := node.attrs.get("sample_dims"), str) and dims.startswith("["):
            node.attrs = node.attrs | {"sample_dims": json.loads(dims)}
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
