"""What a whole reading turned out to hold, so that every part of it is built alike."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from soapxr._cohort.compound_ids import PART
from soapxr._cohort.roles import ROLE, TIME_VARYING
from soapxr._cohort.timescale import TimeScale
from soapxr._errors import SoapError
from soapxr._input.cells.numbers import parse_numbers
from soapxr._input.cells.text import TEXT, as_text
from soapxr._input.rows import clock, compound
from soapxr._input.rows.choice import Tests
from soapxr._input.rows.levels import codes_of_variable, levels_of, reconcile_kinds
from soapxr._input.rows.report import ZONED, Report
from soapxr._input.spec import AS_TEXT, FAULT, LISTED, MARK, VALUE, VARIABLE, Spec
from soapxr._types import Array

_DTYPES = {
    "text": TEXT,
    "numbers": "float64",
    "dates": "datetime64[ns]",
    ZONED: "datetime64[ns, UTC]",
    "durations": "timedelta64[ns]",
}


class Shape(NamedTuple):
    spec: Spec
    listed: tuple[str, ...]  # the constants that come from a subject table
    dtypes: dict[str, str]  # of the rows' columns
    variables: dict[str, str | None]  # and their units
    attrs: dict[str, dict[str, Any]]  # of the covariates and the variables
    scale: TimeScale
    late: dict[
        str, tuple[float, float]
    ]  # by variable, the factor and offset for texts that name no unit
    id_columns: dict[str, str]  # and their dtypes, if the ids are made of several

    @classmethod
    def of(cls, spec: Spec, listed: tuple[str, ...], report: Report) -> "Shape":
        reconcile_kinds(spec, report)
        variables = Tests(spec).settle(report) if spec.long else dict.fromkeys(spec.measures)
        late = Tests(spec).late_factors(report) if spec.long else {}
        report.check(spec)
        kinds, attrs = dict(report.kinds.keys()), levels_of(spec, report)
        for name in spec.time_varying:
            if kinds.get(name, "numbers") not in ("numbers", "text"):
                raise SoapError(
                    f"The time-varying covariate {name} holds {kinds[name]}. Turn it into a "
                    "number, or list it under categories if these are levels."
                )
            units = {"units": unit} if (unit := variables.pop(name, None)) else {}
            attrs[name] = attrs.get(name, {}) | units | {ROLE: TIME_VARYING}
        for name in variables:
            own = name if spec.variable_column or not spec.long else str(spec.values[0])
            attrs[name] = codes_of_variable(own, spec, report)
        report.require_rows("time" in kinds and (bool(variables) or not spec.values))
        names = ["time", *spec.measures, *spec.sides.values(), *spec.constants, *spec.time_varying]
        dtypes = {name: _DTYPES[kinds.get(name, "numbers")] for name in names}
        for name in ["subject", *spec.constants]:
            types = {kind for field, kind in report.types if field == name}
            if name == "subject":
                dtypes[name] = TEXT if "O" in types else "float64" if "f" in types else "int64"
            elif types in ({"i"}, {"b"}):
                dtypes[name] = "Int64" if "i" in types else "boolean"
        dtypes |= {FAULT: TEXT} if FAULT in kinds else {}
        dtypes |= {MARK: "float32"} if MARK in kinds else {}
        dtypes |= {LISTED: "boolean"} if listed else {}
        dtypes |= {VARIABLE: "int32"} if spec.long else {}
        scale = clock.scale_of(kinds["time"], spec)
        spec = replace(spec, window=clock.local_window(scale, spec))
        parts = compound.dtypes_of(list(map(str, spec.id_columns)), report)
        for k, name in enumerate(parts):  # numbers that name subjects are no quantities
            levels: dict[str, Any] = {} if spec.categories.get(name) is False else {"levels": []}
            attrs[name] = levels | attrs.get(name, {}) | {PART: k}
        return cls(spec, listed, dtypes, variables, attrs, scale, late, parts)

    def conformed(self, batch: pd.DataFrame) -> pd.DataFrame:
        """Every column, as the kind that it has in the whole reading."""
        batch = self._converted(batch) if self.late and AS_TEXT in batch else batch
        columns: dict[str, Any] = {}
        for name, dtype in self.dtypes.items():
            if name == VARIABLE:
                columns[name] = self._places(batch)
            elif name == "subject" and name in batch:
                columns[name] = self.ids(batch[name])
            elif name not in batch:
                columns[name] = pd.Series(index=batch.index, dtype=dtype)
            else:
                columns[name] = _as_kind(batch[name], dtype)
        return pd.DataFrame(columns, batch.index, copy=False)

    def _converted(self, batch: pd.DataFrame) -> pd.DataFrame:
        """A row whose unit is not wanted loses its time, and then only describes its subject."""
        factor, offset = (
            batch[VARIABLE]
            .astype(object)
            .map({name: x[k] for name, x in self.late.items()})
            .astype(float)
            .where(batch[AS_TEXT], usual)
            for k, usual in enumerate((1.0, 0.0))
        )
        numbers = {
            name: batch[name] * factor + offset for name in (VALUE, *self.late) if name in batch
        }
        sides = {x: batch[x] * np.sign(factor) for x in self.spec.sides.values() if x in batch}
        return batch.assign(**numbers, **sides, time=batch["time"].where(factor.notna()))

    def ids(self, ids: pd.Series) -> pd.Series:
        dtype = self.dtypes["subject"]
        return as_text(ids) if dtype == TEXT and ids.dtype.kind != "O" else ids.astype(dtype)

    def _places(self, batch: pd.DataFrame) -> Array:
        """Each row's variable by its place; -1 for a row that only describes its subject."""
        if VARIABLE not in batch:
            return np.full(len(batch), -1, np.int32)
        names = batch[VARIABLE].cat
        places = pd.Index(list(self.variables)).get_indexer(names.categories)
        return np.asarray(places[names.codes].astype(np.int32))


def _as_kind(cells: pd.Series, dtype: str) -> pd.Series:
    if (dtype == TEXT) == (cells.dtype == TEXT):
        return cells if cells.dtype == dtype else cells.astype(dtype)
    if dtype == TEXT:
        return as_text(cells.dropna()).reindex(cells.index)
    return (
        parse_numbers(as_text(cells), ".").dropna().astype(dtype).reindex(cells.index)
    )  # numerals
