"""What a fit says of the rows that it excluded."""

from collections.abc import Iterator

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.notes import Note
from soapxr._errors import DataWarning
from soapxr._outliers.clusters import ExclusionCluster
from soapxr._outliers.detector import Reason
from soapxr._outliers.row_filter import RowFilter
from soapxr._outliers.tally import Tally

MANY_OUTLIERS = 0.05  # of the values; more than this are unlikely to be recording errors
CODES = {
    Reason.OUTLIER: "outliers",
    Reason.FAR: "far_values",
    Reason.OUT_OF_BOUNDS: "out_of_bounds",
    Reason.DUPLICATE: "duplicates",
    Reason.LOCF: "carried_forward",
    Reason.FIXED: "fixed_values",
    Reason.PLACEHOLDER_TIME: "placeholder_times",
}


def _values(count: int, total: int) -> str:
    return "1 value" if count == 1 else f"{count:,} values ({100 * count / total:.2g}%)"


def exclusion_notes(
    row_filter: RowFilter, tally: Tally, share: float, scale: TimeScale
) -> Iterator[Note]:
    """`share` is that of the values which look like outliers, excluded or not."""
    total = int(tally.reasons.sum())
    fixed = [f"{value:g} at {scale.text(time)}" for time, value in row_filter.fixed]
    for baseline in row_filter.baselines:
        when = " to ".join(dict.fromkeys(map(scale.text, baseline.window)))
        name = baseline.name.replace("{", "{{").replace("}", "}}")
        fixed.append(f"a value at {when} that its covariate {name} repeats")
    limits = ["the bounds"] if np.isfinite(row_filter.bounds).any() else []
    if row_filter.transform.name:
        limits.append(f"the domain of the {row_filter.transform.name} transform")
    sentences = {
        Reason.OUTLIER: "Excluded as outliers: {}. residuals() marks them.",
        Reason.FAR: "Far from the cohort, but confirmed by the same subject's other values: {}. "
        "They affect those subjects' curves, but not the population model. Check their units.",
        Reason.OUT_OF_BOUNDS: f"Excluded as outside {' or '.join(limits)}: {{}}.",
        Reason.DUPLICATE: "Exact copies of another row, counted once: {}.",
        Reason.LOCF: "Excluded as last observation carried forward: {}. Values repeat far more "
        "often than rounding explains; robust=False keeps them all.",
        Reason.FIXED: f"Nearly every subject has {' and '.join(fixed)}. These values fix the "
        "curves there, and are not used to estimate the noise: {}.",
        Reason.PLACEHOLDER_TIME: "Excluded because the time is far from all others and may be a "
        "placeholder: {}. Correct those times, or give a domain that covers them.",
    }
    for reason, sentence in sentences.items():
        if count := int(tally.reasons[reason]):
            extreme = reason in (Reason.OUTLIER, Reason.FAR, Reason.OUT_OF_BOUNDS)
            many = count > max(MANY_OUTLIERS * total, 2)
            serious = (extreme and many) or reason == Reason.PLACEHOLDER_TIME
            text = sentence.format(_values(count, total))
            yield Note(CODES[reason], text, DataWarning if serious else None)
    if row_filter.detector is None and share:
        yield Note(
            "outliers_kept",
            f"About {100 * share:.2g}% of the values look like outliers, and this fit gives them "
            "full weight. The default fit excludes them.",
        )


def cluster_notes(row_filter: RowFilter, clusters: list[ExclusionCluster]) -> Iterator[Note]:
    for each in {each.place: each for each in reversed(row_filter.shared_extremes)}.values():
        kept = (
            f"Extreme values {each.place} were kept, as other subjects share them (about "
            f"{each.n_subjects:,} in all)."
        )
        advice = " They affect the fit, so correct them if they are codes or in another unit."
        if each.certain:
            yield Note("shared_extremes", kept)
        else:
            yield Note("shared_extremes", kept + advice, DataWarning)
    for cluster in clusters:
        yield Note(
            "clustered_outliers",
            f"The excluded values cluster {cluster.shared.place}, in about "
            f"{cluster.shared.n_subjects:,} subjects. If they are real, excluding them "
            "biases the fit there. Check them with residuals().",
            DataWarning if cluster.common else None,
        )
