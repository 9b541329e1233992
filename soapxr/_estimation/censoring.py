"""What a fit checks and says of censored values."""

from collections.abc import Iterator

import numpy as np

from soapxr._cohort.derivation import looks_reversed
from soapxr._core.block import Block
from soapxr._core.notes import Note
from soapxr._engine.overview import Overview
from soapxr._errors import DataWarning, SoapError
from soapxr._estimation.options import Options
from soapxr._estimation.paper.limits import check_takes_censoring
from soapxr._outliers.row_filter import RowFilter
from soapxr._types import Array

FEWEST_EXACT, LEAST_EXACT = 10, 0.05  # a number of values, and a share of them
HEAVY = 0.7  # of the values; with more censored, even the median is extrapolated at most times
NEAREST, FEW_BASELINES = 10, 0.05


def check_censoring(overview: Overview, variable: str, options: Options) -> None:
    if not (count := int(overview.n_censored.sum())):
        return
    check_takes_censoring(options, variable)
    exact, sample = overview.n_values - count, overview.sample
    alike = len(np.unique(sample.value[sample.sides == 0])) < 2
    if alike or exact < max(min(FEWEST_EXACT, count), LEAST_EXACT * overview.n_values):
        raise SoapError(
            f"{count:,} of the {overview.n_values:,} values of {variable} are censored, which "
            "leaves too few distinct exact values to show a curve. Check the limits and their "
            "units, or analyse whether each value was detected, with a logistic model."
        )


def after_gap(values: Array, limit: float, side: int) -> float | None:
    """The nearest value, if none lies near a pile at the limit: that pile is then a stand-in."""
    distances, counts = np.unique(side * (limit - values), return_counts=True)
    distances, counts = distances[distances > 0][:NEAREST], counts[distances > 0][:NEAREST]
    if len(distances) < NEAREST:
        return None
    # The gap is two steps of the recording, and would hold ten values besides.
    wide = distances[0] > np.diff(distances).mean() * (2 + 10 / counts.mean())
    return float(limit - side * distances[0]) if wide else None


def _on_limits(sample: Block, options: Options, row_filter: RowFilter) -> Iterator[Note]:
    for side, limit in zip((-1, 1), options.detection_limits, strict=True):
        used = np.isfinite(limit) and side in sample.sides
        if used and (nearest := after_gap(sample.value, limit, side)) is not None:
            yield Note(
                "stand_in_limit",
                f"No value lies between the detection limit of {limit:g} and {nearest:.4g}. If "
                f"{limit:g} is only a stand-in, give the assay's own limit, or the fit is biased.",
                DataWarning,
            )
    for baseline in row_filter.baselines:
        if (share := np.mean(sample.sides[baseline.marks(sample)] != 0)) > FEW_BASELINES:
            yield Note(
                "censored_baseline",
                f"{share:.0%} of the baseline values are censored, but {baseline.name} holds their "
                "limits as numbers. Contrasts stay valid, while curves and means at baseline are "
                f"those of the limits. For these, fit without {baseline.name}.",
                DataWarning,
            )


def censoring_notes(overview: Overview, options: Options, row_filter: RowFilter) -> Iterator[Note]:
    yield from _on_limits(overview.sample, options, row_filter)
    counts, total = overview.n_censored, overview.n_values
    if looks_reversed(overview.sample.value, overview.sample.sides):
        yield Note(
            "reversed_sides",
            "The censored values lie at the wrong end of the exact ones. If the variable was "
            "replaced by a decreasing function of itself, reverse the signs of its sides too.",
            DataWarning,
        )
    if counts.any():
        sides = [f"{n:,} {word}" for n, word in zip(counts, ("below", "above"), strict=True) if n]
        share = counts.sum() / total
        yield Note(
            "censored",
            f"Censored: {' and '.join(sides)} their limits ({100 * share:.2g}% of the values). "
            "Beyond a limit, curves rest on the values being normal on the fitted scale.",
            DataWarning if share > HEAVY else None,
        )
    elif np.isfinite(options.detection_limits).any():
        yield Note(
            "unused_limits", "No value lies at or beyond the detection limits. Check their units."
        )
