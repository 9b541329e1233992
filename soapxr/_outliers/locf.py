"""Last observations carried forward: telling them from fresh values that happen to repeat."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._types import Array

FINEST = 4  # decimals; values with more are one class with these
FEWEST = 8  # repeats, changes or distinct values that can show a pattern
WELL_SEEN = 100  # steps, for the values of one precision to be tested by themselves
EXCESS = 3.0  # times the repeats that fresh values would make
EVIDENCE = 3.0  # standard errors by which runs at a record's end must exceed their expected number
COARSEST = 0.25  # if fresh values repeat more often than this, a single repeat shows nothing
STICKY = 0.45  # if a larger share of the other steps are repeats, a run at the end shows nothing
COMMONEST = 5  # changes that are tried as the step of the scale, as there may be several scales
LONGEST_TAIL = 6  # repeats; longer runs are too rare to count


class LocfRule(NamedTuple):
    """Which repeats of the previous value are taken as carried forward."""

    decimals: tuple[int, ...]  # all repeats of values with so many decimals
    # By decimals: a run of at least so many that ends the record, as after drop-out; 0 for none.
    tails: tuple[int, ...]

    @classmethod
    def of(cls, sample: Block, limits: tuple[float, float]) -> LocfRule | None:
        """From a sample without exact copies. Values at a floor or a ceiling repeat anyway."""
        steps, repeats = _free_steps(sample, limits)
        if repeats.sum() < FEWEST or len(np.unique(sample.value)) < FEWEST:
            return None
        pairs, places = _pairs(sample), _decimals(sample.value)
        tails = (_least_tail(sample, limits),) * (FINEST + 1)
        steps &= ~cls((), tails).marks(sample)
        pooled = _too_many(pairs[steps])
        by_precision = [pairs[steps & (np.roll(places, 1) == k)] for k in range(FINEST + 1)]
        decimals = tuple(
            k
            for k, own in enumerate(by_precision)
            if (_too_many(own) if len(own) >= WELL_SEEN else pooled)
        )
        return cls(decimals, tails) if decimals or any(tails) else None

    def marks(self, block: Block) -> Array:
        repeats = _repeats(block)
        result = repeats.copy()
        result[repeats] = np.isin(_decimals(block.value[repeats]), self.decimals)
        if any(self.tails):
            runs = _end_runs(block, repeats)[1][block.owners]
            ending = block.offsets[1:][block.owners] - np.arange(len(repeats)) <= runs
            least = np.array(self.tails)[_decimals(block.value[ending])]
            result[ending] |= (least > 0) & (runs[ending] >= least)
        return result


def _steps(block: Block) -> Array:
    """Rows that follow an earlier visit. Replicates are fresh, so their order plays no part."""
    alone = ~block.tied
    return np.asarray((np.diff(block.owners, prepend=-1) == 0) & alone & np.roll(alone, 1))


def _repeats(block: Block) -> Array:
    return np.asarray(_steps(block) & (block.value == np.roll(block.value, 1)))


def _free_steps(block: Block, limits: tuple[float, float]) -> tuple[Array, Array]:
    """`_steps` and `_repeats`, but not to a floor or a ceiling."""
    free = ~np.isin(block.value, limits)
    return _steps(block) & free, _repeats(block) & free


def _pairs(block: Block) -> Array:
    """The value before each row, plus 1j times its own."""
    return np.asarray(np.roll(block.value, 1) + 1j * block.value)


def _decimals(values: Array) -> Array:
    result = np.full(len(values), FINEST)
    for k in range(FINEST - 1, -1, -1):
        shifted = values * 10.0**k
        result[np.abs(shifted - np.rint(shifted)) <= 2e-7 * np.abs(shifted)] = k  # float32 too
    return result


def _odds_of_repeat(pairs: Array, peak: float = 1.0) -> float:
    """If values are fresh, from the `_pairs` that differ.

    A fresh value repeats at least as often as it makes its commonest move. On an even scale, no
    move is one step beyond the smallest, so its count also follows from those of one step and two.
    Under mixed precision, any change that stands out from the smaller ones may be that step. `peak`
    is 1 if the changes have a Laplace distribution, and a third if they are normal.
    """
    if not len(pairs := pairs[pairs.real != pairs.imag]):
        return np.inf
    moves, counts = np.unique(pairs, return_counts=True)
    # Less one, as every value makes some move.
    expected = np.maximum.reduceat(counts - 1, np.unique(moves.real, return_index=True)[1]).sum()
    changes = np.abs(pairs.real - pairs.imag)
    grain = 1e-3 * np.quantile(changes, 0.1)
    sizes, counts = np.unique(np.rint(changes / grain).clip(1), return_counts=True)
    for k in np.argsort(-counts, kind="stable")[:COMMONEST]:
        smaller = counts[(0.49 * sizes[k] < sizes) & (sizes < 0.99 * sizes[k])]
        if smaller.max(initial=0) <= counts[k] / 2:
            one, two = (counts[np.abs(sizes / sizes[k] - n) < 0.01].sum() for n in (1, 2))
            expected = max(expected, one / 2 * max(one / (two + 1), 1) ** peak)
    return float(expected / len(pairs))


def _too_many(pairs: Array) -> bool:
    repeats, odds = int(np.count_nonzero(pairs.real == pairs.imag)), _odds_of_repeat(pairs)
    if min(repeats, moves := len(pairs) - repeats) < FEWEST or odds / (1 + odds) > COARSEST:
        return False
    # The expected count gets a margin of two standard errors, for the sake of small cohorts.
    return bool(repeats > EXCESS * (odds * moves + 2 * (odds * moves) ** 0.5))


def _end_runs(block: Block, repeats: Array) -> tuple[Array, Array]:
    """Per subject, how many repeats follow its first value, and how many end its record."""
    place, count = np.arange(len(repeats)) - block.offsets[block.owners], block.counts
    moved = ~repeats & (place > 0)
    leading = count - 1 - block.by_subject((count[block.owners] - place) * moved, np.maximum)
    return leading, count - 1 - block.by_subject(place * moved, np.maximum)


def _least_tail(sample: Block, limits: tuple[float, float]) -> int:
    """The shortest run at a record's end that is more often carried than fresh.

    Stable subjects have runs at the start of their records too, and subjects who settle have small
    changes late in theirs. Both say how many runs to expect at the end.
    """
    steps, repeats = _free_steps(sample, limits)
    if repeats.sum() < FEWEST:
        return 0
    leading, trailing = _end_runs(sample, repeats)
    varies = trailing < sample.counts - 1
    late = steps & (sample.offsets[1:][sample.owners] - np.arange(len(steps)) <= 2)
    chance = 1 - 1 / (1 + _odds_of_repeat(_pairs(sample)[late], peak=0.5))
    # Where values often stay put anyway, as a ventilator's settings do, a run shows nothing.
    if repeats.sum() - trailing.sum() > STICKY * (steps.sum() - trailing.sum()):
        return 0
    lengths = np.arange(1, LONGEST_TAIL + 2)[:, None]
    found, early = ((runs[varies] >= lengths).sum(axis=1) for runs in (trailing, leading))
    room = (sample.counts[varies] - 1 > lengths).sum(axis=1)
    expected = np.maximum(early, room * chance ** lengths[:, 0])
    # The runs at the start are a count too, so chance is measured on the difference.
    significant = found - expected > EVIDENCE * np.sqrt(found + early)
    if not (significant & (found >= FEWEST)).any():
        return 0
    likelier = np.diff(found) < 2 * np.minimum(np.diff(expected), 0)
    return int(np.argmax(np.append(likelier, True))) + 1
