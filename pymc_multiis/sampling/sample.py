"""Sampling a skeleton: the public `sample`, and the `Campaign` that does its work.

This module decides the seeds and options, and keeps finished runs safe from a failure. Each single
run is made by `samplers`.
"""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
import xarray as xr

from pymc_multiis.core.arrays import Seed
from pymc_multiis.core.mixing import MIN_DRAWS
from pymc_multiis.exceptions import SamplingError, SamplingInterrupted
from pymc_multiis.model import make_density, taken_by
from pymc_multiis.model.base import Density, ModelLike, Point, check_effect
from pymc_multiis.points.parsing import PointsLike, numbers, parse_points
from pymc_multiis.points.points import Points
from pymc_multiis.progress import progress
from pymc_multiis.runs.checks import SEED
from pymc_multiis.runs.combine import assemble
from pymc_multiis.sampling.store import Store, digest, numeric
from pymc_multiis.scheduler import Executor, check_executor, cores, run_tasks
from pymc_multiis.text import label

_log = logging.getLogger("pymc_multiis")


def sample(
    skeleton: PointsLike,
    *,
    model: ModelLike = None,
    random_seed: Seed = None,
    store: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    **sample_kwargs: object,
) -> xr.DataTree:
    """Fit a model at each skeleton point.

    Parameters
    ----------
    skeleton : mapping, list of mappings or DataFrame
        The points. A mapping from names to values is their product. Each name is a ``pm.Data``,
        one of `hyperparameters`, or a free variable, which is then held fixed and loses its prior.
        Repeated points count once, with their `draws` added if those are given per point.
    model : pymc.Model or callable, optional
        The model, or a function from hyperparameters to one. Defaults to the enclosing context.
    random_seed : int or numpy.random.Generator, optional
        Each point gets an independent seed from this and from its own values.
    store : path, optional
        A folder that receives each run as it ends. The same call again resumes from it.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Samples the points in parallel, with the same results.
    progressbar : bool
    **sample_kwargs
        As in ``pm.sample``. `draws` may be one number per point, and `step` a function that makes
        the step methods, such as ``pm.Metropolis``. Unless `target_accept` or `step` is given, a
        run that diverges too often is redone at 0.95, and then at 0.99.

    Returns
    -------
    xarray.DataTree
        The runs: one child per point. Use them through ``runs.multiis``.

    Notes
    -----
    After Ctrl-C or a failure, the exception's ``runs`` attribute holds the finished runs.

    Examples
    --------
    >>> runs = pmi.sample({"mu__sigma": [1, 5]}, model=model, random_seed=2)
    """
    points = parse_points(skeleton, "skeleton", taken_by(model, None))
    draws = numbers(sample_kwargs.pop("draws", 1000), "draws")
    if draws.shape == (len(points),):
        draws = np.array([draws[points.matches(point)].sum() for point in points.unique()])
    points = points.unique()
    if draws.shape not in ((), (len(points),)) or (draws % 1).any() or draws.min() < MIN_DRAWS:
        raise ValueError(
            f"draws must be a whole number of at least {MIN_DRAWS}, or one such number for each of "
            f"the {len(points)} skeleton points."
        )
    density = make_density(model, None, list(points))
    density.check_domain(list(points))
    check_effect(density, list(points), None)
    campaign = Campaign(density, random_seed, store, executor, sample_kwargs)
    lengths = np.broadcast_to(draws, len(points)).astype(int).tolist()
    with progress("Sampling", len(points), progressbar) as advance:
        campaign.extend(list(points), lengths, advance)
    return campaign.runs()


