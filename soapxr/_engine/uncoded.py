"""Covariates that change over time, carried to each value as they were recorded."""

from typing import NamedTuple

import numpy as np

from soapxr._cohort.labels import as_labels
from soapxr._core.block import Block
from soapxr._core.varying import in_force
from soapxr._engine.load import SubjectColumns
from soapxr._types import Array


def is_recorded(column: Array) -> Array:
    return np.isfinite(column) if column.dtype.kind in "fiub" else as_labels(column)[0] >= 0


class Uncoded(NamedTuple):
    """A design whose blocks have the column `key(name)`, and "known" where a row has them all."""

    varying_names: list[str]
    constant: SubjectColumns | None = None

    @staticmethod
    def key(name: str) -> str:
        return f"covariate {name}"

    @staticmethod
    def own_record(name: str) -> str:
        """The column that marks the rows to which nothing was carried."""
        return f"recorded {name}"

    @property
    def names(self) -> list[str]:
        return self.constant.names if self.constant else []

    @property
    def terms(self) -> list[str]:
        return (self.constant.terms if self.constant else []) + self.varying_names

    def encode(self, columns: list[Array], needed: Array) -> tuple[dict[str, Array], Array]:
        assert self.constant is not None
        return self.constant.encode(columns, needed)

    def encode_rows(
        self, block: Block, rows: Array | slice, every: Block, everyone: bool
    ) -> tuple[Block, Array, Array]:
        known, columns = np.ones(len(block.time), bool), {}
        for name, column in zip(self.varying_names, every.columns.values(), strict=True):
            if not (recorded := is_recorded(column)).all():
                sources = in_force(every, recorded)
                known &= (sources >= 0)[rows]
                column = np.where(sources >= 0, column[sources], column)
            columns[self.key(name)], columns[self.own_record(name)] = column[rows], recorded[rows]
        block = block.with_columns(**columns, known=known)
        return block, np.ones(len(known), bool), np.zeros(block.n_subjects, bool)
