"""What a fit says of the rows that it excluded."""

from collections.abc import Iterator

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.notes import Note
from soapxr._outliers.clusters import ExclusionCluster
from soapxr._outliers.detector import Reason
from soapxr._outliers.row_filter import RowFilter
from soapxr._outliers.tally import Tally

MANY_OUTLIERS = 0.05  # of the values; more are a feature of the data, not slips
OUTLIERS = "Set aside as gross"


def _values(count: int, total: int) -> str:
    return "1 value" if count == 1 else f"{count:,} values ({100 * count / total:.2g}%)"


def exclusion_notes(
    row_filter: RowFilter, tally: Tally, share: float, scale: TimeScale
) -> Iterator[Note]:
    """`share` is that of the values which look like outliers, excluded or not."""
    total = int(tally.reasons.sum())
    fixed = " and ".join(f"{value:g} at {scale.text(time)}" for time, value in row_filter.fixed)
    needs = ["the bounds"] * bool(np.isfinite(row_filter.bounds).any())
    needs += [f"what {row_filter.transform.name} takes"] * bool(row_filter.transform.name)
    sentences = {
        Reason.OUTLIER: OUTLIERS + ": {}. residuals() marks which.",
        Reason.FAR: "Far from the cohort, but confirmed by the same subject's other values: {}. "
        "Those subjects' curves follow them, and the population's do not. Check their units.",
        Reason.OUT_OF_BOUNDS: f"Set aside as outside {' or '.join(needs)}: {{}}.",
        Reason.DUPLICATE: "Exact copies of another row, counted once: {}.",
        Reason.LOCF: "Taken as carried forward, and counted once: {}. Values repeat far more "
        "often than their resolution explains; robust=False counts them all.",
        Reason.FIXED: f"Everyone has {fixed}. That pins the curves there, and says nothing of "
        "the noise: {}.",
        Reason.PLACEHOLDER_TIME: "Set aside for a time far from all others, as a placeholder "
        "would be: {}. Mend those times, or give a domain that covers them.",
    }
    for reason, sentence in sentences.items():
        if count := int(tally.reasons[reason]):
            grave = reason in (Reason.OUTLIER, Reason.FAR, Reason.OUT_OF_BOUNDS)
            threatens = grave and count > max(MANY_OUTLIERS * total, 2)
            threatens |= reason == Reason.PLACEHOLDER_TIME
            yield Note(sentence.format(_values(count, total)), threatens)
    if row_filter.detector is None and share:
        yield Note(
            f"About {100 * share:.2g}% of the values look gross, and this fit gives them full "
            "weight. The default fit sets them aside."
        )


def cluster_notes(row_filter: RowFilter, clusters: list[ExclusionCluster]) -> Iterator[Note]:
    for each in {each.place: each for each in reversed(row_filter.shared_extremes)}.values():
        kept = (
            f"Extreme values {each.place} were kept, as other subjects share them (about "
            f"{each.n_subjects:,} in all)."
        )
        advice = " If they are in another unit, or codes, mend them: they move the fit."
        yield Note(kept) if each.certain else Note(kept + advice, True)
    for cluster in clusters:
        yield Note(
            f"Values that were set aside cluster {cluster.shared.place}, in about "
            f"{cluster.shared.n_subjects:,} subjects. If they are real, leaving them out "
            "biases the fit there. Check them with residuals().",
            cluster.common,
        )
