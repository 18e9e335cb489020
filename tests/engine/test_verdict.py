"""Each number is right within its standard error, or marked with a reason."""

import numpy as np
import pytest
import xarray as xr

import pymc_multiis as pmi
from tests.benchmarks import coverage
from tests.exact import Inclusion, NormalMeans, PoissonRates, as_fit, assert_within

FAMILY = NormalMeans()


def assert_covers(scores):
    """The mean coverage is within three of its standard errors of 93-97%."""
    assert (scores.mean() + 3 * scores.sem() > 0.93).all(), scores.mean()
    assert (scores.mean() - 3 * scores.sem() < 0.97).all(), scores.mean()


@pytest.mark.parametrize(
    ("family", "rho"), [(FAMILY, 0.9), (PoissonRates(), -0.3), (Inclusion(), 0.5)]
)
@pytest.mark.slow
def test_intervals_cover(family, rho):
    assert_covers(coverage.repeat(family, rho, 40))


def test_errors_for_independent_draws_fail_that_check():
    with pytest.raises(AssertionError):
        assert_covers(coverage.repeat(FAMILY, 0.9, 20, pmi.Estimator(se="bm", batch_size=2)))


@pytest.mark.parametrize("options", [coverage.OPTIONS[i] for i in (4, 7, 11)], ids=str)
def test_other_estimators_cover(options):
    assert_covers(coverage.option_scores(options, 15))


def test_extrapolation_is_right_or_marked():
    table = coverage.extrapolation(30)
    assert (table.loc[[0.5, 0.6, 0.7], "reliable"] >= 0.95).all()
    assert (table.loc[[0.05, 2.5, 4], "reliable"] == 0).all()
    # Three binomial standard errors above 10%.
    assert table["log BF missed and reliable"].max() < 0.1 + 3 * np.sqrt(0.09 / 30)


def test_one_warning_names_the_points_and_the_remedy(normal_runs):
    with pytest.warns(pmi.WeightWarning, match="2 of 3.*h = 0.02.*Fit the model near h") as seen:
        sweep = FAMILY.sweep(normal_runs, [0.02, 0.03, 1])
    assert len(seen) == 1
    assert seen[0].filename.endswith("exact.py")
    assert list(sweep["reliable"]) == [False, False, True] == list(~sweep["extrapolated"])
    assert [bool(text) for text in sweep["reason"].values] == [True, True, False]
    assert sweep["diagnostics/failed"].sel(cause="low_ess", h=0.02)


def test_an_unreliable_baseline_marks_the_bayes_factors_alone(normal_runs):
    with pytest.warns(pmi.WeightWarning, match="baseline h = 0.02"):
        sweep = FAMILY.sweep(normal_runs, [1, 2], baseline={"h": 0.02})
    assert not sweep["reliable"].any()
    assert sweep["diagnostics/reliable_expectations"].all()


def location(draws, m):
    return -0.5 * (draws["x"] - m) ** 2


def located(centres, seed=1):
    rng = np.random.default_rng(seed)
    return [as_fit(x=rng.normal(m, size=(2, 1000))) for m in centres]


def test_groups_without_overlap_are_cut_off_and_the_rest_unharmed():
    centres = [0, 1, 40, 41]
    runs = pmi.combine(located(centres), {"m": centres}, log_density=location)
    with pytest.warns(pmi.OverlapWarning, match="near m = 6.3"):
        sweep = runs.multiis.sweep({"m": [0.5, 40.5]}, log_density=location)
    assert list(sweep["reliable"]) == [True, False]
    assert not np.isfinite(sweep["mcse_log_bf"][1])
    assert_within(sweep["mean/x"], sweep["m"], sweep["mcse_mean/x"])
    alone = pmi.combine(located(centres)[:2], {"m": [0, 1]}, log_density=location)
    expected = alone.multiis.sweep({"m": [0.5]}, log_density=location)
    for name in ("log_bf", "mcse_log_bf"):
        np.testing.assert_allclose(sweep[name][0], expected[name][0])
    with pytest.warns(pmi.OverlapWarning):
        assert list(runs.multiis.ratios()["reliable"]) == [True, True, False, False]


