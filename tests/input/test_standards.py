"""What each standard's specification says about a value, a time or a subject's identity."""

import gzip
import json
import zlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import refused
from numpy.testing import assert_allclose, assert_array_equal

import soapxr
from soapxr._input.cells.units import conversion


def warned(text):
    return pytest.warns(soapxr.InputWarning, match=text)


@pytest.mark.parametrize(
    ("number", "unit", "target", "expected"),
    [
        (98.6, "[degF]", "Cel", 37),
        (37, "°C", "degF", 98.6),
        (6.5, "%", "mmol/mol", 47.54),
        (53, "mmol/mol", "%", 7.0),
        (154, "[lb_av]", "kg", 69.85),
        (13, "G/DL", "g/L", 130),
        (7400, "{cells}/uL", "10*9/L", 7.4),
        (7.4, "K/uL", "/mm3", 7400),
        (5, "µIU/mL", "m[IU]/L", 5),
        (120, "mm[Hg]", "kPa", 16.0),
        (60, "[IU]/L", "U/L", 60),
        (60, "IU/L", "ukat/L", 1),
        (2, "mg{FEU}/L", "ng{FEU}/mL", 2000),
        (2, "mg{FEU}/L", "mg{DDU}/L", np.nan),
        (2, "g/(24.h)", "mg/d", 2000),
        (9, "mL/min/1.73m2", "mL/min/{1.73_m2}", 9),
        (45, "%", "L/L", 0.45),
        (2, "Mg/dL", "mg/L", 20),
        (1, "mg/dL", "umol/L", np.nan),
        (1, "mg/g", "mmol/mol", np.nan),
        (1, "mEq/L", "mmol/L", np.nan),
        (1, "mL/min/{1.73_m2}", "mL/min", np.nan),
        (1, "9**9**9**9", "1", np.nan),
    ],
)
def test_conversions(number, unit, target, expected):
    factor, offset = conversion(unit, target)
    assert_allclose(number * factor + offset, expected, 2e-4)


def test_units_with_an_offset():
    table = pd.DataFrame(
        {
            "subject": 1,
            "time": range(3),
            "value": ["37", "98.6", ">104"],
            "unit": ["Cel", "degF", "degF"],
        }
    )
    options = {"unit_column": "unit", "inexact": "censor"}
    by_hand = {"units": {"value": {"Cel": 1, "degF": (5 / 9, -160 / 9)}}}
    for how in (by_hand, {"convert": {"value": "Cel"}}):
        ds = soapxr.from_dataframe(table, **options, **how)
        assert_allclose(ds["value"], [37, 37, 40])
        assert (ds["value"].attrs["units"], ds["value_censored"].values[2]) == ("Cel", 1)
    with refused("cannot be converted from 'Cel', 'degF' to 'kg'"):
        soapxr.from_dataframe(table, **options, convert={"value": "kg"})


@pytest.mark.parametrize(
    ("how", "noted"), [("rows", True), ("subjects", True), ("sexes", False), ("fall", False)]
)
def test_values_in_two_units_get_a_note(how, noted):
    rng, (subject, time) = np.random.default_rng(0), np.indices((150, 6))
    factor = {
        "rows": np.where(rng.random(time.shape) < 0.2, 18, 1),
        "subjects": np.where(subject % 4, 1, 88.4),
        "sexes": np.where(subject % 2, 1, 15),
        "fall": np.where(time < 2, 1000, 1),
    }[how]
    y = factor * np.exp(rng.normal(0, 0.3, (150, 1)) + rng.normal(0, 0.2, time.shape))
    with pytest.warns(soapxr.DataWarning) if noted else np.errstate():
        model = soapxr.from_lists(time, y).soap.fit(transform="log", n_components=1)
    assert ("two_units" in {note.code for note in model.notes}) == noted


