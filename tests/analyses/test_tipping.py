"""Tipping points, against the roots of exact curves."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_multiis as pmi
from tests.benchmarks import coverage
from tests.engine.test_verdict import assert_covers
from tests.exact import NormalMeans, assert_within

FAMILY, BOUNDS = NormalMeans(), {"h": (0.4, 3.2)}
PEAK = np.sqrt(np.mean(FAMILY.y**2) - 1)
HEIGHT = FAMILY.log_m(PEAK) - FAMILY.log_m(0.4)
pytestmark = pytest.mark.usefixtures("in_tmp")


def tipping(runs, *arguments, bounds=BOUNDS, **options):
    return runs.multiis.tipping_points(
        bounds, *arguments, log_density=FAMILY.log_density, **options
    )


def test_one_crossing_is_found_and_drawn(normal_runs):
    found = tipping(normal_runs, "x[4]", 1.1)
    assert (list(found["rising"]), list(found["reliable"])) == ([True], [True])
    assert_within(found["estimate"], 1.0, found["mcse"])
    sweep = FAMILY.sweep(normal_runs, [0.5, 1, 2])
    ax = pmi.plot_sensitivity(sweep, "x", coords={"x_dim_0": 4}, tipping_points=found)
    np.testing.assert_array_equal(
        ax.containers[0][0].get_xydata(), [[found["estimate"].item(), 1.1]]
    )


def test_no_crossing_says_where_the_conclusion_holds(normal_runs):
    with pytest.warns(pmi.SearchWarning, match="Nothing is known for h from 0.02"):
        found = tipping(normal_runs, "x[4]", 3, bounds={"h": (0.02, 3.2)})
    assert found.sizes["crossing"] == 0
    assert "stays below 3" in found.attrs["conclusion"]
    assert found["unreliable_range"][0, 1] < found["reliable_range"][0, 0] < 0.4
    assert found["reliable_range"][0, 1] == 3.2


def test_two_crossings(normal_runs):
    found = tipping(normal_runs, "log_bf", HEIGHT - 0.4)
    roots = [
        optimize.brentq(lambda h: FAMILY.log_m(h) - FAMILY.log_m(PEAK) + 0.4, *ends)
        for ends in ((0.4, PEAK), (PEAK, 3.2))
    ]
    assert list(found["rising"]) == [True, False]
    assert_within(found["estimate"], roots, found["mcse"])


def test_a_graze_is_one_marked_entry(normal_runs):
    with pytest.warns(pmi.SearchWarning, match="grazes"):
        found = tipping(normal_runs, "log_bf", HEIGHT)
    assert list(found["reliable"]) == [False]
    assert abs(found["estimate"].item() - PEAK) < 0.2


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["x"], {}, "5 elements"),
        (["y"], {}, "no variable 'y'"),
        (["log_bf"], {"quantile": 0.5}, "no quantile"),
        (["x[0]"], {"bounds": {"h": 1}}, "low, high"),
    ],
)
def test_bad_arguments(normal_runs, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        tipping(normal_runs, *arguments, **options)


@pytest.mark.slow
def test_the_weights_of_the_tipmap_example():
    shares, mu = np.array([0.7717324, 0.2282676]), np.array([1.4522222, 1.3625788, 0])
    sigma = np.array([0.2508704, 0.5793548, 5.42])

    def chance(w):
        mass = np.append(w * shares, 1 - w) * stats.norm.pdf(1.02, mu, np.hypot(sigma, 1.4))
        precision = sigma**-2 + 1.4**-2
        return mass @ stats.norm.cdf((mu / sigma**2 + 1.02 / 1.4**2) / precision**0.5) / mass.sum()

    with pm.Model():
        w = pm.Data("w", 0.5)
        effect = pm.NormalMixture("effect", pm.math.concatenate([w * shares, [1 - w]]), mu, sigma)
        pm.Normal("estimate", effect, 1.4, observed=1.02)
        options = {"chains": 2, "cores": 1, "draws": 5000, "random_seed": 1, "progressbar": False}
        runs = pmi.sample({"w": [0.0, 0.5]}, target_accept=0.95, **options)
        for level, published in {0.8: 0.05090, 0.9: 0.27354, 0.95: 0.50934, 0.975: 0.70825}.items():
            root = optimize.brentq(lambda w, level=level: chance(w) - level, 0, 1)
            assert root == pytest.approx(published, abs=1e-5)
            found = runs.multiis.tipping_points({"w": (0, 1)}, lambda d: d["effect"] > 0, level)
            assert found.sizes["crossing"] == 1
            assert_within(found["estimate"], root, found["mcse"])


@pytest.mark.slow
def test_intervals_cover():
    scores = coverage.question_scores(FAMILY, 0.5, 30)
    assert_covers(scores[["change", "shift", "averaged mean"]])
    # The others have one interval in each repeat, and so a binomial standard error.
    assert (scores.mean() > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 30)).all()
