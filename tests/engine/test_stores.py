"""Stores that lose a chunk, change, or are joined; and machines that misbehave."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from helpers import curves, on_pass, refused, warns
from numpy.testing import assert_allclose

import soapxr
from soapxr._engine.graph import Blocks

pytestmark = pytest.mark.usefixtures("small_chunks")
QUICK = {"n_components": 2, "n_basis": 6, "sample_size": 100, "domain": (0, 1)}


def stored(ds, path, **options):
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):  # lazy text
        ds = ds.drop_vars(["true_scores", "component", "age"], errors="ignore")
        ds.chunk(obs=1000, subject=150).to_zarr(path, mode="w", **options)
    return xr.open_zarr(path)


def behind_a_store_object(path):
    """As on object storage, where no file can be looked at."""
    ds = xr.open_zarr(zarr.storage.WrapperStore(zarr.storage.LocalStore(path, read_only=True)))
    assert "source" not in ds.encoding
    return ds


@pytest.fixture(scope="module")
def with_covariates(_simulated, tmp_path_factory):
    table = _simulated.soap.to_dataframe().assign(dose=lambda t: t["subject"] % 3)
    table["site"], terms = np.where(table["age"] > 50, "north", "south"), ["dose", "site"]
    ds = soapxr.from_dataframe(table, covariates=terms)
    model = ds.soap.fit(covariates=terms, **QUICK)
    ds["site"].encoding["chunks"] = 150
    stored(ds, path := tmp_path_factory.mktemp("whole") / "c.zarr")
    return model, terms, path


@pytest.mark.parametrize("opener", [xr.open_zarr, behind_a_store_object])
@pytest.mark.parametrize("name", ["value", "time", "dose", "site"])
def test_a_lost_chunk_is_never_a_result(with_covariates, tmp_path, opener, name):
    model, terms, whole = with_covariates
    shutil.copytree(whole, tmp_path / "c.zarr")
    (tmp_path / "c.zarr" / name / "c/1").unlink()
    ds = opener(tmp_path / "c.zarr")
    for use in (
        lambda: ds.assign(value=ds["value"].where(ds["time"] < 9)).soap.fit(covariates=terms),
        lambda: model.scores(ds).compute(),
        ds.soap.to_dataframe,
    ):
        with refused("(?i)chunk.* missing"):
            use()


def test_lost_chunks_of_flags_and_text_in_an_ingested_store(table, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules["soapxr._cohort.writing"].CHUNKS, "subject", 133)
    ids, terms, path = table["subject"], ["treated", "site"], tmp_path / "c.zarr"
    table = table.assign(subject=ids.map("p{:03}".format), treated=ids % 3 == 0)
    table["site"] = np.where(ids % 2, "north", "south")
    model = soapxr.ingest(table, path, covariates=terms).soap.fit(covariates=terms, **QUICK)
    for chunk, noticed in [
        ("treated/c/1", warns("chunk of treated")),
        ("site/c/0", refused("chunks of site")),
        ("subject/c/3", refused("ids are missing")),
    ]:
        (path / chunk).rename(tmp_path / "aside")
        with noticed:
            model.scores(xr.open_zarr(path)).compute()
        (tmp_path / "aside").rename(path / chunk)


def test_lost_chunks_of_a_store_without_our_encoding(cohort, model, table, tmp_path):
    ds = stored(cohort.drop_encoding(), tmp_path / "plain.zarr")
    (tmp_path / "plain.zarr/value/c/1").unlink()
    with warns("holds no value"):
        model.scores(ds.assign(value=ds["value"] * 1))
    dated = soapxr.from_dataframe(
        table.assign(time=pd.Timestamp("2020") + pd.to_timedelta((99 * table["time"]).round(), "D"))
    )
    ds = stored(dated.drop_encoding(), tmp_path / "v2.zarr", zarr_format=2)
    (tmp_path / "v2.zarr/time/1").unlink()
    with refused("number 1 of the chunks of time"):
        ds.soap.fit()


@pytest.mark.parametrize("opener", [xr.open_zarr, behind_a_store_object])
@pytest.mark.parametrize("persist", [True, False])
def test_a_store_replaced_during_a_fit(cohort, tmp_path, opener, persist):
    stored(cohort, path := tmp_path / "c.zarr")
    other = cohort.assign(value=cohort["value"] + 1)
    with refused("store changed"), on_pass(1, lambda: stored(other, path)):
        opener(path).soap.fit(**QUICK, persist=persist)


@pytest.mark.parametrize("opener", [xr.open_zarr, behind_a_store_object])
def test_a_store_replaced_under_a_lazy_result(cohort, model, tmp_path, opener):
    stored(cohort, path := tmp_path / "c.zarr")
    scores = model.scores(opener(path))
    stored(soapxr.datasets.simulate(400, n_observations=(20, 30)), path)
    with refused("store changed"):
        scores.compute()


def test_a_store_replaced_since_it_was_opened(cohort, model, tmp_path):
    ds = stored(cohort, tmp_path / "c.zarr")
    in_memory = ds.persist()
    stored(cohort.assign_coords(subject=cohort["subject"].values + 1000), tmp_path / "c.zarr")
    with refused("store changed"):
        model.scores(ds)
    assert_allclose(model.scores(in_memory), model.scores(cohort))


def test_results_may_be_written_beside_their_cohort(cohort, model, tmp_path):
    model.scores(stored(cohort, tmp_path / "c.zarr")).to_zarr(tmp_path / "c.zarr", mode="a")
    assert_allclose(xr.open_zarr(tmp_path / "c.zarr")["scores"], model.scores(cohort))


@pytest.mark.parametrize("problem", [PermissionError("expired"), TimeoutError(), MemoryError()])
def test_an_outage_is_not_called_corruption(cohort, tmp_path, problem):
    class Flaky(zarr.storage.WrapperStore):
        async def get(self, key, *args, **kwargs):
            if key.startswith("value/c"):
                raise problem
            return await super().get(key, *args, **kwargs)

    stored(cohort, tmp_path / "c.zarr")
    with pytest.raises(type(problem)):
        xr.open_zarr(Flaky(zarr.storage.LocalStore(tmp_path / "c.zarr", read_only=True))).soap.fit()


def test_xarrays_own_joins_are_refused(model, tmp_path):
    first = soapxr.datasets.simulate(50, n_observations=(4, 4))[["value", "row_size"]].compute()
    second = first.assign_coords(subject=range(50, 100))
    first.to_zarr(tmp_path / "c.zarr")
    second.to_zarr(tmp_path / "c.zarr", append_dim="obs")
    minimal = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    for ds in (
        xr.open_zarr(tmp_path / "c.zarr"),
        xr.concat([first, first], "obs", **minimal),
        xr.concat([first, second], "subject", **minimal),
    ):
        for use in (ds.soap.fit, ds.soap.to_dataframe, lambda ds=ds: model.scores(ds).compute()):
            with refused("soapxr.concat"):
                use()
    with refused(r"ds\[\['value', 'row_size'\]\]"):
        first[["value"]].soap.fit()


def test_a_bootstrap_and_a_cf_round_trip_keep_each_subjects_rows(cohort, model):
    drawn, expected = np.random.default_rng(0).integers(400, size=400), model.scores(cohort)
    resample = cohort.isel(subject=drawn).assign_coords(subject=range(400))
    assert_allclose(model.scores(resample), expected[drawn])
    assert model.residuals(resample)["fitted"].count() == cohort["row_size"][drawn].sum()
    renamed = soapxr.from_cf(cohort.sortby("age").rename(time="visit"), time="visit")
    assert_allclose(model.scores(renamed).sortby("subject"), expected)


@pytest.mark.parametrize("origin", [None, "first"])
def test_concat_equals_reading_the_rows_together(table, tmp_path, origin, monkeypatch):
    monkeypatch.setitem(sys.modules["soapxr._cohort.writing"].CHUNKS, "obs", 700)
    table = table.assign(site="s" + (table["subject"] % 3).astype(str))
    late = (table["time"] > 0.5) & (table["subject"] > 20)
    table["other"] = table["value"].where(late)
    options = {"covariates": ["age", "site"], "origin": origin}
    old = soapxr.ingest(table[~late], tmp_path / "c.zarr", **options)
    new = soapxr.from_dataframe(table[late], values=["value", "other"], **options).sortby("age")
    expected = soapxr.from_dataframe(table, values=["value", "other"], **options)
    merged = soapxr.concat([new, old])
    assert merged["value"].chunks
    xr.testing.assert_allclose(merged.compute(), expected)
    added = soapxr.concat([old, new], store=tmp_path / "c.zarr", overwrite=True)
    xr.testing.assert_allclose(added.compute(), expected)
    assert added.attrs["rows_read"] == len(table)


def test_concat_refuses_what_clashes(table):
    def cohort(units="g/L", **options):
        ds = soapxr.from_dataframe(table.assign(age=options.pop("age", 50)), **options)
        return ds.assign(value=ds["value"].assign_attrs(units=units))

    with refused("different time scales"):
        soapxr.concat([cohort(), cohort(time_unit="days")])
    with refused("different units"):
        soapxr.concat([cohort(), cohort("g/dL")])
    with refused("different origins"):
        soapxr.concat([cohort(origin="age"), cohort(origin="age", age=51)])
    with warns("different values of age"):
        merged = soapxr.concat([cohort(covariates="age"), cohort(covariates="age", age=51)])
    assert (merged["age"] == 50).all()


def test_a_pass_is_one_layer_that_holds_its_function_once(cohort, tmp_path):
    graphs, ballast = [], np.random.default_rng(0).random(100_000)

    def watch(graph, keys, **options):
        graphs.append(graph.__dask_graph__())
        return dask.get(graph, keys, **options)

    blocks = Blocks(stored(cohort, tmp_path / "c.zarr"), None, block_size=50)
    with blocks.kept(True), dask.config.set(scheduler=watch):
        assert blocks(lambda block: len(block.time) + 0 * ballast[0], sum) == cohort.sizes["obs"]
    tasks = {key: task for key, task in dict(graphs[0]).items() if "pass-" in str(key)}
    assert len(blocks.spans) < len(tasks) < 1.3 * len(blocks.spans)
    assert sum(len(cloudpickle.dumps(task)) for task in tasks.values()) < 1.1 * ballast.nbytes


def test_warnings_on_workers_reach_the_caller(client, cohort, tmp_path):
    early = cohort.assign(value=cohort["value"].where(cohort["time"] < 0.5))
    model = early.soap.fit(n_components=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.scores(cohort.chunk()).compute()
    assert sum("outside the fitted domain" in str(each.message) for each in caught) == 1
    (tmp_path / "t.csv").write_bytes(b"subject,time,value\nM\xfcller,1,2\n")
    with warns("read as cp1252"):
        soapxr.ingest(tmp_path / "t.csv", tmp_path / "c.zarr")


def test_ingests_side_by_side_leave_the_process_as_it_was(table, tmp_path):
    before = repr(dask.config.config), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        for ds in pool.map(lambda k: soapxr.ingest(table, tmp_path / f"{k}.zarr"), range(4)):
            assert ds.sizes["obs"] == len(table)
    assert repr(dask.config.config) == before[0]
    assert sum("Consolidated" in str(f) for f in warnings.filters) == sum(
        "Consolidated" in str(f) for f in before[1]
    )


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("step", ["_split", "_assemble", "_write"])
def test_ctrl_c_leaves_no_rows_though_a_task_is_still_writing(table, tmp_path, monkeypatch, step):
    module = sys.modules[
        f"soapxr.{'_cohort.arrays' if step == '_write' else '_input.reading.store'}"
    ]
    work, once, finished = getattr(module, step), threading.Lock(), threading.Event()

    def interrupted(*arguments):
        if once.acquire(blocking=False):
            os.kill(os.getpid(), signal.SIGINT)
        try:
            return work(*arguments)
        finally:
            finished.set()

    monkeypatch.setattr(module, step, interrupted)
    with pytest.raises(KeyboardInterrupt):
        soapxr.ingest(table, tmp_path / "c.zarr")
    assert finished.wait(30)
    assert not list(tmp_path.iterdir())


def run_python(script, **environment):
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_a_full_cache_folder_does_not_stop_the_work_and_compiling_is_announced(tmp_path):
    script = "import resource, soapxr; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)); "
    script += "print(soapxr.from_lists([[0, 1]], [[2, 3]]).soap.describe()['observations'])"
    done = run_python(script, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
    assert (done.stdout.strip(), done.stderr.count("compiling")) == ("2", 1)


@pytest.mark.slow
def test_without_the_jit_a_fit_is_the_same_and_every_index_is_checked():
    fit = "soapxr.datasets.simulate(20, n_observations=(1, 4)).compute()"
    fit += ".soap.fit(n_components=1, n_basis=4, domain=(0, 1)).mean([0.5]).item()"
    found = run_python(f"import soapxr; print({fit})", NUMBA_DISABLE_JIT="1").stdout
    assert_allclose(float(found), eval(fit), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")
@pytest.mark.parametrize("name", ["time", "value"])
@pytest.mark.parametrize("factor", [1e-320, 1e-45, 1e45, 1e307])
def test_extreme_numbers_give_the_same_curves_or_a_refusal(cohort, name, factor):
    few = cohort.soap.select(range(60))
    scaled = few.assign({name: few[name] * (factor / (30 if name == "value" else 1))})
    options = {"n_components": 1, "n_basis": 5, "residual_correlation": False}
    if 1e-50 < factor < 1e50:
        found = curves(scaled.soap.fit(**options), scaled, None) / (
            factor / 30 if name == "value" else 1
        )
        assert_allclose(found, curves(few.soap.fit(**options), few, None), rtol=1e-3)
    else:
        with refused("Rescale"):
            scaled.soap.fit(**options)


def test_absurd_arguments_are_refused_with_their_limit(cohort, model):
    for call in (
        lambda: model.mean(range(10**9)),
        lambda: model.trajectories(cohort, np.broadcast_to(0.5, 10**9)),
        lambda: model.covariance(np.linspace(0, 1, 10**5)),
        lambda: model.trajectories(cohort, np.zeros(10**5), level=0.9, simultaneous=True),
        lambda: cohort.soap.plot.design(bins=10**9),
        lambda: cohort.soap.fit(sample_size=2**62),
        lambda: cohort.soap.fit(tolerance=1e300),
        lambda: cohort.soap.fit(smoothing=1e308),
        lambda: cohort.soap.fit(smoothing="cv", smoothing_grid=range(10**9)),
        lambda: cohort.soap.cross_validate(max_subjects=2**62),
    ):
        with refused(r"limit|to [\d,]+|(below|above) \d"):
            call()
    straight = cohort.soap.fit(smoothing=1e100, **QUICK)
    assert np.isfinite(curves(straight, cohort)).all()
