"""FHIR Bulk Data exports, written here line by line."""

import gzip
import json

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from helpers import assert_same_cohort, refused, warns
from numpy.testing import assert_allclose, assert_array_equal

import soapxr
from soapxr._cli.arguments import main
from soapxr._input.standards.fhir import export

LOINC, NOON = "http://loinc.org", "2020-01-01T12:00:00Z"


def concept(*codes):
    pairs = (code.rpartition("|") for code in codes)
    return {"coding": [{"system": s or LOINC, "code": c, "display": f"T{c}"} for s, _, c in pairs]}


def result(value, *codes, **quantity):
    quantity = {"value": value, "unit": "mg per dL", "code": "mg/dL"} | quantity
    return {"code": concept(*codes or ["2160-0"]), "valueQuantity": quantity}


def seen(value=1, who="Patient/a", when=NOON, **parts):
    own = {"resourceType": "Observation", "status": "final", "subject": {"reference": who}}
    return own | ({"effectiveDateTime": when} if when else {}) | result(value) | parts


def person(own, **parts):
    return {"resourceType": "Patient", "id": own} | parts


def lines(*resources):
    return "".join(f"{x if isinstance(x, str) else json.dumps(x)}\n" for x in resources).encode()


@pytest.fixture
def read(tmp_path):
    def write_and_read(*resources, **options):
        (tmp_path / "all.ndjson").write_bytes(lines(*resources))
        return soapxr.read_table(tmp_path / "all.ndjson", standard="fhir", **options)

    return write_and_read


def test_an_export_gives_one_cohort_by_every_route(tmp_path, monkeypatch):
    monkeypatch.setattr(export, "BATCH_ROWS", 3)
    (folder := tmp_path / "export").mkdir()
    panel = seen(code=concept("85354-9"), component=[result(120, "8480-6"), result(80, "8462-4")])
    del panel["valueQuantity"]
    local = seen(when="2021-01-01T01:00:00+01:00") | result(0.5, "lab|K", "2160-0", comparator="<")
    first = lines(panel, seen(1.25, when="2020-01-01"), seen(9, id="x", meta={"versionId": "9"}))
    second = [local, seen(id="x", status="entered-in-error", meta={"versionId": "10"})]
    second += [seen(2, "urn:uuid:b", "2020-07-01T00:00:00Z"), seen(who="Device/a")]
    (folder / "Observation.1.ndjson").write_bytes(first)
    (folder / "Observation.2.ndjson.gz").write_bytes(gzip.compress(lines(*second)))
    people = person("a", birthDate="2019-01-01", gender="male"), person("b", birthDate="2020")
    (folder / "Patient.ndjson").write_bytes(lines(*people, {"resourceType": "Condition"}))
    (folder / "log.ndjson").write_bytes(lines({"eventId": "kickoff"}))

    codes = {"creatinine": "2160-0", "systolic": f"{LOINC}|8480-6"}
    options = {"origin": "birth", "inexact": "censor", "covariates": "gender"}
    ds = soapxr.read_fhir(folder, codes, **options)
    assert (list(ds["subject"]), list(ds["gender"])) == (["a", "b"], ["male", ""])
    assert_array_equal(ds["time"], [365, 365.5, 731, 0])
    assert_array_equal(ds["creatinine"], [1.25, np.nan, 0.5, 2])
    assert_array_equal(ds["systolic"], [np.nan, 120, np.nan, np.nan])
    assert_array_equal(ds["creatinine_censored"] == -1, [False, False, True, False])
    assert ds["creatinine"].attrs["units"] == "mg/dL"
    lost = [ds.attrs[f"rows_dropped_{why}"] for why in ("repeated", "withdrawn", "not_a_patient")]
    assert (ds.attrs["rows_read"], lost) == (7, [1, 1, 1])

    flags = "--standard fhir --origin birth --inexact censor --covariate gender --variables "
    flags += f"creatinine=2160-0 --variables systolic=8480-6 --out {tmp_path / 'c.zarr'}"
    assert CliRunner().invoke(main, f"ingest {folder} {flags}").exit_code == 0
    assert_same_cohort(stored := xr.open_zarr(tmp_path / "c.zarr").compute(), ds)
    assert stored.attrs == ds.attrs
    listed = soapxr.list_variables(folder, standard="fhir")
    assert listed[["variable", "rows", "inexact", "description"]].values.tolist() == [
        ["2160-0", 3, 1, "T2160-0"],
        ["8462-4", 1, 0, "T8462-4"],
        ["8480-6", 1, 0, "T8480-6"],
        ["lab|K", 1, 1, "T2160-0"],
    ]


def test_the_forms_of_times_and_references(read):
    ds = read(
        person("a", identifier=[{"system": "urn:mrn", "value": "7"}]),
        seen(0, "https://x.org/fhir/Patient/a/_history/2", "2020-01-01"),
        seen(1, "Patient?identifier=urn:mrn%7C7", "", effectiveInstant="2020-01-01T06:00:00.0Z"),
        seen(2, when="", effectivePeriod={"start": "2020-01-01T07:00:00-05:00", "end": "2021"}),
        seen(3, when="", effectiveTiming={"event": ["2020-01-02T08:00:00+14:00"]}),
        seen(4, when="2020-01-02", subject={"identifier": {"system": "urn:mrn", "value": "7"}}),
        origin="first",
    )
    assert list(ds["subject"]) == ["a"]
    assert_array_equal([ds["time"] * 4, ds["2160-0"]], [range(5), range(5)])


