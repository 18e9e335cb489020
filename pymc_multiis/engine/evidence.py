"""The marginal likelihood, or evidence: of a run, and from that of every point of a grid.

Reweighting gives only ratios of marginal likelihoods. Bridge sampling (`core.bridge`) gives that of
one run, which then anchors the ratios. Every analysis that reports an evidence comes through here,
and so through the same checks.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Array, Seed, thinned
from pymc_multiis.core.bridge import Bridge, bridge
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.folds import MIN_LENGTH
from pymc_multiis.diagnostics import causes
from pymc_multiis.diagnostics.verdict import Spoils, Verdict
from pymc_multiis.engine.answer import Answer
from pymc_multiis.engine.exploring.explore import missed_a_mode
from pymc_multiis.engine.judge import judge_bridge
from pymc_multiis.engine.pipeline import answer_from
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.proposals import Proposal
from pymc_multiis.fallback import attempt
from pymc_multiis.formats import IMPROPER_PRIORS, OBSERVED, OTHER_REASON
from pymc_multiis.model.bounded import BoundedSpace, Bounds
from pymc_multiis.model.constants import Constants, constants_of, digest_observations
from pymc_multiis.model.function import FunctionDensity
from pymc_multiis.points.points import Points
from pymc_multiis.scheduler import Executor, Work
from pymc_multiis.text import label

if TYPE_CHECKING:
    from pymc_multiis.model.space import Space


@dataclass(frozen=True)
class Evidence:
    """Log marginal likelihoods at some points.

    Attributes
    ----------
    log_m, mcse : ndarray
    verdict : Verdict
    constants : Constants
        What the model's density lacks.
    observed : str
        Identifies the observed data, since only models of the same data can be compared.
    bad_bridges : str
        The points of the runs whose bridges failed.
    """

    log_m: Array
    mcse: Array
    verdict: Verdict
    constants: Constants
    observed: str
    bad_bridges: str

    @property
    def details(self) -> dict[str, str]:
        """The fields that the advice on an evidence needs."""
        return {
            "unknown": "; ".join(self.constants.unknown + self.constants.cut),
            "improper": "; ".join(self.constants.improper),
            "bridged": self.bad_bridges,
        }

    def labelled(self, like: xr.DataArray) -> xr.Dataset:
        """Lay the results out as `like` is."""
        # Improper and cut priors cancel from a Bayes factor if both models have them.
        shared = [
            causes.IMPROPER_PRIOR,
            *([] if self.constants.unknown else [causes.UNKNOWN_CONSTANT]),
        ]
        identified = self.constants.improper + self.constants.cut
        arrays = {
            "log_evidence": self.log_m,
            "mcse_log_evidence": self.mcse,
            "reliable": self.verdict.reliable,
            "reason": self.verdict.reason,
            OTHER_REASON: self.verdict.without(*shared).reason,
        }
        variables = {name: (like.dims, a.reshape(like.shape)) for name, a in arrays.items()}
        attrs = {OBSERVED: self.observed, IMPROPER_PRIORS: json.dumps(identified)}
        return xr.Dataset(variables, like.coords, attrs)


@dataclass(frozen=True)
class Integrand:
    """The whole density of a `problem` in an unconstrained `space`, ready to be integrated."""

    problem: Problem
    space: "Space | BoundedSpace"
    observed: str
    random_seed: Seed
    _bridges: dict[int, Bridge] = field(default_factory=dict)
    _missed: dict[int, bool] = field(default_factory=dict)

    @classmethod
    def open(
        cls, problem: Problem, bounds: Bounds | None = None, random_seed: Seed = None
    ) -> "Integrand":
        """Check that the evidence can be estimated. `bounds` serve a `log_density`."""
        runs, density, estimator = problem.runs, problem.density, problem.estimator
        if estimator.stage1 is not None or estimator.se == "regeneration":
            raise ValueError("The evidence pools its draws in batches. Leave out stage1 and se.")
        if min(length for _, length in runs.shapes) < MIN_LENGTH:
            raise ValueError(f"The evidence needs {MIN_LENGTH} draws in each chain. Sample more.")
        if isinstance(density, FunctionDensity):
            space: Space | BoundedSpace = BoundedSpace(
                density, runs.skeleton[0], runs.draws, bounds or {}
            )
            stored = runs.fits[0].children.get("observed_data", xr.DataTree()).data_vars
            observed = digest_observations(a for a in stored.values() if a.dtype.kind in "biuf")
        else:
            from pymc_multiis.model import space as of_model
            from pymc_multiis.model.checked import CheckedDensity

            if bounds is not None:
                raise ValueError(
                    "A model states its own bounds. Give bounds only with log_density."
                )
            assert isinstance(density, CheckedDensity)
            space = of_model.Space.of(density)
            data = density.data_at(runs.skeleton[0])["observed_data"]
            observed = digest_observations(data.values())
        if space.discrete:
            raise ValueError(
                f"The evidence cannot integrate over discrete variables: {space.discrete}. "
                "Sum them out, as pm.Mixture or pymc_extras.marginalize does, and fit again."
            )
        return cls(problem, space, observed, random_seed)

    def of_runs(self) -> Evidence:
        """Estimate the evidence of each run from its own draws alone."""
        given = self.problem.given
        bridges = [self.bridge(run) for run in range(len(given.runs))]
        verdict = Verdict(len(bridges))
        for fault, runs in given.faults.items():
            verdict = verdict.adding(fault, runs)
        verdict |= Verdict.join([self._judged(run, 1) for run in range(len(bridges))])
        log_m, mcse = np.transpose([(link.log_m, link.mcse) for link in bridges])
        return self._concluded(given.skeleton, log_m, mcse, verdict)

    def at(self, found: Answer, executor: Executor | None = None) -> Evidence:
        """Estimate the evidence at the points of `found`, from the proposals that answered them.

        A bridge shares its run's draws, so its error joins each point's series.
        """
        given, count = self.problem.given, len(found.points)
        log_m, mcse = np.full(count, np.nan), np.full(count, np.inf)
        places, verdicts = [], []
        for proposal, run, index in _anchors(found):
            link = self.bridge(run)
            verdict = self._judged(run, len(index))
            if np.isfinite(link.log_m):
                anchored = replace(self.problem, baseline=given.skeleton[run], anchor=(run, link))
                bare, points = proposal.without_quantities(), found.points.take(index)
                part = answer_from(anchored, bare, points, Work(executor))
                log_m[index] = part.factors.log_bf
                mcse[index] = np.sqrt(part.factors.mcse_log_bf**2 + link.reference_variance)
                # Here every constant counts, and not only those that move. They are judged below.
                verdict = part.verdict.without(causes.MISSING_CONSTANT) | verdict
            places.append(index)
            verdicts.append(verdict)
        verdict = Verdict.join(verdicts).take(np.argsort(np.concatenate(places)))
        points = given.skeleton.joined(found.points)
        return self._concluded(points, log_m, mcse, verdict.spoiling(Spoils.BAYES_FACTOR))

    def _judged(self, run: int, size: int) -> Verdict:
        """Judge the bridge of one run, and search for a mode that the run missed."""
        if run not in self._missed:
            wanted = self.problem.estimator.adds_draws and self.problem.runs.layout is not None
            found = wanted and attempt("the search", missed_a_mode, self.problem, run)
            self._missed[run] = bool(found)
        return judge_bridge(self.bridge(run), size).adding(causes.MISSED_MODE, self._missed[run])

    def bridge(self, run: int) -> Bridge:
        """Estimate the marginal likelihood of one run, once."""
        if run in self._bridges:
            return self._bridges[run]
        runs, space, estimator = self.problem.runs, self.space, self.problem.estimator
        point = runs.skeleton[run]
        rows = space.forward(point, runs.draws.take(runs.slices[run]))
        if not np.isfinite(rows).all() or not np.ptp(rows, axis=0).all():
            raise ValueError(
                f"Some draws at {label(point)} lie on the edge of their support, or never "
                "move. Sample again, and keep the draws in double precision."
            )

        def gradient(x: Array) -> Array | None:
            found = space.slope(point, x, {})
            return None if found is None else found[1]

        # Without a seed, the same draws give the same answer, and others an independent one.
        seed = zlib.crc32(rows[:, 0].tobytes()) if self.random_seed is None else self.random_seed
        self._bridges[run] = bridge(
            rows,
            runs.shapes[run],
            self.problem.given.healths[0][run].time,
            lambda x: space.log_density(point, x, {}),
            gradient,
            Estimator(se=estimator.se, batch_size=estimator.batch_size),
            np.random.default_rng(seed if isinstance(seed, np.random.Generator) else [seed, run]),
        )
        return self._bridges[run]

    def _concluded(self, points: Points, log_m: Array, mcse: Array, verdict: Verdict) -> Evidence:
        """Add the causes that lie in the constants of the models at `points`."""
        constants, skeleton = self._constants(points), self.problem.runs.skeleton
        verdict = judge_constants(verdict, constants)
        failed = [i for i, link in self._bridges.items() if judge_bridge(link, 1).found()]
        where = "; ".join(label(skeleton[i]) for i in failed)
        return Evidence(log_m, mcse, verdict, constants, self.observed, where)

    def _constants(self, points: Points) -> Constants:
        """Find the improper priors and the unknown constants of the models at `points`."""
        if isinstance(self.space, BoundedSpace):
            return Constants()
        density, vouched = self.space.density, self.problem.normalised
        chosen = density.distinct(points)
        # A Potential that moves with a hyperparameter differs between the ends of its range.
        ends = np.unique([points.matrix.argmin(axis=0), points.matrix.argmax(axis=0)])
        if len(ends):
            chosen += points.take(thinned(ends, 6))
        found = [constants_of(density.setting(point), vouched) for point in chosen]
        unknown = list(dict.fromkeys(text for part in found for text in part.unknown))
        if any(part.improper != found[0].improper for part in found):
            unknown.append(
                "an improper prior, or a Potential on one, changes with a hyperparameter"
            )
        if any(part.cut != found[0].cut for part in found):
            return Constants(
                found[0].improper, [*unknown, *dict.fromkeys(t for p in found for t in p.cut)]
            )
        return Constants(found[0].improper, unknown, found[0].cut)


def judge_constants(verdict: Verdict, constants: Constants) -> Verdict:
    """Add the causes that lie in what a model's density lacks."""
    unknown = bool(constants.unknown or constants.cut)
    verdict = verdict.adding(causes.UNKNOWN_CONSTANT, unknown, Spoils.BAYES_FACTOR)
    return verdict.adding(causes.IMPROPER_PRIOR, bool(constants.improper), Spoils.BAYES_FACTOR)


def _anchors(found: Answer) -> Iterator[tuple[Proposal, int, Array]]:
    """Yield a proposal, a run that anchors it, and the positions of the points that they serve.

    Each group of overlapping runs is anchored by the sound run that gives its points most weight.
    """
    for i, proposal in enumerate(found.proposals):
        kept, answered = proposal.runs.kept, np.flatnonzero(found.chosen == i)
        weight = found.factors.weight_by_run[np.ix_(answered, kept)]
        groups = proposal.pool.solved.overlap.well_linked.labels[: len(kept)]
        own = groups[weight.argmax(axis=1)]
        for group in np.unique(own):
            merit = (weight[own == group].sum(axis=0) + 1e-9) * np.where(
                proposal.runs.faulty, 1e-12, 1
            )
            run = kept[np.argmax(np.where(groups == group, merit, -1))]
            yield proposal, int(run), answered[own == group]
