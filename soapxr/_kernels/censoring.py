"""Expectation propagation for short records, LANES subjects per vector operation.

It reaches the sites of `ObservationModel.propagated`, which states the mathematics. Each
subject's censored values are conditioned on its exact ones in a dense matrix, and their sites are
then updated one after another, which takes far fewer sweeps than updating them all at once.
"""

from typing import Any

import numpy as np

from soapxr._kernels.elementary import exp_minus, log
from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import LANES, load, splat, sqrt, store, transpose4, where_less
from soapxr._kernels.splines import evaluate_lanes, four_cubics, locate_lanes
from soapxr._types import Array

SHORT = 200  # values; the cost of a subject grows with the cube of their number
SWEEPS, SETTLED = 20, 1e-3  # a sweep that moves less, in standard deviations, is the last
# The first axis of `lanes`, and the second of `sites`.
MOVING, CORRECTION = 0, 1
SIDE, PRECISION, SHIFT, OWN_CORRECTION, SCALE, COLUMN = range(6)


@inline
def _looked_up(table: Array, grid: tuple[float, float], z: Any, scratch: Array) -> Any:
    """The table's four functions of z, which are cubics on cells of an even grid."""
    position, last = (z - grid[0]) * grid[1], len(table) - 1e-9
    position = where_less(position, last, where_less(position, 0.0, 0.0, position), last)
    store(scratch, (0,), position)
    for at in range(0, LANES, 4):
        x = scratch[0, at], scratch[0, at + 1], scratch[0, at + 2], scratch[0, at + 3]
        found = transpose4(
            (
                four_cubics(table, np.uint32(x[0]), 0, x[0] - np.uint32(x[0])),
                four_cubics(table, np.uint32(x[1]), 0, x[1] - np.uint32(x[1])),
                four_cubics(table, np.uint32(x[2]), 0, x[2] - np.uint32(x[2])),
                four_cubics(table, np.uint32(x[3]), 0, x[3] - np.uint32(x[3])),
            )
        )
        for k in range(3):
            store(scratch, (k, at), found[k])
    return load(scratch, (0,)), load(scratch, (1,)), load(scratch, (2,))


@inline
def _covariance(
    rows: int, size: int, curves: Array, times: Array, used: Array, theta: Any, V: Array
) -> None:
    """The lower triangle. A row that a lane does not use stands alone."""
    noise, variance, rate = theta
    for i in range(rows):
        for j in range(i + 1):
            total, gap = splat(0.0), load(times, (i,)) - load(times, (j,))
            for k in range(1, size):
                total += load(curves, (i, k)) * load(curves, (j, k))
            for k in range(2):
                if variance[k] > 0:
                    lag = where_less(gap, 0.0, 0.0 - gap, gap) * rate[k]
                    total += variance[k] * exp_minus(where_less(lag, 40.0, lag, 40.0))
            store(V, (i, j), total * load(used, (i,)) * load(used, (j,)) + noise * (i == j))


@inline
def _conditioned(exact: int, rows: int, curves: Array, V: Array) -> None:
    """Leave in the later rows their covariance and their residual given the exact ones."""
    for p in range(exact):
        inverse = 1.0 / load(V, (p, p))
        for i in range(p + 1, rows):
            gain = load(V, (i, p)) * inverse
            store(curves, (i, 0), load(curves, (i, 0)) - gain * load(curves, (p, 0)))
            for j in range(p + 1, i + 1):
                store(V, (i, j), load(V, (i, j)) - gain * load(V, (j, p)))


@inline
def _sweep(
    exact: int,
    rows: int,
    curves: Array,
    V: Array,
    sites: Array,
    table: Array,
    grid: tuple[float, float],
    lanes: Array,
    scratch: Array,
) -> None:
    """Values are measured from their limits, so the mean of one is minus its residual."""
    moved = splat(0.0)
    for p in range(exact, rows):
        side = load(sites, (p, SIDE))
        old, shift = load(sites, (p, PRECISION)), load(sites, (p, SHIFT))
        variance, mean = load(V, (p, p)), 0.0 - load(curves, (p, 0))
        cavity = 1.0 / variance - old
        cavity = where_less(cavity, 1e-9 * old, 1e-9 * old, cavity)
        root, centre = sqrt(cavity), (mean / variance - shift) / cavity
        place, ratio, correction = _looked_up(table, grid, side * centre * root, scratch)
        moving = load(lanes, (MOVING,)) * side * side
        more = (ratio * cavity - old) * moving
        pushed = (ratio * place * side * root - shift) * moving
        store(sites, (p, PRECISION), old + more)
        store(sites, (p, SHIFT), shift + pushed)
        for k, new in ((OWN_CORRECTION, correction), (SCALE, cavity * ratio / (1.0 + ratio))):
            store(sites, (p, k), where_less(moving, 0.5, load(sites, (p, k)), new))
        unit = 1.0 / (1.0 + more * variance)
        more, pushed = more * unit, (pushed - more * mean) * unit
        moved += (more * more * variance + pushed * pushed) * variance
        for i in range(exact, rows):
            store(sites, (i, COLUMN), load(V, (max(i, p), min(i, p))))
        for i in range(exact, rows):
            own = load(sites, (i, COLUMN))
            store(curves, (i, 0), load(curves, (i, 0)) - own * pushed)
            for j in range(exact, i + 1):
                store(V, (i, j), load(V, (i, j)) - own * more * load(sites, (j, COLUMN)))
    store(lanes, (MOVING,), where_less(moved, SETTLED**2, 0.0, 1.0))


