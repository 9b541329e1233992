"""The subjects on which a fit makes its choices. They do not depend on how a cohort is cut."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from soapxr._types import Array


class Subsample(NamedTuple):
    """Those with the least random keys in each stratum, in the order of their keys."""

    keys: Array
    strata: Array
    parts: list[Any]  # what is known of them, such as blocks; each can `take` and `join`

    @classmethod
    def of_candidates(cls, candidates: Array, first: int, usable: Array, part: Any) -> Subsample:
        """Of a part that begins at position `first`. A key is a place among the `candidates`."""
        keys = np.flatnonzero((first <= candidates) & (candidates < first + len(usable)))
        keys = keys[usable[candidates[keys] - first]]
        return cls(keys, np.zeros(len(keys)), [part.take(candidates[keys] - first)])

    @classmethod
    def merged(cls, size: int, samples: Sequence[Subsample]) -> Subsample:
        keys, strata, parts = zip(*samples, strict=True)
        joined = [type(own[0]).join(list(own)) for own in zip(*parts, strict=True)]
        return cls(np.concatenate(keys), np.concatenate(strata), joined).least(size)

    def least(self, size: int) -> Subsample:
        """With at most so many in a stratum."""
        kept = [np.zeros(0, np.int64)]
        for stratum in np.unique(self.strata):
            own = np.flatnonzero(self.strata == stratum)
            kept.append(
                own[np.argpartition(self.keys[own], size)[:size]] if len(own) > size else own
            )
        chosen = np.concatenate(kept)
        return self.take(chosen[np.argsort(self.keys[chosen])])

    def take(self, subjects: Array) -> Subsample:
        parts = [part.take(subjects) for part in self.parts]
        return Subsample(self.keys[subjects], self.strata[subjects], parts)
