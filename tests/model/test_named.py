"""Hyperparameters by name, against models that are really built with the value."""

import inspect
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_multiis as pmi
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws
from pymc_multiis.model.families import FAMILIES
from pymc_multiis.model.graphs.rewriting import INTERPRETED, graph_work
from tests.model import families
from tests.model.families import NAMED, OTHERS, name_of, nudged

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def model_of(family, keywords):
    with pm.Model() as model:
        family("x", **keywords)
    return model


def drawn(model, count):
    with graph_work():
        return Draws({"x": pm.draw(model["x"], count, random_seed=1, mode=INTERPRETED)})


def whole(model, draws, point=None):
    return make_density(model, None, [point or {}]).whole([point or {}], draws)[0]


@pytest.mark.parametrize("index", range(len(NAMED)), ids=list(map(name_of, NAMED)))
@pytest.mark.slow
def test_each_keyword_gives_the_density_of_a_model_built_with_it(index):
    family, keywords = NAMED[index]
    model = model_of(family, keywords)
    listed, draws = pmi.hyperparameters(model)["value"], drawn(model, 6)
    # A keyword alone takes the first parametrisation that has it.
    earlier = [
        set(other) for f, other in NAMED[:index] if f is family and set(other) != set(keywords)
    ]
    own = [k for k in keywords if not any(k in other for other in earlier)]
    assert own
    choices = [[k] for k in own]
    if len(keywords) > 1:
        choices.append(list(keywords))
    for chosen in choices:
        new = {k: nudged(k, keywords[k]) for k in chosen}
        new = {
            k: round(v) if k in ("n", "lower", "upper") and v % 1 < 1e-9 else v
            for k, v in new.items()
        }
        real = model_of(family, keywords | new)
        for k in chosen:
            np.testing.assert_allclose(listed[f"x__{k}"], keywords[k], rtol=1e-9)
        if "n" in new and np.ndim(draws["x"]) > 1:
            draws = drawn(real, 6)
        found = whole(model, draws, {f"x__{k}": v for k, v in new.items()})
        expected = make_density(real, None, [{}])
        expected = expected.joint({}, draws) + expected.correction({}, draws)
        assert np.isfinite(expected).any()
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_every_family_has_a_case():
    source = Path(families.__file__).read_text()
    assert [f.name for f in FAMILIES if f"pm.{f.name}" not in source] == [
        "Mixture",
        "RandomWalk",
        "EulerMaruyama",
        "CAR",
        "ICAR",
        "PolyaGamma",
        "Wishart",
    ]
    exported = {name for name in pm.distributions.__all__ if inspect.isclass(getattr(pm, name))}
    left = {name for name in exported if f"pm.{name}," not in source.replace("(", ",")}
    assert left <= set(" ".join(OTHERS).split())


@pytest.mark.parametrize("case", NAMED, ids=name_of)
@pytest.mark.slow
def test_without_data_no_parameter_has_a_bayes_factor(case):
    family, keywords = case
    fit = {"x": drawn(model_of(family, keywords), 1000)["x"][None]}
    # The total of a multinomial is part of its value.
    names = [k for k in keywords if k != "n" or fit["x"].ndim == 2]
    grid = [{"changed": k} for k in names]

    def build(changed=""):
        return model_of(
            family, {k: nudged(k, v) if k == changed else v for k, v in keywords.items()}
        )

    options = {"model": build, "var_names": [], "estimator": pmi.Estimator(transport=False)}
    sweep = pmi.sweep(fit, grid, progressbar=False, **options)
    assert (abs(sweep["log_bf"]) < 4.5 * sweep["mcse_log_bf"] + 2e-3).all(), sweep["log_bf"].values


@pytest.mark.parametrize(
    ("family", "keywords", "centre"),
    [
        (pm.Normal, {"mu": 1, "sigma": 2}, 1),
        (pm.StudentT, {"nu": 3, "mu": 1, "lam": 2}, 1),
        (pm.Cauchy, {"alpha": 1, "beta": 2}, 1),
        (pm.ExGaussian, {"mu": 1, "sigma": 2, "nu": 3}, 1),
        (pm.AsymmetricLaplace, {"mu": 1, "b": 2, "q": 0.3}, 1),
        (pm.Uniform, {"lower": -1, "upper": 3}, 1),
        (pm.Uniform, {"lower": 0, "upper": 3}, 0),
        (pm.TruncatedNormal, {"mu": 1, "sigma": 2, "lower": 0}, 0),
        (families.truncated, {"alpha": 3, "beta": 2, "lower": 0, "upper": 4}, 0),
        (pm.HalfCauchy, {"beta": 2}, 0),
        (pm.Exponential, {"lam": 2}, 0),
        (pm.Gamma, {"mu": 2, "sigma": 1}, 0),
        (pm.InverseGamma, {"alpha": 2, "beta": 1}, 0),
        (pm.LogNormal, {"mu": 2, "sigma": 1}, 0),
        (pm.Weibull, {"alpha": 2, "beta": 3}, 0),
        (pm.Wald, {"mu": 2, "lam": 3}, 0),
        (pm.Rice, {"nu": 2, "sigma": 3}, 0),
        (pm.Pareto, {"alpha": 2, "m": 3}, 0),
    ],
)
def test_a_width_stretches_the_variable(family, keywords, centre):
    model = model_of(family, keywords)
    draws = drawn(model, 5)
    stretched = Draws({"x": centre + 3 * (draws["x"] - centre)})
    found = whole(model, stretched, {"x__width": 3.0})
    np.testing.assert_allclose(found, whole(model, draws) - np.log(3), rtol=1e-6)


