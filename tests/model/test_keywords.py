"""Keywords that PyMC hides inside other distributions, and what a width means."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws
from tests.exact import assert_within
from tests.model.families import COV, PATH

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GAPS, SHAPE = np.array([0.3, np.nan, 1.0]), (4, 1000)
CUTS = np.array([-0.5, 1.0])

# A name, and the model as a function of that name's value.
MODELS = {
    "y__psi": lambda h, b: pm.ZeroInflatedPoisson(
        "y", h / 2, pt.exp(b * np.ones(2)), observed=[0, 2]
    ),
    "y__alpha": lambda h, b: pm.HurdleGamma("y", pm.math.sigmoid(b), h, 2.0, observed=[0, 2.0]),
    "y__sigma probit": lambda h, b: pm.OrderedProbit("y", b * CUTS, CUTS, h, observed=[0, 2]),
    "y__sigma probit gaps": lambda h, b: pm.OrderedProbit(
        "y", b * np.arange(3), CUTS, h, observed=np.round(GAPS)
    ),
    "y__sigma one probit gaps": lambda h, b: pm.OrderedProbit(
        "y", b, CUTS, h, observed=np.round(GAPS)
    ),
    "y__eta gaps": lambda h, b: pm.OrderedLogistic("y", h, b + CUTS, observed=np.round(GAPS)),
    "y__eta": lambda h, b: pm.OrderedLogistic("y", h, b + CUTS, observed=[0, 2]),
    "y__sigma gaps": lambda h, b: pm.Normal("y", b * np.arange(3), h, observed=GAPS),
    "y__nu gaps": lambda h, b: pm.StudentT("y", h, mu=b, observed=GAPS),
    "y__sigma cut gaps": lambda h, b: pm.Truncated(
        "y", pm.LogNormal.dist(b, h), upper=5, observed=GAPS
    ),
    "y__tau": lambda h, b: pm.CAR("y", b * np.ones(3), PATH, 0.5, h),
    "y__alpha car": lambda h, b: pm.CAR("y", b * np.ones(3), PATH, h / 2, 2.0),
    "y__sigma icar": lambda h, b: pm.ICAR("y", PATH, h),
    "y__alpha folded": lambda h, b: pm.Gamma(
        "y", mu=(mu := pt.exp(b)), sigma=mu / h**0.5, observed=2.0
    ),
}


def model_of(name, h):
    with pm.Model() as model:
        MODELS[name](h, pm.Normal("b"))
    return model


@pytest.mark.parametrize("name", MODELS)
def test_a_keyword_gives_the_model_that_was_built_with_it(name):
    key, scale = name.split()[0], 0.5 if name in ("y__psi", "y__alpha car") else 1.0
    model, other = model_of(name, 1.2), model_of(name, 1.7)
    assert pmi.hyperparameters(model).loc[key, "value"] == pytest.approx(1.2 * scale)
    density, built = (
        make_density(model, None, [{key: 1.2 * scale}]),
        make_density(other, None, [{}]),
    )
    rng, shapes = np.random.default_rng(0), density.layout().shapes
    draws, point = (
        Draws({n: rng.uniform(0.2, 1, (3, *s)) for n, s in shapes.items()}),
        {key: 1.7 * scale},
    )
    exact = built.whole([{}], draws)
    if name == "y__alpha folded":
        # Naming alpha holds beta.
        exact = stats.norm.logpdf(draws["b"]) + stats.gamma.logpdf(
            2, 1.7, scale=np.exp(draws["b"]) / 1.2
        )
    np.testing.assert_allclose(density.whole([point], draws)[0], np.ravel(exact), rtol=1e-6)
    if "y_probs" in model.named_vars:
        assert density.effects([point]).deterministics == ["y_probs"]
        ours, theirs = (
            d.deterministics(["y_probs"], p, draws) for d, p in ((density, point), (built, {}))
        )
        np.testing.assert_allclose(ours["y_probs"], theirs["y_probs"], rtol=1e-6)


def test_a_wishart_has_its_keywords():
    with pm.Model() as model:
        pm.Normal("b")
        pm.Wishart("y", 4, COV, observed=COV)
    own = {"y__nu": 4.0, "y__V": COV}
    rows = make_density(model, None, [own]).rows(
        [{"y__nu": 6.0, "y__V": 2 * COV}], Draws({"b": np.zeros(1)})
    )
    assert rows.item() == pytest.approx(stats.wishart.logpdf(COV, 6, 2 * COV))


@pytest.mark.parametrize(
    "mean",
    [
        lambda: pt.constant([2.0, 3.0])[pm.Bernoulli("k", 0.5)],
        lambda: pt.switch(pm.Normal("z") > 5, 2.0, 3.0),
        lambda: pt.maximum(pm.Normal("z"), 2.0),
        lambda: 2.0 + pm.Poisson("k", 1) // 7,
    ],
)
def test_an_argument_that_a_random_variable_can_change_is_random(mean):
    with pm.Model():
        pm.Gamma("x", mu=mean(), sigma=1.5)
        listed = pmi.hyperparameters()["value"]
    assert "x__mu" not in listed
    assert listed["x__sigma"] == 1.5


SAME = {
    "cut exponential": [
        lambda: pm.Truncated("x", pm.Exponential.dist(1), lower=0, upper=2),
        lambda: pm.Truncated("x", pm.Exponential.dist(1), upper=2),
        lambda: pm.Truncated("x", pm.Gamma.dist(1, 1), lower=-1, upper=2),
    ],
    "half normal": [
        lambda: pm.HalfNormal("x", 2),
        lambda: pm.TruncatedNormal("x", 0, 2, lower=0),
        lambda: pm.Truncated("x", pm.Normal.dist(0, 2), lower=0),
    ],
    "normal cut twice": [
        lambda: pm.TruncatedNormal("x", 2, 1, lower=0, upper=6),
        lambda: pm.Truncated("x", pm.TruncatedNormal.dist(2, 1, lower=0), upper=6),
        lambda: pm.Truncated("x", pm.TruncatedNormal.dist(2, 1, upper=6), lower=0),
    ],
    "uniform": [
        lambda: pm.Uniform("x", 0, 2),
        lambda: pm.Truncated("x", pm.Uniform.dist(0, 4), upper=2),
    ],
    "mixture": [
        lambda: pm.NormalMixture("x", [0.3, 0.7], [0, 1], [1, 2]),
        lambda: pm.Mixture("x", [0.3, 0.7], [pm.Normal.dist(0, 1), pm.Normal.dist(1, 2)]),
    ],
    "small integers": [lambda: pm.Uniform("x", -90.0, 100.0), lambda: pm.Uniform("x", -90, 100)],
}


@pytest.mark.parametrize("name", SAME)
def test_a_width_means_one_thing_however_the_prior_is_written(name):
    draws, found = Draws({"x": np.array([0.1, 0.9, 1.5, 3.0])}), []
    for build in SAME[name]:
        with pm.Model() as model:
            build()
        density = make_density(model, None, [{"x__width": 1.0}])
        found.append(density.rows([{"x__width": 0.5}, {"x__width": 2.0}], draws))
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=1e-6)


def test_the_bounds_and_arrays_of_labelled_variables():
    import pymc.dims as pmd

    rng, coords = np.random.default_rng(0), {"channel": ["tv", "search"]}
    with pm.Model(coords=coords):
        pmd.Uniform("u", -1.0, 1.0)
        pmd.Normal("b", 0, 1, dims="channel")
        fit = {"u": rng.uniform(-1, 1, SHAPE), "b": rng.normal(size=(*SHAPE, 2))}
        sweep = pmi.sweep(
            fit, [{"u__width": 0.5, "b__sigma": np.array([1.0, 0.5])}], progressbar=False
        )
    assert sweep["reliable"].all()
    assert_within(sweep["log_bf"], 0, sweep["mcse_log_bf"])
    assert_within(sweep["sd/u"], 0.5 / 3**0.5, sweep["mcse_sd/u"])
    assert_within(sweep["sd/b"], [1, 0.5], sweep["mcse_sd/b"])


def test_a_screen_compares_flat_priors_with_stated_proper_ones():
    rng, y = np.random.default_rng(0), np.array([1.0, 40.0])
    with pm.Model():
        pm.Normal("y", pm.Flat("b", shape=2) + 0 * pm.Normal("c"), 1, observed=y)
        fit = {"b": rng.normal(y, 1, (*SHAPE, 2)), "c": rng.normal(size=SHAPE)}
        screen = pmi.screen(fit, progressbar=False)
    assert screen["reliable"].all()
    assert screen["log_bf"].isnull().all("width").values.tolist() == [False, True]
    sds = 2 * np.sqrt((fit["b"] ** 2).mean(axis=(0, 1)))
    assert f"b {sds[0]:.2g} to {sds[1]:.2g}" in pmi.summary(screen).attrs["note"]
    variance, own = np.outer([0.5, 2], sds) ** 2, screen.sel(prior="b")
    assert_within(own["change/b"], -y / (1 + variance), own["mcse_change/b"])


YEARS = np.array([1990.0, 2005.5, 2020.0])
MEANS = {
    "flat where it is tried": lambda a, b: pt.exp(a) * pm.math.sigmoid(YEARS - 2005 - b),
    "huge where it is tried": lambda a, b: pt.exp(a + (b - 0.5) * (YEARS - 2005) / 10),
    "data at one": lambda a, b: pm.Data("h", 1.0) * pt.exp(a + b),
    "two indicators": lambda a, b: 1 + pt.exp(a) * (a > 0) * (b > 0),
}


@pytest.mark.parametrize("family", ["Normal", "NegativeBinomial", "Gamma"])
@pytest.mark.parametrize("mean", MEANS)
def test_naming_one_keyword_leaves_the_others_whole(mean, family):
    keyword = "alpha" if family == "NegativeBinomial" else "sigma"

    def built(value):
        with pm.Model() as model:
            mu = MEANS[mean](pm.Normal("a"), pm.Normal("b"))
            getattr(pm, family)("y", mu=mu, **{keyword: value}, observed=[1, 2, 4])
        return model

    model, more = built(1.5), {"h": 0.7} if mean == "data at one" else {}
    assert "y__mu" not in pmi.hyperparameters(model).index
    draws = Draws({"a": np.array([0.3, -0.5, 1.0]), "b": np.array([-0.4, 0.2, 2.0])})
    point = {f"y__{keyword}": 2.5} | more
    ours = make_density(model, None, [point]).whole([point], draws)
    np.testing.assert_allclose(
        ours, make_density(built(2.5), None, [more]).whole([more], draws), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("family", "keywords", "change"),
    [
        (pm.MatrixNormal, {"mu": np.zeros((1, 3)), "rowcov": [[2.0]], "colcov": np.eye(3)}, "mu"),
        (
            pm.MatrixNormal,
            {"mu": np.ones((1, 3)), "rowcov": [[2.0]], "colcov": np.eye(3)},
            "rowcov",
        ),
        (pm.MvNormal, {"mu": [1.0], "cov": [[2.0]]}, "mu"),
        (pm.MvNormal, {"mu": [1.0], "cov": [[2.0]], "shape": (4, 1)}, "cov"),
        (pm.MvStudentT, {"nu": 4.0, "mu": [1.0], "scale": [[2.0]]}, "nu"),
    ],
)
def test_a_vector_or_matrix_with_one_row(family, keywords, change):
    keywords = {k: v if k == "shape" else np.array(v) for k, v in keywords.items()}
    new = keywords[change] + 0.5
    with pm.Model() as model:
        x = family("x", **keywords)
    with pm.Model() as real:
        family("x", **keywords | {change: new})
    draws = Draws({"x": np.random.default_rng(0).normal(size=(5, *x.type.shape))})
    point = {f"x__{change}": np.squeeze(new)}
    found = make_density(model, None, [point]).whole([point], draws)[0]
    np.testing.assert_allclose(found, make_density(real, None, [{}]).joint({}, draws), rtol=1e-6)


def densities(model, start, point, real, **draws):
    """The density of `model`, prepared at `start`, at a `point`; and that of a `real` model."""
    ours = make_density(model, None, [start]).whole([point], Draws(draws))[0]
    return ours, make_density(real, None, [{}]).joint({}, Draws(draws))


def built(build, *arguments):
    with pm.Model(coords={"a": range(3), "k": range(2)}) as model:
        build(*arguments)
    return model


def cut_normal(mu, sigma, lower, upper=None):
    return built(lambda: pm.TruncatedNormal("x", mu, sigma, lower=lower, upper=upper))


@pytest.mark.parametrize(("fitted", "lower"), [(0.0, 0.5), (0.5, 0.0), (0.0, 0.0)])
def test_each_point_is_widened_by_its_own_lower_bound(fitted, lower):
    start, point = {"x__lower": fitted, "x__width": 1.0}, {"x__lower": lower, "x__width": 0.7}
    real = cut_normal(2.0 if lower else 1.4, 0.7, lower)
    found = densities(cut_normal(2.0, 1.0, fitted), start, point, real, x=np.array([0.6, 1, 3]))
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_each_element_is_widened_by_its_own_bounds():
    lower, upper = np.array([0, -np.inf, 0]), np.array([np.inf, 5, 4])
    model = cut_normal(np.full(3, 2.0), 1.0, lower, upper)
    real = cut_normal(np.array([1.4, 2, 1.4]), 0.7, lower, upper * [1, 1, 0.7])
    x = np.random.default_rng(0).uniform(0.1, 2.7, (4, 3))
    found = densities(model, {"x__width": 1.0}, {"x__width": 0.7}, real, x=x)
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_a_number_of_trials_that_is_not_whole_stays_as_it_is():
    def build(p):
        pm.Binomial("y", pm.Uniform("n", 4, 12), p, observed=[3, 4])

    point, n = {"y__p": 0.75}, np.array([4.3, 5.5, 9.8])
    found = densities(built(build, 0.7), point, point, built(build, 0.75), n=n)
    np.testing.assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e6])
def test_a_random_argument_is_random_at_any_scale(scale):
    with pm.Model():
        t = pm.HalfNormal("t", scale)
        pm.Normal("y", 0, pt.sqrt(scale**2 + t * t), observed=scale)
        pm.Normal("z", 0, pt.sqrt(scale**-2 + 1 / (t * t)), observed=1 / scale)
        assert not {"y__sigma", "z__sigma"} & set(pmi.hyperparameters().index)


def test_round_numbers_in_single_precision():
    def build(psi):
        pm.ZeroInflatedPoisson("y", psi, pm.LogNormal("s"), observed=[0, 3])

    model, point = built(build, 0.5), {"y__psi": 0.6}
    assert pmi.hyperparameters(model)["value"]["y__psi"] == 0.5
    found = densities(model, point, point, built(build, 0.6), s=np.array([0.5, 2.0]))
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_labelled_variables_that_are_transposed_symbolic_or_categorical():
    import pymc.dims as pmd

    def build(sigma, beta):
        pmd.Normal("x", pmd.Normal("m", dims="a"), sigma, dims=("a", "k"))
        pmd.HalfCauchy("s", beta=beta)
        p = pmd.Dirichlet("p", pmd.as_xtensor(np.ones(2), dims=("k",)), core_dims="k")
        counts = pmd.as_xtensor(np.array([0, 1, 1]), dims=("a",))
        pmd.Categorical("y", p=p, core_dims="k", observed=counts, dims="a")

    model, rng = built(build, 1.0, 2), np.random.default_rng(0)
    assert {"x__sigma", "x__width", "s__beta"} <= set(pmi.hyperparameters(model).index)
    draws = {"x": rng.normal(size=(4, 3, 2)), "m": rng.normal(size=(4, 3))}
    draws |= {"s": rng.random(4), "p": rng.dirichlet([1, 1], 4)}
    point = {"x__width": 1.7, "s__beta": 2.3}
    np.testing.assert_allclose(*densities(model, point, point, built(build, 1.7, 2.3), **draws))


def test_a_random_walk_as_a_whole_prior():
    walk = pm.GaussianRandomWalk.dist(0, 0.8, init_dist=pm.Normal.dist(), shape=3)
    fit = {"x": np.random.default_rng(0).normal(0, 2, (*SHAPE, 3))}
    model = built(lambda: pm.Normal("x", 0, 2, shape=3))
    sweep = pmi.sweep(fit, {"x__prior": {"walk": walk}}, model=model, progressbar=False)
    assert_within(sweep["sd/x"][0], np.sqrt(1 + 0.64 * np.arange(3)), sweep["mcse_sd/x"][0])


def factor():
    return pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]


BESIDE_RANDOM = {
    "y__mu of MvNormal": lambda v, s: pm.MvNormal("y", [v, v], s * np.eye(2), observed=[[0, 1.0]]),
    "y__mu of MvStudentT": lambda v, s: pm.MvStudentT(
        "y", 4, mu=[v, v], chol=s * np.eye(2), observed=[0, 1.0]
    ),
    "y__sigma of Beta": lambda v, s: pm.Beta("y", mu=s, sigma=v, observed=[0.4, 0.5]),
    "y__sigma of InverseGamma": lambda v, s: pm.InverseGamma("y", mu=s, sigma=v, observed=1.0),
    "y__mu of NegativeBinomial": lambda v, s: pm.NegativeBinomial("y", v, s, observed=[1, 2]),
    "y__alpha of NegativeBinomial": lambda v, s: pm.NegativeBinomial("y", s, v, observed=[1, 2]),
}


@pytest.mark.parametrize("case", BESIDE_RANDOM)
def test_a_constant_keyword_beside_a_random_one(case):
    def build(value):
        BESIDE_RANDOM[case](value, pm.Beta("s", 2, 2))

    model, point = built(build, 0.1), {case.split()[0]: 0.12}
    assert pmi.hyperparameters(model)["value"][case.split()[0]] == pytest.approx(0.1)
    found = densities(model, point, point, built(build, 0.12), s=np.array([0.3, 0.6]))
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_the_mean_of_effects_with_an_lkj_covariance_has_a_name():
    model = built(lambda: pm.MvNormal("x", np.zeros(2), chol=factor(), shape=(5, 2)))
    assert pmi.hyperparameters(model)["value"]["x__mu"] == 0
