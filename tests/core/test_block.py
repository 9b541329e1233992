"""A block's named columns follow their rows."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from soapxr._core.block import Block


@pytest.mark.parametrize(
    "change",
    [
        lambda block: block.take(np.array([2, 0, 2])),
        lambda block: block.keep(block.value > 3).filled(),
        lambda block: block.between((1, 4)),
        lambda block: block.thinned(2),
        lambda block: block.with_sorted_ties(),
        lambda block: block.filled().shuffled(),
        lambda block: Block.join([block.between((2, 4)), block]),
    ],
)
def test_columns_follow_their_rows(change):
    time, value = np.array([0.0, 1, 1, 0, 2, 2, 3, 5]), np.array([4.0, 7, 2, 8, 6, 1, 5, 3])
    block = Block(np.array([0, 3, 3, 7, 8]), time, value).with_columns(limit=value + 100 * time)
    changed = change(block)
    assert not np.array_equal(changed.value, value)
    assert_array_equal(changed.columns["limit"], changed.value + 100 * changed.time)