def test_meds_events():
    rows = [
        (1, None, "GENDER//F"),
        (1, 0, "ICD//I63//9"),
        (1, 1, "LAB"),
        (1, 4, "ICD//I63"),
        (1, 6.5, "MEDS_DEATH"),
        (1, 8, "LAB"),
    ]
    rows += [(2, 2, "LAB"), (2, 3, "ICD//I630"), (2, 9, "VISIT"), (3, 5, "MEDS_DEATH")]
    table = pd.DataFrame(rows, columns=["subject_id", "time", "code"])
    table = table.assign(
        time=pd.Timestamp("2020") + pd.to_timedelta(table["time"], "D"),
        numeric_value=np.where(table["code"] == "LAB", 5, np.nan),
    )
    ds = soapxr.read_meds(
        table, "LAB", origin="first", events={"died": "MEDS_DEATH", "stroke": "ICD//I63"}
    )
    names = ["died", "died_time", "stroke", "stroke_time", "stroke_before"]
    assert_array_equal(ds[names].to_dataarray().T, [[1, 5.5, 1, 3, 1], [0, 7, 0, 7, 0]])
    assert ds.soap.attrition().values.tolist() == [[0, 3, 0, 3], [0, 3, 1, 2], [1, 2, 0, 2]]
    dated = soapxr.read_meds(table, "LAB", events={"died": "death"})
    assert_array_equal(dated["died_time"] - dated["entry"], pd.to_timedelta([5.5, 7], "D"))


@pytest.mark.parametrize(
    ("first", "second", "mixed"),
    [
        ("W//kg", "W//lb", True),
        ("T (°C)", "T (°F)", True),
        ("LAB//LOINC/2160-0", "LAB//LOINC/38483-4", False),
    ],
)
def test_a_unit_at_the_end_of_a_code(first, second, mixed):
    table = pd.DataFrame(
        {
            "subject_id": 1,
            "time": pd.Timestamp("2020"),
            "code": [first, second],
            "numeric_value": 1.0,
        }
    )
    with refused("several units") if mixed else np.errstate():
        assert soapxr.read_meds(table, {"x": [first, second]})["x"].count() == 2


def result(patient, time, value=1.0, code="c", **more):
    return {
        "resourceType": "Observation",
        "subject": {"reference": f"Patient/{patient}"},
        "effectiveDateTime": time,
        "code": {"coding": [{"code": code}]},
        "valueQuantity": {"value": value},
    } | more


def patient(own, *links, **more):
    link = [{"type": kind, "other": {"reference": f"Patient/{other}"}} for kind, other in links]
    return {"resourceType": "Patient", "id": own, "link": link} | more


@pytest.fixture
def fhir(tmp_path):
    def read(resources, **options):
        (tmp_path / "a.ndjson").write_text("\n".join(map(json.dumps, resources)))
        return soapxr.read_fhir(tmp_path, "c", **options)

    return read


def test_fhir_events(fhir):
    def condition(own, date, status="confirmed", **more):
        code, state = ({"coding": [{"code": each}]} for each in ("I63", status))
        return {
            "resourceType": "Condition",
            "subject": {"reference": f"Patient/{own}"},
            "code": code,
            "verificationStatus": state,
            date[0]: date[1],
        } | more

    resources = [
        patient("a", deceasedDateTime="2020-01-21"),
        patient("b"),
        result("a", "2020-01-01T12:00:00Z"),
        result("b", "2020-01-01"),
    ]
    resources += [
        condition("a", ("onsetDateTime", "2020-01-11"), recordedDate="2020-01-15"),
        condition("a", ("recordedDate", "2019")),
    ]
    resources += [
        condition("b", ("onsetDateTime", "2020-01-05"), "refuted"),
        condition("b", ("onsetDateTime", "2020-01-06"), id="x"),
    ]
    resources += [
        condition(
            "b",
            ("onsetDateTime", "2020-01-06"),
            "entered-in-error",
            id="x",
            meta={"versionId": "2"},
        )
    ]
    resources += [
        {
            "resourceType": "Encounter",
            "subject": {"reference": "Patient/b"},
            "period": {"start": "2020-01-25", "end": "2020-01-31"},
        }
    ]
    options = {"origin": "first", "events": {"death": "death", "stroke": "I63"}}
    names = ["death", "death_time", "stroke", "stroke_time", "stroke_before"]
    assert_array_equal(
        fhir(resources, **options)[names].to_dataarray().T,
        [[1, 19.5, 1, 9.5, 1], [0, 30, 0, 30, 0]],
    )
    resources += [patient("c", deceasedBoolean=True)]
    resources += [result("b", "2025-01-01", None, "other", status="registered")]
    assert_array_equal(fhir(resources, **options)["death_time"], [19.5, 30])
    with refused("'death' without a patient or a date"):
        fhir([*resources, result("c", "2020-01-01")], **options)


