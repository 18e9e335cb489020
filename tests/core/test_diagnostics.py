"""The vectorised diagnostics against ArviZ's."""

import arviz as az
import numpy as np
import pytest

from pymc_multiis.core.mixing import diagnose
from pymc_multiis.core.pareto import largest, pareto_shape
from tests.exact import ar1


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.9])
def test_rhat_and_ess_match_arviz(rho):
    z = ar1(np.random.default_rng(1), (4, 1001), rho)
    series = np.array([z, np.exp(3 * z), np.round(z), z * [[1], [1], [1], [3]], z + np.c_[:4] / 3])
    mixing = diagnose(series)
    np.testing.assert_allclose(mixing.rhat, [float(az.rhat(s)) for s in series], rtol=1e-9)
    # ArviZ adds one more autocorrelation after the last positive pair.
    np.testing.assert_allclose(4000 / mixing.time, [float(az.ess(s)) for s in series], rtol=0.05)


def arviz_shape(weights):
    if az.__version__.startswith("0."):
        return float(az.psislw(np.log(weights))[1])
    from arviz_stats.base import array_stats

    return float(array_stats.pareto_khat(weights[None], r_eff=1, tail="right"))


@pytest.mark.parametrize("shape", [-0.5, 0.2, 0.6, 1.5, 4, 12])
def test_pareto_k_matches_arviz(shape):
    weights = np.random.default_rng(2).random(40000) ** -shape * np.sign(shape) + 2 * (shape < 0)
    assert pareto_shape(largest(weights[None]))[0] == pytest.approx(arviz_shape(weights), abs=1e-6)


def test_the_tail_is_the_largest_weights_with_or_without_ties():
    weights = np.random.default_rng(3).random((2, 40000))
    weights[1] = weights[1].round(1)
    np.testing.assert_array_equal(largest(weights), np.sort(weights)[:, -601:])


def test_constant_weights_have_no_shape():
    assert np.isnan(pareto_shape(largest(np.ones((1, 1000))))).all()
