"""A time column that holds the names of visits."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from soapxr._errors import SoapError, listing
from soapxr._input.cells.column import Column
from soapxr._input.cells.keys import loose_key_of
from soapxr._input.cells.numbers import NumberClues
from soapxr._input.cells.table import Table
from soapxr._input.cells.text import distinct, present, read_labels
from soapxr._input.spec import Field


class Visits(Column):
    """A visit is found by its cell or, in a column with value labels, by its label."""

    def __init__(self, field: Field, table: Table) -> None:
        super().__init__(field, table)
        self._unknown: dict[str, None] = {}
        self._times: dict[str, float] = {}
        for name, time in self.spec.visit_times.items():
            if self._times.setdefault(loose_key_of(name), time) != time:
                raise SoapError(f"visit_times gives the visit {name!r} two times.")

    def learn(self, cells: pd.Series) -> None:
        """Names have no conventions to learn."""

    def settle(self, siblings: Iterable[NumberClues]) -> None:
        """The times are always numbers."""

    def read(self, cells: pd.Series) -> tuple[pd.Series, pd.Series]:
        names, codes = distinct(read_labels(cells))
        times = np.array([self._time_of(name) for name in names], float)
        unknown = present(names[np.isnan(times)], self.spec.missing)
        self._unknown |= dict.fromkeys(self._labels.get(name, name) for name in unknown)
        return pd.Series(times[codes], cells.index), cells[np.isin(codes, unknown.index)]

    def _time_of(self, name: str) -> float:
        by_label = self._times.get(loose_key_of(self._labels.get(name, name)), np.nan)
        return self._times.get(loose_key_of(name), by_label)

    def cause(self, cell: object) -> str:
        return f"visit_times lacks {listing(self._unknown, 20)}; add them, or use where"
