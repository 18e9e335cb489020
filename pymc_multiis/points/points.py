"""Skeletons and grids, in one clean form.

A point gives each hyperparameter a value: a number, an array, a boolean or a label. The skeleton
is the points at which there are runs, and the grid is the points at which answers are wanted.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_multiis.core.arrays import Array, Index
from pymc_multiis.model.base import Point
from pymc_multiis.points import geometry
from pymc_multiis.text import label


@dataclass(frozen=True)
class Points:
    """Values (points, ...) of each hyperparameter: floats, booleans, or labels as objects.

    `axes` is set where they are a product.
    """

    values: dict[str, Array]
    axes: dict[str, Array] | None = None

    @classmethod
    def of(cls, points: Iterable[Point]) -> "Points":
        """Stack clean points."""
        listed = list(points)
        return cls({name: as_column([p[name] for p in listed]) for name in listed[0]})

    def __len__(self) -> int:
        # With no hyperparameter there is just one point.
        return len(next(iter(self.values.values()), [0]))

    def __getitem__(self, i: int | np.intp) -> Point:
        return {n: v.item(i) if v.ndim == 1 else v[i].copy() for n, v in self.values.items()}

    def __iter__(self) -> Iterator[Point]:
        return map(self.__getitem__, range(len(self)))

    @property
    def names(self) -> list[str]:
        """The hyperparameters."""
        return list(self.values)

    @cached_property
    def matrix(self) -> Array:
        """The numbers (points, d), with arrays flattened. Labels are left out."""
        columns = (
            v.astype(float).reshape(len(v), math.prod(v.shape[1:]))
            for v in self.values.values()
            if v.dtype != object
        )
        return np.hstack([np.zeros((len(self), 0)), *columns])

    @property
    def labelled(self) -> list[str]:
        """The hyperparameters whose values are labels."""
        return [name for name, values in self.values.items() if values.dtype == object]

    def groups(self) -> dict[tuple[str, ...], Array]:
        """Locate the points that share each combination of labels."""
        if not self.labelled:
            return {(): np.arange(len(self))}
        found: dict[tuple[str, ...], list[int]] = {}
        for i, labels in enumerate(zip(*(self.values[n] for n in self.labelled), strict=True)):
            found.setdefault(labels, []).append(i)
        return {labels: np.array(index) for labels, index in found.items()}

    def outside(self, skeleton: "Points") -> Array:
        """Say which points lie outside the hull of the runs that have their labels."""
        beyond, runs = np.ones(len(self), bool), skeleton.groups()
        for labels, index in self.groups().items():
            if labels in runs:
                corners = skeleton.matrix[runs[labels]]
                beyond[index] = geometry.outside_hull(self.matrix[index], corners)
        return beyond

    def take(self, index: Index) -> "Points":
        """Select some of the points."""
        return Points({name: v[index] for name, v in self.values.items()})

    def joined(self, other: "Points") -> "Points":
        """Add the points of `other`, which has the same names."""
        return Points({n: np.concatenate([v, other.values[n]]) for n, v in self.values.items()})

    def matches(self, point: Point) -> Array:
        """Say which points equal `point`, up to the rounding of `np.arange`."""
        own, other = coordinates(self, Points.of([{name: point[name] for name in self.values}]))
        return np.asarray(np.isclose(own, other, rtol=1e-12, atol=0).all(axis=1))

    def unique(self) -> "Points":
        """Drop repeats, keeping the order."""
        return self.take(np.sort(np.unique(coordinates(self)[0], axis=0, return_index=True)[1]))

    def describe(self, chosen: Array, limit: int = 4) -> str:
        """Name the points where `chosen` is true, briefly."""
        index = np.flatnonzero(chosen)
        shown = index[np.unique(np.linspace(0, len(index) - 1, limit).round().astype(int))]
        text = "; ".join(label(self[i]) for i in shown)
        return text if len(shown) == len(index) else f"{text}; and {len(index) - len(shown)} more"

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions of a result over these points."""
        return (
            {n: len(v) for n, v in self.axes.items()}
            if self.axes is not None
            else {"point": len(self)}
        )

    def variables(self, dim: str, prefix: str = "") -> dict[str, tuple[tuple[str, ...], Array]]:
        """Lay the values out along `dim`, for xarray."""
        return {
            prefix + name: ((dim, *(f"{prefix}{name}_dim_{i}" for i in range(v.ndim - 1))), v)
            for name, v in _storable(self.values).items()
        }

    @property
    def coords(self) -> dict[str, object]:
        """The coordinates of a result over these points."""
        if self.axes is not None:
            return dict(_storable(self.axes))
        return {"point": np.arange(len(self)), **self.variables("point")}


def _storable(values: Mapping[str, Array]) -> dict[str, Array]:
    """Strip labels of the distributions that they carry."""
    return {
        name: np.array([str(x) for x in v], object) if v.dtype == object else v
        for name, v in values.items()
    }


def coordinates(*sets: Points) -> list[Array]:
    """Place sets of points that have the same names in one space, for measuring between them.

    Labels have no distance: two are the same or they differ. So after the numbers, each label has
    an indicator of its own, which leaves no label nearer to one than to another.
    """
    columns = [[points.matrix] for points in sets]
    for name in sets[0].labelled:
        known = list(dict.fromkeys(text for points in sets for text in points.values[name]))
        for own, points in zip(columns, sets, strict=True):
            own.append(points.values[name][:, None] == np.array(known, object))
    return [np.hstack(own) for own in columns]


def as_column(values: Sequence[object]) -> Array:
    """Stack one value per point, as labels, booleans or floats."""
    if all(isinstance(value, str) for value in values):
        return np.array(values, object)
    array = np.array(values)
    return array if array.dtype == bool and array.ndim == 1 else array.astype(float)
