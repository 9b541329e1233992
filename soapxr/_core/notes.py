"""What a fit tells its user."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from soapxr._errors import SoapWarning, warn


class Note(str):
    """A remark to read before relying on a model. It is a ``str`` that also has a ``code``.

    A later release may reword a note, but it keeps the code, so programs should test the code.

    Parameters
    ----------
    code : str
        The kind of note, such as ``"skewed"``. The manual lists the codes.
    text : str
        The remark itself.
    category : type, optional
        The class of warning as which a fit also issues it.

    Examples
    --------
    >>> import numpy as np
    >>> import soapxr
    >>> ds = soapxr.datasets.simulate(200).compute()
    >>> ds["value"] = np.exp(ds["value"] / ds["value"].std())
    >>> "skewed" in [note.code for note in ds.soap.fit().notes]
    True
    """

    code: str
    category: type[SoapWarning] | None

    def __new__(cls, code: str, text: str, category: type[SoapWarning] | None = None) -> Note:
        note = super().__new__(cls, text)
        note.code, note.category = code, category
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.code, str(self))


Note.__module__ = "soapxr"  # Pickles know it by this name.


def codes_of(notes: Iterable[Note]) -> set[str]:
    return {note.code for note in notes}


def warn_of(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.category:
            warn(note, note.category)
