"""Stores, schedulers and clusters: none may change the result."""

import logging
import os
import shutil
import subprocess
import sys
import threading
import time
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import trials
import xarray as xr
from helpers import curves, on_message, on_pass, refused, warns
from numpy.testing import assert_allclose

import soapxr
from soapxr._engine.graph import Blocks
from soapxr.datasets import simulate

pytestmark = pytest.mark.slow

# A small sample and small blocks, so that the map-reduce does the work.
SPREAD = {"sample_size": 100, "block_size": 300, "n_components": 3, "domain": (0, 1)}


@pytest.fixture
def store(cohort, tmp_path):
    cohort.drop_encoding().chunk(obs=500, subject=150).to_zarr(tmp_path / "cohort.zarr")
    return tmp_path / "cohort.zarr"


def test_memory_zarr_threads_and_cluster_agree(client, method, tmp_path):
    long = simulate(1, n_observations=(450, 450)).soap.to_dataframe().assign(subject=100.5)
    ds = soapxr.from_dataframe(
        pd.concat([simulate(300, n_observations=(5, 11)).soap.to_dataframe(), long])
    )
    # The long subject spans three chunks.
    ds.chunk(obs=200, subject=70).to_zarr(tmp_path / "cut.zarr")
    lazy, options = xr.open_zarr(tmp_path / "cut.zarr"), SPREAD | {"method": method}
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    with dask.config.set(scheduler="threads"):
        expected = curves(ds.soap.fit(**options | {"block_size": None}), ds)
        found = [curves(lazy.soap.fit(**options, persist=keep), lazy) for keep in (True, False)]
    found += [
        curves(data.soap.fit(**options, persist=keep), data)
        for data, keep in [(lazy, None), (lazy, False), (ds, None)]
    ]
    for result in found:
        assert_allclose(result, expected, atol=1e-6 * float(ds["value"].std()), rtol=0)
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert all(after[worker] > count for worker, count in before.items())


def test_a_small_cohort_in_memory_uses_no_scheduler(cohort):
    def forbidden(*args, **kwargs):
        raise AssertionError("the scheduler was used")

    with dask.config.set(scheduler=forbidden):
        assert cohort.soap.fit().scores(cohort).shape == (400, 3)


def test_building_results_reads_no_observations(store, model):
    for name in ("time", "value", "row_owner"):
        for chunk in (store / name / "c").iterdir():
            chunk.write_bytes(b"unreadable")
    for ds in (
        xr.open_zarr(store),
        xr.open_zarr(store, chunks=None),
        xr.open_zarr(store).sortby("age"),
    ):
        results = [
            model.scores(ds),
            model.trajectories(ds, level=0.9)["upper"],
            model.predict(ds, pd.DataFrame({"subject": [5], "time": [0.5]}))["estimate"],
            model.residuals(ds)["standardised"],
            model.outlyingness(ds),
        ]
        assert all(result.chunks for result in results)


def test_results_go_to_zarr(model, tmp_path):
    simulate(30_000).to_zarr(tmp_path / "c.zarr")
    ds = xr.open_zarr(tmp_path / "c.zarr")
    for k, make in enumerate(
        [model.scores, model.residuals, lambda d: model.trajectories(d, level=0.9)]
    ):
        make(ds).to_zarr(tmp_path / f"{k}.zarr")
        written, expected = xr.open_zarr(tmp_path / f"{k}.zarr"), make(ds.compute())
        xr.testing.assert_allclose(written["scores"] if k == 0 else written, expected)


def test_blocks_are_balanced_by_observations():
    counts = np.insert(np.full(4000, 5), 2000, 100_000)
    ds = soapxr.from_lists([np.arange(n) for n in counts], [np.zeros(n) for n in counts])
    rows = sorted(span.high - span.low for span in Blocks(ds, None, block_size=2000).spans)
    assert rows[-1] <= 102_000
    assert rows[-2] <= 2005
    assert sum(rows) == counts.sum()


def held_keys(client):
    deadline = time.monotonic() + 20
    while (
        keys := sum(client.run(lambda dask_worker: len(dask_worker.data)).values())
    ) and time.monotonic() < deadline:
        time.sleep(0.05)
    return keys


def kill_a_worker(client):
    psutil.Process(next(iter(client.run(os.getpid).values()))).kill()


@pytest.mark.parametrize("persist", [True, False])
def test_a_worker_killed_or_added_changes_nothing(client, store, cohort, persist):
    ds = xr.open_zarr(store)
    with dask.config.set(scheduler="synchronous"):
        expected = curves(ds.soap.fit(**SPREAD), cohort)
    before = set(client.nthreads())

    def add():
        client.cluster.scale(3)
        client.wait_for_workers(3, timeout=120)

    with on_pass(1, lambda: kill_a_worker(client)), on_pass(2, add):
        model = ds.soap.fit(**SPREAD, persist=persist)
    assert len(before - set(client.nthreads())) == 1
    assert_allclose(curves(model, cohort), expected, atol=1e-9)


