"""The joint model's parameters, and each subject's variational likelihood and its gradient.

See docs/methods/survival.md. The hazard is constant on each interval. A cell is one
cause on one interval, with the causes of an interval side by side.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._survival.baseline import Baseline
from soapxr._survival.summary import Summary
from soapxr._types import Array

NODES = 15  # of the quadrature that mends the bound's gradient
RULES = 64
WIDER, WIDENED = 1.5, 2  # the first latents' points reach further, since few may survive


class Parameters(NamedTuple):
    """Features and terms are standardised."""

    association: Array  # (cause, feature): log hazard ratios
    direct: Array  # (cause, term): those of the first terms
    baseline: Array  # (cause, stratum * spline)
    departures: Array  # (cause, function): see `Departures`; a linear model has none
    shift: Array  # (shape): of the mean
    by_terms: Array  # (term, latent): of the first latents' means
    root: Array  # the lower triangle of the first latents' covariance factor; its diagonal as logs

    @property
    def vector(self) -> Array:
        return np.concatenate([each.ravel() for each in self])

    @property
    def hazard(self) -> Array:
        """The first part of the `vector`. The rest describes the curves."""
        return np.concatenate([each.ravel() for each in self[:4]])

    def at(self, vector: Array) -> Parameters:
        """Of the same sizes."""
        parts = np.split(vector, np.cumsum([each.size for each in self])[:-1])
        return Parameters(*(new.reshape(old.shape) for new, old in zip(parts, self, strict=True)))

    @property
    def triangle(self) -> tuple[Array, ...]:
        return np.tril_indices(int((2 * len(self.root)) ** 0.5))

    def factor(self, size: int) -> Array:
        result = np.zeros((size, size))
        result[self.triangle] = self.root
        np.fill_diagonal(result, np.exp(result.diagonal()))
        return result


class Subjects(NamedTuple):
    summary: Summary
    terms: Array
    strata: Array
    exposure: Array  # (subject, interval): the time at risk, as a share of the mean interval
    cell: Array  # of the event; -1 without one


def exposure_of(edges: Array, start: Array | float, end: Array) -> Array:
    start = np.broadcast_to(start, end.shape)[:, None]
    inside = np.minimum(end[:, None], edges[1:]) - np.maximum(start, edges[:-1])
    return np.asarray(np.maximum(inside, 0) / np.diff(edges).mean())


class Conditional:
    """The normal distribution of each subject's latents, given its values alone."""

    def __init__(self, parameters: Parameters, subjects: Subjects) -> None:
        self.parameters, self.subjects, summary = parameters, subjects, subjects.summary
        (count, size, _), intervals = summary.slopes.shape, subjects.exposure.shape[1]
        self.shift = shift = shifts_of(parameters, subjects.terms)
        self.score = summary.score - np.einsum("ijk,ik->ij", summary.information, shift)
        self.factor = parameters.factor(size)
        self.inverse = np.linalg.inv(self.factor @ self.factor.T)
        self.excess = self.inverse - np.eye(size)
        self.prior = summary.precision + self.excess
        self.linear = -self.score[:, :size] @ self.excess

        by_feature = count, -1, intervals
        self.features = (summary.mean + (shift[:, None] @ summary.moves)[:, 0]).reshape(by_feature)
        self.residual = summary.residual.reshape(by_feature)
        self.slopes = summary.slopes.reshape(count, size, -1, intervals)

    def of_values(self) -> Array:
        """The part of each subject's log likelihood that does not depend on its latents."""
        summary, own = self.subjects.summary, self.score[:, : len(self.factor)]
        result = np.einsum("ij,ij->i", self.shift, summary.score + self.score)
        result += summary.log_determinant - np.einsum("ij,ij->i", own @ self.excess, own)
        return np.asarray(result / 2 - np.log(self.factor.diagonal()).sum())

    def on_curves(self, mean: Array, covariance: Array, on_features: Array) -> Array:
        """The gradient in the curves' parameters, from the moments of the latents' posterior."""
        (count, size), summary = mean.shape, self.subjects.summary
        latents = self.score[:, :size] + mean
        on_shift = self.score + np.einsum(
            "ijk,ik->ij", summary.moves, on_features.reshape(count, -1)
        )
        on_shift += np.einsum("ijk,ik->ij", summary.information[:, :, :size], latents @ self.excess)

        second = (covariance + latents[:, :, None] * latents[:, None]).reshape(count, -1)
        (rows, columns), right = self.parameters.triangle, self.inverse @ self.factor
        forms = (self.inverse[:, None, rows] * right[:, columns]).reshape(size**2, -1)
        on_root = second @ forms - right[rows, columns]
        return curve_gradients(self.parameters, self.subjects.terms, on_shift, on_root)


