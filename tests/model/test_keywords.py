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
