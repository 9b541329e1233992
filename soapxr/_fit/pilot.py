"""Small fits that find the scale on which a variable is symmetric, and its gross values."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._blocks.block import Block
from soapxr._blocks.outliers import CUT, FAR, NORMAL_CUT, Judge, Reason, from_cohort
from soapxr._cohort.ragged import ranges
from soapxr._fit.candidates import Candidate
from soapxr._fit.shrinkage import start
from soapxr._fit.trials import Trials, scale_of
from soapxr._types import Array
from soapxr._updates.knots import Knots
from soapxr._updates.specification import Specification
from soapxr._updates.transform import NO_TRANSFORM, TRANSFORMS, Transform

ROWS = 6000
SIZE, RANK = 8, 2
ROUNDS = 3
HEAVY_CUT = 14.0
MOST_UNTAKEN = 0.01  # of the values may be ones that a transform cannot take
# A transform must save this much deviance per value, and more than chance could.
LEAST_SAVING, CHANCE = 0.02, 10.0


class Pilot(NamedTuple):
    fit: Candidate  # on the judge's scale
    judge: Judge
    deviances: dict[str | None, float]  # by transform, in the user's units
    saving: float  # per value, by the judge's transform


def can_take(transform: Transform, values: Array) -> bool:
    return bool(np.mean(~transform.takes(values)) <= MOST_UNTAKEN)


def run_pilot(sample: Block, knots: Knots, limits: tuple[float, float]) -> Pilot:
    """Fit, set gross values aside, and fit again: the largest errors hide the smaller ones."""
    scales = [scale for scale in TRANSFORMS.values() if can_take(scale, sample.value)]
    sample = sample.first(ROWS)
    clean, fits = _plausible(sample.value), dict[Transform, Candidate]()
    for attempt in range(ROUNDS):
        pilot = _best_scale(sample.keep(clean), knots, scales, fits)
        pilot = pilot._replace(judge=_with_cut(pilot.judge, sample, clean, limits))
        judge = pilot.judge if attempt else _tightened(pilot.judge, sample, limits)
        before, clean = clean, judge.reasons(sample) == Reason.KEPT
        if (before == clean).all() or clean.mean() < 0.5:
            break
    return pilot


def judge_from(
    fit: Candidate, transform: Transform, sample: Block, earlier: Judge | None = None
) -> Judge:
    """`sample` is in the user's units."""
    taken = sample.value[transform.takes(sample.value)]
    least = -np.inf if transform == NO_TRANSFORM else float(np.quantile(taken, 0.001) / 4)
    judge = Judge(fit.estimate.scaled(fit.scale).specification(fit.basis), transform, least)
    # Subjects far out who are more than a handful are part of the cohort.
    unusual = from_cohort(judge.conditioned(sample))
    second = np.minimum(unusual[1:], unusual[:-1])[np.diff(sample.owners) == 0]
    far = max(FAR, 2 * float(np.quantile(second, 0.98)) if len(second) else 0)
    return judge._replace(far=far, cut=earlier.cut if earlier else CUT)


def with_persistence(judge: Judge, sample: Block) -> Judge:
    """Cut each record at its first large step, and see how often the rest confirms a gross end."""
    owners, scaled = sample.owners, judge.on_scale(sample)
    place = np.arange(len(owners)) - sample.offsets[owners]
    inner = (place > 1) & (place < sample.counts[owners] - 1)
    step = np.abs(np.diff(scaled.value, prepend=0)) * (place > 0)
    large = inner & (step > 0.7 * sample.by_subject(step, np.maximum)[owners])
    ends = np.flatnonzero(large)[np.unique(owners[large], return_index=True)[1]]
    kept = np.zeros(len(owners), bool)
    kept[ranges(ends - place[ends], place[ends] + 1)] = True
    jumps = ends[judge.reasons(sample.keep(kept))[np.cumsum(kept)[ends] - 1] == Reason.GROSS]
    # An absurd value is never taken for a jump, so it says nothing of those that may be.
    jumps = jumps[from_cohort(judge.conditioned(sample))[jumps] < judge.far]
    confirmed = judge.reasons(sample)[jumps] != Reason.GROSS
    return judge._replace(persistence=float((confirmed.sum() + 0.5) / (len(jumps) + 1)))


