"""How wide bands and intervals must be, learnt from the sample's own errors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._core.observations import observation_of
from soapxr._core.own_variances import NORMAL_DF, Individuals, NoiseDistribution
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.pseudorandom import golden_sequence
from soapxr._core.specification import Specification
from soapxr._types import Array

LEVELS = np.arange(1, 100) / 100
NORMAL_QUANTILES = special.ndtri((1 + LEVELS) / 2)
ROWS, SUBJECTS = 10_000, 150
HOLD_OUTS, TRIED_ROWS = (1, 4), 12_000  # a small sample is tried more often
FEATURES = 7  # formats 1 to 6 lack the last
PRIOR_SUBJECTS = 20  # the subjects' worth of weight that the model's own widths keep


class Calibration(NamedTuple):
    """An interval is the deviation, times exp(features @ slopes), times a quantile at LEVELS."""

    below: Array
    above: Array
    slopes: Array = np.zeros(FEATURES)
    noise_distribution: NoiseDistribution = NoiseDistribution()
    # For bands. Formats 1 to 3 have neither.
    df: float = NORMAL_DF  # of the fitted variances
    # True variation can hide in the noise of a small cohort: the share to expect, and its range.
    hidden: tuple[float, float] = (0.0, 1.0)
    # Of the variance that the model expects between visits, the share that the values bear out.
    between_visits: float | None = None  # formats 1 to 6 have none
    individuals: Individuals | None = None  # without it, a subject's noise scales its whole band
    population: Array | None = None  # (side, level): the quantiles of a subject without values

    def deviations(
        self,
        posterior: SubjectPosterior,
        rows: Array,
        departure: Array,
        variance: Array,
        level: float,
    ) -> tuple[Array, Array]:
        """Of a measurement, below and above; from its true value's departure and error variance."""

        def at_level(sides: Array) -> Array:
            return np.array([[np.interp(level, LEVELS, each / NORMAL_QUANTILES)] for each in sides])

        variance = variance + posterior.noise[rows]
        features = _features(posterior, self.noise_distribution, rows, departure, variance)
        factors = np.exp(features[:, : len(self.slopes)] @ self.slopes) * at_level(
            np.array([self.below, self.above])
        )
        if self.population is not None:
            factors[:, posterior.counts[posterior.block.owners[rows]] == 0] = at_level(
                self.population
            )
        below, above = np.sqrt(variance) * factors
        return below, above


