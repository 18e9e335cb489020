"""The range over all widths, against a direct search of the closed form."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_multiis as pmi
from tests.benchmarks.worst_case import new_trial
from tests.exact import as_fit, assert_within
from tests.regression import Regression
from tests.widths import ManyPriors

QUIET = {"progressbar": False}


@pytest.mark.parametrize(
    ("count", "seed", "what"), [(4, 8, {"quantile": 0.025}), (6, 0, {"above": 0}), (10, 0, {})]
)
def test_the_extremes_are_those_of_a_direct_search(count, seed, what, tmp_path):
    case = ManyPriors(count, seed)
    model, (exact, widths) = case.model(), case.extremes(**what)
    of = model["b0"] > 0 if "above" in what else "b0"
    found = pmi.worst_case(case.fit(1), of, quantile=what.get("quantile"), model=model, **QUIET)
    assert found["reliable"].all()
    assert_within(found["estimate"], exact, found["mcse"])
    assert_within(
        [case.value(own, **what) for own in found["width"].values], exact, found["mcse"], 1
    )
    if "quantile" in what:
        assert 0.8 < widths[0, 0] < 1.3
        assert 0.8 < found["width"].sel(end="lowest", prior="b0") < 1.3
    found.to_netcdf(tmp_path / "worst.nc")
    with xr.open_dataset(tmp_path / "worst.nc") as again:
        assert pmi.summary(again).equals(pmi.summary(found))


def test_elements_of_one_array_move_apart_within_other_bounds():
    case = Regression(rows=8)
    options = {"widths": (0.1, 0.7), "by_element": True, "model": case.model(), **QUIET}
    found = pmi.worst_case(case.fit(), "beta[treated]", **options)
    means = [case.posterior(sigma=np.where(c, 0.7, 0.1))[0][1] for c in np.ndindex(2, 2, 2)]
    assert_within(found["estimate"], [min(means), max(means)], found["mcse"])


def test_a_hierarchical_scale_moves_a_quantile_that_no_normal_surrogate_sees():
    # The surrogate's guess is a matter of chance here, so one fit could pass by luck.
    fit, options, exact = new_trial(0.95)
    each = [pmi.worst_case(fit(repeat), **options, **QUIET) for repeat in range(8)]
    found = xr.concat(each, "repeat")
    assert (found["width"].sel(prior="tau", end="lowest") < 1).all()
    assert (found["width"].sel(prior="tau", end="highest") > 1).all()
    error = np.sqrt((found["mcse"] ** 2).mean("repeat") / len(each))
    assert_within(found["estimate"].mean("repeat"), exact, error)


def test_an_end_that_is_out_of_reach_is_marked_with_the_call_to_make():
    case = ManyPriors(4)
    options = {"widths": (0.01, 1), "estimator": pmi.Estimator(transport=False), **QUIET}
    with pytest.warns(pmi.WeightWarning, match=r"pmi.refine\(fit, \[\{'b0__width'"):
        found = pmi.worst_case(case.fit(1), "b0", model=case.model(), **options)
    assert not found["reliable"].all()


def test_flat_priors_and_wrong_widths_are_explained():
    fit = as_fit(x=np.random.default_rng(1).normal(size=(4, 500)))
    with pm.Model():
        pm.Normal("y", pm.Flat("x"), observed=0.0)
        with pytest.raises(ValueError, match="flat"):
            pmi.worst_case(fit, "x", **QUIET)
        with pytest.raises(ValueError, match="the least and the most"):
            pmi.worst_case(fit, "x", widths=(2, 0.5), **QUIET)
