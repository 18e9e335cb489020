"""With no data, each evidence and Bayes factor is one, or is marked for a true reason."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.transforms import Transform
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.diagnostics.causes import MISSING_CONSTANT
from tests.benchmarks.families import CASES, outcomes
from tests.exact import assert_within

pytestmark = pytest.mark.filterwarnings("ignore")
T, SHAPE, QUIET = pm.distributions.transforms, (2, 1000), {"progressbar": False}
SOME = [CASES[i] for i in np.random.default_rng(0).choice(len(CASES), 24, replace=False)]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("case", SOME, ids="-".join)
@pytest.mark.slow
def test_a_family_under_a_transform(case):
    if not (found := outcomes(case)):
        pytest.skip("The transform does not apply to this family")
    for *_, share, outcome, why in found:
        assert outcome != "wrong", why
        if case[1] in ("own", "dims") and case[0] not in (
            "censored",
            "HurdleGamma",
            "HurdleLogNormal",
        ):
            assert share == 1
            assert MISSING_CONSTANT.reason not in why


def is_one(result):
    assert result["reliable"], result["reason"].item()
    assert_within(result["log_evidence"], 0, result["mcse_log_evidence"] + 1e-4)


def lacks_a_constant(result):
    assert MISSING_CONSTANT.reason in result["reason"].item()


class Cube(Transform):
    """x = u^3 + u, which is one to one."""

    name, ndim_supp = "cube", 0

    def __init__(self, jacobian=1.0):
        self.jacobian = jacobian

    def forward(self, value, *inputs):
        return 2 / 3**0.5 * pt.sinh(pt.arcsinh(1.5 * 3**0.5 * value) / 3)

    def backward(self, value, *inputs):
        return value**3 + value

    def log_jac_det(self, value, *inputs):
        return self.jacobian * pt.log(3 * value**2 + 1)


class Tanh(Transform):
    """x = 3 tanh(u), which cuts a normal's last 0.3%."""

    name, ndim_supp = "tanh", 0

    def forward(self, value, *inputs):
        return pt.arctanh(value / 3)

    def backward(self, value, *inputs):
        return 3 * pt.tanh(value)

    def log_jac_det(self, value, *inputs):
        return np.log(3) - 2 * pt.log(pt.cosh(value))


class Clock(Transform):
    """Hours of the day."""

    name, ndim_supp = "clock", 0

    def forward(self, value, *inputs):
        return value

    def backward(self, value, *inputs):
        return value % 24

    def log_jac_det(self, value, *inputs):
        return 0 * value


def test_transforms_that_we_have_never_seen(rng):
    def evidence(transform, draws, family=pm.Normal, *parameters):
        with pm.Model():
            family("x", *parameters, default_transform=transform)
            return pmi.evidence({"x": draws})

    draws = stats.truncnorm(-3, 3).rvs(SHAPE, random_state=rng)
    is_one(evidence(Cube(), rng.normal(size=SHAPE)))
    lacks_a_constant(evidence(Cube(jacobian=0.5), draws))
    lacks_a_constant(evidence(Tanh(), draws))
    is_one(evidence(Clock(), rng.triangular(0, 20.5, 24, SHAPE), pm.Triangular, 0.0, 24.0, 20.5))


def test_a_family_that_we_have_never_seen(rng):
    def evidence(constant, transform):
        def logp(x):
            return pt.switch((x > 1) & (x < 3), pt.log(x) - np.log(constant), -np.inf)

        with pm.Model():
            pm.CustomDist("x", logp=logp, default_transform=transform, initval=2.0)
            return pmi.evidence({"x": np.sqrt(rng.uniform(1, 9, SHAPE))})

    is_one(evidence(4, T.Interval(1, 3)))
    assert MISSING_CONSTANT.reason not in evidence(4, None)["reason"].item()
    lacks_a_constant(evidence(1, T.Interval(1, 3)))
    lacks_a_constant(evidence(3.9, None))


