"""Results such as "<5" as a limit and a side, wherever a table writes the sign."""

import numpy as np
import pandas as pd

from soapxr._cohort.censoring import ABOVE, BELOW, censoring_name
from soapxr._errors import SoapError
from soapxr._input.cells.numbers import BOUND, NO_LIMIT, WITHOUT_LIMIT, bounds_in
from soapxr._input.cells.text import as_text, distinct, matching, normalised, present
from soapxr._input.files.header import folded
from soapxr._input.rows.batches import Batch
from soapxr._input.rows.report import Report
from soapxr._input.spec import INEXACT, Field, Spec

_FLAGS = dict.fromkeys(["<", "<=", "\u2264", "-1"], BELOW)
_FLAGS |= dict.fromkeys([">", ">=", "\u2265"], ABOVE) | {"=": 0, "0": 0}


def flag_fields(spec: Spec) -> dict[str, Field]:
    """The columns of signs that `to_dataframe` writes beside the values."""
    return {
        side: Field(censoring_name(str(spec.measures[name].column)), "text", True)
        for name, side in spec.sides.items()
    }


def remark_on_unread_flags(spec: Spec, report: Report) -> None:
    if spec.inexact in ("censor", "keep"):
        return
    unread = {folded(column) for header in report.headers for column in header}
    unread -= set(map(folded, [*spec.values, *spec.all_covariates, *spec.where]))
    for name in map(str, spec.values):
        if folded(flags := censoring_name(name)) in unread:
            report.warn(
                f"The column {flags!r} was not read, so every value of {name} counts as exact. If "
                "it marks censored values with '<' and '>', pass inexact='censor'."
            )


def read_limits(batch: Batch, imputed: bool = False) -> None:
    """Make limits the values, and add their sides, which are NaN for exact values.

    With `imputed`, the number beside a text such as "<5" may be a substitute, such as half of 5.
    """
    for name, side in batch.spec.sides.items():
        _read(batch, name, side, imputed)


def _read(batch: Batch, name: str, side: str, imputed: bool) -> None:
    index, decimal = batch.values.index, batch.decimal(name)
    text = normalised(as_text(batch.unread(name)))
    batch.fill(name, limits := bounds_in(text, decimal))
    signs = [_signs(text[limits.index]), _flags(batch, side), batch.numbers(INEXACT)]
    sides, opposed = _agreed(signs, index)
    value, lacking = batch.values[name], pd.Series(False, index)

    if len(written := batch.written(NO_LIMIT)):
        limits = bounds_in(written, decimal).reindex(index)
        signed = _signs(written[matching(written, f"{BOUND}.*")])
        # Beside words alone, nothing says that the number is the limit.
        vague = written.index.difference(limits.dropna().index if imputed else signed.index)
        lacking[vague] = sides[vague].isna()
        sides, opposed = _agreed([*signs, signed], index)
        if (differs := (value - limits).abs() > 1e-6 * limits.abs()).any():
            row = differs.idxmax()
            batch.report.remark(
                "{count} censored results have a number other than the limit in their text, as "
                f"in {{example}}. The limit was taken from the {'text' if imputed else 'number'}.",
                int(differs.sum()),
                f"{batch.place(differs)} ({value[row]:g} and {written[row]!r})",
            )
        value = limits.fillna(value) if imputed else value.fillna(limits)

    lacking = (lacking | (sides.notna() & value.isna())) & ~batch.spoilt(name)
    for rows, description, advice in [
        (lacking, "Censored results without a limit", f" ({WITHOUT_LIMIT})"),
        (opposed, "Results marked as both below and above their limit", ""),
    ]:
        if rows.any():
            cell = f"being {written[row][:60]!r} " if (row := rows.idxmax()) in written else ""
            example = f"{cell}in {batch.place(rows)}{advice}"
            batch.report.problem(description, int(rows.sum()), example)
    value = value.mask(lacking | opposed)
    batch.set({name: value, side: sides.where(value.notna())})


def _signs(bounds: pd.Series) -> pd.Series:
    return pd.Series(np.where(matching(bounds, "[<\u2264].*"), BELOW, ABOVE), bounds.index, float)


def _agreed(signs: list[pd.Series], index: pd.Index) -> tuple[pd.Series, pd.Series]:
    """Each row's side, and whether it was given both."""
    stacked = np.array([each.reindex(index).to_numpy(float) for each in signs])
    below, above = (stacked == BELOW).any(axis=0), (stacked == ABOVE).any(axis=0)
    sides = np.select([below, above], [BELOW, ABOVE], np.nan)
    return pd.Series(sides, index), pd.Series(below & above, index)


def _flags(batch: Batch, side: str) -> pd.Series:
    if side not in batch.values:
        return pd.Series([], dtype=float)
    texts, places = distinct(batch.values[side])
    flags = present(texts, [])
    if len(unknown := flags[~flags.isin(list(_FLAGS))]):  # 1 most often means below the limit
        row = batch.values.index[np.argmax(places == unknown.index[0])]
        raise SoapError(
            f"{batch.table.name}, row {row}: the column that marks censored values holds "
            f"{unknown.iloc[0]!r}, which does not say on which side of the limit the value lies. "
            "Write '<' or '>' there, or rename the column so that it is not the results' name "
            f"followed by {censoring_name('')!r}."
        )
    sides = flags.astype(object).map(_FLAGS).astype(float)
    return sides.reindex(places).set_axis(batch.values.index)
