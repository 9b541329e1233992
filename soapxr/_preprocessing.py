"""The one step from rows as they were recorded to the values that the likelihood describes.

A fit's passes take it in two halves: the blocks are filtered and transformed once, and each pass
subtracts the offset of that moment.
"""

from typing import NamedTuple

from soapxr._core.block import Block
from soapxr._covariates.offset import Offset
from soapxr._outliers.detector import Reason
from soapxr._outliers.row_filter import RowFilter
from soapxr._types import Array


class Preprocessor(NamedTuple):
    row_filter: RowFilter
    offset: Offset

    def __call__(self, block: Block, mask: Array | None = None) -> Block:
        """The masked rows, by default those that a fit takes, transformed and less the offset."""
        mask = self.row_filter.reasons(block) == Reason.KEPT if mask is None else mask
        return self.offset.subtract(self.row_filter.kept(block, mask))
