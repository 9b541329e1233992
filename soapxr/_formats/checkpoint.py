"""A fit in progress, and its file: one JSON document, replaced after every pass."""

from __future__ import annotations

import hashlib
import json
from typing import Any

from soapxr._engine.graph import Blocks
from soapxr._engine.overview import Overview
from soapxr._errors import SoapError
from soapxr._estimation.driver import Passes
from soapxr._estimation.options import Options
from soapxr._estimation.plan import Run
from soapxr._formats import codecs
from soapxr._formats.soundness import check, decoding
from soapxr._storage.place import Place
from soapxr._storage.plain import plain
from soapxr._storage.replacing import replacing

FORMAT_VERSION = 5


class Checkpoint:
    """Its identity names the data and the options; a file written under another is refused."""

    def __init__(self, options: Options, overview: Overview, blocks: Blocks) -> None:
        domain: Any = overview.lowest[0], overview.highest[0]
        if options.domain is not None:
            domain = blocks.time_scale.numbers(options.domain)
        data = [blocks.variable, overview.n_subjects, overview.n_values, overview.fingerprint]
        scale = codecs.write(blocks.time_scale)
        del scale["source_unit"]  # which plays no part in the fit
        identity = {"data": data, "time scale": scale, "domain": domain}
        self.identity = plain(identity | options.decisive())
        self.sample = overview.sample
        self.path = Place.of(options.checkpoint or "", options.storage_options, "checkpoint")

    def save(self, run: Run) -> None:
        body = {"identity": self.identity} | codecs.write(run)
        document = {"soapxr_checkpoint": FORMAT_VERSION, "sha256": _digest(body), "body": body}
        with replacing(self.path.url, True, "checkpoint", False, self.path.options) as draft:
            draft.write(json.dumps(document).encode())

    def load(self) -> tuple[Run | None, Passes]:
        """The run to carry on, if any, and the passes made so far."""
        if not self.path.exists():
            return None, []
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
        with decoding(str(self.path), "Remove it or give another path."):
            check(saved := self._resumed(document), tuple[Any, Passes])
            if saved[0] is not None and saved[0].row_filter.reasons(self.sample).all():
                raise ValueError("it excludes every value")
        return saved

    def _resumed(self, document: dict[str, Any]) -> tuple[Run | None, Passes]:
        body = document["body"]
        # By the file's keys, so that an option added later does not strand an older checkpoint.
        changed = [key for key, old in body["identity"].items() if self.identity.get(key) != old]
        if document["soapxr_checkpoint"] == 1:
            changed += [key for key in ("covariates", "weights") if self.identity[key]]
        if document["soapxr_checkpoint"] < 4:
            changed += ["cluster"] if self.identity["cluster"] else []
        if changed:
            raise SoapError(
                f"{self.path} is the checkpoint of a fit with other {', '.join(changed)}. "
                "Repeat that call exactly, or give another path."
            )
        # Format 1 has no row filter, and outliers may have decided its state: choose again.
        run = codecs.read(Run, body) if document["soapxr_checkpoint"] > 1 else None
        return run, codecs.read(Passes, body["history"])


def _digest(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()
