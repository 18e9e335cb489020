"""Sweeps of ten likelihoods on data of real size, beside their fits and hand-written densities.

python -m tests.benchmarks.likelihoods sweeps 2000 [case ...]
python -m tests.benchmarks.likelihoods numba 2000 [case ...]
python -m tests.benchmarks.likelihoods priors 20 50 200
python -m tests.benchmarks.likelihoods interrupt 20000

Each case has a process of its own, with an empty compiler cache.
"""

import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

import pymc_multiis as pmi
from pymc_multiis.engine.problem import open_problem
from pymc_multiis.model import reuse
from pymc_multiis.points.points import Points
from tests import likelihoods
from tests.benchmarks.gallery import fitted, peak_gigabytes, timed
from tests.exact import as_fit

QUIET = {"progressbar": False}


def first_call(analysis, *arguments, **options):
    reuse._densities.clear()
    return timed(analysis, *arguments, **options, **QUIET)


def densities(case, fit):
    """The seconds for nine values of the constant: ours, once prepared, and by hand."""
    ((name, values),) = case.keyword.items()
    points = Points({name: values[::24]})
    problem = open_problem(fit, points, model=case.model, log_density=None)
    draws = problem.runs.draws.take(slice(1000))
    problem.density.rows(list(points), draws.take(slice(9)))
    ours = min(timed(problem.density.rows, list(points), draws.unchecked())[1] for _ in range(2))
    return ours, min(timed(case.by_hand, dict(draws), values[::24])[1] for _ in range(2))


def sweeps(name, rows):
    case = getattr(likelihoods, name)(rows)
    fit, seconds = timed(fitted, case.model, 1, nuts_sampler="nutpie")
    row = {"fit, s": seconds}
    if case.by_hand:
        row["screen / fit"] = first_call(pmi.screen, fit, model=case.model)[1] / seconds
    for kind in ("prior", "keyword") if case.by_hand else ("keyword",):
        sweep, taken = first_call(pmi.sweep, fit, getattr(case, kind), model=case.model)
        row |= {
            f"{kind} / fit": taken / seconds,
            f"{kind}, reliable": sweep["reliable"].sum().item(),
        }
    if case.by_hand:
        row["density / by hand"] = np.divide(*densities(case, fit))
    return row | {"peak, GB": peak_gigabytes()}


def numba(name, rows):
    """PyTensor's fused code for the same terms, one draw at a time, against our NumPy."""
    case = getattr(likelihoods, name)(rows)
    fit = fitted(case.model, 1, nuts_sampler="nutpie", draws=250, tune=250)
    ((keyword, values),) = case.keyword.items()
    points = Points({keyword: values[::24]})
    problem = open_problem(fit, points, model=case.model, log_density=None)
    density, draws = problem.density, problem.runs.draws
    expression = density._expression(density.active)
    inputs = [*expression._values.values(), *expression._inputs]
    total = sum(term.sum() for term in expression._stable)
    columns = [draws[name] for name in expression._values]

    def compiled():
        function = pytensor.function(inputs, total, mode="NUMBA", on_unused_input="ignore")
        function(*(column[0] for column in columns), values[0])
        return function

    function, compiling = timed(compiled)
    each = [(*own, value) for value in values[::24] for own in zip(*columns, strict=True)]
    fused = timed(lambda: [function(*arguments) for arguments in each])[1]
    return {"compiling, s": compiling, "Numba / ours": fused / densities(case, fit)[0]}


def priors(count, _):
    model, fit, *_ = likelihoods.many_priors(count)
    screen, seconds = first_call(pmi.screen, fit, model=model)
    again = timed(pmi.screen, fit, model=model, **QUIET)[1]
    return {"seconds": seconds, "again, s": again, "reliable": screen["reliable"].mean().item()}


def interrupt(name, rows):
    """The longest wait after Ctrl-C, at several moments of a sweep."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    case = getattr(likelihoods, name)(rows)
    with case.model:
        laplace = pm.find_MAP(**QUIET)
    noise = np.random.default_rng(0).normal(0, rows**-0.5, (4, 1000, 5))
    fit, waits = as_fit(a=laplace["a"] + noise[..., 0], b=laplace["b"] + noise[..., 1:]), []
    for moment in (0.5, 1, 2, 3, 4, 6, 8):
        timer = threading.Timer(moment, os.kill, (os.getpid(), signal.SIGINT))
        start = time.perf_counter()
        timer.start()
        try:
            first_call(pmi.sweep, fit, case.keyword, model=case.model)
            timer.cancel()
        except KeyboardInterrupt:
            waits.append(time.perf_counter() - start - moment)
    return {"interrupts": len(waits), "longest wait, s": max(waits)}


def quietly(study, *arguments):
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    return study(*arguments)


if __name__ == "__main__":
    mode, size, *names = sys.argv[1:]
    study, table = {f.__name__: f for f in (sweeps, numba, priors, interrupt)}[mode], {}
    usual = ["negative_binomial"] if study is interrupt else likelihoods.CASES
    for name in map(int, (size, *names)) if study is priors else names or usual:
        with tempfile.TemporaryDirectory() as cache:
            os.environ |= {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                table[name] = process.submit(quietly, study, name, int(size)).result()
        print(name, {key: round(float(value), 2) for key, value in table[name].items()}, flush=True)
    print(pd.DataFrame(table).T.round(2).to_string())
