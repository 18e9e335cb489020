"""Setting draws aside by bounds finds the tails that sorting all weights does."""

import numpy as np
import pytest

from pymc_multiis.core.pareto import Tails, tail_length
from pymc_multiis.lowrank.tails import low_rank_tails


@pytest.mark.parametrize("scattered", [False, True], ids=["curve", "scattered"])
@pytest.mark.parametrize("width", [0.01, 1, 10])
@pytest.mark.parametrize(("points", "draws"), [(1, 500), (40, 30), (70, 4000), (900, 4000)])
def test_they_are_the_tails_of_all_the_weights(points, draws, width, scattered):
    rng = np.random.default_rng(1)
    h = np.linspace(-1, 1, points)[:, None]
    scores = width * (rng.normal(size=(points, 4)) if scattered else h ** np.arange(1, 5))
    rows, offset = rng.standard_t(8, size=(4, draws)), rng.normal(size=draws)
    rows[0] = 0.7
    logs = scores @ rows + offset
    tails = np.sort(logs, axis=1)[:, -tail_length(draws) - 1 :]
    expected = Tails.of(np.exp(tails - tails[:, -1:]))

    found = low_rank_tails(scores, rows, offset)
    np.testing.assert_array_equal(found.heaviest, logs.argmax(axis=1))
    np.testing.assert_allclose(found.top, tails[:, -1], atol=1e-10)
    np.testing.assert_allclose(found.rise, expected.rise, rtol=1e-9)
    np.testing.assert_allclose(found.shape, expected.shape, atol=1e-7)
