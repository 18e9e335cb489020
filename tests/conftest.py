import os
import re
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tests.exact import NormalMeans

matplotlib.use("Agg")
# The tests run side by side, and their arrays are small.
threadpool_limits(1)


@pytest.hookimpl(wrapper=True)
def skip_where_not_installable():
    try:
        return (yield)
    except ImportError as error:
        if sys.version_info >= (3, 15) and (absent := re.search("nutpie|zarr", str(error))):
            pytest.skip(f"{absent[0]} cannot be installed from wheels on this Python")
        raise


pytest_runtest_setup = pytest_runtest_call = skip_where_not_installable


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("MULTIIS_TEST_DATA"):
        pytest.skip("MULTIIS_TEST_DATA is not set; the paper's data may not be distributed")
    return Path(os.environ["MULTIIS_TEST_DATA"])


@pytest.fixture(scope="session")
def normal_fits():
    return NormalMeans().fits(np.random.default_rng(1), rho=0.3, shape=(4, 500))


@pytest.fixture(scope="session")
def normal_runs(normal_fits):
    return NormalMeans().combine(normal_fits)


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")