class Campaign:
    """A growing set of runs of one model.

    A run's seed depends only on the campaign's seed, the point, and the number of earlier runs at
    that point. So the draws do not depend on the order of the points, on the executor, or on
    whether sampling was resumed from a store.
    """

    def __init__(
        self,
        density: Density,
        random_seed: Seed,
        store: str | os.PathLike[str] | None,
        executor: Executor | None,
        options: dict[str, Any],
    ) -> None:
        from pymc_multiis.sampling.samplers import Sampler

        check_executor(executor)
        self.options = _completed(options, density, executor)
        self.entropy = _entropy(random_seed)
        self._store = None if store is None else Store(store, density, self.options, self.entropy)
        if self._store is not None and random_seed is None:
            self.entropy = self._store.entropy
        self._density, self._executor = density, executor
        self._sampler = Sampler(density, self.options)
        self.fits: list[xr.DataTree] = []
        self.points: list[Point] = []

    def extend(
        self, points: Sequence[Point], draws: Sequence[int], advance: Callable[..., None]
    ) -> None:
        """Add a run at each of `points`, with `draws` in each chain."""
        from pymc_multiis.sampling.samplers import REDONE, RunOrder

        tasks, used = [], {fit.attrs.get(SEED) for fit in self.fits}
        for point, length in zip(points, draws, strict=True):
            seeds = (
                int(digest(self.entropy, numeric(point), n)[:15], 16) for n in range(len(used) + 1)
            )
            tasks.append(RunOrder(point, length, next(s for s in seeds if str(s) not in used)))
            used.add(str(tasks[-1].seed))
        fits = [self._store.load(t.point, t.draws, t.seed) if self._store else None for t in tasks]
        left = [i for i, fit in enumerate(fits) if fit is None]
        advance(len(tasks) - len(left))
        try:
            with closing(
                run_tasks(self._sampler, [tasks[i] for i in left], self._executor)
            ) as done:
                for position, fit in done:
                    task = tasks[left[position]]
                    fits[left[position]] = fit
                    if self._store is not None:
                        self._store.save(fit, task.point, task.draws, task.seed)
                    if REDONE in fit.attrs:
                        _log.warning(
                            "The run at %s diverged, so it was redone with target_accept=%s.",
                            label(task.point),
                            fit.attrs[REDONE],
                        )
                    advance(1, label(task.point))
        except (Exception, KeyboardInterrupt) as error:
            self._keep(points, fits)
            waiting = [p for p, fit in zip(points, fits, strict=True) if fit is None]
            where = f" at {label(waiting[0])}" if waiting and self._executor is None else ""
            if not self.fits:
                _attach(error, [], None)
                error.add_note(f"Sampling stopped{where}, before any run had finished.")
                raise
            raise self._salvage(error, where) from error
        self._keep(points, fits)

    def _keep(self, points: Sequence[Point], fits: Sequence[xr.DataTree | None]) -> None:
        """Add the runs that have finished, with their points."""
        for point, fit in zip(points, fits, strict=True):
            if fit is not None:
                self.points.append(point)
                self.fits.append(fit)

    def runs(self) -> xr.DataTree:
        """Write the runs tree."""
        with self.keeping(None):
            return assemble(self.fits, Points.of(self.points), self._density, sampled_here=True)

    @contextmanager
    def keeping(self, runs: xr.DataTree | None) -> Iterator[None]:
        """Attach the finished fits, and `runs`, to any exception that leaves the block."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            _attach(error, self.fits, runs)
            name = "fits" if runs is None else "runs"
            error.add_note(
                f"The finished {name} are in this exception's `{name}` attribute (in a notebook, "
                f"`sys.last_value.{name}`)."
            )
            raise

    def _salvage(self, error: BaseException, where: str) -> BaseException:
        """Make the exception that carries the finished runs."""
        stopped = isinstance(error, KeyboardInterrupt)
        resume = (
            f" Call again with store={str(self._store.folder)!r} to go on." if self._store else ""
        )
        kind = SamplingInterrupted if stopped else SamplingError
        carrier: SamplingInterrupted | SamplingError = kind(
            f"Sampling {'was interrupted' if stopped else 'failed'}{where}"
            f"{'' if stopped else f' ({type(error).__name__}: {error})'}. The {len(self.fits)} "
            "finished run(s) are in this exception's `runs` attribute (in a notebook, "
            f"`sys.last_value.runs`).{resume}"
        )
        carrier.fits = self.fits
        try:
            carrier.runs = self.runs()
        except Exception as other:
            carrier.add_note(f"They could not be combined ({other}), so use `fits` instead.")
        return carrier


def _attach(error: BaseException, fits: list[xr.DataTree], runs: xr.DataTree | None) -> None:
    """Give any exception the fields of `SamplingError`. Callers catch it by its own class."""
    vars(error).update(fits=fits, runs=runs)


def _entropy(random_seed: Seed) -> int:
    """Turn the user's seed into the integer from which every run's seed is derived."""
    try:
        return int(np.random.default_rng(random_seed).integers(2**62))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_seed={random_seed!r} is not a seed. Give a whole number, 0 or more."
        ) from error


def _completed(
    options: dict[str, Any], density: Density, executor: Executor | None
) -> dict[str, Any]:
    """Complete the options of `pm.sample`.

    The number of chains is settled here, so that it does not depend on a worker's cores. Every free
    variable is stored whatever `var_names` says, because reweighting needs them all.
    """
    options = {key: value for key, value in options.items() if value is not None}
    if not options.pop("return_inferencedata", True) or "trace" in options:
        raise ValueError("Runs are ArviZ trees. Leave out return_inferencedata and trace.")
    if not options.get("compute_convergence_checks"):
        options.pop("compute_convergence_checks", None)
    options.setdefault("chains", max(2, options.get("cores", min(4, cores()))))
    if executor is not None:
        options.setdefault("cores", 1)
        if "step" in options and not callable(options["step"]):
            raise ValueError(
                "A step method belongs to one process. With an executor, give a function that "
                "makes it, as in step=lambda: pm.Metropolis()."
            )
    layout = density.layout()
    if layout is not None and layout.helpers & set(layout.deterministics):
        options.setdefault(
            "var_names", [n for n in layout.deterministics if n not in layout.helpers]
        )
    if "var_names" in options and layout is not None:
        options["var_names"] = list(dict.fromkeys([*layout.shapes, *options["var_names"]]))
    return options
