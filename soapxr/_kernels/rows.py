"""Row bookkeeping for blocks."""

import numpy as np

from soapxr._kernels.jit import kernel
from soapxr._types import Array

WINDOW = 2048  # subjects are regrouped only this far, so that reads stay in cache
LONG = 512  # subjects with more values would leave the lanes of the vector kernel idle
MIX = np.uint64(0x9E3779B97F4A7C15)


@kernel
def inspect_rows(
    start: Array, size: Array, owner: Array, base: int, time: Array, value: Array
) -> tuple[Array, int, int, int, bool, int]:
    """Offsets of the subjects' present values; the first subject (or -1) with another's row, with a
    bad time and with an infinite value; whether each subject's times are in order; and a checksum.
    """
    offsets = np.zeros(len(start) + 1, np.int64)
    misplaced = bad_time = infinite = -1
    ordered, kept, checksum = True, 0, np.uint64(0)
    time_bits, value_bits = time.view(np.uint64), value.view(np.uint64)
    for subject in range(len(start) - 1, -1, -1):
        previous, kept = -np.inf, 0
        for row in range(start[subject] - base, start[subject] - base + size[subject]):
            at = np.uint64(row)
            if len(owner) and owner[at] != start[subject] + size[subject]:
                misplaced = subject
            if not np.isfinite(time[at]):
                bad_time = subject
            if np.isinf(value[at]):
                infinite = subject
            ordered &= time[at] >= previous
            previous = time[at]
            mixed = (time_bits[at] ^ at) * MIX + value_bits[at]
            checksum += (mixed ^ (mixed >> np.uint64(32))) * MIX
            kept += not np.isnan(value[at])
        offsets[subject + 1] = kept
    for subject in range(len(start)):
        offsets[subject + 1] += offsets[subject]
    return offsets, misplaced, bad_time, infinite, ordered, checksum  # type: ignore[return-value]


@kernel
def group_by_count(offsets: Array) -> Array:
    """The subjects with 1 to LONG values, counting-sorted by how many within each window."""
    subjects = len(offsets) - 1
    order, place, done = np.empty(subjects, np.int32), np.zeros(LONG + 2, np.int64), 0
    for low in range(0, subjects, WINDOW):
        high = min(low + WINDOW, subjects)
        place[:] = 0
        for subject in range(low, high):
            place[min(offsets[subject + 1] - offsets[subject], LONG + 1)] += 1
        for count in range(1, LONG + 1):
            place[count], done = done, done + place[count]
        for subject in range(low, high):
            count = min(offsets[subject + 1] - offsets[subject], LONG + 1)
            if 0 < count <= LONG:
                order[place[count]] = subject
                place[count] += 1
    return order[:done]


@kernel
def mark_repeats(offsets: Array, time: Array, value: Array) -> Array:
    """1 for a copy of an earlier row of its subject; 2 for the previous row's value, later on."""
    marks = np.zeros(len(time), np.uint8)
    for subject in range(len(offsets) - 1):
        for row in range(offsets[subject] + 1, offsets[subject + 1]):
            earlier = row - 1
            if time[earlier] != time[row]:
                marks[row] = 2 * (value[earlier] == value[row])
            while earlier >= max(offsets[subject], row - LONG) and time[earlier] == time[row]:
                if value[earlier] == value[row]:
                    marks[row] = 1
                    break
                earlier -= 1
    return marks
