"""The rows of a lazy result in another order, by a graph that grows as n log n.

Indexing would join every chunk to every other. Here rows travel through a butterfly network: each
stage puts one digit of the number of a row's final chunk in place.
"""

import math
from functools import partial

import dask.array as da
import numpy as np

from soapxr._engine.layers import Layer
from soapxr._types import Array

MOST_INPUTS = 8  # of one task
Rows = tuple[Array, Array]  # their final positions, and the rows


def reordered(result: da.Array, order: Array, length: int) -> da.Array:
    """result[order], in chunks of so many rows."""
    result, final = result.rechunk((length, -1)), np.argsort(order)
    count, width = result.numblocks[0], result.shape[1]
    stages = max(math.ceil(math.log(count, MOST_INPUTS) - 1e-9), 1)
    base = math.ceil(count ** (1 / stages) - 1e-9)
    layer = Layer("label", _labelled)
    for k in range(count):
        layer.add(final[k * length : (k + 1) * length], layer.block(result, k, 0))
    places = list(range(count))  # where in the network each task of the last stage stands
    for unit in (base**stage for stage in range(stages)):
        stage, inputs = layer.stage(), dict[int, list[int]]()
        for k, place in enumerate(places):
            for digit in range(base):
                inputs.setdefault(place + (digit - place // unit % base) * unit, []).append(k)
        # No row is bound for a place whose settled digits already lie beyond the last chunk.
        places = sorted(place for place in inputs if place % (unit * base) < count)
        layer = Layer("shuffle", partial(_gathered, length * unit, base))
        for place in places:
            layer.add(place // unit % base, *(layer.block(stage, k) for k in inputs[place]))
    stage, layer = layer.stage(), Layer("reorder", _sorted)
    for k in range(count):
        layer.add(layer.block(stage, k), trailing=(0,))
    return layer.array(result.chunks[0], width)


def _labelled(positions: Array, rows: Array) -> Rows:
    return positions, rows


def _gathered(unit: int, base: int, digit: int, *parts: Rows) -> Rows:
    picked = [(at[ours], rows[ours]) for at, rows in parts for ours in [at // unit % base == digit]]
    positions, rows = map(np.concatenate, zip(*picked, strict=True))
    return positions, rows


def _sorted(part: Rows) -> Array:
    return np.asarray(part[1][np.argsort(part[0])])
