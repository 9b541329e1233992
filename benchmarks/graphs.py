"""What a scheduler must hold for one pass. Building a pass alone needs soapxr's internals."""

import pickle
from unittest import mock

import dask.array as da
from dask.delayed import Delayed
from measure import timed

import soapxr
from soapxr._cohort.columns import ROWS_PER_CHUNK
from soapxr._core.passes import shrinkage_sums
from soapxr._core.specification import NORMAL
from soapxr._engine.graph import Blocks


class _Built(Exception):
    """Carries the graph out, in place of computing it."""


def _graph_of_a_pass(blocks, spec):
    def stop(delayed, **_):
        raise _Built(delayed.dask)

    try:
        with mock.patch.object(Delayed, "compute", stop):
            shrinkage_sums(blocks, spec, NORMAL)
    except _Built as built:
        return built.args[0]


def billion(_, million):
    spec = soapxr.datasets.simulate(300).soap.fit()._fitted.specification
    ds = soapxr.datasets.simulate(1000 * million, n_observations=(6, 6))
    # Chunked as a store would be, without the generator's own tasks.
    for name in ("time", "value", "row_owner"):
        ds[name].data = da.zeros(ds.sizes["obs"], chunks=ROWS_PER_CHUNK, dtype=ds[name].dtype)
    blocks = Blocks(ds, "value")
    seconds, graph = timed(lambda: _graph_of_a_pass(blocks, spec))
    (layer,) = (layer for name, layer in graph.layers.items() if name.startswith("pass"))
    size = len(pickle.dumps(dict(layer)))
    found = f"{len(blocks.spans):,} blocks, {len(layer):,} tasks, {size / 1e6:.1f} MB"
    yield "a streamed pass over 1,000M subjects, built only", "", f"{found}, {seconds:.1f} s"
