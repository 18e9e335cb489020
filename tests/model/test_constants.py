"""Constants that change with a hyperparameter are added, or named as missing."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import logodds, ordered
from pymc.pytensorf import collect_default_updates
from pytensor.compile.ops import FromFunctionOp
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs.normalisers import unknown_constant
from tests.exact import as_fit, assert_within
from tests.model.families import PATH

AGES = np.array([20.0, 35, 50, 65])


def test_the_constant_of_a_car_prior_follows_its_weights():
    apart, y = np.abs(np.subtract.outer(range(4), range(4))), np.array([0.5, -0.2, 0.3, 1])

    def precision(h):
        links = np.exp(-apart / h) * (apart > 0)
        return np.diag(links.sum(axis=0)) - 0.5 * links

    with pm.Model() as model:
        links = pt.exp(-apart / pm.Data("h", 1.0)) * (apart > 0)
        pm.Normal("y", pm.CAR("x", np.zeros(4), links, 0.5, 1.0), observed=y)
    cov = np.linalg.inv(precision(1) + np.eye(4))
    fit = as_fit(x=np.random.default_rng(1).multivariate_normal(cov @ y, cov, (4, 1000)))
    sweep = pmi.sweep(fit, {"h": [1.3]}, model=model, progressbar=False)
    logs = [
        stats.multivariate_normal(None, np.linalg.inv(precision(h)) + np.eye(4)).logpdf(y)
        for h in (1, 1.3)
    ]
    assert_within(sweep["log_bf"], logs[1] - logs[0], sweep["mcse_log_bf"])


def test_an_observed_car_with_a_missing_value_has_its_constant():
    y = np.array([0.3, -0.2, np.nan])
    cov = np.linalg.inv(np.diag(PATH.sum(axis=0)) - 0.5 * PATH)
    with pm.Model() as model, pytest.warns(UserWarning, match="missing values"):
        pm.CAR("y", np.zeros(3), PATH, 0.5, 1.0, observed=y)
    slopes = np.linalg.solve(cov[:2, :2], cov[:2, 2])
    sd = np.sqrt(cov[2, 2] - slopes @ cov[:2, 2])
    fit = as_fit(y_unobserved=np.random.default_rng(1).normal(slopes @ y[:2], sd, (4, 1000, 1)))
    found, exact = pmi.evidence(fit, model=model), stats.multivariate_normal(None, cov[:2, :2])
    assert found["reliable"]
    assert_within(found["log_evidence"], exact.logpdf(y[:2]), found["mcse_log_evidence"])


def car():
    return pm.CAR.dist(np.zeros(3), PATH, 0.5, 1.0)


def censored(mu, size):
    return pm.Censored.dist(pm.Normal.dist(mu), lower=-1, upper=None, size=size)


def shifted(mu, size):
    return mu + pm.Laplace.dist(0, 1, size=size)


def walk(sigma):
    return pm.GaussianRandomWalk("x", 0, sigma, init_dist=pm.Normal.dist(), shape=4)


def labelled(scale):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("row", range(3))
    return pmd.Normal("x", 0, getattr(pmd, scale)("t"), dims="row")


def solved(rate):
    """A scale from a solver that fails far out, so that its prior cannot be examined."""

    def solve(x):
        if abs(x) > 5:
            raise RuntimeError("no convergence")
        return np.asarray(np.exp(x))

    return FromFunctionOp(solve, [pt.dscalar], [pt.dscalar], None)(rate)


def bounded_by_its_mean():
    mean = pm.Beta("m", 2, 2)
    return pm.Beta("x", mu=mean, sigma=pm.Uniform("s", 0, pt.sqrt(mean * (1 - mean))))


def nested_intervals():
    low = pm.Uniform("a", 0, 10)
    return pm.Uniform("x", low, pm.Uniform("c", pm.Uniform("b", low, 10), 10))


def conjugate(family, **keywords):
    scale = pm.HalfNormal("t")
    return family("x", pm.Normal("m", 0, scale), scale, **keywords)


def equicorrelated(lowest):
    rho = pm.Uniform("rho", lowest, 1)
    return pm.MvNormal("x", np.zeros(4), (1 - rho) * np.eye(4) + rho)


def smooth_field():
    kernel = pm.LogNormal("v", 0, 15) * pm.gp.cov.ExpQuad(1, pm.HalfCauchy("ell", 50))
    return pm.gp.Latent(cov_func=kernel).prior("x", np.arange(30.0)[:, None], reparameterize=False)


def in_order(family, size, *arguments):
    start = np.linspace(0.1, 0.9, size) + (arguments[0] if family is pm.Uniform else 0)
    return family("x", *arguments, shape=size, transform=ordered, initval=start)


def mixed_scales():
    scales = pm.Mixture.dist([0.5, 0.5], [pm.HalfNormal.dist(), pm.Uniform.dist(0, 5)])
    return pm.LKJCholeskyCov("x", 2, 3, scales, compute_corr=False)


def looped(sigma, size):
    def step(last, sigma):
        value = pm.Normal.dist(0.5 * last, sigma)
        return value, collect_default_updates([value], inputs=[last, sigma])

    return pytensor.scan(step, None, [pt.zeros((), "float64")], [sigma], n_steps=4)[0]


def diffusion(sigma):
    return pm.EulerMaruyama(
        "x", 0.1, lambda x, s: (-x, s), (sigma,), init_dist=pm.Normal.dist(), shape=4
    )


def labelled_zero_sum():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("row", range(3))
    return pmd.ZeroSumNormal("x", pmd.HalfNormal("s"), core_dims="row", dims="row")


def half_t(*name):
    return (pm.Truncated if name else pm.Truncated.dist)(*name, pm.StudentT.dist(3), lower=0)


def of_two_covariances(scale):
    return pm.KroneckerNormal("x", np.zeros(4), covs=[np.eye(2) * scale, np.eye(2)])


def with_a_gap(family, *arguments, **keywords):
    family("x", *arguments, **keywords, observed=np.array([0.4, np.nan, 1.0]))
    return pm.modelcontext(None)["x_unobserved"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("define", "missing"),
    [
        (lambda: pm.Beta("x", mu=0.5, sigma=pm.HalfNormal("s", 0.5)), True),
        (lambda: pm.Normal("x", 0, pm.Uniform("s", -1, 2)), True),
        (lambda: pm.Uniform("x", pm.Normal("a", 22, 5), 25), True),
        (lambda: pm.CustomDist("x", 0.5, dtype="int64", logp=lambda v, rate: -rate * abs(v)), True),
        (lambda: pm.Mixture("x", [0.5, 0.5], [car(), car()]), True),
        (lambda: pm.CustomDist("x", 0.0, dist=censored), True),
        (lambda: with_a_gap(pm.Censored, pm.Normal.dist(pm.Normal("m")), -4, None), True),
        (lambda: pm.ZeroSumNormal("x", pm.Normal("t", 1), shape=3), True),
        (lambda: pm.ZeroSumNormal("x", pm.HalfNormal("t"), shape=3), False),
        (lambda: walk(pm.Uniform("t", -1, 4)), True),
        (lambda: walk(pm.HalfCauchy("t", 5)), False),
        (lambda: labelled("Normal"), True),
        (lambda: labelled("HalfNormal"), False),
        (lambda: pm.Dirichlet("x", pm.Gamma("k", 0.1, 0.1) * pm.Dirichlet("f", [1, 1])), False),
        (lambda: pm.Gamma("x", 2, pt.maximum(pm.Normal("b"), 0)), True),
        (lambda: with_a_gap(pm.MvNormal, pm.Normal("m") * np.ones(3), np.eye(3)), False),
        (lambda: with_a_gap(pm.AR, 0.5, init_dist=pm.Normal.dist()), False),
        (lambda: with_a_gap(pm.MvNormal, np.zeros(3), pm.HalfNormal("s") * np.eye(3)), False),
        (lambda: pm.Normal("x", 0, solved(pm.Normal("b"))), True),
        (bounded_by_its_mean, False),
        (nested_intervals, False),
        (lambda: conjugate(pm.Normal), False),
        (lambda: conjugate(pm.Normal, shape=3, transform=ordered, initval=[0, 1, 2]), False),
        (lambda: conjugate(pm.GaussianRandomWalk, init_dist=pm.Normal.dist(), shape=3), False),
        (lambda: equicorrelated(-1), True),
        (lambda: equicorrelated(-1 / 3), False),
        (smooth_field, False),
        (lambda: pm.Normal("x", 0, pm.Poisson("z", 1)), True),
        (lambda: pm.Normal("x", 0, pm.Flat("s")), True),
        (lambda: pm.Gamma("x", pm.Uniform("a", -1, 1), pm.HalfFlat("s")), True),
        (lambda: in_order(pm.Uniform, 30, 0, 1), False),
        (lambda: in_order(pm.Uniform, 20, 1851, 1962), False),
        (lambda: in_order(pm.HalfNormal, 40, 1), False),
        (mixed_scales, False),
        (lambda: pm.Normal("x", 0, half_t("t")), False),
        (lambda: pm.LKJCholeskyCov("x", 2, 3, half_t(), compute_corr=False), False),
        (lambda: pm.Censored("x", pm.Normal.dist(), None, 2 * pm.Data("d", 1.7)), True),
        (lambda: pm.Censored("x", pm.Normal.dist(), None, [np.inf, 3.4]), True),
        (lambda: diffusion(pm.HalfNormal("s")), False),
        (labelled_zero_sum, False),
        (lambda: of_two_covariances(pm.Normal("s", 1)), True),
        (lambda: of_two_covariances(pm.HalfNormal("s")), False),
        (lambda: pm.GARCH11("x", pm.Normal("s"), 0.1, 0.1, 1.0, shape=4), True),
        (lambda: pm.GARCH11("x", pm.HalfNormal("s"), 0.1, 0.1, 1.0, shape=4), False),
        (lambda: pm.CustomDist("x", pm.Normal("s"), dist=looped), True),
        (lambda: pm.CustomDist("x", pm.HalfNormal("s"), dist=looped), False),
        (lambda: pm.Normal("x", 0, 10 ** pm.Normal("b", 0, 1000)), False),
        (lambda: pm.CustomDist("x", pm.Normal("m"), dist=shifted), False),
        (lambda: pm.Beta("x", mu=pm.math.sigmoid(pm.Normal("b") * AGES), nu=20), False),
        (lambda: pm.Beta("x", mu=pm.math.invprobit(pm.Normal("b") * AGES), nu=20), False),
        (lambda: pm.Mixture("x", [0.8, 0.2], [pm.Beta.dist(12, 1.3), pm.Beta.dist(1, 1)]), False),
        (lambda: pm.Gamma("x", 2, 2 / pt.exp(pm.Normal("b") * 3 * AGES)), False),
        (
            lambda: pm.Mixture("x", [0.5, 0.5], [pm.Uniform.dist(0, 1), pm.Uniform.dist(1, 3)]),
            False,
        ),
        (lambda: pm.Beta("x", mu=pm.Beta("m", 1, 1), nu=pm.HalfCauchy("k", 5)), False),
        (lambda: pm.Normal("x", 0, tau=pm.Gamma("t", 0.001, 0.001)), False),
        (lambda: pm.Poisson("x", pm.Gamma("rate", 2, 1)), False),
    ],
)
def test_a_prior_that_loses_mass_is_named(define, missing):
    with pm.Model() as model:
        rv = define()
    assert (unknown_constant(model, rv) is not None) == missing


@pytest.mark.parametrize(("upper", "missing"), [(6.0, True), (12.0, False)])
def test_a_prior_that_loses_mass_at_one_point_is_named(upper, missing):
    with pm.Model() as model:
        pm.Uniform("x", pm.Uniform("a", 0, 10), 10.0)
    points = [{"x__upper": 10.0}, {"x__upper": upper}]
    assert bool(make_density(model, None, points[:1]).effects(points).missing) == missing


def without_its_scale(scale=1.0):
    with pm.Model() as model:
        scale = pm.Data("scale", 1.0) if scale is None else scale
        pm.CustomDist("x", scale, logp=lambda v, s: pm.logp(pm.Normal.dist(), v / s))
    return model


@pytest.mark.parametrize("model", [without_its_scale, without_its_scale(None)])
def test_a_constant_that_is_right_only_at_the_fit_is_named(model):
    points = [{"scale": 1.0}, {"scale": 1.5}]
    (missing,) = make_density(model, None, points[:1]).effects(points).missing
    assert "integrate to one" in missing


@pytest.mark.parametrize(
    "define",
    [
        lambda: pm.Truncated("x", pm.Flat.dist(), lower=1),
        lambda: pm.CustomDist("x", dist=lambda size: 1 + pm.HalfFlat.dist(size=size)),
    ],
)
def test_a_flat_prior_inside_another_is_improper(define):
    with pm.Model() as model:
        pm.Normal("y", define(), observed=8.0)
    with pytest.warns(pmi.MultiISWarning, match="improper"):
        found = pmi.evidence({"x": np.random.default_rng(0).normal(8, 1, (4, 500))}, model=model)
    assert "improper prior" in found["reason"].item()


def test_a_transform_that_cuts_a_widened_mixture_is_named():
    with pm.Model() as model:
        parts = [pm.Uniform.dist(0, 1), pm.Beta.dist(2, 2)]
        pm.Mixture("x", [0.5, 0.5], parts, default_transform=logodds)
    points = [{"x__width": 1.0}, {"x__width": 1.2}]
    assert "cuts it" in make_density(model, None, points[:1]).effects(points).missing[0]


def test_a_truncated_family_that_no_width_stretches_keeps_its_bounds():
    with pm.Model() as model:
        pm.Truncated("x", pm.Beta.dist(4, 4), upper=0.4)
    # Twice as wide, that is a uniform distribution between the same bounds.
    draws, point = Draws({"x": np.array([0.01, 0.2, 0.39, 0.5])}), {"x__width": 2.0}
    found = make_density(model, None, [{"x__width": 1.0}]).whole([point], draws)[0]
    np.testing.assert_allclose(found, stats.uniform(0, 0.4).logpdf(draws["x"]), rtol=1e-6)
