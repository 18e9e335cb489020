"""Searching the widths of all priors at once, on some draws, and estimating on the others.

An extreme that was estimated on the draws that found it, among thousands of combinations, would be
biased outwards. A choice among a few guesses is hardly so.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_multiis.blas import products_on
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.extremes import Landscape
from pymc_multiis.core.surrogate import Surrogate
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import Problem, open_problem
from pymc_multiis.engine.proposals import DrawPool, propose
from pymc_multiis.engine.proposals.choice import of_all_runs
from pymc_multiis.engine.quantities.listing import AtPoint
from pymc_multiis.fallback import GiveWay, attempt
from pymc_multiis.model import find_source
from pymc_multiis.model.base import Draws, ModelLike, Point
from pymc_multiis.points.parsing import numbers
from pymc_multiis.points.points import Points
from pymc_multiis.runs.adopt import provenance
from pymc_multiis.runs.runs import Runs
from pymc_multiis.text import Names

# The share of each chain that serves the search.
_SEARCHING = 1 / 3
# The widths that each prior tries.
_WIDTHS = 17
# The search makes new draws where less than this share of the effective draws is left.
_ENOUGH = 0.2
# A sample overrules the surrogate where it shows a gain of this many standard errors.
_CAUTION = 2.0


@dataclass(frozen=True)
class Aim:
    """The highest or, with a `sign` of -1, the lowest value of one number.

    That is the mean, or the quantile `level`, of the element at `position` among the quantities.
    """

    position: int
    sign: int
    level: float | None = None


@dataclass(frozen=True)
class _View:
    """The `draws` that answer a `point`, the quantities' `values` there, and their weights."""

    point: Point
    draws: Draws
    values: Array
    landscape: Landscape

    def target(self, aim: Aim) -> tuple[Array, float | None]:
        """Give the values and the level whose highest result is that `aim`."""
        level = aim.level if aim.level is None or aim.sign > 0 else 1 - aim.level
        return aim.sign * self.values[aim.position], level


