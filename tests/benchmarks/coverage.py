"""How often 95% intervals cover the exact answer.

python -m tests.benchmarks.coverage [chains|nuts|extrapolation|options|questions] [repeats]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_multiis as pmi
from pymc_multiis.core import Reweighter
from tests.exact import Inclusion, NormalMeans, PoissonRates, as_fit, pool

LEVELS = [0.055, 0.5, 0.945]


def covered(estimate, exact, mcse):
    return np.mean(np.abs(np.asarray(estimate) - exact) <= 1.96 * np.asarray(mcse))


def grid_of(family):
    return np.geomspace(family.skeleton[0], family.skeleton[-1], 14)[1:]


def score(family, chains, estimator=None, **options):
    """The share of one repeat's intervals that cover, over grid points and components."""
    x, grid = pool(chains), grid_of(family)
    reweighter = Reweighter(family.matrices(chains), estimator, draws=x, **options)
    targets = [family.logp(x, h) for h in grid]
    far = np.abs(grid[:, None] - family.skeleton)
    levels = [] if isinstance(family, Inclusion) else LEVELS
    factors = reweighter.bayes_factors(targets, distances=far)
    summary = reweighter.expectations(targets, x, levels, distances=far)
    exact, log_bf = family.posterior(grid), family.log_m(grid) - family.log_m(family.skeleton[0])
    result = {
        "log BF": covered(factors.log_bf, log_bf, factors.mcse_log_bf),
        "mean": covered(summary.mean, exact.mean(), summary.mcse_mean),
        "sd": covered(summary.sd, exact.std(), summary.mcse_sd),
    }
    if levels:
        quantiles = np.stack([exact.ppf(level) for level in levels], axis=-1)
        result["quantile"] = covered(summary.quantile, quantiles, summary.mcse_quantile)
    return result


def repeat(family, rho, repeats, estimator=None):
    rng = np.random.default_rng([1, int(100 * (1 + rho))])
    chains = ([family.chains(rng, h, rho) for h in family.skeleton] for _ in range(repeats))
    return pd.DataFrame([score(family, runs, estimator) for runs in chains])


def quiet_sweep(family, fits, skeleton, grid):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.MultiISWarning)
        runs = pmi.combine(fits, {"h": skeleton}, log_density=family.log_density)
        return runs.multiis.sweep(
            {"h": grid}, log_density=family.log_density, quantiles=[], progressbar=False
        )


def show(label, scores, extra=""):
    cells = " | ".join(f"{100 * value:.1f}" for value in scores.mean())
    print(f"| {label} | {cells} | {extra} (SE at most {100 * scores.sem().max():.1f})", flush=True)


def chains_study(repeats):
    for family in (NormalMeans(), PoissonRates(), Inclusion()):
        for rho in (-0.3, 0, 0.5, 0.9, 0.98):
            rng = np.random.default_rng(2)
            fits = (family.fits(rng, rho=rho) for _ in range(40))
            sweeps = [quiet_sweep(family, f, family.skeleton, grid_of(family)) for f in fits]
            short = np.mean([["too short" in r for r in s["reason"].values] for s in sweeps])
            reliable = np.mean([s["reliable"] for s in sweeps])
            extra = f"too short {short:.0%}, reliable {reliable:.0%}"
            show(f"{type(family).__name__} | {rho}", repeat(family, rho, repeats), extra)


