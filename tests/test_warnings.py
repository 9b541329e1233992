"""Each warning has a class that users can filter, wherever it is raised."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import soapxr
from soapxr import ConvergenceWarning, DataWarning, DomainWarning, InputWarning
from soapxr._formats.uncoded_notes import coded


def test_a_fit_that_does_not_converge(cohort):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        cohort.soap.fit(max_passes=1, tolerance=1e-9, sample_size=50)


def test_excluded_values(cohort):
    cohort["value"][::10] = 1000
    with pytest.warns(DataWarning, match="outside the bounds"):
        cohort.soap.fit(bounds=(None, 100))


def test_a_lost_chunk(cohort, tmp_path):
    cohort.drop_encoding().chunk(obs=500).to_zarr(tmp_path / "c.zarr")
    (tmp_path / "c.zarr/value/c/1").unlink()
    with pytest.warns(DataWarning, match="whole chunk"):
        xr.open_zarr(tmp_path / "c.zarr").soap.describe()


def test_one_class_can_be_filtered_alone(model):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", DataWarning)
        with pytest.raises(DomainWarning, match="outside='nan' to get NaN"):
            model.mean([2.0])
        warnings.simplefilter("ignore", DomainWarning)
        model.mean([2.0])


def test_the_class_survives_the_way_from_a_worker(model, cohort, client):
    late = cohort.assign_coords(time=cohort["time"] + 0.5).chunk(obs=1000)
    with pytest.warns(DomainWarning):
        model.scores(late).compute()


@pytest.mark.parametrize("stored", [False, True])
def test_the_class_survives_being_collected_while_reading(tmp_path, stored):
    path = tmp_path / "visits.csv"
    path.write_text("subject,time,value,age\n1,43831,5,60\n1,43900,6,61\n")
    read = (soapxr.ingest, tmp_path / "c.zarr") if stored else (soapxr.read_table,)
    with pytest.warns(InputWarning) as caught:
        read[0](path, *read[1:], covariates="age")
    said = " ".join(str(each.message) for each in caught if each.category is InputWarning)
    assert "spreadsheet's dates" in said
    assert "age varies" in said


def test_tests_that_differ_only_in_case():
    labs = pd.DataFrame({"subject": 1, "time": [0, 1], "test": ["Na", "NA."], "value": 140})
    with pytest.warns(InputWarning, match="differ only in case"):
        soapxr.from_dataframe(labs, variable_column="test")


def test_cohorts_that_disagree(cohort):
    with pytest.warns(InputWarning, match="different values of age"):
        soapxr.concat([cohort, cohort.assign(age=cohort["age"] + 1)])


def test_the_earlier_wording_of_saved_notes_is_recognised(cohort):
    noise = np.random.default_rng(0).normal(size=cohort.sizes["obs"])
    joint = cohort.assign(b=cohort["value"] + noise).soap.fit(["value", "b"], n_components=2)
    notes = (coded("Set aside as gross: 1 value. residuals() marks which."),)
    joint._fits[0] = dataclasses.replace(joint._fits[0], notes=notes)
    assert "each variable alone" in joint.notes[-1]

    groups = joint["value"].subgroups(cohort, 2)
    notes = (coded("These groups may be skew alone: there is no clear gap between some of them."),)
    groups._classes = groups._classes._replace(notes=notes)
    assert "skew" in groups.plot().get_title()
