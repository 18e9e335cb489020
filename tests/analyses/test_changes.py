"""Scenarios, single elements, all widths, and priors that were written for other libraries."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model.base import Prior
from pymc_multiis.model.priors import distribution
from tests.exact import as_fit, assert_within
from tests.regression import LABELS, Regression

CASE, QUIET = Regression(), {"progressbar": False}
# Each scenario, with the prior that it stands for.
SCENARIOS = {
    "As fitted": ({}, {}),
    "Sceptical": ({"beta[treated]__sigma": 0.1}, {"sigma": [1, 0.1, 1]}),
    "Precise": ({"beta[age]__tau": 100}, {"sigma": [1, 1, 0.1]}),
    "Hopeful": (
        {"beta[treated]__prior": pm.Normal.dist(2, 0.2)},
        {"mu": [0, 2, 0], "sigma": [1, 0.2, 1]},
    ),
    "Whole": (
        {"beta__prior": stats.norm(1, 3), "beta[base]__mu": 0},
        {"mu": [0, 1, 1], "sigma": 3},
    ),
    "All wider": ({"all__width": 4, "beta[age]__width": 0.05}, {"sigma": [4, 4, 0.2]}),
    "Array": ({"beta__sigma": 0.5, "beta[ base ]__sigma": 5}, {"sigma": [5, 0.5, 0.5]}),
}
GRID = {"scenario": {label: changes for label, (changes, _) in SCENARIOS.items()}}


def check(sweep, priors):
    exact = [CASE.posterior(**prior) for prior in priors]
    assert sweep["reliable"].all()
    assert_within(sweep["mean/beta"], [e[0] for e in exact], sweep["mcse_mean/beta"])
    log_bf = [e[2] - CASE.posterior()[2] for e in exact]
    assert_within(sweep["log_bf"], log_bf, sweep["mcse_log_bf"] + 1e-9)


@pytest.mark.parametrize(("transport", "dims"), [("auto", False), (True, False), ("auto", True)])
def test_scenarios_need_not_share_names(transport, dims, tmp_path):
    estimator = pmi.Estimator(transport=transport)
    sweep = pmi.sweep(CASE.fit(), GRID, model=CASE.model(dims), estimator=estimator, **QUIET)
    assert list(sweep["scenario"].values) == list(SCENARIOS)
    assert sweep.attrs["plain_route"] == "[]"
    assert sweep["diagnostics/transported"].any()
    check(sweep, [prior for _, prior in SCENARIOS.values()])
    sweep.to_netcdf(tmp_path / "sweep.nc")
    with xr.open_datatree(tmp_path / "sweep.nc") as again:
        assert pmi.summary(again, kind="report").equals(pmi.summary(sweep, kind="report"))


def test_scenarios_set_data_and_cross_with_a_grid():
    grid = {"scenario": {"Noisy": {"noise": 2}, "Own": {}}, "beta[treated]__width": [0.2, 3]}
    sweep = pmi.sweep(CASE.fit(), grid, model=CASE.model(), **QUIET)
    for label, noise in (("Noisy", 2), ("Own", 1)):
        check(sweep.sel(scenario=label), [{"noise": noise, "sigma": [1, w, 1]} for w in (0.2, 3)])


def test_scenarios_of_a_model_function_and_of_a_log_density():
    def build(scale=1.0):
        with pm.Model(coords={"term": LABELS}) as model:
            pm.Normal("y", CASE.x @ pm.Normal("beta", 0, scale, dims="term"), observed=CASE.y)
        return model

    def log_density(draws, scale=1.0):
        return stats.norm.logpdf(draws["beta"], 0, scale).sum(axis=1)

    grid = {"scenario": {"Own": {}, "Tight": {"scale": 0.6}}}
    check(pmi.sweep(CASE.fit(), grid, log_density=log_density, **QUIET), [{}, {"sigma": 0.6}])
    grid["scenario"]["Moved"] = {"beta[age]__mu": 1}
    sweep = pmi.sweep(CASE.fit(), grid, model=build, **QUIET)
    check(sweep, [{}, {"sigma": 0.6}, {"mu": [0, 0, 1]}])


@pytest.mark.slow
def test_sampled_scenarios_reopen_with_their_changes(tmp_path):
    labels = ["As fitted", "Hopeful", "Sceptical"]
    skeleton, model = {"scenario": {k: GRID["scenario"][k] for k in labels}}, CASE.model()
    options = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    pmi.sample(skeleton, model=model, random_seed=1, **options, **QUIET).to_netcdf(
        tmp_path / "r.nc"
    )
    sweep = pmi.sweep(tmp_path / "r.nc", {"scenario": labels}, model=model, **QUIET)
    check(sweep, [SCENARIOS[label][1] for label in labels])


def test_an_average_over_scenarios_and_a_tipping_point_of_an_element():
    fit, model = CASE.fit(), CASE.model()
    chances = {"Own": ({}, 0.5), "Sceptical": (GRID["scenario"]["Sceptical"], 0.5)}
    average = pmi.average(fit, {"scenario": chances}, model=model)
    means, _, logs = zip(CASE.posterior(), CASE.posterior(sigma=[1, 0.1, 1]), strict=True)
    assert_within(
        average["mean/beta"], np.average(means, 0, np.exp(logs)), average["mcse_mean/beta"]
    )
    value = CASE.posterior(sigma=[1, 0.3, 1])[0][1]
    bounds = {"beta[treated]__sigma": (0.1, 2)}
    found = pmi.tipping_points(fit, bounds, "beta[treated]", value, model=model)
    assert_within(found["estimate"], [0.3], found["mcse"])


def test_a_screen_takes_an_array_element_by_element():
    screen = pmi.screen(CASE.fit(), by_element=True, model=CASE.model(), **QUIET)
    assert list(screen["prior"].values) == [f"beta[{label}]" for label in LABELS]
    check(screen.sel(prior="beta[age]"), [{"sigma": [1, 1, w]} for w in (0.5, 2)])


@pytest.mark.parametrize(
    ("prior", "log_density"),
    [
        (stats.t(3, 0, 0.2), stats.t(3, 0, 0.2).logpdf),
        (pt.sqrt(pm.Gamma.dist(3, 3)), stats.nakagami(3).logpdf),
        (stats.expon(0.2, 0.5), stats.expon(0.2, 0.5).logpdf),
    ],
)
def test_one_element_takes_another_family(prior, log_density):
    grid = {"beta[treated]__prior": {"other": prior}}
    sweep = pmi.sweep(CASE.fit(), grid, model=CASE.model(), **QUIET)
    mean, log_bf = CASE.with_prior_on_treated(log_density)
    assert_within(sweep["mean/beta"][0, 1], mean, sweep["mcse_mean/beta"][0, 1])
    assert_within(sweep["log_bf"], log_bf, sweep["mcse_log_bf"])


@pytest.mark.parametrize("bounded", [False, True])
def test_a_constrained_element_keeps_its_transform_unless_its_support_grows(bounded):
    own = stats.uniform(0, 5) if bounded else stats.halfnorm()
    with pm.Model() as model:
        pm.Uniform("s", 0, 5, shape=2) if bounded else pm.HalfNormal("s", 1, shape=2)
    fit = as_fit(s=own.rvs((4, 1000, 2), np.random.default_rng(1)))
    inside = pt.sqrt(pm.Uniform.dist(0, 9)) if bounded else pt.sqrt(pm.InverseGamma.dist(3, 8))
    grid = {"s[1]__prior": {"inside": inside, "wider": pm.Normal.dist(1, 1)}}
    with pytest.warns(pmi.MultiISWarning):
        sweep = pmi.sweep(fit, grid, model=model, **QUIET)
    assert sweep["reliable"].values.tolist() == [True, False]
    mean = 2 if bounded else stats.invgamma(3, scale=8).expect(np.sqrt)
    assert_within(sweep["mean/s"][0], [own.mean(), mean], sweep["mcse_mean/s"][0])


def test_a_flat_element_that_turns_proper_has_no_bayes_factor():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x", shape=2), observed=[0.0, 0.0])
    fit = as_fit(x=np.random.default_rng(1).normal(size=(4, 1000, 2)))
    with pytest.warns(pmi.ModelWarning, match="improper"):
        sweep = pmi.sweep(fit, {"x[0]__prior": {"a": pm.Normal.dist(2, 1)}}, model=model, **QUIET)
    assert not sweep["reliable"].any()
    assert_within(sweep["mean/x"][0], [1, 0], sweep["mcse_mean/x"][0])


SCIPY = "norm cauchy laplace logistic gumbel_r uniform halfnorm halfcauchy expon".split()  # noqa: SIM905
SHAPED = {"t": [4], "skewnorm": [2], "triang": [0.3], "truncnorm": [-1, 2], "beta": [2, 3]}
SHAPED |= dict.fromkeys(["gamma", "chi2", "invgamma", "lognorm", "weibull_min", "pareto"], (2.5,))


def same_density(prior, frozen):
    x = frozen.ppf([0.05, 0.4, 0.9])
    ours = [pm.logp(distribution(Prior.of("p", prior)), v).eval(mode="FAST_COMPILE") for v in x]
    np.testing.assert_allclose(ours, frozen.logpdf(x), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("family", [*SCIPY, *SHAPED])
def test_scipy_priors_keep_their_density(family):
    for place in ({}, {"loc": 0.5, "scale": 2}):
        frozen = getattr(stats, family)(*SHAPED.get(family, ()), **place)
        same_density(frozen, frozen)


def test_bambi_and_preliz_priors_keep_their_density():
    bmb, pz = pytest.importorskip("bambi"), pytest.importorskip("preliz")
    with pm.Model() as model:
        same_density(bmb.Prior("StudentT", nu=3, mu=1, sigma=2), stats.t(3, 1, 2))
        same_density(pz.Gamma(mu=2, sigma=1), stats.gamma(4, scale=0.5))
    assert not model.named_vars
    with pytest.raises(ValueError, match="prior of its own"):
        same_density(bmb.Prior("Normal", sigma=bmb.Prior("HalfNormal", sigma=1)), stats.norm())
    fit, options = CASE.fit(), {"model": CASE.model(), "var_names": "beta"}
    found = [
        pmi.average(fit, {"all__width": prior}, **options)["mean/beta"]
        for prior in (pz.LogNormal(0, 0.3), stats.lognorm(0.3))
    ]
    np.testing.assert_allclose(*found, atol=1e-4)


def test_a_prior_of_pymc_extras_is_arranged_by_its_dimensions():
    extras = pytest.importorskip("pymc_extras.prior")
    sigma = xr.DataArray([0.2, 2, 0.5], {"term": ["age", "base", "treated"]})
    grid = {"beta__prior": {"own": extras.Prior("Normal", mu=0, sigma=sigma, dims="term")}}
    with pytest.warns(pmi.ModelWarning, match="pymc-extras goes by position"):
        sweep = pmi.sweep(CASE.fit(), grid, model=CASE.model(), **QUIET)
    check(sweep, [{"sigma": [2, 0.5, 0.2]}])
    same_density(extras.Prior("Normal", mu=0, sigma=0.5, transform="exp"), stats.lognorm(0.5))


def test_the_new_names_are_listed():
    table = pmi.hyperparameters(CASE.model())
    assert {"beta[treated]__sigma", "beta[age]__prior", "all__width", "scenario"} <= set(
        table.index
    )


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"beta[treatd]__sigma": [2]}, r"Did you mean 'beta\[treated\]__sigma'"),
        ({"beta[treated]__sigam": [2]}, "Did you mean 'beta__sigma'"),
        ({"al__width": [2]}, "Did you mean 'all__width'"),
        ({"scenario": {"a": {"beta__sigam": 2}}}, "Did you mean 'beta__sigma'"),
        ({"scenario": {"a": 2}}, "label and its changes"),
        ({"scenario": {"a": {"beta": [0, 0, 0]}}}, "cannot hold"),
        ({"scenario": {"a": {"noise": 2}}, "noise": [1, 2]}, "Choose one"),
        ({"beta__prior": [stats.norm()]}, "needs a label"),
        ({"beta__prior": {"a": stats.rice(1)}}, "cannot be read as a prior"),
        ({"beta__prior": {"a": pt.sin(pm.Normal.dist())}}, "cannot derive"),
    ],
)
def test_a_wrong_change_is_explained(grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmi.sweep(CASE.fit(), grid, model=CASE.model(), **QUIET)


@pytest.mark.parametrize("dims", [False, True])
def test_the_evidence_of_a_point_null_comes_from_the_one_fit(dims):
    case = Regression(truth=(0.5, 2.5, -0.4))
    fit, model = case.fit(), case.model(dims)
    for given, prior in [
        ({"beta[treated]": 0}, {"sigma": [1, 0, 1]}),
        ({"beta[age]": 1, "beta[base]": 0}, {"sigma": [0, 1, 0], "mu": [0, 0, 1]}),
        ({"beta": 0}, {"sigma": 0}),
    ]:
        null = pmi.evidence(fit, given=given, model=model)
        assert null["reliable"]
        assert null["mcse_log_evidence"] < 0.02
        assert_within(
            null["log_evidence"], case.posterior(**prior)[2], null["mcse_log_evidence"] + 1e-6
        )
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        pmi.evidence(fit, given={"bta": 0}, model=model)


def test_the_width_of_one_element_of_a_mixture_widens_all_its_components():
    y, rng = np.array([1.0, 2.0]), np.random.default_rng(1)

    def exact(widths):
        variance = np.outer(widths, [0.3, 1]) ** 2
        each = stats.norm.pdf(y[:, None], 0, np.sqrt(1 + variance))
        return (
            each / each.sum(axis=1, keepdims=True),
            variance / (1 + variance),
            np.log(each.sum(axis=1)).sum(),
        )

    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("b", [0.5, 0.5], [0, 0], [0.3, 1], shape=2), observed=y)
    chance, shrink, log_m = exact([1, 1])
    own = np.where(rng.random((4, 1000, 2)) < chance[:, 0], *shrink.T)
    sweep = pmi.sweep(
        as_fit(b=rng.normal(own * y, own**0.5)), {"b[0]__width": [2]}, model=model, **QUIET
    )
    chance, shrink, wider = exact([2, 1])
    assert_within(sweep["mean/b"][0], (chance * shrink).sum(axis=1) * y, sweep["mcse_mean/b"][0])
    assert_within(sweep["log_bf"], wider - log_m, sweep["mcse_log_bf"])
    assert "b[0]__sigma" not in pmi.hyperparameters(model).index


def test_an_ordered_variable_takes_the_transform_of_its_new_family():
    with pm.Model() as model:
        pm.Uniform(
            "c", -10, 10, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
        )
    fit = as_fit(c=np.sort(np.random.default_rng(1).uniform(-10, 10, (4, 1000, 2))))
    sweep = pmi.sweep(fit, {"c__prior": {"beta": pm.Beta.dist(2, 2)}}, model=model, **QUIET)
    assert_within(sweep["log_bf"], 0, sweep["mcse_log_bf"])
    assert_within(sweep["mean/c"][0], [0.5 - 9 / 70, 0.5 + 9 / 70], sweep["mcse_mean/c"][0])


@pytest.mark.parametrize(("low", "high"), [(1900, 2000), (0, 1000)])
def test_a_null_keeps_a_likelihood_that_is_a_potential_and_may_lie_within_far_bounds(low, high):
    with pm.Model() as model:
        x = pm.Uniform("x", low, high)
        pm.Normal("y", x, 2, observed=high - 50)
        pm.Potential("old", pm.logp(pm.Normal.dist(x, 2), high - 48))
    fit = as_fit(x=np.random.default_rng(1).normal(high - 49, 2**0.5, (4, 1000)))
    null = pmi.evidence(fit, given={"x": high - 45}, model=model, normalised="old")
    assert null["reliable"]
    assert_within(
        null["log_evidence"],
        stats.norm.logpdf([5, 3], 0, 2).sum(),
        null["mcse_log_evidence"] + 1e-6,
    )