def nuts_study(repeats):
    import pymc as pm

    for family in (NormalMeans(), PoissonRates()):
        with pm.Model():
            h = pm.Data("h", 1.0)
            if isinstance(family, NormalMeans):
                pm.Normal("y", pm.Normal("x", 0, h, shape=5), observed=family.y)
            else:
                pm.Poisson("y", pm.Exponential("x", h, shape=5), observed=family.y)
            scores = []
            for seed in range(repeats // 100):
                runs = pmi.sample(
                    {"h": family.skeleton}, chains=400, cores=1, random_seed=seed, progressbar=False
                )
                x = [run["posterior/x"].values for run in runs.children.values()]
                scores += [score(family, [v[i : i + 4] for v in x]) for i in range(0, 400, 4)]
        show(f"{type(family).__name__} | NUTS", pd.DataFrame(scores))


def extrapolation(repeats):
    family, skeleton, rng = NormalMeans(), [0.4, 0.8], np.random.default_rng(3)
    grid = np.array([0.05, 0.1, 0.2, 0.5, 0.6, 0.7, 1.0, 1.3, 1.5, 1.8, 2.5, 4])
    reliable, missed = [], {"log BF": [], "mean": []}
    for _ in range(repeats):
        sweep = quiet_sweep(family, family.fits(rng, skeleton), skeleton, grid)
        reliable.append(sweep["reliable"].values)
        error = sweep["log_bf"] - family.log_m(grid) + family.log_m(0.4)
        missed["log BF"].append(abs(error) > 1.96 * sweep["mcse_log_bf"])
        error = sweep["mean/x"] - family.posterior(grid).mean()
        missed["mean"].append((abs(error) > 1.96 * sweep["mcse_mean/x"])[:, -1])
    table = {"reliable": np.mean(reliable, axis=0)}
    for name, misses in missed.items():
        table[f"{name} missed"] = np.mean(misses, axis=0)
        table[f"{name} missed and reliable"] = np.mean(np.logical_and(misses, reliable), axis=0)
    return pd.DataFrame(table, index=grid)


def sticky_chains(family, rng, shape):
    """Chains that repeat their state, or regenerate; each run with its own stickiness."""
    chains, marks = [], []
    for h, stay in zip(family.skeleton, (0.2, 0.6, 0.3, 0.5), strict=True):
        fresh = rng.random(shape) > stay
        fresh[:, 0] = True
        last = np.maximum.accumulate(np.where(fresh, np.arange(shape[1]), 0), axis=1)
        chains.append(np.take_along_axis(family.chains(rng, h, 0, shape), last[..., None], axis=1))
        marks.append(fresh)
    return chains, marks


OPTIONS = [
    {"se": "bm"},
    {"se": "bartlett"},
    {"se": "tukey_hanning"},
    {"se": "regeneration"},
    {"se": "regeneration", "stage1": 0.5, "stage1_weights": [1, 2, 3, 4], "weights": [4, 3, 2, 1]},
    {"se": "bm", "stage1": 0.8},
    {"stage1_weights": "ess", "weights": "ess"},
    {"stage1_weights": "optimal"},
    {"weights": "inverse_distance"},
    {"weights": "ess_inverse_distance"},
    {"stage1": 0.5, "control_variates": True},
    {"weights": [1, 2, 3, 4], "control_variates": True},
]


def option_scores(options, repeats):
    family, rng = NormalMeans(), np.random.default_rng(4)
    shape = (1, 20_000 if options.get("stage1") == 0.8 else 5000)
    samples = (sticky_chains(family, rng, shape) for _ in range(repeats))
    estimator = pmi.Estimator(**options)
    return pd.DataFrame([score(family, c, estimator, regeneration=marks) for c, marks in samples])


def empirical_bayes_scores(repeats):
    family, rng, scores = NormalMeans(), np.random.default_rng(5), []
    best = np.sqrt(np.mean(family.y**2) - 1)
    for _ in range(repeats):
        fits = [as_fit(x=family.chains(rng, h, 0.5)) for h in family.skeleton]
        runs = pmi.combine(fits, {"h": family.skeleton}, log_density=family.log_density)
        found = runs.multiis.empirical_bayes({"h": (0.4, 3.2)}, log_density=family.log_density)
        height = family.log_m(best) - family.log_m(0.4)
        scores.append(
            {
                "log BF": covered(found["log_bf"], height, found["mcse_log_bf"]),
                "maximiser": covered(found["estimate"], best, found["mcse"]),
            }
        )
    return pd.DataFrame(scores)


def question_scores(family, rho, repeats):
    """Changes, the shift, tipping points and averages, for the last variable."""
    rng, scores, grid = np.random.default_rng([6, int(10 * rho)]), [], grid_of(family)[3:9]
    middle, means = np.sqrt(grid[0] * grid[-1]), family.posterior(grid).mean()
    there, hyperprior = family.posterior(middle), stats.lognorm(0.3, scale=middle)
    nodes = np.geomspace(*hyperprior.ppf([1e-9, 1 - 1e-9]), 4000)
    mass = special.softmax(family.log_m(nodes) + hyperprior.logpdf(nodes) + np.log(nodes))
    density, bounds = {"log_density": family.log_density}, {"h": (grid[0], grid[-1])}
    for _ in range(repeats):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmi.MultiISWarning)
            runs = family.combine(family.fits(rng, rho=rho))
            sweep = family.sweep(runs, grid, quantiles=[])
            tips = [
                runs.multiis.tipping_points(bounds, "x[4]", value[4], quantile=level, **density)
                for value, level in ((there.mean(), None), (there.ppf(0.1), 0.1))
            ]
            average = runs.multiis.average({"h": hyperprior}, quantiles=[], **density)
        change = means - family.posterior(family.skeleton[0]).mean()
        table, hyper = pmi.summary(sweep, kind="sensitivity"), average["hyperposterior"]
        span = table["mean_max"] - table["mean_min"]
        scores.append(
            {
                "change": covered(sweep["change/x"], change, sweep["mcse_change/x"]),
                "shift": covered(
                    span, np.ptp(means, axis=0), table["mcse_shift"] * span / table["shift"]
                ),
                "tipping mean": covered(tips[0]["estimate"], middle, tips[0]["mcse"]),
                "tipping quantile": covered(tips[1]["estimate"], middle, tips[1]["mcse"]),
                "averaged mean": covered(
                    average["mean/x"], mass @ family.posterior(nodes).mean(), average["mcse_mean/x"]
                ),
                "hyperposterior mean": covered(hyper["mean"], mass @ nodes, hyper["mcse_mean"]),
            }
        )
    return pd.DataFrame(scores)


def questions_study(repeats):
    for family, rho in ((NormalMeans(), 0), (PoissonRates(), 0.5)):
        show(f"{type(family).__name__} | {rho}", question_scores(family, rho, repeats))


def options_study(repeats):
    for options in OPTIONS:
        show(options, option_scores(options, repeats))
    show("empirical_bayes", empirical_bayes_scores(2 * repeats))


if __name__ == "__main__":
    studies = {"chains": chains_study, "nuts": nuts_study, "options": options_study}
    studies["questions"] = questions_study
    studies["extrapolation"] = lambda n: print((100 * extrapolation(n)).round(1).T.to_string())
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 600
    for study in sys.argv[1:2] or studies:
        studies[study](count)
