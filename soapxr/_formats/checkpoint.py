"""A fit in progress, and its file: one JSON document, replaced after every pass."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from soapxr._core.estimate import Estimate
from soapxr._core.penalty import Anchor, Penalty
from soapxr._core.specification import StudentT
from soapxr._engine.graph import Blocks
from soapxr._engine.overview import Overview
from soapxr._errors import SoapError
from soapxr._estimation.driver import Passes
from soapxr._estimation.options import Options
from soapxr._estimation.plan import Diagnostics, Run
from soapxr._estimation.secant import Secant
from soapxr._estimation.state import State
from soapxr._formats.codecs import (
    ARRAY,
    BASIS,
    NUMBER,
    NUMBERS,
    RESIDUAL,
    ROW_FILTER,
    TIME_SCALE,
    Codec,
    record,
    tuple_of,
)
from soapxr._storage import Place, plain, replacing

FORMAT_VERSION = 3

_ESTIMATE = record(
    Estimate,
    components=("components", ARRAY),
    mean=("mean", ARRAY),
    factor=("factor", ARRAY),
    residual=("residual", RESIDUAL),
)
_PENALTY = record(
    Penalty,
    weights=("weights", ARRAY),
    shortest_range="shortest_range",
    anchors=("anchors", tuple_of(record(Anchor, time="time", value="value", share="share"))),
    smoothing=("smoothing", ARRAY),
    stiff="stiff",
)
_SECANT = record(Secant, step=("step", ARRAY), gradient_change=("bend", ARRAY))
_STATE = record(
    State,
    estimate=("estimate", _ESTIMATE),
    penalty=("penalty", _PENALTY),
    student_t=("tail", record(StudentT, base="base", per_value="per_value")),
    damping="damping",
    steps="steps",
    objective=("objective", NUMBER),
    distance=("distance", NUMBER),
    converged="converged",
    secants=("secants", tuple_of(_SECANT)),
)
_DIAGNOSTICS = record(
    Diagnostics, transform="transform", saving="saving", outlier_share="gross", hidden="hidden"
)
_HISTORY = Codec(lambda saved: list(map(NUMBERS.read, saved)))
_RUN = record(
    Run,
    row_filter=("screen", ROW_FILTER),
    basis=("basis", BASIS),
    state=("state", _STATE),
    compared="compared",
    diagnostics=("findings", _DIAGNOSTICS),
    effects=("effects", ARRAY),
    history=("history", _HISTORY),
)


class Checkpoint:
    """Its identity names the data and the options; a file written under another is refused."""

    def __init__(self, options: Options, overview: Overview, blocks: Blocks) -> None:
        domain: Any = overview.lowest[0], overview.highest[0]
        if options.domain is not None:
            domain = blocks.time_scale.numbers(options.domain)
        data = [blocks.variable, overview.n_subjects, overview.n_values, overview.fingerprint]
        scale = TIME_SCALE.write(blocks.time_scale)
        del scale["source_unit"]  # which plays no part in the fit
        identity = {"data": data, "time scale": scale, "domain": domain}
        self.identity = plain(identity | options.decisive())
        self.path = Place.of(options.checkpoint or "", options.storage_options, "checkpoint")

    def save(self, run: Run) -> None:
        body = {"identity": self.identity} | _RUN.write(run)
        document = {"soapxr_checkpoint": FORMAT_VERSION, "sha256": _digest(body), "body": body}
        with replacing(str(self.path), True, "checkpoint", False, self.path.options) as draft:
            draft.write(json.dumps(document).encode())

    def load(self) -> tuple[Run | None, Passes]:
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
        # Format 1 has no row filter, and outliers may have decided its state: choose again.
        run = _RUN.read(body) if document["soapxr_checkpoint"] > 1 else None
        return run, _HISTORY.read(body["history"])


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
