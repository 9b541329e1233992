"""What Dask is told: the order of results, the size of graphs and the weight of blocks."""

import dask.array as da
import numpy as np
import pytest
from dask.sizeof import sizeof

from soapxr._engine.graph import Blocks
from soapxr._engine.shuffle import reordered


@pytest.mark.parametrize("chunks", [1, 2, 8, 9, 31, 65, 100])
def test_a_reordering_equals_indexing(chunks):
    rng = np.random.default_rng(chunks)
    rows, order = rng.random((5 * chunks - 2, 3)), rng.permutation(5 * chunks - 2)
    found = reordered(da.from_array(rows, (7, 3)), order, 5)
    assert found.chunks[0][:-1] == (5,) * (chunks - 1)
    assert np.array_equal(found.compute(scheduler="synchronous"), rows[order])


def test_the_graph_of_a_reordering_grows_almost_linearly():
    def size(n):
        graph = reordered(
            da.zeros((n, 1), chunks=2), np.random.default_rng(0).permutation(n), 2
        ).dask
        return sum(1 + len(needs) for needs in graph.get_all_dependencies().values())

    assert size(2000) < 16 * size(200)


def test_a_block_weighs_what_it_holds(cohort):
    found = Blocks(cohort, None).reduce_loaded(sizeof, sum)
    assert found == pytest.approx(16 * cohort.sizes["obs"] + 8 * cohort.sizes["subject"], rel=0.05)
