"""Distributions as users write them, in every parametrisation."""

import numpy as np
import pymc as pm

COV = np.array([[2.0, 0.5], [0.5, 1.0]])
PATH = np.eye(3, k=1, dtype=int) + np.eye(3, k=-1, dtype=int)
PLACED = {"mu": 0.5, "sigma": 1.5}

# A class and its keywords, in the order in which a keyword alone picks its parametrisation.
NAMED = [
    (pm.Normal, PLACED),
    (pm.Normal, {"mu": 1, "tau": 3}),
    (pm.StudentT, {"nu": 4, **PLACED}),
    (pm.StudentT, {"nu": 4, "mu": 1, "lam": 2}),
    (pm.Cauchy, {"alpha": 1, "beta": 2}),
    (pm.Laplace, {"mu": 1, "b": 2}),
    (pm.Logistic, {"mu": 1, "s": 2}),
    (pm.Gumbel, {"mu": 1, "beta": 2}),
    (pm.Moyal, PLACED),
    (pm.SkewNormal, {"alpha": 2, **PLACED}),
    (pm.SkewNormal, {"alpha": 2, "mu": 1, "tau": 2}),
    (pm.SkewStudentT, {"a": 3, "b": 5, **PLACED}),
    (pm.SkewStudentT, {"a": 3, "b": 5, "mu": 1, "lam": 2}),
    (pm.TruncatedNormal, {"lower": -1, "upper": 3, **PLACED}),
    (pm.TruncatedNormal, {"lower": -1, "mu": 1, "tau": 2}),
    (pm.AsymmetricLaplace, {"b": 2, "kappa": 1.5, "mu": 1}),
    (pm.AsymmetricLaplace, {"b": 2, "q": 0.3, "mu": 1}),
    (pm.ExGaussian, {"nu": 2, **PLACED}),
    (pm.VonMises, {"mu": 0.5, "kappa": 2}),
    (pm.LogitNormal, PLACED),
    (pm.LogitNormal, {"mu": 1, "tau": 2}),
    (pm.Uniform, {"lower": -1, "upper": 3}),
    (pm.Triangular, {"lower": -1, "c": 1, "upper": 3}),
    (pm.HalfNormal, {"sigma": 2}),
    (pm.HalfNormal, {"tau": 2}),
    (pm.HalfCauchy, {"beta": 2}),
    (pm.HalfStudentT, {"nu": 4, "sigma": 2}),
    (pm.HalfStudentT, {"nu": 4, "lam": 2}),
    (pm.Exponential, {"lam": 3}),
    (pm.Exponential, {"scale": 3}),
    (pm.Gamma, {"alpha": 3, "beta": 7}),
    (pm.Gamma, {"mu": 3, "sigma": 1.2}),
    (pm.ChiSquared, {"nu": 5}),
    (pm.InverseGamma, {"alpha": 4, "beta": 3}),
    (pm.InverseGamma, {"mu": 2, "sigma": 1}),
    (pm.LogNormal, {"mu": 0.5, "sigma": 0.7}),
    (pm.LogNormal, {"mu": 0.5, "tau": 2}),
    (pm.Weibull, {"alpha": 2, "beta": 3}),
    (pm.Pareto, {"alpha": 3, "m": 2}),
    (pm.Wald, {"mu": 2, "lam": 3, "alpha": 0.5}),
    (pm.Wald, {"mu": 2, "phi": 3}),
    (pm.Rice, {"nu": 2, "sigma": 1.5}),
    (pm.Rice, {"b": 2, "sigma": 1.5}),
    (pm.Beta, {"alpha": 2, "beta": 3}),
    (pm.Beta, {"mu": 0.4, "sigma": 0.2}),
    (pm.Beta, {"mu": 0.4, "nu": 8}),
    (pm.Kumaraswamy, {"a": 2, "b": 3}),
    (pm.Bernoulli, {"p": 0.3}),
    (pm.Bernoulli, {"logit_p": 0.8}),
    (pm.Binomial, {"n": 20, "p": 0.3}),
    (pm.Binomial, {"n": 20, "logit_p": -0.8}),
    (pm.BetaBinomial, {"n": 20, "alpha": 2, "beta": 5}),
    (pm.Poisson, {"mu": 3}),
    (pm.Geometric, {"p": 0.3}),
    (pm.NegativeBinomial, {"mu": 3, "alpha": 4}),
    (pm.NegativeBinomial, {"n": 3, "p": 0.4}),
    (pm.DiscreteUniform, {"lower": -10, "upper": 20}),
    (pm.DiscreteWeibull, {"q": 0.7, "beta": 1.5}),
    (pm.Categorical, {"p": np.array([0.2, 0.3, 0.5])}),
    (pm.Multinomial, {"p": np.array([0.2, 0.3, 0.5]), "n": 20}),
    (pm.DirichletMultinomial, {"a": np.array([2.0, 3, 5]), "n": 20}),
    (pm.Dirichlet, {"a": np.array([2.0, 3, 5])}),
    (pm.MvNormal, {"mu": np.array([0.5, 1]), "cov": COV}),
    (pm.MvNormal, {"mu": np.array([0.5, 1]), "tau": COV}),
    (pm.MvNormal, {"mu": np.array([0.5, 1]), "chol": np.linalg.cholesky(COV)}),
    (pm.MvStudentT, {"nu": 5, "mu": np.array([0.5, 1]), "scale": COV}),
    (pm.Normal, {"mu": np.array([0.5, 1]), "sigma": np.array([2.0, 3])}),
]


