"""Coverage of the worst case over all widths, against a direct search of the closed form.

python -m tests.benchmarks.worst_case 100 [case ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pymc_multiis as pmi
from tests.widths import ManyPriors

SEED = 2026
# The priors, the seed of the data, and what is followed. The first has an extreme inside the box.
CASES = {
    "4 priors, a quantile": (4, 8, {"quantile": 0.025}),
    "6 priors, a probability": (6, 0, {"above": 0}),
    "10 priors, the mean": (10, 0, {}),
}


def study(count, seed, what, repeats):
    case = ManyPriors(count, seed)
    model, (exact, widths), scores, reliable = case.model(), case.extremes(**what), [], []
    of = model["b0"] > what["above"] if "above" in what else "b0"
    for repeat in range(repeats):
        options = {"quantile": what.get("quantile"), "model": model, "progressbar": False}
        found = pmi.worst_case(case.fit([SEED, repeat]), of, **options)
        reliable.append(found["reliable"].values)
        scores.append(((found["estimate"] - exact) / found["mcse"]).values * [-1, 1])
    scores = np.array(scores)[np.array(reliable)]
    return {
        "widths inside": ((widths > 0.51) & (widths < 1.99)).sum(),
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
        table[name] = study(*CASES[name], repeats)
        print(name, table[name], flush=True)
    print(pd.DataFrame(table).round(3).to_string())
