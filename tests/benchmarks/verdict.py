"""A study of the verdict: from one fit, how often is a hard change of prior reliable, and right?

python -m tests.benchmarks.verdict [repeats] [seed] [case ...]

It uses only public functions, so the same files measure an earlier release.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_multiis as pmi
from tests.hard_priors import CASES

QUANTILES, TAIL = [0.025, 0.5, 0.975], 0.05
KINDS = ["log BF", "mean", "sd", "quantile", "tail"]


def errors(case, fit, **options):
    """Sweep one fit. Give its verdict, and each estimate's error in MCSEs, as (kind, error)."""
    exact, edge = case.exact, case.exact.ppf(1 - TAIL)
    quantities = {
        "f": lambda draws: draws[case.name][:, *case.at],
        "tail": lambda draws: draws[case.name][:, *case.at] > edge,
    }
    options |= {"var_names": [], "quantities": quantities, "quantiles": QUANTILES}
    sweep = pmi.sweep(fit, case.grid, model=case.model, progressbar=False, **options)
    truths = {"log_bf": case.log_bf, "mean/f": exact.mean, "sd/f": exact.sd}
    truths |= {"quantile/f": exact.ppf(QUANTILES), "mean/tail": TAIL}
    found = []
    for kind, (path, truth) in zip(KINDS, truths.items(), strict=True):
        # The exact answers are by quadrature, and are good to about this much.
        mcse = np.hypot(sweep[f"mcse_{path}"].values.ravel(), 1e-6)
        found += [(kind, z) for z in (sweep[path].values.ravel() - truth) / mcse]
    return sweep, found


def study(name, repeats, seed):
    warnings.simplefilter("ignore")
    threadpool_limits(1)
    case, rows = CASES[name](), []
    for repeat in range(repeats):
        sweep, found = errors(case, case.fit(np.random.default_rng([seed, repeat])))
        about = {"case": name, "d": case.dimensions, "repeat": repeat}
        about |= {"reliable": sweep["reliable"].item(), "reason": sweep["reason"].item()}
        about |= {"moved": sweep["diagnostics/transported"].item(), "k": sweep["pareto_k"].item()}
        rows += [about | {"kind": kind, "z": abs(z)} for kind, z in found]
    return pd.DataFrame(rows)


def misses(table):
    """The percentage that is reliable and, of those, that misses by 1.96 and by 4 MCSEs."""
    z = table.loc[table["reliable"], "z"]
    shares = {
        "reliable": table["reliable"].mean(),
        "> 1.96": (z > 1.96).mean(),
        "> 4": (z > 4).mean(),
    }
    return pd.Series({name: 100 * share for name, share in shares.items()} | {"largest": z.max()})


def report(table):
    by_case = table.groupby(["case", "d"], sort=False)
    missed = table[table["reliable"]].assign(miss=lambda t: 100 * (t["z"] > 1.96))
    by_kind = missed.pivot_table("miss", ["case", "d"], "kind").reindex(columns=KINDS)
    own = by_case.apply(misses).join(by_kind).join(100 * by_case["moved"].mean())
    print(own.round(1).to_string(), end="\n\n")
    print(table.groupby("kind", sort=False).apply(misses).round(2).to_string(), end="\n\n")
    refused = table[~table["reliable"] & (table["kind"] == "mean")]
    print(refused.groupby(["case", "reason"]).size().to_string())


if __name__ == "__main__":
    repeats, seed = (int(x) for x in [*sys.argv[1:3], *["100", "2026"][len(sys.argv) - 1 :]])
    with ProcessPoolExecutor(2) as processes:
        parts = processes.map(partial(study, repeats=repeats, seed=seed), sys.argv[3:] or CASES)
        report(pd.concat(parts, ignore_index=True))