@pytest.mark.parametrize(("clock", "offset"), [("18:00", "-08:00"), ("08:00", "+10:00")])
def test_a_date_is_a_day_on_the_clock_of_the_results(fhir, clock, offset):
    resources = [patient(own, deceasedDateTime="2020-03-01") for own in "ab"]
    for own, day in (("a", "2020-01-01"), ("b", "2020-01-02")):
        resources += [result(own, f"2020-0{k}-01T{clock}:00{offset}") for k in (1, 3)]
        resources += [result(own, None, resourceType="Condition", onsetDateTime=day)]
    ds = fhir(resources, events={"ill": "c"})
    assert_array_equal([ds["ill_before"], ds["ill"], ds["row_size"]], [[1, 0], [0, 1], [2, 2]])


@pytest.mark.parametrize("offset", ["+10:00", "-05:00"])
def test_a_window_of_dates_is_on_the_same_clock(fhir, offset):
    resources = [result("a", f"2020-01-0{k}", k) for k in range(1, 5)]
    resources += [result("a", f"2020-02-01T12:00:00{offset}")]
    assert_array_equal(fhir(resources, window=("2020-01-02", "2020-01-03"))["c"], [2, 3])


def test_dates_of_events_beside_summer_time(fhir):
    resources = [
        patient("a"),
        result("a", None, resourceType="Condition", onsetDateTime="2020-07-02"),
    ]
    resources += [
        result("a", x) for x in ("2020-07-02T00:30:00-04:00", *["2021-01-01T09:00:00-05:00"] * 2)
    ]
    with warned("offsets '-05:00', '-04:00'.*Pass timezone"):
        fhir(resources, events={"ill": "c"})
    assert fhir(resources, events={"ill": "c"}, timezone="America/New_York")["ill_before"].item()


def test_records_that_are_no_events_of_the_patient_or_have_no_date(fhir):
    resources = [patient("a"), result("a", "2020-01-01"), result("a", "2021-01-01")]
    done = result("a", None, resourceType="Procedure", occurrenceTiming={"event": ["2020-02-01"]})
    options = {"events": {"done": "c"}, "origin": "first"}
    assert fhir([*resources, done], **options)["done_time"].item() == 31
    with warned("Nobody has a record"):
        fhir([*resources, done | {"focus": {"reference": "RelatedPerson/x"}}], **options)
    old = result("a", None, resourceType="Condition", recordedDate="2020-06-01")
    for onset in ({"onsetString": "as a child"}, {"onsetAge": {"value": 4, "code": "a"}}):
        with warned(f"an onset that gives no date, as in the {next(iter(onset))}"):
            fhir([*resources, old | onset], **options)


def test_the_deletions_of_an_export(fhir):
    def at(day):
        return {"meta": {"lastUpdated": f"2021-01-0{day}T00:00:00Z"}}

    gone = ["Observation/1", "Observation/2", "Claim/3"]
    entries = [{"request": {"method": "DELETE", "url": url}} for url in gone]
    results = [result("a", "2020-01-01", k, id=str(k), **at(2 * k)) for k in (1, 2, 3)]
    bundle = {"resourceType": "Bundle", "entry": entries}
    assert_array_equal(fhir([*results, bundle])["c"], [3])
    assert_array_equal(fhir([*results, bundle | at(3)])["c"], [2, 3])
    earlier = bundle | {"timestamp": "2021-01-01T00:00:00Z"}
    assert_array_equal(fhir([*results, earlier])["c"], [1, 2, 3])
    assert_array_equal(fhir([*results, bundle | at(3), earlier])["c"], [2, 3])
    people = [
        patient("a"),
        patient("b", ("replaced-by", "c")),
        patient("c"),
        result("b", "2020-01-01"),
    ]
    people += [
        bundle | {"entry": [{"request": {"method": "DELETE", "url": f"Patient/{x}"}} for x in "ab"]}
    ]
    assert list(fhir(results + people)["subject"]) == ["c"]
    with refused("is a Bundle"):
        fhir([*results, bundle | {"entry": [*entries, {"resource": results[0]}]}])


def test_fhir_fields_that_cast_doubt_on_a_value(fhir):
    with warned("have implicitRules"):
        fhir([result("a", "2020-01-01", implicitRules="rules")])
    with refused("both a value and a dataAbsentReason"):
        fhir([result("a", "2020-01-01", 0, dataAbsentReason={"text": "error"})])


def test_a_time_of_birth_beside_results_with_dates_alone(fhir):
    born = {
        "extension": [{"url": "/patient-birthTime", "valueDateTime": "2020-01-05T23:00:00-05:00"}]
    }
    people = [
        patient("a", birthDate="2020-01-05", _birthDate=born),
        patient("b", birthDate="2020-01-01"),
    ]
    ds = fhir(people + [result(own, "2020-01-07") for own in "ab"], origin="birth")
    assert_array_equal(ds["time"], [2, 6])


