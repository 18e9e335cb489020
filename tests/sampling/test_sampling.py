"""Seeds, stores, interruptions and executors."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_multiis as pmi
from pymc_multiis import fallback
from pymc_multiis.core import arrays
from pymc_multiis.files import remove_partial_files, write_whole
from pymc_multiis.sampling import fast
from tests.exact import NormalMeans, assert_same, assert_within
from tests.model.test_traps import normal_means

FAMILY = NormalMeans()
SKELETON = {"h": [0.8, 1.2, 1.6, 2.4]}
OPTIONS = {
    "chains": 2,
    "cores": 1,
    "draws": 400,
    "tune": 200,
    "nuts_sampler": "pymc",
    "random_seed": 3,
    "progressbar": False,
}


@pytest.fixture(scope="module")
def model():
    return normal_means()


@pytest.fixture(scope="module")
def serial(model):
    return pmi.sample(SKELETON, model=model, **OPTIONS)


def draws_of(runs):
    return np.array([run["posterior/x"] for run in runs.children.values()])


def test_a_points_draws_depend_on_its_values_and_the_seed_alone(model, serial):
    runs = pmi.sample({"h": (2.4, 0.8, 0.8)}, model=model, **OPTIONS | {"cores": 2})
    np.testing.assert_array_equal(draws_of(runs), draws_of(serial)[[3, 0]])
    other = pmi.sample({"h": 0.8}, model=model, **OPTIONS | {"random_seed": 4})
    assert not (draws_of(other)[0] == draws_of(serial)[0]).any()


def test_a_killed_process_resumes_to_the_same_draws(model, serial, tmp_path):
    code = f"""
import os, pymc_multiis as pmi
from tests.sampling.test_sampling import *
def die(trace, draw):
    if draw.draw_idx == 300 and len(list(Path({str(tmp_path)!r}).glob("*.nc"))) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
