"""Transport: coverage of its intervals, and how far it reaches.

python -m tests.benchmarks.transport coverage 400 | groups 500 5 | student | fixed | reach
"""

import logging
import resource
import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_multiis as pmi
from pymc_multiis.engine.exploring import unconstrained
from pymc_multiis.engine.pipeline import answer
from pymc_multiis.engine.problem import Problem
from pymc_multiis.engine.solved_runs import SolvedRuns
from pymc_multiis.model import make_density
from pymc_multiis.model.base import Effects
from pymc_multiis.points.parsing import parse_points
from pymc_multiis.runs.runs import Runs
from tests.benchmarks.evidence import on_the_same_draws
from tests.benchmarks.gallery import fitted, scores, timed
from tests.exact import GammaShapes, as_fit
from tests.gallery.models import GALLERY

QUIET = {"progressbar": False}
PLAIN = {"estimator": pmi.Estimator(transport=False)}


class TwoModes(GammaShapes):
    """One more variable, with modes at -h and h, which no one map can follow."""

    def model(self):
        with super().model() as model:
            pm.NormalMixture("m", [0.3, 0.7], model["h"] * np.array([-1, 1]), 0.5)
        return model

    def fits(self, rng, skeleton, rho):
        return [
            as_fit(
                x=self.chains(rng, h, rho),
                m=rng.normal(np.where(rng.random((4, 1000)) < 0.3, -h, h), 0.5),
            )
            for h in skeleton
        ]


def repeat(family, skeleton, grid, rho, repeats):
    """Say, for each repeat and grid point, what is reliable and what is covered."""
    rng, skeleton = (
        np.random.default_rng([7, int(10 * rho)]),
        parse_points({"h": skeleton}, "skeleton"),
    )
    density, rows = make_density(family.model(), None, list(skeleton)), []
    exact = (
        family.log_m(grid) - family.log_m(skeleton[0]["h"]),
        family.posterior(grid).mean()[:, :3],
    )
    for i in range(repeats):
        runs = Runs(
            family.fits(rng, skeleton.values["h"], rho), skeleton, Effects(), density.layout()
        )
        given = SolvedRuns.of(runs, density, pmi.Estimator(transport=True), skeleton[0])
        problem = Problem(given, density, parse_points({"h": grid}, "grid"), skeleton[0])
        found = answer(problem.summarising([], {"three": lambda draws: draws["x"][:, :3]}))
        factors, means = found.factors, found.summaries
        columns = {
            "log BF": np.abs(factors.log_bf - exact[0]) <= 1.96 * factors.mcse_log_bf,
            "mean": (np.abs(means.mean - exact[1]) <= 1.96 * means.mcse_mean).mean(axis=1),
            "score": (factors.log_bf - exact[0]) / factors.mcse_log_bf,
            "reliable": found.verdict.reliable,
        }
        columns["reliable and missed"] = columns["reliable"] & ~columns["log BF"]
        rows.append(pd.DataFrame(columns | {"repeat": i, "h": grid}))
    return pd.concat(rows)


