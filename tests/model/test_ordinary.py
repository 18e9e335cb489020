"""The ordinary form of a density, against PyMC's own, on usual and on extreme draws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from scipy import stats

from pymc_multiis import fallback
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs import total
from pymc_multiis.model.graphs.ordinary import elements
from pymc_multiis.model.graphs.roles import MIXED, Roles
from pymc_multiis.model.plain import starting_draw
from pymc_multiis.model.space import Space
from tests.likelihoods import CASES
from tests.model.models import MODELS, build
from tests.model.test_graphs import POINTS, pymc_answers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ROWS = 600


class Opened:
    """A case's density at three values of its constant, and rows that lie ever further out."""

    def __init__(self, name):
        self.case = CASES[name](ROWS)
        ((keyword, values),) = self.case.keyword.items()
        self.values = values[[100, 0, -1]]
        self.points = [{keyword: value} for value in self.values]
        self.density = make_density(self.case.model, None, self.points[:1])
        self.space = Space.of(self.density)
        with self.density.model_at(self.points[0]) as model:
            start = self.space.forward(self.points[0], starting_draw(model))
        scales = np.repeat([0.2, 1, 5, 50, 1000], 4)[:, None]
        self.rows = start + scales * np.random.default_rng(0).normal(size=(20, start.shape[1]))
        self.draws = self.space.backward(self.points[0], self.rows, {})[0]


@pytest.fixture(scope="module", params=CASES)
def opened(request):
    return Opened(request.param)


def test_the_density_is_that_of_pymc(opened):
    with fallback.recording() as reasons:
        ours = opened.density.whole(opened.points, opened.draws)
    assert reasons == []
    theirs = np.array([opened.density.joint(point, opened.draws) for point in opened.points])
    theirs += opened.density.correction(opened.points[0], opened.draws)
    assert np.isfinite(theirs[:, :4]).all()
    # Where a row's probability is below the precision of a difference, rounding decides its value.
    # Either path may then give any impossibly low number.
    hopeless = ~(ours > -30 * ROWS) & ~(theirs > -30 * ROWS) & ~np.isclose(ours, theirs, rtol=1e-7)
    assert hopeless[:, :8].sum() == 0
    np.testing.assert_allclose(ours[~hopeless], theirs[~hopeless], rtol=1e-7)


def test_the_density_is_the_one_written_by_hand(opened):
    draws = opened.draws.take(slice(4))
    named = dict(draws)
    if "Intercept_centered" in draws:
        named |= opened.density.deterministics(["Intercept"], opened.points[0], draws)
    ours, by_hand = (
        opened.density.rows(opened.points, draws),
        opened.case.by_hand(named, opened.values),
    )
    np.testing.assert_allclose(ours - ours[0], by_hand - by_hand[0], rtol=1e-7, atol=1e-7)


def test_the_gradient_is_that_of_the_density(opened):
    rows, point = opened.rows[:6], opened.points[2]
    with fallback.recording() as reasons:
        slope = opened.space.slope(point, rows, {})[1]
    assert reasons == []
    direction = np.random.default_rng(1).normal(size=rows.shape)
    high, low = (
        opened.space.log_density(point, rows + h * direction, {}, False) for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(np.vecdot(slope, direction), (high - low) / 2e-6, rtol=1e-4)


def test_no_branch_is_evaluated_for_each_row_and_point(opened):
    opened.density.rows(opened.points, opened.draws)
    program = opened.density._expression(opened.density.active).total()._ordinary
    roles = Roles(program._values.values(), program._inputs)
    results = [node.outputs[0] for node in toposort(program._outputs)]
    by_row = [
        v for v in results if roles(v) == MIXED and v.ndim == 2 and (v.type.shape[1] or 0) > 2
    ]
    assert all(var.dtype == "float64" for var in by_row)
    assert not [var for var in by_row if "Switch" in str(var.owner.op)]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_small_models_have_the_same_ordinary_form(name, monkeypatch):
    for module in (elements, total):
        monkeypatch.setattr(module, "MANY_ROWS", 2)
    draws, natural, _ = pymc_answers(build(name, 1.7, as_data=False))
    density = make_density(build(name, 9.0, as_data=True), None, POINTS[:2])
    with fallback.recording() as reasons:
        whole = density.whole(POINTS, draws.unchecked())[2]
    assert not [reason for reason in reasons if "ordinary form" in reason]
    np.testing.assert_allclose(whole - density.correction(POINTS[2], draws), natural, rtol=1e-7)


X = np.linspace(0.1, 3, ROWS)
BRANCHES = {
    "a rare equality": lambda m, b, h: m.where(m.equal(m.maximum(b + 2, 0) * X, 0), 5.0, h * b * X),
    "a rare side": lambda m, b, h: m.where(b * X > -4, h * b * X, -h),
    "a side by point": lambda m, b, h: m.where(h > 1.5, b * X, h * b * X**2),
    "an equal point": lambda m, b, h: m.where(m.equal(h, 1.0), b * X, h + b * X**2),
    "a change point": lambda m, b, h: m.where(b + 1 < X, h * b, -h * X),
    "a real maximum": lambda m, b, h: m.exp(h * b * X - (h * b * X).max()),
    "negative factors": lambda m, b, h: m.log((b * X) * (b * h)),
    "a pole": lambda m, b, h: m.where(h / (X + b) > 0, h * X, 0.0),
    "a root of a square": lambda m, b, h: ((h * b * X) ** 2) ** 0.5,
    "a negative base": lambda m, b, h: (b * X) ** m.round(h),
    "an overflow": lambda m, b, h: 1 / (1 + m.exp(400 * h * b * X)),
}


class Tensors:
    """PyTensor under NumPy's names."""

    equal = staticmethod(pt.eq)

    def __getattr__(self, name):
        return getattr(pt, name)


@pytest.mark.parametrize("name", BRANCHES)
def test_what_the_example_did_not_do_is_still_right(name):
    """The first draw and point are the example. Later ones take other branches."""
    y, b, values = np.sin(X), np.array([0.5, 1.2, -0.4, -1.7, -2.5]), [1.0, 0.7, 2.0]
    with pm.Model() as model:
        mean = BRANCHES[name](Tensors(), pm.Normal("b"), pm.Data("h", 1.0))
        pm.Normal("y", mean, 1.0, observed=y)
    points = [{"h": h} for h in values]
    with fallback.recording() as reasons:
        ours = make_density(model, None, points[:1]).rows(points, Draws({"b": b}, genuine=False))
    with np.errstate(over="ignore"):
        exact = [[stats.norm.logpdf(y, BRANCHES[name](np, x, h)).sum() for x in b] for h in values]
    assert reasons == []
    np.testing.assert_allclose(ours, exact, rtol=1e-9)


def test_an_invalid_parameter_in_one_row_is_impossible():
    """With y = 1 the formula log(p) is finite for p > 1, so only the assumption can tell."""
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Data("h", 1.0) * pm.Normal("b") * X / 3, observed=np.ones(ROWS))
    points, b = [{"h": 1.0}, {"h": 2.0}], np.array([0.3, 0.5005, 0.9])
    rows = make_density(model, None, points[:1]).rows(points, Draws({"b": b}, genuine=False))
    assert np.isfinite(rows).tolist() == [[True, True, True], [True, False, False]]


