"""Forecasts of designs that have not been sampled."""

import numpy as np
from scipy import optimize, special

from pymc_multiis.core import Estimator, Reweighter
from pymc_multiis.core.forecast import Forecast, allot
from tests.exact import NormalMeans, pool

FAMILY = NormalMeans()
POINTS = [0.4, 0.8, 1.6, 3.2, 1.1]


def make_forecast(times):
    rng = np.random.default_rng(1)
    x = pool([FAMILY.chains(rng, h, shape=(1, 10_000)) for h in FAMILY.skeleton])
    logs = np.array([FAMILY.logp(x, h) - FAMILY.log_m(h) for h in POINTS])
    weights = special.softmax(logs - special.logsumexp(logs[:4], axis=0), axis=1)
    return Forecast(weights, np.array(times), weights[1:4] - weights[0], np.ones(3))


def test_a_forecast_matches_really_sampling_the_design():
    rng, design, sizes = np.random.default_rng(2), [0, 4, 3], np.array([30_000, 50_000, 20_000])
    skeleton = [POINTS[i] for i in design]
    chains = [FAMILY.chains(rng, h, shape=(1, n)) for h, n in zip(skeleton, sizes, strict=True)]
    reweighter = Reweighter(FAMILY.matrices(chains, skeleton), Estimator(se="bm", batch_size=1))
    real = reweighter.bayes_factors([FAMILY.logp(pool(chains), h) for h in POINTS[1:4]])
    foreseen = make_forecast([1.0] * 5).by_run(design, sizes).sum(axis=1)
    # Each variance is itself estimated to about 1.5%.
    np.testing.assert_allclose(foreseen, real.mcse_log_bf**2, rtol=0.06)


def test_slopes_match_finite_differences():
    forecast, sizes = make_forecast([5.0, 1, 2, 1, 3]), np.array([1.0, 2, 0.5, 3, 0.2])
    numeric = optimize.approx_fprime(
        sizes, lambda n: forecast.by_run(range(5), n).sum(axis=1), 1e-6
    )
    np.testing.assert_allclose(forecast.slopes(range(5), sizes)[1], numeric, rtol=1e-3, atol=1e-5)


def test_allotment_for_one_target_is_neymans():
    costs = np.array([[1.0, 4.0, 25.0]])
    sizes = allot(lambda n: (costs @ (1 / n), -costs / n**2), np.ones(3), np.zeros(3), 0.01)
    np.testing.assert_allclose(sizes, [800, 1600, 4000], rtol=0.03)