def test_a_width_divides_a_concentration_by_its_square():
    wanted = ("Beta(alpha, beta)", "Dirichlet(a)", "LKJCorr(eta)", "lkj(eta, lam)")
    cases = {name_of(case): case for case in NAMED}
    for family, keywords in (cases[name] for name in wanted):
        model = model_of(family, keywords)
        real = model_of(family, {k: v if k == "lam" else v / 4 for k, v in keywords.items()})
        draws = drawn(model, 5)
        np.testing.assert_allclose(whole(model, draws, {"x__width": 2.0}), whole(real, draws), 1e-5)


def test_a_constant_folded_into_random_parameters_is_found():
    y = np.array([0.2, 0.6])
    with pm.Model() as model:
        pm.Beta("y", mu=pm.Beta("x", 1, 1), nu=8, observed=y)
    x = np.array([0.3, 0.5])
    exact = stats.beta.logpdf(y, 5 * x[:, None], 5 * (1 - x[:, None])).sum(axis=1)
    np.testing.assert_allclose(whole(model, Draws({"x": x}), {"y__nu": 5.0}), exact)
    assert list(pmi.hyperparameters(model).filter(like="y__", axis=0)["value"]) == [8]


def test_the_constant_of_a_car_prior():
    with pm.Model() as model:
        pm.CAR("x", np.zeros(3), families.PATH, pm.Data("alpha", 0.1), pm.Data("tau", 1.0))
    x, precision = np.array([[0.3, -0.1, -0.4]]), 2 * (np.diag([1, 2, 1]) - 0.6 * families.PATH)
    exact = stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(x)
    found = whole(model, Draws({"x": x}), {"alpha": 0.6, "tau": 2.0})
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_the_constant_of_an_icar_prior():
    with pm.Model() as model:
        pm.ICAR("x", W=families.PATH, sigma=pm.Data("h", 1.0), zero_sum_stdev=0.1)
    x = np.array([[0.3, -0.1, -0.4]])
    precision = (np.diag([1, 2, 1]) - families.PATH) / 4 + 1 / 0.3**2
    exact = stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf(x)
    np.testing.assert_allclose(whole(model, Draws({"x": x}), {"h": 2.0}), exact, rtol=1e-6)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"x__sigm": 1}, "Did you mean 'x__sigma'"),
        ({"y__mu": 1}, r"'y__mu' is random.*Choose from.*'y__sigma'"),
        ({"y__width": 1}, "no pm.Data, free variable or argument"),
        ({"x__sigma": 1, "x__tau": 1}, "one parametrisation"),
        ({"x__sigma": -1}, "outside the model's domain"),
        ({"x__sigma": "wide"}, "real numbers"),
        ({"x__prior": "wide"}, "No distribution is known"),
        ({"x__prior": pm.Normal.dist()}, "needs a label"),
        ({"x__prior": {"a": "normal"}}, "must be a distribution"),
        ({"x__prior": {"a": pm.Poisson.dist(1)}}, "same kind"),
    ],
)
def test_a_bad_name_or_value_is_explained(point, message):
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=special.expit(1))
        with pytest.raises((ValueError, TypeError), match=message):
            pmi.sample(point)


def test_a_real_name_wins_and_the_model_is_left_alone():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("x__sigma", 1.0), 2)
    before = list(model.named_vars)
    draws = Draws({"x": np.array([0.3])})
    found = whole(model, draws, {"x__sigma": 3.0, "x__width": 2.0})
    np.testing.assert_allclose(found, stats.norm.logpdf(0.3, 3, 4))
    assert list(model.named_vars) == before
    assert model["x__sigma"].get_value() == 1


@pytest.mark.filterwarnings("error::pymc.distributions.mixture.MixtureTransformWarning")
def test_a_mixture_with_its_own_transform_is_read_without_pymcs_advice():
    parts, transform = [pm.Beta.dist(5, 9), pm.Uniform.dist()], pm.distributions.transforms.logodds
    with pm.Model():
        pm.Mixture("p", [0.8, 0.2], parts, default_transform=transform)
        rng = np.random.default_rng(0)
        draws = np.where(rng.random((4, 500)) < 0.8, rng.beta(5, 9, (4, 500)), rng.random((4, 500)))
        found = pmi.evidence({"p": draws})
    assert abs(found["log_evidence"]) < 4 * found["mcse_log_evidence"]
