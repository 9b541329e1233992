"""What a REDCap export says in its own way: codes for missing values, and ids of double entries."""

from dataclasses import replace

import pandas as pd

from soapxr._errors import InputWarning, warn
from soapxr._input.cells.table import Opener, Table
from soapxr._input.cells.text import as_text, matching
from soapxr._input.files.header import folded
from soapxr._input.spec import Field

MISSING = ["NI", "INV", "UNK", "NASK", "ASKU", "NAV", "NAVU"]  # of those that REDCap suggests


def as_exported(open_table: Opener, fields: dict[str, Field]) -> Table:
    """Any other table is left as it is."""
    table = open_table(fields)
    if not any(folded(name).startswith("redcap ") for name in table.header[:10]):
        return table
    asked = {str(x) for own in table.spec.categories.values() for x in own or ()}
    asked |= {
        str(x) for own in (*table.spec.levels.values(), *table.spec.where.values()) for x in own
    }
    missing = [*table.spec.missing, *(code for code in MISSING if code not in asked)]
    table = replace(table, spec=replace(table.spec, missing=missing), by_form=True)

    def check(batch: pd.DataFrame, new: bool) -> pd.DataFrame:
        if new and "subject" in batch and batch["subject"].dtype.kind == "O":
            ids = as_text(table.plain(batch["subject"]))
            if len(twice := ids[matching(ids, ".+--[12]")]):
                warn(
                    f"{table.name} has ids such as {twice.iloc[0]!r}, which REDCap gives to the "
                    "two copies of a record under double data entry. Each was read as a subject. "
                    "Export only the merged records.",
                    InputWarning,
                )
        return batch

    return replace(table.only(check), unfiltered=table.unfiltered)
