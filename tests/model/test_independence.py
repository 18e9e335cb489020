"""Terms of a density are dropped or changed one by one only if their parts are independent."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_multiis as pmi
from pymc_multiis.model.base import Prior
from pymc_multiis.model.changes import edit
from pymc_multiis.model.independence import has_separate_terms
from tests.exact import assert_within

Y = np.array([1.0, 3, 2.5, 0, 2])


def walk(mu, size):
    return pm.Normal.dist(mu, size=size).cumsum()


def shifted(mu, size):
    return mu + pm.Normal.dist(size=size)


def lagged(value, rho):
    return -((value - rho * pm.math.concatenate([[0], value[:-1]])) ** 2)


@pytest.mark.parametrize("data", [{"observed": Y}, {"shape": 5}])
@pytest.mark.parametrize(
    ("written", "separate"),
    [
        ({"dist": walk}, False),
        ({"logp": lagged}, False),
        ({"dist": shifted}, True),
        ({"logp": lambda value, mu: -((value - mu) ** 2)}, True),
    ],
)
def test_a_density_of_ones_own_is_tried(written, separate, data):
    with pm.Model() as model:
        rv = pm.CustomDist("y", pm.Normal("mu"), **written, **data)
    assert has_separate_terms(model, rv) == separate


def test_a_series_has_no_prior_for_one_element_and_no_row_to_leave_out():
    with pm.Model() as model:
        x = pm.CustomDist("x", 0.0, dist=walk, shape=2)
        pm.CustomDist("y", x[0], dist=walk, observed=Y)
    with pytest.raises(ValueError, match="independent elements"):
        edit(model, {"x[0]__prior": Prior.of("other", pm.Normal.dist())})
    with pytest.raises(ValueError, match="as in a time series"):
        pmi.leave_out({"x": np.random.default_rng(0).normal(size=(4, 500, 2))}, model=model)


def test_rows_of_a_density_of_ones_own_are_left_out():
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mu"), dist=shifted, observed=Y)
    fit = {"mu": np.random.default_rng(0).normal(Y.sum() / 6, 6**-0.5, (4, 1000))}
    without = pmi.leave_out(fit, model=model, progressbar=False)
    assert_within(without["mean/mu"], (Y.sum() - Y) / 5, without["mcse_mean/mu"])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("gap", [[np.nan, 1], [np.nan, np.nan]])
def test_multivariate_rows_with_missing_values(gap):
    rows, rng = np.array([[1, 2], gap, [0, 1.0], [2, 0]]), np.random.default_rng(0)
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu") * np.ones(2), np.eye(2), observed=rows)
    count = 1 + np.isfinite(rows).sum()
    mu = rng.normal(np.nansum(rows) / count, count**-0.5, (4, 1000))
    shape = model.initial_point()["y_unobserved"].shape
    hidden = mu.reshape(4, 1000, *[1] * len(shape)) + rng.normal(size=(4, 1000, *shape))
    fit, options = {"mu": mu, "y_unobserved": hidden}, {"model": model, "progressbar": False}
    if gap[1] == 1:
        with pytest.raises(ValueError, match="missing values inside its rows"):
            pmi.leave_out(fit, **options)
    else:
        without = pmi.leave_out(fit, var_names="mu", **options)
        assert_within(without["mean/mu"], np.array([3, 5, 4]) / 5, without["mcse_mean/mu"])


def normal(mean, values, sd=1.0):
    return pm.Normal("y", mean, sd, observed=values)


@pytest.mark.parametrize(
    "written",
    [
        lambda mu, d: normal(mu * d[:-1], d[1:]),
        lambda mu, d: normal(mu * d[:-1], d[1:] - d[:-1]),
        lambda mu, d: normal(mu + d[0], d),
        lambda mu, d: normal(mu, d, d.std()),
        lambda mu, d: normal(mu + pm.Normal("z", d.mean()), d),
        lambda mu, d: pm.Bernoulli("y", logit_p=mu * d[:-1], observed=d[1:] > 1.5),
    ],
)
def test_an_outcome_that_enters_other_terms_is_not_left_out(written):
    with pm.Model() as model:
        written(pm.Normal("mu"), pm.Data("d", Y))
    rng = np.random.default_rng(0)
    fit = {rv.name: rng.normal(size=(4, 500)) for rv in model.free_RVs}
    with pytest.raises(ValueError, match="predictors too"):
        pmi.leave_out(fit, model=model)


def from_a_table(mu):
    table = pm.Data("table", np.column_stack([Y, np.ones(5)]))
    normal(mu * table[:, 1], table[:, 0])


def scaled(mu):
    scale = pm.Data("scale", 2.0)
    normal(mu, 2 * Y / scale, 2 / scale)


def as_ratios(mu):
    count = pm.Data("count", np.full(5, 4.0))
    normal(mu, 4 * Y / count, 2 / pm.math.sqrt(count))


def shaped_like_the_data(mu):
    d = pm.Data("d", Y)
    normal(mu * pm.math.ones_like(d), d)


def censored_beyond_its_own_value(mu):
    d = pm.Data("d", Y)
    pm.Censored("y", pm.Normal.dist(mu), lower=None, upper=d + 1, observed=d)


@pytest.mark.parametrize(
    "written",
    [from_a_table, scaled, as_ratios, shaped_like_the_data, censored_beyond_its_own_value],
)
def test_data_that_enter_only_their_own_row_are_left_out(written):
    with pm.Model() as model:
        written(pm.Normal("mu"))
    fit = {"mu": np.random.default_rng(0).normal(Y.sum() / 6, 6**-0.5, (4, 1000))}
    without = pmi.leave_out(fit, model=model, progressbar=False)
    assert_within(without["mean/mu"], (Y.sum() - Y) / 5, without["mcse_mean/mu"])


def labelled(kind):
    """Build a model of `pm.dims`, and give the log likelihood of each row at some values of x."""
    import pymc.dims as pmd

    rows, coords = {"dims": ("row",)}, {"row": range(5), "k": range(2), "k2": range(2)}
    with pm.Model(coords=coords) as model:
        x = pmd.Normal("x")
        if kind == "censored":
            observed = pmd.as_xtensor(Y, **rows)
            pmd.Censored("y", pmd.Normal.dist(x, 3), upper=3.0, observed=observed)
            return model, lambda x: np.where(
                Y < 3, stats.norm.logpdf(Y, x, 3), stats.norm.logsf(3, x, 3)
            )
        slopes = x * pmd.as_xtensor(np.array([0, 0.5]), dims=("k",))
        if kind == "categorical":
            observed = pmd.as_xtensor((Y > 1).astype(int), **rows)
            pmd.Categorical("y", logit_p=slopes, core_dims="k", observed=observed)
            return model, lambda x: stats.bernoulli.logpmf(Y > 1, special.expit(x / 2))
        pmd.MvNormal(
            "y",
            slopes,
            cov=pmd.as_xtensor(4 * np.eye(2), dims=("k", "k2")),
            core_dims=("k", "k2"),
            observed=pmd.as_xtensor(np.c_[np.zeros(5), Y], dims=("row", "k")),
        )
        return model, lambda x: stats.norm.logpdf(Y, x / 2, 2)


def marginalised():
    """Do the same for a mixture whose labels pymc-extras has summed out."""
    extras = pytest.importorskip("pymc_extras")
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") * pm.Bernoulli("label", 0.5, shape=5), 2, observed=Y)
    return extras.marginalize(model, ["label"]), lambda x: np.logaddexp(
        stats.norm.logpdf(Y, x, 2), stats.norm.logpdf(Y, 0, 2)
    )


@pytest.mark.parametrize("kind", ["censored", "categorical", "multivariate", "marginalised"])
def test_rows_are_left_out_of_a_family_whose_keywords_are_unknown(kind):
    model, terms = marginalised() if kind == "marginalised" else labelled(kind)
    x = np.linspace(-7, 7, 14001)
    each = terms(x[:, None])
    whole = stats.norm.logpdf(x) + each.sum(axis=1)
    chances = np.random.default_rng(0).random((4, 1000))
    fit = {"x": np.interp(chances, special.softmax(whole).cumsum(), x)}
    found = pmi.leave_out(fit, model=model, progressbar=False)
    assert found["reliable"].all()
    exact = x @ special.softmax(whole[:, None] - each, axis=0)
    assert_within(found["mean/x"], exact, found["mcse_mean/x"])
