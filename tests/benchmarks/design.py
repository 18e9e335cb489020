"""What `refine` achieves.

python -m tests.benchmarks.design coverage [repeats]
python -m tests.benchmarks.design criteria [repeats]
python -m tests.benchmarks.design root_rot PATH_TO_DATA [repeats]
"""

import functools
import itertools
import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_multiis as pmi
from pymc_multiis.design.criteria import CRITERIA

Y = np.array([-1.8, -0.6, 0.3, 1.1, 2.2])
DEFAULTS = {"scale": 1.0, "centre": 0.0, "noise": 1.0}
PROBLEMS = {
    "one, over three decades": ({"scale": np.geomspace(0.01, 10, 25)}, 0.06),
    "two": ({"scale": np.linspace(0.6, 2, 6), "centre": np.linspace(-1, 1, 5)}, 0.03),
    "three": ({"scale": [0.8, 1.1, 1.5], "centre": [-0.5, 0, 0.5], "noise": [0.7, 1, 1.3]}, 0.025),
}


def build_model():
    with pm.Model() as model:
        scale, centre, noise = (pm.Data(name, value) for name, value in DEFAULTS.items())
        pm.Normal("y", pm.Normal("x", centre, scale, shape=5), noise, observed=Y)
    return model


def log_m(point):
    scale, centre, noise = (point.get(name, value) for name, value in DEFAULTS.items())
    variance = scale**2 + noise**2
    return sum(-0.5 * (y - centre) ** 2 / variance for y in Y) - 2.5 * np.log(variance)


def solve(model, name, seed, **options):
    """Refine, and give the runs, the sweep, and its errors in standard errors."""
    grid, target = PROBLEMS[name]
    options = {"chains": 2, "cores": 1, "tune": 300, "progressbar": False} | options
    runs = pmi.refine(None, grid, target_mcse=target, model=model, random_seed=seed, **options)
    sweep = runs.multiis.sweep(grid, model=model, var_names=[], progressbar=False)
    exact = log_m(sweep.coords) - log_m(runs["skeleton_0/hyperparameters"].to_dataset())
    scores = ((sweep["log_bf"] - exact) / sweep["mcse_log_bf"]).values.ravel()
    return runs, sweep, scores[sweep["mcse_log_bf"].values.ravel() > 0]


def study(repeats, criteria):
    model = build_model()
    for name, (_, target) in PROBLEMS.items():
        for criterion in criteria:
            results = [solve(model, name, seed, criterion=criterion) for seed in range(repeats)]
            met = [s["reliable"].all() and s["mcse_log_bf"].max() <= target for _, s, _ in results]
            cover = [np.mean(np.abs(scores) < 1.96) for _, _, scores in results]
            draws = [int(runs["step_draws"][-1]) for runs, _, _ in results]
            print(
                f"| {name} | {criterion} | met {sum(map(bool, met))}/{repeats} | "
                f"{np.mean(draws):,.0f} ± {stats.sem(draws):,.0f} draws | "
                f"cover {np.mean(cover):.1%} ± {stats.sem(cover):.1%} |",
                flush=True,
            )


def root_rot_study(path, repeats):
    sys.path.insert(0, "examples")
    import root_rot

    options = {"chains": 2, "tune": 500, "progressbar": False}
    found = []
    with root_rot.build_model(root_rot.load(path)), warnings.catch_warnings():
        warnings.simplefilter("ignore", pmi.MultiISWarning)
        for seed in range(1, repeats + 1):
            runs = pmi.sample(
                root_rot.DESIGNS["12 points"], draws=3000, random_seed=seed, **options
            )
            draws = {}
            for name, estimator in (("the paper's", root_rot.PAPER), ("pooled", None)):
                worst = float(root_rot.surface(runs, estimator)["mcse_log_bf"].max())
                draws[name] = round(72_000 * (worst / 0.02) ** 2)
            for length, baseline in itertools.product((500, 250), (root_rot.BASELINE, None)):
                runs = pmi.refine(
                    None,
                    root_rot.GRID,
                    target_mcse=0.02,
                    baseline=baseline,
                    random_seed=seed,
                    draws=length,
                    **options,
                )
                assert runs["step_max_mcse"][-1] <= 0.02
                assert runs["step_unreliable"][-1] == 0
                draws[f"refine, {length}, {baseline}"] = int(runs["step_draws"][-1])
            print(draws, flush=True)
            found.append(draws)
    print(pd.DataFrame(found).agg(["mean", "sem"]).round().T)


if __name__ == "__main__":
    import nutpie

    # Every repeat samples the one model.
    nutpie.compile_pymc_model = functools.cache(nutpie.compile_pymc_model)
    if sys.argv[1] == "root_rot":
        root_rot_study(sys.argv[2], int(sys.argv[3]) if len(sys.argv) > 3 else 4)
    else:
        count = int(sys.argv[2]) if len(sys.argv) > 2 else 40
        study(count, CRITERIA if sys.argv[1] == "criteria" else ["minimax"])
