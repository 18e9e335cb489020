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
