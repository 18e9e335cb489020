"""Eight schools: how the effects depend on tau, and which tau the data support.

Four fits give the answer at 200 values. This model has an exact answer, shown beside ours.
The data are from Rubin (1981), "Estimation in parallel randomized experiments".
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

import pymc_multiis as pmi

SCHOOLS = [
    "Choate",
    "Deerfield",
    "Phillips Andover",
    "Phillips Exeter",
    "Hotchkiss",
    "Lawrenceville",
    "St. Paul's",
    "Mt. Hermon",
]
Y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SIGMA = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def build_model() -> pm.Model:
    """Build the centred model, with tau as data."""
    with pm.Model(coords={"school": SCHOOLS}) as model:
        tau = pm.Data("tau", 5.0)
        mu = pm.Normal("mu", 0, 10)
        theta = pm.Normal("theta", mu, tau, dims="school")
        pm.Normal("y", theta, SIGMA, observed=Y, dims="school")
    return model


def exact(tau: float) -> tuple[float, np.ndarray]:
    """Give the log marginal likelihood and the posterior mean of theta."""
    prior = 100 + tau**2 * np.eye(len(Y))
    marginal = prior + np.diag(SIGMA**2)
    return stats.multivariate_normal(cov=marginal).logpdf(Y), prior @ np.linalg.solve(marginal, Y)


def main() -> None:
    """Sample, sweep, print and draw."""
    grid = np.geomspace(2, 16, 200)
    with build_model():
        runs = pmi.sample({"tau": [2, 4, 8, 16]}, chains=4, random_seed=1)
        sweep = runs.multiis.sweep({"tau": grid})
    log_m, means = map(np.array, zip(*map(exact, grid), strict=True))
    log_bf = log_m - exact(2)[0]

    table = pmi.summary(sweep, kind="bayes_factor")[["log_bf", "mcse_log_bf", "ess", "reliable"]]
    print(f"\nBayes factors against tau = 2\n{table.assign(exact=log_bf).iloc[::22]!r}")
    near = np.abs(grid - 5).argmin()
    table = pmi.summary(sweep.isel(tau=near), "theta")[["mean", "mcse_mean", "sd", "reliable"]]
    print(f"\nThe effects at tau = {grid[near]:.2f}\n{table.assign(exact_mean=means[near])!r}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    left.plot(grid, log_bf, "k:", label="Exact", zorder=3)
    right.plot(grid, means[:, 0], "k:", label="Exact", zorder=3)
    pmi.plot_bayes_factor(sweep, ax=left)
    pmi.plot_sensitivity(sweep, "theta", coords={"school": "Choate"}, ax=right)
    figure.savefig("eight_schools.png", dpi=130)
    print("\nSaved eight_schools.png")


if __name__ == "__main__":
    main()
