"""Open: read what the user gave, and check its parts against each other."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_multiis import compat
from pymc_multiis.core.bridge import Bridge
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.expectations import check_probabilities
from pymc_multiis.engine.quantities import Quantities, QuantityLike, Selection
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.model import find_source
from pymc_multiis.model.base import (
    Density,
    Effects,
    LogDensity,
    ModelLike,
    Point,
    check_effect,
)
from pymc_multiis.model.constants import check_potentials
from pymc_multiis.points.parsing import numbers, one_point, parse_point
from pymc_multiis.points.points import Points
from pymc_multiis.runs.adopt import provenance
from pymc_multiis.runs.fits import whole_posterior
from pymc_multiis.runs.opening import open_runs, whole_grid
from pymc_multiis.runs.runs import Runs, check_rows
from pymc_multiis.text import Names, choices

if TYPE_CHECKING:
    from pymc_multiis.model.source import Source

# On a dense grid, the density of all draws is evaluated at about this many points. The second
# number of rows of data, over all those draws and points, takes about two seconds.
_EVALUATED_POINTS, _MANY_TERMS = 30, 2e8


@dataclass(frozen=True)
class Problem:
    """A question that the engine can answer.

    Attributes
    ----------
    given : SolvedRuns
        All the runs, with stage 1 solved and their faults found.
    density : Density
        The log density of any draws at any point.
    points : Points
        Where answers are wanted, with every hyperparameter filled in.
    baseline : Point
        The denominator of the Bayes factors, and the origin of the changes.
    source : Source, optional
        The model, for what the density does not know: expressions and predictions.
    quantities, probabilities
        What to summarise, and at which quantiles.
    by_run : bool
        Whether to split the variance of each mean among the runs, as a design needs.
    normalised : collection of str
        The Potentials that the user vouches to hold their normalising constants.
    anchor : (int, Bridge), optional
        A run and its marginal likelihood. The "Bayes factors" are then marginal likelihoods too.
    """

    given: SolvedRuns
    density: Density
    points: Points
    baseline: Point
    source: "Source | None" = None
    quantities: Quantities = field(default_factory=Quantities)
    probabilities: Sequence[float] = ()
    by_run: bool = False
    normalised: Collection[str] = ()
    anchor: tuple[int, Bridge] | None = None

    @property
    def runs(self) -> Runs:
        """All the runs."""
        return self.given.runs

    @property
    def estimator(self) -> Estimator:
        """The statistical choices."""
        return self.given.estimator

    @cached_property
    def effects(self) -> Effects:
        """What the hyperparameters reach besides the density, by the model or the runs' record."""
        if self.runs.layout is None:
            return self.runs.effects
        return self.density.effects([*self.points, self.baseline]).vouching_for(self.normalised)

    @cached_property
    def costly(self) -> bool:
        """Whether the likelihood is so large that evaluating it at each point takes seconds."""
        evaluations = self.runs.draws.size * min(len(self.points), _EVALUATED_POINTS)
        return evaluations * self.density.width(self.runs.skeleton[0]) >= _MANY_TERMS

    def at(self, points: Points) -> "Problem":
        """Ask the same at other `points`."""
        return replace(self, points=points)

    def whole(self, typed: Points, what: str) -> Points:
        """Fill in the hyperparameters that the points of the user's `what` leave out."""
        return whole_grid(typed, self.runs.skeleton, self.source, what)

    def on_part(self, start: float, stop: float) -> "Problem":
        """Ask the same of a stretch of each chain, whose ends are given as shares of its length.

        The runs keep the faults of the whole chains.
        """
        fits, cuts = [], [slice(int(start * n), int(stop * n)) for _, n in self.runs.shapes]
        for fit, cut in zip(self.runs.fits, cuts, strict=True):
            fits.append(fit.assign(posterior=xr.DataTree(whole_posterior(fit).isel(draw=cut))))
        runs = replace(self.runs, fits=fits)
        given = SolvedRuns.of(runs, self.density, self.estimator, self.baseline)
        chains, length = self.runs.shapes[0]
        index = np.arange(chains * length).reshape(chains, length)[:, cuts[0]].ravel()
        computed = {name: values[index] for name, values in self.quantities.computed.items()}
        quantities = replace(self.quantities, computed=computed)
        return replace(self, given=replace(given, faults=self.given.faults), quantities=quantities)

    def vouching_for(self, potentials: str | Collection[str]) -> "Problem":
        """Take the user's word that some Potentials hold their normalising constants."""
        names = (potentials,) if isinstance(potentials, str) else tuple(potentials)
        check_potentials(self.density, self.baseline, names)
        return replace(self, normalised=names)

    def summarising(
        self,
        var_names: Names,
        asked: Mapping[str, QuantityLike] | None = None,
        quantiles: Sequence[float] | None = (),
        *,
        moving: Collection[str] = (),
        hidden: Collection[str] = (),
    ) -> "Problem":
        """Ask for posterior summaries too. The first arguments are those of `sweep`.

        An analysis may know of more variables that are `moving` from point to point, and of some
        that are `hidden`: chosen only by name.
        """
        points = [self.runs.skeleton[0], *self.points, self.baseline]
        known = self.given, self.density, self.source, points, self.effects.deterministics
        if self.source is not None and self.source.holds_fit:
            hidden = {*hidden, *self.source.by_row(self.baseline)}
        quantities = Selection(*known).choose(var_names, asked, hidden)
        listed = (
            replace(q, moves=q.moves or not q.reads.isdisjoint(moving)) for q in quantities.listed
        )
        quantities = replace(quantities, listed=tuple(listed))
        probabilities = interval_ends(quantiles) if quantities.listed else []
        return replace(self, quantities=quantities, probabilities=probabilities)

    def following(
        self,
        of: str | QuantityLike,
        asked: Mapping[str, QuantityLike] | None,
        quantile: float | None,
    ) -> "Problem":
        """Ask for one number: the mean or a `quantile` of a scalar, or of a labelled element."""
        asked = dict(asked or {}) if isinstance(of, str) else {"of": of}
        text, levels = of if isinstance(of, str) else "of", [] if quantile is None else [quantile]
        name = text
        if text.endswith("]") and text not in (*asked, *self.runs.draws):
            # A name may hold brackets itself, so the longest one that is known is taken.
            starts = [n for n in (*asked, *self.runs.draws) if text.startswith(f"{n}[")]
            name = max(starts, key=len, default=text.partition("[")[0])
        own = {name: asked[name]} if name in asked else {}
        problem = self.summarising([] if own else [name], own, levels)
        (found,) = problem.quantities.listed
        labels = [own.replace(" ", "") for own in found.labels()]
        if name != text and text.replace(" ", "") not in labels:
            raise ValueError(f"There is no variable {text!r}. {choices(text, found.labels())}")
        if name == text and found.size != 1:
            raise ValueError(
                f"of has {found.size} elements, and one is needed. Name one, as in "
                f"{found.labels()[0]!r}, or give a quantity that has one number per draw."
            )
        if found.is_probability and levels:
            raise ValueError("A probability has no quantile. Leave that out.")
        one = found if name == text else found.element(labels.index(text.replace(" ", "")))
        return replace(problem, quantities=replace(problem.quantities, listed=(one,)))