class Posterior(Conditional):
    """Given also its time at risk and any event, under a linear and proportional hazard."""

    def __init__(self, parameters: Parameters, baseline: Baseline, subjects: Subjects) -> None:
        from soapxr._kernels.variational import variational_posteriors

        super().__init__(parameters, subjects)
        self.baseline, alpha, (*_, exposure, cell) = baseline, parameters.association, subjects
        self.eta = log_hazards(parameters, baseline, subjects, self.features, self.residual)
        self.a = by_cell(self.slopes, alpha)

        self.events = events = np.flatnonzero(cell >= 0)
        self.linear[events] += self.a[events, :, cell[events]]
        last = exposure.shape[1] - np.argmax(exposure[:, ::-1] > 0, axis=1)
        order, exposure = np.argsort(last, kind="stable"), np.repeat(exposure, len(alpha), axis=1)
        self.mean, self.covariance, self.log_determinant, self.hazards = variational_posteriors(
            order, self.prior, self.linear, self.a, self.eta, exposure
        )

    def likelihoods(self) -> Array:
        """The bound on each subject's log likelihood, less its values' in the fitted model."""
        mean = self.mean
        second = self.covariance + mean[:, :, None] * mean[:, None]
        result = mean.shape[1] + self.log_determinant - np.einsum("ijk,ijk->i", self.prior, second)
        result = result / 2 + np.einsum("ij,ij->i", self.linear, mean) - self.hazards.sum(axis=1)
        result[self.events] += self.eta[self.events, self.subjects.cell[self.events]]
        return np.asarray(result + self.of_values())

    def _moments(self, skewed: bool) -> tuple[Array, Array, Array, Array]:
        """The latents' mean and covariance, the hazards, and the covariance of those with these.

        If `skewed`, they are no longer normal in the direction that moves the total hazard.
        """
        mean, covariance, hazards = self.mean, self.covariance, self.hazards
        pushed = covariance @ (self.a * hazards[:, None])
        if not skewed:
            return mean, covariance, hazards, pushed
        axis = pushed.sum(axis=2)
        axis /= np.sqrt(np.einsum("ij,ijk,ik->i", axis, self.a, hazards) + 1e-300)[:, None]
        z, weights = np.polynomial.hermite_e.hermegauss(NODES)
        slopes = np.einsum("ij,ijk->ik", axis, self.a)[:, :, None] * (hazards > 0)[:, :, None]
        ratios = np.exp(slopes * z - slopes**2 / 2)  # (subject, cell, node)
        logs = -(hazards[:, None] @ (ratios - slopes * z - (slopes * z) ** 2 / 2))[:, 0]
        weights = special.softmax(logs + np.log(weights), axis=1)
        centre = weights @ z
        factor, moved = np.einsum(
            "ijk,mik->mij", ratios, [weights, weights * (z - centre[:, None])]
        )
        along = axis[:, :, None] * (hazards * (moved - factor * slopes[:, :, 0]))[:, None]
        spread = (weights @ z**2 - centre**2 - 1)[:, None, None] * axis[:, :, None] * axis[:, None]
        mean = mean + axis * centre[:, None]
        return mean, covariance + spread, hazards * factor, pushed * factor[:, None] + along

    def gradients(self, skewed: bool = False) -> Array:
        """(subject, parameter): of the bound, or if `skewed`, very nearly of the likelihood."""
        parameters, (summary, *_, cell) = self.parameters, self.subjects
        alpha, (count, size) = parameters.association, self.mean.shape
        mean, covariance, hazards, pushed = self._moments(skewed)
        left = -hazards  # martingale residuals
        left[self.events, cell[self.events]] += 1
        left = left.reshape(count, -1, len(alpha)).swapaxes(1, 2)
        features = self.features + (mean[:, None] @ summary.slopes).reshape(self.features.shape)
        pushed = pushed.reshape(count, size, -1, len(alpha))
        on_alpha = np.einsum("ick,ifk->icf", left, features)
        on_alpha += np.einsum("ick,ifk->icf", left, self.residual) * alpha
        on_alpha -= np.einsum("ijkc,ijfk->icf", pushed, self.slopes)
        on_hazard = hazard_gradients(parameters, self.baseline, self.subjects, left, on_alpha)
        on_features = np.einsum("ick,cf->ifk", left, alpha)
        return np.hstack([on_hazard, self.on_curves(mean, covariance, on_features)])


