"""Every gallery model's swept density against PyMC's, for a model really built with the value."""

import numpy as np
import pytest

import pymc_multiis as pmi
from pymc_multiis import fallback
from pymc_multiis.model import make_density
from pymc_multiis.model.offsets import chosen_priors
from pymc_multiis.model.space import Space
from tests.gallery.models import GALLERY, pymc_model
from tests.model.test_graphs import pymc_answers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", GALLERY)
def test_the_swept_density_is_pymcs(name):
    entry = GALLERY[name]
    model, points = pymc_model(entry.build()), [{entry.name: v} for v in (entry.own, entry.other)]
    assert pmi.hyperparameters(model).loc[entry.name, "value"] == entry.own
    draws, natural, transformed = pymc_answers(pymc_model(entry.build(entry.other)))
    with fallback.recording() as reasons:
        density = make_density(model, None, points)
        density.check_domain(points, draws)
        whole, rows = density.whole(points, draws), density.rows(points, draws)
        space = Space.of(density)
        space.log_density(points[1], space.forward(points[1], draws), draws)
    assert reasons == []
    np.testing.assert_allclose(rows[1] - rows[0], whole[1] - whole[0], atol=1e-6)
    # The constant that PyMC gives an LKJ prior is not the true one.
    offset = (
        np.mean(whole[1] - natural) if "eta" in entry.name else density.correction(points[1], draws)
    )
    np.testing.assert_allclose(whole[1] - offset, natural, rtol=1e-6)
    jacobian = density.joint(points[1], draws, True) - density.joint(points[1], draws)
    np.testing.assert_allclose(jacobian, transformed - natural, atol=1e-6)
    assert density.plain_route() == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("non_centred", ["mu", "tau"]),
        ("centred", ["mu", "tau", "b", "sigma"]),
        ("correlated_slopes", ["chol", "chol__sd_dist", "mu", "sigma"]),
        ("horseshoe", ["tau", "local", "slab", "sigma"]),
        ("hsgp", ["ell", "eta", "sigma"]),
        ("ordinal", ["cuts", "beta"]),
        ("stochastic_volatility", ["level", "step", "nu"]),
        ("named_dims", ["beta", "sigma"]),
    ],
)
def test_a_screen_takes_the_chosen_priors_and_no_offsets(name, expected):
    assert chosen_priors(GALLERY[name].build()) == expected
