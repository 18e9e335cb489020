"""Borrowing the threads of matrix products leaves the user's setting as it was."""

import itertools

import pytest
from threadpoolctl import threadpool_limits

from pymc_multiis.blas import product_threads, products_on


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_overlapping_limits_may_end_in_any_order(order):
    # Threads of an executor open and close theirs like this.
    with threadpool_limits(2):
        users = product_threads()
        limits = [products_on(1) for _ in order]
        for limit in limits:
            limit.__enter__()
        for i in order:
            assert product_threads() == 1
            limits[i].__exit__(None, None, None)
        assert product_threads() == users


def test_a_limit_within_another_ends_at_the_outer_one():
    with products_on(2):
        outer = product_threads()
        with pytest.raises(KeyError), products_on(1):
            raise KeyError
        assert product_threads() == outer
