"""The reader skips what a tidy table does not need, so tables here are tidy or one step from it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import soapxr

IDS = {
    "integers": lambda ids: ids - 3,
    "long integers": lambda ids: ids + 2**62,
    "text": lambda ids: pd.array([f"p{k}" for k in ids], "string"),  # p10 comes before p2
    "objects": lambda ids: pd.Series([f"\xe9{k:02}" for k in ids], dtype=object),
}
START = np.datetime64("1969-12-28", "ns")


def table_of(rng, ids, dated):
    """In order and complete, and then perhaps spoilt."""
    size = rng.integers(2, 40)
    times = rng.integers(-3, rng.choice([3, 500]), size)
    table = pd.DataFrame(
        {
            "subject": IDS[ids](rng.integers(0, 12, size)),
            "time": START + times * np.timedelta64(1, "D") if dated else times.astype(float),
            "value": rng.normal(size=size),
        }
    )
    keys = [["subject", "time", "value"], ["subject", "time"], ["subject"], ["time"]]
    table = table.sort_values(keys[rng.integers(4)], ignore_index=True)
    if rng.random() < 0.3:
        table = table.iloc[np.roll(np.arange(size), rng.choice([-1, 1]))]
    if rng.random() < 0.3:
        name = rng.choice(["time", "value"])
        table[name] = table[name].mask(np.arange(size) == rng.choice([0, size - 1]))
    return table


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize("ids", IDS)
def test_a_cohort_holds_the_sorted_rows_in_memory_of_its_own(ids, dated):
    rng = np.random.default_rng([dated, list(IDS).index(ids)])
    for _ in range(25):
        table = table_of(rng, ids, dated)
        before = table.copy(deep=True)
        rows = [row for row in table.itertuples(index=False) if pd.notna(row.time)]
        rows.sort(key=lambda row: (row.subject, row.time, np.nan_to_num(row.value, nan=np.inf)))
        subjects = [row.subject for row in rows]

        ds = soapxr.from_dataframe(table, on_invalid="drop")

        assert ds["subject"].values.tolist() == sorted(set(subjects))
        assert np.repeat(ds["subject"].values, ds["row_size"].values).tolist() == subjects
        assert list(pd.Series(ds["time"].values)) == [row.time for row in rows]
        assert_array_equal(ds["value"], [row.value for row in rows])
        assert (ds.attrs["rows_read"], ds.attrs["rows_kept"]) == (len(table), len(rows))
        assert ds.attrs.get("rows_dropped_missing_time", 0) == len(table) - len(rows)
        pd.testing.assert_frame_equal(table, before)
        for name in table:
            assert not np.shares_memory(ds[name].values, np.asarray(table[name]))
