"""What a fit tells its user."""

from collections.abc import Iterable
from typing import NamedTuple

from soapxr._errors import SoapWarning, warn


class Note(NamedTuple):
    text: str
    category: type[SoapWarning] | None = None  # set if the note is also issued as a warning


def warn_of(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.category:
            warn(note.text, note.category)
