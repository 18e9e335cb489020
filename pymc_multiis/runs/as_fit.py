"""Draws, laid out again as the posterior of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array
from pymc_multiis.runs.fits import SAMPLE_DIMS
from pymc_multiis.runs.runs import OWN_GROUPS, Runs


@dataclass(frozen=True)
class Template:
    """The `dims` of each variable of some runs, and their `coords`, without any draws."""

    dims: dict[str, tuple[str, ...]]
    coords: dict[str, object]

    @classmethod
    def of(cls, runs: Runs) -> "Template":
        """Read the first run."""
        like = runs.posteriors[0]
        coords: dict[str, object] = {
            str(n): v.variable
            for n, v in like.coords.items()
            if set(v.dims).isdisjoint(SAMPLE_DIMS)
        }
        # Runs hold unusual labels as text. PyMC redraws a variable that has not the model's.
        for dim, labels in (runs.layout.coords if runs.layout else {}).items():
            if dim in coords and np.shape(labels) == like[dim].shape:
                coords[dim] = labels
        return cls({str(n): tuple(map(str, v.dims)) for n, v in like.data_vars.items()}, coords)

    def posterior(self, arrays: Mapping[str, Array]) -> xr.Dataset:
        """Label copies of `arrays` (draws, ...) as one chain."""
        variables = {name: (self.dims[name], array[None].copy()) for name, array in arrays.items()}
        count = len(next(iter(arrays.values())))
        return xr.Dataset(variables, self.coords | {"chain": [0], "draw": np.arange(count)})


def without_draws(fit: xr.DataTree) -> dict[str, xr.Dataset]:
    """Copy the groups of a fit that hold data, and so belong with any draws."""
    return {
        name: group.to_dataset().copy(deep=True)
        for name, group in fit.children.items()
        if name not in OWN_GROUPS and set(group.dims).isdisjoint(SAMPLE_DIMS)
    }


def ordinary_attrs(fit: xr.DataTree) -> dict[str, object]:
    """Take the attributes of a fit that are not this package's."""
    return {str(key): v for key, v in fit.attrs.items() if not str(key).startswith("multiis")}
