"""Expectation propagation in a time linear in a record's length, LANES subjects at once.

It reaches the sites of `ObservationModel.propagated`, which states the mathematics, but updates
them one after another, which takes far fewer sweeps. Given the scores, the serial terms at a row
follow from a filter over the earlier rows and a message from the later ones. The scores' posterior
takes each change of a site as an update of rank one.

Values are measured from their limits. An exact value is a site of precision EXACT at its limit, and
a row that a lane does not use is a site of no precision.
"""

from typing import Any

import numpy as np

from soapxr._kernels.discrete import standard_site
from soapxr._kernels.elementary import exp_minus, log
from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import LANES, load, splat, sqrt, store, transpose4, where_less
from soapxr._kernels.splines import evaluate_lanes, four_cubics, locate_lanes
from soapxr._types import Array

LONGEST = 8192  # values; the scratch arrays take about 4 kB for each
SWEEPS, SETTLED = 20, 1e-3  # a sweep that moves less, in standard deviations, is the last
EXACT = 1e100
# The second axis of `sites`. Decays come by term, and LATER is the message's precision matrix.
SIDE, PRECISION, SHIFT, OWN_CORRECTION, SCALE, NOISE, DECAY = range(7)
LATER, WIDTH, COUNT, FIELDS = 8, 11, 12, 13
# The first axis of `work`, whose second is the curve. The filter's means come by term.
FILTERED, UNEXPLAINED, SCORES, PUSHED, COVARIANCE = 0, 2, 3, 4, 5
MOVING, MOVED, CORRECTION = range(3)  # the first axis of `lanes`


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
def _discrete(sites: Array, row: int, scratch: Array) -> None:
    """Replace the table's functions in the moving lanes that have an interval or a count."""
    for lane in range(LANES):
        width, count = sites[row, WIDTH, lane], sites[row, COUNT, lane]
        if scratch[5, lane] and (width > 0 or count >= 0):
            found = standard_site(width, count, scratch[3, lane], scratch[4, lane])
            scratch[0, lane], scratch[1, lane], scratch[2, lane] = found


@inline
def _decays(times: Array, rows: int, theta: Any, sites: Array) -> None:
    """From each row to the next."""
    for k in range(2):
        for row in range(rows - 1 if theta[1][k] > 0 else 0):
            lag = (load(times, (row + 1,)) - load(times, (row,))) * theta[2][k]
            lag = where_less(lag, 40.0, where_less(lag, 0.0, 40.0, lag), 40.0)
            store(sites, (row, DECAY + k), exp_minus(lag))


@inline
def _messages(rows: int, theta: Any, curves: Array, sites: Array, later: Array) -> None:
    """What the later rows say of each row's serial terms: a precision, and a shift by curve."""
    variance = theta[1]
    m, n, x = splat(0.0), splat(0.0), splat(0.0)
    for k in range(3):
        store(sites, (rows - 1, LATER + k), m)
    for j in range(later.shape[1]):
        store(later, (rows - 1, j, 0), m)
        store(later, (rows - 1, j, 1), m)
    minor = splat(0.0)  # m n - x^2, which as a difference would lose its digits
    for row in range(rows - 1, 0, -1):
        share = 1.0 / (1.0 + load(sites, (row, PRECISION)) * load(sites, (row, NOISE)))
        own, shift = load(sites, (row, PRECISION)) * share, load(sites, (row, SHIFT)) * share
        minor, m, n, x = minor + own * (m + n - 2.0 * x), m + own, n + own, x + own
        a, b = load(sites, (row - 1, DECAY)), load(sites, (row - 1, DECAY + 1))
        p, q = variance[0] * (1.0 - a * a), variance[1] * (1.0 - b * b)
        unit = 1.0 / (1.0 + m * p + n * q + p * q * minor)
        for j in range(later.shape[1]):
            new = own * load(curves, (row, j)) + shift * (0.0 if j else 1.0)
            u, v = load(later, (row, j, 0)) + new, load(later, (row, j, 1)) + new
            store(later, (row - 1, j, 0), (u + q * (n * u - x * v)) * (a * unit))
            store(later, (row - 1, j, 1), (v + p * (m * v - x * u)) * (b * unit))
        m, n = (m + q * minor) * (a * a * unit), (n + p * minor) * (b * b * unit)
        x, minor = x * (a * b * unit), minor * (a * a * b * b * unit)
        for k, each in enumerate((m, n, x)):
            store(sites, (row - 1, LATER + k), each)


