"""What a trial's tables say beside a number: its text, and whether it was derived, as by LOCF."""

from collections import Counter

import pandas as pd

from soapxr._errors import InputWarning, listing
from soapxr._input.cells.text import TEXT, present
from soapxr._input.cells.typed import Typed
from soapxr._input.files.header import folded
from soapxr._input.rows.report import Report
from soapxr._input.spec import WRITTEN, Field, Opener, Spec, Table

DTYPE = "<dtype>"
_ADAM = {"usubjid", "paramcd", "aval", "avisit", "avisitn", "ady"}


def opened(
    open_table: Opener, fields: dict[str, Field], spec: Spec
) -> tuple[Table, dict[str, Field]]:
    """The table and its fields, among them DTYPE if the user has made no choice about it."""
    table = open_table(fields)
    names = [folded(name) for name in table.header]
    if spec.sides and spec.long and (place := _text_of(folded(spec.values[0]), names)) is not None:
        fields = fields | {WRITTEN: Field(table.header[place], "text")}
        table = open_table(fields)
    chosen = "dtype" in map(folded, spec.where)
    if names.count("dtype") != 1 or not _ADAM & set(names) or chosen or not spec.values:
        return table, fields
    fields = fields | {DTYPE: Field(table.header[names.index("dtype")], "text")}
    return open_table(fields), fields


def _text_of(number: str, names: list[str]) -> int | None:
    """The place of the column that has a result as text, such as "<5", in ADaM or SDTM."""
    if number == "aval":
        texts = ["avalc"] if "avalc" in names else [n for n in names if n.endswith("stresc")]
    else:
        texts = [f"{number[:-1]}c"] if number.endswith("stresn") else []
    return names.index(texts[0]) if len(texts) == 1 and texts[0] in names else None


def counted(typed: Typed, spec: Spec, report: Report) -> Typed:
    """Without DTYPE, once the rows that have a value are counted by it."""
    if DTYPE not in typed.values:
        return typed
    batch = typed.values
    counts = batch[DTYPE][
        batch.reindex(columns=list(spec.measures)).notna().any(axis=1)
    ].value_counts()
    derived = set(present(pd.Series(counts.index, dtype=TEXT), spec.missing))
    for kind, count in counts.items():
        report.values += Counter({(DTYPE, kind if kind in derived else ""): int(count)})
    return typed._replace(values=batch.drop(columns=DTYPE))


def remark_on_derived(report: Report) -> None:
    kinds = report.values_of(DTYPE)
    if (measured := kinds.pop("", 0)) and kinds:
        text = (
            f"{sum(kinds.values()):,} rows are derived (DTYPE is {listing(kinds)}), and were read "
            "as if they were measured. Pass where={'DTYPE': None} to leave them out, and keep "
            f"only the other {measured:,}."
        )
        report.said.append((text, InputWarning))
