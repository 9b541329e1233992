"""The likelihood of a hazard of any shape, by importance sampling over fixed points.

The points are placed by a linear model's `Posterior`. The gradient is the mean over them of that
with the latents known (Fisher's identity).
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from soapxr._core.own_variances import Mixture
from soapxr._survival.departures import Layout
from soapxr._survival.likelihood import Conditional, Parameters, Posterior, curve_gradients
from soapxr._survival.mixtures import by_part, log_ratios, moments_under
from soapxr._types import Array


@cache
def _errors(features: int, intervals: int, draws: int) -> Array:
    """Standard normal, and the same at a point and at its mirror image but for the sign."""
    half = np.random.default_rng(0).normal(size=(features, intervals, draws // 2))
    half /= np.sqrt((half**2).mean(axis=2, keepdims=True))
    return np.concatenate([half, -half], axis=2)


class Drawn(Conditional):
    def __init__(
        self,
        parameters: Parameters,
        layout: Layout,
        proposal: Posterior,
        rule: tuple[Array, Array],
        derivatives: bool = True,
        mixtures: Sequence[Mixture] = (),
    ) -> None:
        """The `rule` has points (draw, latent) and their weights, for a standard normal.

        Each subject may have its own. With `mixtures`, each part of the first has all those points.
        """
        from soapxr._kernels.hazards import drawn_likelihoods

        super().__init__(parameters, subjects := proposal.subjects)
        self.layout, (points, weights) = layout, rule
        found = [self._placed(own, proposal, points) for own in by_part(mixtures)]
        v, logs, *self._tilt = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
        self.latents = v
        logs += np.einsum("ijd,ijd->id", v, self.linear[:, :, None] - self.prior @ v / 2)
        logs += np.tile(np.log(weights) + (points**2).sum(axis=-1) / 2, len(found))
        self.multipliers = layout.multipliers(subjects.terms, subjects.strata)
        plain, sources, curves = layout.coefficients(parameters.hazard)
        offset = np.tensordot(self.multipliers, plain, (1, 2))
        self.errors = np.tile(_errors(layout.n_features, len(plain), points.shape[-2]), len(found))
        columns = slice(None if derivatives else 0)
        self._logs, self.weights, self._on_features, self._scores, self._information = (
            drawn_likelihoods(
                logs,
                v,
                self.features,
                self.slopes,
                np.sqrt(self.residual),
                self.errors,
                offset + layout.baseline.offset[subjects.strata],
                subjects.exposure,
                subjects.cell,
                *layout.departures[1:],
                sources,
                curves,
                layout.source[columns],
                layout.times[:, columns],
            )
        )

    def _placed(
        self, mixtures: Sequence[Mixture], proposal: Posterior, points: Array
    ) -> list[Array]:
        """The latents and logs of their weights; with mixtures, also z and the logs' gradient."""
        from soapxr._kernels.dense import lower_roots

        mean, covariance = moments_under(mixtures, proposal)
        v = mean[:, :, None] + (roots := lower_roots(covariance)) @ points.swapaxes(-1, -2)
        logs = np.log(np.einsum("ijj->ij", roots)).sum(axis=1, keepdims=True) + 0 * v[:, 0]
        if not mixtures:
            return [v, logs]
        z = np.linalg.inv(self.factor) @ (self.score[:, : len(self.factor), None] + v)
        ratios, slopes = log_ratios(mixtures, z)
        return [v, logs + ratios, z, slopes]

    def likelihoods(self) -> Array:
        return np.asarray(self._logs + self.of_values())

    def gradients(self) -> Array:
        """(subject, parameter)."""
        weighted, layout = self.latents * self.weights[:, None], self.layout
        mean = weighted.sum(axis=2)
        covariance = weighted @ self.latents.swapaxes(1, 2) - mean[:, :, None] * mean[:, None]
        on_hazard = self._scores[:, layout.column] * self.multipliers[:, layout.multiplier]
        on_curves = self.on_curves(mean, covariance, self._on_features)
        if self._tilt:
            on_curves += self._of_mixtures(*self._tilt)
        return np.hstack([on_hazard, on_curves])

    def _of_mixtures(self, z: Array, slopes: Array) -> Array:
        """What they add to the gradient in the curves' parameters, which move the whitened z."""
        pulls = -np.linalg.inv(self.factor).T @ (slopes * self.weights[:, None])
        information = self.subjects.summary.information[:, :, : len(self.factor)]
        on_shift = np.einsum("ijk,ik->ij", information, pulls.sum(axis=2))
        rows, columns = self.parameters.triangle
        on_root = (pulls @ z.swapaxes(1, 2))[:, rows, columns]
        return curve_gradients(self.parameters, self.subjects.terms, on_shift, on_root)

    def information(self, weights: Array) -> Array:
        """The observed one of all these subjects, in the hazard's parameters."""
        multiplier, column, m = self.layout.multiplier, self.layout.column, self.multipliers
        result = np.zeros((len(column),) * 2)
        for a in np.unique(multiplier):
            rows, who = np.flatnonzero(multiplier == a), np.flatnonzero(m[:, a])
            own = self._information[who[:, None], column[rows]]
            sums = np.tensordot(m[who] * (weights * m[:, a])[who, None], own, (0, 0))
            result[rows] = sums[multiplier, :, column].T
        return result
