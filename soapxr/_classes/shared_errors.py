"""What subjects' values say about their scores, where the variables' errors are correlated."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from soapxr._classes.imputation import Imputed, imputed, imputed_rows
from soapxr._core.block import Block
from soapxr._core.interleaved import SITE_SHIFT, VARIABLE, WEIGHTS, by_visit, interleaved, own_sites
from soapxr._core.kalman import Filter, Reads
from soapxr._core.specification import Specification
from soapxr._core.state_space import StateSpace
from soapxr._types import Array

LOADINGS = "loadings"  # a column by row


class _Solved:
    """As `SubjectPosterior` does for one variable, for an interleaved block of residuals."""

    def __init__(self, states: StateSpace, sited: Block) -> None:
        from soapxr._kernels.dense import cross

        weights = sited.columns[WEIGHTS]
        reads = Reads(states.members[sited.columns[VARIABLE]], weights, np.ones(len(weights), bool))
        model = sited.added_noise, states.stationary, states.rates
        self._filtered = Filter(sited.offsets, sited.time, reads, *model)
        columns = np.column_stack([sited.value, sited.columns[LOADINGS]])
        self.solved = self.solve(columns)
        self.gram = cross(sited.offsets, columns, self.solved)

    def solve(self, columns: Array) -> Array:
        return self._filtered.smooth(columns)


def with_shared_errors(
    states: StateSpace,
    variables: Sequence[tuple[Specification, Array]],
    blocks: Sequence[Block],
    noisiness: Array,
    keys: Array | None,
) -> Imputed:
    """`variables` are `Directions.of_each`, and `noisiness` (variable, subject) multiplies R."""
    parts = []
    for (spec, rotation), block, own in zip(variables, blocks, noisiness, strict=True):
        visits = by_visit(spec, block)
        unit = own[visits.owners] ** -0.5
        columns = spec.columns(visits.time, visits.value) * unit[:, None]
        more = {LOADINGS: columns[:, 1:] @ rotation, SITE_SHIFT: visits.columns[SITE_SHIFT] * unit}
        parts.append(visits.with_values(columns[:, 0]).with_columns(**more))
    block = interleaved(parts, [1.0] * len(parts))
    solved, sited = partial(_Solved, states), own_sites(block)
    if imputed_rows(block).any():
        return imputed(solved, 1.0, block, sited, np.ones(block.n_subjects), keys, 0)
    return Imputed.exact(solved(sited).gram)
