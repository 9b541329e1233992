"""A fit in progress, and its file: one JSON document, replaced after every pass."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from soapxr._errors import SoapError
from soapxr._fit.state import State
from soapxr._storage import local_path, replacing
from soapxr._types import Array, PathLike
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate

FORMAT_VERSION = 1


@dataclass
class Run:
    basis: Basis
    state: State
    smoothing: Array | None  # None while it is tuned pass by pass
    compared: list[dict[str, Any]]
    history: list[tuple[float, float, float]]  # objective, distance, seconds


class Checkpoint:
    """`identity` names the data and the options; a file written under another is refused."""

    def __init__(self, path: PathLike, identity: dict[str, Any]) -> None:
        self.path, self.identity = local_path(path, "checkpoint"), identity

    def save(self, run: Run) -> None:
        body = {
            "identity": self.identity,
            "basis": [run.basis.cells, run.basis.support, run.basis.scale],
            "state": asdict(run.state),
            "smoothing": run.smoothing,
            "compared": run.compared,
            "history": run.history,
        }
        body = json.loads(json.dumps(body, default=lambda array: array.tolist()))
        document = {"soapxr_checkpoint": FORMAT_VERSION, "sha256": _digest(body), "body": body}
        with (
            replacing(self.path, True, "checkpoint", store=False) as draft,
            draft.open("w") as file,
        ):
            json.dump(document, file)
            file.flush()
            os.fsync(file.fileno())

    def load(self) -> Run | None:
        if not self.path.exists():
            return None
        try:
            document = json.loads(self.path.read_bytes())
            newer = document["soapxr_checkpoint"] > FORMAT_VERSION
            intact = newer or document["sha256"] == _digest(document["body"])
        except (OSError, ValueError, KeyError, TypeError):
            intact = False
        if not intact:
            raise SoapError(
                f"{self.path} is damaged or no checkpoint. Remove it or give another path."
            )
        if newer:
            raise SoapError(f"{self.path} was written by a newer soapxr. Upgrade soapxr.")
        body = document["body"]
        # By the file's keys, so that an option added later does not strand an older checkpoint.
        changed = [key for key, old in body["identity"].items() if self.identity.get(key) != old]
        if changed:
            raise SoapError(
                f"{self.path} is the checkpoint of a fit with other {', '.join(changed)}. "
                "Repeat that call exactly, or give another path."
            )
        cells, (low, high), scale = body["basis"]
        *arrays, noise = body["state"]["estimate"]
        components, mean, factor = map(np.array, arrays)
        estimate, precision = Estimate(components, mean, factor, noise), body["state"]["precision"]
        return Run(
            Basis(cells, (low, high), scale),
            State(**body["state"] | {"estimate": estimate, "precision": np.array(precision)}),
            None if body["smoothing"] is None else np.array(body["smoothing"]),
            body["compared"],
            [tuple(row) for row in body["history"]],
        )


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