pmi.sample(SKELETON, model=normal_means(), store={str(tmp_path)!r}, callback=die, **OPTIONS)
"""
    result = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    assert result.returncode == -signal.SIGKILL
    seen = []
    runs = pmi.sample(
        SKELETON,
        model=model,
        store=tmp_path,
        callback=lambda trace, draw: seen.append(1),
        **OPTIONS,
    )
    np.testing.assert_array_equal(draws_of(runs), draws_of(serial))
    assert len(seen) == 2 * 2 * 600
    for other in (normal_means(y=FAMILY.y + 1), normal_means(noise=2.0)):
        with pytest.raises(ValueError, match="another model or other data"):
            pmi.sample({"h": 5}, model=other, store=tmp_path, **OPTIONS)
    next(tmp_path.glob("*.nc")).write_bytes(b"")
    with pytest.raises(ValueError, match="damaged"):
        pmi.sample(SKELETON, model=model, store=tmp_path, **OPTIONS)


def test_a_store_tells_step_methods_apart(model, tmp_path):
    def files_after(step):
        pmi.sample({"h": 1}, store=tmp_path, step=step, **OPTIONS | {"draws": 20, "tune": 20})
        return len(list(tmp_path.glob("*.nc")))

    with model:
        careful = pm.NUTS(target_accept=0.99)
        steps = [lambda: pm.Metropolis(), lambda: pm.NUTS(), careful, careful, pm.Metropolis]
        assert list(map(files_after, steps)) == [1, 2, 3, 3, 3]


def test_a_store_of_format_1_resumes_without_sampling(model, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "format_1/store", tmp_path / "store")
    options = {"chains": 1, "draws": 20, "callback": lambda trace, draw: 1 / 0}
    runs = pmi.sample({"h": 1}, model=model, store=tmp_path / "store", **options)
    (path,) = (tmp_path / "store").glob("*.nc")
    with xr.open_datatree(path) as saved:
        np.testing.assert_array_equal(draws_of(runs), [saved["posterior/x"]], strict=True)


@pytest.mark.parametrize(
    ("error", "raised", "when"),
    [(KeyboardInterrupt, KeyboardInterrupt, n) for n in (50, 300)] + [(OSError, RuntimeError, 50)],
)
def test_finished_runs_survive_an_interruption(model, serial, error, raised, when):
    def stop(trace, draw):
        if model["h"].get_value() == 1.6 and draw.draw_idx == when:
            raise error

    with pytest.raises(raised, match=r"at h = 1.6.*2 finished.*`runs`") as caught:
        pmi.sample(SKELETON, model=model, callback=stop, **OPTIONS)
    np.testing.assert_array_equal(draws_of(caught.value.runs), draws_of(serial)[:2])
    assert model["h"].get_value() == 1


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_executors_give_the_serial_results(model, serial, pool):
    context = (
        {"mp_context": multiprocessing.get_context("spawn")} if pool is ProcessPoolExecutor else {}
    )
    grid = {"h": np.linspace(0.8, 2.4, 12)}
    options = {"model": model, "quantities": {"z": lambda draws, h: draws["x"][:, 0] / h}}
    with pool(2, **context) as executor, mock.patch.object(arrays, "BLOCK_ELEMENTS", 10_000):
        sweep = serial.multiis.sweep(grid, executor=executor, **options)
    assert_same(sweep, serial.multiis.sweep(grid, **options))


@pytest.mark.slow
def test_dask_gives_the_serial_results_though_a_worker_is_killed(model, serial, tmp_path):
    from distributed import Client, LocalCluster

    def kill_halfway(pid):
        deadline = time.monotonic() + 300
        while len(list(tmp_path.glob("*.nc"))) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)
        os.kill(pid, signal.SIGKILL)

    def fatal(draws, h):
        # One worker dies in the middle of the grid.
        if h == 1.6 and not (tmp_path / "died").exists() and os.getpid() != parent:
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return draws["x"][:, 0] / h

    parent, grid = os.getpid(), {"h": np.arange(8, 25) / 10}
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Thread(target=kill_halfway, args=(victim,))
        killer.start()
        runs = pmi.sample(SKELETON, model=model, executor=client, store=tmp_path, **OPTIONS)
        killer.join()
        client.wait_for_workers(2)
        with mock.patch.object(arrays, "BLOCK_ELEMENTS", 10_000):
            sweep = runs.multiis.sweep(grid, model=model, quantities={"z": fatal}, executor=client)
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(draws_of(runs), draws_of(serial))
    assert_same(sweep, serial.multiis.sweep(grid, model=model, quantities={"z": fatal}))


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.slow
def test_transforms_that_change_shape_take_the_fast_path(sampler):
    with pm.Model():
        pm.ZeroSumNormal("x", pm.Data("h", 1.0), shape=3)
        pm.LKJCholeskyCov("c", n=2, eta=2, sd_dist=pm.Gamma.dist(20, 20), compute_corr=False)
        pm.Uniform("u", 0, pm.Gamma("top", 20, 10))
        runs = pmi.sample({"h": [1, 2]}, **OPTIONS | {"nuts_sampler": sampler, "draws": 1000})
        sweep = runs.multiis.sweep({"h": 1.5}, progressbar=False)
    assert_within(sweep["log_bf"], 0, sweep["mcse_log_bf"])
    assert "multiis_plain_route" not in runs["skeleton_0"].attrs


@pytest.mark.parametrize(
    ("fault", "why"), [("raises", "AssertionError"), ("samples another model", "not the model's")]
)
def test_a_faulty_fast_path_gives_way_to_pm_sample(model, fault, why, monkeypatch):
    # Built inside the sampler's model context, this would clash with that model's names.
    other = normal_means(h=9.0)

    def compiled(_, options):
        assert fault != "raises"
        return lambda draws, seed, more: fast.pymc_sample(other, draws, seed, options)

    monkeypatch.setattr("pymc_multiis.sampling.samplers.compile_sampler", compiled)
    nuts = {"max_treedepth": 8}
    with fallback.recording() as reasons:
        runs = pmi.sample({"h": 0.8}, model=model, nuts=nuts, target_accept=0.9, **OPTIONS)
    sweep = runs.multiis.sweep({"h": 0.8}, model=model, progressbar=False)
    assert_within(sweep["mean/x"], FAMILY.posterior(0.8).mean(), sweep["mcse_mean/x"])
    assert reasons == [runs["skeleton_0"].attrs["multiis_plain_route"]]
    assert why in reasons[0]
    assert nuts == {"max_treedepth": 8}


def test_a_hidden_interrupt_is_no_fault_of_the_fast_path(model, monkeypatch):
    def interrupted(draws, seed, more):
        raise ValueError("Not enough samples to build a trace.")

    monkeypatch.setattr("pymc_multiis.sampling.samplers.compile_sampler", lambda *_: interrupted)
    with fallback.recording() as reasons, pytest.raises(KeyboardInterrupt):
        pmi.sample({"h": 0.8}, model=model, **OPTIONS)
    assert reasons == []


def test_a_divergent_run_is_redone_unless_the_user_chose(caplog):
    with pm.Model():
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3)), shape=2)
        redone = pmi.sample({"v__sigma": 3}, **OPTIONS)["skeleton_0"]
        chosen = pmi.sample({"v__sigma": 3}, target_accept=0.8, **OPTIONS)["skeleton_0"]
    assert redone.attrs["multiis_target_accept"] >= 0.95
    assert "multiis_target_accept" not in chosen.attrs
    assert caplog.text.count("v__sigma = 3 diverged, so it was redone") == 1


def test_a_step_method_beside_a_held_variable():
    with pm.Model():
        x = pm.Normal("x", 0, pm.HalfNormal("h"))
        runs = pmi.sample({"h": 2}, step=lambda: pm.Metropolis([x]), **OPTIONS | {"draws": 2000})
        sweep = runs.multiis.sweep({"h": 2}, progressbar=False)
        with pytest.raises(ValueError, match="Give a function"):
            pmi.sample({"h": 2}, step=pm.Metropolis([x]), **OPTIONS)
    assert_within(sweep["sd/x"], 2, sweep["mcse_sd/x"])


def test_a_store_notices_transforms_and_bounds(tmp_path):
    def build(limit=-5, **options):
        with pm.Model() as model:
            x = pm.Normal(
                "x", 0, pm.Data("h", 1.0), shape=2, initval=np.array([-1.0, 1]), **options
            )
            pm.Potential("cut", pm.math.switch(x > limit, 0, -np.inf))
        return model

    options = OPTIONS | {"draws": 20, "tune": 20, "store": tmp_path}
    pmi.sample({"h": 1}, model=build(), **options)
    transforms = pm.distributions.transforms
    for other in (
        build(-6),
        build(transform=transforms.ordered),
        build(transform=transforms.Interval(-9, 9)),
    ):
        with pytest.raises(ValueError, match="another model"):
            pmi.sample({"h": 1}, model=other, **options)


def test_a_write_survives_another_process_that_clears_partial_files(tmp_path):
    def write(path):
        path.write_text("first")
        if not attempts:
            attempts.append(remove_partial_files(tmp_path))
        with path.open("a") as file:
            file.write(" second")

    attempts = []
    (tmp_path / ".left.partial").touch()
    write_whole(tmp_path / "a", write)
    write_whole(tmp_path / "a", lambda path: path.write_text("late"), keep_existing=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "first second"}


def test_an_adaptive_cluster_with_no_workers_yet(model, serial):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 0, "processes": False, "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1)
        sweep = serial.multiis.sweep({"h": [1, 2]}, model=model, executor=client)
    assert_same(sweep, serial.multiis.sweep({"h": [1, 2]}, model=model))


def test_our_own_stuck_runs_get_a_verdict_and_no_error_about_their_order():
    def start_of(h):
        with pm.Model() as model:
            pm.Normal("x", 0, h, initval=4 / h**2)
        return model

    frozen = {"step": lambda: pm.Metropolis(scaling=1e-300, tune_interval=10**6), "tune": 0}
    options = {"chains": 2, "cores": 1, "draws": 60, "random_seed": 1, "progressbar": False}
    runs = pmi.sample({"h": [1.0, 3.0]}, model=start_of, **frozen, **options)
    with pytest.warns(pmi.MultiISWarning):
        assert not pmi.sweep(runs, {"h": [2.0]}, model=start_of, progressbar=False)["reliable"][0]