@inline
def _between(row: int, state: Any, curves: Array, sites: Array, later: Array, work: Array) -> Any:
    """The serial terms' variance given the other rows, and what they leave UNEXPLAINED."""
    p, q, c = state
    m, n, x = (
        load(sites, (row, LATER)),
        load(sites, (row, LATER + 1)),
        load(sites, (row, LATER + 2)),
    )
    first, second = 1.0 + p * m + c * x, 1.0 + q * n + c * x
    upper, lower = p * x + c * n, c * m + q * x
    unit = 1.0 / (first * second - upper * lower)
    a, b = (second - lower) * unit, (first - upper) * unit
    u, v = p * a + c * b, c * a + q * b
    for j in range(work.shape[1]):
        known = a * load(work, (FILTERED, j)) + b * load(work, (FILTERED + 1, j))
        known += u * load(later, (row, j, 0)) + v * load(later, (row, j, 1))
        store(work, (UNEXPLAINED, j), load(curves, (row, j)) - known)
    return u + v


@inline
def _advanced(row: int, state: Any, theta: Any, curves: Array, sites: Array, work: Array) -> Any:
    """The filter takes in the row's site, and moves on to the next row."""
    (p, q, c), noise, variance = state, load(sites, (row, NOISE)), theta[1]
    share = 1.0 / (1.0 + load(sites, (row, PRECISION)) * (p + 2.0 * c + q + noise))
    own, shift = load(sites, (row, PRECISION)) * share, load(sites, (row, SHIFT)) * share
    a, b, u, v = load(sites, (row, DECAY)), load(sites, (row, DECAY + 1)), p + c, q + c
    for j in range(work.shape[1]):
        first, second = load(work, (FILTERED, j)), load(work, (FILTERED + 1, j))
        step = own * (load(curves, (row, j)) - first - second) + shift * (0.0 if j else 1.0)
        store(work, (FILTERED, j), a * (first + u * step))
        store(work, (FILTERED + 1, j), b * (second + v * step))
    p, q, c = p - own * u * u - variance[0], q - own * v * v - variance[1], c - own * u * v
    return variance[0] + a * a * p, variance[1] + b * b * q, a * b * c


@inline
def _from_scores(work: Array) -> Any:
    """The mean of the row's measurement, and the part of its variance that the scores make."""
    mean, variance = 0.0 - load(work, (UNEXPLAINED, 0)), splat(0.0)
    for j in range(1, work.shape[1]):
        total = splat(0.0)
        for k in range(1, work.shape[1]):
            total += load(work, (COVARIANCE + max(j, k), min(j, k))) * load(work, (UNEXPLAINED, k))
        store(work, (PUSHED, j), total)
        mean += load(work, (UNEXPLAINED, j)) * load(work, (SCORES, j))
        variance += load(work, (UNEXPLAINED, j)) * total
    return mean, variance


@inline
def _absorb(precision: Any, pull: Any, work: Array) -> None:
    for j in range(1, work.shape[1]):
        own = load(work, (PUSHED, j))
        store(work, (SCORES, j), load(work, (SCORES, j)) + own * pull)
        for k in range(1, j + 1):
            at = COVARIANCE + j, k
            store(work, at, load(work, at) - own * precision * load(work, (PUSHED, k)))


