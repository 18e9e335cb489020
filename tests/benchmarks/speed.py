"""Speed and scale, as ratios within one run. Run it when nothing else runs.

python -m tests.benchmarks.speed [pymbar|pymbar_jax|model|root_rot|refit|screen|memory|scaling] ...
"""

import logging
import resource
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np
from scipy import linalg, spatial

import pymc_multiis as pmi

sys.path.insert(0, "examples")


def seconds(*functions, repeats=5):
    """The median time of each function, taking turns."""
    times = np.empty((repeats, len(functions)))
    for index in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[index[1]]()
        times[index] = time.perf_counter() - start
    return np.median(times, axis=0)


def report(work, ours, other):
    print(f"{work}: {ours:.4g} against {other:.4g}, ratio {ours / other:.3g}", flush=True)


def cheap_density(draws, h):
    return draws["energy"] * (-0.5 / h**2) - 10 * np.log(h)


def cheap_problem(runs=12, draws=4000, points=475, quantities=10):
    """Ten normal coordinates of scale h. Gives the runs, and a function that sweeps them."""
    rng, skeleton = np.random.default_rng(1), np.geomspace(1, 4, runs)
    fits = []
    for h in skeleton:
        x = rng.normal(size=(4, draws // 4, max(10, quantities)))
        x[..., :10] *= h
        fits.append({"x": x[..., :quantities], "energy": (x[..., :10] ** 2).sum(axis=2)})
    tree = pmi.combine(fits, {"h": skeleton}, log_density=cheap_density)
    grid = {"h": np.geomspace(1, 4, points)}
    options = {"log_density": cheap_density, "progressbar": False}
    return tree, lambda **choices: tree.multiis.sweep(grid, **options, **choices)


def against_pymbar(jax):
    if not jax:
        sys.modules["jax"] = None  # JAX is an optional extra, which pymbar uses if it can.
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    import pymbar

    if not jax:
        del sys.modules["jax"]
    tree, sweep = cheap_problem()
    runs = tree.children.values()
    x = np.concatenate([run["posterior/x"].values.reshape(-1, 10) for run in runs])
    draws = {"energy": (x**2).sum(axis=1)}

    def theirs(quantities):
        own = -np.array([cheap_density(draws, h) for h in np.geomspace(1, 4, 12)])
        targets = -np.array([cheap_density(draws, h) for h in np.geomspace(1, 4, 475)])
        mbar = pymbar.MBAR(own, [4000] * 12)
        mbar.compute_perturbed_free_energies(targets)
        for column in x.T[:quantities]:
            mbar.compute_expectations(column, targets)

    assert pymbar.mbar_solvers.use_jit == jax
    print("pymbar with JAX:" if jax else "pymbar without JAX:")
    report("Bayes factors", *seconds(lambda: sweep(var_names=[]), lambda: theirs(0), repeats=9))
    plain, full = seconds(lambda: sweep(var_names="x", quantiles=[]), lambda: sweep(var_names="x"))
    report("Ten quantities", plain, *seconds(lambda: theirs(10), repeats=1))
    report("Default quantiles", full, plain)


def model_against_numpy():
    import eight_schools

    def by_hand(draws, tau):
        spread = draws["theta"] - draws["mu"][:, None]
        return np.einsum("ij,ij->i", spread, spread) * (-0.5 / tau**2) - 8 * np.log(tau)

    model = eight_schools.build_model()
    runs = pmi.sample(
        {"tau": [2, 4, 8, 16]}, model=model, chains=4, random_seed=1, progressbar=False
    )

    def sweep(points, **density):
        grid = {"tau": np.geomspace(2, 16, points)}
        return lambda: runs.multiis.sweep(grid, var_names=[], progressbar=False, **density)

    routes = ({"model": model}, {"log_density": by_hand})
    times = seconds(*(sweep(n, **route) for route in routes for n in (200, 4200)))
    report("Eight schools, per extra point", *(np.diff(times.reshape(2, 2))[:, 0] / 4000))


def root_rot_against_numpy():
    import pymc as pm
    import root_rot

    sites = root_rot.load(None)[0]
    distance, rng = spatial.distance.cdist(sites, sites), np.random.default_rng(1)

    def correlation(phi, omega):
        return root_rot.spherical(distance, phi) + omega * np.eye(100)

    def by_hand(draws, phi, omega):
        factor = np.linalg.cholesky(correlation(phi, omega))
        whiten = linalg.solve_triangular(factor, np.eye(100), lower=True).T
        white = (draws["z"] - draws["mu"][:, None]) @ whiten
        squares = np.einsum("ij,ij->i", white, white)
        return -0.5 * squares / draws["sigma2"] - np.log(np.diag(factor)).sum()

    with pm.Model() as model:
        sigma2, mu = pm.LogNormal("sigma2", 0, 0.2), pm.Normal("mu")
        cov = sigma2 * correlation(pm.Data("phi", 140.0), pm.Data("omega", 1.0))
        pm.MvNormal("z", mu * np.ones(100), cov=cov)
    # Exact draws of this prior cost a sweep just what posterior draws would.
    fits, points = [], root_rot.DESIGNS["12 points"]
    for point in points:
        fit = {"sigma2": rng.lognormal(0, 0.2, (2, 3000)), "mu": rng.normal(size=(2, 3000))}
        noise = rng.normal(size=(2, 3000, 100)) @ np.linalg.cholesky(correlation(**point)).T
        fits.append(fit | {"z": fit["mu"][..., None] + np.sqrt(fit["sigma2"])[..., None] * noise})
    runs = pmi.combine(fits, points, model=model)

    def sweep(**density):
        return lambda: runs.multiis.sweep(root_rot.GRID, var_names=[], progressbar=False, **density)

    report("Root rot", *seconds(sweep(model=model), sweep(log_density=by_hand), repeats=3))


def against_refitting():
    import eight_schools
    import pymc as pm

    grid = np.geomspace(2, 16, 200)

    def ours(**options):
        with eight_schools.build_model():
            runs = pmi.sample({"tau": [2, 4, 8, 16]}, progressbar=False, **options)
            pmi.summary(runs.multiis.sweep({"tau": grid}, progressbar=False))

    def refit(**options):
        with eight_schools.build_model():
            for tau in grid[::20]:
                pm.set_data({"tau": tau})
                pm.sample(quiet=True, **options)

    for sampler in ("pymc", "nutpie"):
        sides = [partial(side, nuts_sampler=sampler, random_seed=1) for side in (ours, refit)]
        sides[0]()  # Both sides then find PyTensor's cache warm.
        own, ten = seconds(*sides, repeats=1)
        report(f"Model to summary, {sampler}", own, 20 * ten)


def screen_against_its_fit():
    import pymc as pm

    rng = np.random.default_rng(1)
    x, group = rng.normal(size=(300, 7)), rng.integers(10, size=300)
    y = x @ rng.normal(size=7) / 2 + rng.normal(size=10)[group] + rng.normal(size=300)
    with pm.Model():
        slopes = sum(pm.Normal(f"b{i}", 0, 1) * x[:, i] for i in range(7))
        levels = pm.Normal("levels", pm.Normal("mu", 0, 2), pm.HalfNormal("tau", 1), shape=10)
        pm.Normal("y", levels[group] + slopes, pm.Exponential("sigma", 1), observed=y)
        fit_model = partial(pm.sample, chains=4, random_seed=1, quiet=True)
        fit = fit_model()
        screen = partial(pmi.screen, fit, progressbar=False)
        assert screen().sizes["prior"] == 10
        report("A screen of ten priors", *seconds(screen, fit_model, repeats=3))


def memory():
    sweep = cheap_problem(runs=10, draws=40_000, points=2000)[1]
    (taken,) = seconds(lambda: sweep(var_names="x"), repeats=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"400,000 draws, 2,000 points, ten quantities with quantiles: {peak:.2f} GB, {taken:.0f} s"
    )


def scaling():
    for name, sizes in (("points", (5000, 500)), ("draws", (40_000, 4000))):
        sweeps = [partial(cheap_problem(**{name: size})[1], var_names=[]) for size in sizes]
        report(f"Bayes factors, ten times the {name}", *seconds(*sweeps))
    usual = cheap_problem()[1]
    for size in ({"draws": 40_000}, {"points": 4750}, {"quantities": 100}, {"runs": 100}):
        sweeps = (cheap_problem(**size)[1], usual)
        report(
            size, *seconds(*(lambda s=s: s(var_names="x", quantiles=[]) for s in sweeps), repeats=3)
        )


BENCHMARKS = {
    "memory": memory,
    "pymbar": lambda: against_pymbar(jax=False),
    "pymbar_jax": lambda: against_pymbar(jax=True),
    "model": model_against_numpy,
    "root_rot": root_rot_against_numpy,
    "refit": against_refitting,
    "screen": screen_against_its_fit,
    "scaling": scaling,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", pmi.MultiISWarning)
    if len(sys.argv) == 2:
        BENCHMARKS[sys.argv[1]]()
    else:
        # A process each, so that none inherits another's imports or peak memory.
        for name in sys.argv[1:] or BENCHMARKS:
            subprocess.run([sys.executable, "-m", __spec__.name, name], check=True)
