"""Runs: the fits at the skeleton's points, as they are stored and as arrays.

The runs tree has one child for each run. That child holds the fit itself, the run's
``hyperparameters``, and the ``log_density`` of its draws at every skeleton point. Wherever the
draws of all runs lie along one axis, they are pooled by run, then chain, then draw.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import xarray as xr

from pymc_multiis import compat
from pymc_multiis.core.arrays import Array, Shape, run_slices
from pymc_multiis.formats import FORMAT, check_format
from pymc_multiis.model.base import Density, Draws, Effects, Layout, Point, Prior, Scenario
from pymc_multiis.points.points import Points
from pymc_multiis.runs.fits import (
    SAMPLE_DIMS,
    aligned_posteriors,
    attributes,
    divergences,
    pool,
    read_fit,
    statistic,
)
from pymc_multiis.runs.tables import BLANKS
from pymc_multiis.scheduler import map_on_threads, threads
from pymc_multiis.text import label

UNKNOWN_POINT = Points({"fit": np.zeros(1)})
OWN_GROUPS = ("hyperparameters", "log_density")


def point_group(point: Point) -> xr.Dataset:
    """Hold the hyperparameters of one run, and what its priors' labels stand for."""
    attrs = {"order": json.dumps(list(point))}
    if priors := {name: value for name, value in point.items() if isinstance(value, Prior)}:
        from pymc_multiis.model.priors import describe

        for kind, key in ((False, "priors"), (True, "scenarios")):
            own = {n: describe(p) for n, p in priors.items() if isinstance(p, Scenario) == kind}
            attrs |= {key: json.dumps(own)} if own else {}
    values = {n: np.array(str(v), object) if isinstance(v, str) else v for n, v in point.items()}
    return xr.Dataset(
        {n: ([f"{n}_dim_{i}" for i in range(np.ndim(v))], v) for n, v in values.items()},
        attrs=attrs,
    )


def point_of(fit: xr.DataTree) -> Point:
    """Read the hyperparameters of one run."""
    group = fit.children["hyperparameters"]
    names = json.loads(group.attrs["order"]) if "order" in group.attrs else list(group.data_vars)
    held = group.variables
    point = {str(n): held[n].values if held[n].ndim else held[n].values.item() for n in names}
    for name, source in json.loads(group.attrs.get("priors", "{}")).items():
        if source != "unknown":
            point[name] = Prior.of(str(point[name]), source)
    for name, changes in json.loads(group.attrs.get("scenarios", "{}")).items():
        point[name] = _restored(str(point[name]), changes)
    return Points.of([point])[0]


def _restored(text: str, changes: Mapping[str, object] | str | None) -> str:
    """Make the scenario that `describe` wrote. One that could not be saved is only a label."""
    if isinstance(changes, str):
        return text
    point = {
        name: Prior.of(text, value["prior"]) if isinstance(value, Mapping) else value
        for name, value in (changes or {}).items()
    }
    return Scenario.of(text, Points.of([point])[0] if point else None)


def holds_runs(tree: xr.DataTree) -> bool:
    """Tell runs from an ordinary fit."""
    return "posterior" not in tree.children and any(
        n.startswith("skeleton_") for n in tree.children
    )


# The rows of data from which a few thousand draws make many chunks.
_WIDE = 1000


