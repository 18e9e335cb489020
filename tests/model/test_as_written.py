"""Changing one keyword holds the others as their user wrote them, however PyMC wraps them."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_multiis as pmi
from pymc_multiis.model.base import Provenance
from pymc_multiis.model.changes import edit
from pymc_multiis.model.describing import offsets, priors_in_words
from pymc_multiis.model.graphs.rewriting import INTERPRETED
from pymc_multiis.model.named import own_values
from pymc_multiis.model.ordinal import Ordinal
from pymc_multiis.model.source import Source
from pymc_multiis.model.widths import Widths
from tests.exact import assert_within
from tests.model.families import COV

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAPE = 4, 1000
COUNTS = np.array([[1.0, 2, 3], [2, 1, 1]])
MISSING = np.where([[0, 1, 0], [0, 0, 0]], np.nan, COUNTS)
# A family, the keyword that is swept, and the keyword that its user made random.
WRITTEN = [
    *(("NegativeBinomial", swept, held) for swept in ("n", "alpha") for held in ("mu", "p")),
    ("Gamma", "sigma", "mu"),
    ("Gamma", "alpha", "beta"),
    ("Wald", "phi", "lam"),
    ("Wald", "phi", "mu"),
    ("Rice", "sigma", "b"),
    ("Rice", "sigma", "nu"),
    ("Beta", "mu", "nu"),
    ("Beta", "mu", "sigma"),
    ("Beta", "nu", "mu"),
]
# From a family and its keywords to an observed variable.
WRAPPERS = {
    "plain": lambda f, k, y: f("y", **k, observed=y(COUNTS)),
    "gaps": lambda f, k, y: f("y", **k, observed=y(MISSING)),
    "gaps in a vector": lambda f, k, y: f("y", **k, observed=y(MISSING[0])),
    "censored": lambda f, k, y: pm.Censored("y", f.dist(**k), upper=9, observed=y(COUNTS)),
    "truncated": lambda f, k, y: pm.Truncated("y", f.dist(**k), upper=9, observed=y(COUNTS)),
    "mixed": lambda f, k, y: pm.Mixture("y", [0.2, 0.3, 0.5], f.dist(**k, shape=3), observed=y(2)),
}


def assert_as_if_built(build, name, own, new):
    """The model that `name` edits has the density of the one that is built with the new value."""
    models = [pm.Model(coords={"row": range(3)}) for _ in range(2)]
    for model, value in zip(models, (own, new), strict=True):
        with model:
            build(value)
    point = models[1].initial_point()
    ours, exact = (
        m.compile_logp(mode=INTERPRETED)(point) for m in (edit(models[0], {name: new}), models[1])
    )
    assert np.isfinite(exact)
    assert ours == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("wrapper", "shape", "family", "swept", "held"),
    [
        *((wrapper, (3,), *case) for case in WRITTEN for wrapper in ("plain", "gaps")),
        *((wrapper, (), *case) for case in WRITTEN[1:3] for wrapper in WRAPPERS),
    ],
)
def test_the_random_keyword_that_was_written_is_held(wrapper, family, swept, held, shape):
    unit = 0.25 if family == "Beta" else 1

    def build(value):
        random = pm.math.sigmoid(pm.Normal("b", -1, shape=shape))
        keywords = {swept: value, held: random}
        WRAPPERS[wrapper](getattr(pm, family), keywords, lambda y: unit * y)

    assert_as_if_built(build, f"y__{swept}", 2.0 * unit, 2.5 * unit)


@pytest.mark.parametrize(("family", "swept", "held"), WRITTEN)
def test_one_random_number_is_held_beside_an_array(family, swept, held):
    unit = 0.25 if family == "Beta" else 1

    def build(value):
        random = pm.math.sigmoid(pm.Normal("b", -1))
        getattr(pm, family)("y", **{swept: value, held: random}, observed=unit * COUNTS)

    own = unit * np.array([1.5, 2, 2.2])
    assert_as_if_built(build, f"y__{swept}", own, 1.2 * own)


@pytest.mark.parametrize(("floats", "alpha"), [("float64", 1e6), ("float32", 2.0)])
def test_a_mean_is_held_where_digits_are_lost(floats, alpha):
    def build(value):
        pm.NegativeBinomial("y", mu=pm.HalfNormal("m", shape=3), alpha=value, observed=COUNTS)

    with pytensor.config.change_flags(floatX=floats):
        assert_as_if_built(build, "y__alpha", alpha, alpha / 2)


def test_a_walk_with_steps_of_an_unknown_family_is_no_offset():
    steps = pm.CustomDist.dist(1.0, dist=lambda s, size: s * pm.StudentT.dist(3, size=size))
    with pm.Model() as model:
        pm.RandomWalk("x", init_dist=pm.Normal.dist(), innovation_dist=steps, steps=4)
    assert not offsets(model)


def linear():
    return pm.Normal("a", 20) + pm.Normal("b") * np.array([-5.0, 0.1, 5])


def nested():
    scale = pm.HalfNormal("t")
    return scale + pm.HalfNormal("m", scale)


def proportion():
    return pm.Beta("p", 2, 2) * pm.Beta("q", 2, 2)


# The keyword that is swept, its value in the model, and the model as a function of that.
AWKWARD = {
    "data held": ("mu", 0.1, lambda h: pm.Beta("y", mu=h, nu=pm.Data("nu", 10.0))),
    "data swept": ("mu", 0.2, lambda h: pm.Beta("y", mu=pm.Data("m", h), nu=10)),
    "data counts": ("alpha", 2.0, lambda h: pm.NegativeBinomial("y", 3.0, pm.Data("d", h))),
    "a scale of one": ("sigma", 1.0, lambda h: pm.Rice("y", b=pm.HalfNormal("b"), sigma=h)),
    "an alpha of one": ("alpha", 1.0, lambda h: pm.NegativeBinomial("y", pm.HalfNormal("m"), h)),
    "identity link": ("sigma", 2.0, lambda h: pm.Gamma("y", mu=linear(), sigma=h)),
    "identity link, inverse": ("sigma", 2.0, lambda h: pm.InverseGamma("y", mu=linear(), sigma=h)),
    "nested parents": ("sigma", 2.0, lambda h: pm.Gamma("y", mu=nested(), sigma=h)),
    "nested parents, ordinal": (
        "sigma",
        2.0,
        lambda h: pm.OrderedProbit("y", nested() * np.ones(3), [0, 1.0], h),
    ),
    "whole data held": (
        "mu",
        0.3,
        lambda h: pm.Beta("y", mu=h, nu=pm.Data("n", np.array([10, 20]))),
    ),
    "a count held": ("mu", 0.3, lambda h: pm.Beta("y", mu=h, nu=2 + pm.Poisson("n", 10))),
    "whole means": (
        "alpha",
        2.5,
        lambda h: pm.NegativeBinomial("y", pm.Data("m", np.arange(1, 3)), h),
    ),
    "a random number marked": (
        "N",
        50,
        lambda h: pm.HyperGeometric("y", int(h), pm.DiscreteUniform("k", 5, 30), 10, observed=4),
    ),
    "a shift": (
        "alpha",
        0.5,
        lambda h: pm.Wald("y", pt.maximum(pm.Normal("b"), 0.5), 2, alpha=h, observed=3),
    ),
    "a scale for each row": (
        "sigma",
        np.array([1.0, 2, 3]),
        lambda h: pm.OrderedProbit("y", pm.Normal("b"), [0, 1.0], h, observed=[0, 1, 2]),
    ),
    "large concentration": ("nu", 500.0, lambda h: pm.Beta("y", mu=proportion(), nu=h)),
    "large predictor": (
        "sigma",
        1.0,
        lambda h: pm.OrderedProbit("y", pm.Normal("b", 0, 0.01) * (170 + COUNTS[0]), [0, 1.0], h),
    ),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_an_awkward_model_is_read_as_written(case):
    keyword, own, build = AWKWARD[case]
    with pm.Model() as model:
        build(own)
    assert own_values(model, [f"y__{keyword}"]) == {f"y__{keyword}": pytest.approx(own)}
    assert_as_if_built(build, f"y__{keyword}", own, 1.5 * own)


@pytest.mark.parametrize(
    ("family", "swept", "keywords"),
    [
        ("Wald", "lam", lambda b: {"mu": 1 / b, "lam": 1.0}),
        ("Wald", "lam", lambda b: {"mu": 2 / b, "lam": 2.0}),
        ("Wald", "lam", lambda b: {"phi": b, "lam": 2.0}),
        ("Wald", "mu", lambda b: {"mu": 2.0, "lam": 2 * b}),
        ("NegativeBinomial", "n", lambda b: {"n": 1.0, "p": 1 / (1 + b)}),
    ],
)
def test_a_formula_that_mimics_another_form_is_refused(family, swept, keywords):
    with pm.Model() as model:
        getattr(pm, family)("y", **keywords(pm.HalfNormal("b")), observed=COUNTS)
    with pytest.raises(ValueError, match="unclear what to hold"):
        edit(model, {f"y__{swept}": 3.0})


def test_a_form_that_is_unclear_is_refused():
    with pm.Model() as model:
        # The sum hides from us that PyMC's p is 2 / (2 + mu), or else the user wrote that.
        p = (2.0 / (2.0 + pm.HalfNormal("m", shape=(1, 3)))).sum(axis=0)
        pm.NegativeBinomial("y", p=p, alpha=2.0, observed=COUNTS)
    with pytest.raises(ValueError, match="unclear what to hold"):
        edit(model, {"y__alpha": 3.0})


def test_an_ordered_probit_with_pinned_cutpoints():
    def build(sigma):
        cutpoints = pt.stack([1.5, pm.Uniform("c", 1.5, 4.5), 4.5])
        pm.OrderedProbit("y", pm.Normal("eta"), cutpoints, sigma, observed=[0, 1, 3])

    assert_as_if_built(build, "y__sigma", 2.0, 2.5)


def test_a_probits_scale_of_two_is_not_taken_for_pymcs_own_constant():
    with pm.Model() as model:
        pm.OrderedProbit("y", pm.Normal("eta"), [-0.5, 0.5], pm.Data("s", 2.0), observed=[0, 1, 2])
    assert Ordinal.of(model["y"]).arguments["sigma"] is model["s"]


@pytest.mark.parametrize("family", ["ZeroInflatedNegativeBinomial", "HurdleNegativeBinomial"])
@pytest.mark.parametrize("y", [COUNTS, MISSING])
def test_the_mean_of_a_count_with_extra_zeros_is_held(family, y):
    def build(value):
        mu = pt.exp(pm.Normal("b", shape=3))
        getattr(pm, family)("y", psi=0.6, mu=mu, alpha=value, observed=y)

    assert_as_if_built(build, "y__alpha", 2.0, 2.5)


@pytest.mark.parametrize(("family", "swept"), [("NegativeBinomial", "alpha"), ("Gamma", "sigma")])
def test_the_mean_of_a_labelled_variable_is_held(family, swept):
    import pymc.dims as pmd

    if not hasattr(pmd, family):
        pytest.skip("PyMC 5 lacks it")

    def build(value):
        mu = pmd.math.exp(pmd.Normal("b", 1, dims="row"))
        y = pmd.as_xtensor(np.array([1, 2, 3]), dims=("row",))
        getattr(pmd, family)("y", mu=mu, **{swept: value}, observed=y, dims="row")

    assert_as_if_built(build, f"y__{swept}", 2.0, 2.5)


@pytest.mark.parametrize(
    ("family", "swept", "others"),
    [("HalfCauchy", "beta", {}), ("HalfStudentT", "sigma", {"nu": 3})],
)
def test_a_labelled_array_of_a_symbolic_family(family, swept, others):
    import pymc.dims as pmd

    def build(value):
        getattr(pmd, family)("x", **{swept: value}, **others, dims="row")

    assert_as_if_built(build, f"x__{swept}", 2, 2.5)
    assert_as_if_built(build, "x__width", 1, 2.5)


@pytest.mark.parametrize(
    "series",
    [
        lambda start: pm.GaussianRandomWalk("x", init_dist=start, shape=(2, 4)),
        lambda start: pm.EulerMaruyama(
            "x", 0.1, lambda x, a: (a * x, 1.0), (0.5,), init_dist=start, shape=4
        ),
        lambda start: pm.AR("x", [0.5, 0.2], init_dist=start, shape=5),
    ],
)
def test_the_start_of_a_series_has_keywords(series):
    assert_as_if_built(lambda s: series(pm.Normal.dist(1, s)), "x__init_dist__sigma", 3.0, 4.0)


@pytest.mark.skipif(pm.__version__ < "6", reason="PyMC 5 has no such batches")
def test_a_batch_of_matrices_with_a_random_covariance():
    def build(rows):
        columns = COV * pm.HalfNormal("s")
        pm.MatrixNormal("y", 0, rowcov=rows, colcov=columns, observed=np.ones((3, 2, 2)))

    assert_as_if_built(build, "y__rowcov", COV, 2 * COV)


def test_a_variable_of_length_one_that_feeds_a_scan():
    def build(sigma):
        pm.modelcontext(None).add_coord("one", [0])
        a = pm.Normal("a", 0, sigma, dims="one")
        path = pytensor.scan(
            lambda last, a: a * last, None, [pt.ones_like(a)], [a], 3, return_updates=False
        )
        pm.Normal("y", path.sum(), 100, observed=1.0)

    assert_as_if_built(build, "a__sigma", 1.0, 2.0)


def test_distributions_inside_others_are_written_out():
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk(
            "w", 0, pm.HalfNormal("s"), init_dist=pm.Normal.dist(), shape=3
        )
        pm.Normal("x", walk)
        pm.Mixture("m", [0.5, 0.5], [pm.Normal.dist(), pm.Laplace.dist(0, 2)])
        pm.Normal("sums", walk.cumsum())
        pm.MvNormal("v", 0, tau=pm.Deterministic("precision", pt.diag(pt.exp(walk))))
    words = priors_in_words(model)
    assert words["sums"].startswith("Normal(mu = a function of w, ")
    assert "cov = a function of precision" in words["v"]
    assert words["x"].startswith("Normal(mu = w, ")
    assert "innovation_dist = Normal(mu = 0, sigma = s)" in words["w"]
    assert "Normal(mu = 0, sigma = 1) and Laplace(mu = 0, b = 2)" in words["m"]


def test_a_prediction_that_cannot_be_drawn_for_all_draws_at_once():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Interpolated("flat", np.linspace(0, 2, 5), np.ones(5))
        pm.StickBreakingWeights("sticks", 1 + 0 * mu, 2)
    fit = {"mu": np.random.default_rng(0).normal(size=SHAPE)}
    options = {"var_names": ["flat", "sticks"], "model": model, "progressbar": False}
    sweep = pmi.sweep(fit, {"mu__sigma": [1.0]}, **options)
    assert_within(sweep["mean/flat"], 1, sweep["mcse_mean/flat"])
    assert_within(sweep["mean/sticks"], np.array([0.5, 0.25, 0.25]), sweep["mcse_mean/sticks"])


def test_an_upper_factor_is_refused():
    upper = np.linalg.cholesky(COV).T
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(2), chol=upper, lower=False)
    fit = {"x": np.random.default_rng(0).multivariate_normal([0, 0], COV, SHAPE)}
    with pytest.raises(ValueError, match="transpose"):
        pmi.sweep(fit, [{"x__chol": upper}], model=model, progressbar=False)


def test_runs_under_a_zero_sum_prior_serve_any_grid():
    with pm.Model() as model:
        pm.ZeroSumNormal("a", shape=4)
    z = np.random.default_rng(0).normal(size=(2, *SHAPE, 4))
    fits = [
        {"a": sd * (x - x.mean(axis=-1, keepdims=True))} for sd, x in zip((1, 1.3), z, strict=True)
    ]
    priors = {"own": None, "wide": pm.ZeroSumNormal.dist(1.3, shape=4)}
    runs = pmi.combine(fits, {"a__prior": priors}, model=model)
    sweep = pmi.sweep(runs, {"a__prior": ["wide"]}, model=model, progressbar=False)
    assert_within(sweep["sd/a"], 1.3 * 0.75**0.5, sweep["mcse_sd/a"])


@pytest.mark.parametrize(
    ("factor", "is_offset"),
    [
        (lambda: pm.HalfNormal("tau"), True),
        (lambda: pt.exp(pm.Normal("log_tau", 0, 2) / 2), True),
        (lambda: pm.Normal("latent", [1.0, 2.0], 0.2), False),
        (lambda: pm.Normal("latent", [1.0, 2.0], pm.HalfNormal("spread")), False),
        (lambda: pm.Bernoulli("included", 0.5, shape=2), False),
    ],
)
def test_only_a_scale_makes_an_offset_and_a_screen_says_which_it_passed_over(factor, is_offset):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", shape=2) * factor(), observed=[0.0, 1.0])
    chosen = Widths.of(Source(model, Provenance()), {}, None)
    assert ("z" in chosen.names) != is_offset
    assert ("non-centred form: ['z']" in chosen.note) == is_offset


@pytest.mark.parametrize("family", [pm.OrderedProbit, pm.OrderedLogistic])
def test_cutpoints_far_from_zero_have_their_name(family):
    def built(cutpoints):
        with pm.Model() as model:
            family("y", eta=pm.Normal("mu", 170, 10), cutpoints=cutpoints, observed=[0, 1, 1, 2])
        return model

    new = np.array([168.0, 171])
    models = edit(built([169.0, 172]), {"y__cutpoints": new}), built(new)
    np.testing.assert_allclose(*(m.compile_logp(mode=INTERPRETED)({"mu": 170.0}) for m in models))
