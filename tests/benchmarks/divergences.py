"""Whether the verdict tells the two forms of eight schools apart, with PyMC's defaults.

python -m tests.benchmarks.divergences [pymc|nutpie] [repeats]
"""

import logging
import sys
import warnings

import numpy as np
import pandas as pd

import pymc_multiis as pmi
from tests.gallery.models import eight_schools


def exact_mean_of_tau():
    y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    tau = np.geomspace(1e-4, 1e4, 4000)
    cov = 25 + np.eye(8) * (sigma**2 + tau[:, None] ** 2)[:, None]
    mass = np.exp(-(np.linalg.slogdet(cov)[1] + np.linalg.solve(cov, y) @ y) / 2)
    mass *= tau / (25 + tau**2)
    return mass @ tau / mass.sum()


def study(centred, sampler, repeats):
    model, rows = eight_schools(centred, 5), []
    # One call makes every repeat's four chains. With target_accept given, none is redone.
    options = {"chains": 4 * repeats, "nuts_sampler": sampler, "target_accept": 0.8, "cores": 1}
    runs = pmi.sample({"tau__beta": 5}, model=model, random_seed=1, progressbar=False, **options)
    whole = runs["skeleton_0"]
    for i in range(repeats):
        fit = whole.isel(chain=slice(4 * i, 4 * i + 4))
        sweep = pmi.sweep(fit, {"tau__beta": 5}, model=model, var_names="tau", progressbar=False)
        missed = abs(sweep["mean/tau"] - exact_mean_of_tau()) > 1.96 * sweep["mcse_mean/tau"]
        row = {"divergent": fit["sample_stats/diverging"].mean(), "reliable": sweep["reliable"]}
        row |= {"missed": missed, "both": missed & sweep["reliable"]}
        rows.append({name: float(value.item()) for name, value in row.items()})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    for form in (False, True):
        table = study(form, *(sys.argv[1:2] or ["pymc"]), int([40, *sys.argv[2:]][-1]))
        shares = np.quantile(table["divergent"], [0, 0.25, 0.5, 0.75, 0.9, 1]).round(4)
        print("centred" if form else "non-centred", table.mean().to_dict(), shares, flush=True)
