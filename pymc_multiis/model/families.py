"""PyMC's distributions by the keywords that users write, and what it means to widen each.

`reading` works from this table, because a random variable's inputs are not those keywords: a Gamma
holds ``1 / beta``, for example. To support another family, add a row to `FAMILIES`.

A width w stretches a variable by the factor w: about its location on the real line, and about zero
if it is positive. A family with a concentration has that divided by w**2.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from inspect import signature

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import LKJCorrRV
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.lkj import LKJCholeskyCovRV
from pymc_multiis.model.graphs.rewriting import value_of
from pymc_multiis.model.graphs.variables import Var
from pymc_multiis.model.parameters import unpadded

Arguments = dict[str, Var]
# From the arguments and a width to the arguments that change.
Widen = Callable[[Arguments, Var], Arguments]


@dataclass(frozen=True)
class Family:
    """One of PyMC's distribution classes.

    Attributes
    ----------
    name : str
        The class in `pymc`.
    stored : str
        Names for the operation's parameters, in its order.
    forms : str
        Each parametrisation's keywords, between bars. Where the model does not show which one its
        user wrote, the first is taken. By default the stored parameters are the only one.
    derived : mapping
        The other keywords, as functions of the stored parameters.
    widen : callable, optional
        For a family on the real line, it holds the `location`.
    inner : str, optional
        The keyword of a distribution inside this one, whose own keywords can be named too.
    whole : str
        The keywords that take whole numbers.
    settings : callable
        Further keywords, read from the variable's node.
    """

    name: str
    stored: str
    forms: str = ""
    derived: Mapping[str, Callable[..., Var]] = field(default_factory=dict)
    widen: Widen | None = None
    location: str | None = None
    inner: str | None = None
    whole: str = ""
    settings: Callable[[Apply], Mapping[str, object]] = lambda node: {}

    @property
    def parametrisations(self) -> list[list[str]]:
        """The keywords of each form."""
        return [form.split() for form in (self.forms or self.stored).split("|")]

    @property
    def entangled(self) -> set[str]:
        """The keywords of conversions among several parameters, for which the form matters."""
        rules = (rule.__code__ for rule in self.derived.values())
        joint = [code.co_varnames[: code.co_argcount] for code in rules if code.co_argcount > 1]
        return set(self.derived).union(*joint) if joint else set()


def _scale(*names: str, power: int = 1) -> Widen:
    """Widen by multiplying each of the arguments in `names` by ``width**power``."""
    return lambda arguments, width: {name: arguments[name] * width**power for name in names}


def _concentration(*names: str) -> Widen:
    """Widen by dividing by ``width**2``, as the variance is about inverse to a concentration."""
    return _scale(*names, power=-2)


def _interval(*names: str) -> Widen:
    """Stretch about zero if the interval is positive, or else about its mode or middle."""

    def widen(arguments: Arguments, width: Var) -> Arguments:
        middle = arguments.get("c", (arguments["lower"] + arguments["upper"]) / 2)
        centre = pt.switch(arguments["lower"] >= 0, 0.0, middle)
        return {name: centre + (arguments[name] - centre) * width for name in names}

    return widen


def _located(name: str, stored: str, scale: str, **more: object) -> Family:
    """Describe a location-scale family, which is widened through its keyword `scale`."""
    location = "alpha" if name == "Cauchy" else "mu"
    return Family(name, stored, widen=_scale(scale), location=location, **more)  # type: ignore[arg-type]


def _precision(keyword: str) -> dict[str, Callable[..., Var]]:
    """Derive the precision ``1 / sigma**2``, under the name `keyword`."""
    return {keyword: lambda sigma, **_: sigma**-2.0}


_TAU = _precision("tau")
_LAM = _precision("lam")
_LOGIT = {"logit_p": lambda p, **_: pt.log(p) - pt.log1p(-p)}
_MATRIX = {
    "tau": lambda cov, **_: pt.linalg.inv(cov),
    "chol": lambda cov, **_: pt.linalg.cholesky(cov),
}


def _matrix(node: Apply, position: int) -> Var:
    """Take a parameter that is one matrix, without any axes that it was padded with."""
    matrix = node.op.dist_params(node)[position]
    return matrix if matrix.ndim == 2 else matrix[(0,) * (matrix.ndim - 2)]


def _odds_against(p: Var) -> Var:
    """Write (1 - p) / p. PyMC 6 writes a / (a + b) as sigmoid(log a - log b), which gives b / a."""
    own = unpadded(p.owner.inputs[0] if ops.op_class(p) is ops.Cast else p)
    if ops.op_class(own) is ops.Sigmoid and ops.op_class(gap := own.owner.inputs[0]) is ops.Sub:
        logs = list(map(unpadded, gap.owner.inputs))
        if all(ops.op_class(x) is ops.Log for x in logs):
            a, b = (x.owner.inputs[0].astype("float64") for x in logs)
            return pt.atleast_Nd(b / a, n=p.ndim)
    return (1 - p) / p


FAMILIES = [
    _located("Normal", "mu sigma", "sigma", forms="mu sigma | mu tau", derived=_TAU),
    _located("StudentT", "nu mu sigma", "sigma", forms="nu mu sigma | nu mu lam", derived=_LAM),
    _located("Cauchy", "alpha beta", "beta"),
    _located("Laplace", "mu b", "b"),
    _located("Logistic", "mu s", "s"),
    _located("Gumbel", "mu beta", "beta"),
    _located("Moyal", "mu sigma", "sigma"),
    _located(
        "SkewNormal", "mu sigma alpha", "sigma", forms="mu sigma alpha | mu tau alpha", derived=_TAU
    ),
    _located(
        "SkewStudentT", "a b mu sigma", "sigma", forms="a b mu sigma | a b mu lam", derived=_LAM
    ),
    _located(
        "TruncatedNormal",
        "mu sigma lower upper",
        "sigma",
        forms="mu sigma lower upper | mu tau lower upper",
        derived=_TAU,
    ),
    Family(
        "AsymmetricLaplace",
        "b kappa mu",
        "b kappa mu | b q mu",
        {"q": lambda kappa, **_: kappa**2 / (1 + kappa**2)},
        _scale("b", power=-1),
        "mu",
    ),
    Family("ExGaussian", "mu sigma nu", widen=_scale("sigma", "nu"), location="mu"),
    Family("VonMises", "mu kappa", widen=_concentration("kappa")),
    Family("LogitNormal", "mu sigma", "mu sigma | mu tau", _TAU, _scale("sigma")),
    Family("Uniform", "lower upper", widen=_interval("lower", "upper")),
    Family("Triangular", "lower c upper", widen=_interval("lower", "c", "upper")),
    Family("HalfNormal", "_ sigma", "sigma | tau", _TAU, _scale("sigma")),
    Family("HalfCauchy", "beta", widen=_scale("beta")),
    Family("HalfStudentT", "nu sigma", "nu sigma | nu lam", _LAM, _scale("sigma")),
    Family(
        "Exponential",
        "scale",
        "lam | scale",
        {"lam": lambda scale: 1 / scale},
        _scale("lam", power=-1),
    ),
    Family(
        "Gamma",
        "alpha scale",
        "alpha beta | mu sigma",
        {
            "beta": lambda scale, **_: 1 / scale,
            "mu": lambda alpha, scale: alpha * scale,
            "sigma": lambda alpha, scale: pt.sqrt(alpha * scale**2),
        },
        _scale("beta", power=-1),
    ),
    # PyMC makes this a Gamma with a scale of 2.
    Family("ChiSquared", "alpha scale", "nu", {"nu": lambda alpha, **_: 2 * alpha}),
    Family(
        "InverseGamma",
        "alpha beta",
        "alpha beta | mu sigma",
        {
            # PyMC takes mu only with sigma, so neither has a value without a variance.
            "mu": lambda alpha, beta: beta / (alpha - 1) + 0 / pt.sqrt(alpha - 2),
            "sigma": lambda alpha, beta: pt.sqrt((beta / (alpha - 1)) ** 2 / (alpha - 2)),
        },
        _scale("beta"),
    ),
    Family(
        "LogNormal",
        "mu sigma",
        "mu sigma | mu tau",
        _TAU,
        lambda arguments, width: {"mu": arguments["mu"] + pt.log(width)},
    ),
    Family("Weibull", "alpha beta", widen=_scale("beta")),
    Family("Pareto", "alpha m", widen=_scale("m")),
    Family(
        "Wald",
        "mu lam alpha",
        "mu lam alpha | mu phi alpha | lam phi alpha",
        {"phi": lambda mu, lam, **_: lam / mu},
        _scale("mu", "lam", "alpha"),
    ),
    Family(
        "Rice",
        "b sigma",
        "nu sigma | b sigma",
        {"nu": lambda b, sigma: b * sigma},
        _scale("nu", "sigma"),
    ),
    Family(
        "Beta",
        "alpha beta",
        "alpha beta | mu sigma | mu nu",
        {
            "mu": lambda alpha, beta: alpha / (alpha + beta),
            "nu": lambda alpha, beta: alpha + beta,
            "sigma": lambda alpha, beta: pt.sqrt(
                alpha * beta / (alpha + beta + 1) / (alpha + beta) ** 2
            ),
        },
        _concentration("alpha", "beta"),
    ),
    Family("Kumaraswamy", "a b"),
    Family("Bernoulli", "p", "p | logit_p", _LOGIT),
    Family("Binomial", "n p", "n p | n logit_p", _LOGIT, whole="n"),
    Family("BetaBinomial", "n alpha beta", whole="n"),
    Family("Poisson", "mu"),
    Family("Geometric", "p"),
    Family(
        "NegativeBinomial",
        "n p",
        "mu alpha | n p | mu n | alpha p",
        {"mu": lambda n, p: n * _odds_against(p), "alpha": lambda n, **_: n},
    ),
    Family("DiscreteUniform", "lower upper", whole="lower upper"),
    Family("DiscreteWeibull", "q beta"),
    Family("Categorical", "p", "p | logit_p", {"logit_p": lambda p: pt.log(p)}),
    Family("Multinomial", "n p", whole="n"),
    Family("DirichletMultinomial", "n a", whole="n"),
    Family("Dirichlet", "a", widen=_concentration("a")),
    Family("MvNormal", "mu cov", "mu cov | mu tau | mu chol", _MATRIX, _scale("cov", power=2)),
    Family(
        "MvStudentT",
        "nu mu cov",
        "nu mu scale | nu mu tau | nu mu chol | nu mu Sigma | nu mu cov",
        _MATRIX | dict.fromkeys(("scale", "Sigma", "cov"), lambda cov, **_: cov),
        _scale("scale", power=2),
    ),
    Family(
        "ZeroSumNormal",
        "sigma _",
        "sigma",
        widen=_scale("sigma"),
        settings=lambda node: {"n_zerosum_axes": node.op.ndim_supp},
    ),
    Family("StickBreakingWeights", "alpha K", "alpha K", whole="K"),
    Family("LKJCorr", "_ eta", "eta", widen=_concentration("eta")),
    Family("LKJCholeskyCov", "_ eta sd_dist", "eta", widen=_concentration("eta"), inner="sd_dist"),
    Family("Truncated", "dist lower upper", inner="dist"),
    Family("Censored", "dist lower upper", inner="dist"),
    Family("Mixture", "w comp_dists", inner="comp_dists"),
    Family("RandomWalk", "init_dist innovation_dist _", "init_dist", inner="innovation_dist"),
    Family(
        "AR",
        "rho sigma init_dist _",
        "rho sigma init_dist | rho tau init_dist",
        _TAU,
        settings=lambda node: {"constant": node.op.constant_term, "ar_order": node.op.ar_order},
    ),
    Family("EulerMaruyama", "init_dist"),
    Family("GARCH11", "omega alpha_1 beta_1 initial_vol"),
    Family("CAR", "mu _ alpha tau", "mu alpha tau", settings=lambda node: {"W": _matrix(node, 1)}),
    Family(
        "ICAR",
        "_ sigma zero_sum_stdev",
        "sigma zero_sum_stdev",
        settings=lambda node: {"W": value_of(_matrix(node, 0))},
    ),
    Family(
        "MatrixNormal",
        "mu rowchol colchol",
        "mu rowchol colchol | mu rowcov colcov | mu rowcov colchol | mu rowchol colcov",
        {
            "rowcov": lambda rowchol, **_: rowchol @ rowchol.mT,
            "colcov": lambda colchol, **_: colchol @ colchol.mT,
        },
    ),
    Family("KroneckerNormal", "mu sigma", settings=lambda node: {"covs": node.inputs[4:]}),
    Family(
        "HyperGeometric",
        "k bad n",
        "N k n",
        {"N": lambda k, bad, **_: k + bad},
        whole="N k n",
    ),
    Family("PolyaGamma", "h z"),
    # PyMC 6 stores the Cholesky factor of V.
    Family(
        "Wishart",
        "nu scale_chol",
        "nu V | nu scale_chol",
        {"V": lambda scale_chol, **_: scale_chol @ scale_chol.mT},
        whole="nu",
    )
    if "scale_chol" in signature(pm.Wishart.dist).parameters
    else Family("Wishart", "nu V", whole="nu"),
]
BY_NAME = {family.name: family for family in FAMILIES}


def family_of(op: Op) -> Family | None:
    """Find the family of a random variable's operation."""
    if type(op).__name__ == "LogitNormal":
        # PyMC makes a new class for each such variable.
        return BY_NAME["LogitNormal"]
    return next((_by_type()[base] for base in type(op).__mro__ if base in _by_type()), None)


@cache
def _by_type() -> dict[object, Family]:
    types = {getattr(getattr(pm, family.name), "rv_type", None): family for family in FAMILIES}
    # A hurdle is a mixture with a class of its own.
    hurdle = type(pm.HurdleGamma.dist(0.5, 1.0, 1.0).owner.op)
    others = {LKJCorrRV: "LKJCorr", LKJCholeskyCovRV: "LKJCholeskyCov", hurdle: "Mixture"}
    return types | {kind: BY_NAME[name] for kind, name in others.items()}
