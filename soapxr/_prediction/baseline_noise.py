"""The true value behind a baseline that is also a covariate.

The fitted curves pass through the measured baseline b, so its noise would count as change. By
Tweedie's formula, the true value has the mean b + noise * d log p / db, where p is the density of
b and the subject's other values. The second derivative gives its variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._covariates.baseline import Baseline
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.bands import added_variance
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array

ANCHORED = 0.05  # of the noise: the most that the components leave open where curves are held
DISTINCT = 0.05  # of the largest variance; a regression on less would magnify the fit's errors
BELOW_ZERO = 0.1  # of the highest plausible value; curves of amounts stay closer to 0
STEP = 1e-4  # of a term, for a derivative


class Approach(NamedTuple):
    """The stretch around a baseline, over which curves are drawn to its measured value."""

    baseline: Baseline
    ends: Array  # the times before and after it at which other values are seen

    def truths(self, curves: CurvePosterior, nodes: Array) -> tuple[Array, Array, Array]:
        """By subject: an intercept, slopes on the curve at the `nodes`, and a deviation."""
        fitted, posterior, baseline = curves.fitted, curves.posterior, self.baseline
        basis, noise = fitted.basis, fitted.estimate.residual.noise
        term, effect = curves.terms[:, baseline.term], fitted.effect_curves[:, [baseline.term]]
        measured, unit = (_measured(fitted, baseline, term + step) for step in (0, STEP))
        unit = (unit - measured) / STEP
        unit[unit == 0] = np.inf  # a value that the transform cannot take stays as it is
        expected = baseline.expected or (0.0,) * (1 + curves.terms.shape[1])
        surprise = (term - expected[0] - curves.terms @ expected[1:]) / baseline.variance
        pull, information = posterior.against(basis.evaluate(posterior.block.time, effect))
        shift = noise * (pull[:, 0] - surprise) / unit
        known = noise * (information[:, 0, 0] + 1 / baseline.variance) / unit**2
        variance = noise * (1 - known).clip(0)

        whole, rows = curves.at(*curves.everyone_at(nodes))
        left = whole.unexplained(basis.evaluate(whole.block.time, effect))[rows]
        shared = noise * left.reshape(len(term), -1) / unit[:, None]
        splines = basis.at(basis.position(nodes)) * basis.scale
        best, own = curves.true_values(nodes, splines, True)
        added = added_variance(curves, nodes, splines, own)[0] / basis.scale**2 + 1e-6 * noise
        covariance = curves.covariance_on(nodes) + added[:, None] * np.eye(len(nodes))
        slopes = (np.linalg.pinv(covariance, DISTINCT, hermitian=True) @ shared[:, :, None])[..., 0]
        variance = (variance - (slopes * shared).sum(axis=1)).clip(0)
        variance += shift**2 * max(2 / fitted.counts["subjects"], fitted.calibration.hidden[0])
        intercept = (measured + shift) * basis.scale - (slopes * best).sum(axis=1)
        return intercept, slopes, np.sqrt(variance) * basis.scale

    def straightened(self, times: Array, paths: Array, *truths: Array) -> Array:
        """Paths (subject, time, path) that run straight from the `ends` to the true baseline."""
        (intercept, slopes, deviation), count = truths, paths.shape[2]
        normal = special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
        at_nodes = paths[:, np.searchsorted(times, self.nodes(times))]
        true = intercept[:, None] + np.einsum("ik,ikp->ip", slopes, at_nodes)
        true += deviation[:, None] * normal
        start, end = self.baseline.window
        paths[:, (start <= times) & (times <= end)] = true[:, None]
        for near, far in zip((start, end), self.ends, strict=True):
            between = (times - near) * (times - far) < 0
            share, other = (times[between, None] - near) / (far - near), paths[:, times == far]
            paths[:, between] = true[:, None] * (1 - share) + other * share
        return paths

    def nodes(self, times: Array) -> Array:
        """Those of the times whose errors go with the baseline's. They must include the `ends`."""
        nodes, (start, end) = np.union1d(self.ends, times[[0, -1]]), self.baseline.window
        return nodes[(nodes < start) | (nodes > end)]


def approaches(fitted: VariableFit, times: Array) -> list[Approach]:
    """Those that reach into the times."""
    basis, found = fitted.basis, []
    for baseline in fitted.row_filter.baselines:
        start, end = window = np.array(baseline.window)
        unknown = np.square(basis.evaluate(window, fitted.estimate.curves[:, 1:])).sum(axis=1)
        if start < end and unknown.max() > ANCHORED * fitted.estimate.residual.noise:
            continue  # later visits fall among the baselines, so curves are not held to those
        if not (fitted.inference and len(others := fitted.inference.visits)):
            gap = fitted.resolution or 0.0
            others = basis.knots[(basis.knots <= start - gap) | (basis.knots >= end + gap)]
            others = np.clip(np.append(others, [start - 3 * gap, end + 3 * gap]), *fitted.domain)
        before, after = others[others < start], others[others > end]
        ends = np.array([max(before, default=start), min(after, default=end)])
        if times[0] < ends[1] and ends[0] < times[-1]:
            found.append(Approach(baseline, ends))
    return found


def starts_from_noise(fitted: VariableFit, ends: Array) -> bool:
    """Whether the values are changes from a measured baseline that lies between these times.

    They are all 0 there, and unlike an amount that starts from nothing, they go well below it.
    """
    (low, high), fixed = fitted.plausible, fitted.row_filter.fixed
    reached = any(value == 0 and ends[0] <= time <= ends[1] for time, value in fixed)
    return reached and bool(low < -BELOW_ZERO * abs(high))


def _measured(fitted: VariableFit, baseline: Baseline, term: Array) -> Array:
    """In the fit's units."""
    value = baseline.transform.back(baseline.intercept + baseline.slope * term)
    transform = fitted.row_filter.transform
    least = transform.back(np.array(-np.inf))
    return transform.forward(np.maximum(value, least + 1e-12)) / fitted.basis.scale
