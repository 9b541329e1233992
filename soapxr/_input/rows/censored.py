"""Results such as "<5" as a limit and a side, wherever a table writes the sign."""

import numpy as np
import pandas as pd

from soapxr._cohort.censoring import ABOVE, BELOW, censoring_name
from soapxr._errors import InputWarning, SoapError
from soapxr._input.cells.numbers import BOUND, NO_LIMIT, WITHOUT_LIMIT, bounds_in
from soapxr._input.cells.text import TEXT, as_text, matching, normalised, present
from soapxr._input.cells.typed import Typed
from soapxr._input.files.header import folded
from soapxr._input.rows.report import Report
from soapxr._input.spec import INEXACT, WRITTEN, Field, Spec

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
    unread = {folded(column) for header in report.headers.values() for column in header}
    unread -= set(map(folded, [*spec.values, *spec.all_covariates, *spec.where]))
    for name in map(str, spec.values):
        if folded(flags := censoring_name(name)) in unread:
            text = (
                f"The column {flags!r} was not read, so every value of {name} counts as exact. If "
                "it marks censored values with '<' and '>', pass inexact='censor'."
            )
            report.said.append((text, InputWarning))


def censored(typed: Typed, spec: Spec, report: Report, imputed: bool = False) -> Typed:
    """With limits as values, and their sides, which are NaN for exact values.

    With `imputed`, the number beside a text such as "<5" may be a substitute, such as half of 5.
    """
    for name, side in spec.sides.items():
        value, sides, unreadable = _read(typed, name, side, report, imputed)
        typed = typed._replace(
            values=typed.values.assign(**{name: value, side: sides}),
            unreadable=typed.unreadable | {name: unreadable},
        )
    return typed


def _read(
    typed: Typed, name: str, side: str, report: Report, imputed: bool
) -> tuple[pd.Series, pd.Series, pd.Series]:
    batch, nothing = typed.values, pd.Series(np.nan, typed.values.index)
    decimal = typed.columns[name].decimal if name in typed.columns else "."
    cells = typed.unreadable.get(name, nothing[:0])
    text = normalised(as_text(cells))
    limits = bounds_in(text, decimal)
    value, unreadable = batch.get(name, nothing).fillna(limits), cells.drop(limits.index)
    signs = [_signs(text[limits.index]), _flags(typed, side), batch.get(INEXACT, nothing)]
    sides, opposed = _agreed(signs, batch.index)
    lacking = pd.Series(False, batch.index)

    if len(written := _written(batch)):
        limits = bounds_in(written, decimal).reindex(batch.index)
        signed = _signs(written[matching(written, f"{BOUND}.*")])
        # Beside words alone, nothing says that the number is the limit.
        vague = written.index.difference(limits.dropna().index if imputed else signed.index)
        lacking[vague] = sides[vague].isna()
        sides, also = _agreed([sides, signed], batch.index)
        opposed |= also
        if (differs := (value - limits).abs() > 1e-6 * limits.abs()).any():
            row = differs.idxmax()
            report.remark(
                "{count} censored results have a number other than the limit in their text, as "
                f"in {{example}}. The limit was taken from the {'text' if imputed else 'number'}.",
                int(differs.sum()),
                f"row {row} of {typed.source} ({value[row]:g} and {written[row]!r})",
            )
        value = limits.fillna(value) if imputed else value.fillna(limits)

    lacking = (lacking | (sides.notna() & value.isna())) & ~batch.index.isin(unreadable.index)
    for rows, description, advice in [
        (lacking, "Censored results without a limit", f" ({WITHOUT_LIMIT})"),
        (opposed, "Results marked as both below and above their limit", ""),
    ]:
        if rows.any():
            row = rows.idxmax()
            cell = f"being {written[row][:60]!r} " if row in written.index else ""
            example = f"{cell}in row {row} of {typed.source}{advice}"
            report.problem(description, int(rows.sum()), example)
    value = value.mask(lacking | opposed)
    return value, sides.where(value.notna()), unreadable


def _signs(bounds: pd.Series) -> pd.Series:
    return pd.Series(np.where(matching(bounds, "[<\u2264].*"), BELOW, ABOVE), bounds.index, float)


def _agreed(signs: list[pd.Series], index: pd.Index) -> tuple[pd.Series, pd.Series]:
    """Each row's side, and whether it was given both."""
    stacked = np.array([each.reindex(index).to_numpy(float) for each in signs])
    below, above = (stacked == BELOW).any(axis=0), (stacked == ABOVE).any(axis=0)
    sides = np.select([below, above], [BELOW, ABOVE], np.nan)
    return pd.Series(sides, index), pd.Series(below & above, index)


def _written(batch: pd.DataFrame) -> pd.Series:
    """The texts beside the numbers that speak of a limit."""
    if WRITTEN not in batch:
        return pd.Series([], dtype=TEXT)
    labels = batch[WRITTEN]
    marked = matching(as_text(pd.Series(labels.cat.categories)), NO_LIMIT).to_numpy()
    return labels[marked[labels.cat.codes]].astype(TEXT)


def _flags(typed: Typed, side: str) -> pd.Series:
    if side not in typed.values:
        return pd.Series([], dtype=float)
    labels = typed.values[side].cat
    flags = present(as_text(pd.Series(labels.categories)), [])
    if len(unknown := flags[~flags.isin(list(_FLAGS))]):  # 1 most often means below the limit
        raise SoapError(
            f"{typed.source}, row {(labels.codes == unknown.index[0]).idxmax()}: the column that "
            f"marks censored values holds {unknown.iloc[0]!r}, which does not say on which side of "
            "the limit the value lies. Write '<' or '>' there, or rename the column so that it is "
            f"not the results' name followed by {censoring_name('')!r}."
        )
    sides = flags.astype(object).map(_FLAGS).astype(float)
    return sides.reindex(labels.codes).set_axis(typed.values.index)
