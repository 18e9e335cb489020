"""The public face of the array core."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from pymc_multiis.core.arrays import Array
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.expectations import QuantityValues, expectations
from pymc_multiis.core.mixing import autocorrelation_time
from pymc_multiis.core.results import BayesFactors, Expectations, Ratios, join
from pymc_multiis.core.solved import SolvedSkeleton
from pymc_multiis.core.stages import Stage
from pymc_multiis.core.weights import Weights

Targets = Sequence[ArrayLike | Callable[[], ArrayLike]] | Array


class Reweighter:
    """Bayes factors and expectations from k runs, with Monte Carlo standard errors.

    Wherever draws are pooled into one axis of length n, they go by run, then chain, then draw.

    Parameters
    ----------
    log_densities : sequence of k arrays (chains, draws, k) or (draws, k)
        The unnormalised log density of each run's draws at every skeleton point. Runs may differ
        in length and in number of chains.
    estimator : Estimator, optional
        Separate runs in its `stage1` take the same form as `log_densities`.
    draws : array (n, ...), optional
        The pooled draws, or any functions of them. "auto" batches grow to suit the slowest of
        these. Without them it sees only the density ratios, which can mix faster than a quantity.
    regeneration, stage1_regeneration : sequence of k boolean arrays (chains, draws), optional
        True on the first draw of each tour, for ``se="regeneration"``.

    References
    ----------
    Roy, Tan and Flegal (2018). Estimating standard errors for importance sampling estimators with
    multiple Markov chains. Statistica Sinica 28.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> scales = np.array([1.0, 2.0])
    >>> runs = [scale * rng.normal(size=(4, 1000)) for scale in scales]
    >>> reweighter = Reweighter([-0.5 * (run[..., None] / scales) ** 2 for run in runs])
    >>> x = np.concatenate([run.ravel() for run in runs])
    >>> result = reweighter.bayes_factors([-0.5 * (x / 1.5) ** 2])
    >>> bool(abs(result.log_bf[0] - np.log(1.5)) < 4 * result.mcse_log_bf[0])
    True
    """

    def __init__(
        self,
        log_densities: Sequence[ArrayLike],
        estimator: Estimator | None = None,
        *,
        draws: ArrayLike | None = None,
        regeneration: Sequence[ArrayLike] | None = None,
        stage1_regeneration: Sequence[ArrayLike] | None = None,
    ) -> None:
        estimator = estimator or Estimator()
        if estimator.transport is True:
            raise ValueError("Transport needs the whole density of a model. Leave it at 'auto'.")
        stage = Stage.pool(log_densities, marks=regeneration)
        self._size = stage.log_density.shape[1]
        if draws is not None:
            series = self._series(draws, "draws")
            runs = zip(stage.slices, stage.shapes, strict=True)
            times = [autocorrelation_time(series[:, r].reshape(-1, *s)).max() for r, s in runs]
            stage = replace(stage, known_times=np.array(times))
        first = None
        if estimator.stage1 is not None and not isinstance(estimator.stage1, float):
            first = Stage.pool(
                cast(Sequence[ArrayLike], estimator.stage1), marks=stage1_regeneration
            )
        self._solved = SolvedSkeleton(stage, estimator, first)

    def ratios(self, baseline: int = 0) -> Ratios:
        """Estimate the Bayes factors among the skeleton points (Theorem 1).

        Parameters
        ----------
        baseline : int
            The run in the denominator.

        Returns
        -------
        Ratios
        """
        return self._solved.ratios(self._run(baseline))

    def overlap(self) -> Array:
        """Measure how much the stage 1 runs overlap.

        Returns
        -------
        ndarray (k, k)
            Row i is the chance that a draw at point i is taken for one from each run.
        """
        return np.asarray(self._solved.overlap.matrix)

    def bayes_factors(
        self,
        targets: Targets,
        baseline: int | ArrayLike = 0,
        *,
        distances: ArrayLike | None = None,
        baseline_distances: ArrayLike | None = None,
    ) -> BayesFactors:
        """Estimate Bayes factors at g target points (Theorem 2).

        Parameters
        ----------
        targets : sequence of g arrays (n,), or of functions that return one
            The log density of the pooled draws at each point. Functions take no arguments and are
            called a block at a time, so that a large grid is never held whole.
        baseline : int or array (n,)
            A run, or the log density at a point off the skeleton.
        distances : array (g, k), optional
            From each target to each skeleton point, for the inverse-distance weights.
        baseline_distances : array (k,), optional
            The same for a baseline off the skeleton.

        Returns
        -------
        BayesFactors
        """
        solved = self._solved
        if isinstance(baseline, Integral):
            base = solved.skeleton_baseline(self._run(int(baseline)))
        else:
            base = solved.free_baseline(next(self._weights([baseline], baseline_distances)))
        return join([solved.bayes_factors(w, base) for w in self._weights(targets, distances)])

    def expectations(
        self,
        targets: Targets,
        values: ArrayLike,
        quantiles: Sequence[float] = (),
        *,
        distances: ArrayLike | None = None,
    ) -> Expectations:
        """Estimate means, standard deviations and quantiles at g target points (Theorem 3).

        Parameters
        ----------
        targets, distances
            As in `bayes_factors`.
        values : array (n,) or (n, q)
            The quantities, at the pooled draws.
        quantiles : sequence of float
            Probabilities.

        Returns
        -------
        Expectations
        """
        solved = self._solved
        quantities = QuantityValues(self._series(values, "values")[:, solved.index], quantiles)
        weights = self._weights(targets, distances)
        return join([expectations(w, quantities, solved.variance) for w in weights])

    def _run(self, index: int) -> int:
        if not 0 <= index < self._solved.count:
            raise ValueError(f"baseline={index} is not a run: give 0 to {self._solved.count - 1}.")
        return index

    def _series(self, values: ArrayLike, name: str) -> Array:
        array = np.asarray(values, dtype=float)
        if array.shape[:1] != (self._size,):
            raise ValueError(
                f"`{name}` has shape {array.shape}; its first axis must be the {self._size} draws."
            )
        return array.reshape(self._size, -1).T

    def _weights(self, targets: Targets, distances: ArrayLike | None) -> Iterator[Weights]:
        solved = self._solved
        if len(targets) == 0:
            raise ValueError("There are no targets. Give at least one.")
        spans = None if distances is None else np.atleast_2d(np.asarray(distances, dtype=float))
        if spans is not None and (spans.shape != (len(targets), solved.count) or spans.min() < 0):
            raise ValueError("`distances` needs a row per point of one distance per run, all >= 0.")
        for block in solved.blocks(len(targets)):
            rows = []
            for i in range(block.start, block.stop):
                target = targets[i]
                row = np.asarray(target() if callable(target) else target, dtype=float)
                if row.shape != (self._size,):
                    raise ValueError(
                        f"Target {i} has shape {row.shape}. Give one log density for each of the "
                        f"{self._size} pooled draws."
                    )
                rows.append(row[solved.index])
            yield from solved.weigh(np.array(rows), None if spans is None else spans[block])
