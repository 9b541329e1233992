"""Learning the outlier detector's thresholds from a sample."""

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._core.ragged import ranges
from soapxr._core.specification import Specification
from soapxr._core.transform import NO_TRANSFORM, Transform
from soapxr._outliers.detector import CUT, FAR, NORMAL_CUT, OutlierDetector, Reason, from_cohort
from soapxr._types import Array

HEAVY_CUT = 14.0  # standard deviations; the highest threshold, however heavy the errors' tails
FEWEST_ERRORS = 100  # fewer cannot show the shape of the tails
HANDFUL = 0.02  # if a larger share of the values is far out in pairs, they belong to the cohort
RARE = 0.01  # of the values; a detection limit that fewer have may be mistyped
LARGE_STEP = 0.7  # of the subject's largest step, as a spike's rise can be less than its return
LEAST_SPREAD = 0.2  # of the fitted one; on a coarse scale the bulk's spread can be nearly zero
ABSURD_RANGES = 30  # of the middle 90% of the values; even a skewed lab stays nearer the median


def detector_from(
    spec: Specification, transform: Transform, sample: Block, cut: float = CUT
) -> OutlierDetector:
    """A detector for a fit on the transform's scale. `sample` is in the user's units."""
    taken = sample.value[transform.takes(sample.value)]
    # A zero among logged values is a low value, and not an infinitely low one.
    least = -np.inf if transform == NO_TRANSFORM else float(np.quantile(taken, 0.001) / 4)
    detector = OutlierDetector(spec, transform, least)
    unusual = from_cohort(detector.posterior(sample))
    second = np.minimum(unusual[1:], unusual[:-1])[np.diff(sample.owners) == 0]
    far = max(FAR, 2 * float(np.quantile(second, 1 - HANDFUL)) if len(second) else 0)
    ends = np.quantile(detector.on_scale(sample).value, [RARE, 1 - RARE], method="nearest")
    return detector._replace(far=far, cut=cut, usual=(float(ends[0]), float(ends[1])))


def with_persistence(detector: OutlierDetector, sample: Block) -> OutlierDetector:
    """Cut each record at its first large step, and see how often the rest confirms that outlier."""
    owners, scaled = sample.owners, detector.on_scale(sample)
    place = np.arange(len(owners)) - sample.offsets[owners]
    inner = (place > 1) & (place < sample.counts[owners] - 1)
    step = np.abs(np.diff(scaled.value, prepend=0)) * (place > 0)
    large = inner & (step > LARGE_STEP * sample.by_subject(step, np.maximum)[owners])
    ends = np.flatnonzero(large)[np.unique(owners[large], return_index=True)[1]]
    kept = np.zeros(len(owners), bool)
    kept[ranges(ends - place[ends], place[ends] + 1)] = True
    jumps = ends[detector.reasons(sample.keep(kept))[np.cumsum(kept)[ends] - 1] == Reason.OUTLIER]
    # An absurd value is never taken for a jump, so it says nothing of those that may be.
    jumps = jumps[from_cohort(detector.posterior(sample))[jumps] < detector.far]
    confirmed = detector.reasons(sample)[jumps] != Reason.OUTLIER
    return detector._replace(persistence=float((confirmed.sum() + 0.5) / (len(jumps) + 1)))


def _errors(detector: OutlierDetector, sample: Block, limits: tuple[float, float]) -> Array:
    """The sizes of the standardised leave-one-out residuals, except at any kind of limit."""
    miss, variance = detector.posterior(sample).leave_one_out()
    free = ~np.isin(sample.value, limits) & (sample.sides == 0)
    return np.asarray((np.abs(miss) / np.sqrt(variance))[free])


def with_cut(
    detector: OutlierDetector, sample: Block, clean: Array, limits: tuple[float, float]
) -> OutlierDetector:
    """Where the bulk of the errors is normal, less is needed to stand out.

    The fifth power follows the t distribution: with 5 degrees of freedom, the quantiles' ratio is
    1.14 times the normal one, and one error in 10,000 is twice as far out.
    """
    if len(sizes := _errors(detector, sample.keep(clean), limits)) < FEWEST_ERRORS:
        return detector
    middle, high = np.quantile(sizes, [0.5, 0.9]) / special.ndtri([0.75, 0.95])
    cut = NORMAL_CUT * middle * (high / middle) ** 5 if middle > 1e-3 else HEAVY_CUT
    return detector._replace(cut=float(np.clip(cut, NORMAL_CUT, HEAVY_CUT)))


def tightened(
    detector: OutlierDetector, sample: Block, limits: tuple[float, float]
) -> OutlierDetector:
    """With the spread of the bulk of the values, which outliers do not inflate."""
    if not len(sizes := _errors(detector, sample, limits)):
        return detector
    unit = float(np.clip(np.quantile(sizes, 0.75) / special.ndtri(0.875), LEAST_SPREAD, 1))
    spec = detector.spec
    curves = spec.curves * np.append(1, np.full(spec.rank, unit))
    spec = Specification(spec.basis, curves, spec.residual.scaled(unit**2))
    return detector._replace(spec=spec, far=NORMAL_CUT, cut=NORMAL_CUT)


def not_absurd(values: Array, ranges: float = ABSURD_RANGES) -> Array:
    """All but the absurd, such as 99999 for unknown, which would wreck even a first fit."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    reach = ranges * (high - low) or np.inf
    return np.asarray(np.abs(values - middle) <= reach)