@kernel
def censored_order(offsets: Array, side: Array) -> tuple[Array, Array]:
    """The short records with censored values, like counts together; and everyone's such count."""
    counts, order, done = np.zeros(len(offsets) - 1, np.int64), np.empty(len(offsets), np.int64), 0
    keys, place = np.zeros(4096, np.int64), np.zeros(1024, np.int64)
    for low in range(0, len(counts), len(keys)):
        place[:] = 0
        for i in range(low, min(low + len(keys), len(counts))):
            for row in range(offsets[i], offsets[i + 1]):
                counts[i] += side[row] != 0
            size, key = offsets[i + 1] - offsets[i], 0
            if counts[i] and size <= SHORT:
                exact = size - counts[i]
                key = 32 * min(counts[i], 14 + counts[i] // 12) + min(exact, 14 + exact // 12)
            keys[i - low] = key
            place[key] += 1
        for key in range(1, len(place)):
            place[key], done = done, done + place[key]
        for i in range(low, min(low + len(keys), len(counts))):
            key = keys[i - low]
            if key > 0:
                order[place[key]] = i
                place[key] += 1
    return order[:done], counts


@kernel
def short_sites(
    offsets: Array,
    time: Array,
    side: Array,
    order: Array,
    counts: Array,
    origin: float,
    rate: float,
    left: Array,
    cubics: Array,
    size: int,
    scale: float,
    theta: tuple[float, Array, Array],
    table: Array,
    grid: tuple[float, float],
    value: Array,
    added: Array,
    correction: Array,
) -> None:
    """Put the sites in `value`, in place of the limits, and in `added`; fill `correction`.

    `table` and `grid` are those of `_core.observations.censoring.site_table`.
    """
    most = 1
    for subject in order:
        most = max(most, 2 * (offsets[subject + 1] - offsets[subject]))
    curves, V = np.zeros((most, cubics.shape[2], LANES)), np.empty((most, most, LANES))
    times, values, xs = np.zeros((most, LANES)), np.zeros((most, LANES)), np.zeros((most, LANES))
    used, spans = np.zeros((most, LANES)), np.zeros((most, LANES), np.uint32)
    sources, sites = np.zeros((most, LANES), np.int64), np.zeros((most, COLUMN + 1, LANES))
    lanes, scratch = np.zeros((2, LANES)), np.zeros((3, LANES))

    for done in range(0, len(order), LANES):
        batch = order[done : done + LANES]
        exact: Any = np.int64(0)  # a literal 0 would have every helper compiled twice
        censored = 0
        for subject in batch:
            exact = max(exact, offsets[subject + 1] - offsets[subject] - counts[subject])
            censored = max(censored, counts[subject])
        rows = exact + censored
        for row in range(rows):
            store(used, (row,), splat(0.0))
            for k in range(COLUMN):
                store(sites, (row, k), splat(1.0 if k == SCALE else 0.0))
        for lane, subject in enumerate(batch):
            first, second = 0, exact
            for source in range(offsets[subject], offsets[subject + 1]):
                row = second if side[source] else first
                first, second = first + (side[source] == 0), second + (side[source] != 0)
                times[row, lane], values[row, lane] = time[source], value[source]
                used[row, lane], sources[row, lane] = 1.0, source
                sites[row, SIDE, lane] = side[source]

        locate_lanes(times, rows, origin, rate, left, spans, xs)
        evaluate_lanes(cubics, spans, xs, values, 1 / scale, rows, curves)
        _covariance(rows, size, curves, times, used, theta, V)
        _conditioned(exact, rows, curves, V)
        store(lanes, (MOVING,), splat(1.0))
        for _ in range(SWEEPS if censored > 1 else 1):
            _sweep(exact, rows, curves, V, sites, table, grid, lanes, scratch)
            moving = 0.0
            for lane in range(LANES):
                moving += lanes[MOVING, lane]
            if not moving:
                break
        total = splat(0.0)
        for row in range(exact, rows):
            total += load(sites, (row, OWN_CORRECTION)) + log(load(sites, (row, SCALE)))
        store(lanes, (CORRECTION,), total)
        for lane, subject in enumerate(batch):
            correction[subject] = lanes[CORRECTION, lane]
            for row in range(exact, exact + counts[subject]):
                added[sources[row, lane]] = variance = 1 / sites[row, PRECISION, lane]
                value[sources[row, lane]] += scale * sites[row, SHIFT, lane] * variance
