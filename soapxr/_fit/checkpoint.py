"""A fit in progress, and its file: one JSON document, replaced after every pass."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np

from soapxr._errors import SoapError
from soapxr._fit.encoding import plain, read_basis, read_residual, read_screen
from soapxr._fit.plan import Findings, Run
from soapxr._fit.state import State
from soapxr._storage import Place, replacing
from soapxr._types import PathLike, StorageOptions
from soapxr._updates.estimate import Estimate
from soapxr._updates.penalty import Anchor, Penalty
from soapxr._updates.secant import Secant
from soapxr._updates.specification import Tail

FORMAT_VERSION = 3
History = list[tuple[float, float, float]]


class Checkpoint:
    """`identity` names the data and the options; a file written under another is refused."""

    def __init__(self, path: PathLike, identity: dict[str, Any], options: StorageOptions) -> None:
        self.path, self.identity = Place.of(path, options, "checkpoint"), plain(identity)

    def save(self, run: Run) -> None:
        body = {"identity": self.identity} | plain(run)
        document = {"soapxr_checkpoint": FORMAT_VERSION, "sha256": _digest(body), "body": body}
        with replacing(str(self.path), True, "checkpoint", False, self.path.options) as draft:
            draft.write(json.dumps(document).encode())

    def load(self) -> tuple[Run | None, History]:
        """The run to carry on, if any, and the passes made so far."""
        if not self.path.exists():
            return None, []
        content = b"" if self.path.is_folder() else self.path.system.cat_file(self.path.path)
        try:
            document = json.loads(content)
            newer = document["soapxr_checkpoint"] > FORMAT_VERSION
            intact = newer or document["sha256"] == _digest(document["body"])
        except (ValueError, KeyError, TypeError):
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
        if document["soapxr_checkpoint"] == 1:
            changed += [key for key in ("covariates", "weights") if self.identity[key]]
        if changed:
            raise SoapError(
                f"{self.path} is the checkpoint of a fit with other {', '.join(changed)}. "
                "Repeat that call exactly, or give another path."
            )
        history = [(float(a), float(b), float(c)) for a, b, c in body["history"]]
        # Format 1 has no screen, and gross values may have decided its state: choose again.
        return _read_run(body, history) if document["soapxr_checkpoint"] > 1 else None, history


def _read_run(body: dict[str, Any], history: History) -> Run:
    state, estimate, penalty = body["state"], body["state"]["estimate"], body["state"]["penalty"]
    arrays = [np.array(estimate[name]) for name in ("components", "mean", "factor")]
    resumed = State(
        Estimate(arrays[0], arrays[1], arrays[2], read_residual(estimate["residual"])),
        Penalty(
            np.array(penalty["weights"]),
            penalty["shortest_range"],
            tuple(Anchor(**anchor) for anchor in penalty["anchors"]),
            None if penalty["smoothing"] is None else np.array(penalty["smoothing"]),
            penalty["stiff"],
        ),
        Tail(**state["tail"]),
        state["damping"],
        state["steps"],
        float(state["objective"]),
        float(state["distance"]),
        state["converged"],
        tuple(Secant(np.array(each["step"]), np.array(each["bend"])) for each in state["secants"]),
    )
    screen, basis = read_screen(body["screen"]), read_basis(body["basis"])
    effects = None if body["effects"] is None else np.array(body["effects"])
    findings = Findings(**body["findings"])
    return Run(screen, basis, resumed, body["compared"], findings, effects, history)


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
