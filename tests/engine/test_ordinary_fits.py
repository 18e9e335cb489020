"""One plain fit of a model that was not written for reweighting."""

from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_multiis as pmi
from tests.exact import NormalMeans, assert_same, assert_within
from tests.gallery.models import GALLERY

FAMILY = NormalMeans()
QUICK = {"chains": 2, "cores": 1, "tune": 400, "nuts_sampler": "pymc", "progressbar": False}
QUIET = {"progressbar": False}
PLAIN = {"estimator": pmi.Estimator(transport=False)}
pytestmark = pytest.mark.usefixtures("in_tmp")


def build(scale=1.0, noise=1.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, scale, shape=5), noise, observed=FAMILY.y)
        pm.Normal("z", 0, pm.HalfNormal("tau", 2), observed=[0.5, -1.5])
    return model


@pytest.fixture(scope="module")
def model():
    return build()


@pytest.fixture(scope="module")
def fit(model):
    return pm.sample(1500, model=model, random_seed=1, **QUICK)


def test_a_fit_or_its_file_answers_what_it_can_reach(fit, model):
    grid, plain = np.array([0.8, 1.0, 1.2, 30]), pmi.Estimator(transport=False)
    fit.to_netcdf("fit.nc")
    with model, pytest.warns(pmi.WeightWarning, match=r"1 of 4.*pmi.refine\(fit, grid\)"):
        sweep, again = (
            pmi.sweep(f, {"x__sigma": grid}, estimator=plain, **QUIET) for f in (fit, "fit.nc")
        )
    assert_same(sweep, again)
    assert list(sweep["reliable"]) == [True, True, True, False]
    near, exact = sweep.isel(x__sigma=slice(3)), FAMILY.posterior(grid[:3]).mean()
    assert_within(near["log_bf"], FAMILY.log_m(grid[:3]) - FAMILY.log_m(1.0), near["mcse_log_bf"])
    assert_within(near["change/x"], exact - exact[1], near["mcse_change/x"])
    errors = near["mcse_mean/x"].values
    assert (near["mcse_change/x"] < np.hypot(errors, errors[1])).all()


def test_every_method_takes_a_fit(fit, model):
    methods = pmi.MultiIS(fit)
    assert (methods.ratios()["log_bf"].item(), methods.overlap().item()) == pytest.approx((0, 1))
    assert methods.run(0).posterior["x"].equals(fit.posterior["x"])
    with model:
        best = methods.empirical_bayes({"x__sigma": (0.7, 1.3)})
        assert methods.resample(best).posterior.attrs["reliable"]
        plan = methods.plan({"x__sigma": [0.8]}, target_mcse=1e-3, **PLAIN)
    assert plan["draws"].item() > 1500
    assert_within(best["estimate"], np.sqrt(np.mean(FAMILY.y**2) - 1), best["mcse"])


def test_refine_keeps_the_draws_and_adds_only_what_is_missing(fit, model):
    grid, options = (
        np.geomspace(0.1, 1, 6),
        {"model": model, "estimator": pmi.Estimator(transport=False)},
    )
    assert len(pmi.refine(fit, {"x__sigma": [0.9]}, **options, **QUICK).children) == 1
    runs = pmi.refine(fit, {"x__sigma": grid}, random_seed=1, **options, **QUICK)
    np.testing.assert_array_equal(runs["skeleton_0/posterior/x"], fit.posterior["x"])
    sweep = pmi.sweep(runs, {"x__sigma": grid}, **options, **QUIET)
    assert sweep["reliable"].all()
    assert_within(sweep["log_bf"], FAMILY.log_m(grid) - FAMILY.log_m(1.0), sweep["mcse_log_bf"])


@pytest.mark.parametrize("other", [{"scale": 1.2}, {"noise": 1.1}])
def test_another_model_is_refused_before_any_sampling(fit, other, monkeypatch):
    monkeypatch.setattr("pymc_multiis.sampling.sample.run_tasks", None)
    with pytest.raises(ValueError, match="not this model's"):
        pmi.refine(fit, {"x__sigma": [50]}, model=build(**other))


def tau_under(prior):
    def moment(power):
        def term(tau):
            return tau**power * prior.pdf(tau) * stats.norm.pdf([0.5, -1.5], 0, tau).prod()

        return integrate.quad(term, 1e-3, 60, points=[1, 3])[0]

    return np.log(moment(0)), moment(1) / moment(0)


