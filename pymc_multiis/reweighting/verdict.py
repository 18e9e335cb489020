"""Whether each point's numbers can be trusted, why not, and what to do about it."""

from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from pymc_multiis import geometry
from pymc_multiis.core.arrays import Array
from pymc_multiis.core.results import BayesFactors
from pymc_multiis.density.base import Effects, Point
from pymc_multiis.exceptions import (
    ModelWarning,
    MultiISWarning,
    OverlapWarning,
    RunWarning,
    SupportWarning,
    WeightWarning,
    warn,
)
from pymc_multiis.points import Points
from pymc_multiis.reweighting.analysis import Analysis
from pymc_multiis.reweighting.health import MIN_ESS
from pymc_multiis.text import label

# Limits inside and outside the skeleton's hull. A tail that rises by less than the ratio is flat,
# and the k fitted to it says nothing.
MAX_K = (0.7, 0.5)
_FLAT_TAIL = (4.0, 2.0)
# A faulty run taints the points that owe it this share of their weight or variance.
_SHARE = 0.01

CAUSES = {
    "heavy_tail": "heavy-tailed weights",
    "low_ess": "too few effective draws",
    "no_overlap": "runs do not overlap",
    "uncovered_support": "support that no run covers",
    "bad_runs": "faulty runs",
    "bad_baseline": "unreliable baseline",
    "missing_constant": "missing normalising constant",
}
_RUN_REMEDIES = {
    "stuck": "reparameterise, or change the sampler",
    "divergent": "raise target_accept, or reparameterise",
    "too short": f"sample until each has {MIN_ESS} effective draws",
    "unconverged": "R-hat is high, so sample longer, or reparameterise",
    "at odds with the density": "check the density, and that each fit is from its stated point",
    "not independent": "give each fit its own seed",
}


@dataclass
class Verdict:
    """The causes that hold at each point. `expectations` ignores those of Bayes factors alone."""

    causes: dict[str, Array]
    extrapolated: Array
    expectations: Array
    run_faults: dict[str, Array]
    messages: list[tuple[str, type[MultiISWarning]]] = field(default_factory=list)

    @property
    def reliable(self) -> Array:
        """Where no cause holds."""
        return np.asarray(~np.any(list(self.causes.values()), axis=0))

    @property
    def reason(self) -> Array:
        """The causes in words; empty where there is none."""
        flags = {text: self.causes[name] for name, text in CAUSES.items() if name != "bad_runs"}
        flags |= {f"runs {name}": where for name, where in self.run_faults.items()}
        reasons = np.full(len(self.extrapolated), "", object)
        for i in np.flatnonzero(~self.reliable):
            reasons[i] = "; ".join(text for text, where in flags.items() if where[i])
        return reasons

    def warn(self) -> None:
        """Give one warning for each cause."""
        for message, category in self.messages:
            warn(message, category)


def _weight_causes(
    analysis: Analysis, points: Points, factors: BayesFactors
) -> tuple[dict[str, Array], Array, list[str]]:
    """Find the causes in the weights, the extrapolated points, and the uncovered variables."""
    outside = geometry.outside_hull(points.matrix, analysis.runs.skeleton.matrix)
    heavy = factors.pareto_k >= np.take(MAX_K, outside)
    uncovered, variables = analysis.uncovered(list(points), outside)
    causes = {
        "heavy_tail": heavy & (factors.tail_ratio > np.take(_FLAT_TAIL, outside)),
        "low_ess": ~(factors.ess_mcmc >= MIN_ESS),
        "uncovered_support": uncovered,
    }
    return causes, outside, variables


