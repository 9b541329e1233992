import gc
import os
import socket
import sys
import time
from pathlib import Path

import dask
import matplotlib
import pytest
from distributed import Client, LocalCluster
from hypothesis import settings

import soapxr
from soapxr._cohort.writing import CHUNKS

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
# On a busy machine a killed worker restarts slowly, and the cluster would give it up for good.
dask.config.set({"distributed.deploy.lost-worker-timeout": "10m"})


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if {"client", "s3"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Looking for cycles among the libraries' objects would take a tenth of the time."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_unconfigure():
    """DuckDB aborts the process if its module outlives the interpreter."""
    gc.unfreeze()


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("SOAPXR_REFERENCE_DATA")
    if not folder or not Path(folder, "cd4.csv").exists():
        pytest.skip("SOAPXR_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def _simulated():
    ds = soapxr.datasets.simulate(400, seed=1).compute()
    return ds.assign(age=("subject", ds["true_scores"].values[:, 1] + 50))


@pytest.fixture
def cohort(_simulated):
    return _simulated.copy(deep=True)


@pytest.fixture
def table(cohort):
    return cohort.soap.to_dataframe()


@pytest.fixture(scope="session")
def model(_simulated):
    return _simulated.soap.fit(domain=(0, 1))


@pytest.fixture
def small_chunks(monkeypatch):
    """Zarr pads a chunk to its full length, which for a million texts takes a second."""
    monkeypatch.setitem(CHUNKS, "obs", 4096)
    monkeypatch.setitem(CHUNKS, "subject", 1024)


@pytest.fixture(params=["shrinkage", "least_squares"])
def method(request):
    return request.param


@pytest.fixture(scope="session")
def _cluster():
    """One for all tests, since workers are slow to start; and quiet while it waits."""
    quiet = {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.worker.memory.monitor-interval": "10s",
    }
    with dask.config.set(quiet):
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        )
    with cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    with Client(_cluster) as active:
        active.wait_for_workers(2, timeout=120)
        yield active
        _cluster.scale(2)
        while len(active.nthreads()) > 2:
            time.sleep(0.1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def s3():
    import s3fs
    from moto.server import ThreadedMotoServer

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    options = {
        "endpoint_url": f"http://127.0.0.1:{port}",
        "key": "dummy",
        "secret": "dummy",
        "client_kwargs": {"region_name": "eu-west-1"},
        "config_kwargs": {"proxies": {}},
    }
    s3fs.S3FileSystem(**options).mkdir("bucket")
    yield {"storage_options": options}
    server.stop()
