"""Every cause of "unreliable": its name, its words, its warning and its advice.

``reliable``, ``reason``, ``diagnostics/failed`` and the warnings are all derived from a `Verdict`,
which records where each of these causes holds.
"""

from dataclasses import dataclass

from pymc_multiis.exceptions import (
    ModelWarning,
    MultiISWarning,
    OverlapWarning,
    RunWarning,
    SearchWarning,
    SupportWarning,
    WeightWarning,
)
from pymc_multiis.thresholds import MIN_ESS


@dataclass(frozen=True)
class Cause:
    """One cause.

    Attributes
    ----------
    name : str
        Its label in ``diagnostics/failed``. Related causes may share one.
    reason : str
        Its words in ``reason``.
    warning : type
    advice : str
        The text of the warning. `engine.advice` fills in the fields in braces. Causes with the same
        advice share one warning.
    """

    name: str
    reason: str
    warning: type[MultiISWarning]
    advice: str


# Causes in the weights of a point, and in how the runs link it to the baseline.

_ADD_A_POINT = "{points}: {reasons}. Fit the model near {typical}{or_more_draws}.{refine}"
HEAVY_TAIL = Cause("heavy_tail", "heavy-tailed weights", WeightWarning, _ADD_A_POINT)
LOW_ESS = Cause("low_ess", "too few effective draws", WeightWarning, _ADD_A_POINT)
UNSEARCHED_TAIL = Cause(
    HEAVY_TAIL.name,
    "heavy-tailed weights, and the posterior was not searched",
    WeightWarning,
    _ADD_A_POINT,
)
UNEVEN_FOLDS = Cause(HEAVY_TAIL.name, "parts of the draws disagree", WeightWarning, _ADD_A_POINT)
THIN_TAIL = Cause("thin_tail", "too few draws beyond a quantile", WeightWarning, _ADD_A_POINT)
UNREACHED_MODE = Cause("unreached_mode", "a mode that no draws reach", WeightWarning, _ADD_A_POINT)
FAILED_SEARCH = Cause(
    "failed_search",
    "the search for further mass failed",
    WeightWarning,
    "{points}: {reasons}, and the weights alone cannot rule such mass out. The result's attribute "
    "'fallbacks' says what went wrong. Fit the model near {typical}.{refine}",
)
OF_WEIGHTS = (
    *(HEAVY_TAIL, LOW_ESS, UNSEARCHED_TAIL, UNEVEN_FOLDS, THIN_TAIL),
    *(UNREACHED_MODE, FAILED_SEARCH),
)
STORED_VALUES = Cause(
    "stored_values",
    "stored values cannot follow moved or added draws",
    WeightWarning,
    "{points}: they need other draws than the fit's, and values that are already computed cannot "
    "follow those. Give the code that computes them, as in quantities={{'name': "
    "pmi.derived(lambda fit: ...)}}, or leave them out of var_names.",
)
MISSED_MODE = Cause(
    "missed_mode",
    "a mode that the fit missed",
    RunWarning,
    "{points}: the posterior has a mode that no chain visited. Start chains in more places, or "
    "remove a symmetry, for example by ordering the parts of a mixture.",
)
ROUNDED_MASS = Cause(
    "rounded_mass",
    "mass that rounds onto a bound",
    SupportWarning,
    "{points}: part of the posterior is closer to a bound than floating point can tell, and a "
    "refit would lose it too. Try a prior that piles up less there, or write the model on the "
    "logit or log scale.",
)
IMPROPER_POSTERIOR = Cause(
    "improper_posterior",
    "no posterior without these data",
    ModelWarning,
    "{points}: only those data inform a variable whose prior is flat, so there is no posterior "
    "without them. Give that variable a proper prior.",
)
NO_OVERLAP = Cause(
    "no_overlap",
    "runs do not overlap",
    OverlapWarning,
    "{points}: the runs overlap too little to link them to the baseline. Fit the model near "
    "{gap}.{refine}",
)
UNCOVERED_SUPPORT = Cause(
    "uncovered_support",
    "support that no run covers",
    SupportWarning,
    "{points}: they allow values{of_variables} that no run could have drawn. Fit the model "
    "at {farthest}.{refine}",
)
BAD_BASELINE = Cause(
    "bad_baseline",
    "unreliable baseline",
    WeightWarning,
    "{points}, because the baseline {baseline} is. Choose a baseline that has a run, or fit the "
    "model there.",
)
MISSING_CONSTANT = Cause(
    "missing_constant",
    "missing normalising constant",
    ModelWarning,
    "The Bayes factors are wrong, though the expectations stand: {missing}. Write that prior with "
    "its normalising constant, or use the expectations only.",
)

