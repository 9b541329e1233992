"""What fuzzing found in the readers, and the patterns that it put under suspicion."""

import pandas as pd
import pytest
from helpers import refused

import soapxr

TABLE = pd.DataFrame({"subject": [1, 2], "time": "1", "value": "2", "test": "K"})


@pytest.mark.parametrize("column", ["time", "value"])
def test_digits_of_another_script_are_unreadable(column):
    with refused("Unreadable"):
        soapxr.from_dataframe(TABLE.assign(**{column: ["1", "0\u0663"]}))


def test_options_that_are_not_text():
    with refused("has no column"):
        soapxr.from_dataframe(TABLE, covariates="\ud900")
    with refused("Unknown encoding 'hex'"):
        soapxr.from_dataframe(TABLE, encoding="hex")


def test_cells_on_which_a_pattern_would_backtrack_for_hours():
    code, zeros = "(" + "abc/" * 40 + "[", "0" * 10**6
    assert soapxr.from_dataframe(TABLE.assign(test=code), variable_column="test").sizes["obs"] == 2
    kept = soapxr.from_dataframe(TABLE.assign(test=["1.0", f"1.{zeros}x"]), where={"test": 1})
    assert list(kept["subject"]) == [1]
    with refused("Unreadable"):
        soapxr.from_dataframe(TABLE.assign(time=["2020-03-04", f"2020-{zeros}x"]), date_format="%Y")
