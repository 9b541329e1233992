"""What a trial's tables say beside a number: its text, and whether it was derived, as by LOCF."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from soapxr._errors import listing
from soapxr._input.cells.text import TEXT, present
from soapxr._input.files.header import folded
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.spec import WRITTEN, Field

DTYPE = "<dtype>"
_ADAM = {"usubjid", "paramcd", "aval", "avisit", "avisitn", "ady"}


class Cdisc(Schema):
    """The user names the columns, so this changes nothing for a table that is no trial's."""

    imputed = True

    def more_fields(self, header: Sequence[Any]) -> dict[str, Field]:
        """The results as text if limits are kept, and DTYPE unless the user has chosen by it."""
        spec, names, fields = self.spec, list(map(folded, header)), {}
        if spec.sides and spec.long and (text := _text_of(folded(spec.values[0]), names)) in names:
            fields[WRITTEN] = Field(header[names.index(text)], "text")
        chosen = "dtype" in map(folded, spec.where)
        if names.count("dtype") == 1 and _ADAM & set(names) and not chosen:
            fields[DTYPE] = Field(header[names.index("dtype")], "text")
        return fields

    def tally(self, batch: Batch) -> None:
        """Count the rows that have a value by their DTYPE, which is then done with."""
        if DTYPE not in (rows := batch.values):
            return
        measured = rows.reindex(columns=list(self.spec.measures)).notna().any(axis=1)
        counts = rows[DTYPE][measured].value_counts()
        derived = set(present(pd.Series(counts.index, dtype=TEXT), self.spec.missing))
        for kind, count in counts[counts > 0].items():
            batch.report.values[DTYPE, kind if kind in derived else ""] += int(count)
        batch.values = rows.drop(columns=DTYPE)

    def check(self, report: Report) -> None:
        kinds = report.values_of(DTYPE)
        if (measured := kinds.pop("", 0)) and kinds:
            report.warn(
                f"{sum(kinds.values()):,} rows are derived (DTYPE is {listing(kinds)}), and were "
                "read as if they were measured. Pass where={'DTYPE': None} to leave them out, and "
                f"keep only the other {measured:,}."
            )


def _text_of(number: str, names: list[str]) -> str | None:
    """The column that would have a result as text, such as "<5", in ADaM or SDTM."""
    if number == "aval":
        texts = ["avalc"] if "avalc" in names else [n for n in names if n.endswith("stresc")]
        return texts[0] if len(texts) == 1 else None
    return f"{number[:-1]}c" if number.endswith("stresn") else None
