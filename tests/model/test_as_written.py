"""Changing one keyword holds the others as their user wrote them, however PyMC wraps them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_multiis as pmi
from pymc_multiis.model.changes import edit
from pymc_multiis.model.graphs.rewriting import INTERPRETED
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
    ("Wald", "lam", "phi"),
    ("Wald", "mu", "phi"),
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


@pytest.mark.parametrize("shape", [(), (3,)])
@pytest.mark.parametrize(
    ("wrapper", "family", "swept", "held"),
    [
        (wrapper, *case)
        for case in WRITTEN
        for wrapper in (WRAPPERS if case[0] in ("NegativeBinomial", "Gamma") else ["plain", "gaps"])
    ],
)
def test_the_random_keyword_that_was_written_is_held(wrapper, family, swept, held, shape):
    unit = 0.25 if family == "Beta" else 1

    def build(value):
        random = pm.math.sigmoid(pm.Normal("b", -1, shape=shape))
        keywords = {swept: value, held: random}
        WRAPPERS[wrapper](getattr(pm, family), keywords, lambda y: unit * y)

    assert_as_if_built(build, f"y__{swept}", 2.0 * unit, 2.5 * unit)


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

    def build(value):
        mu = pmd.math.exp(pmd.Normal("b", 1, dims="row"))
        y = pmd.as_xtensor(np.array([1, 2, 3]), dims=("row",))
        getattr(pmd, family)("y", mu=mu, **{swept: value}, observed=y, dims="row")

    assert_as_if_built(build, f"y__{swept}", 2.0, 2.5)


@pytest.mark.parametrize(
    "series",
    [
        lambda start: pm.GaussianRandomWalk("x", init_dist=start, shape=(2, 4)),
        lambda start: pm.AR("x", [0.5, 0.2], init_dist=start, shape=5),
    ],
)
def test_the_start_of_a_series_has_keywords(series):
    assert_as_if_built(lambda s: series(pm.Normal.dist(1, s)), "x__init_dist__sigma", 3.0, 4.0)


def test_a_batch_of_matrices_with_a_random_covariance():
    def build(rows):
        columns = COV * pm.HalfNormal("s")
        pm.MatrixNormal("y", 0, rowcov=rows, colcov=columns, observed=np.ones((3, 2, 2)))

    assert_as_if_built(build, "y__rowcov", COV, 2 * COV)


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
