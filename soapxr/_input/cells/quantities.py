"""A number and its unit in one cell, such as "1.2 mg/dL" or "<50 copies/mL"."""

import re

import pandas as pd
import pyarrow.compute as pc

from soapxr._input.cells.numbers import BOUND
from soapxr._input.cells.text import TEXT, arrow, matching, normalised

# Only known units count, because other words may change the number, as in "2 million" or "3 to 5".
_METRIC = "[kdcmu\u00b5\u03bcnpf]?(?:g|l|m|mol|eq|i?u|\\[iu\\]|osm(?:ol)?|kat|pa|s)"
_OTHERS = r"%|mcg|mm ?hg|mm\[hg\]|cm ?h2o|cop(?:y|ies)|cells|beats|breaths|bpm|sec|min|lbs?|cel"
_POWER = "(?:\\^?[23]|[\u00b2\u00b3])?"
_TOP = f"(?:(?:{_METRIC}){_POWER}|{_OTHERS}|\u00b0[cf])"
_BOTTOM = rf"(?:(?:1[.,]73 ?|24 ?|100 ?)?(?:{_TOP}|hr?|d|day|[hl]pf)|\{{1\.73_m2\}})"
_COUNT = "(?:[x\u00d7] ?| )10[*^e]\\d\\d?"
_NUMBER = "[-+\u2212]?(?:\\d+(?:[.,' \u00a0\u202f]\\d{3})*(?:[.,]\\d+)?|[.,]\\d+)(?:e[-+]?\\d+)?"
_UNIT = f"[ \u00a0\u202f]*(?:{_TOP}(?:/{_BOTTOM})*|(?:{_COUNT}|k)?(?:/{_BOTTOM})+)"
_FLAGGED = r"(?i).*\d\s*[lmu]"  # low, million or unknown, as likely as a unit
_LONGEST = 80  # characters


def is_unit(text: str) -> bool:
    others = r"in|inch(?:es)?|oz|deg ?[cf]|\[(?:lb_av|oz_av|in_i|degf)\]"
    return bool(re.fullmatch(f"(?i)(?:{_TOP}|{others})(?:/{_BOTTOM})*", text))


def quantities_in(text: pd.Series) -> pd.DataFrame:
    """The sign, number and unit, as text, of the cells that are a number and a unit."""
    text = normalised(text[text.str.len() <= _LONGEST])
    pattern = f"(?i:(?P<sign>(?:{BOUND})?)(?P<number>{_NUMBER})(?P<unit>{_UNIT}))"
    text = text[matching(text, pattern) & ~matching(text, _FLAGGED)]
    found = pc.extract_regex(arrow(text), f"^{pattern}$")
    parts = pd.Series(pd.arrays.ArrowExtensionArray(found), text.index)
    parts = parts.struct.explode().astype(TEXT)
    return parts.assign(unit=parts["unit"].str.strip(" \u00a0\u202f"))
