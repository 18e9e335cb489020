"""How the files beside this script were written, by the second release (commit 7bd2b5a).

The files are the record of that release, so never write them again. The model is
``y ~ Normal(x, 1)`` with ``x ~ Normal(0, sigma)``, and the draws are exact and independent.
"""

from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pymc_multiis as pmi

Y = np.array([0.9, 2.1, 1.4, 1.6])


def build(mu=0.0):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", mu, 1.0), 1, observed=Y)
    return model


def exact_fit(rng, sigma, mu=0.0):
    precision = len(Y) + sigma**-2
    return {"x": rng.normal((Y.sum() + mu / sigma**2) / precision, precision**-0.5, (2, 500))}


def main(folder):
    rng, scales = np.random.default_rng(1), [0.5, 1.0, 3.0]
    with build(mu=-1.0):
        other = pmi.evidence(exact_fit(rng, 1.0, mu=-1.0), random_seed=1)
    with build():
        priors = {"narrow": pm.Normal.dist(0, 0.7), "wide": pm.Normal.dist(0, 2)}
        runs = pmi.combine([exact_fit(rng, s) for s in scales], {"x__sigma": scales})
        sweep = pmi.sweep(runs, {"x__sigma": [0.6, 1, 1.5, 2.5]}, evidence=True, progressbar=False)
        results = {
            "runs": pmi.combine([exact_fit(rng, s) for s in (0.7, 2)], {"x__prior": priors}),
            "screen": pmi.screen(exact_fit(rng, 1.0), widths=[0.8, 1.5], progressbar=False),
            "sweep": sweep,
            "average": runs.multiis.average({"x__sigma": stats.uniform(0.5, 2.5)}),
            "evidence": other,
            "bayes_factor": pmi.bayes_factor(sweep, other),
            "tipping_points": runs.multiis.tipping_points({"x__sigma": (0.5, 3)}, "x", 1.2),
            "empirical_bayes": runs.multiis.empirical_bayes({"x__sigma": (0.5, 3)}),
        }
    for name, result in results.items():
        result.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")


if __name__ == "__main__":
    main(Path(__file__).parent)