def test_links_by_identifier_and_to_other_servers(fhir):
    number = {"system": "m", "value": "7"}
    old = patient(
        "a", identifier=[number], link=[{"type": "replaced-by", "other": {"identifier": number}}]
    )
    results = [result(own, "2020-01-01") for own in "ab"]
    assert list(fhir([old, patient("b", identifier=[number]), *results])["subject"]) == ["b"]
    old["link"][0]["other"] = {"reference": "http://other.example/Patient/b"}
    results[1]["subject"] = {"reference": "http://home.example/Patient/b"}
    with refused("may be two people"):
        fhir([old, *results])


def test_the_columns_that_modify_a_meds_code(tmp_path):
    for folder in ("data", "metadata"):
        (tmp_path / folder).mkdir()
    rows = {
        "subject_id": 1,
        "time": pd.Timestamp("2020"),
        "code": "G",
        "numeric_value": [1.0, 50.0],
    }
    rows |= {
        "valueuom": [None, "mg/dL"],
        "unit": ["g/L", None],
        "fluid": [None, "urine"],
        "ward": ["a", "b"],
    }
    pd.DataFrame(rows).to_parquet(tmp_path / "data/0.parquet")
    (tmp_path / "metadata/dataset.json").write_text('{"code_modifier_columns": ["fluid"]}')
    with refused("several units"):
        soapxr.read_meds(tmp_path, "G")
    with warned("pooled although fluid is .*'urine'"):
        assert_allclose(soapxr.read_meds(tmp_path, "G", convert={"G": "g/L"})["G"], [0.5, 1])
    assert soapxr.read_meds(tmp_path, "G", where={"fluid": "urine"})["G"].item() == 50


@pytest.mark.parametrize(
    "past",
    [
        {"onsetRange": {"low": {"value": 60, "code": "a"}, "high": {"value": 78, "code": "a"}}},
        {"onsetAge": {"value": 40, "code": "a"}},
        {"abatementDateTime": "2010"},
    ],
)
def test_an_old_condition_that_is_recorded_late_is_no_event(fhir, past):
    old = result("a", None, resourceType="Condition", recordedDate="2020-06-01") | past
    ds = fhir([patient("a", birthDate="1950"), result("a", "2020-01-01"), old], events={"ill": "c"})
    assert (ds["ill"].item(), ds["ill_before"].item()) == (0, 1)


def test_merged_patients_are_one_subject(fhir):
    people = [
        patient("a", ("replaced-by", "b"), gender="unknown"),
        patient("c", ("replaces", "b"), gender="male"),
    ]
    people += [patient("d", ("seealso", "c"), gender="female")]
    results = [result(own, "2020-01-01") for own in "abcd"]
    ds = fhir(people + results, covariates="gender")
    assert (list(ds["subject"]), list(ds["row_size"]), list(ds["gender"])) == (
        ["c", "d"],
        [3, 1],
        ["male", "female"],
    )
    with refused("in a circle"):
        fhir([patient("a", ("replaced-by", "b")), patient("b", ("replaced-by", "a")), *results])
    with refused("replaced by both"):
        fhir([patient("a", ("replaced-by", "b"), ("replaced-by", "c")), *results])


def test_a_panel_with_a_date_alone_beside_zoned_times(fhir):
    parts = [{"code": {"coding": [{"code": "c"}]}, "valueQuantity": {"value": k}} for k in (2, 3)]
    ds = fhir(
        [result("a", "2020-01-01", component=parts), result("a", "2020-01-02T12:00:00Z")],
        origin="first",
    )
    assert_array_equal([ds["time"], ds["c"]], [[0, 0, 0, 1.5], [1, 2, 3, 1]])


def test_copies_of_a_patient_with_an_unreadable_birth(fhir):
    with refused("'never' in row Patient/a .copy 2."):
        fhir(
            [patient("a", birthDate=x) for x in ("1950", "never")] + [result("a", "2020-01-01")],
            origin="birth",
        )


def test_fhir_flags_and_booleans(fhir):
    flags = [
        result("a", f"2020-01-0{k + 1}", interpretation=[{"coding": [{"code": x}]}])
        for k, x in enumerate("<H>")
    ]
    assert_array_equal(fhir(flags, inexact="censor")["c_censored"], [-1, 0, 1])
    answers = [
        result("a", f"2020-01-0{k + 1}", valueQuantity=None, valueBoolean=bool(k)) for k in range(2)
    ]
    assert_array_equal(fhir(answers, categories={"c": ["no", "yes"]})["c"], [0, 1])


