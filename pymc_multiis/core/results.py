"""What the array core returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypeVar, cast

import numpy as np

from pymc_multiis.core.arrays import Array, Index


@dataclass(frozen=True, kw_only=True)
class Ratios:
    """Bayes factors among the k skeleton points (Theorem 1).

    Attributes
    ----------
    log_bf, mcse_log_bf : ndarray (k,)
        NaN and infinity for a run that no overlap links to the baseline.
    cov_log_bf : ndarray (k, k)
    weights : ndarray (k,)
        The stage 1 weights.
    variance_by_run : ndarray (k, k)
        Row j splits the variance of ``log_bf[j]`` among the runs.
    """

    log_bf: Array
    mcse_log_bf: Array
    cov_log_bf: Array
    weights: Array
    variance_by_run: Array


@dataclass(frozen=True, kw_only=True)
class BayesFactors:
    """Bayes factors at g target points (Theorem 2), with the diagnostics of their weights.

    Attributes
    ----------
    log_bf, mcse_log_bf : ndarray (g,)
        NaN and infinity for a point that no overlap links to the baseline.
    ess : ndarray (g,)
        Kish's effective sample size of the weights, which ignores autocorrelation.
    ess_mcmc : ndarray (g,)
        The same, with each run discounted by its autocorrelation time.
    pareto_k : ndarray (g,)
        Shape of the weights' upper tail; NaN where that tail is too short or tied to fit.
    tail_ratio : ndarray (g,)
        The largest weight over the weight at which the tail starts.
    weight_by_run, variance_by_run : ndarray (g, k)
        Each run's share of the weight, and its part of the variance of `log_bf`.
    variance_by_stage : ndarray (g, 2)
        The variance of `log_bf` from each stage alone. Pooled stages are correlated, so the
        two then do not add up to the total.
    """

    log_bf: Array
    mcse_log_bf: Array
    ess: Array
    ess_mcmc: Array
    pareto_k: Array
    tail_ratio: Array
    weight_by_run: Array
    variance_by_run: Array
    variance_by_stage: Array


@dataclass(frozen=True, kw_only=True)
class Expectations:
    """Posterior summaries of q quantities at g target points (Theorem 3).

    Attributes
    ----------
    mean, mcse_mean, sd, mcse_sd : ndarray (g, q)
    quantile, mcse_quantile : ndarray (g, q, number of probabilities)
    variance_by_run : ndarray (g, q, k)
        Each run's part of the variance of `mean`.
    """

    mean: Array
    mcse_mean: Array
    sd: Array
    mcse_sd: Array
    quantile: Array
    mcse_quantile: Array
    variance_by_run: Array


@dataclass(frozen=True, kw_only=True)
class Summaries(Expectations):
    """Expectations, with what a sweep needs besides.

    Attributes
    ----------
    change, mcse_change : ndarray (g, q)
        Each mean less that at a baseline, or NaN if there is none.
    tail_draws : ndarray (g, q, number of probabilities)
        The effective number of draws beyond each quantile.
    """

    change: Array
    mcse_change: Array
    tail_draws: Array


Result = TypeVar("Result", bound=BayesFactors | Expectations)


def join(parts: Sequence[Result], axis: int = 0) -> Result:
    """Concatenate results along their points (axis 0) or quantities (axis 1)."""
    names = [field.name for field in fields(parts[0])]
    arrays = {name: np.concatenate([getattr(p, name) for p in parts], axis) for name in names}
    return cast(Result, type(parts[0])(**arrays))


def take(result: Result, index: Index) -> Result:
    """Select some of the points of a result."""
    return cast(Result, type(result)(**{name: v[index] for name, v in vars(result).items()}))


def gather(places: Sequence[Array], parts: Sequence[Result]) -> Result:
    """Put the points of each part at their `places` in one result."""
    count = 1 + max(index.max(initial=-1) for index in places)
    arrays = {name: np.empty((count, *v.shape[1:])) for name, v in vars(parts[0]).items()}
    for index, part in zip(places, parts, strict=True):
        for name, values in vars(part).items():
            arrays[name][index] = values
    return cast(Result, type(parts[0])(**arrays))
