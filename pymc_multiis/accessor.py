"""``runs.multiis``: everything that can be asked of runs."""

from collections.abc import Callable, Mapping, Sequence

import xarray as xr
from numpy.typing import ArrayLike

from pymc_multiis import compat
from pymc_multiis.analyses import ratios
from pymc_multiis.analyses.average import Asked, average
from pymc_multiis.analyses.empirical_bayes import empirical_bayes
from pymc_multiis.analyses.plan import plan
from pymc_multiis.analyses.power_scale import power_scale
from pymc_multiis.analyses.resample import resample
from pymc_multiis.analyses.sweep import sweep
from pymc_multiis.analyses.tipping import Curve, tipping_points
from pymc_multiis.core.arrays import Seed
from pymc_multiis.core.estimator import Estimator
from pymc_multiis.engine.quantities import Names
from pymc_multiis.model.base import ModelLike
from pymc_multiis.model.bounded import Bounds
from pymc_multiis.points.parsing import PointsLike
from pymc_multiis.runs.runs import Runs, ordinary_fit
from pymc_multiis.scheduler import Executor

Function = Callable[..., ArrayLike]


@xr.register_datatree_accessor("multiis")
class MultiIS:
    """The methods of runs: ``runs.multiis``, or ``MultiIS(runs)`` for type checkers.

    Parameters
    ----------
    runs : xarray.DataTree or arviz.InferenceData
        From `sample`, `combine` or `refine`, or an ordinary fit, which is one run.
    """

    def __init__(self, runs: object) -> None:
        self._runs = runs

    def sweep(
        self,
        grid: PointsLike,
        *,
        model: ModelLike = None,
        log_density: Function | None = None,
        var_names: Names = None,
        quantities: Mapping[str, Function] | None = None,
        quantiles: Sequence[float] | None = None,
        baseline: object = None,
        evidence: bool = False,
        bounds: Bounds | None = None,
        estimator: Estimator | None = None,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> xr.DataTree:
        """Estimate Bayes factors and posterior summaries at every point of a grid.

        The arguments and the result are those of `pymc_multiis.sweep`.
        """
        return sweep(
            self._runs,
            grid,
            model=model,
            log_density=log_density,
            var_names=var_names,
            quantities=quantities,
            quantiles=quantiles,
            baseline=baseline,
            estimator=estimator,
            evidence=evidence,
            bounds=bounds,
            executor=executor,
            progressbar=progressbar,
        )

    def ratios(self, *, baseline: object = None, estimator: Estimator | None = None) -> xr.Dataset:
        """Estimate the Bayes factors among the skeleton points. This needs no model.

        Parameters
        ----------
        baseline : mapping, optional
            A skeleton point. Defaults to the first.
        estimator : Estimator, optional

        Returns
        -------
        xarray.Dataset
            ``log_bf``, ``mcse_log_bf``, ``cov_log_bf``, the stage 1 ``weights``, ``reliable`` and
            ``reason``, over ``skeleton``.
        """
        return ratios.ratios(self._runs, baseline, estimator)

    def overlap(self) -> xr.DataArray:
        """Measure how much the runs overlap. This needs no model.

        Returns
        -------
        xarray.DataArray
            The chance that a draw at each ``skeleton`` point is taken for one from each
            ``other_skeleton`` run. Rows sum to 1.
        """
        return ratios.overlap(self._runs)

    def run(self, i: int) -> compat.Fit:
        """Take the fit at one skeleton point.

        Parameters
        ----------
        i : int
            Its position in the skeleton.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            Whichever the installed ArviZ's functions take.
        """
        return compat.as_fit(ordinary_fit(Runs.read(self._runs).fit(i)))

    def empirical_bayes(
        self,
        bounds: Mapping[str, tuple[float, float]],
        *,
        model: ModelLike = None,
        log_density: Function | None = None,
        baseline: object = None,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """Find the hyperparameters that maximise the marginal likelihood.

        Parameters
        ----------
        bounds : mapping
            From the names of scalar hyperparameters to (low, high). Equal ends fix one.
        model, log_density, baseline, estimator
            As in `sweep`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, its ``mcse`` (NaN on a bound) and ``at_bound`` over ``hyperparameter``;
            ``log_bf``, ``mcse_log_bf``, ``reliable`` and ``reason`` at the maximum. It can be
            passed as a point to `resample`, or as a baseline.
        """
        return empirical_bayes(
            self._runs,
            bounds,
            model=model,
            log_density=log_density,
            baseline=baseline,
            estimator=estimator,
        )

    def tipping_points(
        self,
        bounds: Mapping[str, tuple[float, float]],
        of: str | Function,
        value: float = 0,
        *,
        quantile: float | None = None,
        against: xr.Dataset | None = None,
        model: ModelLike = None,
        log_density: Function | None = None,
        baseline: object = None,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """Find every value of one hyperparameter at which a result crosses `value`.

        Parameters
        ----------
        bounds : mapping
            From one name to (low, high). Any other name has equal ends, or a label, which fix it.
        of : str or callable
            A scalar variable or element such as ``"theta[2]"``, a function
            ``(draws) -> array (n,)``, or ``"log_bf"``. For a probability, let the function return
            booleans.
        value : float
            For ``"log_bf"`` it is on the log scale.
        quantile : float, optional
            Follows this quantile of `of`, in place of its mean.
        against : xarray.Dataset, optional
            Another model's `evidence`. The Bayes factor is then against that model, and a
            `log_density` must be the whole density.
        model, log_density, baseline, estimator
            As in `sweep`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``mcse``, ``rising``, ``reliable`` and ``reason`` over ``crossing``, and
            the ``reliable_range`` and ``unreliable_range`` of the search. The attribute
            ``conclusion`` says it all in words.
        """
        curve = Curve(of, quantile, against)
        return tipping_points(
            self._runs,
            bounds,
            curve,
            value,
            model=model,
            log_density=log_density,
            baseline=baseline,
            estimator=estimator,
        )

    def average(
        self,
        hyperprior: Mapping[str, object],
        *,
        model: ModelLike = None,
        log_density: Function | None = None,
        var_names: Names = None,
        quantities: Mapping[str, Function] | None = None,
        quantiles: Sequence[float] | None = None,
        baseline: object = None,
        estimator: Estimator | None = None,
    ) -> xr.DataTree:
        """Summarise the posterior under a prior on the hyperparameters.

        Parameters
        ----------
        hyperprior : mapping
            From up to three names to continuous PyMC or frozen SciPy distributions, which are
            independent. Labels, or a few numbers, take a mapping to their probabilities. A whole
            prior that the runs do not know yet takes ``{label: (distribution, probability)}``.
        model, log_density, var_names, quantities, quantiles, baseline, estimator
            As in `sweep`.

        Returns
        -------
        xarray.DataTree
            A sweep without grid dimensions. Its group ``hyperposterior`` has ``mean``, ``sd`` and
            ``mcse_mean`` over ``hyperparameter``, and each one's ``<name>_density`` and
            ``<name>_prior_density``. For a mapping these are probabilities, with
            ``mcse_<name>_density``.
        """
        asked = Asked(var_names, quantities, quantiles)
        return average(
            self._runs,
            hyperprior,
            asked,
            model=model,
            log_density=log_density,
            baseline=baseline,
            estimator=estimator,
        )

    def resample(
        self,
        point: object,
        *,
        draws: int | None = None,
        model: ModelLike = None,
        log_density: Function | None = None,
        random_seed: Seed = None,
        estimator: Estimator | None = None,
    ) -> compat.Fit:
        """Make an ordinary fit at a point that was never sampled.

        Before ``pm.sample_posterior_predictive``, move the model there too, with
        ``pm.set_data(point)``, or with ``pm.do(model, point)`` for a free variable held fixed.
        PyMC may otherwise redraw variables from their priors.

        Parameters
        ----------
        point : mapping, or the result of `empirical_bayes`
        draws : int, optional
            Defaults to the importance ESS, so that ArviZ's own error estimates are about right.
        model, log_density, estimator
            As in `sweep`.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            One chain, with Deterministics recomputed. The posterior's attributes hold
            ``importance_ess``, ``pareto_k`` and ``reliable``.
        """
        return resample(
            self._runs,
            point,
            draws=draws,
            model=model,
            log_density=log_density,
            random_seed=random_seed,
            estimator=estimator,
        )

    def power_scale(
        self,
        *,
        prior_power: ArrayLike | None = None,
        likelihood_power: ArrayLike | None = None,
        prior_var_names: Names = None,
        likelihood_var_names: Names = None,
        run: int = 0,
        var_names: Names = None,
        quantities: Mapping[str, Function] | None = None,
        quantiles: Sequence[float] | None = None,
        estimator: Estimator | None = None,
        progressbar: bool = True,
    ) -> xr.DataTree:
        """Raise one fit's prior and likelihood to powers, as ``az.psense`` does, with MCSEs.

        This needs the fit's ``log_prior`` and ``log_likelihood`` groups, and no model.

        Parameters
        ----------
        prior_power, likelihood_power : float or sequence of float, optional
            Each defaults to 0.8, 0.9, 1, 1.1 and 1.25. With 1, that part's group is not needed.
        prior_var_names, likelihood_var_names : str or list of str, optional
            The terms to scale. In a hierarchical model, name the top-level priors.
        run : int
            Which fit to use, when this is called on runs.
        var_names, quantities, quantiles, estimator, progressbar
            As in `sweep`.

        Returns
        -------
        xarray.DataTree
            A sweep over ``prior_power`` and ``likelihood_power``. A powered prior is not
            normalised, so ``log_bf`` is NaN unless ``prior_power`` is 1.
        """
        return power_scale(
            self._runs,
            run,
            {"prior": prior_power, "likelihood": likelihood_power},
            {"prior": prior_var_names, "likelihood": likelihood_var_names},
            var_names=var_names,
            quantities=quantities,
            quantiles=quantiles,
            estimator=estimator,
            progressbar=progressbar,
        )

    def plan(
        self,
        grid: PointsLike,
        *,
        target_mcse: float,
        model: ModelLike = None,
        log_density: Function | None = None,
        var_names: Names = None,
        quantities: Mapping[str, Function] | None = None,
        baseline: object = None,
        estimator: Estimator | None = None,
    ) -> xr.Dataset:
        """Work out the draws that a precision needs. This samples nothing.

        Parameters
        ----------
        grid, model, log_density, baseline, estimator
            As in `sweep`.
        target_mcse : float
            The largest acceptable MCSE anywhere on the grid.
        var_names, quantities
            With either, the target applies to these means, not to the log Bayes factor.

        Returns
        -------
        xarray.Dataset
            Over ``skeleton``: ``draws`` per chain for the smallest total, ``equal_draws`` for the
            paper's equal scaling, ``current_draws`` and ``chains``. Also ``new_point`` and the
            ``new_point_saving`` that it would bring, ``max_mcse``, ``more_draws_help`` and
            ``reason``.
        """
        return plan(
            self._runs,
            grid,
            target_mcse,
            model=model,
            log_density=log_density,
            var_names=var_names,
            quantities=quantities,
            baseline=baseline,
            estimator=estimator,
        )
