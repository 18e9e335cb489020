"""The evidence: coverage of its intervals, and its cost beside sequential Monte Carlo.

python -m tests.benchmarks.evidence [coverage repeats | smc]
"""

import logging
import sys
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_multiis as pmi
from pymc_multiis.core import bridge, folds
from tests.exact import GammaShapes, ar1

SHAPE = (4, 1000)


def on_the_same_draws(shapes, times):
    """The control: each fold trains on itself."""
    fold, training = folds.cross_fitting(shapes, times)
    return fold, [[*own[1:], own[0]] for own in training]


def skewed_scores(size, rho, repeats, gradients=True):
    """Errors in MCSEs, for the logarithms of Gamma variables, whose integral is known."""
    family, rng, scores = GammaShapes(size), np.random.default_rng([size, int(10 * rho)]), []
    shape = 2.0 + family.y
    exact = (special.gammaln(shape) - shape * np.log(2)).sum()
    for _ in range(repeats):
        rows = np.log(family.chains(rng, 2.0, rho)).reshape(-1, size)
        found = bridge.bridge(
            rows,
            SHAPE,
            (1 + rho) / (1 - rho),
            lambda u: u @ shape - 2 * np.exp(u).sum(axis=1),
            lambda u: shape - 2 * np.exp(u) if gradients else None,
            pmi.Estimator(),
            rng,
        )
        scores.append({"score": (found.log_m - exact) / found.mcse, "mcse": found.mcse})
    return pd.DataFrame(scores)


def funnel(z):
    return {"v": 3 * z[..., 0], "x": z[..., 1:] * np.exp(1.5 * z[..., :1])}


def funnel_density(draws):
    spread = np.exp(draws["v"] / 2)[:, None]
    return stats.norm.logpdf(draws["v"], 0, 3) + stats.norm.logpdf(draws["x"], 0, spread).sum(1)


def bimodal(z):
    return {"x": z[..., 1:] + np.where(z[..., :1] > special.ndtri(0.3), 3, -3)}


def bimodal_density(draws):
    low, high = (stats.norm.logpdf(draws["x"], mean).sum(axis=1) for mean in (-3, 3))
    return np.logaddexp(low + np.log(0.3), high + np.log(0.7))


HARD = {"funnel": (funnel, funnel_density), "bimodal": (bimodal, bimodal_density)}


def hard_scores(name, rho, repeats):
    """Both targets are normalised, in ten dimensions or nine."""
    (draw, density), rng, scores = HARD[name], np.random.default_rng([3, int(10 * rho)]), []
    for _ in range(repeats):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmi.MultiISWarning)
            found = pmi.evidence(draw(ar1(rng, (*SHAPE, 10), rho)), log_density=density)
        missed = not abs(found["log_evidence"]) <= 1.96 * found["mcse_log_evidence"]
        scores.append(
            {"reliable": bool(found["reliable"]), "both": missed and bool(found["reliable"])}
        )
    return pd.DataFrame(scores)


def coverage(repeats):
    def show(label, table):
        share = (table["score"].abs() <= 1.96).mean()
        print(
            f"{label}: {share:.1%} of {len(table)}, MCSE {table['mcse'].median():.2g}", flush=True
        )

    for size in (5, 100):
        for rho in (0, 0.9):
            show((size, rho), skewed_scores(size, rho, repeats))
            with mock.patch.object(bridge, "cross_fitting", on_the_same_draws):
                show((size, rho, "control"), skewed_scores(size, rho, 40))
    for name in HARD:
        for rho in (0, 0.9):
            print(name, rho, hard_scores(name, rho, repeats // 4).mean().to_dict(), flush=True)


def against_smc():
    import pymc as pm

    from tests.benchmarks.gallery import fitted, timed
    from tests.gallery.models import GALLERY

    for name in ("non_centred", "robust_regression", "centred"):
        model = GALLERY[name].build()
        fit, fit_time = timed(fitted, model, 1)
        found, own_time = timed(pmi.evidence, fit, model=model)
        options = {"chains": 4, "random_seed": 1, "progressbar": False}
        smc, smc_time = timed(pm.sample_smc, model=model, **options)
        stages = smc.sample_stats["log_marginal_likelihood"].values
        chains = [np.array(np.hstack([*np.ravel(chain)]), float) for chain in stages.reshape(4, -1)]
        last = np.array([chain[~np.isnan(chain)][-1] for chain in chains])
        print(
            f"{name}: fit {fit_time:.1f} s, evidence {own_time:.1f} s, "
            f"{found['log_evidence'].item():.3f} ± {found['mcse_log_evidence'].item():.4f} "
            f"{found['reason'].item()}; SMC {smc_time:.1f} s, {last.mean():.3f} ± "
            f"{last.std(ddof=1) / 2:.4f}",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    against_smc() if sys.argv[1:2] == ["smc"] else coverage(int([600, *sys.argv[2:]][-1]))
