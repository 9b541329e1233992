"""The joint model's parameters, and each subject's variational likelihood and its gradient.

See docs/methods/survival.md. The hazard is constant on each interval. A cell is one
cause on one interval, with the causes of an interval side by side.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._survival.summary import Summary
from soapxr._types import Array

NODES = 15  # of the quadrature that mends the bound's gradient


class Parameters(NamedTuple):
    """Features and terms are standardised."""

    association: Array  # (cause, feature): log hazard ratios
    direct: Array  # (cause, term): those of the first terms
    baseline: Array  # (cause, spline)
    shift: Array  # (shape): of the mean
    by_terms: Array  # (term, latent): of the first latents' means
    root: Array  # the lower triangle of the first latents' covariance factor; its diagonal as logs

    @property
    def vector(self) -> Array:
        return np.concatenate([each.ravel() for each in self])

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
    exposure: Array  # (subject, interval): the time at risk, as a share of the mean interval
    cell: Array  # of the event; -1 without one


def exposure_of(edges: Array, start: Array | float, end: Array) -> Array:
    start = np.broadcast_to(start, end.shape)[:, None]
    inside = np.minimum(end[:, None], edges[1:]) - np.maximum(start, edges[:-1])
    return np.asarray(np.maximum(inside, 0) / np.diff(edges).mean())


class Posterior:
    """Of each subject's latents, given its values, its time at risk and any event."""

    def __init__(self, parameters: Parameters, splines: Array, subjects: Subjects) -> None:
        """`splines` (interval, spline) are the baseline's."""
        from soapxr._kernels.variational import variational_posteriors

        self.parameters, self.splines, self.subjects = parameters, splines, subjects
        (summary, terms, exposure, cell), alpha = subjects, parameters.association
        (count, size, _), intervals = summary.slopes.shape, len(splines)
        self.shift = shift = shifts_of(parameters, terms)
        self.score = summary.score - np.einsum("ijk,ik->ij", summary.information, shift)
        self.factor = parameters.factor(size)
        self.inverse = np.linalg.inv(self.factor @ self.factor.T)
        self.excess = self.inverse - np.eye(size)
        self.prior = summary.precision + self.excess

        by_feature = count, -1, intervals
        self.features = (summary.mean + (shift[:, None] @ summary.moves)[:, 0]).reshape(by_feature)
        self.residual = summary.residual.reshape(by_feature)
        self.slopes = summary.slopes.reshape(count, size, -1, intervals)
        self.eta = log_hazards(parameters, splines, terms, self.features, self.residual)
        self.a = by_cell(self.slopes, alpha)

        self.events = events = np.flatnonzero(cell >= 0)
        self.linear = -self.score[:, :size] @ self.excess
        self.linear[events] += self.a[events, :, cell[events]]
        last = intervals - np.argmax(exposure[:, ::-1] > 0, axis=1)
        order, exposure = np.argsort(last, kind="stable"), np.repeat(exposure, len(alpha), axis=1)
        self.mean, self.covariance, self.log_determinant, self.hazards = variational_posteriors(
            order, self.prior, self.linear, self.a, self.eta, exposure
        )

    def likelihoods(self) -> Array:
        """The bound on each subject's log likelihood, less its values' in the fitted model."""
        summary, mean, size = self.subjects.summary, self.mean, self.mean.shape[1]
        own, second = self.score[:, :size], self.covariance + mean[:, :, None] * mean[:, None]
        result = np.einsum("ij,ij->i", self.shift, summary.score + self.score)
        result -= np.einsum("ij,ij->i", own @ self.excess, own) + np.einsum(
            "ijk,ijk->i", self.prior, second
        )
        result = (result + size + summary.log_determinant + self.log_determinant) / 2
        result += np.einsum("ij,ij->i", self.linear, mean) - self.hazards.sum(axis=1)
        result[self.events] += self.eta[self.events, self.subjects.cell[self.events]]
        return np.asarray(result - np.log(self.factor.diagonal()).sum())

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
        parameters, (summary, terms, _, cell) = self.parameters, self.subjects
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

        latents, on_features = (
            self.score[:, :size] + mean,
            np.einsum("ick,cf->ifk", left, alpha),
        )
        on_shift = self.score + np.einsum(
            "ijk,ik->ij", summary.moves, on_features.reshape(count, -1)
        )
        on_shift += np.einsum("ijk,ik->ij", summary.information[:, :, :size], latents @ self.excess)

        second = (covariance + latents[:, :, None] * latents[:, None]).reshape(count, -1)
        (rows, columns), right = parameters.triangle, self.inverse @ self.factor
        forms = (self.inverse[:, None, rows] * right[:, columns]).reshape(size**2, -1)
        on_root = second @ forms - right[rows, columns]
        return spread_over(parameters, self.splines, terms, left, on_alpha, on_shift, on_root)


def spread_over(
    parameters: Parameters,
    splines: Array,
    terms: Array,
    left: Array,
    on_alpha: Array,
    on_shift: Array,
    on_root: Array,
) -> Array:
    """The gradient (subject, parameter). `left` is that in the log hazards, by cause."""
    (rows, columns), count = parameters.triangle, len(left)
    parts = [
        on_alpha,
        left.sum(axis=2)[:, :, None] * terms[:, None, : parameters.direct.shape[1]],
        left.reshape(-1, len(splines)) @ splines,
        on_shift,
        terms[:, :, None] * on_shift[:, None, : parameters.by_terms.shape[1]],
        on_root * np.where(rows == columns, np.exp(parameters.root), 1),
    ]
    return np.hstack([each.reshape(count, each.size // count) for each in parts])


def shifts_of(parameters: Parameters, terms: Array) -> Array:
    """(subject, shape): how far each one's mean moves."""
    shifts = np.tile(parameters.shift, (len(terms), 1))
    shifts[:, : parameters.by_terms.shape[1]] += terms @ parameters.by_terms
    return shifts


@cache
def normal_points(count: int, size: int) -> Array:
    """(point, dimension): the same for every subject, so that no result depends on luck."""
    from scipy.stats import qmc

    cells = (qmc.Sobol(size, scramble=False).random(count) * count).astype(np.int64)
    shifts = np.random.default_rng(0).integers(count, size=size)
    return np.asarray(special.ndtri(((cells ^ shifts) + 0.5) / count))


def by_cell(by_feature: Array, alpha: Array) -> Array:
    """From (..., feature, interval) to the sum over features (..., cell)."""
    result = np.empty((*by_feature.shape[:-2], by_feature.shape[-1], len(alpha)))
    for cause, own in enumerate(alpha):
        np.einsum("...fk,f->...k", by_feature, own, out=result[..., cause])
    return result.reshape(*result.shape[:-2], -1)


def log_hazards(
    parameters: Parameters, splines: Array, terms: Array, features: Array, residual: Array
) -> Array:
    """(subject, cell), averaged over errors in the features that have the variance `residual`."""
    alpha, direct = parameters.association, parameters.direct
    result = by_cell(features, alpha) + by_cell(residual, alpha**2 / 2)
    result += (splines @ parameters.baseline.T).ravel()
    return np.asarray(result + np.tile(terms[:, : direct.shape[1]] @ direct.T, len(splines)))
