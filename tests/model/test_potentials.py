"""`pm.Potential` renames its argument, so one variable can have several roles."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_multiis as pmi
from tests.exact import assert_within

Y = np.array([1.0, 3, 2.5, 0, 2])


@pytest.mark.parametrize(("recorded", "times"), [(True, 1), (False, 2), (True, 2)])
def test_each_role_of_a_variable_counts(recorded, times):
    with pm.Model() as model:
        term = pm.logp(pm.Normal.dist(pm.Normal("mu")), Y).sum()
        term = pm.Deterministic("recorded", term) if recorded else term
        for i in range(times):
            pm.Potential(f"likelihood_{i}", term)
    y, widths = np.tile(Y, times), np.array([0.5, 2])
    precision = len(y) + 1
    fit = {"mu": np.random.default_rng(0).normal(y.sum() / precision, precision**-0.5, (4, 1000))}
    # A recorded term is stored under its last name, which leaves the others to the Potentials.
    names = [name for name in model.named_vars if name != "mu"][:times]
    options = {"model": model, "normalised": names}
    result = pmi.sweep(fit, {"mu__sigma": widths}, progressbar=False, **options)
    assert_within(result["mean/mu"], y.sum() / (len(y) + widths**-2), result["mcse_mean/mu"])
    exact = stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + 1)
    found = pmi.evidence(fit, **options)
    assert_within(found["log_evidence"], exact, found["mcse_log_evidence"])
    assert len(model.potentials) == times


def test_a_keyword_that_a_potential_has_borrowed_is_refused():
    def swept(survival):
        with pm.Model():
            mu = pm.Normal("mu")
            pm.Potential("censored", survival(pm.Normal("y", mu, 1.0, observed=Y), mu))
            return pmi.sweep(fit, {"y__sigma": [1.1]}, progressbar=False)

    fit = {"mu": np.random.default_rng(0).normal(Y.sum() / 6, 6**-0.5, (4, 1000))}
    with pytest.raises(ValueError, match=r"'censored' uses a constant of 'y'.*pm\.Data"):
        swept(lambda y, mu: pm.math.log1mexp(pm.logcdf(y, np.full(5, -20.0))))
    # This one has a distribution of its own, and is as good as zero.
    found = swept(lambda y, mu: pm.logcdf(pm.Normal.dist(mu, 1.0), 20.0))
    assert_within(found["mean/mu"], Y.sum() / (5 + 1.1**2), found["mcse_mean/mu"])