def built(family, **fixed):
    """A function of a name and keywords, for what takes more than numbers."""
    return lambda name, **keywords: family(name, **fixed, **keywords)


def truncated(name, alpha, beta, lower, upper):
    return pm.Truncated(name, pm.Gamma.dist(alpha, beta), lower=lower, upper=upper)


def censored(name, mu, s, lower):
    return pm.Censored(name, pm.Logistic.dist(mu, s), lower=lower, upper=None)


def lkj(name, eta, lam):
    scales = pm.Exponential.dist(lam)
    return pm.LKJCholeskyCov(name, n=3, eta=eta, sd_dist=scales, compute_corr=False)


def walk(name, mu, sigma):
    return pm.GaussianRandomWalk(name, mu, sigma, init_dist=pm.Normal.dist(), shape=3)


def autoregression(name, rho, sigma):
    return pm.AR(name, rho, sigma, init_dist=pm.Normal.dist(), shape=4)


NAMED += [
    (built(pm.ZeroSumNormal, shape=3), {"sigma": 2}),
    (built(pm.StickBreakingWeights, K=2), {"alpha": 1.5}),
    (built(pm.LKJCorr, n=2), {"eta": 3}),
    (pm.ZeroInflatedPoisson, {"psi": 0.7, "mu": 3}),
    (built(pm.NormalMixture, mu=[-1, 1]), {"w": np.array([0.3, 0.7]), "sigma": 1.5}),
    (truncated, {"alpha": 3, "beta": 2, "lower": 0.3, "upper": 4}),
    (censored, {"mu": 1, "s": 2, "lower": -30}),
    (lkj, {"eta": 3, "lam": 2}),
    (walk, PLACED),
    (built(pm.AR, rho=[0.5], init_dist=pm.Normal.dist(), shape=3), {"tau": 2.0}),
    (autoregression, {"rho": np.array([0.5, 0.2]), "sigma": 1.5}),
]
NAMED += [
    (built(pm.HyperGeometric, N=40, n=10), {"k": 20}),
    (built(pm.ZeroInflatedBinomial, n=10), {"psi": 0.7, "p": 0.4}),
    (pm.ZeroInflatedNegativeBinomial, {"psi": 0.7, "mu": 3, "alpha": 4}),
    (pm.HurdlePoisson, {"psi": 0.7, "mu": 3}),
    (pm.HurdleNegativeBinomial, {"psi": 0.7, "mu": 3, "alpha": 4}),
    (pm.HurdleGamma, {"psi": 0.7, "alpha": 3, "beta": 2}),
    (pm.HurdleLogNormal, {"psi": 0.7, **PLACED}),
    (built(pm.OrderedLogistic, cutpoints=[-1, 1], compute_p=False), {"eta": 0.8}),
    (built(pm.OrderedProbit, cutpoints=[-1, 1], compute_p=False), {"eta": 0.8, "sigma": 1.5}),
    (built(pm.OrderedMultinomial, n=9, cutpoints=[-1, 1], compute_p=False), {"eta": 0.8}),
    (pm.MatrixNormal, {"mu": np.ones((2, 2)), "rowcov": COV, "colcov": COV}),
    (built(pm.KroneckerNormal, covs=[COV, COV]), {"mu": np.ones(4), "sigma": 0.8}),
    (
        built(pm.GARCH11, shape=4),
        {"omega": 1.0, "alpha_1": 0.3, "beta_1": 0.3, "initial_vol": 1.0},
    ),
    (
        built(pm.MvGaussianRandomWalk, steps=2, init_dist=pm.MvNormal.dist(0, COV)),
        {"mu": np.ones(2), "cov": COV},
    ),
    (
        built(pm.MvStudentTRandomWalk, steps=2, init_dist=pm.MvNormal.dist(0, COV)),
        {"nu": 6, "mu": np.ones(2), "scale": COV},
    ),
]
# What is left of PyMC's exports, and why the sweep of every parameter leaves it out.
OTHERS = {
    "Flat HalfFlat": "improper",
    "CAR ICAR": "PyMC does not draw from their densities, so they have tests of their own",
    "DiracDelta Interpolated": "no parameter that leaves the support as it is",
    "CustomDist DensityDist Simulator EulerMaruyama": "the density is the user's",
    "PolyaGamma": "needs another package",
    "Wishart WishartBartlett": "PyMC 5 cannot sample them as free variables",
    "Mixture RandomWalk Lognormal": "tested under other names",
    "Distribution Continuous Discrete SymbolicRandomVariable": "base classes",
}


def nudged(keyword, value):
    """Another valid value, with a support no wider than before."""
    if keyword in ("w", "p") and np.ndim(value):
        return np.asarray(value) * 0.8 + 0.2 / len(value)
    factor = 1.1 if keyword in ("m", "alpha") or (keyword == "lower" and value > 0) else 0.9
    return value * factor


def name_of(case):
    family, keywords = case
    inner = getattr(family, "__closure__", None)
    return f"{(inner[0].cell_contents if inner else family).__name__}({', '.join(keywords)})"
