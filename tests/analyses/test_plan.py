"""Planning the draws that a target needs."""

import numpy as np
import pytest

import pymc_multiis as pmi
from tests.engine.test_verdict import located, location
from tests.exact import NormalMeans, as_fit

FAMILY = NormalMeans()
DENSITY = {"log_density": FAMILY.log_density}
GRID = {"h": np.geomspace(0.4, 3.2, 15)}


@pytest.mark.parametrize(
    ("target", "options"),
    [(0.012, {}), (0.006, {"var_names": ["x"]}), (0.03, {"estimator": pmi.Estimator(stage1=0.8)})],
)
def test_sampling_what_a_plan_asks_for_meets_the_target(target, options):
    rng, rhos = np.random.default_rng(6), (0.7, 0.0, 0.3, 0.0)

    def sample(lengths):
        settings = zip(FAMILY.skeleton, rhos, lengths, strict=True)
        return FAMILY.combine([as_fit(x=FAMILY.chains(rng, h, r, (4, n))) for h, r, n in settings])

    plan = sample([1000] * 4).multiis.plan(GRID, target_mcse=target, **DENSITY, **options)
    assert plan["more_draws_help"]
    assert plan["draws"].sum() < 0.95 * plan["equal_draws"].sum()
    for name in ("draws", "equal_draws"):
        sweep = FAMILY.sweep(sample(plan[name].values), GRID, quantiles=[], **options)
        errors = sweep["mcse_mean/x" if "var_names" in options else "mcse_log_bf"]
        assert errors.max() == pytest.approx(target, rel=0.2)


def test_a_plan_names_the_point_that_would_help():
    runs = pmi.combine(located([0, 3.5]), {"m": [0, 3.5]}, log_density=location)
    plan = runs.multiis.plan({"m": np.linspace(0, 3.5, 15)}, target_mcse=0.02, log_density=location)
    assert plan["new_point"].item() == pytest.approx(1.75, abs=0.5)
    assert plan["new_point_saving"] > 0.1


def test_a_plan_says_when_more_draws_cannot_help():
    runs = pmi.combine(located([0, 30]), {"m": [0, 30]}, log_density=location)
    with pytest.warns(pmi.OverlapWarning):
        plan = runs.multiis.plan({"m": [0, 30]}, target_mcse=0.02, log_density=location)
    assert not plan["more_draws_help"]
    assert plan["draws"].isnull().all()
    assert plan["new_point"].item() == 15
    runs = FAMILY.combine(FAMILY.fits(np.random.default_rng(7), [0.4, 0.8]), [0.4, 0.8])
    with pytest.warns(pmi.WeightWarning):
        plan = runs.multiis.plan({"h": [0.5, 4]}, target_mcse=0.02, **DENSITY)
    assert "heavy" in plan["reason"].item()
    assert plan["new_point"].item() == 4
