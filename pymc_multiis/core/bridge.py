"""A marginal likelihood from one run, by bridge sampling.

A normalised reference that can be drawn from is one more run in stage 1, with a known constant of
one. The ratio of the two constants is then the marginal likelihood, with the error of Theorem 1.

The target q is first symmetrised about the reference's centre c, as ``(q(x) + q(2c - x)) / 2``.
That removes its skew and keeps its integral (Warp-III of Meng and Schilling, 2002). Each fold's
reference is fitted to another fold: see `folds`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_multiis.core import agreement
from pymc_multiis.core.arrays import Array, Shape, thinned
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.folds import FOLDS, cross_fitting, with_rounding
from pymc_multiis.core.mixture import Influence
from pymc_multiis.core.pareto import Tails, largest
from pymc_multiis.core.references import Normal, candidates
from pymc_multiis.core.solved import Baseline, SolvedSkeleton
from pymc_multiis.core.stages import Stage
from pymc_multiis.thresholds import MAX_DISAGREEMENT

# Draws of each fold that fit a reference, and that measure it.
_FITTING, _MEASURING = 1500, 150


@dataclass(frozen=True)
class Bridge:
    """The log normalising constant of one run, and how far to trust it.

    Attributes
    ----------
    influence : ndarray (draws,)
        What `log_m` owes to each draw of the run, to first order.
    reference_variance : float
        The part of its variance that comes from the draws of the reference.
    pareto_k, tail_ratio : float
        The heavier tail of the two sides' terms.
    overlaps, agrees : bool
        Whether the two sides share enough draws, and describe the same density there.
    """

    log_m: float
    mcse: float
    influence: Array
    reference_variance: float
    reference: str
    pareto_k: float
    tail_ratio: float
    overlaps: bool
    agrees: bool

    def baseline(self, solved: SolvedSkeleton, run: int) -> Baseline:
        """Give the denominator that turns the Bayes factors of `solved` into absolute values."""
        ratio, series = solved.skeleton_baseline(run), np.zeros((1, solved.stage.slices[-1].stop))
        series[0, solved.stage.slices[run]] = self.influence
        own = Influence(solved.segments.totals(series), np.zeros((solved.count, 1)))
        return Baseline(ratio.log_m - self.log_m, ratio.influence - own, ratio.weight_by_run)


def bridge(
    rows: Array,
    shape: Shape,
    time: float,
    log_density: Callable[[Array], Array],
    gradient: Callable[[Array], Array | None],
    estimator: Estimator,
    rng: np.random.Generator,
) -> Bridge:
    """Integrate a density, from the `rows` (n, d) of chains with an autocorrelation `time`.

    Of the candidate references, the one whose log ratio to the target varies least on held-out
    draws is taken. `gradient` may give None, which leaves only the candidates that are fitted to
    moments.
    """
    fold, (training,) = cross_fitting([shape], np.array([time]))
    own = log_density(rows)
    members = [np.flatnonzero(fold == f) for f in range(FOLDS)]
    fitted = []
    for index in training:
        few = rows[thinned(index, _FITTING)]
        slopes = gradient(few)
        usable = slopes is not None and np.isfinite(slopes).all()
        fitted.append(dict(candidates(few, slopes if usable else None)))

    def log_ratio(reference: Normal, x: Array, direct: Array) -> Array:
        mirrored = log_density(2 * reference.centre - x)
        return np.asarray(np.logaddexp(direct, mirrored) - np.log(2) - reference.log_density(x))

    def error(name: str) -> float:
        held_out = [thinned(index, _MEASURING) for index in members]
        pairs = zip(fitted, held_out, strict=True)
        ratios = np.concatenate([log_ratio(f[name], rows[i], own[i]) for f, i in pairs])
        return float(np.nan_to_num(np.abs(ratios - np.median(ratios)).mean(), nan=np.inf))

    best = min((name for name in fitted[0] if all(name in f for f in fitted)), key=error)
    ratios = np.empty((2, len(rows)))
    for references, index in zip(fitted, members, strict=True):
        fresh = references[best].draw(rng, len(index))
        ratios[0, index] = log_ratio(references[best], rows[index], own[index])
        ratios[1, index] = log_ratio(references[best], fresh, log_density(fresh))

    matrices = [
        np.stack([side, np.zeros(len(side))], axis=-1).reshape(*shape, 2) for side in ratios
    ]
    stage = Stage.pool(matrices, [time, 1.0])
    solved = SolvedSkeleton(stage, estimator)
    found, membership = solved.ratios(1), stage.natural.membership
    terms = np.array([membership[1, : len(rows)], membership[0, len(rows) :]])
    tails = Tails.of(largest(terms))
    with np.errstate(divide="ignore", invalid="ignore"):
        influence = (terms[0].mean() - terms[0]) / (membership[0] @ membership[1])
    worse = int(np.argmax(np.nan_to_num(tails.rise)))
    score = agreement.disagreement(stage, np.ones(2, bool)).max()
    return Bridge(
        log_m=float(found.log_bf[0]),
        mcse=float(with_rounding(found.mcse_log_bf, found.log_bf)[0]),
        influence=influence,
        reference_variance=float(
            with_rounding(found.variance_by_run[:, 1] ** 0.5, found.log_bf)[0] ** 2
        ),
        reference=best,
        pareto_k=float(tails.shape[worse]),
        tail_ratio=float(tails.rise[worse]),
        overlaps=not solved.overlap.well_linked.labels.any(),
        agrees=bool(score <= MAX_DISAGREEMENT),
    )