def _hold_outs(sample: Block) -> Iterator[tuple[Block, Array]]:
    """Rows to hide: all after a time, for a forecast; or every eighth, for a gap in the record.

    Last, all rows of half the subjects, and all but one of the others'.
    """
    owners, phases = sample.owners, golden_sequence(sample.n_subjects)
    place, times = np.arange(len(owners)) - sample.offsets[owners], np.sort(sample.time)
    for k in range(count := int(np.clip(TRIED_ROWS // len(times), *HOLD_OUTS))):
        phase = (phases + k / count) % 1
        yield sample, sample.time >= times[(phase * len(times)).astype(np.int64)][owners]
        yield sample, (place + (8 * phase).astype(np.int64)[owners]) % 8 == 0
    few = sample.first(0, 1200).thinned(8)
    few = Block.join([few, few]) if len(few.time) < TRIED_ROWS / 4 else few
    shown = few.offsets[:-1] + (golden_sequence(few.n_subjects) * few.counts).astype(np.int64)
    yield few, ~np.isin(np.arange(len(few.time)), shown[: few.n_subjects // 2])


class HoldOuts:
    """Hidden values, predicted from the subject's other rows that the column "kept" marks."""

    def __init__(self, spec: Specification, sample: Block) -> None:
        self.n_subjects, self.parts = sample.n_subjects, []
        most = 3 * np.median(sample.counts)  # values' worth of weight for one subject
        for block, hidden in (each for each in _hold_outs(sample) if each[1].any()):
            rows = np.flatnonzero(hidden)
            weights = (block.weights / np.maximum(block.counts / most, 1))[block.owners[rows]]
            values = spec.columns(block.time[rows], block.value[rows])[:, 0]
            posterior = posterior_of(spec, block, block.columns["kept"] & ~hidden)
            self.parts.append((posterior, rows, values, weights / weights.sum()))

    def error(self, individuals: Individuals) -> float:
        """The mean square, over the exact values that are kept."""
        total, count = 0.0, 2 * max(TRIED_ROWS // len(self.parts[0][0].block.time), 1)
        for posterior, rows, values, weights in self.parts[:-1][:count]:
            counted = (posterior.block.columns["kept"] & (posterior.block.sides == 0))[rows]
            own = (
                individuals.refined(posterior)
                if individuals.follows or individuals.mixtures
                else posterior
            )
            total += (weights * counted) @ (values - own.departures()[rows]) ** 2
        return float(total)


def calibrate(
    held: HoldOuts, noise: NoiseDistribution, individuals: Individuals | None, share_fitted: float
) -> Calibration:
    """The parameters did see the hidden values, so their errors get `final_prediction_error`."""
    parts, n_subjects = [], held.n_subjects
    for plain, rows, values, weight in held.parts:
        posterior, block = individuals.refined(plain) if individuals else plain, plain.block
        departure, variance = (each[rows] for each in posterior.blup())
        variance += posterior.noise[rows]
        features = _features(posterior, noise, rows, departure, variance)
        errors = (values - departure) / np.sqrt(variance)
        errors = observation_of(block).errors(block, rows, errors, randomised=True)
        parts.append((errors, weight, features, posterior.counts[block.owners[rows]] > 0))
    errors, weights, features, known = (np.concatenate(each) for each in zip(*parts, strict=True))
    population = _sides(parts[-1][0][unknown := ~parts[-1][3]], parts[-1][1][unknown], n_subjects)
    population *= special.stdtrit(max(n_subjects - 1, 1), (1 + LEVELS) / 2) / NORMAL_QUANTILES
    if not known.any():
        below, above = population
        return Calibration(
            below, above, noise_distribution=noise, individuals=individuals, population=population
        )
    errors, weights, features = errors[known], weights[known], features[known]
    weights = weights * 2 * n_subjects / weights.sum()  # about so many are independent

    slopes = _slopes(np.abs(errors), weights, features)
    sides = _sides(errors / np.exp(features @ slopes), weights, n_subjects)
    below, above = sides * final_prediction_error(share_fitted)
    return Calibration(below, above, slopes, noise, individuals=individuals, population=population)


def _sides(errors: Array, weights: Array, n_subjects: int) -> Array:
    """(side, level): the sizes of the quantiles below and above, shrunk toward normal ones."""
    order, credibility = np.argsort(errors), n_subjects / (n_subjects + PRIOR_SUBJECTS)
    reached = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    found = [side * np.interp((1 + side * LEVELS) / 2, reached, errors[order]) for side in (-1, 1)]
    return np.asarray(credibility * np.maximum(found, 0) + (1 - credibility) * NORMAL_QUANTILES)


def between_visits(posterior: SubjectPosterior) -> float:
    """See `Calibration.between_visits`. Each value counts for the time that it stands for.

    Serial terms are learnt mostly from close visits, and those are often made in unsteady times.
    """
    block, residual = posterior.block, posterior.spec.residual
    if not residual.n_serial or not (seen := posterior.seen).any():
        return 1.0
    miss, variance = (each[seen] for each in posterior.leave_one_out())
    block = block.keep(seen)
    gaps = np.where(np.diff(block.owners) == 0, np.diff(block.time), 0)
    weights = np.minimum(np.append(gaps, 0), np.append(0, gaps))
    if not (expected := weights @ (1 - residual.noise / variance)) > 0:
        return 1.0
    excess = block.by_subject(weights * (miss**2 / variance - 1)) / expected
    # Two standard errors are added, so that chance seldom lowers it.
    return float(np.clip(1 + excess.sum() + 2 * excess.std() * len(excess) ** 0.5, 0, 1))


def final_prediction_error(share_fitted: float) -> float:
    """Akaike's factor, for a deviation."""
    share = min(share_fitted, 0.5)
    return float(np.sqrt((1 + share) / (1 - share)))


def _features(
    posterior: SubjectPosterior,
    noise_distribution: NoiseDistribution,
    rows: Array,
    departure: Array,
    variance: Array,
) -> Array:
    """What an error's size may depend on beyond the model. All but the second are bounded."""
    spec, basis = posterior.spec, posterior.spec.basis
    overall = np.square(posterior.columns[rows, 1:]).sum(axis=1) + spec.residual.total
    level = np.arcsinh(np.clip(departure / np.sqrt(overall), -6, 6))
    own = posterior.own_noise
    if posterior.noise_df is None:
        own = noise_distribution.by_subject(posterior)[0]
    own = np.log(own)[posterior.block.owners[rows]]
    time = np.interp(basis.position(posterior.block.time[rows]), basis.breaks, basis.line[1:-1])
    known = np.clip(np.log(variance / overall), -6, 0)
    return np.column_stack([np.ones(len(rows)), own, known, level, abs(level), time, np.exp(known)])


def _slopes(sizes: Array, weights: Array, features: Array) -> Array:
    """A log-linear model of the errors' sizes, shrunk toward what the fitted model says."""
    precision = np.diag([1e-6, *[PRIOR_SUBJECTS] * (FEATURES - 1)])
    slopes, sizes = np.zeros(FEATURES), np.maximum(sizes, 0.02) / np.sqrt(2 / np.pi)
    hessian = (features.T * weights) @ features + precision
    for _ in range(15):
        excess = np.minimum(sizes / np.exp(features @ slopes), 6) - 1
        gradient = (weights * excess) @ features - precision @ slopes
        slopes += (step := np.linalg.solve(hessian, gradient))
        if np.abs(step).max() < 1e-4:
            break
    return slopes
