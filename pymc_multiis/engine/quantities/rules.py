"""Quantities that the user's own code computes: from arrays of draws, or from a whole fit."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias, Union

import numpy as np
import xarray as xr

from pymc_multiis import compat
from pymc_multiis.core.arrays import Array, blocks
from pymc_multiis.model.base import Draws, Function, Point, expanded
from pymc_multiis.runs.as_fit import Template
from pymc_multiis.runs.fits import SAMPLE_DIMS
from pymc_multiis.text import label

if TYPE_CHECKING:
    from pytensor.graph.basic import Variable

# A derived function gets draws in blocks of this many working arrays, since each call has its
# overhead.
_BLOCK = 8


@dataclass(frozen=True)
class Derived:
    """A `function` of a whole fit. `derived` makes one."""

    function: Callable[[compat.Fit], xr.DataArray]


QuantityLike: TypeAlias = Union[Function, Derived, xr.DataArray, "Variable"]


def derived(function: Callable[[compat.Fit], xr.DataArray]) -> Derived:
    """Use code that was written for a whole fit, such as another library's, as a quantity.

    Parameters
    ----------
    function : callable
        Takes a fit like yours, and returns a DataArray with the dimensions ``chain`` and ``draw``.
        Its other dimensions and their labels are kept. The fit has one chain of our draws, which
        may be moved or added ones, and your groups of data. So compute each draw's value from that
        draw alone, and from the fit that is passed in, not from your own.

    Returns
    -------
    object
        A value for ``quantities``, or for ``of``.

    Examples
    --------
    >>> ratio = pmi.derived(lambda fit: fit.posterior["mu"] / fit.posterior["sigma"])
    >>> pmi.sweep(fit, {"mu__sigma": [1, 5]}, quantities={"ratio": ratio}, model=model)
    """
    if not callable(function):
        raise TypeError(
            "derived takes a function of a fit, as in "
            "pmi.derived(lambda fit: np.exp(fit.posterior['mu'])). A DataArray that is already "
            "computed can be given as a quantity by itself."
        )
    return Derived(function)


@dataclass(frozen=True)
class OfArrays:
    """Calls `function` on the draws, with the hyperparameters that it `takes`.

    `own` has the model's values of those that only some scenarios set.
    """

    name: str
    function: Function
    takes: tuple[str, ...]
    own: Point

    def __call__(self, draws: Draws, point: Point) -> Array:
        """Evaluate (draws, ...)."""
        values = self.own | point | expanded(point)
        try:
            return np.asarray(self.function(draws, **{key: values[key] for key in self.takes}))
        except Exception as error:
            error.add_note(f"Raised by the quantity {self.name!r} at {label(point)}.")
            raise


@dataclass(frozen=True)
class OfFit:
    """Calls `function` on a fit that has the `variables` of the draws, and the user's `groups`."""

    name: str
    function: Callable[[compat.Fit], xr.DataArray]
    variables: tuple[str, ...]
    template: Template
    groups: Mapping[str, xr.Dataset]
    attrs: Mapping[str, object]
    dims: tuple[str, ...] | None = None

    def __call__(self, draws: Draws, point: Point) -> Array:
        """Evaluate (draws, ...)."""
        arrays = {name: draws[name] for name in self.variables}
        width = sum(values[0].size for values in arrays.values())
        cuts = blocks(draws.size, width, _BLOCK)
        parts = (self.labelled({n: v[cut] for n, v in arrays.items()}, point) for cut in cuts)
        # The function's first call has shown any notices of deprecation, and there are many more.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            return np.concatenate([part.values for part in parts])

    def labelled(self, arrays: Mapping[str, Array], point: Point) -> xr.DataArray:
        """Call the function on `arrays`, and give its result with the draws first."""
        posterior = self.template.posterior(arrays).assign_attrs(self.attrs)
        groups = {name: group.copy() for name, group in self.groups.items()}
        data = groups.get("constant_data", xr.Dataset())
        for name, value in expanded(point).items():
            if name in data.data_vars:
                data[name] = data[name].copy(data=np.reshape(value, data[name].shape))
        try:
            result = self.function(
                compat.as_fit(xr.DataTree.from_dict(groups | {"posterior": posterior}))
            )
        except Exception as error:
            raise ValueError(
                f"The derived quantity {self.name!r} failed at {label(point)} with "
                f"{type(error).__name__}: {error}. Its function is given a fit of one chain, whose "
                f"posterior has {list(arrays)}, and no other group with draws."
            ) from error
        wanted = {dim: posterior.sizes[dim] for dim in SAMPLE_DIMS}
        sizes = dict(result.sizes) if isinstance(result, xr.DataArray) else {}
        if any(sizes.get(dim) != size for dim, size in wanted.items()):
            raise ValueError(
                f"The derived quantity {self.name!r} returned a {type(result).__name__} of sizes "
                f"{sizes}, for a fit of sizes {wanted}. It must return a DataArray that keeps "
                "those two dimensions, computed from the fit that it is given."
            )
        result = result.isel(chain=0, drop=True).transpose("draw", *(self.dims or [...]))
        return result.sortby("draw") if "draw" in result.indexes else result
