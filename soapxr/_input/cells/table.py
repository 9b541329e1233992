"""A source's cells as it stores them, whatever its format."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pandas as pd

from soapxr._input.cells.encodings import Decoder
from soapxr._input.cells.parts import plain
from soapxr._input.cells.text import read_labels
from soapxr._input.spec import Field, Spec

Batches = Callable[[], Iterator[pd.DataFrame]]


@dataclass
class Table:
    """Batches of the fields that were found, indexed by the row number a user would see."""

    name: str
    spec: Spec
    fields: dict[str, Field]  # that were asked for
    header: Sequence[Any]
    found: Sequence[str]
    batches: Batches
    untyped: bool = False  # ids are text only because the format has no types
    semicolons: bool = False  # a sign of decimal commas
    dated: bool = False  # its times are dates, so a year alone is no number
    by_form: bool = False  # a row may be that of another form, with none of the fields
    value_labels: Mapping[Hashable, Mapping[str, str]] = field(default_factory=dict)  # by column
    unfiltered: Batches | None = None  # if `batches` leaves out rows

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder.of(self.name, self.spec.encoding)

    def plain(self, cells: pd.Series) -> pd.Series:
        return plain(cells, self._decoder)

    def labels(self, batch: pd.DataFrame, name: str) -> pd.Series:
        """A field's cells as categorical text."""
        cells, asked = batch[name], self.fields[name]
        stored = cells.cat.categories if isinstance(cells.dtype, pd.CategoricalDtype) else cells
        if stored.dtype == object or isinstance(cells.dtype, pd.ArrowDtype):
            cells = self.plain(cells)
        labels = read_labels(cells)
        return asked.spelling(labels, asked.column, self.name) if asked.spelling else labels

    def only(self, choose: Callable[[pd.DataFrame, bool], pd.DataFrame]) -> Table:
        """The rows that `choose` leaves, before any other cell is read.

        A table is read more than once, so `choose` is told whether a batch is new to it.
        """
        seen = set()

        def batches() -> Iterator[pd.DataFrame]:
            for batch in filter(len, self.batches()):
                new = batch.index[0] not in seen
                seen.add(batch.index[0])
                yield choose(batch, new)

        return replace(self, batches=batches, unfiltered=self.unfiltered or self.batches)


Opener = Callable[[dict[str, Field]], Table]