def judge(analysis: Analysis, points: Points, factors: BayesFactors, effects: Effects) -> Verdict:
    """Judge the estimates at `points`."""
    causes, extrapolated, variables = _weight_causes(analysis, points, factors)
    bad_baseline = False
    if analysis.baseline_run is None:
        weights = analysis.weigher.at(analysis.baseline)
        own = analysis.engine.bayes_factors(weights, analysis.denominator)
        found = _weight_causes(analysis, Points.of([analysis.baseline]), own)[0]
        bad_baseline = any(found[name][0] for name in causes)
    causes["bad_baseline"] = np.full(len(points), bad_baseline)
    shares = (factors.weight_by_run, analysis.denominator.weight_by_run, factors.variance_by_run)
    verdict = _conclude(analysis, points, causes, extrapolated, effects, *shares)

    def remedy(where: Array) -> str:
        index = np.flatnonzero(where)
        typical = index[np.argsort(factors.ess_mcmc[index])[(len(index) - 1) // 2]]
        return f"Add a skeleton point near {label(points[typical])}"

    heavy, few, beyond = causes["heavy_tail"], causes["low_ess"], causes["uncovered_support"]
    messages = verdict.messages
    if (heavy | few).any():
        what = [CAUSES[name] for name in ("heavy_tail", "low_ess") if causes[name].any()]
        more = "" if heavy.any() else ", or sample more draws"
        text = f"{_count(points, heavy | few)}: {', or '.join(what)}. {remedy(heavy | few)}{more}."
        messages.append((text, WeightWarning))
    if bad_baseline:
        text = (
            f"No Bayes factor is reliable, because the baseline {label(analysis.baseline)} is not. "
            "Choose a baseline on the skeleton, or add a skeleton point there."
        )
        messages.append((text, WeightWarning))
    if beyond.any():
        far = geometry.distances(points.matrix, analysis.runs.skeleton.matrix).min(axis=1)
        named = f" of {variables}" if variables else ""
        text = (
            f"{_count(points, beyond)}: they allow values{named} that no run "
            f"could have drawn. Add a skeleton point at {label(points[np.argmax(far * beyond)])}."
        )
        messages.append((text, SupportWarning))
    return verdict


def judge_skeleton(analysis: Analysis, baseline: int, variance_by_run: Array) -> Verdict:
    """Judge stage 1's ratios."""
    runs = analysis.runs
    own, none = np.eye(len(runs)), np.zeros(len(runs), bool)
    causes = dict.fromkeys(("heavy_tail", "low_ess", "uncovered_support", "bad_baseline"), none)
    shares = (own, own[baseline], variance_by_run)
    return _conclude(analysis, runs.skeleton, causes, none, runs.effects, *shares)


def _conclude(
    analysis: Analysis,
    points: Points,
    causes: dict[str, Array],
    extrapolated: Array,
    effects: Effects,
    weight: Array,
    baseline: Array,
    variance: Array,
) -> Verdict:
    """Add the causes that lie in the runs and in the model."""
    overlap, skeleton = analysis.engine.overlap, analysis.runs.skeleton
    weighed = weight.sum(axis=1) > 0
    apart = overlap.linked.apart(weight, baseline) | overlap.firm.apart(weight, baseline)
    split = (overlap.linked.of(weight) < 0) | (overlap.firm.of(weight) < 0)
    causes["no_overlap"] = apart & weighed
    causes["missing_constant"] = np.full(len(points), bool(effects.missing))

    direct = np.abs(weight) >= _SHARE
    finite = np.where(np.isfinite(variance), variance, 0.0)
    carried = (finite > _SHARE * finite.sum(axis=1, keepdims=True)) & (finite > 1e-20)
    used = direct | carried | (baseline >= _SHARE)
    faults, tainted = {}, np.zeros(len(points), bool)
    for name, faulty in analysis.faults.items():
        # A stuck run shows no variance, yet it distorts every ratio that it is linked to.
        labels = overlap.linked.labels
        reach = np.isin(labels, labels[faulty]) if name == "stuck" else faulty
        faults[name] = (used & reach).any(axis=1)
        tainted |= (direct & reach).any(axis=1)
    causes["bad_runs"] = reduce(np.logical_or, faults.values())
    own = causes["heavy_tail"] | causes["low_ess"] | causes["uncovered_support"]
    verdict = Verdict(
        {name: causes[name] for name in CAUSES}, extrapolated, ~(own | split | tainted), faults
    )

    messages = verdict.messages
    if causes["no_overlap"].any():
        gap = gap_point(skeleton, overlap.firm.labels, int(baseline.argmax()), points)
        text = (
            f"{_count(points, causes['no_overlap'])}: the runs overlap too little to link them to "
            f"the baseline. Add a skeleton point near {label(gap)}."
        )
        messages.append((text, OverlapWarning))
    if causes["bad_runs"].any():
        details = [
            f"The runs at {skeleton.describe(analysis.faults[name])} are {name}: {remedy}."
            for name, remedy in _RUN_REMEDIES.items()
            if faults[name].any()
        ]
        messages.append((f"{_count(points, causes['bad_runs'])}. {' '.join(details)}", RunWarning))
    if effects.missing:
        text = (
            f"The Bayes factors are wrong, though the expectations stand: "
            f"{'; '.join(effects.missing)}. "
            "Write that prior with its normalising constant, or use the expectations only."
        )
        messages.append((text, ModelWarning))
    if effects.doubtful:
        text = f"Check the model before you use its Bayes factors: {'; '.join(effects.doubtful)}."
        messages.append((text, ModelWarning))
    return verdict


def _count(points: Points, where: Array) -> str:
    return f"{where.sum()} of {len(points)} points are unreliable ({points.describe(where)})"


def gap_point(skeleton: Points, groups: Array, run: int, grid: Points) -> Point:
    """Find the middle of the narrowest gap between the group of `run` and the other runs."""
    inside = groups == groups[run]
    scaled = geometry.in_unit_box(skeleton.matrix, grid.matrix)
    apart = np.linalg.norm(scaled[:, None] - scaled, axis=2) + np.where(inside, np.inf, 0)
    apart[~inside] = np.inf
    a, b = (skeleton[int(i)] for i in np.unravel_index(apart.argmin(), apart.shape))
    middle = {}
    for name in a:
        low, high = np.minimum(a[name], b[name]), np.maximum(a[name], b[name])
        wide = (low > 0) & (high > 3 * low)
        middle[name] = np.where(wide, np.sqrt(np.abs(low * high)), (low + high) / 2)
        # A hyperparameter that is whole everywhere may have to be.
        if not (grid.values[name] % 1).any() and np.all(high - low >= 2):
            middle[name] = middle[name].round()
    return Points.of([middle])[0]