@inline
def _renewed(
    row: int, rest: Any, moments: Any, sites: Array, table: Any, lanes: Array, scratch: Array
) -> Any:
    """Update a site, and give the arguments of `_absorb`. `rest` is its variance given z."""
    mean, spread = moments
    side, old, shift = (
        load(sites, (row, SIDE)),
        load(sites, (row, PRECISION)),
        load(sites, (row, SHIFT)),
    )
    moving = load(lanes, (MOVING,)) * side * side
    share = moving / (1.0 + old * rest)
    seen, pull = old * share, (shift - old * mean) * share
    kept = 1.0 - seen * spread
    cavity = 1.0 / where_less(kept, 1e-9, 1e-9, kept)
    centre, variance = mean - pull * spread * cavity, spread * cavity + rest
    root = 1.0 / sqrt(variance)
    place, ratio, correction = _looked_up(table[0], table[1], side * centre * root, scratch)
    if table[2]:
        for k, each in enumerate((place, ratio, correction, centre, variance, moving)):
            store(scratch, (k,), each)
        _discrete(sites, row, scratch)
        place, ratio, correction = load(scratch, (0,)), load(scratch, (1,)), load(scratch, (2,))
    new, pushed = ratio * root * root, ratio * place * side * root
    share = 1.0 / (1.0 + ratio)
    for k, each in enumerate((new, pushed, correction, new * share)):
        store(
            sites,
            (row, PRECISION + k),
            where_less(moving, 0.5, load(sites, (row, PRECISION + k)), each),
        )
    # How far the measurement's variance and mean move, against those before.
    before = 1.0 / (1.0 + old * variance)
    more = (new - old) * variance * share
    step = (pushed - shift - (new - old) * (centre + shift * variance) * before) * share
    moved = more * more + step * step * variance / before
    store(lanes, (MOVED,), load(lanes, (MOVED,)) + where_less(moving, 0.5, 0.0, moved))
    share = moving / (1.0 + new * rest)
    more = new * share - seen
    unit = 1.0 / (1.0 + more * spread)
    return more * unit, ((pushed - new * mean) * share - pull) * unit


@inline
def _sweep(
    wanted: Array,
    first: bool,
    theta: Any,
    curves: Array,
    sites: Array,
    later: Array,
    work: Array,
    table: Any,
    lanes: Array,
    scratch: Array,
) -> None:
    """Over the `wanted` rows. The `first` only conditions the scores on the exact values."""
    variance = theta[1]
    serial, state = (
        variance[0] + variance[1] > 0,
        (splat(variance[0]), splat(variance[1]), splat(0.0)),
    )
    if serial and not first:
        _messages(len(wanted), theta, curves, sites, later)
    for j in range(work.shape[1]):
        store(work, (FILTERED, j), splat(0.0))
        store(work, (FILTERED + 1, j), splat(0.0))
    for row in range(len(wanted)):
        if first or wanted[row]:
            noise = load(sites, (row, NOISE))
            if serial and not first:
                rest = noise + _between(row, state, curves, sites, later, work)
            else:
                rest = noise + state[0] + state[1] + 2.0 * state[2]
                for j in range(work.shape[1]):
                    known = load(work, (FILTERED, j)) + load(work, (FILTERED + 1, j))
                    store(work, (UNEXPLAINED, j), load(curves, (row, j)) - known)
            moments = _from_scores(work)
            if first:
                own = load(sites, (row, PRECISION))
                precision = own / (1.0 + own * (rest + moments[1]))
                pull = 0.0 - precision * moments[0]
            else:
                precision, pull = _renewed(row, rest, moments, sites, table, lanes, scratch)
            _absorb(precision, pull, work)
        if serial:
            state = _advanced(row, state, theta, curves, sites, work)


