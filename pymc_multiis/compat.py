"""Every difference between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import importlib.util
import json
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from types import ModuleType
from typing import Protocol, TypeVar, runtime_checkable

import xarray as xr


@runtime_checkable
class InferenceData(Protocol):
    """The container of ArviZ 0.23, which is slow to import and absent from ArviZ 1."""

    attrs: Mapping[str, object]

    def groups(self) -> list[str]:
        """Name the groups."""

    def __getitem__(self, group: str) -> xr.Dataset: ...


Fit = xr.DataTree | InferenceData
_Labels = TypeVar("_Labels")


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


def is_model(given: object) -> bool:
    """Say whether `given` is a `pm.Model`, or the frozen model of PyMC 6, which is no subclass."""
    from pymc.model import core

    return isinstance(given, getattr(core, "BaseModel", core.Model))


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


def distinct_dims(dims: Sequence[str | None]) -> tuple[str | None, ...]:
    """Turn (k, k), which PyMC accepts and xarray cannot work with, into (k, k__2)."""
    turns = (dims[: i + 1].count(dim) for i, dim in enumerate(dims))
    return tuple(
        f"{dim}__{n}" if dim and n > 1 else dim for dim, n in zip(dims, turns, strict=True)
    )


def repeated_labels(
    all_dims: Iterable[Sequence[str | None]], labels: Mapping[str, _Labels]
) -> dict[str, _Labels]:
    """Give each name that `distinct_dims` makes the `labels` of the dimension that it repeats."""
    pairs = (pair for dims in all_dims for pair in zip(dims, distinct_dims(dims), strict=True))
    return {str(new): labels[old] for old, new in pairs if old and new != old and old in labels}


def with_distinct_dims(group: xr.Dataset) -> xr.Dataset:
    """Give the variables of `group` their `distinct_dims`, with labels."""
    repeating = {n: v for n, v in group.variables.items() if len(set(v.dims)) < v.ndim}
    if not repeating:
        return group
    dims = {name: list(map(str, var.dims)) for name, var in repeating.items()}
    labels = repeated_labels(dims.values(), {str(d): v for d, v in group.indexes.items()})
    renamed = {n: (distinct_dims(dims[n]), v.data, v.attrs) for n, v in repeating.items()}
    coords = {dim: (dim, index.to_flat_index()) for dim, index in labels.items()}
    return group.assign(renamed).assign_coords(coords)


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
