"""After an interrupt, nutpie fills the shorter chains with NaN. Draws are exact."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_multiis as pmi
from pymc_multiis.runs.runs import Runs
from tests.exact import assert_within


@pytest.mark.parametrize(
    ("lengths", "kept"), [([1000, 900, 950, 990], (4, 900)), ([1000, 980, 40, 0], (2, 980))]
)
def test_the_largest_block_of_draws_is_used(lengths, kept):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=2.0)
    draws = np.random.default_rng(0).normal(1, 0.5**0.5, (4, 1000))
    draws[np.arange(1000) >= np.array(lengths)[:, None]] = np.nan
    groups = {"posterior": {"mu": draws}, "sample_stats": {"diverging": np.isnan(draws)}}
    labels = {"chain": range(4), "draw": range(1000)}
    fit = xr.DataTree.from_dict(
        {
            name: xr.Dataset({n: (tuple(labels), x) for n, x in group.items()}, labels)
            for name, group in groups.items()
        }
    )
    with pytest.warns(pmi.RunWarning, match=f"The first {kept[1]} are used"):
        runs = pmi.combine([fit], {"mu__sigma": 1.0}, model=model)
    assert Runs.read(runs).shapes == [kept]
    sweep = pmi.sweep(runs, {"mu__sigma": [0.5]}, model=model, progressbar=False)
    assert sweep["reliable"].all()
    assert_within(sweep["mean/mu"], 0.4, sweep["mcse_mean/mu"])
