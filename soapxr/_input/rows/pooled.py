"""Noticing a table of several tests that is read as one variable."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from soapxr._errors import InputWarning, SoapError, collecting, listing, warn
from soapxr._input.cells.numbers import parse_either
from soapxr._input.cells.table import Opener
from soapxr._input.cells.text import as_text
from soapxr._input.files.header import folded
from soapxr._input.rows.report import Report
from soapxr._input.spec import Field, Spec

TIED, EXPLAINED = 0.2, 0.5  # shares of the rows, and of the variance of the values' ranks
SUBJECTS, ROWS, SOURCES, BATCHES, COLUMNS = 300, 20_000, 8, 8, 40  # the most that are looked at
_NAMES_A_TEST = re.compile(
    r"test|code|item|name|analy|param|loinc|lab|variable|concept|component|marker|measure|assay|"
    r"metric|vital"
)
_NAMES_SOMETHING_ELSE = re.compile(r"flag|abnormal|interp|visit|time|date|week|day|wave|range|ref")


def warn_if_pooled(openers: Sequence[Opener], spec: Spec, report: Report) -> None:
    """A column that varies within subjects names the test if it shows two of three signs.

    They are its name, telling apart a subject's rows at one time, and deciding the values' size.
    """
    if spec.variable_column is not None or len(spec.values) != 1 or not report.headers:
        return
    used = map(folded, [spec.subject, spec.time, *spec.values, spec.origin, *spec.time_varying])
    header = pd.Index(report.headers[0])
    names = header.map(folded)
    tied = report.tallies["tied"] >= TIED * report.counts["rows_kept"]
    unused = header[~names.duplicated(keep=False) & ~names.isin(list(used))]
    suspects = [name for name in unused if tied or _is_named(name)]
    if not (suspects := sorted(suspects, key=_is_named, reverse=True)[:COLUMNS]):
        return
    try:
        with collecting([]):
            rows = pd.concat(_sample(openers[:SOURCES], suspects, spec), ignore_index=True)
    except SoapError:  # in columns that nobody asked for
        return
    rows = rows.assign(value=parse_either(rows["value"]).rank()).dropna(subset="value")
    signs = {name: _signs(rows, str(k), name) for k, name in enumerate(suspects) if str(k) in rows}
    if signs and signs[name := max(signs, key=signs.__getitem__)] >= 2:
        tests = rows[str(suspects.index(name))].value_counts().index
        warn(
            f"The column {name!r} seems to name the test ({listing(tests, 4)}), so several tests "
            f"are pooled in {spec.values[0]!r}. Pass variable_column={name!r}, and variables to "
            "choose among them.",
            InputWarning,
        )


def _is_named(column: Any) -> bool:
    name = folded(column)
    return bool(_NAMES_A_TEST.search(name)) and not _NAMES_SOMETHING_ELSE.search(name)


def _sample(openers: Sequence[Opener], suspects: list[Any], spec: Spec) -> Iterator[pd.DataFrame]:
    """The first subjects' rows as text, from wherever in the tables they are."""
    fields = spec.visit | {"value": Field(spec.values[0], "number")}
    fields |= {str(k): Field(name, "text", True) for k, name in enumerate(suspects)}
    subjects = None
    for table in (open_table(fields) for open_table in openers):
        for batch in islice(table.batches(), BATCHES):
            if subjects is None or not len(subjects):
                subjects = batch["subject"].iloc[:ROWS].unique()[:SUBJECTS]
            batch = batch[batch["subject"].isin(subjects)]
            batch = batch.iloc[: ROWS // min(len(openers), 4)]
            yield pd.DataFrame({name: as_text(table.plain(batch[name])) for name in batch})


def _signs(rows: pd.DataFrame, key: str, column: Any) -> float:
    """How many the column shows; the fraction settles a draw."""
    labels, named = rows[key], _is_named(column)
    levels, numeric = labels.nunique(), parse_either(labels.fillna("")).notna().mean() > 0.5
    if not 1 < levels <= len(rows) / 2 or (numeric and not named):
        return 0
    if (labels.groupby(rows["subject"]).nunique() > 1).mean() < 0.3:
        return 0
    visits = labels.groupby([rows["subject"], rows["time"]])
    separates = (visits.nunique() - 1).sum() >= TIED * len(rows)
    within = (rows["value"] - rows["value"].groupby(labels).transform("mean")).pow(2).sum()
    explained = 1 - within / (len(rows) - levels) / (rows["value"].var() or float("inf"))
    # Another measurement of the visit, or the value again, rises and falls with the value.
    echoes = numeric and not separates
    decides = rows["value"].nunique() > 1 and explained > EXPLAINED and not echoes
    other = _NAMES_SOMETHING_ELSE.search(folded(column))
    return 0 if other else float(int(named) + int(separates) + int(decides) + max(explained, 0) / 2)
