"""A table of the subjects and times to predict at."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

import pandas as pd

from soapxr._input.reading.plan import Reading
from soapxr._input.reading.sources import openers_of, probed
from soapxr._input.rows.clock import converted
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.rows.subjects import as_array
from soapxr._input.spec import Names, ReadOptions, Spec
from soapxr._types import PathLike


def read_visits(
    path: PathLike,
    covariates: Mapping[str, Sequence[str] | None],
    subject: Names = "subject",
    time: str = "time",
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """In the file's order, with any of the `covariates`, which have levels or else are numbers."""
    spec = Spec.of(options, subject=subject, time=time)
    visits, report = _rows(path, spec)
    if names := probed(openers_of(path, spec)[0], spec.visit, list(covariates))[1]:
        # Apart from the times, since a row that gives a covariate would need no time.
        kinds = {name: list(covariates[name] or ()) or False for name in names}
        rows, more = _rows(path, replace(spec, categories=kinds))
        visits = visits.assign(**{name: as_array(rows[name]) for name in names})
        report.said += more.said
        if count := more.counts["cells_blanked_invalid"]:
            report.warn(
                f"{count:,} cells of covariates in {path} are unreadable, and were left empty."
            )
    report.issue_warnings()
    numeric = visits["time"].dtype.kind == "f"
    return visits.assign(time=converted(visits["time"].to_numpy(), spec)) if numeric else visits


def _rows(path: PathLike, spec: Spec) -> tuple[pd.DataFrame, Report]:
    batches, _, report = Reading(path, Schema(spec)).validated()
    return pd.concat(batches).dropna(subset="time", ignore_index=True), report
