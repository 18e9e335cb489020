"""One ordinary fit, and a reviewer's question of whether another prior would change it.

The data are the eight schools of Rubin (1981), "Estimation in parallel randomized experiments".
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_multiis as pmi


def main() -> None:
    """Fit, screen, sweep, print and draw."""
    y, sigma = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", mu + tau * pm.Normal("z", shape=8), sigma, observed=y)
        fit = pm.sample(chains=4, target_accept=0.9, random_seed=1)

        screen = pmi.screen(fit)
        sweep = pmi.sweep(fit, {"mu__sigma": np.geomspace(1, 16, 101)})
    print(f"\nWhich priors matter?\n{pmi.summary(screen)!r}")
    report = pmi.summary(sweep.isel(mu__sigma=slice(None, None, 25)), "mu", kind="report")
    print(f"\nWould the conclusion change?\n{report!r}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    pmi.plot_screen(screen, ax=left)
    pmi.plot_sensitivity(sweep, "mu", reference=0, ax=right)
    figure.savefig("one_fit.png", dpi=130)
    print("\nSaved one_fit.png")


if __name__ == "__main__":
    main()
