"""Screen and sweep every gallery model from one plain fit, and compare with a real refit.

python -m tests.benchmarks.gallery [pymc|nutpie] [model ...]
"""

import logging
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm

import pymc_multiis as pmi
from tests.gallery.models import GALLERY


def fitted(model, seed, **options):
    options = {"chains": 4, "random_seed": seed, "progressbar": False} | options
    if isinstance(model, pm.Model):
        if options.get("nuts_sampler") == "nutpie" and model.discrete_value_vars:
            options["nuts_sampler"] = "pymc"
        return pm.sample(model=model, **options)
    options.pop("nuts_sampler", None)
    return model.fit(**options)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def scores(sweep, refit):
    """The gap between each swept mean and the refit's, in their joint standard error."""
    import arviz as az

    gaps = []
    for name, mean in sweep["mean"].data_vars.items():
        draws = refit.posterior[name].transpose("chain", "draw", *mean.dims)
        flat = draws.values.reshape(*draws.shape[:2], -1).astype(float)
        error = [
            np.ravel(az.mcse(flat[..., i]))[0] if np.ptp(flat[..., i]) > 1e-9 else 1
            for i in range(flat.shape[2])
        ]
        error = np.hypot(np.ravel(error), sweep["mcse_mean"][name].values.ravel())
        gaps += list((mean.values.ravel() - flat.mean(axis=(0, 1))) / error)
    return np.abs(gaps)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def study(name, **options):
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    entry = GALLERY[name]
    model, quiet = entry.build(), {"progressbar": False}
    fit, fit_time = timed(fitted, model, 1, **options)
    screen, screen_time = timed(pmi.screen, fit, model=model, **quiet)
    grid = {entry.name: np.linspace(entry.own, entry.other, 200)}
    sweep, sweep_time = timed(pmi.sweep, fit, grid, model=model, **quiet)
    there, peak = sweep.sel({entry.name: entry.other}), peak_gigabytes()
    gaps = scores(there, fitted(entry.build(entry.other), 2, **options))
    reached = screen["diagnostics/reliable_change"]
    return {
        "swept": f"{entry.name}: {entry.own:g} to {entry.other:g}",
        "widths reached": f"{reached.sum().item()}/{reached.size}",
        "verdict": there["reason"].item() or "reliable",
        "means": len(gaps),
        "largest gap": round(gaps.max(), 1),
        "fit, s": round(fit_time, 1),
        "screen / fit": round(screen_time / fit_time, 2),
        "sweep / fit": round(sweep_time / fit_time, 2),
        "peak, GB": round(peak, 2),
        "plain route": sweep.attrs["plain_route"] + screen.attrs["plain_route"],
    }


if __name__ == "__main__":
    sampler, *names = sys.argv[1:] or ["pymc"]
    rows = {}
    # A process each, so that none inherits another's peak memory.
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as processes:
        for name in names or GALLERY:
            rows[name] = processes.submit(study, name, nuts_sampler=sampler).result()
            print(name, rows[name], flush=True)
    print(pd.DataFrame(rows).T.to_string())
