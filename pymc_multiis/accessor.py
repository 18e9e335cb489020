"""``runs.multiis``: every analysis, as a method of a fit or of runs."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import xarray as xr

from pymc_multiis import compat
from pymc_multiis.analyses.average import average
from pymc_multiis.analyses.empirical_bayes import empirical_bayes
from pymc_multiis.analyses.evidence import evidence
from pymc_multiis.analyses.leave_out import leave_out
from pymc_multiis.analyses.plan import plan
from pymc_multiis.analyses.power_scale import power_scale
from pymc_multiis.analyses.ratios import overlap, ratios
from pymc_multiis.analyses.refine import refine
from pymc_multiis.analyses.report import report
from pymc_multiis.analyses.resample import resample
from pymc_multiis.analyses.screen import screen
from pymc_multiis.analyses.sweep import sweep
from pymc_multiis.analyses.tipping import tipping_points
from pymc_multiis.analyses.worst_case import worst_case
from pymc_multiis.runs.runs import Runs, ordinary_fit

P = ParamSpec("P")
R = TypeVar("R")


def _method(
    analysis: Callable[Concatenate[object, P], R],
) -> Callable[Concatenate["MultiIS", P], R]:
    """Make the method that calls `analysis` on the accessor's own fit or runs."""

    @wraps(analysis)
    def method(self: "MultiIS", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return analysis(self._runs, *args, **kwargs)

    return method


@xr.register_datatree_accessor("multiis")
class MultiIS:
    """The analyses as methods: ``runs.multiis``, or ``MultiIS(runs)`` for type checkers.

    Each method takes the arguments of the function of its name, without the first.

    Parameters
    ----------
    runs : xarray.DataTree or arviz.InferenceData
        From `sample`, `combine` or `refine`, or an ordinary fit, which is one run.
    """

    def __init__(self, runs: object) -> None:
        self._runs = runs

    average = _method(average)
    empirical_bayes = _method(empirical_bayes)
    evidence = _method(evidence)
    leave_out = _method(leave_out)
    overlap = _method(overlap)
    plan = _method(plan)
    power_scale = _method(power_scale)
    ratios = _method(ratios)
    refine = _method(refine)
    report = _method(report)
    resample = _method(resample)
    screen = _method(screen)
    sweep = _method(sweep)
    tipping_points = _method(tipping_points)
    worst_case = _method(worst_case)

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
