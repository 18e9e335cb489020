"""What holds of every analysis, since all go through one engine."""

import inspect
import json
import logging
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.analyses import refine
from pymc_multiis.points.geometry import is_logarithmic
from tests.exact import NormalMeans, as_fit, assert_within

FAMILY, QUIET = NormalMeans(), {"progressbar": False}
ANALYSES = [
    "average",
    "empirical_bayes",
    "evidence",
    "leave_out",
    "overlap",
    "plan",
    "power_scale",
    "ratios",
    "refine",
    "report",
    "resample",
    "screen",
    "sweep",
    "tipping_points",
    "worst_case",
]


def normal_fit(seed=1):
    return as_fit(x=FAMILY.chains(np.random.default_rng(seed), 1.0))


def normal_model():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 1, shape=5), observed=FAMILY.y)
    return model


@pytest.mark.parametrize("name", ANALYSES)
def test_a_method_takes_the_arguments_of_its_function(name):
    function, method = getattr(pmi, name), getattr(pmi.MultiIS(None), name)
    own = list(inspect.signature(function).parameters.values())
    assert list(inspect.signature(method).parameters.values()) == own[1:]
    assert name in pmi.__all__


def test_a_function_and_its_method_give_the_same(normal_runs):
    options = {"bounds": {"h": (0.4, 3.2)}, "log_density": FAMILY.log_density}
    found = pmi.empirical_bayes(normal_runs, **options)
    xr.testing.assert_identical(found, normal_runs.multiis.empirical_bayes(**options))
    assert_within(found["estimate"], np.sqrt(np.mean(FAMILY.y**2) - 1), found["mcse"])


@pytest.fixture(scope="module")
def with_potential():
    """`NormalMeans`, with its likelihood written as a Potential."""
    with pm.Model() as model:
        pm.Potential("data", pm.logp(pm.Normal.dist(pm.Normal("x", 0, 1, shape=5)), FAMILY.y))
    return model


def test_every_cause_of_an_unreliable_evidence_is_among_the_diagnostics(with_potential):
    with pytest.warns(pmi.ModelWarning, match="lacks a constant.*'data'.*normalised="):
        sweep = pmi.sweep(
            normal_fit(), {"x__sigma": 0.8}, model=with_potential, evidence=True, **QUIET
        )
    failed = sweep["diagnostics/failed"].squeeze().to_series()
    assert list(failed.index[failed]) == ["missing_constant"]
    assert sweep["reason"].item() == "missing normalising constant"
    assert sweep["diagnostics/reliable_change"].all()


def test_every_way_to_an_evidence_can_vouch_for_a_potential(with_potential):
    fit, grid = normal_fit(), np.array([0.7, 1.0])
    options = {"model": with_potential, "normalised": "data"}
    own = pmi.evidence(fit, **options)
    assert_within(own["log_evidence"], FAMILY.log_m(1.0), own["mcse_log_evidence"])
    sweep = pmi.sweep(fit, {"x__sigma": grid}, evidence=True, **options, **QUIET)
    assert sweep["reliable"].all()
    assert_within(sweep["log_evidence"], FAMILY.log_m(grid), sweep["mcse_log_evidence"])

    other, level = pmi.evidence(normal_fit(2), **options), FAMILY.log_m(0.7) - FAMILY.log_m(1.0)
    search = {"bounds": {"x__sigma": (0.6, 0.9)}, "of": "log_bf", "value": level, "against": other}
    tips = pmi.tipping_points(fit, **search, **options)
    assert tips["reliable"].item()
    assert_within(tips["estimate"], 0.7, tips["mcse"])
    with pytest.warns(pmi.SearchWarning), pytest.warns(pmi.ModelWarning, match="lacks a constant"):
        assert not pmi.tipping_points(fit, **search, model=with_potential)["reliable"].any()
    with pytest.raises(ValueError, match=r"no Potential 'date'\. Did you mean 'data'"):
        pmi.sweep(fit, {"x__sigma": grid}, model=with_potential, normalised="date")


