"""Cookie dough: the variable selection study of Roy, Tan and Flegal (2018), without PyMC.

The data are `cookie` of the CRAN package ppls (Osborne et al., 1984; Brown, Fearn and Vannucci,
2001). Dry flour is regressed on 50 wavelengths. Each is included with probability w, and its
coefficient then has prior precision lambda, relative to the noise.
"""

from collections.abc import Callable, Mapping
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import special
from study_tools import numeric, options, read_table, save

import pymc_multiis as pmi

SKELETON = [{"w": w, "neg_log_lambda": v} for w, v in product([0.1, 0.2, 0.3, 0.4], [1, 3, 5])]
GRID = {"neg_log_lambda": np.arange(25) / 4, "w": np.arange(2, 21) / 40}
BASELINE = {"w": 0.2, "neg_log_lambda": 3}
USUAL = {"w": 0.5, "neg_log_lambda": 0}

Array = np.ndarray
Draws = Mapping[str, Array]


def load(path: str | None) -> tuple[Array, Array, Array, Array]:
    """Give training and test predictors and responses, standardised by the training rows."""
    if path is None:
        print("No data file was given, so these results are for simulated data.")
        rng = np.random.default_rng(0)
        x = np.cumsum(rng.normal(size=(72, 50)), axis=1) + 10 * rng.normal(size=(72, 1))
        y = (x[:, 12] - x[:, 22] + 0.5 * x[:, 40]) / 2 + rng.normal(size=72)
    else:
        table = read_table(path, 72)
        flour = [name for name in table if "flour" in name] or ["dry_flour"]
        spectrum = [
            n for n in table if not any(k in n for k in ("fat", "sucrose", "flour", "water"))
        ]
        if len(spectrum) != 700:
            raise SystemExit(f"The data have {len(spectrum)} wavelengths, and need 700.")
        x, y = numeric(table, spectrum[::14]), numeric(table, flour[:1])[:, 0]
    # Samples 23 and 61 are known outliers.
    train, test = np.delete(np.arange(40), 22), np.delete(np.arange(40, 72), 20)
    x, y = (x - x[train].mean(axis=0)) / x[train].std(axis=0), y - y[train].mean()
    return x[train], y[train], x[test], y[test]


def random_swap(
    x: Array, y: Array, w: Array, precision: Array, draws: int, thin: int, rng: np.random.Generator
) -> Array:
    """Run one chain for each entry of `w`, all in step, giving (chains, draws, predictors).

    With M = I + X X' / lambda over the included columns, and Z = [x, y], a proposal needs only
    three rows of Z' inv(M) Z, and an accepted one changes that matrix by rank one.
    """
    (rows, size), chain, z = x.shape, np.arange(len(w)), np.column_stack([x, y])
    included = rng.random((len(w), size)) < w[:, None]
    burn_in = draws // 10
    kept = np.empty((len(w), burn_in + draws, size), bool)

    def toggled(gram: Array, column: Array, sign: Array, lam: Array) -> tuple[Array, Array]:
        row = gram[np.arange(len(gram)), column]
        factor = 1 + sign * row[np.arange(len(gram)), column] / lam
        gram -= (row * (sign / lam / factor)[:, None])[:, :, None] * row[:, None, :]
        return gram, factor

    for draw in range(burn_in + draws):
        # Starting afresh keeps rounding errors from building up.
        m = np.eye(rows) + (x * (included / precision[:, None])[:, None]) @ x.T
        gram = z.T @ np.linalg.solve(m, z)
        for _ in range(thin):
            count, keys = included.sum(axis=1), rng.random(included.shape)
            inner = (count > 0) & (count < size)
            swap = inner & (rng.random(len(w)) < 0.5)
            first = np.argmax(keys * ~(included & swap[:, None]), axis=1)
            second = np.argmax(keys * included, axis=1)
            signs = np.where(included[chain, first], -1.0, 1.0), -1.0 * swap
            three = np.column_stack([first, second, np.full(len(w), size)])
            minor = gram[chain[:, None, None], three[:, :, None], three[:, None, :]]
            minor, factor = toggled(minor, 0 * first, signs[0], precision)
            minor, other = toggled(minor, 0 * first + 1, signs[1], precision)
            change = signs[0] + signs[1]
            gain = change * special.logit(w) - 0.5 * np.log(factor * other)
            gain -= (rows - 1) / 2 * np.log(minor[:, 2, 2] / gram[:, size, size])
            # From the null and the full model, a flip is twice as likely to be proposed.
            gain += np.log(2) * (1.0 * inner - ((count + change > 0) & (count + change < size)))
            accepted = np.log(rng.random(len(w))) < gain
            for column, sign in zip((first, second), signs, strict=True):
                at = np.flatnonzero(accepted & (sign != 0))
                gram[at] = toggled(gram[at], column[at], sign[at], precision[at])[0]
                included[at, column[at]] ^= True
        kept[:, draw] = included
    return kept[:, burn_in:]


