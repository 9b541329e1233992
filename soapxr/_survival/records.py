"""One look at the subjects' times and events, for faults that would bias a fit unseen."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.columns import subject_column
from soapxr._cohort.layout import subject_ids
from soapxr._cohort.timescale import TimeScale
from soapxr._core.notes import Note
from soapxr._covariates.columns import lacking, scanned
from soapxr._errors import DataWarning, SoapError, listing
from soapxr._survival.outcome import COLUMNS, Outcome
from soapxr._types import Array

# The kinds of subject in a `_Tally`. The first three lack that column.
ENTRY, EXIT, CAUSE, INFINITE, EARLY, FREE, LOST_FREE, EVENT, LOST_EVENT, KEPT_FREE = range(10)
UNEVEN, LOPSIDED = 0.1, 0.5  # differences in the shares left out that get a warning, and an error
FEWEST, AT_THE_END = 5, 0.05  # a number of subjects; a share of the events
PILED = 3  # times the events of the time before, which events at regular visits do not reach


class _Tally(NamedTuple):
    counts: Array  # of each kind of subject
    first: Array  # the place of one of each kind
    size: int
    last_free: float  # the last censoring
    last_events: Counter[float]  # at the last two times that have any


def check_records(ds: xr.Dataset, outcome: Outcome, scale: TimeScale) -> list[Note]:
    design, named, ids = outcome.design, outcome.attached(ds, scale, True), subject_ids(ds)
    columns, ones = [subject_column(named, name) for name in COLUMNS], np.broadcast_to(1, len(ids))
    weights = subject_column(ds, design.weights) if design.weights else ones
    incomplete = lacking(ds, design.names) if design.drops_missing and design.names else ones < 0
    parts = scanned(_tallied, *columns, weights, incomplete)
    counts = np.sum([each.counts for each in parts], axis=0)

    def place(kind: int) -> int:
        k = next(k for k, each in enumerate(parts) if each.counts[kind])
        return sum(each.size for each in parts[:k]) + int(parts[k].first[kind])

    def who(kind: int) -> str:
        many = f"{counts[kind]:,} subjects, such as" if counts[kind] > 1 else "the subject"
        return f"{many} {listing([ids[place(kind)]])}"

    advice = "A subject without an event needs the time when it was last free of it."
    for kind, name in enumerate([outcome.entry, outcome.time, outcome.event]):
        if counts[kind] and not design.drops_missing:
            remedy = advice if kind == EXIT else "Fill it in, or leave them out."
            raise SoapError(f"{name} is missing for {who(kind)}. {remedy}")
    if counts[INFINITE]:
        names = " or ".join(filter(None, [outcome.time, outcome.entry]))
        raise SoapError(f"{names} is infinite for {who(INFINITE)}. {advice}")
    if counts[EARLY]:
        start = outcome.entry or "time 0, when subjects come at risk unless entry= is given,"
        gap = float(columns[ENTRY][place(EARLY)] - columns[EXIT][place(EARLY)])
        unit = "days" if scale.calendar else scale.unit or "units of time"
        raise SoapError(
            f"{outcome.time} lies before {start} for {who(EARLY)}, by {gap:.3g} {unit}. Correct "
            "those subjects, or leave them out."
        )
    lost = counts[[LOST_FREE, LOST_EVENT]] / np.maximum(counts[[FREE, EVENT]], 1)
    said = list(_on_the_end(parts, counts, outcome, scale))
    if (uneven := np.ptp(lost)) > UNEVEN and counts[[FREE, EVENT]].all():
        kind = LOST_FREE if lost[0] > lost[1] else LOST_EVENT
        gaps = outcome.time if counts[EXIT] > counts[kind] / 2 else "a covariate"
        text = (
            f"As {gaps} is missing, {lost[0]:.0%} of the subjects without an event and "
            f"{lost[1]:.0%} of those with one are left out: {who(kind)}. That biases every risk. "
            + (advice if gaps == outcome.time else "Fill it in, or leave it out of the model.")
        )
        if uneven > LOPSIDED or lost[0] == 1:
            raise SoapError(text)
        said.append(Note("uneven_missing", text, DataWarning))
    if counts[CAUSE] > counts[FREE]:
        raise SoapError(
            f"{outcome.event} is missing for {who(CAUSE)}, and only {counts[FREE]:,} are known to "
            "have had no event. Say in that column who had none."
        )
    for kind, name in enumerate([outcome.entry, outcome.time, outcome.event]):
        if counts[kind]:
            many = counts[kind] > UNEVEN * len(ids)
            text = f"Left out as {name} is missing: {who(kind)}."
            said.append(Note("missing_events", text, DataWarning if many else None))
    if counts[FREE] and not counts[KEPT_FREE]:
        raise SoapError(
            f"Only subjects with an event have a weight above 0 in {design.weights}, so every risk "
            "would be too high. Give weight to some of the others."
        )
    return said


def _on_the_end(
    parts: list[_Tally], counts: Array, outcome: Outcome, scale: TimeScale
) -> Iterator[Note]:
    """A study ends by censoring those who remain, and not by their events."""
    last = sorted(sum((each.last_events for each in parts), Counter[float]()).items())
    (_, before), (end, events) = [(0.0, 0), (0.0, 0), *last][-2:]
    piled = events >= max(FEWEST, AT_THE_END * counts[EVENT], PILED * before)
    if piled and counts[KEPT_FREE] and max(each.last_free for each in parts) < end:
        other = "event" if outcome.reverse else "censored"
        text = (
            f"{outcome.event} looks reversed: all {events:,} subjects who reach the last time, "
            f"{scale.text(end)}, have the event then, and none is censored. Pass it as "
            f"{other}={outcome.event!r}, or code the end of the study as censoring."
        )
        if len(outcome.causes) == 1:
            raise SoapError(text)
        yield Note("event_coding", text, DataWarning)


def _tallied(entry: Array, exits: Array, cause: Array, weight: Array, incomplete: Array) -> _Tally:
    asked, gaps = weight > 0, np.isnan([entry, exits, cause])
    lost, needed = asked & (incomplete | gaps.any(axis=0)), asked & ~incomplete
    kept = asked & ~lost
    kinds = [*(gaps & needed), np.isinf(entry) | np.isinf(exits), kept & (exits < entry)]
    for own in (cause == 0, cause > 0):
        kinds += [own, own & lost]
    kinds.append(kept & (cause == 0))
    free = exits[kinds[KEPT_FREE]].max(initial=-np.inf)
    times, events = np.unique(exits[kept & (cause > 0)], return_counts=True)
    last = Counter(dict(zip(times[-2:].tolist(), events[-2:].tolist(), strict=True)))
    return _Tally(np.sum(kinds, axis=1), np.argmax(kinds, axis=1), len(exits), free, last)