def test_ordering_has_its_constant_however_one_prior_is_written(rng):
    fit = {"x": np.sort(abs(rng.normal(size=(*SHAPE, 3))))}
    positive = T.Ordered(positive=True)
    for family, keywords in [
        (pm.HalfNormal, {"sigma": np.ones(3), "transform": T.ordered}),
        (pm.HalfNormal, {"shape": 3, "default_transform": positive}),
        (pm.TruncatedNormal, {"mu": np.zeros(3), "lower": 0, "default_transform": positive}),
    ]:
        with pm.Model():
            family("x", initval=[1, 2, 3], **keywords)
            is_one(pmi.evidence(fit))
    with pm.Model():
        pm.Normal("x", shape=3, transform=positive, initval=[1, 2, 3])
        lacks_a_constant(pmi.evidence(fit))


def test_a_transform_that_cuts_only_at_other_points_marks_the_bayes_factors(rng):
    with pm.Model():
        pm.Uniform("x", 0.2, 1, default_transform=T.logodds)
        fit = {"x": rng.uniform(0.2, 1, SHAPE)}
        assert pmi.sweep(fit, {"x__upper": [0.9]}, **QUIET)["reliable"].all()
        lacks_a_constant(pmi.sweep(fit, {"x__upper": [1.5]}, **QUIET))


@pytest.mark.parametrize(
    "build",
    [
        lambda: pm.Censored("x", pm.Normal.dist(), lower=-4.5, upper=None),
        lambda: pm.Censored("x", pm.Exponential.dist(1), lower=None, upper=1),
        lambda: pm.HurdleGamma("x", 0.999, 2, 1, default_transform=None),
        lambda: pm.CustomDist(
            "x", dist=lambda size: pm.Censored.dist(pm.Normal.dist(4.5), 0, None, size=size)
        ),
        lambda: pm.CustomDist("x", dist=lambda size: pm.Normal.dist(4.5, size=size).clip(0, 99)),
    ],
)
def test_an_atom_is_marked(build, rng):
    with pm.Model():
        build()
        lacks_a_constant(pmi.evidence({"x": rng.uniform(0.1, 0.9, SHAPE)}))


@pytest.mark.parametrize(
    ("own", "other", "covered"),
    [
        ("Dirichlet", "Beta", False),
        ("Beta", "Dirichlet", False),
        ("Beta", "LogitNormal", True),
        ("LogitNormal", "Gamma", False),
        ("Normal", "ZeroSumNormal", False),
        ("Gamma", "Normal", False),
        ("Normal", "Gamma", True),
    ],
)
def test_supports_are_compared_as_sets(own, other, covered):
    def dist(name):
        arguments = {"Dirichlet": ([2.0] * 3,), "ZeroSumNormal": (1,), "LogitNormal": (0, 1)}
        return getattr(pm, name).dist(*arguments.get(name, (2, 2)), shape=3)

    with pm.Model() as model:
        model.register_rv(dist(own), "x")
        fit = {"x": pm.draw(dist(own), 2000, random_seed=0).reshape(*SHAPE, 3)}
        sweep = pmi.sweep(fit, {"x__prior": {"other": dist(other)}}, var_names=[], **QUIET)
    assert ("support that no run covers" not in sweep["reason"].item()) == covered
    if covered:
        assert_within(sweep["log_bf"], 0, sweep["mcse_log_bf"])


def test_the_same_cut_prior_cancels_from_a_bayes_factor(rng):
    """Two thresholds with different priors, and a mean that is free in one model only."""

    def evidence(centres, free):
        draws = rng.normal(centres, 1, (4000, 2))
        fit = {"cuts": draws[draws[:, 0] < draws[:, 1]][:2000].reshape(*SHAPE, 2)}
        with pm.Model():
            pm.Normal("cuts", centres, 1, transform=T.ordered, initval=[-1, 1])
            pm.Normal("y", pm.Normal("mu") if free else 0, 1, observed=2.0)
            return pmi.evidence(fit | ({"mu": rng.normal(1, 0.5**0.5, SHAPE)} if free else {}))

    full, null = evidence([-0.5, 0.5], True), evidence([-0.5, 0.5], False)
    lacks_a_constant(full)
    factor = pmi.bayes_factor(full, null)
    assert factor["reliable"]
    assert_within(factor["log_bf"], 1 - np.log(2) / 2, factor["mcse_log_bf"])
    lacks_a_constant(pmi.bayes_factor(full, evidence([-0.2, 0.5], False)))


