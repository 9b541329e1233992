"""Which covariates and variables of a whole reading have levels, and the order of those."""

import json
from typing import Any

import pandas as pd

from soapxr._cohort.outcomes import CODES, joined_codes
from soapxr._errors import SoapError, listing
from soapxr._input.cells.outcome import in_order
from soapxr._input.cells.text import as_text, cell_text
from soapxr._input.files.header import folded
from soapxr._input.rows.report import NUMERALS, Report
from soapxr._input.spec import Spec

_FOUND, _CODED = "<level of>", "<codes of>"


def _asked(name: str, spec: Spec) -> list[str]:
    return [cell_text(level).strip() for level in spec.categories.get(name) or ()]


def levels_of(spec: Spec, report: Report) -> dict[str, dict[str, Any]]:
    """The attributes of categorical covariates.

    The user's levels come before the tables'. The list is empty if neither gives an order.
    """
    levels: dict[str, dict[str, Any]] = {}
    for name in spec.all_covariates:
        declared = [level for field, level in report.levels if field == name]
        # Concept ids are copied into all kinds of table, and are never quantities.
        asked = spec.categories.get(name, folded(name).endswith(" concept id"))
        if declared or asked is not False:
            levels[name] = {"levels": list(dict.fromkeys(_asked(name, spec) + declared))}
            if codes := {k: code for (field, k), code in report.labelled.items() if field == name}:
                levels[name]["codes"] = codes
    return levels


def note_codes(name: str, codes: dict[str, float], worded: bool, report: Report) -> None:
    """Of a variable in one table. If `worded`, the reader chose the numbers."""
    report.values[_CODED + name, json.dumps([worded, codes])] += 1


def codes_of_variable(name: str, spec: Spec, report: Report) -> dict[str, Any]:
    """Its attribute, if it has labels. Tables that give them other numbers cannot be joined."""
    worded, found = False, list[dict[str, float]]()
    for own, codes in map(json.loads, report.values_of(_CODED + name)):
        worded, found = worded or own, [*found, codes]
    if name in spec.levels:
        return {CODES: in_order(spec.levels[name])}
    codes = joined_codes(name, found)
    if worded and not all(found):
        raise SoapError(
            f"{name} holds words in some tables, and in others it does not. Give its levels from "
            f"the lowest to the highest, as in categories={{{name!r}: {list(codes)}}}."
        )
    return {CODES: codes} if codes else {}


def reconcile_kinds(spec: Spec, report: Report) -> None:
    """Settle what one file could not: whether cells such as "54" and "none" are levels."""
    declared = {name for name, _ in report.levels}
    for name in spec.all_covariates:
        coded = isinstance(spec.categories.get(name), list) and name not in declared
        source = report.kinds.pop((name, NUMERALS), None)
        if source and (coded or (name, "numbers") not in report.kinds):
            report.kinds.setdefault((name, "text"), source)
        if coded and (name, "text") in report.kinds:
            report.kinds.pop((name, "numbers"), None)


def note_levels(name: str, column: pd.Series, spec: Spec, report: Report) -> None:
    if _asked(name, spec):
        report.values.update(
            (_FOUND + name, x) for x in as_text(column.dropna().drop_duplicates()) if x
        )


def remark_on_absent_levels(spec: Spec, report: Report) -> None:
    """A misspelt level would otherwise leave another as the reference."""
    for name in spec.categories:
        found = report.values_of(_FOUND + name)
        if absent := [level for level in _asked(name, spec) if level not in found]:
            report.warn(
                f"No subject has the level {listing(absent)} of {name}, only {listing(found)}."
            )