def test_thin_overlap_is_marked_though_the_error_is_finite():
    runs = pmi.combine(located([0, 5.5]), {"m": [0, 5.5]}, log_density=location)
    with pytest.warns(pmi.OverlapWarning):
        ratios = runs.multiis.ratios()
    assert_within(ratios["log_bf"][1], 0, ratios["mcse_log_bf"][1])
    assert not ratios["reliable"][1]


@pytest.mark.parametrize("skeleton", [[1, 2], [2]])
def test_support_beyond_every_run_is_marked(skeleton):
    def density(draws, h):
        return np.where((draws["x"] > 0) & (draws["x"] < h), 0.0, -np.inf)

    rng = np.random.default_rng(3)
    fits = [as_fit(x=rng.uniform(0, h, (2, 1000))) for h in skeleton]
    runs = pmi.combine(fits, {"h": skeleton}, log_density=density)
    with pytest.warns(pmi.SupportWarning, match=r"\['x'\].*at h = 3"):
        sweep = runs.multiis.sweep({"h": [0.7, 1.5, 2, 2.05, 3]}, log_density=density)
    assert list(sweep["reliable"]) == [True, True, True, False, False]
    good = sweep.isel(h=slice(3))
    assert_within(good["log_bf"], np.log(good["h"] / skeleton[0]), good["mcse_log_bf"])


def test_a_gap_in_the_support_inside_the_hull_is_marked():
    def density(draws, h):
        return np.where(np.abs(draws["x"] - h) < 1, 0.0, -np.inf)

    rng = np.random.default_rng(4)
    fits = [as_fit(x=rng.uniform(h - 1, h + 1, (2, 1000))) for h in (0, 3)]
    runs = pmi.combine(fits, {"h": [0, 3]}, log_density=density)
    with pytest.warns(pmi.SupportWarning):
        sweep = runs.multiis.sweep({"h": [0, 0.3]}, log_density=density)
    assert list(sweep["reliable"]) == [True, False]


OWN_FAULTS = ["too short", "stuck", "unconverged", "divergent"]


def faulty(kind, sound):
    """The first `sound` runs, and one at h = 3.2 with a fault."""
    rng = np.random.default_rng(5)
    fits = FAMILY.fits(rng)
    x = fits[3]["posterior/x"].values
    if kind == "too short":
        fits[3] = as_fit(x=FAMILY.chains(rng, 3.2, 0.98))
    elif kind == "stuck":
        x[0] = x[0, 0]
    elif kind == "unconverged":
        x[0, :, 2] += 1.5
    elif kind == "at odds with the density":
        fits[3] = as_fit(x=FAMILY.chains(rng, 1.7))
    else:
        diverging = np.arange(4000).reshape(4, -1) % 50 == 7
        fits[3]["sample_stats"] = xr.DataTree(
            xr.Dataset({"diverging": (("chain", "draw"), diverging)})
        )
    return FAMILY.combine([*fits[:sound], fits[3]], [*FAMILY.skeleton[:sound], 3.2])


@pytest.mark.parametrize("kind", [*OWN_FAULTS, "at odds with the density"])
@pytest.mark.filterwarnings(
    "ignore::pymc_multiis.WeightWarning", "ignore::pymc_multiis.OverlapWarning"
)
def test_faulty_runs_are_named(kind):
    with pytest.warns(pmi.RunWarning, match=f"h = 3.2 are {kind}"):
        sweep = FAMILY.sweep(faulty(kind, 1 if kind in OWN_FAULTS else 3), [3.0])
    assert kind in sweep["reason"].item()
    assert not sweep["diagnostics/reliable_expectations"].any()


