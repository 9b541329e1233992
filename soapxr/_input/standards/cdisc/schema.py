"""What a trial's tables say beside a number: its text, and whether it was derived, as by LOCF."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from soapxr._errors import listing
from soapxr._input.cells.numbers import BOUND
from soapxr._input.cells.text import distinct, matching
from soapxr._input.files.header import folded
from soapxr._input.rows import qualifiers
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.qualifiers import CHOOSE, QUALIFIER
from soapxr._input.rows.report import Report
from soapxr._input.rows.schema import Schema
from soapxr._input.spec import WRITTEN, Field

_LIMITS, _PERSON = "<limits>", "<usubjid>"
_ADAM = {"usubjid", "paramcd", "aval", "avisit", "avisitn", "ady"}
# The columns that change what a variable's results are, by how their names end; and the remedy.
_QUALIFIERS = {
    "stresu": "Pass unit_column={0!r}, and convert or units.",
    "orresu": "Pass unit_column={0!r}, and convert or units.",
    "avalu": "Pass unit_column={0!r}, and convert or units.",
    "basetype": "Each repeats the same results, so pass where={{{0!r}: ...}} to choose one.",
}
# The specimen, category, method, position, location, side and evaluator.
_KINDS = "spec", "cat", "method", "pos", "loc", "lat", "eval"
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
            domain = number[:2] if number.endswith(("stresn", "stresc", "orres")) else ""
            unit = {"aval": "avalu", f"{domain}orres": f"{domain}orresu"}.get(
                number, f"{domain}stresu"
            )
            own = [unit] * (spec.unit_column is None) + ["basetype", "dtype"]
            own += [domain + end for end in (*_KINDS, *_FLAGS) if domain]
            used = set(map(folded, [*spec.where, *spec.id_columns, *spec.time_varying]))
            wanted |= {name: QUALIFIER + name for name in own if name not in used}
            wanted |= {"usubjid": _PERSON} if folded(spec.subject) == "subjid" else {}
        found = (name for name in wanted if names.count(name) == 1)
        return {wanted[name]: Field(header[names.index(name)], "text") for name in found}

    def tally(self, batch: Batch) -> None:
        rows, report = batch.values, batch.report
        if _LIMITS in rows:
            texts, places = distinct(cells := rows[_LIMITS])
            if (limits := matching(texts, f"{BOUND}.*")[places]).any():
                example = f"{batch.table.fields[_LIMITS].column} is {cells[limits].iloc[0]!r}"
                report.remark(_UNREAD, int(limits.sum()), f"{example} in {batch.place(limits)}")
        if _PERSON in rows:
            people = rows[rows[_PERSON] != ""].groupby("subject")[_PERSON].nunique()
            if len(shared := people.index[people > 1]):
                report.remark(_SHARED, len(shared), listing(shared, 1))
        if own := [name for name in (_LIMITS, _PERSON) if name in rows]:
            batch.values = rows.drop(columns=own)
        super().tally(batch)

    def check(self, report: Report) -> None:
        kinds = Counter[str]()
        for column, test, cells in qualifiers.tallied(report):
            name = folded(column)
            if name == "dtype":
                kinds.update(cells)
            elif name[2:] not in _FLAGS:
                remedy = next((x for end, x in _QUALIFIERS.items() if name.endswith(end)), CHOOSE)
                filled = list(filter(None, cells))
                qualifiers.warn_if_mixed(
                    column, test or self.spec.values[0], filled, remedy, report
                )
            elif "Y" in cells:
                report.warn(
                    f"{cells['Y']:,} rows of {test or 'the table'} are marked in {column} as "
                    f"{_FLAGS[name[2:]]}, and were read. Pass where={{{column!r}: None}} to leave "
                    "them out."
                )
        if (measured := kinds.pop("", 0)) and kinds:
            report.warn(
                f"{kinds.total():,} rows are derived (DTYPE is "
                f"{listing(dict(kinds.most_common()))}), and were "
                "read as if they were measured. Pass where={'DTYPE': None} to leave them out, and "
                f"keep only the other {measured:,}."
            )


_SHARED = (
    "{count} values of SUBJID, such as {example}, belong to several of USUBJID, and were each read "
    "as one subject. If these are different people, read USUBJID as the subject."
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
