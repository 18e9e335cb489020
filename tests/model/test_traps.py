"""What PyMC would let pass silently. Draws here are exact, or do not matter."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws, Effects
from tests.exact import NormalMeans, as_fit, assert_within

FAMILY = NormalMeans()
ORDERED = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 1]}
NARROW = pm.distributions.transforms.Interval(0, 3)
PATH = np.eye(3, k=1, dtype=int) + np.eye(3, k=-1, dtype=int)


def normal_means(y=FAMILY.y, noise=1.0, h=1.0):
    with pm.Model() as model:
        x = pm.Normal("x", pm.Data("centre", 0.0), pm.Data("h", h), shape=5)
        pm.Normal("y", x, noise, observed=y)
    return model


def effects(define):
    with pm.Model() as model:
        define(pm.Data("h", 1.0))
    return make_density(model, None, [{"h": 1.0}]).effects([])


@pytest.mark.parametrize(
    ("define", "missing"),
    [
        (lambda h: pm.ICAR("a", W=PATH, sigma=h), False),
        (lambda h: pm.ICAR("a", W=PATH, sigma=pm.HalfNormal("s", h)), True),
        (lambda h: pm.Normal("b", h * pm.ICAR("a", W=PATH), observed=np.ones(3)), False),
        (lambda h: pm.Normal("a", [0, 1], h, **ORDERED), True),
        (lambda h: pm.Normal("a", 0, h, shape=2, **ORDERED), False),
        (lambda h: pm.Normal("a", h, default_transform=pm.distributions.transforms.log), True),
        (lambda h: pm.HalfNormal("a", h), False),
        (lambda h: pm.TruncatedNormal("a", h, lower=-5), False),
        (lambda h: pm.TruncatedNormal("a", h, lower=-5, default_transform=NARROW), True),
    ],
)
def test_missing_constants_are_found_and_named(define, missing):
    assert ["'a'" in text for text in effects(define).missing] == ([True] if missing else [])


def test_a_missing_constant_marks_the_bayes_factors_and_not_the_expectations():
    rng = np.random.default_rng(1)

    def ordered(h, size):
        x = rng.normal([0, 1], h, (3 * size, 2))
        return x[x[:, 0] < x[:, 1]][:size]

    with pm.Model():
        pm.Normal("x", [0, 1], pm.Data("h", 1.0), **ORDERED)
        runs = pmi.combine([{"x": ordered(h, 3000)[None]} for h in (1, 2)], {"h": [1, 2]})
        with pytest.warns(pmi.ModelWarning, match="'x' is not renormalised"):
            sweep = runs.multiis.sweep({"h": 1.5})
    assert not sweep["reliable"].any()
    assert pmi.summary(sweep)["reliable"].all()
    assert_within(sweep["mean/x"], ordered(1.5, 1_000_000).mean(axis=0), sweep["mcse_mean/x"])
    with pytest.warns(pmi.ModelWarning):
        assert not runs.multiis.ratios()["reliable"].any()


def test_the_lkj_constant_is_right():
    def build(eta):
        with pm.Model() as model:
            pm.LKJCholeskyCov("c", n=2, eta=eta, sd_dist=pm.Exponential.dist(1), compute_corr=False)
        return model

    points, r = [{"eta": 2.0}, {"eta": 5.0}], np.array([0.3, -0.6])
    density = make_density(build, None, points)
    rows = density.rows(points, Draws({"c": np.column_stack([1 + 0 * r, r, np.sqrt(1 - r**2)])}))
    exact = stats.beta(5, 5).logpdf((1 + r) / 2) - stats.beta(2, 2).logpdf((1 + r) / 2)
    np.testing.assert_allclose(rows[1] - rows[0], exact, atol=1e-5)
    assert not density.effects(points).missing


def test_a_potential_counts_and_is_named(normal_fits):
    with pm.Model():
        x = pm.Flat("x", shape=5)
        pm.Potential("prior", pm.logp(pm.Normal.dist(0, pm.Data("h", 1.0)), x))
        pm.Normal("y", x, observed=FAMILY.y)
        runs = pmi.combine(normal_fits, {"h": FAMILY.skeleton})
        with pytest.warns(pmi.ModelWarning, match="Potential 'prior'"):
            sweep = runs.multiis.sweep({"h": 1.2})
    assert_within(sweep["log_bf"], FAMILY.log_m(1.2) - FAMILY.log_m(0.4), sweep["mcse_log_bf"])


def test_potentials_are_named_in_every_branch_and_beside_a_likelihood_potential():
    def build(h):
        with pm.Model() as model:
            x = pm.Normal("x")
            if h > 0:
                pm.Potential("ridge", -h * x**2)
        return model

    def constrained(h):
        x = pm.Normal("x", h)
        pm.Potential("positive", pm.math.switch(x > 0, 0, -np.inf))
        pm.Potential("likelihood", -(x**2))

    points = [{"h": 0.0}, {"h": 1.0}]
    make_density(build, None, points).check_domain(points)
    assert "'ridge'" in make_density(build, None, [{"h": 0.0}]).effects([{"h": 1.0}]).doubtful[0]
    assert "'positive'" in effects(constrained).missing[0]


def test_vouching_drops_the_doubts_about_those_potentials_alone():
    def define(h):
        x = pm.Normal("x", [0, 1], h, **ORDERED)
        pm.Deterministic("d", h * x)
        pm.Potential("cut", pm.math.switch(x > -9, 0, -np.inf))
        pm.Potential("ridge", -h * x**2)
        pm.Potential("ridge 2", -h * x**4)

    found = effects(define)
    (ordering, cut), (ridge, other) = found.missing, found.doubtful
    assert found.vouching_for(["cut"]) == Effects(["d"], [ordering], [ridge, other])
    assert found.vouching_for(["ridge", "x"]) == Effects(["d"], [ordering, cut], [other])
    assert found.vouching_for([]) == found == effects(define)


def test_vouching_keeps_the_notice_that_a_potential_was_dropped():
    with pm.Model() as model:
        h = pm.HalfNormal("h")
        pm.Potential("ridge", -(h**2))
        pm.Normal("x", 0, h)
    found = make_density(model, None, [{"h": 1.0}]).effects([])
    (notice,) = found.vouching_for(["ridge"]).doubtful
    assert "'ridge' acts only on a variable that is held fixed" in notice


def test_a_stale_variable_that_the_model_lacks_is_left_out_despite_a_short_run(normal_fits):
    draws = [fit["posterior/x"].values for fit in normal_fits]
    draws[3] = draws[3][:1, :30]
    fits = [{"x": x, "z": x / h} for x, h in zip(draws, FAMILY.skeleton, strict=True)]
    with normal_means():
        runs = pmi.combine(fits, {"h": FAMILY.skeleton})
        for analysis, group in ((pmi.sweep, "mean"), (pmi.resample, "posterior")):
            with (
                pytest.warns(pmi.RunWarning, match="h = 3.2 were left out"),
                pytest.warns(pmi.ModelWarning, match=r"\['z'\]"),
            ):
                assert list(analysis(runs, {"h": 0.6})[group].data_vars) == ["x"]


def test_a_resampled_fit_holds_a_fixed_variable_at_its_value(normal_fits):
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, pm.HalfNormal("h", 10), shape=5), observed=FAMILY.y)
        fit = pmi.combine(normal_fits, {"h": FAMILY.skeleton}).multiis.resample({"h": 1.2})
    assert (fit.posterior["h"] == 1.2).all()


def named_like_its_argument(h):
    with pm.Model() as model:
        pm.HalfNormal("h", h)
    return model


def minibatch(h):
    pm.Normal(
        "y", pm.Normal("x", 0, h), observed=pm.Minibatch(FAMILY.y, batch_size=2), total_size=5
    )


def hidden_bound(h):
    bounds = pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: (None, h))
    pm.Normal("x", default_transform=bounds)


@pytest.mark.parametrize(
    ("define", "skeleton", "message"),
    [
        (lambda h: pm.Normal("x", 0, h), {"hh": 1}, "Did you mean 'h'"),
        (lambda h: pm.Normal("x", 0, h.get_value()), {"h": [1, 2]}, "'h' has no effect"),
        (lambda h: pm.Normal("x", 0, h), {"h": [1, -1]}, "h = -1.*'x' needs sigma > 0"),
        (lambda h: pm.Normal("x", 0, h), [{"h": [1, 2]}], r"shape \(\) in the model"),
        (
            lambda h: pm.Normal("x", 0, pm.Data("n", np.int64(2))),
            {"n": [2, 2.9]},
            "'n'.*truncate 2.9",
        ),
        (minibatch, {"h": 1}, "'y' uses a Minibatch"),
        (hidden_bound, {"h": 1}, "transform of 'x'"),
    ],
)
def test_sampling_refuses_before_it_starts(define, skeleton, message, monkeypatch):
    monkeypatch.setattr("pymc_multiis.sampling.sample.run_tasks", None)
    with pm.Model():
        define(pm.Data("h", 1.0))
        with pytest.raises(ValueError, match=message):
            pmi.sample(skeleton)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda h: normal_means(), "no effect"),
        (lambda h: normal_means(h=h - 1.5), "'x' needs sigma > 0"),
        (lambda tau: normal_means(h=tau), "needs 'tau'"),
        (named_like_its_argument, "names both"),
        (lambda h: None, "must return the pm.Model"),
    ],
)
def test_bad_builders(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmi.sample({"h": [1, 2]}, model=build)


def test_sweep_checks_its_model(normal_fits):
    observed = xr.DataTree(xr.Dataset({"y": ("y_dim_0", FAMILY.y)}))
    fits = [fit.assign(observed_data=observed) for fit in normal_fits]
    runs = pmi.combine(fits, {"h": FAMILY.skeleton}, model=normal_means())
    moved = normal_means()
    moved["centre"].set_value(0.5)
    for model, grid, message in [
        (normal_means(y=FAMILY.y + 1), [1], "data 'y'"),
        (normal_means(noise=2.0), [1], "not the one that made"),
        (moved, [1], "not the one that made"),
        (normal_means(), [1, 0], "h = 0 is outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            runs.multiis.sweep({"h": grid}, model=model)
        assert model["h"].get_value() == 1
    with pytest.raises(ValueError, match="free variable 'x' is missing"):
        pmi.combine([as_fit(z=np.ones((1, 9)))], {"h": 1}, model=moved)


def test_the_grid_may_add_data_that_the_fits_recorded(normal_fits):
    recorded = xr.DataTree(xr.Dataset({"centre": 0.0}))
    with normal_means():
        runs = pmi.combine(
            [f.assign(constant_data=recorded) for f in normal_fits], {"h": FAMILY.skeleton}
        )
        sweep = runs.multiis.sweep({"h": 1.5, "centre": 0.1})
        back = runs.multiis.sweep({"h": 0.4}, baseline={"h": 1.5, "centre": 0.1})
    assert back["log_bf"].item() == pytest.approx(-sweep["log_bf"].item())
    log_m = stats.norm.logpdf(FAMILY.y, 0.1, np.hypot(1, 1.5)).sum()
    assert_within(sweep["log_bf"], log_m - FAMILY.log_m(0.4), sweep["mcse_log_bf"])


def test_dimensions_and_labels_follow_the_model():
    rng, centre = np.random.default_rng(2), np.array([[0.0, 1], [2, 3]])
    coords = {"row": ["a", "b"], "column": ["c", "d"]}

    def fit(h):
        x = xr.DataArray(rng.normal(centre, h, (2, 900, 2, 2)), coords, ("chain", "draw", *coords))
        return x.transpose("column", "draw", "row", "chain").isel(row=[1, 0]).to_dataset(name="x")

    with pm.Model(coords=coords):
        pm.Normal("x", centre, pm.Data("h", 1.0), dims=tuple(coords))
        sweep = pmi.combine([fit(1), fit(2)], {"h": [1, 2]}).multiis.sweep({"h": 1.5})
    assert_within(sweep["mean/x"][0], centre, sweep["mcse_mean/x"][0])
    assert_within(sweep["log_bf"], 0, sweep["mcse_log_bf"])