def _errors(judge: Judge, sample: Block, limits: tuple[float, float]) -> Array:
    """The standardised size of each value's error, predicted from its subject's others."""
    miss, variance = judge.conditioned(sample).held_out()
    return np.asarray((np.abs(miss) / np.sqrt(variance))[~np.isin(sample.value, limits)])


def _with_cut(judge: Judge, sample: Block, clean: Array, limits: tuple[float, float]) -> Judge:
    """Where the bulk of the errors is normal, less is needed to stand out.

    The fifth power follows the t law: with 5 degrees of freedom, the quantiles' ratio is 1.14 times
    the normal one, and one error in 10,000 is twice as far out.
    """
    if len(sizes := _errors(judge, sample.keep(clean), limits)) < 100:
        return judge
    middle, high = np.quantile(sizes, [0.5, 0.9]) / special.ndtri([0.75, 0.95])
    cut = NORMAL_CUT * middle * (high / middle) ** 5 if middle > 1e-3 else HEAVY_CUT
    return judge._replace(cut=float(np.clip(cut, NORMAL_CUT, HEAVY_CUT)))


def _plausible(values: Array) -> Array:
    """All but the absurd, such as 99999 for unknown, which would wreck even a first fit."""
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    reach = 30 * (high - low) or np.inf
    return np.asarray(np.abs(values - middle) <= reach)


def _best_scale(
    sample: Block, knots: Knots, scales: list[Transform], fits: dict[Transform, Candidate]
) -> Pilot:
    """Ever stronger transforms while they help. `fits` holds each one's latest, to start from."""
    values = sample.value
    if len(np.unique(values)) < 8 or not scales[-1].takes(values).any():
        scales = scales[:1]
    common = sample.keep(scales[-1].takes(values)).filled()
    # A zero stands for everything below half the resolution.
    above = np.maximum(common.value, values[values > 0].min(initial=1e300) / 8)
    weight, deviances, best = common.weights[common.owners], dict[str | None, float](), NO_TRANSFORM
    for scale in scales:
        trials = Trials(common.with_values(scale.forward(common.value)))
        basis = knots.basis(SIZE, scale_of(trials.sample.value))
        jacobian = 2 * weight @ np.log(scale.back(scale.forward(above), 1))
        rival = min(deviances.values(), default=np.inf) - jacobian
        fits[scale] = (
            trials.changed(fits[scale], basis=basis, rival=rival)
            if scale in fits
            else trials.fit(basis, start(trials.sample, basis, RANK, True, ()), rival=rival)
        )
        deviances[scale.name] = fits[scale].deviance + float(jacobian)
        if deviances[scale.name] > min(deviances.values()):
            break
        if deviances[None] - deviances[scale.name] > CHANCE + LEAST_SAVING * weight.sum():
            best = scale
    saving = (deviances[None] - deviances[best.name]) / weight.sum()
    return Pilot(fits[best], judge_from(fits[best], best, sample), deviances, saving)


def _tightened(judge: Judge, sample: Block, limits: tuple[float, float]) -> Judge:
    """With the spread that the bulk of the values has, not the one that gross values inflate."""
    if not len(sizes := _errors(judge, sample, limits)):
        return judge
    unit = float(np.clip(np.quantile(sizes, 0.75) / special.ndtri(0.875), 0.2, 1))
    spec = judge.spec
    curves = spec.curves * np.append(1, np.full(spec.rank, unit))
    return judge._replace(
        spec=Specification(spec.basis, curves, spec.residual.scaled(unit**2)),
        far=NORMAL_CUT,
        cut=NORMAL_CUT,
    )
