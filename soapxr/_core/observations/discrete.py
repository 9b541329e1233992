"""Ordinal values and counts: see docs/methods/families.md. A binary value is a censored one."""

from soapxr._core.block import COUNT, WIDTH, Block
from soapxr._core.observations.censoring import Censoring
from soapxr._types import Array


class Discrete(Censoring):
    """Rows with a WIDTH or a COUNT, whose SIDE is 1. Any other row with a SIDE is censored."""

    def applies(self, block: Block) -> bool:
        return (WIDTH in block.columns or COUNT in block.columns) and super().applies(block)

    def details(self, block: Block) -> tuple[Array, Array]:
        return block.widths, block.events

    def standard_sites(self, block: Block, rows: Array, mean: Array, variance: Array) -> Array:
        from soapxr._kernels.discrete import standard_sites

        found = super().standard_sites(block, rows, mean, variance)
        width, count = block.widths[rows], block.events[rows]
        own = (width > 0) | (count >= 0)
        found[:, own] = standard_sites(width[own], count[own], mean[own], variance[own])[:3]
        return found