@pytest.mark.slow
def test_whole_priors_are_swept_saved_and_resumed(fit, model):
    priors = {"own": None, "gamma": pm.Gamma.dist(4, 3), "uniform": pm.Uniform.dist(0, 2)}
    frozen = stats.halfnorm(0, 2), stats.gamma(4, scale=1 / 3), stats.uniform(0, 2)
    log_m, mean = np.transpose(list(map(tau_under, frozen)))
    with model:
        options = {"store": "store", "random_seed": 2, **QUICK}
        runs = pmi.sample({"tau__prior": priors}, **options)
        assert pmi.sample({"tau__prior": priors}, callback=lambda **_: 1 / 0, **options).equals(
            runs
        )
        runs.to_netcdf("runs.nc")
        # The file remembers what its labels stand for.
        for given, labels in ((fit, priors), ("runs.nc", list(priors))):
            sweep = pmi.sweep(given, {"tau__prior": labels}, **QUIET)
            assert list(sweep["tau__prior"].values) == list(priors)
            assert_within(sweep["log_bf"], log_m - log_m[0], sweep["mcse_log_bf"])
            assert_within(sweep["mean/tau"], mean, sweep["mcse_mean/tau"])
        with pytest.raises(ValueError, match="not the one that made"):
            pmi.sweep(runs, {"tau__prior": {"gamma": pm.Gamma.dist(2, 3)}})
    sweep.to_netcdf("sweep.nc")
    with xr.open_datatree("sweep.nc") as reopened:
        assert repr(pmi.summary(reopened, kind="report")) == repr(pmi.summary(sweep, kind="report"))
    ticks = pmi.plot_bayes_factor(sweep).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == list(priors)


def test_a_family_with_wider_support_is_marked_however_far_the_draws_are():
    with pm.Model():
        pm.Normal("y", pm.HalfNormal("x", 5) ** 2, observed=25.0)
        fit = {"x": np.random.default_rng(1).normal(5, 0.1, (2, 500))}
        with pytest.warns(pmi.SupportWarning, match=r"\['x'\]"):
            sweep = pmi.sweep(
                fit, {"x__prior": {"both": pm.Normal.dist(0, 5), "own": None}}, **QUIET
            )
    assert list(sweep["reliable"]) == [False, True]


def test_labels_and_booleans_for_a_function(fit):
    def choose(kind="usual", noisy=False):
        return build({"usual": 1.0, "tight": 0.8}[kind], 1.1 if noisy else 1.0)

    sweep = pmi.sweep(
        fit, {"kind": ["usual", "tight"], "noisy": [False, True]}, model=choose, **QUIET
    )
    exact = stats.norm.logpdf(FAMILY.y, 0, np.hypot(0.8, 1.1)).sum() - FAMILY.log_m(1.0)
    there = sweep.sel(kind="tight", noisy=True)
    assert_within(there["log_bf"], exact, there["mcse_log_bf"])
    ticks = [tick.get_text() for tick in pmi.plot_sensitivity(sweep, "tau").get_xticklabels()]
    assert ticks == ["usual, False", "usual, True", "tight, False", "tight, True"]


def test_a_screen_ranks_the_priors_and_shows_what_is_out_of_reach(fit, model):
    plain = {"model": model, "estimator": pmi.Estimator(transport=False), **QUIET}
    with pytest.warns(pmi.WeightWarning, match=r"out of this fit's reach \(x at 0.1"):
        screen = pmi.screen(fit, widths=[0.1, 0.8], **plain)
    table, before, after = pmi.summary(screen), FAMILY.posterior(1.0), FAMILY.posterior(0.8)
    assert list(table.loc["x", ["variable", "width", "reliable"]]) == ["x[4]", 0.8, False]
    assert table.loc["x", "reason"].startswith("width 0.1")
    exact = ((after.mean() - before.mean()) / before.std())[4]
    assert_within(table.loc["x", "change"], exact, table.loc["x", "mcse_change"])
    assert table["change"].abs().is_monotonic_decreasing
    bars = pmi.plot_screen(screen).patches
    assert len(bars) == 4
    assert table.loc["x", "change"] in [bar.get_width() for bar in bars]
    assert sum(bool(bar.get_hatch()) for bar in bars) == (~screen["reliable"]).sum()


