"""The LKJ density's normalising constant, which several releases of PyMC get wrong.

A correlation matrix R of size n has the density c(eta) det(R)^(eta - 1), where

    log c(eta) = sum over k = 1, ..., n - 1 of
        log Gamma(eta + (n - 1)/2) - log Gamma(eta + (n - 1 - k)/2) - (k/2) log pi

(Lewandowski, Kurowicka and Joe, 2009). Sampling at a fixed eta never needs c, but a Bayes factor
between two values of eta does. `normalisers` adds the correction to the density.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import LKJCorrRV

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.rewriting import shape_of
from pymc_multiis.model.graphs.variables import Var

# PyMC gives this class no public name.
LKJCholeskyCovRV = ops.op_class(
    pm.LKJCholeskyCov.dist(n=2, eta=1, sd_dist=pm.Exponential.dist(1), compute_corr=False)
)


def is_lkj(rv: Var) -> bool:
    """Say whether `rv` has an LKJ prior, with or without scales."""
    return ops.op_class(rv) in (LKJCorrRV, LKJCholeskyCovRV)


class LKJ:
    """An LKJ variable, however this PyMC lays out its value.

    The value may be a packed Cholesky factor of a covariance (`scaled`), the off-diagonal elements
    of R, or a whole matrix. `size` is n.
    """

    def __init__(self, rv: Var) -> None:
        self.scaled = ops.op_class(rv) is LKJCholeskyCovRV
        inputs, shape = rv.owner.inputs, shape_of(rv)
        self.eta = inputs[-2] if self.scaled else rv.owner.op.dist_params(rv.owner)[-1]
        if self.scaled:
            self.size = int(np.sqrt(2 * shape[-1]))
            identity = np.eye(self.size)[np.tril_indices(self.size)]
        elif rv.owner.op.ndim_supp == 1:
            self.size = int(np.sqrt(2 * shape[-1])) + 1
            identity = np.zeros(shape[-1])
        else:
            self.size = shape[-1]
            identity = np.eye(self.size)
        self._identity = pt.constant(np.broadcast_to(identity, shape).astype(rv.dtype))
        self._count = np.prod(shape) / identity.size

    def _pymc(self, eta: Var | float, value: Var) -> Var:
        """Write PyMC's log density of `value`. The prior of any scales adds 0 at the identity."""
        if not self.scaled:
            return pm.logp(pm.LKJCorr.dist(n=self.size, eta=eta), value).sum()
        options = {"sd_dist": pm.Exponential.dist(1.0), "compute_corr": False}
        # Each scale's log density at 1 is -1.
        return pm.logp(pm.LKJCholeskyCov.dist(n=self.size, eta=eta, **options), value) + self.size

    def log_constant(self, eta: Var) -> Var:
        """Write log c(eta), the true log density at the identity, summed over the matrices."""
        k, eta = np.arange(1, self.size), pt.cast(eta, "float64").mean()
        each = pt.gammaln(eta + (self.size - 1) / 2) - pt.gammaln(eta + (self.size - 1 - k) / 2)
        return self._count * (each - k / 2 * np.log(np.pi)).sum()

    def correction(self) -> Var:
        """Write log c(eta) minus PyMC's log density at the identity, which is what PyMC lacks."""
        return self.log_constant(self.eta) - self._pymc(self.eta, self._identity)

    def tilt(self, value: Var, eta: Var) -> Var:
        """Write the log ratio of the density with `eta` to that with the variable's own.

        With eta0 for the variable's own, the log ratio is

            (eta - eta0) log det R + log c(eta) - log c(eta0).

        log det R is read from PyMC's densities at eta = 2 and eta = 1, which works for any layout.
        """
        two, one = (self._pymc(e, value) - self._pymc(e, self._identity) for e in (2.0, 1.0))
        log_determinant = pt.switch(pt.isinf(one), 0.0, two - one)
        change = self.log_constant(eta) - self.log_constant(self.eta)
        return (eta.mean() - self.eta.mean()) * log_determinant + change
