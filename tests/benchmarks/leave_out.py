"""Leaving data out: coverage, and a comparison with ``az.loo`` and with refitting.

python -m tests.benchmarks.leave_out coverage 100 [regression poisson logistic]
python -m tests.benchmarks.leave_out funnel 100
python -m tests.benchmarks.leave_out peers [groups rows]
"""

import logging
import sys
import warnings

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special, stats

import pymc_multiis as pmi
from tests import few_groups
from tests.benchmarks.gallery import peak_gigabytes, timed
from tests.exact import ar1
from tests.groups import SLOPE_SD, Mixed
from tests.regression import Regression

QUIET, SEED = {"progressbar": False}, 2026
# The groups or rows that are refitted: the most influential few, and as many others.
REFITS = 3


def regression_repeats(repeats):
    """Thirty rows, one of them an outlier, and chains with an autocorrelation of a half."""
    case = Regression()
    case.y[7] += 8
    (mean, cov, log_m), model, fit = case.posterior(), case.model(), case.fit()
    rest = [case.posterior(keep=np.arange(30) != i) for i in range(30)]
    exact = np.array([own[0] - mean for own in rest]), [log_m - own[2] for own in rest]
    for seed in range(repeats):
        z = ar1(np.random.default_rng([SEED, seed]), (4, 1000, 3), 0.5)
        fit["posterior/beta"].values[:] = mean + z @ np.linalg.cholesky(cov).T
        yield pmi.leave_out(fit, model=model, **QUIET), ["beta"], exact


def mixed_repeats(family, repeats):
    case = Mixed(family)
    model, exact = case.model(), case.exact()
    compiled = nutpie.compile_pymc_model(model)
    for seed in range(repeats):
        options = {"chains": 4, "cores": 1, "target_accept": 0.9, "progress_bar": False}
        fit = nutpie.sample(compiled, draws=500, seed=SEED + seed, **options)
        yield pmi.leave_out(fit, "site", model=model, **QUIET), ["a", "b", "tau"], exact


def coverage(name, repeats):
    study = regression_repeats(repeats) if name == "regression" else mixed_repeats(name, repeats)
    reliable, of_change, of_elpd = [], [], []
    for result, names, (change, elpd) in study:
        good = result["reliable"].values
        ours, mcse = (
            np.column_stack([result[g][n] for n in names]) for g in ("change", "mcse_change")
        )
        reliable.append(good)
        of_change.append(np.abs((ours - change) / mcse)[good].ravel())
        of_elpd.append(np.abs((result["elpd"] - elpd) / result["mcse_elpd"]).values[good])
    row = {"reliable": np.mean(reliable)}
    for kind, z in (("change", np.concatenate(of_change)), ("elpd", np.concatenate(of_elpd))):
        row |= {f"{kind} covered": np.mean(z < 1.96), f"{kind} beyond 4": np.mean(z > 4)}
    return row


def funnel(repeats):
    model, exact, rows = few_groups.model(), few_groups.exact(), []
    for seed in range(repeats):
        result = pmi.leave_out(few_groups.fit([SEED, seed]), "site", model=model, **QUIET)
        z = {path: (result[path] - own) / result[f"mcse_{path}"] for path, own in exact.items()}
        rows.append(pd.DataFrame(z)[result["reliable"].values].abs())
    z = pd.concat(rows)
    reliable = len(z) / (repeats * len(few_groups.Y))
    return {"reliable": reliable, "covered": (z < 1.96).mean(), "largest": z.max()}


def fitted(model):
    return pm.sample(model=model, chains=4, random_seed=SEED, nuts_sampler="nutpie", **QUIET)


def flat(fit, name):
    values = fit["posterior"][name].values
    return values.reshape(-1, *values.shape[2:])