def test_the_last_version_counts_once(read):
    def version(value, updated):
        return seen(value, id="x", meta={"lastUpdated": updated})

    later, earlier = version(2, "2020-02-01T23:00:00-05:00"), version(1, "2020-02-02T01:00:00Z")
    gone = {"resourceType": "Observation", "id": "y", "status": "cancelled", "meta": later["meta"]}
    ds = read(later, earlier, later, seen(3), seen(3), seen(4, id="y"), gone)
    assert list(ds["2160-0"]) == [2, 3, 3]
    with warns("id of one that refers to another subject"):
        assert read(seen(id="x"), seen(who="Patient/b", id="x")).sizes["obs"] == 2


def test_options_of_long_tables_apply(read):
    ds = read(
        person("a", gender="male"),
        person("b", gender="female"),
        seen(1),
        seen(2, "Patient/b"),
        seen(3, status="preliminary"),
        seen() | result(88.4, code="umol/L", comparator=">="),
        seen() | result(70, "29463-7", code="kg"),
        where={"status": "final", "gender": "male"},
        units={"2160-0": {"mg/dL": 88.4, "umol/L": 1}},
        time_varying="29463-7",
        inexact="keep",
    )
    assert_allclose([ds["2160-0"], ds["29463-7"]], [[88.4, 88.4], [70, 70]])


INVALID = {
    "partial date": seen(when="2020"),
    "missing time": seen(when="", issued=NOON),
    "row 2 .*JSON object": json.dumps(seen())[:-9],
    "resourceType is 'OBSERVATION'": seen(resourceType="OBSERVATION"),
    "status 'void'": seen(status="void"),
    "comparator 'ad'": seen() | result(1, comparator="ad"),
    "not a number": seen(True),
    "'#p' is no reference": seen(who="#p"),
    "modifierExtension": seen(modifierExtension=[{"url": "negated"}]),
    "copies differ": f"{json.dumps(seen(2, id='x'))}\n{json.dumps(seen(3, id='x'))}",
}


@pytest.mark.parametrize("cause", INVALID)
def test_an_invalid_resource_is_refused_or_counted(read, cause):
    with refused(cause):
        read(seen(), INVALID[cause])
    ds = read(seen(), INVALID[cause], on_invalid="drop")
    assert (list(ds["2160-0"]), ds.attrs["rows_read"] > 1) == ([1], True)


REFUSED = {
    "inexact": seen() | result(1, comparator="<"),
    "several systems": seen() | result(1, "local|2160-0"),
    "may be two people": seen(who="http://two.org/Patient/a"),
    "Pass timezone": seen(when="2020-01-01T10:00:00"),
    "is a Bundle": {"resourceType": "Bundle"},
    "limit of 100 levels": '{"a":' * 101,
    "limit of 16 MiB": None,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_dropping_cannot_mend(read, cause):
    first = seen(who="http://one.org/Patient/a", note=[{"text": "[" * 200}])
    with refused(cause):
        read(first, REFUSED[cause] or "x" * (2**24 + 1), variables="2160-0", on_invalid="drop")


def test_mistakes_in_the_call(read, tmp_path):
    with refused("Add the export's Patient files"):
        read(seen(), origin="birth")
    with refused("Patient files.*Unreadable resources: the first in row 2"):
        read(seen(), json.dumps(person("a")) + ",", origin="birth")
    with refused("Pass standard='fhir'"):
        soapxr.read_table(tmp_path / "all.ndjson")
    with refused("names the columns"):
        read(seen(), subject="id")
    with refused("No Observation"):
        read(person("a"))


def test_a_result_with_a_focus_is_not_the_subjects(read):
    coded = {"url": "http://hl7.org/fhir/StructureDefinition/observation-focusCode"}
    own = seen(70), seen(71, focus=[{"reference": "Patient/a"}])
    others = seen(140, focus=[{"display": "fetus"}]), seen(141, extension=[coded])
    others += (seen(142, focus=[{"reference": "Patient/b"}]),)
    with warns("3 results were left out because they have a focus.*'fetus'"):
        ds = read(*own, *others)
    assert (list(ds["2160-0"]), ds.attrs["rows_dropped_other_focus"]) == ([70, 71], 3)
    assert list(read(*own, *others, where={"focus": "fetus"})["2160-0"]) == [140]
    for variables in ("2160-0", None):
        with refused("focus"):
            read(*others, variables=variables)


def test_other_forms_of_a_result(read):
    def given(**value):
        return seen(valueQuantity=None, **value)

    concept = given(valueCodeableConcept={"text": "<0.2"})
    ds = read(seen(), concept, given(valueString="2"), inexact="censor")
    assert (list(ds["2160-0"]), ds["2160-0"].attrs["units"]) == ([0.2, 1, 2], "mg/dL")
    with warns("2 of 3 give no number.*valueRange"):
        read(seen(), *[given(valueRange={"high": {"value": 1}})] * 2)


def test_a_listing_counts_what_each_code_reads(read, tmp_path):
    codings = [("lab|K", "2160-0"), ("lab|K",), ("38483-4", "2160-0"), ("2160-0", "2160-0")]
    read(*(seen() | result(1, *codes) for codes in codings))
    listed = soapxr.list_variables(tmp_path, standard="fhir").set_index("variable")
    assert listed["rows"].to_dict() == {"2160-0": 3, "lab|K": 2, "38483-4": 1}
    assert list(listed["description"]) == ["T2160-0", "TK", "T38483-4"]
    for code, count in listed["rows"].items():
        assert soapxr.read_fhir(tmp_path, code).sizes["obs"] == count
