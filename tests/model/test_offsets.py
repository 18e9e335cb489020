"""A variable that lends another only its shape is no parent of it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_multiis.model.offsets import chosen_priors


def test_a_prior_that_borrows_a_shape_is_screened():
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 5, shape=2)
        pm.Normal("y", mu + pm.Normal("b", pt.zeros_like(mu), 0.1), observed=np.ones(2))
    assert chosen_priors(model) == ["mu", "b"]


def test_the_offset_of_a_kronecker_gp_is_not_screened():
    inputs = [np.arange(3.0)[:, None], np.arange(2.0)[:, None]]
    with pm.Model() as model:
        kernels = [pm.gp.cov.ExpQuad(1, pm.HalfNormal("ell")), pm.gp.cov.ExpQuad(1, 1.0)]
        f = pm.gp.LatentKron(cov_funcs=kernels).prior("f", inputs)
        pm.Normal("y", f, observed=np.ones(6))
    assert chosen_priors(model) == ["ell"]