def test_each_prior_is_evaluated_only_at_its_own_values(monkeypatch):
    with pm.Model() as model:
        for i in range(6):
            pm.Normal(f"b{i}")
    names = [f"b{i}__sigma" for i in range(6)]
    points = [dict.fromkeys(names, 1.0) | {name: s} for name in names for s in (0.5, 2.0)]
    draws = Draws({f"b{i}": np.array([0.1 * i, -1.0]) for i in range(6)})
    counts, evaluate = [], total.Total.__call__
    monkeypatch.setattr(
        total.Total, "__call__", lambda self, p, d: counts.append(len(p)) or evaluate(self, p, d)
    )
    rows = make_density(model, None, points[:1]).rows(points, draws)
    assert counts == [3] * 6
    exact = [sum(stats.norm.logpdf(draws[n[:2]], 0, point[n]) for n in names) for point in points]
    np.testing.assert_allclose(rows, exact, rtol=1e-7)


MOVES = {
    "join": lambda x: pt.concatenate([x[1], np.ones(2), x[0, ::-1]]),
    "stack": lambda x: pt.stack([x[0, 0], 2 * x[1, 2]]),
    "split": lambda x: pt.split(x, [1, 2], n_splits=2, axis=1)[1],
    "set": lambda x: pt.set_subtensor(x[:, 1:], x[:, :-1]),
    "add": lambda x: pt.inc_subtensor(x[:, 1:], x[0, 0]),
    "add twice": lambda x: pt.inc_subtensor(x[0][np.array([0, 0, 2])], x[1]),
    "by draw": lambda x: x[0][pt.argmax(x[1])],
}


@pytest.mark.parametrize("name", MOVES)
def test_elements_are_moved_as_pytensor_moves_them(name):
    with pm.Model() as model:
        pm.Deterministic("d", MOVES[name](pm.Normal("x", 0, pm.Data("h", 1.0), shape=(2, 3))))
    density = make_density(model, None, [{"h": 1.0}])
    draws = Draws({"x": np.random.default_rng(0).normal(size=(7, 2, 3))}, genuine=False)
    ours = density.deterministics(["d"], {"h": 1.0}, draws)["d"]
    assert density.plain_route() == []
    np.testing.assert_array_equal(
        ours, *density.setting({"h": 1.0}).evaluate([("deterministic", "d")], draws)
    )


def test_a_mixture_keeps_its_digits_where_every_component_underflows():
    y = np.append(np.zeros(ROWS), 1.0)
    with pm.Model() as model:
        means = pm.Normal("b") * np.array([1.0, -1.0])
        pm.NormalMixture("y", [0.5, 0.5], means, pm.Data("h", 1.0), observed=y)
    # The last row's log density is -744 at the second point, and far lower at the third.
    points, b = [{"h": h} for h in (1.0, 0.9 / 1496**0.5, 0.001)], np.array([0.1])
    rows = make_density(model, None, points[:1]).rows(points, Draws({"b": b}, genuine=False))
    parts = [[stats.norm.logpdf(y, mean, point["h"]) for mean in (b, -b)] for point in points]
    exact = [(np.logaddexp(*pair) - np.log(2)).sum() for pair in parts]
    np.testing.assert_allclose(rows[:, 0], exact, rtol=1e-9)
