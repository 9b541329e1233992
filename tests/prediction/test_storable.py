"""Every lazy result can be written to Zarr as it is, and reads back as the one from memory."""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.storage import MemoryStore

import soapxr
from soapxr._cohort.writing import CHUNKS
from soapxr._prediction.path_summaries import ABOVE, BELOW, EXTREMES, LINEAR, RATIOS

SUBJECTS = 60
# By name, so that they are gathered from several tasks and then rearranged.
STATISTICS = sorted(["noise", *LINEAR, *EXTREMES, *ABOVE, *BELOW, *RATIOS])
RESULTS = {
    "scores": lambda m, ds, c: m.scores(ds),
    "trajectories": lambda m, ds, c: m.trajectories(ds, c.times),
    "bands": lambda m, ds, c: m.trajectories(ds, c.times, level=0.9, simultaneous=True),
    "derivatives": lambda m, ds, c: m.trajectories(ds, c.times, derivative=1, level=0.9),
    "predict": lambda m, ds, c: m.predict(ds, c.at, level=0.9),
    "predict by variable": lambda m, ds, c: m.predict(ds, c.at.assign(variable="a")),
    "predict nothing": lambda m, ds, c: m.predict(ds, c.at[:0]),
    "draw": lambda m, ds, c: m.draw(ds, c.times, n_draws=3),
    "summarise": lambda m, ds, c: m.summarise(ds, threshold=dict.fromkeys(m.variables, 10)),
    "statistics": lambda m, ds, c: m.summarise(
        ds, threshold=dict.fromkeys(m.variables, 10), statistics=STATISTICS
    ),
    "residuals": lambda m, ds, c: m.residuals(ds),
    "outlyingness": lambda m, ds, c: m.outlyingness(ds),
    "membership": lambda m, ds, c: groups_of(m, c.kind).membership(ds),
    "risk": lambda m, ds, c: survival_of(m, c.kind).risk(ds, c.times[0], 20, level=0.9),
}


@cache
def case_of(kind):
    """From a store, with numbered subjects and named visits; or uneven, with text and dates."""
    rng, dated = np.random.default_rng(0), kind == "uneven"

    def on_scale(days):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D") if dated else days

    table = soapxr.datasets.simulate(SUBJECTS, n_observations=(4, 8)).soap.to_dataframe()
    own, days = table["subject"].to_numpy(), (100 * table["time"]).round()
    table = table.assign(
        subject=[f"p{k}" for k in own] if dated else own,
        time=on_scale(days) if dated else [f"day {day:g}" for day in days],
        a=np.exp(table["value"] / 4),
        b=np.exp((table["value"] + rng.normal(size=len(table))) / 4),
        entry=on_scale(0 * days),
        event_time=on_scale(rng.uniform(100, 120, SUBJECTS)[own]),
        event=np.array(["censored", "death", "transplant"])[own % 3],
    )
    ds = soapxr.from_dataframe(
        table,
        values=["a", "b"],
        covariates=["entry", "event_time", "event"],
        visit_times=None if dated else {f"day {day}": day for day in range(101)},
    )
    if dated:
        order = rng.permutation(SUBJECTS)[:50]
        lazy = ds.chunk(obs=(7, 150, ds.sizes["obs"] - 157), subject=(5, 40, 15))
        ds, lazy = ds.isel(subject=order), lazy.isel(subject=order)
    else:
        ds.to_zarr(store := MemoryStore(), encoding={"a": {"chunks": 100}, "time": {"chunks": 70}})
        lazy = xr.open_zarr(store)
    at = ds.soap.to_dataframe()[["subject", "time"]].sample(70, random_state=0)
    times = on_scale(np.array([90.0, 30.0, 60.0]))
    return SimpleNamespace(kind=kind, ds=ds, lazy=lazy, at=at, times=times)


@cache
def model_of(kind, variables):
    return case_of(kind).ds.soap.fit(variables, n_components=2, n_basis=5, transform="log")


@cache
def groups_of(model, kind):
    return model.subgroups(case_of(kind).ds, n_groups=2)


@cache
def survival_of(model, kind):
    return model.survival(case_of(kind).ds, entry="entry")


@pytest.fixture(autouse=True)
def _several_chunks(monkeypatch):
    monkeypatch.setattr("soapxr._prediction.grid.SUBJECTS_PER_CHUNK", 23)
    monkeypatch.setattr("soapxr._engine.graph.ROWS_PER_CHUNK", 51)
    monkeypatch.setattr("soapxr._survival.results.SUBJECTS", 23)
    monkeypatch.setitem(CHUNKS, "obs", 200)


@pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")  # the cohort is tiny
@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize(("kind", "variables"), [("stored", "a"), ("uneven", ("a", "b"))])
def test_a_lazy_result_is_stored_as_it_is(kind, variables, name):
    case, model = case_of(kind), model_of(kind, variables)
    lazy, expected = (RESULTS[name](model, ds, case) for ds in (case.lazy, case.ds))
    assert lazy.chunks
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*Zarr V3 specification")  # other readers may refuse it
        lazy.to_zarr(store := MemoryStore(), consolidated=False)
    found = xr.open_zarr(store, consolidated=False, chunks=None)
    found = found[lazy.name] if isinstance(lazy, xr.DataArray) else found
    xr.testing.assert_allclose(found, expected)
    assert found.attrs == expected.attrs
