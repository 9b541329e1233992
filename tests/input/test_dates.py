"""Calendar time, time since an origin, and time zones."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import curves, refused
from numpy.testing import assert_allclose

import soapxr

START = pd.Timestamp("2015-01-01")


@pytest.fixture
def visits(table):
    born = START + pd.to_timedelta(table["subject"], "D")
    return table.assign(
        born=born, years=table["time"], time=born + pd.to_timedelta(table["time"] * 365.25, "D")
    )


def test_calendar_time(table, cohort, model, tmp_path):
    dated = table.assign(time=START + pd.to_timedelta(table["time"] * 100, "D"))
    soapxr.from_dataframe(dated).to_zarr(tmp_path / "c.zarr")
    ds = xr.open_zarr(tmp_path / "c.zarr")
    ds.soap.fit(domain=("2015-01-01", "2015-04-11")).save(tmp_path / "m.zarr")
    loaded = soapxr.load_model(tmp_path / "m.zarr")
    assert_allclose(curves(loaded, ds, ["2015-02-20"]), curves(model, cohort, [0.5]), atol=1e-6)
    assert_allclose(loaded.mean(["2015-02-20"], 1) * 100, model.mean([0.5], 1), atol=1e-6)
    assert loaded.components()["time"].values[-1] == np.datetime64("2015-04-11")
    assert_allclose(
        loaded.predict(ds, dated[:9])["estimate"],
        model.predict(cohort, table[:9])["estimate"],
        atol=1e-6,
    )
    with refused("must be dates"):
        loaded.mean([0.5])
    with refused("time scale is 'date' but the cohort's is 'time'"):
        loaded.scores(cohort)


def test_time_since_an_origin(visits, tmp_path):
    ds = soapxr.from_dataframe(visits, origin="born", time_unit="years")
    assert_allclose(ds["time"], visits["years"], atol=1e-12)
    ds.to_zarr(tmp_path / "c.zarr")
    ds = xr.open_zarr(tmp_path / "c.zarr")
    model, at = ds.soap.fit(), visits[100:110]
    by_date, by_age = (
        model.predict(ds, rows)["estimate"] for rows in (at, at.assign(time=at["years"]))
    )
    assert_allclose(by_date, by_age)
    for options in ({"origin": "born"}, {"origin": "first", "time_unit": "years"}, {}):
        with refused("time scale is 'years since born'"):
            model.scores(soapxr.from_dataframe(visits, **options))


def test_time_since_the_first_visit(visits):
    elapsed = visits["years"] - visits.groupby("subject")["years"].transform("min")
    assert_allclose(
        soapxr.from_dataframe(visits, origin="first", time_unit="months")["time"],
        12 * elapsed,
        atol=1e-9,
    )
    assert_allclose(soapxr.from_dataframe(visits, time="years", origin="first")["time"], elapsed)


def test_origins_that_cannot_serve(visits):
    with refused("constant within a subject"):
        soapxr.from_dataframe(visits.assign(born=visits["time"]), origin="born")
    with refused("of one kind"):
        soapxr.from_dataframe(visits, origin="age")
    unborn = visits.assign(born=visits["born"].where(visits["subject"] > 0))
    with refused("without an origin"):
        soapxr.from_dataframe(unborn, origin="born")
    kept = soapxr.from_dataframe(unborn, origin="born", on_invalid="drop")
    assert kept.attrs["rows_dropped_missing_origin"] == (visits["subject"] == 0).sum()


def hours(times, **options):
    table = pd.DataFrame({"subject": 1, "time": times, "value": 1.0})
    return soapxr.from_dataframe(table, origin="first", time_unit="hours", **options)[
        "time"
    ].values[-1]


def test_time_zones():
    over_the_change = ["2021-03-27 12:00", "2021-03-28 12:00"]
    assert hours(over_the_change) == 24
    assert hours(over_the_change, timezone="Europe/Berlin") == 23
    assert hours(pd.to_datetime(over_the_change).tz_localize("Europe/Berlin")) == 23
    assert hours(["2021-03-27T12:00:00+01:00", "2021-03-28T12:00:00Z"]) == 25
    mixed = ["2021-03-27 12:00", "2021-03-28T12:00Z"]
    assert hours(mixed, timezone="Europe/Berlin") == 25
    with refused("Pass timezone"):
        hours(mixed)
    with refused("2021-10-31 02:30"):
        hours(["2021-10-31 02:30"], timezone="Europe/Berlin")
    with refused("Unknown timezone"):
        hours(mixed, timezone="Mars/Olympus")


def test_a_zoned_cohort_takes_any_zone_but_not_none(visits):
    zoned = visits.assign(time=visits["time"].dt.tz_localize("UTC"))
    ds = soapxr.from_dataframe(zoned)
    model, at = ds.soap.fit(n_components=1), zoned[500:505]
    tokyo = at.assign(time=at["time"].dt.tz_convert("Asia/Tokyo"))
    assert model.predict(ds, tokyo).equals(model.predict(ds, at))
    with refused("must have a time zone"):
        model.predict(ds, visits[500:505])
