"""Draws that are added around the posteriors without some groups.

The shared variables phi are few, so independent draws of them can cover each of those posteriors.
Each group's own effects are then drawn given phi, which follows any funnel that ties them to it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_multiis.core.adapting import Students
from pymc_multiis.core.arrays import Array, without_overflow
from pymc_multiis.core.defensive import Blend, Distribution
from pymc_multiis.engine.leaving.hidden import Hidden
from pymc_multiis.engine.leaving.integrating import OwnEffects, Owners
from pymc_multiis.engine.leaving.likelihoods import Likelihoods
from pymc_multiis.engine.proposals.order import with_added_run
from pymc_multiis.engine.proposals.proposal import Sample
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.fallback import GiveWay
from pymc_multiis.formats import LEFT_OUT
from pymc_multiis.model.base import Draws, Point
from pymc_multiis.model.space import Space
from pymc_multiis.thresholds import MAX_LOST_MASS, MAX_WEIGHT_AT_A_MODE

# Independent draws fade beyond this many shared variables. A map must then carry the estimate.
_MAX_SHARED = 40
# The draws of a pilot round, the most rounds, and the draws that are kept.
_PILOT, _MAX_ROUNDS, _ADDED = 1000, 8, 4000
# The share of those that is set aside for the tails, and again for any modes that a group may hide.
_ASIDE = 0.25
# A weight this far below the large ones, on the log scale, can change no result.
_NEGLIGIBLE = 200.0


@dataclass(frozen=True)
class _Batch:
    """Some `rows` of the space, as `natural` draws, with each group's log likelihood in `table`.

    `whole` is their log density with all the data. The added draws have the log density of their
    shared variables, plus `rest`. Both densities are of the natural values.
    """

    rows: Array
    natural: Draws
    table: Array
    whole: Array
    rest: Array


@dataclass(frozen=True)
class Around:
    """Adds draws to the `given` runs, for the model of `likelihoods` at the point `whole`."""

    likelihoods: Likelihoods
    given: SolvedRuns
    whole: Point
    owners: list[Owners]
    hidden: Hidden

    def sample(self, groups: Array) -> tuple[Sample, Array, Array]:
        """Cover the posteriors without each of `groups`.

        Also give the log likelihoods of all groups, and flag those that may still hide some mass.
        """
        problem, runs, space = (
            self.likelihoods.problem,
            self.given.runs,
            Space.of(self.likelihoods.density),
        )
        if space.discrete or len(self.owners) > 1:
            raise GiveWay("the model has discrete variables, or the groups overlap")
        own = self.likelihoods.own_effects(self.whole, self.owners[0]) if self.owners else None
        rows, rng = space.forward(self.whole, runs.draws), np.random.default_rng(runs.draws.seed)
        shared = np.setdiff1d(np.arange(rows.shape[1]), own.places[own.used] if own else [])
        if not 0 < len(shared) <= _MAX_SHARED or not np.isfinite(rows).all():
            raise GiveWay(f"the groups share {len(shared)} variables, or some lie on an edge")

        def log_weights(batch: _Batch, proposed: Array) -> Array:
            """Weigh draws for each posterior without a group, and last for the whole data."""
            without = np.vstack([batch.table[groups], np.zeros(len(proposed))])
            with np.errstate(invalid="ignore"):
                return np.asarray(batch.whole - without - proposed)

        def density(batch: _Batch, mixture: Distribution) -> Array:
            return np.asarray(mixture.log_density(batch.rows[:, shared]) + batch.rest)

        def drawn(mixture: Distribution, count: int) -> _Batch:
            new = np.tile(rows[0], (count, 1))
            new[:, shared] = mixture.draw(rng, count)
            return self._batch(new, own, rng, afresh=True)

        old, stage = self._batch(rows, own, rng, afresh=False), self.given.stages[0]
        # The first run gives the start. Later rounds rest on draws that are then discarded.
        first = np.arange(len(rows)) < runs.slices[0].stop
        logs = log_weights(old, np.where(first, stage.log_density[0], np.inf))
        bulk = Students.fit(old.rows[:, shared], logs)
        for _ in range(_MAX_ROUNDS):
            pilot = drawn(bulk, _PILOT)
            logs = log_weights(pilot, density(pilot, bulk))
            if (bulk := Students.fit(pilot.rows[:, shared], logs)).settled:
                break
        mixture = adapted = _beside(bulk, bulk.of_the_tails(pilot.rows[:, shared], logs))
        hiding = self.hidden.groups.copy()
        if hiding[groups].any():
            mixture = _beside(adapted, self.hidden.cover(shared))
        new = drawn(mixture, _ADDED)
        added = np.concatenate([density(old, mixture), density(new, mixture)])
        logs = without_overflow(log_weights(new, added[len(rows) :]))
        if hiding[groups].any():
            # The modes are those without half of the groups, so their parts fit only roughly. That
            # is enough for one that the other parts reach too, such as the mouth of a funnel.
            centres = self._batch(np.array(self.hidden.centres), own, rng, afresh=False)
            highest = log_weights(centres, density(centres, adapted)).max(axis=1)
            excess = highest - special.logsumexp(logs, axis=1, b=1 / _ADDED)
            hiding[groups] &= ~(excess[:-1] < np.log(MAX_WEIGHT_AT_A_MODE))
        hiding[groups] |= self._ruled_out(groups, new, added[len(rows) :], logs)
        # Heavy tails reach values at which quantities overflow. Those keep their place, weightless.
        dropped = ~(
            logs > np.quantile(logs, 0.9, 1, keepdims=True, method="lower") - _NEGLIGIBLE
        ).any(0)
        index = np.where(dropped, np.argmin(dropped), np.arange(_ADDED))
        natural = new.natural.take(index)
        derived = sorted(problem.quantities.read & set(runs.draws) - set(natural))
        arrays = dict(natural) | problem.density.deterministics(derived, runs.skeleton[0], natural)
        pooled = Draws({name: np.concatenate([runs.draws[name], x]) for name, x in arrays.items()})
        at_new = without_overflow(problem.density.rows(list(runs.skeleton), natural))
        densities = with_added_run(
            np.hstack([stage.log_density, at_new]), without_overflow(added), dropped
        )
        sample = Sample(pooled, problem.density, problem.quantities, densities, _ADDED)
        return sample, np.hstack([old.table, new.table[:, index]]), hiding

    def _ruled_out(self, groups: Array, new: _Batch, proposed: Array, logs: Array) -> Array:
        """Flag the `groups` without which there is mass at values that their own data rule out.

        Dividing by a likelihood of zero cannot restore that mass, so their log weights `logs` lack
        it. The model without the group is evaluated at those draws instead.
        """
        index = np.flatnonzero(new.whole == -np.inf)
        if not len(index):
            return np.zeros(len(groups), bool)
        points = [self.whole | {LEFT_OUT: own} for own in self.likelihoods.groups.scenarios[groups]]
        with np.errstate(all="ignore"):
            beyond = self.likelihoods.density.rows(points, new.natural.take(index))
            lost = special.logsumexp(without_overflow(beyond - proposed[index]), axis=1)
        return np.asarray(lost - special.logsumexp(logs[:-1], axis=1) > np.log(MAX_LOST_MASS))

    def _batch(
        self, rows: Array, own: OwnEffects | None, rng: np.random.Generator, afresh: bool
    ) -> _Batch:
        with np.errstate(all="ignore"):
            marginal, rows, conditional = (
                own.integrate(rows, {}, rng, afresh) if own else (0, rows, 0)
            )
            natural, jacobian = Space.of(self.likelihoods.density).backward(self.whole, rows, {})
            table = self.likelihoods.table(self.whole, natural, integrates=False)[0]
            whole = without_overflow(self.likelihoods.density.rows([self.whole], natural)[0])
            if own:
                table[own.groups] = marginal
            return _Batch(rows, natural, table, whole, conditional - jacobian)


def _beside(main: Distribution, other: Distribution) -> Blend:
    return Blend([main, other], [1 - _ASIDE, _ASIDE])