def coverage(repeats):
    def show(label, table):
        by_repeat = table.drop(columns=["h", "score"]).groupby("repeat").mean()
        worst = table.groupby("h")["reliable and missed"].mean().max()
        cells = (100 * by_repeat.mean()).round(1).to_dict()
        print(
            label,
            cells,
            f"SE {100 * by_repeat['log BF'].sem():.1f}, worst point {worst:.1%}",
            flush=True,
        )

    family, grid = GammaShapes(40), np.array([1.4, 2.8, 5.6, 8.0])
    for rho in (0, 0.9):
        show(f"four runs, {rho}", repeat(family, family.skeleton, grid, rho, repeats))
    with mock.patch.object(unconstrained, "cross_fitting", on_the_same_draws):
        show("control, 0.9", repeat(family, family.skeleton, grid, 0.9, repeats // 8))
    show("one run", repeat(family, [2.0], np.array([0.7, 1.2, 3.5, 8.0]), 0.5, repeats // 3))
    show("too few runs", repeat(GammaShapes(100), [0.3, 8.0], grid, 0.5, repeats // 4))
    show("bimodal", repeat(TwoModes(40), family.skeleton, grid, 0.5, repeats // 4))


def poisson_lognormal(groups):
    rng = np.random.default_rng(1)
    exposure = rng.gamma(4, 2.5, groups)
    y = rng.poisson(exposure * np.exp(rng.normal(0.2, 0.4, groups)))
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 2), pm.Data("tau", 0.4), shape=groups)
        pm.Poisson("y", exposure * pm.math.exp(theta), observed=y)

    def log_m(tau):
        theta, mu = np.linspace(-9, 5, 1400), np.linspace(-0.6, 0.8, 400)
        likelihood = np.outer(y, theta) - np.outer(exposure, np.exp(theta))
        likelihood = np.exp(likelihood - likelihood.max(axis=1, keepdims=True))
        prior = np.exp(-0.5 * ((theta[:, None] - mu) / tau) ** 2) / tau
        return special.logsumexp(np.log(likelihood @ prior + 1e-300).sum(axis=0) - mu**2 / 8)

    return model, np.vectorize(log_m)


def many_groups(groups, runs):
    options = {} if groups <= 1000 else {"var_names": ["mu"]}
    model, log_m = poisson_lognormal(groups)
    skeleton, grid = np.geomspace(0.1, 1.6, runs), np.geomspace(0.1, 1.6, 33)
    fits, fit_time = timed(
        pmi.sample, {"tau": skeleton}, model=model, chains=4, random_seed=1, **QUIET
    )
    sweep, own_time = timed(pmi.sweep, fits, {"tau": grid}, model=model, **QUIET, **options)
    mcse = sweep["mcse_log_bf"].where(sweep["reliable"])[1:]
    gaps = (sweep["log_bf"] - log_m(grid) + log_m(0.1))[1:] / mcse
    plain = pmi.sweep(fits, {"tau": grid}, model=model, var_names=[], **PLAIN, **QUIET)
    shares = [f"{found['reliable'].mean().item():.0%}" for found in (plain, sweep)]
    print(f"Reliable without and with: {shares}. MCSE {mcse.max().item():.3f}.")
    print(f"Largest error {abs(gaps).max().item():.1f} MCSE. Fits {fit_time:.1f} s.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"Sweep {own_time:.1f} s. The whole process peaks at {peak:.1f} GB.")
    if not options:
        alone = timed(pmi.sweep, fits, {"tau": grid}, model=model, var_names="mu", **QUIET)[1]
        print(f"A sweep that summarises mu alone: {alone:.1f} s.")


def student():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3000, 3))
    y = x @ [1, -1, 0.5] + rng.standard_t(4, 3000)

    def build(nu=4):
        with pm.Model() as model:
            mean = pm.Normal("a", 0, 5) + x @ pm.Normal("b", 0, 5, shape=3)
            pm.StudentT("y", nu=nu, mu=mean, sigma=pm.HalfNormal("sigma", 5), observed=y)
        return model

    with build():
        runs, fit_time = timed(
            pmi.sample, {"y__nu": [1, 4, 16, 64]}, chains=4, random_seed=1, **QUIET
        )
        sweep, own_time = timed(pmi.sweep, runs, {"y__nu": np.geomspace(1, 64, 25)}, **QUIET)
    gaps = [
        scores(sweep.sel(y__nu=nu, method="nearest"), fitted(build(nu), 2)).max() for nu in (2, 32)
    ]
    print(
        f"Student-t: {sweep['reliable'].mean().item():.0%} reliable, MCSE "
        f"{sweep['mcse_log_bf'].max().item():.3f}, largest gap to two refits {max(gaps):.1f}; fits "
        f"{fit_time:.0f} s, sweep {own_time:.0f} s"
    )


def fixed():
    cases = [("centred", "tau", 0.25), ("non_centred", "tau", 1), ("marginal_gp", "ell", 0.25)]
    for name, held, low in [*cases, ("hsgp", "ell", 0.5)]:
        skeleton, grid = ({held: np.geomspace(low, 16 * low, n)} for n in (5, 33))
        with GALLERY[name].build():
            runs = pmi.sample(skeleton, chains=4, random_seed=1, **QUIET)
            both = [pmi.sweep(runs, grid, var_names=[], **QUIET, **way) for way in (PLAIN, {})]
        shares = [f"{sweep['reliable'].mean().item():.0%}" for sweep in both]
        print(name, held, low, shares, set(both[1]["reason"].values), flush=True)


def reach():
    cases = {"500 groups": (poisson_lognormal(500)[0], "tau", 0.4)}
    for name, swept in (("non_centred", "mu__width"), ("ordinal", "beta__width")):
        cases[name] = (GALLERY[name].build(), swept, 1)
    for name, (model, swept, own) in cases.items():
        fit, factors = fitted(model, 1), 2.0 ** np.linspace(-5, 5, 81)
        for way in (PLAIN, {}):
            sweep = pmi.sweep(
                fit, {swept: own * factors}, model=model, var_names=[], **QUIET, **way
            )
            bad = ~sweep["reliable"].values
            low = factors[np.flatnonzero(bad[:40]).max(initial=-1) + 1]
            high = factors[39 + np.flatnonzero(bad[40:]).min(initial=41)]
            print(
                name, swept, "plain" if way else "transport", f"{low:.2g} to {high:.2g}", flush=True
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    study, *numbers = sys.argv[1:]
    studies = {"coverage": coverage, "student": student, "fixed": fixed, "reach": reach}
    studies["groups"] = many_groups
    studies[study](*map(int, numbers))