def open_problem(
    fit: object,
    grid: Points | None,
    *,
    model: ModelLike,
    log_density: LogDensity | None,
    estimator: Estimator | None = None,
    baseline: object = None,
) -> Problem:
    """Ask for Bayes factors on `grid`, or else at the runs' own points.

    The other arguments are as the user gave them to `sweep`.
    """
    typed = [] if grid is None else [grid]
    if baseline is not None:
        typed.append(one_point(baseline, "baseline"))
    stored = Runs.read(fit)
    source = find_source(model, log_density, provenance(stored.fits))
    runs, density = open_runs(stored, typed, source, log_density)
    points, start = runs.skeleton, runs.skeleton[0]
    if grid is not None:
        points = whole_grid(grid, runs.skeleton, source)
        density.check_domain(list(points))
    if baseline is not None:
        start = parse_point(baseline, runs.skeleton, "baseline", points)
    density.check_domain([start])
    given = SolvedRuns.of(runs, density, estimator, start)
    _try_points(runs, density, points)
    return Problem(given, density, points, start, source)


def interval_ends(quantiles: Sequence[float] | None) -> list[float]:
    """Check `quantiles`. By default they are the ends of ArviZ's configured interval."""
    if quantiles is None:
        inside = compat.interval_probability()
        return [round((1 - inside) / 2, 12), round((1 + inside) / 2, 12)]
    return check_probabilities(sorted(set(numbers(quantiles, "quantiles").ravel().tolist())))


def _try_points(runs: Runs, density: Density, points: Points) -> None:
    """Try `points` on a few draws, so that bad input shows before the long work."""
    draws, listed = runs.draws, list(points)
    # A model's domain has been checked already, and each point may cost it a factorisation.
    if runs.layout is None:
        index = draws.spread(16)
        check_rows(density.rows(listed, draws.take(index)), listed, runs.shapes, index)
    if fixed := [name for name, v in runs.skeleton.values.items() if (v == v[0]).all()]:
        check_effect(density, [runs.skeleton[0], *listed], draws.take(draws.spread(2000)), fixed)
