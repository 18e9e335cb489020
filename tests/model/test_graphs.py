"""Densities from graphs against PyMC's own, one draw at a time."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.initial_point import make_initial_point_fn
from pytensor.graph.traversal import toposort
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis import fallback
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Draws
from pymc_multiis.model.graphs import ops
from pymc_multiis.model.graphs.kernels import kernel
from pymc_multiis.model.graphs.rewriting import INTERPRETED, graph_work
from pymc_multiis.model.plain import starting_draw
from pymc_multiis.model.space import Space
from tests.exact import assert_within
from tests.model.models import MODELS, build

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
POINTS = [{"h": 1.3}, {"h": 2.0}, {"h": 1.7}]


def pymc_answers(model, count=3):
    """Draws, and what PyMC's own compiler makes of the model at them."""
    named = model.free_RVs + model.deterministics
    outputs = [*model.replace_rvs_by_values(named), model.logp(jacobian=False), model.logp()]
    mode = pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion", "BlasOpt", "inplace")
    with graph_work():
        function = model.compile_fn(
            outputs, inputs=model.value_vars, mode=mode, on_unused_input="ignore"
        )
        jittered = {rv for rv in model.free_RVs if rv.dtype == "float64"}
        start = make_initial_point_fn(model=model, jitter_rvs=jittered)
        *values, natural, transformed = zip(
            *(function(start(i)) for i in range(count)), strict=True
        )
    draws = Draws({var.name: np.array(v) for var, v in zip(named, values, strict=True)})
    return draws, np.array(natural), np.array(transformed)


@pytest.mark.parametrize("name", MODELS)
def test_data_and_builder_densities_match_pymc(name):
    draws, natural, transformed = pymc_answers(build(name, 1.7, as_data=False))
    assert np.isfinite(natural).all()
    for model in (build(name, 9.0, as_data=True), lambda h: build(name, h, as_data=False)):
        density = make_density(model, None, POINTS[:2])
        density.check_domain(POINTS, draws)
        np.testing.assert_allclose(density.joint(POINTS[2], draws), natural, rtol=1e-7)
        np.testing.assert_allclose(density.joint(POINTS[2], draws, True), transformed, rtol=1e-7)
        rows = density.rows(POINTS[1:], draws)
        change = density.joint(POINTS[1], draws) - natural
        change += density.correction(POINTS[1], draws) - density.correction(POINTS[2], draws)
        np.testing.assert_allclose(rows[0] - rows[1], change, rtol=1e-6, atol=1e-6)
        for key in density.effects(POINTS).deterministics:
            value = density.deterministics([key], POINTS[2], draws)[key]
            np.testing.assert_allclose(value, draws[key], rtol=1e-7)
        whole = density.whole(POINTS[2:], draws)[0] - density.correction(POINTS[2], draws)
        np.testing.assert_allclose(whole, natural, rtol=1e-7)
        assert density.plain_route() == []


def matrices_per_draw(program):
    results = [var for node in toposort(program._outputs) for var in node.outputs]
    return [var for var in results if var.ndim > 2 and var.type.shape[-3:] == (None, 4, 4)]


@pytest.mark.parametrize(
    "name",
    [name for name in MODELS if name.startswith("scaled")] + ["gp_marginal", "gp_centred"],
)
def test_scaled_covariances_are_not_built_per_draw(name):
    density = make_density(build(name, 1.0, as_data=True), None, POINTS)
    program = density._expression(density.active).total()._whole
    results = [var for node in toposort(program._outputs) for var in node.outputs]
    assert any(ops.op_class(var) in (ops.Cholesky, ops.Eigh) for var in results)
    assert not matrices_per_draw(program)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_slope_is_that_of_the_density(name):
    model = build(name, 1.7, as_data=True)
    space, draws = Space.of(make_density(model, None, POINTS)), pymc_answers(model)[0]
    rows = space.forward(POINTS[2], draws)
    with fallback.recording() as reasons:
        value, slope = space.slope(POINTS[2], rows, draws)
    assert reasons == []
    steps = 1e-6 * np.eye(rows.shape[1])
    ends = [[space.log_density(POINTS[2], rows + s, draws, False) for s in (d, -d)] for d in steps]
    expected = np.array([(high - low) / 2e-6 for high, low in ends]).T
    np.testing.assert_allclose(slope, expected, atol=1e-4 * np.abs(expected).max())
    # PyMC's density may lack a constant.
    assert np.ptp(value - space.log_density(POINTS[2], rows, draws)) < 1e-6
    if name.startswith("scaled") or name == "gp_centred":
        (maps,) = space._maps.values()
        assert not matrices_per_draw(maps._slope._whole)


def test_what_pymc_compiles_afterwards_is_right(monkeypatch):
    """PyTensor 2 would keep the linker that it chose with no compiler, and get this model wrong."""
    # As in a new process, where no default mode has been made yet.
    monkeypatch.setattr(pytensor.compile.mode, "_CACHED_RUNTIME_MODES", {})
    with pm.Model() as earlier:
        pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    starting_draw(earlier)
    with pm.Model() as model:
        w = pm.Data("w", 0.0)
        weights = pm.math.concatenate([w * np.array([0.7, 0.3]), [1 - w]])
        x = pm.NormalMixture("x", weights, np.array([1.4, 1.3, 0]), np.array([0.3, 0.6, 5]))
        pm.Normal("y", x, 1.4, observed=1.02)
    compiled = model.logp_dlogp_function(ravel_inputs=True)
    values = np.linspace(-2, 4, 5)
    found = [compiled([np.array([value])], extra_vars={})[0] for value in values]
    expected = stats.norm.logpdf(values, 0, 5) + stats.norm.logpdf(1.02, values, 1.4)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_draws_are_not_added_where_a_given_cholesky_factor_turns_negative():
    factor, y = np.array([[1, 0], [0.5, 1]]), np.array([[0.1, -0.1], [0.3, 0.1]])
    with pm.Model() as model:
        pm.MvNormal("y", np.zeros(2), chol=pm.Normal("s") * factor, observed=y)
    grid, widths = np.linspace(0.005, 12, 100_000), np.array([0.5, 3])
    squares = (np.linalg.solve(factor, y.T) ** 2).sum()
    likelihood = grid**-4 * np.exp(-squares / grid**2 / 2)
    mass = likelihood * stats.norm.pdf(grid, 0, np.array([1, *widths])[:, None])
    mass /= mass.sum(axis=1, keepdims=True)
    fit = {"s": np.random.default_rng(0).choice(grid, (4, 1000), p=mass[0])}
    result = pmi.sweep(fit, {"s__sigma": widths}, model=model, progressbar=False)
    assert_within(result["mean/s"], mass[1:] @ grid, result["mcse_mean/s"])


def test_eigenvectors_have_pytensors_signs():
    roots = np.random.default_rng(0).normal(size=(20, 3, 3))
    matrices, matrix = roots @ roots.transpose(0, 2, 1), pytensor.tensor.dmatrix()
    _, vectors = pytensor.tensor.linalg.eigh(matrix)
    theirs = [vectors.eval({matrix: own}, mode=INTERPRETED) for own in matrices]
    np.testing.assert_allclose(kernel(vectors.owner)(matrices)[1], theirs, atol=1e-9)