@dataclass(frozen=True)
class Runs:
    """Fits, their points, and their posteriors in one layout.

    `labels` number the runs in their stored log densities. Fits without those have none.
    """

    fits: list[xr.DataTree]
    skeleton: Points
    effects: Effects
    layout: Layout | None = None
    labels: list[int] | None = None

    @classmethod
    def read(cls, runs: object) -> "Runs":
        """Read a runs tree. An ordinary fit is one run, whose point is not known yet."""
        if isinstance(runs, Runs):
            return runs
        tree = compat.as_tree(runs)
        tree = read_fit(runs) if tree is None or not tree.children else tree
        check_format(tree.attrs, "This tree")
        if "posterior" in tree.children:
            return cls([ordinary_fit(read_fit(tree))], UNKNOWN_POINT, Effects())
        if not holds_runs(tree):
            raise TypeError(
                "These are not runs, nor a fit with a posterior group. Give the result of "
                "pm.sample, or runs from pmi.sample or pmi.combine."
            )
        names = [name for name in tree.children if name.startswith("skeleton_")]
        labels = sorted(int(name.removeprefix("skeleton_")) for name in names)
        fits = [tree.children[f"skeleton_{i}"] for i in labels]
        effects = Effects(**json.loads(tree.attrs.get("multiis_effects", "{}")))
        return cls(fits, Points.of(map(point_of, fits)), effects, labels=labels)

    def __len__(self) -> int:
        return len(self.fits)

    def fit(self, i: int) -> xr.DataTree:
        """Take one fit."""
        if not isinstance(i, int | np.integer) or not -len(self) <= i < len(self):
            raise IndexError(f"There is no run {i!r}. Give a position from 0 to {len(self) - 1}.")
        return self.fits[i]

    def take(self, index: Sequence[int]) -> "Runs":
        """Select some of the runs."""
        labels = self.labels and [self.labels[i] for i in index]
        fits, skeleton = [self.fits[i] for i in index], self.skeleton.take(list(index))
        return replace(self, fits=fits, skeleton=skeleton, labels=labels)

    @cached_property
    def posteriors(self) -> list[xr.Dataset]:
        """The draws of each run."""
        return aligned_posteriors(self.fits, self.layout)

    @cached_property
    def draws(self) -> Draws:
        """All draws, pooled."""
        return pool(self.posteriors)

    @cached_property
    def shapes(self) -> list[Shape]:
        """The chains and draws of each run."""
        return [(group.sizes["chain"], group.sizes["draw"]) for group in self.posteriors]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each run lies among the pooled draws."""
        return run_slices(self.shapes)

    @cached_property
    def diverged(self) -> list[Array | None]:
        """Which draws (chain, draw) of each run diverged, if it tells."""
        return list(map(divergences, self.fits))

    def statistics(self, name: str, group: str = "sample_stats") -> list[Array | None]:
        """Take a statistic (chain, draw, ...) from each run that has it."""
        found = [statistic(fit, name, group) for fit in self.fits]
        return [None if array is None else array.values for array in found]

    def stored_matrices(self) -> list[Array]:
        """Take the log density (chain, draw, k) that each run stores."""
        if self.skeleton is UNKNOWN_POINT:
            return [np.zeros((*self.shapes[0], 1))]
        return [self._stored_matrix(fit) for fit in self.fits]

    def _stored_matrix(self, fit: xr.DataTree) -> Array:
        if (found := statistic(fit, "log_density", "log_density")) is not None:
            columns = fit.children["log_density"].to_dataset().get_index("skeleton")
            if (index := columns.get_indexer(self.labels)).min() >= 0:
                return np.asarray(found.values[..., index])
        raise ValueError(
            "The log_density groups do not match the runs. Select draws on the whole tree, as "
            "in runs.sel(draw=...), or rebuild them with pmi.combine."
        )

    def rows(self, density: Density, draws: Draws | None = None) -> Array:
        """Evaluate the log density (k, draws) of the pooled draws at every skeleton point."""
        points = list(self.skeleton)
        rows = (
            density.rows(points, self.draws)
            if draws is None
            else rows_on_threads(density, points, draws)
        )
        self.check_rows(rows, points)
        return rows

    def matrices(self, rows: Array) -> list[Array]:
        """Split `rows` into the log density (chain, draw, k) of each run."""
        return [
            rows[:, run].T.reshape(*shape, len(self))
            for run, shape in zip(self.slices, self.shapes, strict=True)
        ]

    def check_rows(self, rows: Array, points: Sequence[Point]) -> None:
        """Refuse NaN and +inf among `rows` (points, draws)."""
        try:
            check_rows(rows, points, self.shapes, slice(None))
        except ValueError as error:
            for fit in self.fits:
                if blanks := attributes(fit, "posterior").get(BLANKS):
                    raise ValueError(
                        f"The table has no number in {blanks}, so the log density is undefined "
                        "there. Fill that cell, or drop that draw from every chain."
                    ) from error
            raise

    def tree(self, density: Density, joints: Sequence[Array | None]) -> xr.DataTree:
        """Write the runs tree."""
        effects = json.dumps(vars(self.effects))
        groups = {"/": xr.Dataset(attrs={"multiis_format": FORMAT, "multiis_effects": effects})}
        matrices = self.matrices(self.rows(density))
        for i, (fit, matrix) in enumerate(zip(self.fits, matrices, strict=True)):
            own = {node.relative_to(fit): node.to_dataset(inherit=False) for node in fit.subtree}
            coords = {dim: self.posteriors[i][dim].values for dim in SAMPLE_DIMS}
            own["hyperparameters"] = point_group(self.skeleton[i])
            own["log_density"] = xr.Dataset(
                {"log_density": ((*SAMPLE_DIMS, "skeleton"), np.ascontiguousarray(matrix))},
                coords | {"skeleton": np.arange(len(self))},
            )
            if joints[i] is not None:
                own["log_density"]["joint"] = (SAMPLE_DIMS, joints[i])
            groups |= {f"skeleton_{i}/{path}".removesuffix("/."): g for path, g in own.items()}
        return xr.DataTree.from_dict(groups)


def rows_on_threads(density: Density, points: Sequence[Point], draws: Draws) -> Array:
    """Evaluate the log density (points, draws), on several cores if the density allows that."""
    # A wide density shares the draws among the cores itself, which repeats no work.
    if not density.thread_safe or not points or density.width(points[0]) >= _WIDE:
        return density.rows(points, draws)
    count = min(threads(), len(points))
    cuts = [i * len(points) // count for i in range(count + 1)]
    parts = [points[start:stop] for start, stop in pairwise(cuts)]
    return np.vstack(map_on_threads(lambda part: density.rows(part, draws), parts))


def check_rows(
    rows: Array, points: Sequence[Point], shapes: list[Shape], index: Array | slice
) -> None:
    """Refuse NaN and +inf among `rows`, which hold the pooled draws at `index`."""
    if rows.max() < np.inf:
        return
    point, column = np.argwhere(~(rows < np.inf))[0]
    slices = run_slices(shapes)
    position = np.arange(slices[-1].stop)[index][column]
    run = next(i for i, where in enumerate(slices) if position < where.stop)
    chain, draw = divmod(position - slices[run].start, shapes[run][1])
    raise ValueError(
        f"The log density is {rows[point, column]} at {label(points[point])}, for run {run}, "
        f"chain {chain}, draw {draw}. It must be finite, or -inf where a draw is impossible. "
        "Check that the point is inside the model's domain, and that this draw has not been "
        "rounded onto a boundary."
    )


def ordinary_fit(run: xr.DataTree) -> xr.DataTree:
    """Copy one run without this package's groups."""
    groups = {node.relative_to(run): node.to_dataset(inherit=False) for node in run.subtree}
    kept = {"/" if p == "." else p: g for p, g in groups.items() if p not in OWN_GROUPS}
    return xr.DataTree.from_dict(kept)