def test_a_joint_fit_survives_a_killed_worker_and_a_killed_driver(client, tmp_path):
    ds, path = trials.labs(0, 0.7)[0], tmp_path / "labs.zarr"
    ds.chunk(obs=900, subject=150).to_zarr(path)
    options = {"sample_size": 100, "block_size": 1500, "checkpoint": str(tmp_path / "fit.json")}
    script = f"""
import logging, os, signal, distributed, soapxr, xarray
logger = logging.getLogger("soapxr")
logger.setLevel("INFO")
second = lambda r: "pass 2," in r.getMessage() and os.path.exists("fit.json.2")
logger.addFilter(lambda r: second(r) and os.kill(os.getpid(), signal.SIGKILL))
client = distributed.Client({client.scheduler.address!r})
xarray.open_zarr("labs.zarr").soap.fit(["a", "b"], **{options})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    before = set(client.nthreads())
    with on_message("relating", lambda: kill_a_worker(client)):
        resumed = xr.open_zarr(path).soap.fit(["a", "b"], **options)
    assert len(before - set(client.nthreads())) == 1
    with dask.config.set(scheduler="synchronous"):
        whole = ds.soap.fit(["a", "b"], sample_size=100)
    assert_allclose(curves(resumed, ds, None), curves(whole, ds, None), atol=1e-7)


def test_workers_are_left_empty(client, store):
    ds, during = xr.open_zarr(store), []
    with on_pass(1, lambda: during.append(sum(map(len, client.has_what().values())))):
        ds.soap.fit(**SPREAD)
    assert during[0] >= 8
    assert held_keys(client) == 0

    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as interrupted, on_pass(1, interrupt):
        ds.soap.fit(**SPREAD)
    (store / "value/c/1").write_bytes(b"junk")
    with refused("corrupt") as failed:
        ds.soap.fit(**SPREAD)
    assert held_keys(client) == 0
    assert interrupted.tb
    assert failed.tb  # both tracebacks were still alive


def test_a_killed_driver_resumes_to_the_same_model(client, store, cohort, tmp_path, method):
    options = SPREAD | {
        "method": method,
        "checkpoint": str(tmp_path / "fit.json"),
        "tolerance": 0.01,
    }
    script = f"""
import logging, os, signal, distributed, soapxr, xarray
logger = logging.getLogger("soapxr")
logger.setLevel("INFO")
logger.addFilter(lambda r: "pass 3," in r.getMessage() and os.kill(os.getpid(), signal.SIGKILL))
client = distributed.Client({client.scheduler.address!r})
xarray.open_zarr({str(store)!r}).soap.fit(**{options})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    assert held_keys(client) == 0
    with dask.config.set(scheduler="synchronous"):
        with on_pass(3, int), pytest.raises(AssertionError), on_pass(2, int):
            resumed = xr.open_zarr(store).soap.fit(**options)
        whole = cohort.soap.fit(**options | {"checkpoint": None})
    assert_allclose(curves(resumed, cohort), curves(whole, cohort), atol=1e-8)
    assert_allclose(resumed.history["objective"], whole.history["objective"])


def test_a_checkpoint_of_another_fit_is_refused(cohort, tmp_path):
    path = tmp_path / "fit.json"
    first = cohort.soap.fit(checkpoint=path)
    assert_allclose(
        cohort.sortby("age").soap.fit(checkpoint=path, block_size=500).mean(), first.mean()
    )
    with refused("other n_components"):
        cohort.soap.fit(checkpoint=path, n_components=2)
    cohort["value"][[5, 900]] = cohort["value"].values[[900, 5]]
    with refused("other data"):
        cohort.soap.fit(checkpoint=path)
    path.write_text("my notes")
    with refused("damaged or no checkpoint"):
        cohort.soap.fit(checkpoint=path)
    assert path.read_text() == "my notes"


@pytest.mark.parametrize("name", ["time", "row_size", "row_start", "row_owner", "subject"])
def test_a_missing_chunk_is_an_error(store, name):
    max((store / name / "c").iterdir()).unlink()
    with refused("chunk may be missing|ids repeat"):
        xr.open_zarr(store).soap.fit()


@pytest.mark.parametrize("chunks", [{}, None, {"obs": 1000}])
def test_a_missing_chunk_of_values_warns(store, chunks):
    (store / "value/c/1").unlink()
    with warns("whole chunk of value holds no value"):
        assert xr.open_zarr(store, chunks=chunks).soap.fit(block_size=170).n_missing == 500


@pytest.mark.parametrize("kind", ["integer", "date"])
def test_a_missing_chunk_of_whole_number_or_calendar_time(table, tmp_path, kind):
    days = (table["time"] * 1000).astype(int)
    ds = soapxr.from_dataframe(table.assign(time=pd.Timestamp("2020") + pd.to_timedelta(days, "D")))
    ds = ds.assign_coords(time=("obs", days.values)) if kind == "integer" else ds
    ds.chunk(obs=500).to_zarr(tmp_path / "c.zarr")
    (tmp_path / "c.zarr/time/c/2").unlink()
    with refused("chunk"):
        xr.open_zarr(tmp_path / "c.zarr").soap.fit()


def test_one_flipped_bit_is_an_error(cohort, tmp_path):
    cohort.to_zarr(tmp_path / "c.zarr")
    content = bytearray((chunk := tmp_path / "c.zarr/value/c/0").read_bytes())
    content[len(content) // 2] ^= 1
    chunk.write_bytes(content)
    with refused("corrupt"):
        xr.open_zarr(tmp_path / "c.zarr").soap.fit()


def test_a_store_behind_a_url(client, store, cohort, model):
    model.save(store.parent / "model.zarr")
    handler = partial(SimpleHTTPRequestHandler, directory=store.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            found = xr.open_zarr(f"{url}/cohort.zarr").soap.fit(domain=(0, 1))
            loaded = soapxr.load_model(f"{url}/model.zarr")
        finally:
            server.shutdown()
    shutil.rmtree(store)
    assert_allclose(curves(found, cohort), curves(loaded, cohort), atol=1e-9)


def test_progress_is_shown_on_request_and_logged_otherwise(cohort, capsys, caplog):
    with caplog.at_level(logging.INFO, "soapxr"):
        cohort.soap.fit()
    assert capsys.readouterr() == ("", "")
    assert "objective" in caplog.text
    cohort.soap.fit(progress=True)
    assert "objective" in capsys.readouterr().err
