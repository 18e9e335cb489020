"""Whether each point's numbers can be trusted, and why not."""

from dataclasses import dataclass

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.diagnostics.health import MIN_ESS
from pymc_multiis.engine.estimate import DiagnosedFactors
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.model.base import Effects
from pymc_multiis.points.points import Points

# Limits inside and outside the skeleton's hull. A tail that rises by less than the ratio is flat,
# and the k fitted to it says nothing.
MAX_K = (0.7, 0.5)
_FLAT_TAIL = (4.0, 2.0)
# A faulty run taints the points that owe it this share of their weight or variance.
_SHARE = 0.01
# A point that leans this much on divergent draws needs the region that the sampler failed in.
_MAX_DIVERGENT_WEIGHT = 0.02
# Four standard errors of a share of one third, times the root of the effective sample size.
_MAX_FOLD_GAP = 4 * np.sqrt(2 / 9)
_NEARLY_EQUAL = 0.8

CAUSES = {
    "heavy_tail": "heavy-tailed weights",
    "low_ess": "too few effective draws",
    "no_overlap": "runs do not overlap",
    "uncovered_support": "support that no run covers",
    "bad_runs": "faulty runs",
    "bad_baseline": "unreliable baseline",
    "missing_constant": "missing normalising constant",
}


@dataclass(frozen=True)
class Verdict:
    """The `causes` that hold at each point, with the `run_faults` behind "bad_runs".

    `expectations` ignores the causes that touch Bayes factors alone. A `change` also needs the
    baseline's expectations. `variables` are those whose support no run covers.
    """

    causes: dict[str, Array]
    run_faults: dict[str, Array]
    extrapolated: Array
    expectations: Array
    change: Array
    variables: list[str]

    @property
    def reliable(self) -> Array:
        """Where no cause holds."""
        return np.asarray(~np.any(list(self.causes.values()), axis=0))

    @property
    def rank(self) -> Array:
        """How much can be trusted, as far as the draws decide it: `BEST` for everything."""
        failed = [flags for name, flags in self.causes.items() if name != "missing_constant"]
        return np.asarray(1 * self.expectations + self.change + ~np.any(failed, axis=0))

    @property
    def reason(self) -> Array:
        """The causes in words; empty where there is none."""
        flags = {text: self.causes[name] for name, text in CAUSES.items() if name != "bad_runs"}
        flags |= {f"runs {name}": where for name, where in self.run_faults.items()}
        reasons = np.full(len(self.extrapolated), "", object)
        for i in np.flatnonzero(~self.reliable):
            reasons[i] = "; ".join(text for text, where in flags.items() if where[i])
        return reasons


BEST = 3


def weight_causes(factors: DiagnosedFactors, outside: Array) -> dict[str, Array]:
    """Find the causes that lie in the weights. Points `outside` the runs' hull are held closer."""
    heavy = factors.pareto_k >= np.take(MAX_K, outside)
    # A fold whose map missed the posterior lacks the rare large weights that it should have.
    uneven = factors.fold_gap * np.sqrt(factors.ess_mcmc) > _MAX_FOLD_GAP
    return {
        "heavy_tail": uneven | (heavy & (factors.tail_ratio > np.take(_FLAT_TAIL, outside))),
        "low_ess": ~(factors.ess_mcmc >= MIN_ESS),
    }


def _reach(
    analysis: Analysis, points: Points, factors: DiagnosedFactors
) -> tuple[dict[str, Array], Array, list[str]]:
    """Find the points that the runs cannot reach, those extrapolated, and uncovered variables."""
    outside = points.outside(analysis.runs.skeleton)
    uncovered, variables = analysis.uncovered(list(points), outside)
    # A map that leaves the weights nearly equal has put a run at the point, in effect.
    mapped = analysis.transported & (factors.ess > _NEARLY_EQUAL * analysis.draws.size)
    causes = weight_causes(factors, outside & ~mapped)
    return causes | {"uncovered_support": uncovered}, outside, variables


def judge(
    analysis: Analysis, points: Points, factors: DiagnosedFactors, effects: Effects
) -> Verdict:
    """Judge the estimates at `points`."""
    causes, extrapolated, variables = _reach(analysis, points, factors)
    bad_baseline = False
    if analysis.baseline_run is None:
        weights = analysis.pool.at(analysis.baseline)
        own = DiagnosedFactors.of(analysis.pool, weights, analysis.denominator)
        found = _reach(analysis, Points.of([analysis.baseline]), own)[0]
        bad_baseline = any(flags[0] for flags in found.values())
    causes["bad_baseline"] = np.full(len(points), bad_baseline)
    shares = _Shares(
        factors.weight_by_run,
        analysis.denominator.weight_by_run,
        factors.variance_by_run,
        factors.divergent_weight,
    )
    return _conclude(analysis, causes, extrapolated, effects, shares, variables)


def judge_skeleton(analysis: Analysis, baseline: int, variance_by_run: Array) -> Verdict:
    """Judge stage 1's ratios."""
    runs = analysis.runs
    own, none = np.eye(len(runs)), np.zeros(len(runs), bool)
    causes = dict.fromkeys(("heavy_tail", "low_ess", "uncovered_support", "bad_baseline"), none)
    shares = _Shares(own, own[baseline], variance_by_run, np.zeros(len(runs)))
    return _conclude(analysis, causes, none, runs.effects, shares, [])


@dataclass(frozen=True)
class _Shares:
    """What the points, and the baseline, owe to each run and to divergent draws."""

    weight: Array
    baseline: Array
    variance: Array
    divergent: Array


def _conclude(
    analysis: Analysis,
    causes: dict[str, Array],
    extrapolated: Array,
    effects: Effects,
    shares: _Shares,
    variables: list[str],
) -> Verdict:
    """Add the causes that lie in the runs and in the model."""
    overlap, weight, baseline = analysis.solved.overlap, shares.weight, shares.baseline
    apart = overlap.linked.apart(weight, baseline) | overlap.firm.apart(weight, baseline)
    split = (overlap.linked.of(weight) < 0) | (overlap.firm.of(weight) < 0)
    causes["no_overlap"] = apart & (weight.sum(axis=1) > 0)
    causes["missing_constant"] = np.full(len(weight), bool(effects.missing))

    direct = np.abs(weight) >= _SHARE
    finite = np.where(np.isfinite(shares.variance), shares.variance, 0.0)
    carried = (finite > _SHARE * finite.sum(axis=1, keepdims=True)) & (finite > 1e-20)
    used = direct | carried | (baseline >= _SHARE)
    # Weights that rest on a few draws are condemned already, whichever draws those are.
    leaning = (shares.divergent > _MAX_DIVERGENT_WEIGHT) & ~causes["low_ess"]
    faults, tainted, sound_baseline = {}, leaning.copy(), True
    for name, faulty in analysis.faults.items():
        # A stuck run shows no variance, yet it distorts every ratio that it is linked to.
        labels = overlap.linked.labels
        reach = np.isin(labels, labels[faulty]) if name == "stuck" else faulty
        faults[name] = (used & reach).any(axis=1)
        tainted |= (direct & reach).any(axis=1)
        sound_baseline &= not (baseline[reach] >= _SHARE).any()
    faults["divergent"] |= leaning
    causes["bad_runs"] = np.any(list(faults.values()), axis=0)
    own = causes["heavy_tail"] | causes["low_ess"] | causes["uncovered_support"]
    expectations = ~(own | split | tainted)
    change = expectations & sound_baseline & ~causes["bad_baseline"]
    ordered = {name: causes[name] for name in CAUSES}
    return Verdict(ordered, faults, extrapolated, expectations, change, variables)
