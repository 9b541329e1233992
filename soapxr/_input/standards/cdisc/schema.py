"""What a trial's tables say beside a number: its text, and whether it was derived, as by LOCF."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from soapxr._errors import listing
from soapxr._input.cells.numbers import BOUND
from soapxr._input.cells.text import TEXT, distinct, matching, present
from soapxr._input.files.header import folded
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.spec import CODE, WRITTEN, Field

DTYPE, _LIMITS = "<dtype>", "<limits>"
_ADAM = {"usubjid", "paramcd", "aval", "avisit", "avisitn", "ady"}
# The columns that change what a variable's results are, by how their names end; and the remedy.
_QUALIFIERS = {
    "stresu": "Pass unit_column={0!r}, and convert or units.",
    "orresu": "Pass unit_column={0!r}, and convert or units.",
    "avalu": "Pass unit_column={0!r}, and convert or units.",
    "spec": "Pass where={{{0!r}: ...}} to choose one specimen.",
    "basetype": "Each repeats the same results, so pass where={{{0!r}: ...}} to choose one.",
}
_FLAGS = {"drvfl": "derived", "exclfl": "to be excluded from statistics"}


class Cdisc(Schema):
    """The user names the columns, so this changes nothing for a table that is no trial's."""

    imputed = True

    def more_fields(self, header: Sequence[Any]) -> dict[str, Field]:
        """The results as text, and what else describes them, unless the user has chosen by it."""
        spec, names = self.spec, list(map(folded, header))
        number, wanted = folded(spec.values[0]) if len(spec.values) == 1 else "", {}
        if text := _text_of(number, names):
            wanted[text] = _LIMITS if spec.inexact is None else WRITTEN
        if _ADAM & set(names):
            wanted["dtype"] = DTYPE
            domain = number[:2] if number.endswith(("stresn", "stresc", "orres")) else ""
            unit = {"aval": "avalu", f"{domain}orres": f"{domain}orresu"}.get(
                number, f"{domain}stresu"
            )
            own = [unit] * (spec.unit_column is None) + ["basetype"]
            own += [domain + end for end in ("spec", *_FLAGS) if domain]
            wanted |= {name: f"<{name}>" for name in own if name not in map(folded, spec.where)}
        if "dtype" in map(folded, spec.where):
            wanted.pop("dtype", None)
        found = (name for name in wanted if names.count(name) == 1)
        return {wanted[name]: Field(header[names.index(name)], "text") for name in found}

    def tally(self, batch: Batch) -> None:
        """Count the rows by those fields, which are then done with."""
        rows, report = batch.values, batch.report
        own = [
            n
            for n in rows
            if n in (DTYPE, _LIMITS)
            or str(n).endswith(tuple(f"{x}>" for x in (*_QUALIFIERS, *_FLAGS)))
        ]
        own = [name for name in own if name.startswith("<")]
        if not own:
            return
        measured = rows.reindex(columns=list(self.spec.measures)).notna().any(axis=1)
        for name in own:
            column, cells = str(batch.table.fields[name].column), rows[name]
            if name == _LIMITS:
                texts, places = distinct(cells)
                if (limits := matching(texts, f"{BOUND}.*")[places]).any():
                    example = f"{column} is {cells[limits].iloc[0]!r} in {batch.place(limits)}"
                    report.remark(_UNREAD, int(limits.sum()), example)
                continue
            tests = (
                batch.labels(CODE).astype(object).map(Tests(self.spec).variable_of)
                if CODE in rows
                else ""
            )
            counts = pd.DataFrame({0: tests, 1: cells.astype(object)})[measured].value_counts()
            filled = set(present(pd.Series(cells.cat.categories, dtype=TEXT), self.spec.missing))
            for (test, cell), count in counts.items():
                key = DTYPE if name == DTYPE else f"<cdisc>\n{column}\n{test}"
                report.values[key, cell if cell in filled else ""] += int(count)
        batch.values = rows.drop(columns=own)

    def check(self, report: Report) -> None:
        kinds = report.values_of(DTYPE)
        if (measured := kinds.pop("", 0)) and kinds:
            report.warn(
                f"{sum(kinds.values()):,} rows are derived (DTYPE is {listing(kinds)}), and were "
                "read as if they were measured. Pass where={'DTYPE': None} to leave them out, and "
                f"keep only the other {measured:,}."
            )
        for key in dict.fromkeys(key for key, _ in report.values if key.startswith("<cdisc>")):
            (_, column, test), cells = key.split("\n", 2), report.values_of(key)
            end = next(x for x in (*_QUALIFIERS, *_FLAGS) if folded(column).endswith(x))
            if end in _FLAGS and "Y" in cells:
                report.warn(
                    f"{cells['Y']:,} rows of {test or 'the table'} are marked in {column} as "
                    f"{_FLAGS[end]}, and were read. Pass where={{{column!r}: None}} to leave them "
                    "out."
                )
            elif end in _QUALIFIERS and len(cells := {x: n for x, n in cells.items() if x}) > 1:
                report.warn(
                    f"The results of {test or self.spec.values[0]} were pooled although {column} "
                    f"is {listing(cells)}. {_QUALIFIERS[end].format(column)}"
                )


_UNREAD = (
    "{count} results are limits ({example}), and were read as missing or as exact values, which "
    "biases a fit. Pass inexact='censor' to read them as censored values."
)


def _text_of(number: str, names: list[str]) -> str | None:
    """The column that would have a result as text, such as "<5", in ADaM or SDTM."""
    if number == "aval":
        texts = ["avalc"] if "avalc" in names else [n for n in names if n.endswith("stresc")]
        return texts[0] if len(texts) == 1 else None
    return f"{number[:-1]}c" if number.endswith("stresn") else None
