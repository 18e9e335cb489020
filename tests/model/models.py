"""Models that put the hyperparameter h in every kind of place."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor import ifelse

MODELS = {}
Y = np.array([0.3, -1.2, 2.1, 0.8])
X = np.linspace(0, 3, 4)[:, None]
DISTANCE = np.abs(X - X.T)


def case(function):
    MODELS[function.__name__] = function
    return function


def build(name, h, as_data):
    with pm.Model(coords={"site": list("abcd")}) as model:
        MODELS[name](pm.Data("h", h) if as_data else h)
    return model


@case
def centred(h):
    theta = pm.Normal("theta", pm.Normal("mu", initval=0.5), h, dims="site")
    pm.Normal("y", theta, observed=Y, dims="site")


@case
def non_centred_logistic(h):
    eta = pm.Deterministic("eta", 30 * h * pm.Normal("z", dims="site"), dims="site")
    pm.Bernoulli("y", logit_p=eta, observed=Y > 0)


@case
def positive_families(h):
    a = pm.Gamma("a", h, 2.0, shape=3)
    pm.HalfNormal("b", h * a)
    pm.LogNormal("c", h, 1 / h)
    pm.StudentT("d", nu=h + 1, mu=a[0], sigma=h)
    pm.Beta("e", h, 2, shape=(2, 3))
    pm.Laplace("f", 0, h, shape=2)
    pm.Exponential("g", h)


@case
def bounded(h):
    pm.Uniform("a", 0, h, shape=2)
    pm.TruncatedNormal("b", 0, h, lower=-1, upper=2 * h)
    pm.Truncated("c", pm.Exponential.dist(h), lower=0.1, upper=3)
    pm.Censored("y", pm.Normal.dist(pm.Flat("flat"), h), lower=0, upper=2, observed=Y.clip(0, 2))


@case
def discrete(h):
    z = pm.Categorical("z", pt.stack([h, 1.0, 2.0]) / (h + 3), shape=4)
    pm.Poisson("n", h)
    pm.Normal("y", (h * pm.Normal("centres", shape=3))[z], observed=Y)


@case
def exposures(h):
    rate = pm.math.exp(h * pm.Normal("z", shape=3))
    pm.Poisson("y", np.array([2, 30, 7]) * rate * 0.5, observed=[0, 12, 5])
    pm.Poisson("unexposed", np.array([0.0, 1.5, 4.0]) * rate, observed=[0, 1, 5])


@case
def constrained(h):
    pm.ZeroSumNormal("a", h, dims="site")
    pm.Dirichlet("w", h * np.ones(3))
    chol, _, _ = pm.LKJCholeskyCov("c", n=4, eta=2.0, sd_dist=pm.Exponential.dist(h))
    pm.MvNormal("y", 0, chol=chol, observed=Y)


@case
def mixture(h):
    w = pm.Dirichlet("w", np.ones(2))
    pm.NormalMixture("y", w, pm.Normal("mu", shape=2), h / 50, observed=Y)


@case
def imputed(h):
    y = np.ma.masked_array(Y, [0, 1, 0, 0])
    pm.Normal("y", pm.Normal("mu"), h, observed=y)


@case
def potential(h):
    x = pm.Normal("x", shape=3)
    pm.Potential("penalty", -h * abs(pt.diff(x)))


@case
def branch(h):
    b = pm.Normal("b")
    pm.Normal("y", ifelse(b > 0, b * h, b), observed=Y)


@case
def custom(h):
    pm.CustomDist("y", pm.Normal("mu"), h, logp=lambda v, m, s: -abs(v - m) / s, observed=Y)


@case
def time_series(h):
    pm.GaussianRandomWalk("walk", 0, h, init_dist=pm.Normal.dist(), steps=3)
    pm.AR("ar", pt.stack([h / 5]), sigma=h, init_dist=pm.Normal.dist(), shape=5)


@case
def regression(h):
    beta = pm.Normal("beta", shape=2)
    pm.Normal("y", pm.Data("X", np.hstack([X, X**2])) @ (h * beta), observed=pm.Data("obs", Y))


def correlation(h):
    return pt.exp(-DISTANCE / h) + 0.1 * h * np.eye(4)


@case
def scaled_cov(h):
    s = pm.HalfNormal("s")
    pm.MvNormal("z", pm.Normal("mu"), cov=s**2 * correlation(h))
    pm.MvNormal("rows", 0, cov=correlation(h) / s, shape=(3, 4))


@case
def scaled_chol(h):
    s = pm.HalfNormal("s")
    pm.MvNormal("z", 0, chol=s * pt.linalg.cholesky(correlation(h)))
    pm.MvNormal("w", 0, chol=pt.linalg.cholesky(s * correlation(h)))


@case
def scaled_tau(h):
    s = pm.HalfNormal("s")
    pm.MvNormal("z", 0, tau=s * correlation(h))
    pm.MvNormal("w", 0, tau=s * correlation(h) + np.eye(4))


@case
def scaled_t(h):
    s = pm.HalfNormal("s")
    pm.MvStudentT("z", nu=3 + h, mu=Y, scale=s * correlation(h), shape=(2, 4))
    pm.MvStudentT("w", nu=4, mu=Y, tau=s * correlation(h))


@case
def scaled_product(h):
    root = pt.linalg.cholesky(pm.HalfNormal("s") * correlation(h))
    pm.Normal("y", pm.Deterministic("f", root @ pm.Normal("z", shape=4)), observed=Y)


@case
def gp_marginal(h):
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Matern52(1, ls=h)
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X, Y, sigma=pm.HalfNormal("noise"))


@case
def gp_centred(h):
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.Exponential(1, ls=h)
    pm.gp.Latent(cov_func=kernel).prior("f", X, reparameterize=False)


@case
def gp_latent(h):
    kernel = pm.HalfNormal("eta") ** 2 * pm.gp.cov.ExpQuad(1, ls=h)
    pm.Normal("y", pm.gp.Latent(cov_func=kernel).prior("f", X), observed=Y)


@case
def gp_free_lengthscale(h):
    kernel = h**2 * pm.gp.cov.ExpQuad(1, ls=pm.Gamma("ls", 3, 3))
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X, Y, sigma=0.5)


@case
def covariance_varies_with_both(h):
    pm.MvNormal("z", 0, cov=correlation(h * pm.LogNormal("ls")))


@case
def named_dims(h):
    import pymc.dims as pmd

    scale = pmd.as_xtensor(pt.as_tensor(h), dims=())
    theta = pmd.Normal("theta", pmd.Normal("mu"), scale, dims=("site",))
    pmd.Deterministic("scaled", theta / scale)
    pmd.Normal("y", theta, scale, observed=pmd.as_xtensor(Y, dims=("site",)))
