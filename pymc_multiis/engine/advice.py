"""What to do about a verdict: one warning for each cause."""

import numpy as np

from pymc_multiis.core.arrays import Array
from pymc_multiis.diagnostics.health import MIN_ESS
from pymc_multiis.engine.judge import CAUSES, Verdict
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.exceptions import (
    ModelWarning,
    OverlapWarning,
    RunWarning,
    SupportWarning,
    WeightWarning,
    warn,
)
from pymc_multiis.model.base import Effects, Point
from pymc_multiis.points import geometry
from pymc_multiis.points.points import Points
from pymc_multiis.text import label

_RUN_REMEDIES = {
    "stuck": "reparameterise, or change the sampler",
    "divergent": "raise target_accept, or reparameterise",
    "too short": f"sample until each has {MIN_ESS} effective draws",
    "unconverged": "R-hat is high, so sample longer, or reparameterise",
    "repeated": "a chain is there twice, or the draws were resampled, so give the original ones",
    "weighted": "their draws have unequal weights, so give draws from MCMC",
    "approximate": "they are variational or Laplace fits, so give draws from MCMC",
    "at odds with the density": "check the density, and that each fit is from its stated point",
    "not independent": "give each fit its own seed",
}


def advise(
    analysis: Analysis,
    points: Points,
    verdict: Verdict,
    ess: Array | None = None,
    left_out: Array | None = None,
    *,
    effects: Effects | None = None,
) -> None:
    """Warn of each cause at `points`, whose effective sample sizes are `ess`."""
    # Faulty runs spoil the weights and the overlap too, and more points would not mend that.
    causes = {name: flags & ~verdict.causes["bad_runs"] for name, flags in verdict.causes.items()}
    skeleton, call = analysis.runs.skeleton, _refine_call(analysis)
    if causes["no_overlap"].any():
        run = int(analysis.denominator.weight_by_run.argmax())
        gap = gap_point(skeleton, analysis.solved.overlap.firm.labels, run, points)
        text = "the runs overlap too little to link them to the baseline. Add a skeleton point near"
        warn(f"{_count(points, causes['no_overlap'])}: {text} {label(gap)}.{call}", OverlapWarning)
    warn_of_runs(analysis, points, verdict, left_out)
    warn_of_model(analysis.effects(points) if effects is None else effects)
    if ess is not None and (where := causes["heavy_tail"] | causes["low_ess"]).any():
        what = [CAUSES[name] for name in ("heavy_tail", "low_ess") if causes[name].any()]
        index = np.flatnonzero(where)
        typical = points[index[np.argsort(ess[index])[(len(index) - 1) // 2]]]
        more = "" if causes["heavy_tail"].any() else ", or sample more draws"
        remedy = f"Add a skeleton point near {label(typical)}{more}.{call}"
        warn(f"{_count(points, where)}: {', or '.join(what)}. {remedy}", WeightWarning)
    if causes["bad_baseline"].any():
        warn(
            f"{_count(points, causes['bad_baseline'])}, because the baseline "
            f"{label(analysis.baseline)} is. "
            "Choose a baseline on the skeleton, or add a skeleton point there.",
            WeightWarning,
        )
    if (beyond := verdict.causes["uncovered_support"]).any():
        far = geometry.distances(points.matrix, skeleton.matrix).min(axis=1)
        named = f" of {verdict.variables}" if verdict.variables else ""
        warn(
            f"{_count(points, beyond)}: they allow values{named} that no run could have drawn. "
            f"Add a skeleton point at {label(points[np.argmax(far * beyond)])}.{call}",
            SupportWarning,
        )


def _refine_call(analysis: Analysis) -> str:
    if analysis.runs.layout is None:
        return ""
    given = "fit" if analysis.runs.labels is None else "runs"
    return f" This samples what is missing: runs = pmi.refine({given}, grid). Then use those runs."


def warn_of_runs(
    analysis: Analysis, points: Points, verdict: Verdict, left_out: Array | None
) -> None:
    """Name the faulty runs that condemn some of `points`, or that were `left_out`."""
    skeleton, parts = analysis.runs.skeleton, []
    left_out = np.zeros(len(skeleton), bool) if left_out is None else left_out
    if verdict.causes["bad_runs"].any():
        parts.append(f"{_count(points, verdict.causes['bad_runs'])}.")
    for name, remedy in _RUN_REMEDIES.items():
        runs = analysis.faults[name]
        if name == "divergent" and not runs.any():
            runs = analysis.healths[0].divergences > 0
        if verdict.run_faults[name].any() or (analysis.faults[name] & left_out).any():
            parts.append(f"The runs at {skeleton.describe(runs)} are {name}: {remedy}.")
    if left_out.any():
        where = skeleton.describe(left_out)
        parts.append(f"Those at {where} were left out wherever the other runs could answer.")
    if parts:
        warn(" ".join(parts), RunWarning)


def warn_of_faults(analysis: Analysis) -> None:
    """Name every faulty run."""
    skeleton, faults = analysis.runs.skeleton, analysis.faults
    found = [
        f"The runs at {skeleton.describe(faults[name])} are {name}: {remedy}."
        for name, remedy in _RUN_REMEDIES.items()
        if faults[name].any()
    ]
    if found:
        warn(" ".join(found), RunWarning)


def warn_of_model(effects: Effects) -> None:
    """Warn of the constants that a density lacks, or may lack."""
    if effects.missing:
        warn(
            f"The Bayes factors are wrong, though the expectations stand: "
            f"{'; '.join(effects.missing)}. "
            "Write that prior with its normalising constant, or use the expectations only.",
            ModelWarning,
        )
    if effects.doubtful:
        text = f"Check the model before you use its Bayes factors: {'; '.join(effects.doubtful)}."
        warn(text, ModelWarning)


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
        if isinstance(a[name], str | bool):
            middle[name] = b[name]
            continue
        low, high = np.minimum(a[name], b[name]), np.maximum(a[name], b[name])
        wide = (low > 0) & (high > 3 * low)
        middle[name] = np.where(wide, np.sqrt(np.abs(low * high)), (low + high) / 2)
        # A hyperparameter that is whole everywhere may have to be.
        if not (grid.values[name] % 1).any() and np.all(high - low >= 2):
            middle[name] = middle[name].round()
    return Points.of([middle])[0]