def test_fhir_resources_that_were_not_asked_for_stop_nothing(fhir):
    others = [
        {"content": "x" * 2**24, "resourceType": "DocumentReference"},
        result("a", 5, code="d"),
    ]
    others += [
        result("a", "2020", code="d", subject={"reference": "#baby"}),
        result("a", "2020", code="d", status="odd"),
    ]
    assert fhir([result("a", "2020-01-01"), *others])["c"].item() == 1


def test_newborns_have_no_negative_age(fhir):
    born = {
        "extension": [{"url": "x/patient-birthTime", "valueDateTime": "2020-01-05T02:00:00+10:00"}]
    }
    resources = [
        patient("a", birthDate="2020-01-05", _birthDate=born),
        result("a", "2020-01-05T06:00:00+10:00"),
    ]
    resources += [patient("b", birthDate="2020"), result("b", "2020-01-03")]
    assert_allclose(fhir(resources, origin="birth", time_unit="hours")["time"], [4, 24])
    rows = pd.DataFrame(
        {
            "person_id": 1,
            "measurement_concept_id": [5, 0],
            "measurement_date": "2020-01-11",
            "value_as_number": 3,
        }
    )
    with warned("have the concept 0"):
        ds = soapxr.read_omop(
            rows, person=pd.DataFrame({"person_id": [1], "year_of_birth": 2020}), time_unit="days"
        )
    assert (ds["time"].item(), "0" in ds) == (5, False)


def test_births_with_two_digit_years():
    table = pd.DataFrame(
        {"subject": [1, 2], "time": "01/01/20", "born": ["01/01/48", "01/01/75"], "value": 5}
    )
    with warned("moved back by a century"):
        ds = soapxr.from_dataframe(table, origin="born", time_unit="years", date_format="%d/%m/%y")
    assert_allclose(ds["time"], [72, 45], 1e-3)


def test_only_two_digit_years_are_moved_by_a_century():
    table = pd.DataFrame(
        {
            "subject": [1, 2],
            "time": ["01/01/20", "1701-01-01"],
            "born": ["01/01/48", "1712-01-01"],
            "value": 5,
        }
    )
    with warned("1 origins with two-digit years"):
        ds = soapxr.from_dataframe(table, origin="born", time_unit="years", date_format="%d/%m/%y")
    assert_allclose(ds["time"], [72, -11], 1e-3)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"LBSTRESC": ["<5", "7"]}, "1 results are limits.*inexact='censor'"),
        ({"LBSTRESU": ["g/L", "g/dL"]}, "pooled although LBSTRESU"),
        ({"LBSPEC": ["SERUM", "URINE"]}, "pooled although LBSPEC"),
        ({"LBPOS": ["SUPINE", "STANDING"]}, "pooled although LBPOS"),
        ({"LBDRVFL": ["Y", ""]}, "marked in LBDRVFL as derived"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"variable_column": "LBTESTCD"}])
def test_a_trials_qualifiers_are_pointed_out(columns, message, options):
    table = pd.DataFrame(
        {"USUBJID": "a", "LBDY": [1, 8], "LBTESTCD": "X", "LBSTRESN": [5, 7]} | columns
    )
    with warned(message):
        soapxr.from_dataframe(table, "USUBJID", "LBDY", "LBSTRESN", **options)