class Groups:
    """Poisson counts in 50 groups of 10, with random intercepts and slopes."""

    by, name = "site", "a"

    def __init__(self):
        self.case = Mixed("poisson", 50, 10)
        self.model, self.unit = self.case.model, self.case.group

    def log_likelihood(self, fit):
        u, v = flat(fit, "u")[:, self.unit], flat(fit, "v")[:, self.unit]
        eta = flat(fit, "a")[:, None] + flat(fit, "tau")[:, None] * u + v * self.case.x
        return stats.poisson.logpmf(self.case.y, np.exp(eta)).reshape(len(u), 50, -1).sum(axis=2)

    def elpd(self, refit, group):
        """Average the group's likelihood over 200 new effects for each draw."""
        a, b, tau = (flat(refit, name)[:, None, None] for name in ("a", "b", "tau"))
        u, v = np.random.default_rng(SEED).normal(size=(2, len(a), 200, 1))
        rows = self.unit == group
        eta = a + tau * u + (b + SLOPE_SD * v) * self.case.x[rows]
        logs = stats.poisson.logpmf(self.case.y[rows], np.exp(eta)).sum(axis=2)
        return special.logsumexp(logs) - np.log(logs.size)


class Rows:
    """A logistic regression on 2,000 rows and five predictors."""

    by, name, unit = None, "a", np.arange(2000)

    def __init__(self):
        rng = np.random.default_rng(SEED)
        self.x = rng.standard_t(4, (2000, 5))
        self.y = rng.binomial(1, special.expit(0.3 + self.x @ [1, -0.5, 0.3, 0, 0]))

    def model(self, keep=slice(None)):
        with pm.Model() as model:
            eta = pm.Normal("a", 0, 2) + self.x[keep] @ pm.Normal("b", 0, 2, shape=5)
            pm.Bernoulli("y", logit_p=eta, observed=self.y[keep])
        return model

    def log_likelihood(self, fit):
        eta = flat(fit, "a")[:, None] + flat(fit, "b") @ self.x.T
        return self.y * eta - np.logaddexp(0, eta)

    def elpd(self, refit, row):
        return special.logsumexp(self.log_likelihood(refit)[:, row]) - np.log(4000)


def peers(job):
    model = job.model()
    fit, seconds = timed(fitted, model)
    ours, our_seconds = timed(pmi.leave_out, fit, job.by, model=model, **QUIET)
    row = {"fit, s": seconds, "ours / fit": our_seconds / seconds, "peak, GB": peak_gigabytes()}

    def by_arviz():
        logs = xr.Dataset(
            {"y": (("chain", "draw", "unit"), job.log_likelihood(fit).reshape(4, 1000, -1))}
        )
        groups = {"posterior": xr.Dataset(dict(fit["posterior"].data_vars)), "log_likelihood": logs}
        return az.loo(pmi.compat.as_fit(xr.DataTree.from_dict(groups)), pointwise=True)

    loo, loo_seconds = timed(by_arviz)
    theirs = (loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).values
    row |= {"loo / fit": loo_seconds / seconds, "loo flagged": np.mean(loo.pareto_k.values > 0.7)}
    row["ours flagged"] = 1 - ours["reliable"].mean().item()
    order = np.argsort(ours["ess"].values)
    chosen = [*order[:REFITS], *order[REFITS :: len(order) // REFITS][-REFITS:]]
    refits, refit_seconds = timed(lambda: [fitted(job.model(job.unit != i)) for i in chosen])
    elpd = np.array([job.elpd(refit, i) for refit, i in zip(refits, chosen, strict=True)])
    means = np.array([flat(refit, job.name).mean() for refit in refits])
    errors = [float(az.mcse(refit, var_names=[job.name])[job.name]) for refit in refits]
    gaps = (ours["mean"][job.name].values[chosen] - means) / np.hypot(
        ours["mcse_mean"][job.name].values[chosen], errors
    )
    return row | {
        "all refits / fit": refit_seconds / len(chosen) * len(order) / seconds,
        "ours, elpd error": np.abs(ours["elpd"].values[chosen] - elpd).max(),
        "loo, elpd error": np.abs(theirs[chosen] - elpd).max(),
        "ours, gap of a mean": np.abs(gaps).max(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    mode, *names = sys.argv[1:]
    table = {}
    if mode == "coverage":
        for name in names[1:] or ["regression", "poisson", "logistic"]:
            table[name] = coverage(name, int(names[0]))
            print(name, table[name], flush=True)
    elif mode == "funnel":
        table = funnel(int(names[0]))
    else:
        table = {
            name: peers({"groups": Groups, "rows": Rows}[name]())
            for name in names or ["groups", "rows"]
        }
    print(pd.DataFrame(table).round(3).to_string())
