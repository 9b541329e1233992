"""The covariates' part of each value, which everything else subtracts first."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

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
        from soapxr._kernels.design import less_effects

        if self.curves is None or block.terms is None:
            return block
        rows, effects = (block.offsets, block.time, block.value), self.curves.T * self.basis.scale
        terms = block.terms, block.changes, self.basis.for_kernels
        return block.with_values(less_effects(*rows, *terms, effects))

    def before(self, reduce: Reducer) -> Reducer:
        """The reducer whose tasks see values less the offset."""
        return lambda task, combine: reduce(partial(self._then, task), combine)

    def _then(self, task: Callable[[Block], T], block: Block) -> T:
        return task(self.subtract(block))
