"""Several variables as one block, which has a row for each variable's visit, in time order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soapxr._core.block import ADDED_NOISE, CHANGES, COUNT, SIDE, WIDTH, Block
from soapxr._core.posterior import with_sites
from soapxr._core.specification import Specification
from soapxr._types import Array

# Columns by row.
VARIABLE = "variable"
TERMS = "terms"  # the subject's `terms`, which can differ between variables
CELL = "cell"  # see `Variances`
WEIGHTS = "weights"  # (row, 3): its two serial terms and its noise, as multiples of the usual ones
SITE_SHIFT, SITE_NOISE = "site_shift", "site_noise"  # the site that its own variable gives it
SCATTER, SCATTER_DF = "scatter", "scatter_df"  # the sum of squares among its replicates


def visit_sites(sited: Block, noise: Array) -> tuple[Block, Array, Array]:
    """The mean of each visit's replicates, their number, and the mean's added noise.

    `noise` is the variance of each row's error.
    """
    means, counts = sited.visit_means()
    added = np.zeros(len(counts))
    if len(sited.added_noise):
        starts, weights = np.cumsum(counts) - counts, 1 / (noise + sited.added_noise)
        total = np.add.reduceat(weights, starts)
        means = means.with_values(np.add.reduceat(weights * sited.value, starts) / total)
        added = np.maximum(1 / total - noise[starts] / counts, 0)
    return means, counts, added


def by_visit(spec: Specification, block: Block) -> Block:
    """One variable's preprocessed rows. Only a value without replicates stays censored."""
    own = spec.variances_of(block)
    means, counts, added = visit_sites(with_sites(spec, block)[0], spec.residual.noise * own.noise)
    starts, serial = np.cumsum(counts) - counts, own.serial[means.owners]
    visit, scale = np.repeat(np.arange(len(counts)), counts), spec.basis.scale
    sides, exact = means.sides * (counts == 1), np.bincount(visit, block.sides != 0) == 0
    value = np.where(sides, block.value[starts], means.value)
    columns = {
        SIDE: sides.astype(np.int8),
        WIDTH: block.widths[starts] * (counts == 1),
        COUNT: np.where(counts == 1, block.events[starts], -1),
        CHANGES: means.changes,
        CELL: own.cells[means.owners],
        WEIGHTS: np.sqrt(np.column_stack([serial, serial, own.noise[starts] / counts])),
        SITE_SHIFT: (means.value - value) / scale,
        SITE_NOISE: added,
        SCATTER: exact
        * np.bincount(visit, ((block.value - value[visit]) / scale) ** 2 / own.noise),
        SCATTER_DF: exact * (counts - 1),
    }
    return replace(means, value=value, columns=columns, records=None)


def interleaved(blocks: Sequence[Block], scales: Sequence[float]) -> Block:
    """From blocks `by_visit` of the same subjects. Values are in the fits' units."""
    owners = np.concatenate([block.owners for block in blocks])
    time = np.concatenate([block.time for block in blocks])
    order = np.lexsort((time, owners))
    columns = {k: np.concatenate([b.columns[k] for b in blocks]) for k in blocks[0].columns}
    columns[VARIABLE] = np.repeat(np.arange(len(blocks)), [len(block.time) for block in blocks])
    if blocks[0].terms is not None:
        columns[TERMS] = np.vstack([np.asarray(block.terms)[block.owners] for block in blocks])
    value = np.concatenate([b.value / scale for b, scale in zip(blocks, scales, strict=True)])
    return replace(
        blocks[0],
        offsets=np.sum([block.offsets for block in blocks], axis=0),
        time=time[order],
        value=value[order],
        columns={name: column[order] for name, column in columns.items()},
    )


def own_rows(block: Block, variable: int, scale: float) -> Block:
    """One variable's visits, on its fit's scale."""
    own = block.keep(block.columns[VARIABLE] == variable)
    terms = None if own.terms is None else own.terms.copy()
    if terms is not None:
        terms[own.owners] = own.columns[TERMS]
    columns = {name: own.columns[name] for name in (SIDE, CHANGES)}
    return replace(own, value=own.value * scale, terms=terms, columns=columns)


def own_sites(block: Block) -> Block:
    """With the sites that each variable's own values give."""
    sited = block.with_values(block.value + block.columns[SITE_SHIFT])
    return sited.with_columns(**{ADDED_NOISE: block.columns[SITE_NOISE]})
