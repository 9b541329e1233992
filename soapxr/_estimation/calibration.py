"""How wide bands and intervals must be, learnt from the sample's own errors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.block import Block
from soapxr._core.observations import observation_of
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.pseudorandom import golden_sequence
from soapxr._core.specification import Specification
from soapxr._types import Array

LEVELS = np.arange(1, 100) / 100
NORMAL_QUANTILES = special.ndtri((1 + LEVELS) / 2)
ROWS = 30_000
HOLD_OUTS, TRIED_ROWS = (2, 4), 50_000  # a small sample is tried more often
NORMAL_DF = 1e9  # degrees of freedom that mean equal noise
FEATURES = 6
UNEQUAL_NOISE = 4.0  # the deviance that unequal noise must save: about the 5% point of chi-squared
PRIOR_SUBJECTS = 20  # the subjects' worth of weight that the model's own widths keep


class NoiseDistribution(NamedTuple):
    """Subjects' residual variances over the model's, as a scaled inverse chi-squared."""

    df: float = NORMAL_DF
    scale: float = 1.0

    @classmethod
    def of(cls, posterior: SubjectPosterior) -> NoiseDistribution:
        telling = posterior.residual_df > 0.5
        squares, count = posterior.residual_squares[telling], posterior.residual_df[telling]
        if len(count) < 10 or squares.sum() < 1e-3 * count.sum():
            return cls()
        best, least = cls(), np.inf
        for df in (1e4, 30, 15, 8, 5, 3, 2):
            scale = squares.sum() / count.sum()
            for _ in range(30):  # Newton's method in the log of the scale
                shares = squares / (df * scale + squares)
                step = ((df + count) @ shares - count.sum()) / ((df + count) @ (shares - shares**2))
                scale *= np.exp(np.clip(step, -1, 1))
                if abs(step) < 1e-4:
                    break
            deviance = (
                (df + count) * np.log1p(squares / scale / df)
                + count * np.log(scale * df)
                - 2 * (special.gammaln((df + count) / 2) - special.gammaln(df / 2))
            ).sum()
            if df == 1e4:
                least = deviance - UNEQUAL_NOISE
            elif deviance < least:
                best, least = cls(df, float(scale)), deviance
        return best

    def by_subject(self, posterior: SubjectPosterior) -> tuple[Array, Array]:
        """Each subject's variance over the model's, and the degrees of freedom of that figure."""
        df = self.df + posterior.residual_df
        if self.df == NORMAL_DF:
            return np.ones(len(df)), df
        return (self.df * self.scale + posterior.residual_squares) / df, df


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

    def deviations(
        self,
        posterior: SubjectPosterior,
        rows: Array,
        departure: Array,
        variance: Array,
        level: float,
    ) -> tuple[Array, Array]:
        """Of a measurement, below and above; from its true value's departure and error variance."""
        variance = variance + posterior.spec.residual.noise
        features = _features(posterior, self.noise_distribution, rows, departure, variance)
        deviation = np.sqrt(variance) * np.exp(features @ self.slopes)
        below, above = (
            np.interp(level, LEVELS, side / NORMAL_QUANTILES) for side in (self.below, self.above)
        )
        return deviation * below, deviation * above


def _hold_outs(sample: Block) -> Iterator[Array]:
    """Rows to hide: all after a time, for a forecast; or every eighth, for a gap in the record."""
    owners, phases = sample.owners, golden_sequence(sample.n_subjects)
    place, times = np.arange(len(owners)) - sample.offsets[owners], np.sort(sample.time)
    for k in range(count := int(np.clip(TRIED_ROWS // len(times), *HOLD_OUTS))):
        phase = (phases + k / count) % 1
        yield sample.time >= times[(phase * len(times)).astype(np.int64)][owners]
        yield (place + (8 * phase).astype(np.int64)[owners]) % 8 == 0


def calibrate(spec: Specification, sample: Block, kept: Array, share_fitted: float) -> Calibration:
    """Hide values, and predict them from the subject's other `kept` rows.

    The parameters did see these values, so the errors are widened as in Akaike's final prediction
    error.
    """
    whole, owners, parts = posterior_of(spec, sample, kept), sample.owners, []
    noise_distribution = NoiseDistribution.of(whole)
    values = spec.columns(sample.time, sample.value)[:, 0]
    most = 3 * np.median(sample.counts)  # values' worth of weight for one subject
    for hidden in filter(np.any, _hold_outs(sample)):
        posterior, rows = posterior_of(spec, sample, kept & ~hidden), np.flatnonzero(hidden)
        departure, variance = (each[rows] for each in posterior.blup())
        variance += spec.residual.noise
        weight = (sample.weights / np.maximum(sample.counts / most, 1))[owners[rows]]
        features = _features(posterior, noise_distribution, rows, departure, variance)
        standardised = (values[rows] - departure) / np.sqrt(variance)
        standardised = observation_of(sample).errors(sample, rows, standardised, randomised=True)
        parts.append((standardised, weight / weight.sum(), features))
    errors, weights, features = (np.concatenate(column) for column in zip(*parts, strict=True))
    weights = weights * 2 * sample.n_subjects / weights.sum()  # about so many are independent

    slopes = _slopes(np.abs(errors), weights, features)
    errors = errors / np.exp(features @ slopes)
    order = np.argsort(errors)
    reached = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    credibility = sample.n_subjects / (sample.n_subjects + PRIOR_SUBJECTS)
    sides = []
    for side in (-1, 1):
        found = side * np.interp((1 + side * LEVELS) / 2, reached, errors[order])
        found = credibility * np.maximum(found, 0) + (1 - credibility) * NORMAL_QUANTILES
        sides.append(found * final_prediction_error(share_fitted))
    widths = Calibration(sides[0], sides[1], slopes, noise_distribution)
    return widths._replace(between_visits=_between_visits(whole))


def _between_visits(posterior: SubjectPosterior) -> float:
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
    own = np.log(noise_distribution.by_subject(posterior)[0])[posterior.block.owners[rows]]
    time = np.interp(basis.position(posterior.block.time[rows]), basis.breaks, basis.line[1:-1])
    known = np.clip(np.log(variance / overall), -6, 0)
    return np.column_stack([np.ones(len(rows)), own, known, level, np.abs(level), time])


def _slopes(sizes: Array, weights: Array, features: Array) -> Array:
    """A log-linear model of the errors' sizes, shrunk toward what the fitted model says."""
    prior = np.array([0, 0.5, 0, 0, 0, 0])
    precision = np.diag([1e-6, *[PRIOR_SUBJECTS] * (FEATURES - 1)])
    slopes, sizes = prior.astype(float), np.maximum(sizes, 0.02) / np.sqrt(2 / np.pi)
    hessian = (features.T * weights) @ features + precision
    for _ in range(15):
        excess = np.minimum(sizes / np.exp(features @ slopes), 6) - 1
        gradient = (weights * excess) @ features - precision @ (slopes - prior)
        slopes += (step := np.linalg.solve(hessian, gradient))
        if np.abs(step).max() < 1e-4:
            break
    return slopes
