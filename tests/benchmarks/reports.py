"""A default report on every gallery model, and on a model with 50 priors, beside its fit.

python -m tests.benchmarks.reports [model ...]

Two models run at a time, each on one core. A fit's time includes compiling its model.
"""

import logging
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import pymc_multiis as pmi
from tests.benchmarks.gallery import fitted, timed
from tests.gallery.models import GALLERY
from tests.likelihoods import many_priors


def study(name):
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    model = many_priors(50)[0] if name == "fifty_priors" else GALLERY[name].build()
    fit, seconds = timed(fitted, model, 1, nuts_sampler="nutpie", cores=1)
    report, taken = timed(pmi.report, fit, model=model, progressbar=False)
    text = report._repr_html_()
    row = {"fit, s": seconds, "report / fit": taken / seconds, "tables": len(report.tables)}
    row["failed parts"] = text.count("This could not be done.") + text.count("this part failed")
    print(name, row, repr(report), sep="\n", flush=True)
    return row


if __name__ == "__main__":
    names = sys.argv[1:] or ["fifty_priors", *GALLERY]
    with ProcessPoolExecutor(2, max_tasks_per_child=1) as processes:
        table = pd.DataFrame(processes.map(study, names), names)
    print(table.round(2).to_string(), f"Median: {table['report / fit'].median():.2f}", sep="\n")
