"""Coverage of the worst case over all widths, against a direct search of the closed form.

python -m tests.benchmarks.worst_case 100 [case ...]
"""

import sys
import warnings

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

import pymc_multiis as pmi
from tests import bcg
from tests.widths import ManyPriors

SEED = 2026


def regression(count, seed, above=None, quantile=None):
    case = ManyPriors(count, seed)
    model = case.model()
    of = "b0" if above is None else model["b0"] > above
    exact, _ = case.extremes(above=above, quantile=quantile)
    options = {"of": of, "quantile": quantile, "model": model}
    return lambda repeat: case.fit([SEED, repeat]), options, exact


def new_trial(quantile):
    """A prediction's own noise hides how it depends on the variables, and tau is not normal."""
    model = bcg.model()
    compiled = nutpie.compile_pymc_model(model)

    def fit(repeat):
        quiet = {"progress_bar": False, "save_warmup": False, "cores": 1}
        return nutpie.sample(compiled, chains=4, target_accept=0.95, seed=SEED + repeat, **quiet)

    of = pm.Normal.dist(model["mu"], model["tau"])
    options = {"of": of, "quantile": quantile, "widths": (0.25, 4), "model": model}
    return fit, options, bcg.extreme_predictions(quantile, (0.25, 4))


# The first has an extreme inside the box.
CASES = {
    "4 priors, a quantile": lambda: regression(4, 8, quantile=0.025),
    "6 priors, a probability": lambda: regression(6, 0, above=0),
    "10 priors, the mean": lambda: regression(10, 0),
    "a new trial, a quantile": lambda: new_trial(0.95),
}


def study(fit, options, exact, repeats):
    scores, reliable = [], []
    for repeat in range(repeats):
        found = pmi.worst_case(fit(repeat), progressbar=False, **options)
        reliable.append(found["reliable"].values)
        scores.append(((found["estimate"] - exact) / found["mcse"]).values * [-1, 1])
    scores = np.array(scores)[np.array(reliable)]
    return {
        "reliable": np.mean(reliable),
        "covered": np.mean(np.abs(scores) < 1.96),
        "beyond 4": np.mean(np.abs(scores) > 4),
        "outward bias, MCSEs": scores.mean(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    repeats, *chosen = map(int, sys.argv[1:])
    table = {}
    for name in [list(CASES)[i] for i in chosen] or CASES:
        table[name] = study(*CASES[name](), repeats)
        print(name, table[name], flush=True)
    print(pd.DataFrame(table).round(3).to_string())
