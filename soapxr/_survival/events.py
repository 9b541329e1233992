"""What the values in a column of events mean: no event, or which cause."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.columns import subject_column
from soapxr._cohort.labels import as_labels
from soapxr._core.notes import Note
from soapxr._covariates.columns import scanned
from soapxr._covariates.design import spelling
from soapxr._errors import DataWarning, SoapError, listing
from soapxr._types import Array

YES, NO = ("1", "y", "yes", "true"), ("0", "n", "no", "false")
DEAD = ("dead", "death", "died", "deceased", "expired")
FREE = ("none", "censored", "censor", "alive", "living", "survived", "noevent", "eventfree")
LOST = ("lost", "losttofollowup", "ltfu")
UNKNOWN = ("unknown", "unk", "u", "na", "n/a", "nan", "<na>", "missing", "?", ".", "")
UNSTATED = re.compile(
    r"null|nodata|not(reported|recorded|known|available|stated|specified|collected|assessed|done)"
)
# How a trial says that follow-up ended. Whole labels only: "completed suicide" is a cause.
STUDY = r"(the)?(study|trial|protocol|followup|observation)"
ENDED = re.compile(
    rf"({STUDY})?complet(ed?|er|ion)((of|per)?{STUDY})?|ongoing|(still)?(on|in){STUDY}"
    rf"|endof{STUDY}|{STUDY}(end(ed)?|closed|closure|terminated(bysponsor)?)|(data)?cutoff"
    rf"|(consent|subject|patient)?withdr(ew|awn|awal)((of)?consent|by(subject|patient)|from{STUDY})?"
    r"|(administrative(ly)?|right)?censor(ed|ing)(at.*)?|stillalive|aliveat.*|los[st]to(fu|followup)"
)
MOST_CAUSES = 8
# For each meaning of 1 or yes: the names that always have it, and those that have it in some data.
NAMES = {
    "censored": (
        r".*cnsr\d*|(is|.*_)?(censored|alive|survived)",
        r"cens(or|$|[^a-z])|cnsr|alive|surviv(ed|or)",
    ),
    "event": (
        r"(is|has|had|.*_)?(dth|death|died|dead|deceased|event)_?(fl|flag)?\d*",
        r"dth|death|died|dead|deceased|mort|event|status|outcome|fail|relaps|recur|progress",
    ),
}
NEGATED = re.compile(r"(^|_)(not?_|non_?|un(?=cens))|free")


class Reading(NamedTuple):
    causes: tuple[str, ...]
    blank: bool  # whether a blank means no event
    notes: list[Note]


def _meaning(label: str) -> str:
    """The same for all the ways to write one thing."""
    word = re.sub(r"(?<=[a-z])[-_]", "", spelling(label))
    return next((words[0] for words in (YES, NO, DEAD) if word in words), word)


def _is_free(label: str) -> bool:
    return _meaning(label) in (*NO, *FREE, *LOST) or bool(ENDED.fullmatch(_meaning(label)))


def _is_unknown(label: str) -> bool:
    return _meaning(label) in UNKNOWN or bool(UNSTATED.fullmatch(_meaning(label)))


def read_events(ds: xr.Dataset, name: str, reverse: bool) -> Reading:
    """With `reverse`, the column says who was censored."""
    column = subject_column(ds, name)
    if column.dtype.kind in "Mm":
        raise SoapError(
            f"{name} holds times, but must say who had the event: ds[{name!r}].notnull() does."
        )
    tally = sum(scanned(_tally, column), Counter[str]())
    labels = [label for label, _ in tally.most_common() if not _is_unknown(label)]
    if reverse:
        if not any(codes_of(name, (), True, False, np.array(labels, object))):
            raise SoapError(f"No subject has an event, for which {name} would be 0.")
        return Reading(("event",), False, list(_on_name(name, "censored", labels, tally)))
    causes = _causes(name, labels, column.dtype.kind in "fiu")
    said, blanks = list(_on_name(name, "event", labels, tally)), tally[""]
    if blank := bool(blanks) and not any(map(_is_free, labels)):
        text = f"The {blanks:,} subjects whose {name} is blank are taken to have had no event."
        said.append(Note("event_coding", text))
    free = [each for each in labels if _is_free(each) and each not in causes]
    unknown = [each for each in tally if each and _is_unknown(each)]
    words = len(causes) > 1 and not all(map(str.isdecimal, causes))
    if words or unknown or any(_is_free(x) and _meaning(x) not in (*NO, *FREE) for x in labels):
        kind = "competing causes" if len(causes) > 1 else "the event"
        kinds = {kind: causes, "censoring": free, "missing": unknown}
        read = "; ".join(f"{listing(own, 20)} as {kind}" for kind, own in kinds.items() if own)
        text = f"The values of {name} are taken so: {read}. Relabel any that means something else."
        said.append(Note("event_coding", text))
    return Reading(causes, blank, said)


def _on_name(name: str, given: str, labels: list[str], tally: Counter[str]) -> Iterator[Note]:
    """A flag or number that is `given` as one argument may have the name of the other."""
    marked = [each for each in labels if _meaning(each) == YES[0] or each.isdecimal()]
    if any(each not in marked and _meaning(each) != NO[0] for each in labels):
        return
    marked, lower = [each for each in marked if _meaning(each) != NO[0]], name.lower()
    meant = next((key for key, (_, some) in NAMES.items() if re.search(some, lower)), None)
    negated = bool(NEGATED.search(lower))
    if not marked or meant is None or (meant == given) != negated:
        return
    other, count = next(key for key in NAMES if key != given), tally[marked[0]]
    did = {"event": "had the event", "censored": "were censored"}
    if re.fullmatch(NAMES[meant][0], lower) and not negated:
        raise SoapError(
            f"By its name, {name} marks the subjects who {did[other]}, such as the {count:,} who "
            f"have {marked[0]!r}. Pass it as {other}={name!r}. If those {did[given]}, give the "
            "column another name."
        )
    text = (
        f"It is taken that the {count:,} subjects whose {name} is {marked[0]!r} {did[given]}. If "
        f"they {did[other]}, pass {other}={name!r} instead."
    )
    yield Note("event_coding", text, DataWarning)


def _causes(name: str, labels: list[str], numeric: bool) -> tuple[str, ...]:
    """In order, each under its commonest label."""
    found = [each for each in labels if not _is_free(each)]
    if not found and any(_meaning(each) in (*NO, *FREE) for each in labels):
        # Beside "censored" alone, a word such as "completed" is the event that is studied.
        found = [each for each in labels if _meaning(each) not in (*NO, *FREE, *LOST)]
    causes = list({_meaning(each): each for each in reversed(found)}.values())
    coding = f"{name} must be 0 without an event, and 1 with one; or 1, 2, ... for several causes"
    if len(causes) > MOST_CAUSES or (numeric and not all(map(str.isdecimal, causes))):
        raise SoapError(f"{coding}. It has {listing(labels)}.")
    if len(causes) > 1 and not any(map(_is_free, labels)):  # such as R's 1 and 2
        raise SoapError(
            f"None of the values of {name} ({listing(labels)}) means that there was no event. "
            "Code that as 0, or as the word 'censored'."
        )
    if not causes:
        raise SoapError(f"No subject has an event. {coding}.")
    return tuple(sorted(causes, key=int if numeric else str))


def _tally(column: Array) -> Counter[str]:
    """Blanks have the empty label."""
    codes, labels = as_labels(column, most=8 * MOST_CAUSES)
    tally = Counter[str]()
    for label, count in zip(["", *labels], np.bincount(codes + 1).tolist(), strict=False):
        tally[label if label.strip() else ""] += count
    return tally


def codes_of(
    name: str, causes: tuple[str, ...], reverse: bool, blank: bool, column: Array
) -> Array:
    """0 without an event, otherwise the number of its cause, and NaN where that is not known."""
    codes, labels = as_labels(column)
    known = {_meaning(each): np.nan for each in labels if _is_unknown(each)}
    known |= {_meaning(each): 0 for each in labels if _is_free(each)}
    if reverse:  # ADaM numbers the reasons for censoring from 1
        known |= {each: 0 for each in labels if each.isdecimal()} | {YES[0]: 0}
        known |= dict.fromkeys((NO[0], DEAD[0], "event"), 1)
    else:
        known |= {_meaning(each): k for k, each in enumerate(causes, 1)}
    known[""] = 0 if blank else np.nan
    if new := [label for label in labels if _meaning(label) not in known]:
        need = "it must be 0 for an event, and 1 or more for censoring"
        need = need if reverse else f"the causes are {listing(causes)}"
        raise SoapError(f"{name} has {listing(new)}; {need}.")
    return np.asarray(np.array([known[_meaning(each)] for each in [*labels, ""]], float)[codes])
