"""Whole groups are left out of outcomes with gaps, of panels, and of effects that reach others."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import special, stats

import pymc_multiis as pmi
from tests.exact import assert_within

QUIET = {"progressbar": False}


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize("gaps", [[3], [3, 17]])
def test_a_symbolic_family_with_missing_values(gaps):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(4), 6)
    y = rng.weibull(2, 24) * np.exp(np.array([0, 0.1, -0.1, 0.6])[site])
    y[gaps] = np.nan
    with pm.Model(coords={"row": range(24)}) as model:
        pm.Weibull("y", 2, pm.Gamma("rate", 3, 1) ** -0.5, observed=y, dims="row")
    # The squares are exponential with that rate, whose posterior is therefore a gamma.
    counts, sums = np.bincount(site, ~np.isnan(y)), np.bincount(site, np.nan_to_num(y**2))
    rate = rng.gamma(3 + counts.sum(), 1 / (1 + sums.sum()), (4, 1000))
    filled = rate[..., None] ** -0.5 * rng.weibull(2, (4, 1000, len(gaps)))
    fit = {"rate": rate, "y_unobserved": filled}
    found = pmi.leave_out(fit, site, observed="y", model=model, var_names="rate", **QUIET)
    assert found["reliable"].all()
    exact = (3 + counts.sum() - counts) / (1 + sums.sum() - sums)
    assert_within(found["mean/rate"], exact, found["mcse_mean/rate"])


def test_a_panel_of_series_loses_whole_subjects_only():
    y = np.random.default_rng(0).normal(0.5, 1, (5, 4)).cumsum(axis=1)

    def walks(mu, size):
        return pm.Normal.dist(mu, 1, size=(5, 4)).cumsum(-1)

    with pm.Model(coords={"subject": range(5), "t": range(4)}) as model:
        pm.CustomDist("y", pm.Normal("mu"), dist=walks, observed=y, dims=("subject", "t"))
    fit = {"mu": np.random.default_rng(1).normal(y[:, -1].sum() / 21, 21**-0.5, (4, 1000))}
    found = pmi.leave_out(fit, "subject", model=model, **QUIET)
    assert_within(found["mean/mu"], (y[:, -1].sum() - y[:, -1]) / 17, found["mcse_mean/mu"])
    for by in ("t", None):
        with pytest.raises(ValueError, match="not independent"):
            pmi.leave_out(fit, by, model=model, **QUIET)


@pytest.mark.filterwarnings("ignore::pymc_multiis.WeightWarning")
def test_an_effect_that_reaches_another_group_through_a_comparison_is_shared():
    y, rng = np.array([0.2, 1.6, -0.4]), np.random.default_rng(0)
    with pm.Model() as model:
        a = pm.Normal("a", shape=3)
        pm.Normal("y", a + np.array([0, 1.0, 0]) * (a[0] > 0), observed=y)
    # Given its sign, the first effect's posterior is a truncated normal, and the second's a normal.
    second = stats.norm.pdf(y[1], [0, 1], 2**0.5)
    below = special.ndtr(-y[0] / 2 / 0.5**0.5)
    chances = second * [below, 1 - below]
    above = rng.random((4, 1000)) < chances[1] / chances.sum()
    u = np.where(above, rng.uniform(below, 1, above.shape), rng.uniform(0, below, above.shape))
    draws = rng.normal(y / 2, 0.5**0.5, (4, 1000, 3))
    draws[..., 0], draws[..., 1] = stats.norm.ppf(u, y[0] / 2, 0.5**0.5), draws[..., 1] - above / 2
    found = pmi.leave_out({"a": draws}, model=model, var_names="a", **QUIET)
    exact = (2 / np.pi) ** 0.5 * (second[1] - second[0]) / second.sum()
    assert_within(found["mean/a"][0, 0], exact, found["mcse_mean/a"][0, 0])


@pytest.mark.parametrize("family", [pm, pmd])
@pytest.mark.parametrize("years", [3, 4])
@pytest.mark.parametrize("by", ["region", "index"])
def test_an_index_may_run_along_the_second_axis_of_a_panel(family, years, by):
    rng, region = np.random.default_rng(0), np.array([0, 0, 1, 1])
    y = rng.normal(2.0 * region, 1, (years, 4))
    with pm.Model(coords={"year": range(years), "unit": range(4), "region": range(2)}) as model:
        effects = family.Normal("a", dims="region")[family.Data("index", region, dims="unit")]
        observed = family.Data("values", y, dims=("year", "unit"))
        family.Normal("y", effects, 1, observed=observed, dims=("year", "unit"))
    precision = 2 * years + 1
    means = np.bincount(region, y.sum(axis=0)) / precision
    fit = {"a": rng.normal(means, precision**-0.5, (4, 1000, 2))}
    found = pmi.leave_out(fit, by, model=model, var_names="a", **QUIET)
    assert_within(found["mean/a"], means * (1 - np.eye(2)), found["mcse_mean/a"])