def test_an_improper_start_cancels_only_at_the_same_order(rng):
    y = rng.normal(size=30)

    def evidence(order, sd):
        lags = np.column_stack([y[order - i - 1 : -i - 1] for i in range(order)])
        cov = np.linalg.inv(lags.T @ lags + np.eye(order) / sd**2)
        with pm.Model():
            pm.AR(
                "y",
                pm.Normal("rho", 0, sd, shape=order),
                init_dist=pm.Flat.dist(),
                observed=y,
                sigma=1,
            )
            return pmi.evidence(
                {"rho": rng.multivariate_normal(cov @ lags.T @ y[order:], cov, SHAPE)}
            )

    first = evidence(1, 1.0)
    assert first["reason"] == "improper prior"
    assert pmi.bayes_factor(first, evidence(1, 0.5))["reliable"]
    assert not pmi.bayes_factor(first, evidence(2, 1.0))["reliable"]


@pytest.mark.parametrize("total", [2, 20])
def test_a_scaled_likelihood_is_marked(total, rng):
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), 1, observed=[0.3, 0.5], total_size=total)
        draws = rng.normal(0.4 * total / (1 + total), (1 + total) ** -0.5, SHAPE)
        assert pmi.evidence({"x": draws})["reliable"] == (total == 2)


def test_a_model_with_no_free_variable_has_an_exact_evidence():
    with pm.Model():
        pm.Binomial("k", 20, 0.5, observed=15)
        found = pmi.evidence(None)
        assert found["log_evidence"].item() == pytest.approx(stats.binom.logpmf(15, 20, 0.5))
        assert found["reliable"]
        assert found["mcse_log_evidence"] == 0
        pm.Normal("x")
        with pytest.raises(ValueError, match="no free variable"):
            pmi.evidence(None)


def test_priors_that_lose_mass_without_a_transform_of_their_own(rng):
    scale = stats.truncnorm(-1, np.inf, 1, 1).rvs((*SHAPE, 2), random_state=rng)
    with pm.Model():
        pm.Normal("x", 0, pm.Normal("t", 1, 1))
        lacks_a_constant(
            pmi.evidence({"t": scale[..., 0], "x": scale[..., 0] * rng.normal(size=SHAPE)})
        )
    with pm.Model():
        pm.Normal("x", pm.Normal("m"), pt.exp(pm.Normal("t", 0, 0.2)))
        t, m = rng.normal(0, 0.2, SHAPE), rng.normal(size=SHAPE)
        is_one(pmi.evidence({"t": t, "m": m, "x": rng.normal(m, np.exp(t))}))
    with pm.Model():
        pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Normal.dist(1, 1), compute_corr=False)
        r = 2 * rng.beta(2, 2, SHAPE) - 1
        packed = [scale[..., 0], scale[..., 1] * r, scale[..., 1] * np.sqrt(1 - r**2)]
        lacks_a_constant(pmi.evidence({"c": np.stack(packed, axis=-1)}))


def test_ordered_elements_that_differ_inside_a_users_density(rng):
    means, draws = np.array([-1.0, 1.0]), rng.normal([-1, 1], 1, (3000, 2))
    with pm.Model():
        density = {"logp": lambda x: pm.logp(pm.Normal.dist(means, 1), x), "shape": 2}
        pm.CustomDist("x", **density, transform=T.ordered, initval=means)
        lacks_a_constant(
            pmi.evidence({"x": draws[draws[:, 0] < draws[:, 1]][:2000].reshape(*SHAPE, 2)})
        )


@pytest.mark.parametrize(
    "case",
    [("SkewStudentT", "ordered"), ("Cauchy", "own"), ("Uniform", "none"), ("Exponential", "none")],
)
def test_added_draws_that_overflow_or_differ_by_fold_do_no_harm(case):
    assert outcomes(case)[1][-2:] == ("right", "")


def test_a_prior_is_examined_again_when_its_data_change(rng):
    with pm.Model():
        pm.Uniform("x", 0.2, pm.Data("top", 0.9), default_transform=T.logodds)
        assert (
            MISSING_CONSTANT.reason
            not in pmi.evidence({"x": rng.uniform(0.2, 0.9, SHAPE)})["reason"].item()
        )
        pm.set_data({"top": 2.0})
        lacks_a_constant(pmi.evidence({"x": rng.uniform(0.2, 1, SHAPE)}))