@pytest.mark.parametrize("kind", OWN_FAULTS)
def test_a_faulty_run_is_left_out_where_the_others_can_answer(kind):
    grid, runs = np.array([0.6, 1.5, 2.0]), faulty(kind, 3)
    with pytest.warns(pmi.RunWarning, match=f"h = 3.2 are {kind}.*left out"):
        sweep = FAMILY.sweep(runs, grid)
    assert sweep["reliable"].all()
    assert list(sweep["skeleton/run_left_out"]) == [False, False, False, True]
    assert_within(sweep["log_bf"], FAMILY.log_m(grid) - FAMILY.log_m(0.4), sweep["mcse_log_bf"])
    assert_within(sweep["mean/x"], FAMILY.posterior(grid).mean(), sweep["mcse_mean/x"])
    with pytest.warns(pmi.RunWarning, match="left out"):
        assert list(runs.multiis.ratios()["reliable"]) == [True, True, True, False]


def test_an_unconverged_run_is_not_told_to_add_a_point():
    runs = FAMILY.combine([faulty("unconverged", 1).multiis.run(1)], [3.2])
    with pytest.warns(pmi.RunWarning, match="sample longer") as seen:
        FAMILY.sweep(runs, [0.1, 3.0])
    assert not [warning for warning in seen if "Fit the model" in str(warning.message)]


def test_divergences_count_by_their_share_and_by_their_weight():
    x = FAMILY.chains(np.random.default_rng(6), 1.6)
    nearest_zero = (x**2).sum(axis=2) < np.quantile((x**2).sum(axis=2), 0.004)
    runs = FAMILY.combine([{"x": x, "divergent__": nearest_zero}], [1.6])
    with pytest.warns(pmi.RunWarning, match="divergent"):
        sweep = FAMILY.sweep(runs, [0.85, 1.6])
    assert list(sweep["reliable"]) == [False, True]
    assert sweep["reason"][0] == "runs divergent"
    with pytest.warns(pmi.WeightWarning, match="baseline"):
        against = FAMILY.sweep(runs, [1.6], baseline={"h": 0.85})
    assert against["reason"].item() == "unreliable baseline"


def test_fits_that_share_a_seed_are_reported():
    fits = [located([m], seed=7)[0] for m in (0, 1)]
    with pytest.warns(pmi.RunWarning, match="share a random seed"):
        runs = pmi.combine(fits, {"m": [0, 1]}, log_density=location)
    with pytest.warns(pmi.RunWarning, match="not independent"):
        runs.multiis.ratios()


def test_the_same_runs_cannot_pass_for_both_stages(normal_runs):
    with pytest.warns(pmi.RunWarning, match="not independent"):
        FAMILY.sweep(normal_runs, [1], estimator=pmi.Estimator(stage1=normal_runs))


def test_a_stale_deterministic_of_another_sampler_is_noticed(normal_fits):
    pairs = zip((fit["posterior/x"].values for fit in normal_fits), FAMILY.skeleton, strict=True)
    runs = FAMILY.combine([as_fit(x=x, z=x / h, square=x**2) for x, h in pairs])
    with pytest.warns(pmi.ModelWarning, match=r"Left out.*\['z'\]"):
        assert list(FAMILY.sweep(runs, [1])["mean"].data_vars) == ["x", "square"]
    for options in ({"var_names": "z"}, {"quantities": {"q": lambda draws: draws["z"]}}):
        with pytest.raises(ValueError, match=r"\['z'\]"):
            FAMILY.sweep(runs, [1], **options)


def test_an_undefined_quantity_is_reported(normal_runs):
    quantities = {"q": lambda draws: np.where(draws["x"][:, 0] > 0, np.nan, 1)}
    with pytest.warns(pmi.ModelWarning, match=r"\['q'\] are NaN"):
        assert FAMILY.sweep(normal_runs, [1], quantities=quantities)["mean/q"].isnull().all()