def test_plot_dist_shows_each_posterior(fit, model):
    ax = pmi.plot_dist(fit, {"x__sigma": [0.7, 1]}, "x", coords={"x_dim_0": 4}, model=model)
    for line, scale in zip(ax.lines, (0.7, 1.0), strict=True):
        exact = FAMILY.posterior(scale).pdf(line.get_xdata()[:, None])[:, 4]
        assert np.trapezoid(abs(line.get_ydata() - exact), line.get_xdata()) < 0.12


@pytest.mark.slow
def test_a_variational_fit_is_marked(model):
    with model:
        fit = pm.fit(200, random_seed=1, progressbar=False).sample(500, random_seed=1)
        with pytest.warns(pmi.RunWarning, match="variational"):
            assert not pmi.sweep(fit, {"x__sigma": 1}, **QUIET)["reliable"].any()


@pytest.mark.slow
def test_bambi_as_it_comes():
    entry = GALLERY["bambi_groups"]
    model, options = entry.build(), {"chains": 2, "cores": 1, "target_accept": 0.9, **QUIET}
    fit, grid = model.fit(1500, random_seed=1, **options), {entry.name: [entry.other, entry.own]}
    sweep = pmi.sweep(fit, grid, model=model, **QUIET)
    assert set(sweep["mean"].data_vars) == set(fit.posterior.data_vars)
    own = pmi.sweep(fit, {entry.name: entry.own}, model=model, **QUIET)
    assert own["mean/Intercept"].item() == pytest.approx(fit.posterior["Intercept"].mean().item())
    assert_within(sweep["mean/Intercept"][1], own["mean/Intercept"], own["mcse_mean/Intercept"])
    # The two models round the draws differently, which would seed different added draws.
    both = (pmi.sweep(fit, grid, model=m, **PLAIN, **QUIET) for m in (model, model.backend.model))
    assert_same(*both, 1e-5)
    assert "Intercept__sigma" in pmi.hyperparameters(model).index
    runs = pmi.sample({entry.name: entry.other}, model=model, random_seed=2, **options)
    refit = pmi.sweep(runs, {entry.name: entry.other}, model=model, **QUIET)
    for name in ("Intercept", "1|g_sigma"):
        error = np.hypot(sweep["mcse_mean"][name][0].item(), refit["mcse_mean"][name].item())
        assert_within(sweep["mean"][name][0], refit["mean"][name].item(), error)
    model.predict(fit, data=model.data.head(5))
    assert_same(pmi.sweep(fit, grid, model=model, **QUIET), sweep)


def test_a_flat_prior_has_no_bayes_factor_against_a_proper_one_and_a_screen_names_what_it_skips():
    rng = np.random.default_rng(1)
    fit = {
        "x": rng.normal(size=(2, 500)),
        "k": rng.poisson(3, (2, 500)),
        "z": rng.normal(size=(2, 500)),
    }
    with pm.Model():
        pm.Normal("y", pm.Flat("x"), observed=0.0)
        pm.Poisson("k", 3)
        pm.Normal("z")
        with pytest.warns(pmi.ModelWarning, match="'x' is improper"):
            sweep = pmi.sweep(fit, {"x__prior": {"normal": pm.Normal.dist(0, 5)}}, **QUIET)
        assert "no width: ['k']" in repr(pmi.summary(pmi.screen(fit, **QUIET)))
    assert sweep["reason"].item() == "missing normalising constant"


@pytest.mark.filterwarnings("ignore::pymc_multiis.MultiISWarning")  # The runs have 40 draws each.
def test_stored_files_with_names_and_labels_open(model):
    folder, grid = Path(__file__).parents[1] / "format_1", {"x__sigma": [1.0, 1.1]}
    sweep = pmi.sweep(
        folder / "runs_named.nc", grid | {"tau__prior": ["own", "gamma"]}, model=model, **PLAIN
    )
    with xr.open_datatree(folder / "sweep_named.nc") as stored:
        found, expected = (pmi.summary(s, kind="report") for s in (sweep, stored))
    assert found.index.equals(expected.index)
    np.testing.assert_allclose(found["change"], expected["change"], atol=1e-9)