@dataclass(frozen=True)
class Box:
    """A `problem` in which each of some `priors` may take any of the `widths`."""

    problem: Problem
    priors: list[str]
    widths: Array
    note: str

    @classmethod
    def open(
        cls,
        fit: object,
        model: ModelLike,
        ends: Sequence[float],
        priors: Names,
        by_element: bool,
        estimator: Estimator | None,
    ) -> "Box":
        """Read the arguments of `worst_case`."""
        from pymc_multiis.model.widths import Widths

        bounds = numbers(ends, "widths")
        if bounds.shape != (2,) or not 0 < bounds[0] < bounds[1]:
            raise ValueError(
                "widths must be the least and the most, both positive, as in (0.5, 2)."
            )
        runs = Runs.read(fit)
        source = find_source(model, None, provenance(runs.fits))
        assert source is not None
        own = {} if runs.labels is None else runs.skeleton[0]
        chosen = Widths.of(source, own, priors, by_element)
        names, note = [name for name in chosen.names if name not in chosen.flat], chosen.note
        if not names:
            raise ValueError(
                f"The priors of {list(chosen.flat)} are flat, so they have no width to change. "
                "pmi.screen compares them with proper priors."
            )
        if chosen.flat:
            note = f"These priors are flat, and stay so: {list(chosen.flat)}. {note}".strip()
        corners = Points.of(own | {f"{name}__width": end for name in names} for end in bounds)
        baseline = own | {f"{name}__width": 1.0 for name in names}
        problem = open_problem(
            runs, corners, model=source, log_density=None, estimator=estimator, baseline=baseline
        )
        return cls(problem, names, np.geomspace(bounds[0], bounds[1], _WIDTHS), note)

    def extremes(self, aims: Sequence[Aim]) -> tuple[Answer, Array]:
        """Answer the point that each of the `aims` leads to. Also give the widths there.

        The search only proposes. Each aim takes the most extreme estimate among the guesses that
        were made for its number, so a lowest value is never above a highest.
        """
        with products_on(1):
            guesses = self._search(self.problem.on_part(0, _SEARCHING), aims)
        places, inverse = np.unique(np.concatenate(guesses), axis=0, return_inverse=True)
        found = answer(self.problem.on_part(_SEARCHING, 1).at(self._points(list(places))))
        by_aim, best = inverse.reshape(guesses.shape[:2]), []
        for aim in aims:
            same = [(other.position, other.level) == (aim.position, aim.level) for other in aims]
            rivals = np.unique(by_aim[same])
            heights, _ = estimates(found.take(rivals), [aim] * len(rivals))
            # An undefined estimate wins, and is marked: it may hide the extreme.
            best.append(rivals[np.argmax(aim.sign * heights)])
        return found.take(np.array(best)), self.widths[places[best]]

    def _search(self, problem: Problem, aims: Sequence[Aim]) -> Array:
        """Guess each aim's widths, as positions (aims, guesses, priors) among those that are tried.

        One guess is the sample's own, which takes every step that seems to gain. The other is a
        normal surrogate's, which has no noise, and so moves only where the sample shows a clear
        gain. Both climb on draws that reach them.
        """
        # The fit's own widths need not be among those that are tried.
        centre = np.full(len(self.priors), np.abs(np.log(self.widths)).argmin())
        pool, start = of_all_runs(problem).pool, self._points([centre])
        if not start.matches(problem.baseline)[0]:
            pool = propose(problem.at(start))[0].proposal.pool
        first = self._view(problem, pool, centre)
        if not first.values.shape[1]:
            return np.tile(centre, (len(aims), 1, 1))
        guesses = [[first.landscape.climb(centre, *first.target(aim), 0.0)] for aim in aims]
        if fitted := attempt("a normal surrogate for the search", self._surrogate, first):
            surrogate, resampled = fitted
            for aim, own in zip(aims, guesses, strict=True):
                values, level = first.target(aim)
                own.append(surrogate.highest(values[resampled], level, centre))

        # Draws are made for every guess that the first sample does not reach.
        far = {tuple(p) for own in guesses for p in own if first.landscape.share(p) < _ENOUGH}
        views = self._views(problem, np.array(sorted(far))) if far else {}
        for aim, own in zip(aims, guesses, strict=True):
            for i, caution in enumerate((0.0, _CAUTION)[: len(own)]):
                view = views.get(tuple(own[i]), first)
                own[i] = view.landscape.climb(own[i], *view.target(aim), caution)
        return np.array(guesses)

    def _points(self, places: Sequence[Array]) -> Points:
        names = [f"{name}__width" for name in self.priors]
        each = (dict(zip(names, self.widths[place], strict=True)) for place in places)
        return Points.of(self.problem.baseline | own for own in each)

    def _views(self, problem: Problem, places: Array) -> dict[tuple[int, ...], _View]:
        assigned = propose(problem.at(self._points(list(places))))
        return {
            tuple(places[i]): self._view(problem, own.proposal.pool, places[i])
            for own in assigned
            for i in own.index
        }

    def _view(self, problem: Problem, pool: DrawPool, place: Array) -> "_View":
        """Tabulate the widths on the draws of `pool`, weighted for the widths at `place`."""
        point, layout = self._points([place])[0], problem.runs.layout
        assert layout is not None
        weights, values = pool.at(point).values[0], pool.values(point)
        kept = (weights > 1e-9 * weights.max()) & np.isfinite(values).all(axis=0)
        here = AtPoint(pool.draws, pool.density, point, pool.quantities)
        draws = Draws({name: here[name][kept] for name in layout.shapes}, genuine=False)
        varied = (point | {f"{name}__width": w} for name in self.priors for w in self.widths)
        rows = problem.density.rows([point, *varied], draws)
        table = (rows[1:] - rows[0]).reshape(len(self.priors), len(self.widths), -1)
        time = float(pool.at(point).by_run()[0] @ np.maximum(pool.solved.times, 1))
        return _View(
            point, draws, values[:, kept], Landscape(np.log(weights[kept]), table, place, time)
        )

    def _surrogate(self, view: "_View") -> tuple[Surrogate, Array]:
        """Fit a surrogate to a resample of the view, whose positions are the second result."""
        from pymc_multiis.model.checked import CheckedDensity
        from pymc_multiis.model.graphs.rewriting import graph_work
        from pymc_multiis.model.named import find
        from pymc_multiis.model.space import Space

        assert isinstance(self.problem.density, CheckedDensity)
        assert self.problem.source is not None
        space, shares = (
            Space.of(self.problem.density),
            np.cumsum(special.softmax(view.landscape.log_weights)),
        )
        # A systematic resample leaves draws of equal weight as they are.
        index = np.searchsorted(shares, (np.arange(len(shares)) + 0.5) / len(shares))
        draws = view.draws.take(index)
        rows = space.forward(view.point, draws)
        found = space.slope(view.point, rows, draws)
        if found is None or space.discrete or rows.shape[1] > len(rows) / 4:
            raise GiveWay("the model has no gradient, or too many variables")
        columns = space.split(np.arange(rows.shape[1])[None], {})
        with graph_work():
            model = self.problem.source.unedited(view.point)
            handles = [find(model, f"{name}__width")[0] for name in self.priors]
        own = [np.ravel(columns[handle.rv.name][0][handle.index]) for handle in handles]
        return Surrogate.fit(rows, found[1], view.landscape.table[..., index], own), index


def estimates(found: Answer, aims: Sequence[Aim]) -> tuple[Array, Array]:
    """Take each aim's estimate at its own point, and its MCSE."""
    own, levels, pairs = found.summaries, list(found.problem.probabilities), []
    for i, aim in enumerate(aims):
        if aim.level is None:
            pairs.append((own.mean[i, aim.position], own.mcse_mean[i, aim.position]))
        else:
            place = i, aim.position, levels.index(aim.level)
            pairs.append((own.quantile[place], own.mcse_quantile[place]))
    values, errors = np.transpose(pairs)
    return values, errors
