"""Making runs: sampling a model at each point of a skeleton.

The files, from the outside in:

    sample     the public function, and the `Campaign` that seeds and collects the runs
    samplers   makes one run, by the fast path or else by `pm.sample`
    fast       the fast path: samplers that are compiled once for all points
    store      a folder of finished runs, from which sampling resumes

Fits that were made elsewhere are read and combined in `pymc_multiis.runs`.
"""