@pytest.mark.parametrize("names", [("a", "b", "c"), ("zebra", "a", "Ω"), ("1", "3", "2")], ids=str)
def test_the_spelling_of_a_label_changes_nothing(names):
    def sweep(names):
        scales = dict(zip(names, (1.0, 1.1, 1.2), strict=True))

        def density(draws, h, kind):
            return FAMILY.logp(draws["x"], h * scales[kind])

        points = [{"h": h, "kind": kind} for h, kind in zip((0.8, 1.2, 1.6), names, strict=True)]
        fits = FAMILY.fits(np.random.default_rng(1), [p["h"] * scales[p["kind"]] for p in points])
        runs = pmi.combine(fits, points, log_density=density)
        options = {"estimator": pmi.Estimator(weights="inverse_distance"), **QUIET}
        return pmi.sweep(runs, {"h": 1.0, "kind": names}, log_density=density, **options)

    found, exact = sweep(names), FAMILY.log_m(np.array([1.0, 1.1, 1.2])) - FAMILY.log_m(0.8)
    np.testing.assert_array_equal(found["log_bf"], sweep(("p", "q", "r"))["log_bf"])
    assert_within(found["log_bf"].squeeze(), exact, found["mcse_log_bf"].squeeze())


def test_refine_names_its_cap_on_steps(monkeypatch):
    monkeypatch.setattr(refine, "_MAX_STEPS", 1)
    options = {"model": normal_model(), "chains": 2, "target_mcse": 1e-9, **QUIET}
    with pytest.warns(pmi.SearchWarning, match="Stopped after 1 steps") as seen:
        pmi.refine(normal_fit(), {"x__sigma": [0.8, 0.9]}, **options)
    assert "max_draws" not in str(seen[0].message)


def test_a_warning_from_inside_a_decorated_function_points_at_the_call(normal_fits):
    pairs = zip((fit["posterior/x"].values for fit in normal_fits), FAMILY.skeleton, strict=True)
    runs = FAMILY.combine([as_fit(x=x, z=x / h) for x, h in pairs])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        line = inspect.currentframe().f_lineno + 1
        runs.multiis.sweep({"h": 1}, log_density=FAMILY.log_density, **QUIET)
    assert [(warning.filename, warning.lineno) for warning in seen] == [(__file__, line)]


@pytest.mark.parametrize("remote", [False, True], ids=["here", "on an executor"])
def test_a_shortcut_that_gives_way_is_logged_and_kept(normal_runs, remote, caplog):
    grid = np.linspace(0.5, 3, 60)
    assert FAMILY.sweep(normal_runs, grid).attrs["fallbacks"] == "[]"
    with ThreadPoolExecutor(1) as executor, caplog.at_level(logging.INFO, "pymc_multiis"):
        options = {"executor": executor if remote else None, "var_names": []}
        sweep = FAMILY.sweep(normal_runs, grid, estimator=pmi.Estimator(se="bartlett"), **options)
    (reason,) = json.loads(sweep.attrs["fallbacks"])
    assert reason.startswith("low-rank weights: control variates, lag windows")
    assert reason in caplog.text


@pytest.mark.parametrize(
    ("values", "expected"),
    [([1, 2, 4, 8], True), ([1, 2, 3, 4], False), ([0.5, 2], True), ([0, 9], False), ([3], False)],
)
def test_the_rule_for_a_log_scale(values, expected):
    assert is_logarithmic(np.array(values, float)) == expected


def test_power_scaling_from_the_model_needs_no_stored_groups():
    powers = {"prior_power": [1.2], "likelihood_power": [1.0, 1.3]}
    sweep = pmi.power_scale(normal_fit(), model=normal_model(), **powers, **QUIET).isel(
        prior_power=0
    )
    likelihood = sweep["likelihood_power"].values[:, None]
    exact = stats.norm(likelihood * FAMILY.y / (1.2 + likelihood), (1.2 + likelihood) ** -0.5)
    assert_within(sweep["mean/x"], exact.mean(), sweep["mcse_mean/x"])
    assert_within(sweep["sd/x"], exact.std(), sweep["mcse_sd/x"])