@kernel
def censored_order(offsets: Array, side: Array) -> tuple[Array, Array]:
    """The records to take, like lengths and shares together; and everyone's censored count."""
    counts, order, done = np.zeros(len(offsets) - 1, np.int64), np.empty(len(offsets), np.int64), 0
    keys, place = np.zeros(4096, np.int64), np.zeros(1024, np.int64)
    for low in range(0, len(counts), len(keys)):
        place[:] = 0
        for i in range(low, min(low + len(keys), len(counts))):
            for row in range(offsets[i], offsets[i + 1]):
                counts[i] += side[row] != 0
            size, key = offsets[i + 1] - offsets[i], 0
            if counts[i] and size <= LONGEST:
                key = 8 * min(size, 1 + int(8 * np.log2(size))) + 8 * (counts[i] - 1) // size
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
def settle_sites(
    offsets: Array,
    time: Array,
    side: Array,
    width: Array,
    count: Array,
    order: Array,
    counts: Array,
    origin: float,
    rate: float,
    left: Array,
    cubics: Array,
    size: int,
    scale: float,
    theta: tuple[float, Array, Array],
    course: Array,
    table: Array,
    grid: tuple[float, float],
    value: Array,
    added: Array,
    correction: Array,
) -> None:
    """Put the sites in `value`, in place of the limits, and in `added`; fill `correction`.

    If `course` has rows, it is each row's factor on the noise. `table` and `grid` are those
    of `_core.observations.censoring.site_table`. `width` and `count` are the columns of discrete
    values, or empty.
    """
    most = 1
    for subject in order:
        most = max(most, offsets[subject + 1] - offsets[subject])
    curves, later = np.zeros((most, cubics.shape[2], LANES)), np.zeros((most, size, 2, LANES))
    times, values, xs = np.zeros((most, LANES)), np.zeros((most, LANES)), np.zeros((most, LANES))
    spans, sites = np.zeros((most, LANES), np.uint32), np.zeros((most, FIELDS, LANES))
    work, wanted = np.zeros((COVARIANCE + size, size, LANES)), np.zeros(most, np.int64)
    lanes, scratch = np.zeros((3, LANES)), np.zeros((6, LANES))
    functions = table, grid, len(width) > 0

    for done in range(0, len(order), LANES):
        batch = order[done : done + LANES]
        rows: Any = np.int64(0)  # a literal 0 would have every helper compiled twice
        for subject in batch:
            rows = max(rows, offsets[subject + 1] - offsets[subject])
        for row in range(rows):
            wanted[row] = 0  # the lanes in which it is censored, as bits
            for k in range(DECAY):
                store(sites, (row, k), splat(1.0 if k >= SCALE else 0.0))
        several = 0
        for lane, subject in enumerate(batch):
            several |= (counts[subject] > 1) << lane
            for row in range(offsets[subject + 1] - offsets[subject]):
                source = np.uint64(offsets[subject] + row)
                times[row, lane], values[row, lane] = time[source], value[source]
                sites[row, SIDE, lane] = side[source]
                sites[row, NOISE, lane] = theta[0] * (course[source] if len(course) else 1.0)
                sites[row, PRECISION, lane] = EXACT * (side[source] == 0)
                if len(width):
                    sites[row, WIDTH, lane], sites[row, COUNT, lane] = width[source], count[source]
                wanted[row] |= (side[source] != 0) << lane
        for j in range(size):
            store(work, (SCORES, j), splat(0.0))
            for k in range(size):
                store(work, (COVARIANCE + j, k), splat(1.0 if j == k else 0.0))

        locate_lanes(times, rows, origin, rate, left, spans, xs)
        evaluate_lanes(cubics, spans, xs, values, 1 / scale, rows, curves)
        _decays(times, rows, theta, sites)
        store(lanes, (MOVING,), splat(1.0))
        for sweep in range(1 + SWEEPS):
            store(lanes, (MOVED,), splat(0.0))
            _sweep(
                wanted[:rows], sweep == 0, theta, curves, sites, later, work, functions, lanes,
                scratch,
            )  # fmt: skip
            if sweep:
                for lane in range(LANES):  # one site is exact at once
                    several &= ~((lanes[MOVED, lane] < SETTLED**2) << lane)
                    lanes[MOVING, lane] = several >> lane & 1
                if not several:
                    break
                for row in range(rows):
                    wanted[row] &= several
        total = splat(0.0)
        for row in range(rows):
            total += load(sites, (row, OWN_CORRECTION)) + log(load(sites, (row, SCALE)))
        store(lanes, (CORRECTION,), total)
        for lane, subject in enumerate(batch):
            correction[subject] = lanes[CORRECTION, lane]
            for row in range(offsets[subject + 1] - offsets[subject]):
                source = np.uint64(offsets[subject] + row)
                if side[source]:
                    added[source] = variance = 1 / sites[row, PRECISION, lane]
                    value[source] += scale * sites[row, SHIFT, lane] * variance
