"""One value per subject, from whichever rows give it."""

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.text import TEXT
from soapxr._input.rows.report import Report
from soapxr._input.rows.shape import Shape
from soapxr._input.spec import FAULT, LISTED
from soapxr._types import Array

UNLISTED = (
    "{count} subjects with measurements are not in the subject table ({example}), so what it "
    "gives is missing for them."
)


def as_array(column: pd.Series) -> Array:
    if column.dtype.kind in "OU":
        return np.asarray(column.to_numpy(dtype=object, na_value=""))
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, pd.Int64Dtype | pd.BooleanDtype):
        if column.hasnans:
            return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
        return np.asarray(column.to_numpy(column.dtype.numpy_dtype))
    return np.asarray(column.to_numpy())


def constants_of(
    rows: pd.DataFrame, ids: pd.Index, seen: Array, shape: Shape, report: Report
) -> pd.DataFrame:
    """By position among the `ids`, which is how the rows name their subjects who are `seen`."""
    if FAULT in rows and len(faults := rows[FAULT].dropna()):
        for description, own in faults.str.split("\n", n=1, expand=True).groupby(0, sort=False):
            count = rows["subject"][own.index].nunique()
            report.problem(description, count, own[1].iloc[0])
            report.counts["cells_blanked_invalid"] += count
    if shape.listed:
        known = np.zeros(len(ids), bool)
        known[rows["subject"].to_numpy()[rows[LISTED].notna().to_numpy()]] = True
        report.tallies["listed"] += int(known.sum())
        if len(absent := np.flatnonzero(seen & ~known)):
            report.remark(UNLISTED, len(absent), listing(ids[absent], 3))
    columns = {name: _baseline(rows, name, ids, shape, report) for name in shape.spec.constants}
    return pd.DataFrame({name: column.reindex(range(len(ids))) for name, column in columns.items()})


def _baseline(
    rows: pd.DataFrame, name: str, ids: pd.Index, shape: Shape, report: Report
) -> pd.Series:
    """Where a subject's values differ, that of the earliest visit that has one."""
    given = rows.loc[rows[name].notna(), ["subject", "time", name]]
    if given["subject"].is_unique:
        return given.set_index("subject")[name]
    groups = given.groupby("subject")[name]
    counts = groups.nunique()
    if not len(varying := counts.index[counts > 1]):
        return groups.first()
    earliest = given.sort_values(["time", name]).groupby("subject")[name].first()
    if given[name].dtype == TEXT:  # spellings of one level are no conflict
        differing = given[given["subject"].isin(varying)].drop_duplicates(["subject", name])
        spellings = differing[name].map(lambda level: "".join(level.casefold().split()))
        counts = spellings.groupby(differing["subject"]).nunique()
        if not len(varying := counts.index[counts > 1]):
            return earliest
    if name in shape.listed:
        raise SoapError(
            f"The subject table gives {listing(ids[varying])} more than one "
            f"{shape.spec.constants[name].column!r}. Keep one row for each subject."
        )
    if name == "origin":
        raise SoapError(
            f"The origin must be constant within a subject, but varies for {listing(ids[varying])}."
        )
    report.remark(
        f"The covariate {name} varies within {{count}} subjects ({{example}}); each keeps its "
        "earliest value. To keep every value, list it under time_varying instead.",
        len(varying),
        listing(ids[varying], 3),
    )
    return earliest
