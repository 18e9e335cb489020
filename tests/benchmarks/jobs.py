"""The four guides' scenarios against refits, which each library makes with its own priors.

python -m tests.benchmarks.jobs {marketing|meta-analysis|bambi|causalpy}

It also times a default report on the guide's model.
"""

import logging
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_multiis as pmi
from docs.run import run
from tests import bcg
from tests.benchmarks.gallery import timed

SAMPLING = {"chains": 4, "random_seed": 2, "progressbar": False}


def meta_analysis(page):
    def with_variance():
        return pm.Deterministic("tau", pm.math.sqrt(pm.InverseGamma("variance", 0.001, 0.001)))

    for tau in (
        None,
        lambda: pm.HalfNormal("tau", 0.5),
        lambda: pm.HalfCauchy("tau", 0.5),
        lambda: pm.Uniform("tau", 0, 2),
        with_variance,
    ):
        draws = pm.sample(2000, model=bcg.model(tau=tau), target_accept=0.95, **SAMPLING).posterior
        new = draws["mu"] + draws["tau"] * np.random.default_rng(1).normal(size=draws["mu"].shape)
        yield {
            "risk ratio": np.exp(draws["mu"]),
            "new trial": np.exp(new),
            "benefit in a new trial": new < 0,
        }


def bambi(page):
    for changes in page.scenarios.values():
        priors = {"treated": changes.get("treated__prior", page.priors["treated"])}
        model = page.bmb.Model(page.formula, page.data, family="bernoulli", priors=priors)
        fit = model.fit(target_accept=0.95, **SAMPLING)
        yield {"effect": page.marginal_effect(fit), "benefit": fit.posterior["treated"] > 0}


def marketing(page):
    weaker = page.Prior("HalfNormal", sigma=np.array([2, 0.1]), dims="channel")
    for label, changes in page.scenarios.items():
        config = {name.removesuffix("__prior"): prior for name, prior in changes.items()}
        config = {"saturation_beta": weaker} if label == "Weaker search" else config
        parts = {"adstock": page.GeometricAdstock(l_max=4), "saturation": page.LogisticSaturation()}
        mmm = page.MMM(**page.settings | parts, model_config=config)
        fit = mmm.fit(page.X, page.y, target_accept=0.9, **SAMPLING)
        yield {
            "return": page.Incrementality(mmm, fit).contribution_over_spend(frequency="all_time")
        }


def causalpy(page):
    from pymc_extras.prior import Prior

    dims = {"dims": ["treated_units", "coeffs"]}
    for prior in (
        Prior("Normal", mu=0, sigma=50, **dims),
        Prior("StudentT", nu=3, sigma=2.5, **dims),
        Prior("Normal", mu=0, sigma=np.array([50, 0.2]), **dims),
        Prior("Normal", mu=np.array([0, 1.2]), sigma=np.array([50, 0.1]), **dims),
    ):
        model = page.cp.pymc_models.LinearRegression(sample_kwargs=SAMPLING, priors={"beta": prior})
        result = page.cp.InterruptedTimeSeries(
            page.data, page.data.index[44], formula="y ~ 1 + years", model=model
        )
        yield {"effect": result.post_impact.mean("obs_ind")}


def gaps(sweep, refit):
    """The gaps in each mean and quantile, in joint standard errors."""
    for name, values in refit.items():
        draws = values.transpose("chain", "draw", ...).astype(float)
        for i in np.ndindex(draws.shape[2:]):
            own = xr.Dataset({"x": (("chain", "draw"), draws.values[:, :, *i])})
            ours, mcse = (sweep[group][name].values[i] for group in ("mean", "mcse_mean"))
            yield (ours - own["x"].mean().item()) / np.hypot(mcse, float(az.mcse(own)["x"]))
            for k, level in enumerate(
                [] if values.dtype == bool else sweep["quantile"].coords["quantile"].values
            ):
                ours, mcse = (sweep[g][name].values[*i, k] for g in ("quantile", "mcse_quantile"))
                error = float(az.mcse(own, method="quantile", prob=level)["x"])
                yield (ours - np.quantile(own["x"], level)) / np.hypot(mcse, error)


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    (name,) = sys.argv[1:]
    page = SimpleNamespace(**run(Path("docs", f"{name}.md")))
    warnings.simplefilter("ignore")
    refits, seconds = timed(list, globals()[name.replace("-", "_")](page))
    rows = {}
    for label, refit in zip(page.scenarios, refits, strict=True):
        there = page.sweep.sel(scenario=label)
        found = np.abs(list(gaps(there, refit)))
        rows[label] = {
            "reliable": there["reliable"].item(),
            "numbers": len(found),
            "largest gap": found.max(),
        }
    print(pd.DataFrame(rows).T.to_string())
    whole = getattr(page, "mmm", None) or getattr(page, "result", None)
    options = {"model": None if whole else page.model, "progressbar": False}
    report, taken = timed(pmi.report, whole or page.fit, **options)
    print(f"{report!r}\nReport / fit: {taken * len(refits) / seconds:.2f}")
