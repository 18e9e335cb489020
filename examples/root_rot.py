"""Root rot: the spatial study of Roy, Tan and Flegal (2018).

The data are `rhizoctonia` of the CRAN package geoBayes, collected by Jim Cook at Washington State
University and published by Zhang (2002).
"""

from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy import spatial, special
from study_tools import numeric, options, read_table, save

import pymc_multiis as pmi

GRID = {"phi": np.arange(80, 201, 10), "omega": np.arange(1, 11) / 5}
BASELINE = {"phi": 200, "omega": 2}
DESIGNS = {
    name: [{"phi": phi, "omega": omega} for phi, omega in product([80, 140, 200], omegas)]
    for name, omegas in (("9 points", [0.5, 1, 2]), ("12 points", [0.5, 1, 1.5, 2]))
}
PAPER = pmi.Estimator(stage1=0.8, se="bm")

Data = tuple[np.ndarray, np.ndarray, np.ndarray]  # Sites (100, 2), roots counted, roots infected.


def spherical(distance: np.ndarray, phi: float | TensorVariable) -> np.ndarray | TensorVariable:
    """Give the spherical correlation, for a number or a tensor `phi`."""
    scaled = distance / phi
    return (scaled < 1) * (1 - 1.5 * scaled + 0.5 * scaled**3)


def load(path: str | None) -> Data:
    """Read the data, or simulate a farm like it."""
    if path is not None:
        values = numeric(read_table(path, 100), ["xcoord", "ycoord", "total", "infected"])
        if (values[:, 2:] % 1).any() or not (
            (values[:, 3] >= 0) & (values[:, 3] <= values[:, 2])
        ).all():
            raise SystemExit("Total and Infected must be whole counts, with Infected the smaller.")
        return values[:, :2], values[:, 2].astype(int), values[:, 3].astype(int)
    print("No data file was given, so these results are for simulated data.")
    rng = np.random.default_rng(0)
    sites, total = rng.uniform(0, [900, 550], (100, 2)), rng.integers(80, 200, 100)
    field = spherical(spatial.distance.cdist(sites, sites), 140) + 0.8 * np.eye(100)
    z = rng.multivariate_normal(np.full(100, -1.0), 0.08 * field, method="cholesky")
    return sites, total, rng.binomial(total, special.ndtr(z))


def build_model(data: Data) -> pm.Model:
    """Build the model, with the field's mean and variance integrated out.

    That leaves a multivariate t, and runs that overlap far more than with the two sampled.
    """
    sites, total, infected = data
    with pm.Model(coords={"site": range(len(sites))}) as model:
        phi, omega = pm.Data("phi", 140.0), pm.Data("omega", 1.0)
        field = spherical(spatial.distance.cdist(sites, sites), phi) + omega * np.eye(len(sites))
        z = pm.MvStudentT("z", nu=1, mu=np.zeros(len(sites)), scale=field + 100, dims="site")
        pm.Binomial("infected", total, pm.math.invprobit(z), observed=infected, dims="site")
    return model


def disease_rate(
    z: np.ndarray, sites: np.ndarray, new: np.ndarray, phi: float, omega: float
) -> np.ndarray:
    """Predict the share of infected roots at `new` sites, from draws of the field."""
    own = spherical(spatial.distance.cdist(sites, sites), phi) + omega * np.eye(len(sites)) + 100
    cross = spherical(spatial.distance.cdist(sites, new), phi) + 100
    slopes = np.linalg.solve(own, cross)
    # Given z, the new value is t with 101 degrees of freedom, taken here as normal.
    spread = (1 + np.sum(z * np.linalg.solve(own, z.T).T, axis=1, keepdims=True)) / (len(sites) - 1)
    variance = spread * (101 + omega - np.sum(cross * slopes, axis=0))
    return special.ndtr(z @ slopes / np.sqrt(1 + variance)).mean(axis=0)


def surface(runs: xr.DataTree, estimator: pmi.Estimator | None = None) -> xr.DataTree:
    """Sweep the Bayes factor over the grid."""
    return runs.multiis.sweep(
        GRID, var_names=[], baseline=BASELINE, estimator=estimator, progressbar=False
    )


def compare_designs(runs: xr.DataTree, pilot: int) -> None:
    """Map the standard errors of both designs on the first draws, and size the full study."""
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
    for row, (name, points) in zip(axes, DESIGNS.items(), strict=True):
        fits = [runs.multiis.run(DESIGNS["12 points"].index(point)) for point in points]
        short = pmi.combine([fit.isel(draw=slice(pilot)) for fit in fits], points)
        sweep = surface(short, PAPER)
        pmi.plot_bayes_factor(sweep, ax=row)
        row[0].set_title(name)
        worst, draws = float(sweep["mcse_log_bf"].max()), int(sweep["skeleton/run_draws"][0])
        print(
            f"{name}, {draws} draws each: the largest relative SE is {worst:.1%}, so 5% needs "
            f"about {draws * (worst / 0.05) ** 2:,.0f} draws each."
        )
    save(figure, "root_rot_designs.png")


def predict(runs: xr.DataTree, sites: np.ndarray) -> None:
    """Map the disease rate at the empirical Bayes choice."""
    best = runs.multiis.empirical_bayes({"phi": (80, 200), "omega": (0.2, 2)}, baseline=BASELINE)
    print(best[["estimate", "mcse"]].to_dataframe().round(3))
    z = runs.multiis.resample(best, draws=1000, random_seed=1).posterior["z"].values[0]
    x, y = np.meshgrid(*np.linspace(sites.min(axis=0), sites.max(axis=0), 60).T)
    rate = disease_rate(z, sites, np.column_stack([x.ravel(), y.ravel()]), *best["estimate"].values)
    figure, ax = plt.subplots(figsize=(7.5, 4.2), layout="constrained")
    figure.colorbar(ax.contourf(x, y, rate.reshape(x.shape), 12), label="Predicted disease rate")
    ax.plot(*sites.T, "w.", markersize=3)
    ax.set(xlabel="Xcoord", ylabel="Ycoord", aspect="equal")
    save(figure, "root_rot_prediction.png")


def main(path: str | None, quick: bool) -> xr.DataTree:
    """Run the study, and return its surface."""
    data = load(path)
    with build_model(data):
        lengths = {"draws": 500, "tune": 300} if quick else {"draws": 3000, "tune": 500}
        runs = pmi.sample(DESIGNS["12 points"], chains=2, random_seed=1, **lengths)
        compare_designs(runs, pilot=250)
        sweep = surface(runs)
        for name, result in (("two stages", surface(runs, PAPER)), ("pooled", sweep)):
            print(
                f"All draws, {name}: largest relative SE {float(result['mcse_log_bf'].max()):.1%}"
            )
        print(repr(pmi.summary(sweep).nlargest(3, "log_bf")))
        save(pmi.plot_bayes_factor(sweep)[0].figure, "root_rot_surface.png")
        predict(runs, data[0])
    return sweep


if __name__ == "__main__":
    main(**vars(options(__doc__, data=True)))