# Faults of a run. They share one warning, which names the runs.


def _fault(fault: str, remedy: str) -> Cause:
    advice = f"The runs at {{runs}} are {fault}: {remedy}."
    return Cause("bad_runs", f"runs {fault}", RunWarning, advice)


STUCK = _fault("stuck", "reparameterise, or change the sampler")
DIVERGENT = _fault("divergent", "raise target_accept, or reparameterise")
TOO_SHORT = _fault("too short", f"sample until each has {MIN_ESS} effective draws")
UNCONVERGED = _fault("unconverged", "R-hat is high, so sample longer, or reparameterise")
REPEATED = _fault(
    "repeated", "a chain is there twice, or the draws were resampled, so give the original ones"
)
WEIGHTED = _fault("weighted", "their draws have unequal weights, so give draws from MCMC")
APPROXIMATE = _fault("approximate", "they are variational or Laplace fits, so give draws from MCMC")
AT_ODDS = _fault(
    "at odds with the density", "check the density, and that each fit is from its stated point"
)
NOT_INDEPENDENT = _fault("not independent", "give each fit its own seed")
OWN_FAULTS = (STUCK, DIVERGENT, TOO_SHORT, UNCONVERGED, REPEATED, WEIGHTED, APPROXIMATE)
# The last two belong to a pair of runs, and do not show which run to blame.
RUN_FAULTS = (*OWN_FAULTS, AT_ODDS, NOT_INDEPENDENT)

# Causes in a marginal likelihood.

_BRIDGE = (
    "The evidence is unreliable: {reasons} at {bridged}. The posterior is far from normal, or the "
    "draws missed part of it. Reparameterise, or sample more draws."
)
BRIDGE_APART = Cause("bad_bridge", "the reference does not overlap", OverlapWarning, _BRIDGE)
BRIDGE_TAIL = Cause("bad_bridge", "heavy-tailed bridge", OverlapWarning, _BRIDGE)
BRIDGE_AT_ODDS = Cause(
    "bad_bridge", "draws at odds with the whole density", OverlapWarning, _BRIDGE
)
UNKNOWN_CONSTANT = Cause(
    MISSING_CONSTANT.name,
    MISSING_CONSTANT.reason,
    ModelWarning,
    "The evidence lacks a constant: {unknown}. Write that part as a distribution, or vouch for a "
    "Potential with normalised=[name].",
)
IMPROPER_PRIOR = Cause(
    "improper_prior",
    "improper prior",
    ModelWarning,
    "The evidence has no meaning of its own, since these priors are improper: {improper}. It "
    "serves for a Bayes factor against a model that shares them.",
)
UNSHARED_IMPROPER_PRIOR = Cause(
    IMPROPER_PRIOR.name,
    "improper prior that the models do not share",
    ModelWarning,
    "The Bayes factor has no meaning, since only one model has that prior. Make it proper.",
)

OTHER_EVIDENCE = Cause(
    "other_evidence",
    "another model's evidence is unreliable",
    ModelWarning,
    "The other model's evidence is unreliable. Its own reason says why.",
)
OF_EVIDENCE = (BRIDGE_APART, BRIDGE_TAIL, BRIDGE_AT_ODDS, UNKNOWN_CONSTANT, MISSED_MODE)

# Causes that one analysis finds.

MASS_OUT_OF_REACH = Cause(
    "mass_out_of_reach",
    "hyperposterior mass that the runs do not reach",
    SearchWarning,
    "The average is unreliable: {reason}. Fit the model near {needed}, for example with "
    "pmi.refine.",
)
COARSE_NODES = Cause(
    "coarse_nodes",
    "a hyperposterior too narrow or too far out to integrate",
    SearchWarning,
    "The average is unreliable: {reason}. The data conflict with the hyperprior, or tie the "
    "hyperparameters together. Sample the hierarchical model.",
)
FLAT_MAXIMUM = Cause(
    "flat_maximum",
    "flat or jagged maximum",
    SearchWarning,
    "The surface is flat or jagged at its maximum, {typical}, which therefore has no standard "
    "error. Look at a sweep, or fix one hyperparameter with equal bounds.",
)
UNDEFINED = Cause("undefined", "undefined", SearchWarning, "Define the quantity for every draw.")
GRAZE = Cause("graze", "grazes the value within its error", SearchWarning, "Sample more draws.")
