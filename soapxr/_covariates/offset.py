"""The covariates' part of each value, which everything else subtracts first."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.passes import Reducer
from soapxr._types import Array

T = TypeVar("T")


class Offset(NamedTuple):
    basis: Basis
    curves: Array | None  # (spline, term); None without covariates

    def subtract(self, block: Block) -> Block:
        """From values on the fit's scale."""
        from soapxr._kernels.dense import apply

        if self.curves is None or block.terms is None:
            return block
        effects = self.basis.evaluate(block.time, self.curves)
        shift = apply(block.offsets, effects, block.terms[:, :, None])
        if count := block.changes.shape[1]:
            shift[:, 0] += np.einsum("ij,ij->i", effects[:, -count:], block.changes)
        return block.with_values(block.value - shift[:, 0] * self.basis.scale)

    def before(self, reduce: Reducer) -> Reducer:
        """The reducer whose tasks see values less the offset."""
        return lambda task, combine: reduce(partial(self._then, task), combine)

    def _then(self, task: Callable[[Block], T], block: Block) -> T:
        return task(self.subtract(block))
