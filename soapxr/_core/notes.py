"""What a fit tells its user."""

from collections.abc import Iterable
from typing import NamedTuple

from soapxr._errors import warn


class Note(NamedTuple):
    text: str
    threatens: bool = False  # the result, so the user is also warned


def warn_of(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.threatens:
            warn(note.text)
