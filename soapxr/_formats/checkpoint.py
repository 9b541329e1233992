"""A fit in progress, and its file: one JSON document, replaced after every pass."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from typing import Any, Self, TypeVar

from soapxr._driver.driver import History
from soapxr._errors import SoapError
from soapxr._formats import codecs
from soapxr._formats.soundness import check, decoding
from soapxr._storage.place import Place
from soapxr._storage.plain import plain
from soapxr._storage.replacing import replacing
from soapxr._types import PathLike, StorageOptions

FORMAT_VERSION = 7
# Options, and the first format to have them.
ADDED = {"covariates": 2, "weights": 2, "cluster": 4, "formula": 6, "family": 7}
T = TypeVar("T")


class CheckpointFile:
    """Its identity names the data and the options; a file written under another is refused."""

    def __init__(self, path: Place) -> None:
        self.path, self._identity = path, dict[str, Any]()

    @classmethod
    def at(cls, path: PathLike | None, options: StorageOptions) -> Self | None:
        return None if path is None else cls(Place.of(path, options, "checkpoint"))

    def beside(self, suffix: str) -> Self:
        return type(self)(self.path.at(self.path.path + suffix))

    def save(self, record: object, history: History) -> None:
        body = {"identity": self._identity, "history": plain(history)} | codecs.write(record)
        document = {"soapxr_checkpoint": FORMAT_VERSION, "sha256": _digest(body), "body": body}
        with replacing(self.path.url, True, "checkpoint", False, self.path.options) as draft:
            draft.write(json.dumps(document).encode())

    def load(
        self, identity: dict[str, Any], kind: type[T], try_out: Callable[[T], None] | None
    ) -> tuple[T | None, History]:
        """The record to carry on from, if any, and the passes made so far."""
        self._identity = plain(identity)
        if not self.path.exists():
            return None, []
        version, body = self._read()
        with decoding(str(self.path), "Remove it or give another path."):
            self._check_identity(version, body["identity"])
            # Format 1 has no row filter, and outliers may have decided its state: choose again.
            record = codecs.read(kind, body) if version > 1 else None
            check(saved := (record, codecs.read(History, body["history"])), tuple[Any, History])
            if record is not None and try_out:
                try_out(record)
        return saved

    def _read(self) -> tuple[int, Any]:
        content = b"" if self.path.is_folder() else self.path.read()
        try:
            document = json.loads(content)
            newer = document["soapxr_checkpoint"] > FORMAT_VERSION
            intact = newer or document["sha256"] == _digest(document["body"])
        except (ValueError, KeyError, TypeError, RecursionError):
            intact = False
        if not intact:
            raise SoapError(
                f"{self.path} is damaged or no checkpoint. Remove it or give another path."
            )
        if newer:
            raise SoapError(f"{self.path} was written by a newer soapxr. Upgrade soapxr.")
        return document["soapxr_checkpoint"], document["body"]

    def _check_identity(self, version: int, saved: dict[str, Any]) -> None:
        ours, call = self._identity, saved.get("call", "fit")
        if call != ours.get("call", "fit"):
            raise SoapError(f"{self.path} is a checkpoint of {call}(). Give another path.")
        # By the file's keys, so that an option added later does not strand an older checkpoint.
        changed = [key for key, old in saved.items() if ours.get(key) != old]
        changed += [key for key, since in ADDED.items() if version < since and ours.get(key)]
        if changed:
            raise SoapError(
                f"{self.path} is the checkpoint of a fit with other {', '.join(changed)}. "
                "Repeat that call exactly, or give another path."
            )


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
