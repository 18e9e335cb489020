"""Sweeps whose density or results are large, beside their fits. Each gets a process of its own.

python -m tests.benchmarks.large [case ...]
"""

import logging
import subprocess
import sys
import warnings

import arviz as az
import numpy as np
import pymc as pm

import pymc_multiis as pmi
from tests.benchmarks.gallery import fitted, peak_gigabytes, timed
from tests.gallery.models import regression


def student():
    rng, x, signal = regression(3000, 5)
    y = signal + rng.standard_t(4, len(x))
    mean = x @ pm.Normal("beta", shape=5)
    pm.StudentT("y", nu=4, mu=mean, sigma=pm.HalfNormal("sigma"), observed=y)
    return {"y__nu": np.geomspace(3.7, 4.3, 200)}


def rows(moving=False):
    rng, x, signal = regression(2000, 5)
    group = rng.integers(20, size=len(x))
    scale = pm.Data("scale", 0.1)
    z = scale * pm.Normal("z", shape=20) if moving else pm.Normal("z", 0, scale, shape=20)
    mean = pm.Deterministic("mu", x @ pm.Normal("beta", shape=5) + z[group])
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=signal + rng.normal(size=len(x)))
    return {"scale": np.geomspace(0.092, 0.108, 200)}


def moving_rows():
    return rows(moving=True)


def _curve(size):
    x = np.linspace(0, 10, size)
    y = np.sin(x) + 0.4 * np.random.default_rng(1).normal(size=size)
    kernel = pm.HalfNormal("eta", 2) ** 2 * pm.gp.cov.Matern52(1, ls=pm.Data("length", 2.0))
    return x[:, None], y, kernel


def marginal_gp():
    x, y, kernel = _curve(100)
    pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", x, y, sigma=pm.HalfNormal("sigma"))
    return {"length": np.geomspace(1.5, 3, 200)}


def latent_gp():
    x, y, kernel = _curve(40)
    pm.Normal("y", pm.gp.Latent(cov_func=kernel).prior("f", x), pm.HalfNormal("sigma"), observed=y)
    return {"length": np.geomspace(1.95, 2.05, 200)}


CASES = {case.__name__: case for case in (student, rows, moving_rows, marginal_gp, latent_gp)}


def study(name):
    with pm.Model() as model:
        grid = CASES[name]()
    fit, fit_time = timed(fitted, model, 1, target_accept=0.9)
    sweep, sweep_time = timed(pmi.sweep, fit, grid, model=model, progressbar=False)
    peak = peak_gigabytes()
    ours = timed(pmi.summary, sweep.isel(dict.fromkeys(grid, 0)))[1]
    whole, theirs = timed(pmi.summary, sweep)[1], timed(az.summary, fit)[1]
    print(
        f"{name}: fit {fit_time:.1f} s, sweep {sweep_time:.1f} s, {peak:.2f} GB, "
        f"{set(sweep['reason'].values) - {''} or 'reliable'}; summary of a point {ours:.2f} s, "
        f"of all {whole:.2f} s, az.summary {theirs:.2f} s",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    if len(sys.argv) == 2:
        study(sys.argv[1])
    else:
        for name in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)
