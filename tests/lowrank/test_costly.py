"""A costly density is evaluated at few points, even if some draws lie far out in its tails."""

import numpy as np
import pytest
from scipy import special

from pymc_multiis.lowrank import Shortcuts

GRID = np.linspace(1.2, 1.9, 200)


@pytest.mark.parametrize("seed", range(5))
def test_draws_far_in_the_tails_do_not_spoil_the_shortcut(seed):
    rng = np.random.default_rng(seed)
    x = np.concatenate([rng.normal(size=4000), 3 * rng.standard_t(2, 1000).clip(-6, 6)])
    shapes = np.append(GRID, 1.5)[:, None]
    # Like a Weibull likelihood, this has large and sharply curved values in one tail.
    exact = shapes * x / 2 - np.exp(shapes * x / 2) - x**2 / 2
    offset = -np.logaddexp(exact[-1], -3 - 1.5 * np.log1p(x**2 / 18))
    in_full = []

    def evaluate(index, draws):
        if draws is None:
            in_full.extend(index)
        return exact[index] if draws is None else exact[np.ix_(index, draws)]

    ends = np.array([x.argmin(), x.argmax()])
    found = Shortcuts.find(evaluate, GRID[:, None], offset, ends, costly=True)
    covered = np.flatnonzero(found.covers(np.arange(200)))
    assert len(in_full) + 200 - len(covered) < 40
    ours, theirs = (
        special.softmax(logs + offset, axis=1)
        for logs in (found.log_density(covered), exact[covered])
    )
    mcse = np.sqrt(np.sum((theirs * (x - (theirs @ x)[:, None])) ** 2, axis=1))
    assert (np.abs((ours - theirs) @ x) < mcse / 10).all()
    ours, theirs = (
        special.logsumexp(logs + offset, axis=1)
        for logs in (found.log_density(covered), exact[covered])
    )
    assert (np.abs(ours - theirs) <= found.resolution[covered] + 1e-9).all()
