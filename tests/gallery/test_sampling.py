"""Gallery models, really sampled. `tests.benchmarks.gallery` compares them all with refits."""

import pytensor
import pytest

import pymc_multiis as pmi
from tests.benchmarks.gallery import fitted, scores
from tests.gallery.models import GALLERY

QUIET = {"progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("name", GALLERY)
@pytest.mark.slow
def test_a_few_draws_of_pymcs_sampler_are_screened(name):
    """Nothing is compiled, and the trees are shallow, so that every model is affordable."""
    entry, options = GALLERY[name], {"chains": 1, "cores": 1, "tune": 8, "draws": 8, **QUIET}
    model, nuts = (
        entry.build(),
        {"max_treedepth": 2, "early_max_treedepth": 2, "target_accept": 0.8},
    )
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        runs = pmi.sample(
            {entry.name: entry.other},
            model=model,
            nuts_sampler="pymc",
            nuts=nuts,
            random_seed=1,
            **options,
        )
    assert "multiis_plain_route" not in runs["skeleton_0"].attrs
    screen = pmi.screen(runs, model=model, **QUIET)
    assert screen["log_bf"].notnull().all()
    assert screen["reason"].str.contains("runs").all()


@pytest.mark.parametrize(
    ("name", "sampler"), [("non_centred", "pymc"), ("imputation", "nutpie"), ("survival", "nutpie")]
)
@pytest.mark.slow
def test_a_sweep_of_one_fit_agrees_with_a_refit(name, sampler):
    entry, options = (
        GALLERY[name],
        {"nuts_sampler": sampler, "cores": 1, "chains": 2, "draws": 1500},
    )
    model = entry.build()
    sweep = pmi.sweep(fitted(model, 1, **options), {entry.name: entry.other}, model=model, **QUIET)
    refit = pmi.sample({entry.name: entry.other}, model=model, random_seed=2, **options, **QUIET)
    assert sweep["reliable"].all()
    assert scores(sweep.isel({entry.name: 0}), refit.multiis.run(0)).max() < 4.5
