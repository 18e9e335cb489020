"""The marginal likelihood of a fit."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from pymc_multiis.core.estimator import Estimator
from pymc_multiis.engine.advice import warn_of_faults
from pymc_multiis.engine.evidence import Anchors, Evidence
from pymc_multiis.engine.judge import CAUSES
from pymc_multiis.engine.problem import Analysis
from pymc_multiis.model import LogDensity
from pymc_multiis.model.base import ModelLike
from pymc_multiis.model.bounded import Bounds
from pymc_multiis.runs.opening import open_runs
from pymc_multiis.text import reasons


def evidence(
    fit: object,
    *,
    model: ModelLike = None,
    log_density: LogDensity | None = None,
    bounds: Bounds | None = None,
    normalised: str | Collection[str] = (),
    random_seed: int | np.random.Generator | None = None,
    estimator: Estimator | None = None,
) -> xr.Dataset:
    """Estimate the marginal likelihood from draws that you already have, by bridge sampling.

    Parameters
    ----------
    fit : fit or runs
        As in `sweep`. Every free variable must be continuous.
    model : pymc.Model, Bambi model or callable, optional
        Defaults to the enclosing context.
    log_density : callable, optional
        In place of a model, ``log_density(draws) -> array (n,)``: the log prior plus the log
        likelihood, with every constant and no Jacobian. The variables that it reads are
        integrated over, so it must read parameters only, and not what is derived from them.
    bounds : mapping, optional
        With `log_density`, ``(lower, upper)`` or ``"simplex"`` for each constrained variable.
        None stands for no bound.
    normalised : str or list of str, optional
        Potentials that are known to hold all their constants. Any other marks the result.
    random_seed : int or numpy.random.Generator, optional
        For the draws of the reference. By default it comes from the fit's draws.
    estimator : Estimator, optional
        Its `se` and `batch_size` apply.

    Returns
    -------
    xarray.Dataset
        ``log_evidence``, ``mcse_log_evidence``, ``reliable`` and ``reason``, with the ``reference``
        that was chosen. For runs they lie over ``skeleton``.
    """
    runs, density = open_runs(fit, [], model, log_density)
    analysis = Analysis(runs, density, estimator, None)
    names = [normalised] if isinstance(normalised, str) else normalised
    anchors = Anchors(analysis, bounds, names, random_seed)
    bridges = [anchors.bridge(run) for run in range(len(runs))]
    missing = CAUSES["missing_constant"] * bool(anchors.constants.unknown)
    texts = [
        reasons(
            *(f"runs {n}" for n, f in analysis.faults.items() if f[run]),
            *anchors.faults(run),
            missing,
        )
        for run in range(len(runs))
    ]
    log_m, mcse = (
        np.array([getattr(link, name) for link in bridges]) for name in ("log_m", "mcse")
    )
    coords = {"skeleton": np.arange(len(runs))} | runs.skeleton.variables("skeleton")
    like = xr.Dataset({"run": ("skeleton", coords["skeleton"])}, coords)["run"]
    result = anchors.labelled(Evidence(log_m, mcse, np.array(texts, object)), like)
    result["reference"] = ("skeleton", np.array([link.reference for link in bridges], object))
    warn_of_faults(analysis)
    anchors.warn()
    return result.squeeze("skeleton", drop=True) if runs.labels is None else result
