"""The names and the version under which results are stored.

The engine writes them, and tables and figures read them. Files of earlier releases hold these very
names, so none of them may change.
"""

from collections.abc import Hashable, Mapping

FORMAT = 1

# The dimension of `leave_out`.
LEFT_OUT = "left_out"
# The attribute that marks a sweep as a screen.
SCREEN = "multiis_screen"
# The attribute of a sweep that names its true-or-false quantities.
PROBABILITIES = "multiis_probabilities"
# The attribute of a sweep's diagnostics that holds the MCSE of the range of each mean.
SPANS = "multiis_spans"
# The attribute of a Bayes factor between models that holds the skeletons of its sweeps.
POINTS = "multiis_points"
# The attributes of an evidence that identify the observed data, and list the improper priors.
OBSERVED, IMPROPER_PRIORS = "multiis_observed", "multiis_improper"
# Among those priors, the text of one that is proper but lacks its constant starts like this.
CUT_PRIOR = "the cut prior"
# The variable of an evidence that holds its reason without the improper priors, which may cancel.
OTHER_REASON = "other_reason"


def check_format(attrs: Mapping[Hashable, int], what: str) -> None:
    """Refuse what a later release wrote."""
    if int(attrs.get("multiis_format", FORMAT)) > FORMAT:
        raise ValueError(
            f"{what} has format {attrs['multiis_format']}, and this release reads up to {FORMAT}. "
            "Upgrade pymc-multiis."
        )
