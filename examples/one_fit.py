"""One ordinary fit, and a reviewer's question of whether another prior would change it.

The data are the eight schools of Rubin (1981), "Estimation in parallel randomized experiments".
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_multiis as pmi


def main() -> None:
    """Fit, screen, sweep, draw and report."""
    y, sigma = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    with pm.Model():
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("y", mu + tau * pm.Normal("z", shape=8), sigma, observed=y)
        fit = pm.sample(chains=4, target_accept=0.95, random_seed=1)

        screen = pmi.screen(fit)
        sweep = pmi.sweep(fit, {"mu__sigma": np.geomspace(1, 16, 101)})
        report = pmi.report(fit, ci_prob=0.95)

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    pmi.plot_screen(screen, ax=left)
    pmi.plot_sensitivity(sweep, "mu", reference=0, ax=right)
    figure.savefig("one_fit.png", dpi=130)
    report.save("report.html")
    print(f"\n{report!r}\n\nSaved one_fit.png and report.html")


if __name__ == "__main__":
    main()