def with_spectra(included: Array, x: Array, y: Array) -> dict[str, Array]:
    """Add what makes the density cheap at any lambda: the spectrum of X X', and y on its axes."""
    values, vectors = np.linalg.eigh((x * included[..., None, :]) @ x.T)
    values[values < 1e-9] = 0.0
    return {"included": included, "eigenvalues": values, "squares": (y @ vectors) ** 2}


def log_density(draws: Draws, w: float, neg_log_lambda: float) -> Array:
    """Evaluate the posterior of the model indicators, with all else integrated out."""
    scale = 1 + draws["eigenvalues"] * np.exp(neg_log_lambda)
    residual = (draws["squares"] / scale).sum(axis=1)
    likelihood = -0.5 * np.log(scale.prod(axis=1)) - (scale.shape[1] - 1) / 2 * np.log(residual)
    count, size = draws["included"].sum(axis=1), draws["included"].shape[1]
    return likelihood + count * np.log(w) + (size - count) * np.log1p(-w)


def coefficients(x: Array, y: Array) -> Callable[..., Array]:
    """Make the quantity: each model's mean coefficients, which move with lambda."""
    last: list = [None, None, None]

    def quantity(draws: Draws, neg_log_lambda: float) -> Array:
        included = draws["included"]
        # The grid visits every w at one lambda in turn.
        if last[0] != neg_log_lambda or not np.array_equal(last[1], included):
            ridge, parts = np.exp(-neg_log_lambda) * np.eye(len(x)), []
            for part in np.array_split(included, len(included) // 2000 + 1):
                parts.append(part * (np.linalg.solve((x * part[:, None]) @ x.T + ridge, y) @ x))
            last[:] = neg_log_lambda, included, np.concatenate(parts)
        return last[2]

    return quantity


def make_runs(x: Array, y: Array, draws: int, thin: int, chains: int = 8) -> xr.DataTree:
    """Sample at every skeleton point."""
    w, neg_log = np.repeat([list(point.values()) for point in SKELETON], chains, axis=0).T
    included = random_swap(x, y, w, np.exp(-neg_log), draws, thin, np.random.default_rng(1))
    fits = [with_spectra(run, x, y) for run in np.split(included, len(SKELETON))]
    return pmi.combine(fits, SKELETON, log_density=log_density)


def main(path: str | None, quick: bool) -> xr.DataTree:
    """Run the study, and return its sweep."""
    x, y, x_test, y_test = load(path)
    runs = make_runs(x, y, *((100, 30) if quick else (1250, 200)))
    grid = {name: values[:: 6 if quick else 1] for name, values in GRID.items()}
    sweep = runs.multiis.sweep(
        grid,
        log_density=log_density,
        var_names=[],
        quantities={"beta": coefficients(x, y)},
        quantiles=[],
        baseline=BASELINE,
    )
    print(repr(pmi.summary(sweep, kind="bayes_factor").nlargest(3, "log_bf")))
    print(f"Largest relative SE: {float(sweep['mcse_log_bf'].max()):.1%}")

    beta = sweep["mean/beta"]
    error = beta.isel(beta_dim_0=0, drop=True).copy(
        data=((beta.values @ x_test.T - y_test) ** 2).mean(-1)
    )
    figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
    pmi.plot_bayes_factor(sweep, ax=axes[:2])
    error.plot.contourf(y="w", ax=axes[2], levels=10, cbar_kwargs={"label": "Test error"})
    save(figure, "cookie_surface.png")

    best = sweep["log_bf"].isel(sweep["log_bf"].argmax(...))
    choices = {"Empirical Bayes": {name: float(best[name]) for name in USUAL}, "Usual": USUAL}
    figure, axes = plt.subplots(2, figsize=(8, 5.5), sharex=True, layout="constrained")
    for ax, (name, point) in zip(axes, choices.items(), strict=True):
        here = sweep.sel(point)
        ax.errorbar(
            1100 + 28 * np.arange(50), here["mean/beta"], 1.96 * here["mcse_mean/beta"], fmt="."
        )
        title = f"{name} choice: w = {point['w']}, -log lambda = {point['neg_log_lambda']}"
        ax.set(title=title, ylabel="Mean ± 1.96 MCSE")
        print(f"{title}; test error {float(error.sel(point)):.3f}")
    axes[1].set_xlabel("Wavelength (nm)")
    save(figure, "cookie_coefficients.png")
    return sweep


if __name__ == "__main__":
    main(**vars(options(__doc__, data=True)))
