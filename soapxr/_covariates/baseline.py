"""A covariate that is one of the subject's own values, as a trial's baseline is.

The covariate explains such a row exactly. In the likelihood, that would pass for a lack of noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.intervals import within
from soapxr._core.penalty import Anchor
from soapxr._core.transform import TRANSFORMS, Transform
from soapxr._covariates.design import Design
from soapxr._covariates.schedule import MOST_VISITS
from soapxr._types import Array

FEWEST = 8  # subjects that can show an exact relation
AGREEING = 0.95  # of the rows; the others were mistyped, or took their baseline from another visit
ROUNDING = 0.05  # of the values' mean deviation: how far a copy may be from its value


class Baseline(NamedTuple):
    """Within a window of time, a row has transform(value) = intercept + slope * term."""

    name: str
    term: int
    transform: Transform
    intercept: float
    slope: float
    tolerance: float
    window: tuple[float, float]
    # The term's regression on (1, terms), and the variance that it leaves; not in formats 1 to 6.
    expected: tuple[float, ...] = ()
    variance: float = 1.0

    def marks(self, block: Block) -> Array:
        """All the rows of a shared visit; otherwise each subject's first row that agrees."""
        inside = within(block.time, self.window)
        if self.window[0] == self.window[1] or block.terms is None:
            return inside
        rows, owners = np.flatnonzero(inside & self.transform.takes(block.value)), block.owners
        expected = self.intercept + self.slope * block.terms[owners[rows], self.term]
        rows = rows[abs(self.transform.forward(block.value[rows]) - expected) <= self.tolerance]
        result = np.zeros(len(inside), bool)
        result[rows[np.diff(owners[rows], prepend=-1) > 0]] = True
        return result

    def anchors(self, sample: Block, transform: Transform) -> list[Anchor]:
        """At the window's ends, unless later visits fall between them.

        They are on the fit's scale, where the relation may be only nearly a line.
        """
        marked = self.marks(sample)
        if np.mean(within(sample.time[~marked], self.window)) > 1 - AGREEING:
            return []
        rows = np.flatnonzero(marked & transform.takes(sample.value))
        terms = np.asarray(sample.terms)[sample.owners[rows]]
        slope, intercept = np.polyfit(terms[:, self.term], transform.forward(sample.value[rows]), 1)
        effects = tuple((slope * (np.arange(terms.shape[1]) == self.term)).tolist())
        share = len(rows) / sample.n_subjects
        return [Anchor(time, float(intercept), share, effects) for time in sorted(set(self.window))]


def baselines(sample: Block, design: Design) -> tuple[Baseline, ...]:
    numeric = design.numbers
    sample, found = sample.filled(), dict[tuple[float, float], Baseline]()
    candidates = list(_candidates(sample)) if numeric and sample.counts.max(initial=0) > 1 else []
    terms = np.asarray(sample.terms)[:, list(numeric.values())] if candidates else np.zeros(0)
    ways = [
        (
            transform,
            own,
            _near_a_line(terms[sample.owners[own]], transform.forward(sample.value[own])),
        )
        for rows in candidates
        for transform in TRANSFORMS.values()
        if len(own := rows[transform.takes(sample.value[rows])])
        >= max(FEWEST, sample.n_subjects / 2)
    ]
    for k, (name, term) in enumerate(numeric.items()):
        tried = (_relation(name, term, way, sample, rows) for way, rows, near in ways if near[k])
        if baseline := next(filter(None, tried), None):
            found.setdefault(baseline.window, _regressed(baseline, sample, design))
    return tuple(found.values())


def repeating_covariates(sample: Block, design: Design) -> Iterator[tuple[str, float]]:
    """Those that are a one-to-one function of a discrete value, with that value's usual time."""
    constant = [each.name for each in design.covariates if not each.varying]
    for rows in _candidates(sample) if constant and sample.counts.max() > 1 else ():
        if len(rows) < max(2 * FEWEST, sample.n_subjects / 2):
            continue
        y = np.unique(sample.value[rows], return_inverse=True)[1]
        for name, x in zip(
            constant, np.asarray(sample.covariates)[sample.owners[rows]].T, strict=True
        ):
            x = np.unique(x, return_inverse=True)[1]
            pairs, sizes = np.unique(x * len(y) + y, return_counts=True)
            paired = len(pairs) == x.max() + 1 == y.max() + 1
            if paired and len(y) - sizes.max() >= FEWEST / 2 and 2 * len(pairs) <= len(y):
                yield name, float(np.median(sample.time[rows]))


def _regressed(baseline: Baseline, sample: Block, design: Design) -> Baseline:
    """On the terms that its covariate does not enter."""
    names = [term.names for term in design.model for _ in term.sd]
    others = [True, *(not (own & names[baseline.term]) for own in names)]
    x = np.column_stack([np.ones(sample.n_subjects), np.asarray(sample.terms)])
    root = np.sqrt(sample.weights / sample.weights.mean())
    x, y = x * others * root[:, None], x[:, 1 + baseline.term] * root
    expected, _, rank, _ = np.linalg.lstsq(x, y)
    variance = np.square(y - x @ expected).sum() / max(len(y) - rank, 1)
    return baseline._replace(expected=tuple(expected.tolist()), variance=max(float(variance), 1e-6))


def _candidates(sample: Block) -> Iterator[Array]:
    """The rows that may be baselines: the first; the last up to time 0 or day 1; a shared visit."""
    first = sample.offsets[:-1]
    yield first
    for start in (0, 1):
        before = sample.by_subject(sample.time <= start).astype(np.int64)
        yield (first + before - 1)[before > 0]
    times, counts = np.unique(sample.time, return_counts=True)
    for time in times[counts >= sample.n_subjects / 2][:MOST_VISITS]:
        yield np.flatnonzero(sample.time == time)


def _near_a_line(x: Array, y: Array) -> Array:
    """The columns of x that may pass the first round of `_relation`, all at once."""
    x, most = x - x.mean(axis=0), 10 * ROUNDING * np.mean(abs(y - np.median(y))) / 0.9
    slopes = y @ x / (np.einsum("ij,ij->j", x, x) + 1e-300)
    return np.asarray(np.mean(abs(x * slopes - (y - y.mean())[:, None]) <= most, axis=0) >= 0.5)


def _relation(
    name: str, term: int, transform: Transform, sample: Block, rows: Array
) -> Baseline | None:
    x = np.asarray(sample.terms)[np.searchsorted(sample.offsets, rows, "right") - 1, term]
    y, used = transform.forward(sample.value[rows]), np.ones(len(rows), bool)
    for _ in range(3):  # least trimmed squares, so that a mistyped value hides nothing
        if min(len(np.unique(x[used])), len(np.unique(y[used]))) < 3:
            return None
        centre = x[used].mean(), y[used].mean()
        slope = (x - centre[0])[used] @ y[used] / np.square(x - centre[0])[used].sum()
        miss = abs(y - centre[1] - slope * (x - centre[0]))
        used = miss <= np.quantile(miss, 0.9, method="higher") + 1e-9 * np.ptp(y)
        tolerance = ROUNDING * np.mean(abs(y[used] - np.median(y)))
        if np.median(miss) > 10 * tolerance:
            return None
    if (miss > tolerance).sum() > max((1 - AGREEING) * len(rows), len(rows) > 2 * FEWEST):
        return None
    times = sample.time[rows[miss <= tolerance]]
    line = float(centre[1] - slope * centre[0]), float(slope)
    window = float(times.min()), float(times.max())
    return Baseline(name, term, transform, *line, float(tolerance), window)
