"""Ids that several columns make together, such as "12|left" for a patient's eye."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from soapxr._cohort.labels import label_of

BAR = "|"
PART = "soapxr_id_part"  # the attribute that gives a covariate's place in the ids


def joined(parts: Sequence[pd.Series]) -> pd.Series:
    """From columns of text. A bar within one is escaped, so different parts give different ids."""
    ids, *others = (x.str.replace("%", "%25").str.replace(BAR, "%7C") for x in parts)
    for part in others:
        ids = ids + BAR + part
    return ids


def part_of(ids: pd.Series, place: int) -> pd.Series:
    own = ids.str.replace(rf"^(?:[^|]*\|){{{place}}}([^|]*)(?s:.*)$", r"\1", regex=True)
    return own.str.replace("%7C", BAR).str.replace("%25", "%")


def stems(ids: pd.Series) -> pd.Series:
    """Up to the first bar. A stem stands for all ids that begin with it, and sorts just before."""
    return ids.str.replace(r"\|(?s:.*)", BAR, regex=True)


def from_tuples(index: pd.MultiIndex) -> pd.Index:
    parts = (index.get_level_values(k) for k in range(index.nlevels))
    return pd.Index(joined([pd.Series(x.astype(object).map(label_of), dtype=str) for x in parts]))


def id_columns(ds: xr.Dataset) -> list[str]:
    """The covariates that the cohort's ids are made of, if it has such ids."""
    places = {str(name): x.attrs[PART] for name, x in ds.variables.items() if PART in x.attrs}
    return sorted(places, key=places.__getitem__)
