"""The estimators of Roy, Tan and Flegal (2018), on NumPy arrays.

This layer knows nothing of xarray or PyMC. `Reweighter` is its public door. In the paper's order:

========================  ====================================================================
`stages`                  The runs' draws, as log densities at every skeleton point
`logistic`                Stage 1: the runs' normalising constants (section 2, Theorem 1)
`mixture`, `weights`      Stage 2: the mixture of the runs, and importance weights (section 3)
`variance`                Batch means, lag windows and regeneration (Theorem 4)
`solved`                  Both stages joined: Bayes factors and their errors (Theorem 2)
`moments`, `quantiles`    Posterior summaries and their errors (Theorem 3), which
                          `expectations` gathers
`run_weights`             The choice of each run's weight
========================  ====================================================================

The other modules estimate what the paper does not: `bridge` and `references` a marginal
likelihood, and `forecast` the variance of another design. `mixing`, `pareto`, `overlap` and
`agreement` compute the statistics that a verdict rests on.

Throughout, k counts runs, g points and q quantities.
"""

from pymc_multiis.core.estimator import Estimator
from pymc_multiis.core.results import BayesFactors, Expectations, Ratios
from pymc_multiis.core.reweighter import Reweighter

__all__ = ["BayesFactors", "Estimator", "Expectations", "Ratios", "Reweighter"]
