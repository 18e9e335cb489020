"""Models as people write them, on simulated data but for the eight schools (Rubin, 1981).

Each function's argument is one constant of one prior, which `name` reaches in the unedited model.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

ORDERED = pm.distributions.transforms.ordered


@dataclass(frozen=True)
class Entry:
    build: Callable
    name: str
    other: float

    @property
    def own(self):
        return next(iter(inspect.signature(self.build).parameters.values())).default


GALLERY = {}


def entry(name, other):
    def register(build):
        GALLERY[build.__name__] = Entry(build, name, other)
        return build

    return register


def pymc_model(model):
    if isinstance(model, pm.Model):
        return model
    if not model.built:
        model.build()
    return model.backend.model


def regression(rows, columns):
    rng = np.random.default_rng(rows)
    x = rng.normal(size=(rows, columns))
    return rng, x, x[:, :2] @ [0.8, -0.5]


def grouped(groups=12, each=12):
    rng = np.random.default_rng(groups)
    group, x = np.repeat(np.arange(groups), each), rng.normal(size=groups * each)
    effects = rng.multivariate_normal([1, 0.5], [[1, 0.3], [0.3, 0.4]], groups)[group]
    return group, x, effects[:, 0] + effects[:, 1] * x + 0.7 * rng.normal(size=len(x))


def curve(rows):
    rng, x = np.random.default_rng(rows), np.linspace(0, 10, rows)
    return x[:, None], np.sin(x) + 0.3 * rng.normal(size=rows)


def lattice(side=5):
    path = np.eye(side, k=1, dtype=int) + np.eye(side, k=-1, dtype=int)
    links = np.kron(path, np.eye(side, dtype=int)) + np.kron(np.eye(side, dtype=int), path)
    trend = np.add.outer(*[np.linspace(-0.4, 0.4, side)] * 2).ravel()
    return links, np.random.default_rng(side).poisson(20 * np.exp(trend))


def eight_schools(centred, scale):
    y, sigma = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", scale)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            z = pm.Normal("z", dims="school")
            theta = pm.Deterministic("theta", mu + tau * z, dims="school")
        pm.Normal("y", theta, sigma, observed=y, dims="school")
    return model


@entry("tau__beta", 2.5)
def non_centred(value=5):
    return eight_schools(False, value)


@entry("tau__sigma", 0.7)
def centred(value=2):
    group, x, y = grouped()
    with pm.Model(coords={"county": [f"c{i}" for i in range(12)]}) as model:
        a = pm.Normal("a", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", value), dims="county")
        mean = a[pm.Data("group", group)] + pm.Normal("b", 0, 2) * pm.Data("x", x)
        pm.Normal("y", mean, pm.Exponential("sigma", 1), observed=y)
    return model


@entry("chol__eta", 4)
def correlated_slopes(value=2):
    group, x, y = grouped()
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=value, sd_dist=pm.Exponential.dist(1.0))
        effects = pm.MvNormal("effects", pm.Normal("mu", 0, 3, shape=2), chol=chol, shape=(12, 2))
        mean = effects[group, 0] + effects[group, 1] * x
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    return model


@entry("tau__sigma", 0.2)
def horseshoe(value=0.1):
    rng, x, signal = regression(60, 10)
    with pm.Model() as model:
        tau, local = pm.HalfStudentT("tau", 2, value), pm.HalfStudentT("local", 5, shape=10)
        slab = pm.InverseGamma("slab", 2, 2)
        scale = tau * local * pt.sqrt(slab / (slab + tau**2 * local**2))
        beta = pm.Deterministic("beta", pm.Normal("z", shape=10) * scale)
        pm.Normal("y", x @ beta, pm.HalfNormal("sigma", 2.5), observed=signal + rng.normal(size=60))
    return model


@entry("ell__mu", 2.5)
def hsgp(value=2):
    x, y = curve(60)
    with pm.Model() as model:
        ell, eta = pm.InverseGamma("ell", mu=value, sigma=1), pm.Exponential("eta", 1)
        gp = pm.gp.HSGP(m=[15], c=2.0, cov_func=eta**2 * pm.gp.cov.Matern52(1, ell))
        pm.Normal("y", gp.prior("f", X=x), pm.HalfNormal("sigma", 1), observed=y)
    return model


@entry("ell__beta", 2)
def marginal_gp(value=1):
    x, y = curve(30)
    with pm.Model() as model:
        ell, eta = pm.Gamma("ell", 2, value), pm.HalfNormal("eta", 2)
        gp = pm.gp.Marginal(cov_func=eta**2 * pm.gp.cov.ExpQuad(1, ell))
        gp.marginal_likelihood("y", X=x, y=y, sigma=pm.HalfNormal("sigma", 1))
    return model


@entry("w__a", 4)
def mixture(value=1):
    rng = np.random.default_rng(1)
    y = rng.normal(rng.choice([-2, 2], 80, p=[0.3, 0.7]))
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.full(2, value))
        mu = pm.Normal("mu", 0, 5, shape=2, transform=ORDERED, initval=[-2, 2])
        pm.NormalMixture("y", w, mu, pm.HalfNormal("sigma", 2), observed=y)
    return model


@entry("beta__sigma", 0.5)
def ordinal(value=1):
    rng, x, signal = regression(100, 2)
    y = np.digitize(signal + rng.logistic(size=100), [-1, 0, 1.5])
    with pm.Model() as model:
        cuts = pm.Normal("cuts", 0, 2, shape=3, transform=ORDERED, initval=[-1, 0, 1])
        eta = x @ pm.Normal("beta", 0, value, shape=2)
        pm.OrderedLogistic("y", eta, cuts, observed=y, compute_p=False)
    return model


@entry("shape__sigma", 0.25)
def survival(value=0.5):
    rng, x, signal = regression(80, 2)
    times = np.minimum(np.exp(signal) * rng.weibull(1.5, 80), 2.0)
    with pm.Model() as model:
        scale = pt.exp(pm.Normal("a", 0, 2) + x @ pm.Normal("beta", 0, 1, shape=2))
        latent = pm.Weibull.dist(pm.LogNormal("shape", 0, value), scale)
        pm.Censored("y", latent, lower=None, upper=2.0, observed=times)
    return model


@entry("step__lam", 5)
def stochastic_volatility(value=10):
    rng = np.random.default_rng(2)
    y = np.exp(np.cumsum(0.2 * rng.normal(size=80))) * rng.standard_t(8, 80)
    with pm.Model() as model:
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), shape=80)
        level = pm.Normal("level", 0, 2) + pm.Exponential("step", value) * walk
        pm.StudentT("y", pm.Gamma("nu", 2, 0.1), sigma=pt.exp(level), observed=y)
    return model


@entry("rho__sigma", 0.3)
def autoregression(value=1):
    y = np.random.default_rng(3).normal(size=100)
    for t in range(2, 100):
        y[t] += 0.6 * y[t - 1] - 0.3 * y[t - 2]
    with pm.Model() as model:
        rho, start = pm.Normal("rho", 0, value, shape=3), pm.Normal.dist(0, 3)
        pm.AR("y", rho, pm.HalfNormal("sigma", 3), constant=True, init_dist=start, observed=y)
    return model


@entry("tau__beta", 0.3)
def car(value=0.5):
    links, y = lattice()
    with pm.Model() as model:
        alpha, tau = pm.Beta("alpha", 2, 2), pm.Gamma("tau", 3, value)
        phi = pm.CAR("phi", np.zeros(25), links, alpha, tau)
        pm.Poisson("y", pt.exp(pm.Normal("a", 3, 1) + phi), observed=y)
    return model


@entry("sigma__sigma", 0.3)
def icar(value=1):
    links, y = lattice()
    with pm.Model() as model:
        phi = pm.HalfNormal("sigma", value) * pm.ICAR("phi", W=links, zero_sum_stdev=0.01)
        pm.Poisson("y", pt.exp(pm.Normal("a", 3, 1) + phi), observed=y)
    return model


@entry("b__sigma", 0.5)
def imputation(value=2):
    rng, x, signal = regression(50, 2)
    seen = np.where(np.arange(50) % 7 == 0, np.nan, x[:, 0])
    with pm.Model() as model:
        filled = pm.Normal("x", pm.Normal("x_mu", 0, 2), pm.HalfNormal("x_sd", 2), observed=seen)
        mean = pm.Normal("a", 0, 2) + pm.Normal("b", 0, value) * filled
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=signal + rng.normal(size=50))
    return model


@entry("beta__sigma", 0.4)
def named_dims(value=1):
    import pymc.dims as pmd

    rng, x, signal = regression(40, 3)
    with pm.Model(coords={"row": range(40), "feature": list("abc")}) as model:
        beta = pmd.Normal("beta", 0, value, dims="feature")
        mean = (pmd.Data("x", x, dims=("row", "feature")) * beta).sum("feature")
        y = pmd.as_xtensor(signal + rng.normal(size=40), dims=("row",))
        pmd.Normal("y", mean, pmd.HalfNormal("sigma", 2), observed=y)
    return model


@entry("rate__sigma", 0.25)
def logistic_growth(value=0.5):
    y = 10 * special.expit(0.4 * np.arange(1, 16) - 2.2)
    y += 0.5 * np.random.default_rng(4).normal(size=15)
    with pm.Model() as model:
        rate, limit = pm.LogNormal("rate", -1.2, value), pm.LogNormal("limit", 2, 0.5)
        sizes = pytensor.scan(
            lambda n, r, k: n * pt.exp(r * (1 - n / k)),
            outputs_info=pt.constant(1.0, dtype="float64"),
            non_sequences=[rate, limit],
            n_steps=15,
            return_updates=False,
        )
        pm.Normal("y", sizes, pm.HalfNormal("sigma", 1), observed=y)
    return model


@entry("y__nu", 6)
def robust_regression(value=4):
    rng, x, signal = regression(70, 2)
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 5) + x @ pm.Laplace("beta", 0, 1, shape=2)
        y = signal + rng.standard_t(4, 70)
        pm.StudentT("y", nu=value, mu=mean, sigma=pm.HalfCauchy("sigma", 2), observed=y)
    return model


@entry("psi__alpha", 6)
def zero_inflated_counts(value=2):
    rng, x, signal = regression(90, 2)
    y = rng.poisson(np.exp(1 + signal) * rng.gamma(4, 0.25, 90)) * (rng.random(90) < 0.7)
    with pm.Model() as model:
        mean = pt.exp(pm.Normal("a", 0, 2) + x @ pm.Normal("beta", 0, 1, shape=2))
        psi, alpha = pm.Beta("psi", value, 2), pm.Gamma("alpha", mu=4, sigma=3)
        pm.ZeroInflatedNegativeBinomial("y", psi, mu=mean, alpha=alpha, observed=y)
    return model


@entry("a__sigma", 0.4)
def softmax_choice(value=1):
    rng, x, signal = regression(90, 2)
    y = np.argmax(np.outer(signal - 0.5, [-1, 0, 1]) + rng.gumbel(size=(90, 3)), axis=1)
    with pm.Model() as model:
        scores = pm.ZeroSumNormal("a", value, shape=3) + x @ pm.ZeroSumNormal("b", shape=(2, 3))
        pm.Categorical("y", pm.math.softmax(scores, axis=1), observed=y)
    return model


@entry("early__lam", 2)
def change_point(value=1):
    years = np.arange(60)
    y = np.random.default_rng(5).poisson(np.where(years < 25, 3.0, 1.0))
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 0, 59)
        rate = pt.switch(years < switch, pm.Exponential("early", value), pm.Exponential("late", 1))
        pm.Poisson("y", rate, observed=y)
    return model


@entry("1|g_sigma__sigma", 0.7)
def bambi_groups(value=2):
    import bambi as bmb

    group, x, y = grouped(10, 4)
    data = pd.DataFrame({"g": [f"g{i}" for i in group], "x": x + 3, "y": y})
    prior = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=value))
    return bmb.Model("y ~ x + (1|g)", data, priors={"1|g": prior})


@entry("Intercept__sigma", 0.4)
def bambi_logistic(value=1.5):
    import bambi as bmb

    rng, x, signal = regression(120, 2)
    data = pd.DataFrame({"x": x[:, 0] + 2, "kind": rng.choice(list("abc"), 120)})
    data["y"] = (rng.logistic(size=120) < 0.7 + signal).astype(int)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=value)}
    priors["common"] = bmb.Prior("Normal", mu=0, sigma=5)
    return bmb.Model("y ~ poly(x, 2) + kind", data, family="bernoulli", priors=priors)
