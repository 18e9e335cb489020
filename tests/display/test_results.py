"""The summary of every result that is not a sweep, before and after saving."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_multiis as pmi
from pymc_multiis import compat
from pymc_multiis.diagnostics import causes
from tests.exact import NormalMeans, as_fit, assert_within, two_scale_density, two_scale_runs

FAMILY = NormalMeans()
SKELETON = np.array(FAMILY.skeleton)
DENSITY = {"log_density": FAMILY.log_density}
pytestmark = [
    pytest.mark.usefixtures("in_tmp"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata"),
]


def whole_density(draws, h):
    x = draws["x"]
    return (stats.norm.logpdf(x, 0, h) + stats.norm.logpdf(FAMILY.y, x)).sum(axis=1)


def evidence_at(fit, h):
    return pmi.evidence(fit, log_density=lambda draws: whole_density(draws, h), random_seed=1)


@pytest.fixture(scope="module")
def results(normal_fits, normal_runs):
    of, box = normal_runs.multiis, {"h": (0.4, 3.2)}
    narrow, wide = (evidence_at(normal_fits[i], SKELETON[i]) for i in (0, 2))
    with pytest.warns(pmi.WeightWarning):
        blocked = of.plan({"h": [0.02, 1]}, target_mcse=0.01, **DENSITY)
    with pytest.warns(pmi.SearchWarning):
        unsure = of.tipping_points({"h": (0.02, 3.2)}, lambda d: d["x"][:, 4] ** 2, 0.02, **DENSITY)
    return {
        "evidence": narrow,
        "evidence of runs": pmi.evidence(normal_runs, log_density=whole_density, random_seed=1),
        "bayes_factor": pmi.bayes_factor(wide, narrow),
        "compare": pmi.compare({"narrow": narrow, "wide": wide}),
        "crossing": of.tipping_points(box, "x[4]", 1.1, **DENSITY),
        "no crossing": of.tipping_points(box, "x[4]", 3, **DENSITY),
        "unsure crossing": unsure,
        "empirical_bayes": of.empirical_bayes(box, **DENSITY),
        "ratios": of.ratios(),
        "overlap": of.overlap(),
        "plan": of.plan({"h": [0.5, 1, 3]}, target_mcse=0.01, **DENSITY),
        "blocked plan": blocked,
        "runs": normal_runs,
        "resample": of.resample({"h": 1.1}, random_seed=1, **DENSITY),
    }


def test_an_evidence_has_a_row_for_each_run(results):
    one, several = (pmi.summary(results[name]) for name in ("evidence", "evidence of runs"))
    assert_within(one["log_evidence"], [FAMILY.log_m(0.4)], one["mcse_log_evidence"])
    assert_within(several["log_evidence"], FAMILY.log_m(SKELETON), several["mcse_log_evidence"])
    assert (several.index.name, list(several.index)) == ("h", list(SKELETON))
    assert list(several.columns) == ["log_evidence", "mcse_log_evidence", "reliable"]
    part = pmi.summary(results["evidence of runs"].sel(skeleton=2))
    pd.testing.assert_frame_equal(part, several.loc[[1.6]])


def test_a_comparison_keeps_its_numbers_and_its_note(results):
    given = results["compare"].copy()
    given.attrs["note"] = "Shared priors."
    table = pmi.summary(given)
    pd.testing.assert_frame_equal(pd.DataFrame(table), given.drop(columns="reason"))
    odds = np.exp(FAMILY.log_m(1.6) - FAMILY.log_m(0.4))
    assert_within(table["probability"], np.array([odds, 1]) / (1 + odds), table["mcse_probability"])
    assert repr(table).endswith("\nShared priors.")


def test_tipping_points_come_with_their_conclusion(results):
    table = pmi.summary(results["crossing"])
    # The posterior mean is 2.2 h^2 / (1 + h^2), which rises through 1.1 at h = 1.
    assert_within(table.loc["h", "estimate"], 1, table.loc["h", "mcse"])
    assert table[["rising", "reliable"]].to_numpy().tolist() == [[True, True]]
    assert table.attrs["note"] == results["crossing"].attrs["conclusion"]
    none = pmi.summary(results["no crossing"])
    assert list(none.columns) == list(table.columns)
    assert repr(none).endswith(" stays below 3 for h from 0.4 to 3.2.")
    unsure = pmi.summary(results["unsure crossing"])
    assert not unsure["reliable"].any()
    assert list(unsure["reason"]) == list(results["unsure crossing"]["reason"].values)


def test_empirical_bayes_and_ratios_match_the_closed_form(results):
    row = pmi.summary(results["empirical_bayes"]).loc["h"]
    best = optimize.minimize_scalar(lambda h: -FAMILY.log_m(h), bounds=(0.4, 3.2)).x
    assert_within(row["estimate"], best, row["mcse"])
    assert_within(row["log_bf"], FAMILY.log_m(best) - FAMILY.log_m(0.4), row["mcse_log_bf"])
    assert (row["at_bound"], row["reliable"]) == (False, True)
    table, exact = pmi.summary(results["ratios"]), FAMILY.log_m(SKELETON) - FAMILY.log_m(0.4)
    assert_within(table["log_bf"], exact, table["mcse_log_bf"])
    assert_within(table["bf"], np.exp(exact), table["mcse_bf"])
    np.testing.assert_allclose(table["mcse_bf"] / table["bf"], results["ratios"]["mcse_log_bf"])


def test_an_estimate_is_shown_to_the_first_digit_of_its_mcse(results):
    best = results["empirical_bayes"].copy(deep=True)
    best["estimate"][:], best["mcse"][:] = 1.23456, 0.0312
    assert repr(pmi.summary(best)).splitlines()[2].split()[:3] == ["h", "1.23", "0.031"]
    assert pmi.summary(best).loc["h", "estimate"] == 1.23456
    assert pmi.summary(best, round_to=3).loc["h", "estimate"] == 1.235
    for estimate, mcse, shown in [(1.23456789, 1e-9, "1.2345679"), (1.234e-9, 2e-11, "1.23e-09")]:
        best["estimate"][:], best["mcse"][:] = estimate, mcse
        assert repr(pmi.summary(best)).splitlines()[2].split()[1] == shown


def test_a_plan_gives_its_draws_and_its_advice(results):
    plan, table = results["plan"], pmi.summary(results["plan"])
    assert table[["chains", "current_draws"]].to_numpy().tolist() == [[4, 500]] * 4
    for name in ("draws", "equal_draws"):
        np.testing.assert_array_equal(table[name], plan[name])
    assert f"now {plan['max_mcse'].item():.2g}." in table.attrs["note"]
    saving = plan.assign(new_point=("hyperparameter", [0.6]), new_point_saving=0.25)
    assert repr(pmi.summary(saving)).endswith("A run at h = 0.6 would save 25% of the draws.")
    note = pmi.summary(results["blocked plan"]).attrs["note"]
    reasons = f"{causes.UNSEARCHED_TAIL.reason}; too few effective draws"
    assert f"would not help ({reasons})" in note
    assert note.endswith("Add a run at h = 0.02.")


def test_the_rows_of_the_overlap_are_the_draws_of_each_run():
    rng = np.random.default_rng(1)
    fits = [as_fit(x=FAMILY.chains(rng, h, shape=(2, n))) for h, n in ((1, 900), (1, 300))]
    # Runs at one point cannot be told apart, so a draw is taken for each by its share of the draws.
    overlap = FAMILY.combine(fits, [1, 1]).multiis.overlap()
    for given in (overlap, overlap.T):
        table = pmi.summary(given)
        np.testing.assert_allclose(table, [[0.75, 0.25]] * 2)
        assert repr(table).splitlines()[-1].split() == ["1", "1", "0.750", "0.250"]


def test_runs_are_counted():
    rng = np.random.default_rng(1)
    first, second = (FAMILY.chains(rng, h, shape=s) for h, s in ((1, (2, 300)), (2, (3, 200))))
    diverged = as_fit(diverging=np.arange(600).reshape(2, 300) < 7)["posterior"]
    fits = [as_fit(x=first).assign(sample_stats=diverged), as_fit(x=second)]
    table = pmi.summary(FAMILY.combine(fits, [1, 2]))
    assert table.to_csv().split() == [
        "skeleton,h,chains,draws,divergences",
        "0,1.0,2,300,7",
        "1,2.0,3,200,",
    ]


def test_several_hyperparameters_and_arrays_label_the_rows():
    runs = two_scale_runs(1, (1.0, 1.5))
    table = pmi.summary(runs.multiis.ratios())
    assert list(table.index) == [(1, 1), (1, 1.5), (1.5, 1), (1.5, 1.5)]
    vectors = pmi.combine(
        runs,
        [{"scale": point} for point in table.index],
        log_density=lambda draws, scale: two_scale_density(draws, *scale),
    )
    again = pmi.summary(vectors.multiis.ratios())
    assert again.index.names == ["scale[0]", "scale[1]"]
    assert again.index.equals(table.index)
    assert pmi.summary(vectors).index[2] == (2, 1.5, 1)
    assert list(pmi.summary(vectors.multiis.overlap()).index) == [0, 1, 2, 3]


def test_a_resampled_fit_matches_the_posterior_there(results):
    fit, exact = results["resample"], FAMILY.posterior(1.1)
    table, tail = pmi.summary(fit), (1 - compat.interval_probability()) / 2
    expected = [exact.mean(), exact.std(), exact.ppf(tail), exact.isf(tail)]
    for name, value in zip(table.columns[:4], expected, strict=True):
        assert_within(table[name], value, table[f"mcse_{name}"])
    attrs, size = fit.posterior.attrs, fit.posterior.sizes["draw"]
    # The standard errors of a normal sample. Their estimates vary by up to a fifth.
    error = exact.std() * np.sqrt(1 / attrs["importance_ess"] + 1 / size)
    of_quantile = np.sqrt(tail * (1 - tail)) / stats.norm.pdf(stats.norm.ppf(tail))
    for name, factor in zip(table.columns[4:8], [1, 0.5**0.5, *[of_quantile] * 2], strict=True):
        assert (table[name] / error).mean() == pytest.approx(factor, rel=0.2)
    row = table.loc["x[3]"]
    assert row["mean"] == pytest.approx(fit.posterior["x"][..., 3].mean().item())
    assert list(row["ess":]) == [attrs["importance_ess"], attrs["pareto_k"], True]
    part = pmi.summary(fit, "^x", filter_vars="regex", coords={"x_dim_0": 3})
    pd.testing.assert_frame_equal(part, table.loc[["x[3]"]])


def test_an_unreliable_resampled_fit_says_so(normal_runs):
    with pytest.warns(pmi.WeightWarning):
        fit = normal_runs.multiis.resample({"h": 0.03}, random_seed=1, **DENSITY)
    assert not pmi.summary(fit)["reliable"].any()


@pytest.mark.parametrize(("write", "suffix"), [("to_netcdf", "nc"), ("to_zarr", "zarr")])
def test_every_result_has_the_same_table_after_saving(results, write, suffix):
    for name, result in results.items():
        expected, path = pmi.summary(result), f"{name}.{suffix}"
        stored = result.to_xarray() if name == "compare" else compat.as_tree(result) or result
        getattr(stored, write)(path)
        openers = [xr.open_datatree]
        if not isinstance(stored, xr.DataTree):
            openers.append(xr.open_dataset)
        if isinstance(stored, xr.DataArray):
            openers.append(xr.open_dataarray)
        for opener in openers:
            with opener(path) as reopened:
                table = pmi.summary(reopened)
            assert (table.to_csv(), repr(table)) == (expected.to_csv(), repr(expected)), name


def test_arguments_that_do_not_apply_are_refused(results):
    for name, arguments, message in [
        ("evidence", {"var_names": "x"}, "an evidence takes no var_names"),
        ("runs", {"coords": {"h": 1}, "kind": "report"}, "runs takes no coords or kind"),
        ("crossing", {"reference": 1}, "tipping points takes no reference"),
        ("resample", {"kind": "sensitivity"}, "resampled fit takes no kind"),
        ("resample", {"var_names": "z"}, "no variable 'z'"),
        ("plan", {"round_to": "some"}, "round_to must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmi.summary(results[name], **arguments)


def test_what_is_no_result_gets_a_remedy(normal_fits, normal_runs, results):
    for fit in (normal_fits[0], normal_runs.multiis.run(0)):
        with pytest.raises(TypeError, match=r"pmi\.screen.*az\.summary"):
            pmi.summary(fit)
    for tree in (normal_runs, FAMILY.sweep(normal_runs, [1])):
        with pytest.raises(TypeError, match=r"only the root.*open_datatree"):
            pmi.summary(tree.to_dataset())
    for other in ("sweep.nc", pd.DataFrame({"x": [1]}), results["ratios"]["cov_log_bf"], None):
        with pytest.raises(TypeError, match="not a sweep"):
            pmi.summary(other)
    with pytest.raises(ValueError, match="Upgrade"):
        pmi.summary(results["evidence"].assign_attrs(multiis_format=99))
