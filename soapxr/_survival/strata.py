"""Strata that were followed for only a part of the cohort's time, and their risks outside it."""

from collections.abc import Callable, Iterator

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._errors import listing
from soapxr._prediction.domain import Domain
from soapxr._survival.baseline import LifeTable
from soapxr._survival.joint import JointFit
from soapxr._survival.outcome import TERMS
from soapxr._types import Array

GAPS = "late_start", "early_end"


def gaps_of(joint: JointFit, table: LifeTable) -> Iterator[Check]:
    """Each size is the share of the follow-up in whose intervals the stratum has nobody at risk."""
    edges, labels = joint.latents.edges, joint.outcome.stratum_labels
    if not joint.outcome.strata:
        return
    for label, at_risk in zip(labels, table.exposure / np.diff(edges), strict=True):
        own = np.flatnonzero(at_risk > 1e-9 * at_risk.max())
        first, last = edges[[own[0], own[-1] + 1] if len(own) else [0, 0]]
        for name, gap in zip(GAPS, [first - edges[0], edges[-1] - last], strict=True):
            if gap > 0:
                yield Check(name, label, float(gap / np.ptp(edges)), np.nan, "none")


def within_follow_up(
    joint: JointFit,
    domain: Domain,
    scale: TimeScale,
    window: tuple[float, float],
    risks: Callable[..., Array],
    *blocks: Block,
) -> Array:
    """The `risks`, with the domain's policy for subjects whose stratum lacks part of the window."""
    edges, labels, result = joint.latents.edges, joint.outcome.stratum_labels, risks(*blocks)
    strata = joint.outcome.strata_of(np.asarray(blocks[0].outcome)[:, TERMS])
    room = dict(zip(GAPS, [window[0] - edges[0], edges[-1] - window[1]], strict=True))
    lacking = {
        labels.index(each.covariate)
        for own in joint.checks[:1]
        for each in own
        if (each.size - 1e-6) * np.ptp(edges) > room.get(each.assumption, np.inf)
    }
    if present := sorted(lacking.intersection(strata.tolist())):
        problem = (
            f"The strata {listing([labels[k] for k in present])} were not followed over all of "
            f"{scale.stretch(*window)}"
        )
        if domain.outside == "nan":
            result[np.isin(strata, present)] = np.nan
        else:
            domain.complain(problem, "their risks are extrapolated", "Choose other times.")
    return result
