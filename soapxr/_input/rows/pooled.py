"""Noticing a table that has several tests in one variable, or several curves in one subject."""

import re
from collections import Counter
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
REPEATED, TOLD_APART, MOST_PARTS = 0.05, 0.95, 32  # of the rows; of the repeats; teeth are 32
SUBJECTS, ROWS, SOURCES, BATCHES, COLUMNS = 300, 20_000, 8, 8, 40  # the most that are looked at
_NAMES_A_TEST = re.compile(
    r"test|code|item|name|analy|param|loinc|lab|variable|concept|component|marker|measure|assay|"
    r"metric|vital"
)
_NAMES_SOMETHING_ELSE = re.compile(r"flag|abnormal|interp|visit|time|date|week|day|wave|range|ref")


def warn_if_pooled(openers: Sequence[Opener], spec: Spec, report: Report) -> None:
    """A column that varies within subjects names the test if it shows two of three signs.

    They are its name, telling apart a subject's rows at one time, and deciding the values' size.
    One that only tells those rows apart may name a part of the subject, such as an eye.
    """
    if not spec.values or not report.headers:
        return
    of_one_test = spec.variable_column is None and len(spec.values) == 1
    subject = spec.id_columns or [spec.subject]
    used = [*subject, spec.time, *spec.values, spec.origin, *spec.time_varying]
    used = list(map(folded, [*used, spec.variable_column, spec.unit_column]))
    names = Counter(map(folded, header := report.headers[0]))
    tied = report.tallies["tied"] >= REPEATED * report.counts["rows_kept"]
    unused = [name for name in header if names[folded(name)] == 1 and folded(name) not in used]
    suspects = [name for name in unused if tied or (of_one_test and _is_named(name))]
    if not (suspects := sorted(suspects, key=_is_named, reverse=True)[:COLUMNS]):
        return
    try:
        with collecting([]):
            rows = pd.concat(_sample(openers[:SOURCES], suspects, spec), ignore_index=True)
    except SoapError:  # in columns that nobody asked for
        return
    keys = {name: str(k) for k, name in enumerate(suspects) if str(k) in rows}
    valued = rows.assign(value=parse_either(rows["value"]).rank()).dropna(subset="value")
    signs = {name: _signs(valued, key, name) for name, key in keys.items() if of_one_test}
    if signs and signs[name := max(signs, key=signs.__getitem__)] >= 2:
        tests = valued[keys[name]].value_counts().index
        warn(
            f"The column {name!r} seems to name the test ({listing(tests, 4)}), so several tests "
            f"are pooled in {spec.values[0]!r}. Pass variable_column={name!r}, and variables to "
            "choose among them.",
            InputWarning,
        )
    elif tied and (parts := [name for name in keys if _tells_apart(valued, keys[name], name)]):
        name = min(parts, key=lambda name: valued[keys[name]].nunique())
        warn(
            f"{report.tallies['tied']:,} rows repeat a time of their subject, and the column "
            f"{name!r} ({listing(valued[keys[name]].unique(), 4)}) tells them apart. They are read "
            "as replicates, whose differences are noise. For a curve of each, pass "
            f"subject={[*subject, name]!r}.",
            InputWarning,
        )


def _tells_apart(rows: pd.DataFrame, key: str, column: Any) -> bool:
    """Whether a subject's rows at one time each have another of a few labels."""
    visit = [name for name in ("subject", "time", "test") if name in rows]
    rows = rows[rows.duplicated(visit, keep=False)]
    labels = rows[key][rows[key].fillna("") != ""]
    if _NAMES_SOMETHING_ELSE.search(folded(column)) or not len(labels):
        return False
    apart = ~rows.loc[labels.index].duplicated([*visit, key], keep=False)
    few = labels.nunique() <= min(MOST_PARTS, len(labels) / 4)
    return bool(few and apart.sum() >= TOLD_APART * len(rows))


def _is_named(column: Any) -> bool:
    name = folded(column)
    return bool(_NAMES_A_TEST.search(name)) and not _NAMES_SOMETHING_ELSE.search(name)


def _sample(openers: Sequence[Opener], suspects: list[Any], spec: Spec) -> Iterator[pd.DataFrame]:
    """The first subjects' rows as text, from wherever in the tables they are."""
    fields = spec.visit | {"value": Field(spec.values[0], "number")}
    fields |= {str(k): Field(name, "text", True) for k, name in enumerate(suspects)}
    fields |= {} if spec.variable_column is None else {"test": Field(spec.variable_column, "text")}
    subjects = None
    for table in (open_table(fields) for open_table in openers):
        for batch in islice(table.batches(), BATCHES):
            if batch["subject"].dtype == object:  # some objects cannot be hashed
                batch = batch.assign(subject=as_text(table.plain(batch["subject"])))
            if subjects is None or not len(subjects):
                subjects = batch["subject"].iloc[:ROWS].unique()[:SUBJECTS]
            batch = batch[batch["subject"].isin(subjects)]
            batch = batch.iloc[: ROWS // min(len(openers), 4)]
            yield pd.DataFrame({name: as_text(table.plain(batch[name])) for name in batch})


def _signs(rows: pd.DataFrame, key: str, column: Any) -> float:
    """How many the column shows; the fraction settles a draw."""
    rows = rows[rows[key].fillna("") != ""]  # a blank names no test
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
