"""Small fits that find the scale on which a variable is symmetric, and its outliers."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.knots import Knots
from soapxr._core.observations import exact_rows, needs_sites
from soapxr._core.transform import NO_TRANSFORM, TRANSFORMS, Transform
from soapxr._driver.descent import EARLY_STEPS
from soapxr._estimation.candidate_fitter import CandidateFitter, scale_of
from soapxr._estimation.candidates import Candidate
from soapxr._estimation.shrinkage import restarted, smooth, start, student_t_for
from soapxr._outliers.detector import OutlierDetector, Reason
from soapxr._outliers.learning import detector_from, not_absurd, tightened, with_cut
from soapxr._types import Array

ROWS, SIZE, RANK = 6000, 8, 2  # a rough fit is enough to compare scales and to find outliers
MOST_UNTAKEN = 0.01  # of the values may be ones that a transform cannot take
# A transform must save this much deviance per value, and more than chance could.
LEAST_SAVING, CHANCE = 0.02, 10.0
DOUBT = 0.02  # of deviance per value, which a fit may still gain when it is stopped
FEWEST_LEVELS = 8  # with fewer distinct values there is no density, and the Jacobian misleads


class Pilot(NamedTuple):
    fits: dict[Transform, Candidate]
    detector: OutlierDetector
    deviances: dict[str | None, float]  # by transform, in the user's units
    saving: float  # per value, by the detector's transform


def can_take(transform: Transform, values: Array) -> bool:
    return bool(np.mean(~transform.takes(values)) <= MOST_UNTAKEN)


def run_pilot(sample: Block, knots: Knots, limits: tuple[float, float]) -> Pilot:
    """Fit, exclude the outliers, and fit again, since the largest errors mask the smaller ones."""
    scales = [scale for scale in TRANSFORMS.values() if can_take(scale, sample.value)]
    sample = sample.first(ROWS)
    clean, fits = not_absurd(sample.value), dict[Transform, Candidate]()
    pilot = _best_scale(sample.keep(clean), knots, scales, fits, robust=True)
    kept = tightened(pilot.detector, sample, limits).reasons(sample) == Reason.KEPT
    if needs_sites(sample):  # the first fits were robust; these get the variances right
        fits.clear()
    if (kept != clean).any() or needs_sites(sample):
        pilot = _best_scale(sample.keep(kept), knots, scales, fits, robust=False)
    return pilot._replace(detector=with_cut(pilot.detector, sample, kept, limits))


def _best_scale(
    sample: Block,
    knots: Knots,
    scales: list[Transform],
    fits: dict[Transform, Candidate],
    robust: bool,
) -> Pilot:
    """Try stronger transforms while they help. `fits` holds each one's last fit, as a start."""
    values = sample.value
    if len(np.unique(values)) < FEWEST_LEVELS or not scales[-1].takes(values).any():
        scales = scales[:1]
    common = sample.keep(scales[-1].takes(values)).filled()
    # A zero stands for everything below half the resolution.
    above = np.maximum(common.value, values[values > 0].min(initial=1e300) / 8)
    weight, deviances, best = common.weights[common.owners], dict[str | None, float](), NO_TRANSFORM
    last = None
    for scale in scales:
        fitter = CandidateFitter(common.with_values(scale.forward(common.value)), racing=True)
        basis = (last.basis if last else knots.basis(SIZE, 1)).rescaled(
            scale_of(fitter.sample.value)
        )
        jacobian = 2 * (weight * exact_rows(common)) @ np.log(scale.back(scale.forward(above), 1))
        if (like := fits.get(scale, last)) is None:
            state = start(fitter.sample, basis, RANK, True, ())
            state = replace(state, student_t=student_t_for(fitter.sample)) if robust else state
        elif like is last:  # in units of their deviation, values vary much alike on either scale
            mean, old = smooth(fitter.sample, basis, like.state.penalty)[0], like.estimate
            curves = np.column_stack([mean, old.curves[:, 1:]])
            state = restarted(like.state, Estimate.of(basis, curves, old.residual, RANK))
        else:
            state = restarted(like.state, like.estimate.rescaled(like.basis.scale / basis.scale))
        fits[scale] = last = fitter.fit(basis, replace(state, steps=EARLY_STEPS))  # without tuning
        least = min(deviances.values(), default=np.inf) - jacobian
        while last.doubt > max(DOUBT * weight.sum(), CHANCE) and last.deviance - last.doubt < least:
            last.advance()
        deviances[scale.name] = last.deviance - last.state.distance**2 + float(jacobian)
        if deviances[scale.name] > min(deviances.values()):
            break
        if deviances[None] - deviances[scale.name] > CHANCE + LEAST_SAVING * weight.sum():
            best = scale
    saving = (deviances[None] - deviances[best.name]) / weight.sum()
    detector = detector_from(fits[best].specification, best, sample)
    return Pilot(fits, detector, deviances, saving)
