"""What the values in a column of events mean: no event, or which cause."""

import re
from collections import Counter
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
MOST_CAUSES = 8
# Names under which 1 or yes means no event; and names under which it does in only some data sets.
REVERSED = re.compile(r".*cnsr\d*|(is|.*_)?(censored|alive|survived)", re.IGNORECASE)
DOUBTFUL = re.compile(r"cens(or|$|[^a-z])|cnsr|alive|surviv(ed|or)", re.IGNORECASE)


class Reading(NamedTuple):
    causes: tuple[str, ...]
    blank: bool  # whether a blank means no event
    notes: list[Note]


def _meaning(label: str) -> str:
    """The same for all the ways to write one thing."""
    word = re.sub(r"(?<=[a-z])[-_]", "", spelling(label))
    return next((words[0] for words in (YES, NO, DEAD) if word in words), word)


def _is_free(label: str) -> bool:
    return _meaning(label) in (*NO, *FREE, *LOST)


def read_events(ds: xr.Dataset, name: str, reverse: bool) -> Reading:
    """With `reverse`, the column says who was censored."""
    column = subject_column(ds, name)
    if column.dtype.kind in "Mm":
        raise SoapError(
            f"{name} holds times, but must say who had the event: ds[{name!r}].notnull() does."
        )
    tally = sum(scanned(_tally, column), Counter[str]())
    labels = [label for label, _ in tally.most_common() if _meaning(label) not in UNKNOWN]
    if reverse:
        if not any(codes_of(name, (), True, False, np.array(labels, object))):
            raise SoapError(f"No subject has an event, for which {name} would be 0.")
        return Reading(("event",), False, [])
    causes = _causes(name, labels, column.dtype.kind in "fiu")
    said, blanks = list[Note](), tally[""]
    flags = all(_meaning(each) in (YES[0], NO[0]) or each.isdecimal() for each in labels)
    if flags and REVERSED.fullmatch(name):
        raise SoapError(
            f"By its name, {name} marks the subjects without an event, such as the "
            f"{tally[causes[0]]:,} who have {causes[0]!r}. Pass it as censored={name!r}. If those "
            "had the event, give the column another name."
        )
    if flags and DOUBTFUL.search(name):
        text = (
            f"The {tally[causes[0]]:,} subjects whose {name} is {causes[0]!r} are taken to have "
            f"had the event. If they were censored, pass censored={name!r} instead."
        )
        said.append(Note("event_coding", text, DataWarning))
    if blank := bool(blanks) and not any(map(_is_free, labels)):
        text = f"The {blanks:,} subjects whose {name} is blank are taken to have had no event."
        said.append(Note("event_coding", text))
    if lost := [each for each in labels if _meaning(each) in LOST]:
        count = sum(tally[each] for each in lost)
        text = f"The {count:,} subjects whose {name} is {lost[0]!r} are taken to be censored."
        said.append(Note("event_coding", text))
    return Reading(causes, blank, said)


def _causes(name: str, labels: list[str], numeric: bool) -> tuple[str, ...]:
    """In order, each under its commonest label."""
    causes = list({_meaning(x): x for x in reversed(labels) if not _is_free(x)}.values())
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
    known: dict[str, float] = dict.fromkeys(UNKNOWN, np.nan) | dict.fromkeys((*FREE, *LOST), 0)
    if reverse:  # ADaM numbers the reasons for censoring from 1
        known |= {each: 0 for each in labels if each.isdecimal()} | {YES[0]: 0}
        known |= dict.fromkeys((NO[0], DEAD[0], "event"), 1)
    else:
        known |= {NO[0]: 0} | {_meaning(each): k for k, each in enumerate(causes, 1)}
    known[""] = 0 if blank else np.nan
    if new := [label for label in labels if _meaning(label) not in known]:
        need = "it must be 0 for an event, and 1 or more for censoring"
        need = need if reverse else f"the causes are {listing(causes)}"
        raise SoapError(f"{name} has {listing(new)}; {need}.")
    return np.asarray(np.array([known[_meaning(each)] for each in [*labels, ""]], float)[codes])