@pytest.mark.parametrize(
    "form", ["json", "indented", "older", "ndjson", "zlib", "prefixed", "gzip"]
)
def test_dataset_json(form, tmp_path):
    kinds = {"USUBJID": "string", "ADT": "date", "AVAL": "decimal", "AGE": "integer"}
    columns = [{"name": name, "dataType": kind} for name, kind in kinds.items()]
    rows = [
        ["007", "2020-01-05", "1,234.5", 50],
        ["007", "2020-02-05", "1,000", 50],
        ["8", "2020-01-05", "", None],
    ]
    about = {"datasetJSONVersion": "1.1.0", "records": 3, "columns": columns}

    def read(about):
        lines = "\n".join(map(json.dumps, [about, *rows])).encode()
        older = {"records": about["records"], "items": columns, "itemData": rows}
        content = {
            "json": json.dumps(about | {"rows": rows}).encode(),
            "indented": json.dumps(about | {"rows": rows}, indent=1).encode(),
            "older": json.dumps({"clinicalData": {"itemGroupData": {"IG": older}}}).encode(),
            "zlib": zlib.compress(lines),
            "prefixed": b"\x1f\x8b\x08\0\0\0\0\0" + zlib.compress(lines),
            "gzip": gzip.compress(lines),
        }.get(form, lines)
        (
            path := tmp_path / f"a.{'dsjc' if form in ('zlib', 'prefixed', 'gzip') else 'json'}"
        ).write_bytes(content)
        return soapxr.read_table(path, "USUBJID", "ADT", "AVAL", ["AGE"])

    table = pd.DataFrame(rows, columns=list(kinds)).assign(AVAL=[1234.5, 1000, np.nan])
    xr.testing.assert_equal(
        read(about), soapxr.from_dataframe(table, "USUBJID", "ADT", "AVAL", ["AGE"])
    )
    with refused("declares 4 records but holds 3"):
        read(about | {"records": 4})


def test_redcaps_codes_and_double_entries(tmp_path):
    (path := tmp_path / "r.csv").write_text(
        "id,redcap_event_name,day,sex,y\n1,a,0,UNK,5\n1,b,7,,NASK\n2--1,a,0,1,6\n"
    )
    with warned("double data entry"):
        ds = soapxr.read_table(path, "id", "day", "y", ["sex"])
    assert_array_equal(ds["y"], [5, np.nan, 6])
    assert_array_equal(ds["sex"], [np.nan, 1])


def test_the_rows_of_other_forms_in_redcap(tmp_path):
    lines = ["id,redcap_repeat_instrument,day,y,drug", "1,,0,5,", "1,drugs,,,aspirin"]
    (path := tmp_path / "r.csv").write_text("\n".join(lines))
    assert soapxr.read_table(path, "id", "day", "y")["y"].item() == 5
    path.write_text("\n".join([*lines, "1,,,6,"]))
    with refused("missing time: 1"):
        soapxr.read_table(path, "id", "day", "y")


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (
            ["2003-12-15T13", "2003-12-16T-:15", "2003-12-17T09:-:17"],
            {},
            ["2003-12-15 13:00", "2003-12-16 00:00", "2003-12-17 09:00"],
        ),
        ([-1, 21915], {"date_format": "sas"}, ["1959-12-31", "2020-01-01"]),
        (
            ["-PT15M", "PT0,5H", "1:30", "P1DT2H", "P2W"],
            {"time_unit": "hours"},
            [-0.25, 0.5, 1.5, 26, 336],
        ),
    ],
)
def test_the_times_of_trials(cells, options, expected):
    ds = soapxr.from_dataframe(pd.DataFrame({"subject": 1, "time": cells, "value": 5}), **options)
    assert_array_equal(ds["time"], np.array(expected, ds["time"].dtype))


def test_one_subjid_for_two_people():
    table = pd.DataFrame({"USUBJID": ["a-1", "b-1"], "SUBJID": 1, "ADY": [1, 8], "AVAL": 5})
    with warned("belong to several of USUBJID"):
        soapxr.from_dataframe(table, "SUBJID", "ADY", "AVAL")


def test_codes_of_visits_are_not_taken_for_times(tmp_path):
    table = pd.DataFrame({"subject": 1, "time": [0, 1, 2], "value": 5.0})
    table.to_stata(
        path := tmp_path / "a.dta",
        value_labels={"time": {0: "Baseline", 1: "Week 4", 2: "Week 24"}},
    )
    with refused("codes of visits, such as 2 for 'Week 24'"):
        soapxr.read_table(path)
    assert_array_equal(soapxr.read_table(path, time_unit="years")["time"], [0, 1, 2])
    table.to_stata(path, value_labels={"time": {0: "Baseline", 1: "Year 1", 2: "Year 2"}})
    assert_array_equal(soapxr.read_table(path)["time"], [0, 1, 2])


def test_dates_that_are_serial_numbers():
    table = pd.DataFrame(
        {"subject": [1], "time": "2020-01-01", "value": 5, "death_date": 43900, "income": 43900}
    )
    with warned("'death_date' holds numbers such as 43900"):
        soapxr.from_dataframe(table, covariates=["death_date", "income"])
    ds = soapxr.from_dataframe(table, covariates=["death_date", "income"], date_format="excel")
    assert (ds["death_date"].values[0], ds["income"].item()) == (np.datetime64("2020-03-10"), 43900)