def hazard_gradients(
    parameters: Parameters, baseline: Baseline, subjects: Subjects, left: Array, on_alpha: Array
) -> Array:
    """(subject, parameter) of a linear model. `left` is that in the log hazards, by cause."""
    (count, causes, intervals), size = left.shape, baseline.splines.shape[1]
    on_baseline = np.zeros((count, causes, len(baseline.offset), size))
    on_splines = left.reshape(-1, intervals) @ baseline.splines
    on_baseline[np.arange(count), :, subjects.strata] = on_splines.reshape(count, causes, size)
    on_terms = left.sum(axis=2)[:, :, None] * subjects.terms[:, None, : parameters.direct.shape[1]]
    return _side_by_side(on_alpha, on_terms, on_baseline)


def curve_gradients(parameters: Parameters, terms: Array, on_shift: Array, on_root: Array) -> Array:
    rows, columns = parameters.triangle
    by_terms = terms[:, :, None] * on_shift[:, None, : parameters.by_terms.shape[1]]
    on_root = on_root * np.where(rows == columns, np.exp(parameters.root), 1)
    return _side_by_side(on_shift, by_terms, on_root)


def _side_by_side(*parts: Array) -> Array:
    return np.hstack([each.reshape(len(each), each.size // len(each)) for each in parts])


def shifts_of(parameters: Parameters, terms: Array) -> Array:
    """(subject, shape): how far each one's mean moves."""
    shifts = np.tile(parameters.shift, (len(terms), 1))
    shifts[:, : parameters.by_terms.shape[1]] += terms @ parameters.by_terms
    return shifts


@cache
def normal_points(count: int, size: int, seed: int = 0) -> Array:
    """(point, dimension). With a seed, they lie anywhere in their cells, and so reach the tails."""
    from scipy.stats import qmc

    cells = (qmc.Sobol(size, scramble=False).random(count) * count).astype(np.int64)
    shifts = (rng := np.random.default_rng(seed)).integers(count, size=size)
    within = rng.random(cells.shape) if seed else 0.5
    return np.asarray(special.ndtri(((cells ^ shifts) + within) / count))


@cache
def normal_rule(count: int, size: int, seed: int = 0) -> tuple[Array, Array]:
    """At least so many points (point, latent), and weights, with the exact mean and covariance."""
    half = normal_points(max(count // 2, 1 << (2 * size - 1).bit_length()), size, seed)
    points, widths = np.vstack([half, -half]), np.where(np.arange(size) < WIDENED, WIDER, 1)
    weights = np.exp(points**2 @ (1 - widths**2) / 2)
    points, weights = points * widths, weights / weights.sum()
    root = np.linalg.cholesky(points.T * weights @ points)
    return np.linalg.solve(root, points.T).T, weights


@cache
def normal_rules(count: int, size: int) -> tuple[Array, Array]:
    """Several, along the first axis. If all subjects had one, a fit would exploit its errors."""
    points, weights = zip(*(normal_rule(count, size, 1 + k) for k in range(RULES)), strict=True)
    return np.array(points), np.array(weights)


def by_cell(by_feature: Array, alpha: Array) -> Array:
    """From (..., feature, interval) to the sum over features (..., cell)."""
    result = np.empty((*by_feature.shape[:-2], by_feature.shape[-1], len(alpha)))
    for cause, own in enumerate(alpha):
        np.einsum("...fk,f->...k", by_feature, own, out=result[..., cause])
    return result.reshape(*result.shape[:-2], -1)


def log_hazards(
    parameters: Parameters, baseline: Baseline, subjects: Subjects, features: Array, residual: Array
) -> Array:
    """(subject, cell), averaged over errors in the features that have the variance `residual`."""
    alpha, direct, logs = (
        parameters.association,
        parameters.direct,
        baseline.logs(parameters.baseline),
    )
    result = by_cell(features, alpha) + by_cell(residual, alpha**2 / 2)
    result += logs.reshape(len(logs), -1)[subjects.strata]
    by_terms = subjects.terms[:, : direct.shape[1]] @ direct.T
    return np.asarray(result + np.tile(by_terms, logs.shape[1]))
