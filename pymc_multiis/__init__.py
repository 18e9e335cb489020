"""Prior sensitivity and empirical Bayes for PyMC from a few fits, with standard errors.

The public interface is ``__all__``, here and in `pymc_multiis.core`.
"""

from pymc_multiis import core
from pymc_multiis.accessor import MultiIS
from pymc_multiis.analyses.average import average
from pymc_multiis.analyses.comparison import bayes_factor, compare
from pymc_multiis.analyses.distributions import plot_dist
from pymc_multiis.analyses.empirical_bayes import empirical_bayes
from pymc_multiis.analyses.evidence import evidence
from pymc_multiis.analyses.hyperparameters import hyperparameters
from pymc_multiis.analyses.leave_out import leave_out
from pymc_multiis.analyses.plan import plan
from pymc_multiis.analyses.power_scale import power_scale
from pymc_multiis.analyses.ratios import overlap, plot_overlap, ratios
from pymc_multiis.analyses.refine import refine
from pymc_multiis.analyses.report import report
from pymc_multiis.analyses.resample import resample
from pymc_multiis.analyses.screen import screen
from pymc_multiis.analyses.sweep import sweep
from pymc_multiis.analyses.tipping import tipping_points
from pymc_multiis.analyses.worst_case import worst_case
from pymc_multiis.core import Estimator
from pymc_multiis.display.forest import plot_forest
from pymc_multiis.display.plots import plot_bayes_factor, plot_diagnostics, plot_sensitivity
from pymc_multiis.display.posteriors import plot_hyperposterior
from pymc_multiis.display.summary import summary
from pymc_multiis.display.tornado import plot_screen
from pymc_multiis.engine.quantities import derived
from pymc_multiis.exceptions import (
    ModelWarning,
    MultiISWarning,
    OverlapWarning,
    RunWarning,
    SamplingError,
    SearchWarning,
    SupportWarning,
    WeightWarning,
)
from pymc_multiis.runs.combine import combine
from pymc_multiis.sampling.sample import sample

__version__ = "0.1.0"

__all__ = [
    "Estimator",
    "ModelWarning",
    "MultiIS",
    "MultiISWarning",
    "OverlapWarning",
    "RunWarning",
    "SamplingError",
    "SearchWarning",
    "SupportWarning",
    "WeightWarning",
    "average",
    "bayes_factor",
    "combine",
    "compare",
    "core",
    "derived",
    "empirical_bayes",
    "evidence",
    "hyperparameters",
    "leave_out",
    "overlap",
    "plan",
    "plot_bayes_factor",
    "plot_diagnostics",
    "plot_dist",
    "plot_forest",
    "plot_hyperposterior",
    "plot_overlap",
    "plot_screen",
    "plot_sensitivity",
    "power_scale",
    "ratios",
    "refine",
    "report",
    "resample",
    "sample",
    "screen",
    "summary",
    "sweep",
    "tipping_points",
    "worst_case",
]
