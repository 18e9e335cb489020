"""Two t distributions: the toy study of Roy, Tan and Flegal (2018).

Independent draws from t5 at 1, and an independence Metropolis chain for t5 at 0. Every Bayes
factor is 1, and every mean is its location.
"""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from study_tools import options, save

import pymc_multiis as pmi

SKELETON = {"location": [1.0, 0.0]}
RULES = ("draws", "inverse_distance", "ess_inverse_distance")


def log_density(draws: Mapping[str, np.ndarray], location: float) -> np.ndarray:
    """Evaluate t5, without its constant."""
    return -3 * np.log1p((draws["x"] - location) ** 2 / 5)


def metropolis(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Run the chain, and mark its regenerations as Mykland, Tierney and Yu (1995) do."""
    proposals = 1 + rng.standard_t(5, size)
    proposals[0] = rng.standard_t(5)
    ratio = np.exp(log_density({"x": proposals}, 0) - log_density({"x": proposals}, 1))
    state, current, weights = np.zeros(size, int), 0, ratio.tolist()
    for i, uniform in enumerate(rng.random(size).tolist()):
        if uniform * weights[current] < weights[i]:
            current = i
        state[i] = current
    old, new = ratio[state[:-1]], ratio[state[1:]]
    chance = np.minimum(1, np.minimum(np.maximum(old, new), 1 / np.minimum(old, new)))
    regenerates = (state[1:] != state[:-1]) & (rng.random(size - 1) < chance)
    return proposals[state], np.append(True, regenerates)


def make_runs(rng: np.random.Generator, size: int) -> xr.DataTree:
    """Draw `size` values at each skeleton point."""
    chains = [(1 + rng.standard_t(5, size), np.ones(size, bool)), metropolis(rng, size)]
    fits = [
        xr.DataTree.from_dict(
            {
                "posterior": xr.Dataset({"x": ("draw", x)}),
                "sample_stats": xr.Dataset({"regeneration": ("draw", marks)}),
            }
        )
        for x, marks in chains
    ]
    return pmi.combine(fits, SKELETON, log_density=log_density)


def scaled_variance(runs: xr.DataTree, first_weight: float, **choices: object) -> float:
    """Estimate N1 times the variance of the ratio of the two normalising constants."""
    estimator = pmi.Estimator(stage1_weights=[first_weight, 1 - first_weight], **choices)
    ratios = runs.multiis.ratios(estimator=estimator)
    size = runs["skeleton_0/posterior"].sizes["draw"]
    return size * float(np.exp(ratios["log_bf"][1]) * ratios["mcse_log_bf"][1]) ** 2


def growing_chains(rng: np.random.Generator, sizes: np.ndarray, repeats: int) -> None:
    """Set batch means against regeneration as the chains grow."""
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    samples = [make_runs(rng, sizes[-1]) for _ in range(repeats)]
    for ax, weight in zip(axes, (0.5, 0.82), strict=True):
        for se, color, name in (
            ("bm", "C0", "Batch means"),
            ("regeneration", "C1", "Regeneration"),
        ):
            traces = np.array(
                [
                    [scaled_variance(runs.isel(draw=slice(n)), weight, se=se) for n in sizes]
                    for runs in samples
                ]
            )
            ax.plot(sizes, traces.T, color=color, linewidth=0.7, alpha=0.6)[0].set_label(name)
            last = traces[:, -1]
            error = last.std(ddof=1) / np.sqrt(repeats)
            print(f"a1 = {weight}, {name}: N1 Var(d) = {last.mean():.3f} ± {error:.3f}")
        ax.set(xscale="log", xlabel="Draws per chain, $N_1$", title=f"$a_1$ = {weight}")
    axes[0].set_ylabel(r"$N_1$ Var($\hat d$)")
    axes[0].legend()
    save(figure, "two_t_stage1.png")


def pilot_weights(rng: np.random.Generator, size: int) -> None:
    """Choose the stage 1 weights from a small pilot, and from long chains."""
    estimator = pmi.Estimator(se="bm", stage1_weights="optimal")
    for draws in (2000, size):
        weight = float(make_runs(rng, draws).multiis.ratios(estimator=estimator)["weights"][0])
        print(f"Optimal a1 from {draws:,} draws: {weight:.2f}")


def stage2_rules(rng: np.random.Generator, size: int) -> None:
    """Compare the three rules for the stage 2 weights, with ten times the draws in stage 1."""
    first, second = make_runs(rng, 10 * size), make_runs(rng, size)
    grid = np.linspace(-1.5, 4, 56).round(1)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for rule in RULES:
        estimator = pmi.Estimator(stage1=first, se="bm", stage1_weights=[0.82, 0.18], weights=rule)
        sweep = second.multiis.sweep(
            {"location": grid},
            log_density=log_density,
            quantiles=[],
            estimator=estimator,
            progressbar=False,
        )
        errors = (np.exp(sweep["log_bf"]) * sweep["mcse_log_bf"], sweep["mcse_mean/x"])
        for ax, error in zip(axes, errors, strict=True):
            ax.semilogy(grid, size * error**2, label=rule)
        half = [size * float(error.sel(location=0.5)) ** 2 for error in errors]
        print(f"{rule}: at 0.5, n Var is {half[0]:.2f} (Bayes factor), {half[1]:.1f} (mean)")
    for ax, name in zip(axes, ("Bayes factor", "mean"), strict=True):
        ax.set(xlabel="location", ylabel=f"n Var of the {name}")
    # At the baseline, the distance rules have no error at all.
    axes[0].set_ylim(bottom=1e-3, top=1e2)
    axes[0].legend()
    save(figure, "two_t_stage2.png")


def main(quick: bool) -> None:
    """Run the study."""
    rng = np.random.default_rng(1)
    longest = 8000 if quick else 100_000
    growing_chains(
        rng, np.geomspace(2000, longest, 2 if quick else 6).astype(int), 2 if quick else 20
    )
    pilot_weights(rng, 10 * longest)
    stage2_rules(rng, longest // 2)


if __name__ == "__main__":
    main(options(__doc__, data=False).quick)
