"""A search goes on past what it cannot evaluate. If it fails all the same, the verdict says so."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy import special, stats

import pymc_multiis as pmi
from tests.exact import assert_within

Y = np.random.default_rng(0).normal(3, 2, 12)
CENTRES, SDS = np.array([0.0, 3.0]), np.array([0.12, 0.5])


class Solver(Op):
    """The identity, which raises beyond some limit. Its derivative may have a limit of its own."""

    __props__ = ("limit", "limit_of_slope")

    def __init__(self, limit, limit_of_slope=np.inf):
        self.limit, self.limit_of_slope = limit, limit_of_slope

    def make_node(self, x):
        return pt.basic.Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        if not abs(inputs[0]) < self.limit:
            raise RuntimeError("The solver did not converge.")
        outputs[0][0] = np.array(inputs[0])

    def grad(self, inputs, gradients):
        if self.limit_of_slope is None:
            raise NotImplementedError
        return [Solver(self.limit_of_slope)(gradients[0])]

    def pullback(self, inputs, outputs, gradients):
        return self.grad(inputs, gradients)


def posterior(centre, sd, y=Y):
    variance = 1 / (sd**-2 + len(y) / 4)
    return variance * (centre / sd**2 + y.sum() / 4), np.sqrt(variance)


def fitted(through):
    with pm.Model() as model:
        pm.Normal("y", through(pm.Normal("mu", 0, 0.15)), 2, observed=Y)
    return model, {"mu": np.random.default_rng(1).normal(*posterior(0, 0.15), (4, 500))}


def sweep_to_two_modes(model, fit):
    grid = {"mu__prior": {"two": pm.NormalMixture.dist([0.5, 0.5], CENTRES, SDS)}}
    return pmi.sweep(fit, grid, model=model, var_names="mu", progressbar=False)


def test_an_operation_that_raises_far_out_does_not_stop_the_search():
    sweep = sweep_to_two_modes(*fitted(Solver(8.0)))
    masses = stats.norm.logpdf(Y.mean(), CENTRES, np.sqrt(SDS**2 + 4 / len(Y)))
    assert sweep["reliable"].all()
    exact = special.softmax(masses) @ posterior(CENTRES, SDS)[0]
    assert_within(sweep["mean/mu"], exact, sweep["mcse_mean/mu"])


def test_a_gradient_that_cannot_be_evaluated_marks_the_points_beyond_the_fit():
    with pytest.warns(pmi.WeightWarning, match="search for further mass failed"):
        sweep = sweep_to_two_modes(*fitted(Solver(np.inf, 0.0)))
    assert not sweep["reliable"].any()
    assert "did not converge" in sweep.attrs["fallbacks"]


def test_it_marks_the_rows_that_are_left_out_too():
    model, fit = fitted(Solver(np.inf, 0.0))
    with pytest.warns(pmi.WeightWarning, match="search for further mass failed"):
        found = pmi.leave_out(fit, model=model, progressbar=False)
    assert not found["reliable"].any()


def test_a_model_without_a_gradient_is_judged_by_its_weights():
    model, fit = fitted(Solver(np.inf, None))
    sweep = pmi.sweep(fit, {"mu__sigma": [0.14]}, model=model, progressbar=False)
    assert sweep["reliable"].all()
    assert_within(sweep["mean/mu"], posterior(0, 0.14)[0], sweep["mcse_mean/mu"])


def test_a_draw_that_was_rounded_onto_its_bound_does_not_stop_the_search():
    model, fit = fitted(lambda mu: mu)
    with model:
        pm.HalfNormal("other")
    fit["other"] = np.abs(np.random.default_rng(2).normal(size=(4, 500)))
    fit["other"][0, 7] = 0.0
    with pytest.warns(pmi.WeightWarning, match="a mode that no draws reach"):
        assert not sweep_to_two_modes(model, fit)["reliable"].any()
    sweep = pmi.sweep(fit, {"mu__sigma": [0.14]}, model=model, progressbar=False)
    assert sweep["reliable"].all()
    assert_within(sweep["mean/mu"], posterior(0, 0.14)[0], sweep["mcse_mean/mu"])
