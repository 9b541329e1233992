"""Events as they are recorded are read rightly, or refused."""

import hazards
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose

import soapxr
from soapxr._core.notes import codes_of
from soapxr._survival import events as reading

QUICK = {"domain": (0, 6), "n_components": 1, "n_basis": 4, "residual_correlation": False}


@pytest.fixture(scope="module")
def fitted():
    ds = hazards.cohort(0, "linear", 200)[0]
    model = ds.soap.fit(missing_covariates="drop", **QUICK)
    return ds, model, model.survival(ds).hazard_ratios()


def coded(ds, free, events):
    """Each kind of subject gets its labels in turn."""
    labels = (np.resize(np.array(each, object), ds.sizes["subject"]) for each in (events, free))
    return "subject", pd.Series(np.where(ds["event"], *labels)).infer_objects().to_numpy()


@pytest.mark.parametrize(
    ("argument", "free", "events"),
    [
        ("event", ["N", "n", "No"], ["Y", "yes"]),
        ("event", ["Alive", "Lost to follow-up"], ["Dead", "died"]),
        ("event", [None, "", " "], ["Y"]),
        ("event", [np.nan], [1.0]),
        ("event", ["COMPLETED", "Ongoing", "Withdrew consent", "end_of_study"], ["DEATH"]),
        ("event", ["censored"], ["completed"]),
        ("censored", [1, 2, 3], [0]),
        ("censored", [True], [False]),
        ("censored", ["Y"], ["N"]),
    ],
)
def test_other_codings_give_the_same_fit(fitted, argument, free, events):
    ds, model, expected = fitted
    ds = ds.assign(flag=coded(ds, free, events))
    for cohort in (ds, ds.chunk(subject=70)) if argument == "censored" else [ds]:
        assert_allclose(model.survival(cohort, **{argument: "flag"}).hazard_ratios(), expected)


@pytest.mark.parametrize(
    ("name", "argument", "free", "events", "cause"),
    [
        ("CNSR", "event", [1], [0], "such as the {free} who have '1'. Pass it as censored='CNSR'"),
        ("alive", "event", ["Y"], ["N"], "Pass it as censored='alive'"),
        ("DTHFL", "censored", [0], [1], "who had the event.* Pass it as event='DTHFL'"),
        ("died", "censored", ["N"], ["Y"], "Pass it as event='died'"),
        ("flag", "event", [1], [0], "looks reversed: all \\d+ subjects .* as censored='flag'"),
        ("flag", "censored", [0], [1], "looks reversed.* as event='flag'"),
        ("flag", "censored", [-1], [0], "must be 0 for an event"),
        ("flag", "censored", [None], [0], "missing for {free} subjects.* only 0 are known"),
        ("flag", "event", ["unknown"], ["Y"], "missing for {free} subjects.* only 0 are known"),
        ("flag", "event", [None, None, "N"], ["Y"], "known to have had no event"),
        ("flag", "event", [np.nan], [1, 2], "means that there was no event"),
    ],
)
def test_codings_that_would_be_misread_are_refused(fitted, name, argument, free, events, cause):
    ds, model, _ = fitted
    with refused(cause.format(free=int((ds["event"] == 0).sum()))):
        model.survival(ds.assign({name: coded(ds, free, events)}), **{argument: name})


def test_a_name_that_may_mean_either_gets_a_warning(fitted):
    ds, model, _ = fitted
    with pytest.warns(soapxr.DataWarning, match="pass censored='cens' instead"):
        model.survival(ds.rename(event="cens"), event="cens")


@pytest.mark.parametrize(
    ("name", "warned"),
    [
        ("status", "censored"),
        ("not_censored", "censored"),
        ("event_free", "event"),
        ("death_cens", "event"),
        ("flag", None),
    ],
)
def test_doubtful_names_are_doubted_in_one_direction(name, warned):
    ds = xr.Dataset({name: ("subject", [0, 1, 1])})
    for argument in ("event", "censored"):
        notes = reading.read_events(ds, name, argument == "censored").notes
        assert [note.category for note in notes] == [soapxr.DataWarning] * (argument == warned)


def test_a_note_says_which_words_were_taken_as_what():
    words = np.array(["Completed suicide", "Relapse", "COMPLETED", "Not reported"], object)
    causes, blank, (note,) = reading.read_events(xr.Dataset({"x": ("subject", words)}), "x", False)
    assert_allclose(reading.codes_of("x", causes, False, blank, words), [1, 2, 0, np.nan])
    assert "as competing causes; 'COMPLETED' as censoring; 'Not reported' as missing" in note
    # A saved model keeps its causes.
    assert reading.codes_of("x", ("COMPLETED",), False, False, words[2:3]) == 1


def test_no_option_leaves_the_dead_alone(fitted):
    ds, model, _ = fitted
    died, free = ds["event"] == 1, np.flatnonzero(ds["event"] == 0)
    with refused(f"event_time is missing, 100% .* {len(free)} subjects, such as {free[0]}"):
        model.survival(ds.assign(event_time=ds["event_time"].where(died)))
    with refused("a covariate is missing"):
        model.survival(ds.assign(x=ds["level"].where(died | (ds["subject"] < 30))), covariates="x")
    with pytest.warns(soapxr.DataWarning, match="biases every risk"):
        model.survival(ds.assign(x=ds["arm"].where(died | (ds["subject"] > 50))), covariates="x")
    weighted = ds.assign(w=1.0 * died)
    with refused("Only subjects with an event have a weight"):
        weighted.soap.fit(weights="w", **QUICK).survival(weighted)


def test_an_event_before_entry_is_refused_with_a_count_and_a_subject(fitted):
    ds, model, _ = fitted
    early = ds["event_time"].where(~ds["subject"].isin([130, 150]), -2)
    with refused("for 2 subjects, such as 130, by 2 units"):
        model.survival(ds.assign(event_time=early))


def test_a_date_without_a_clock_time_stands_for_its_day(fitted):
    table = fitted[0].soap.to_dataframe()
    start = pd.Timestamp("2020") + pd.to_timedelta(table["subject"] * 433, "min")
    time, end = (start + pd.to_timedelta(table[k] * 4, "D") for k in ("time", "event_time"))
    day = end.dt.floor("D")
    assert (day < start).any()
    middle = day.where(day > start, start)
    middle += (day + pd.Timedelta("1D") - middle) / 2
    table = table.assign(time=time, start=start, day=day, middle=middle)[time < middle]
    ds = soapxr.from_dataframe(table, covariates=["day", "middle", "event"], origin="start")
    model = ds.soap.fit(**QUICK | {"domain": (0, 25)})
    found = model.survival(ds.chunk(subject=70), "day")
    assert "whole_days" in codes_of(found.notes)
    assert_allclose(found.hazard_ratios(), model.survival(ds, "middle").hazard_ratios(), rtol=1e-3)


def test_values_at_the_event_itself_get_a_warning(fitted):
    ds, model, _ = fitted
    table = ds.soap.to_dataframe()
    last = table[table["event"] == 1].groupby("subject").tail(1)
    table = pd.concat([table, last.assign(time=last["event_time"], value=last["value"] + 0.3)])
    with pytest.warns(soapxr.DataWarning, match="100% of the events, the last value"):
        model.survival(soapxr.from_dataframe(table, covariates=["event_time", "event"]))
