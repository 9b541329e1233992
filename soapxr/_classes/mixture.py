"""The mixture's likelihood and its gradient: equations 18 and 19 of docs/methods/classes.md."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._classes.predictors import Predictors
from soapxr._classes.statistics import LEAST_SPREAD, SufficientStatistics, between, invert
from soapxr._core.parameter_layout import slots
from soapxr._core.sums import added
from soapxr._types import Array

LEAST_DF = 4.0  # with heavier tails, a group shrinks onto subjects that sit at a ceiling
SPREADS = "shared", "proportional", "separate"
lower = cache(np.tril_indices)


class Layout(NamedTuple):
    """Where the parameters lie in `Mixture.vector`."""

    means: slice
    roots: slice
    log_scales: slice
    effects: slice
    slopes: slice
    log_odds: slice
    df: slice


class Mixture(NamedTuple):
    shares: Array  # pi, of a subject with average predictors
    means: Array  # (group, direction)
    roots: Array  # (1 or group, direction, direction), lower triangular
    df: float
    log_scales: Array  # (group), which multiply one root and sum to zero; or empty
    effects: Array  # (term, direction): what the classes change in the model's effects
    slopes: Array  # (group, term) of the predictors; only differences between groups matter
    predictors: Predictors = Predictors()
    # (row of effects, term): the combinations of terms that have effects; else the first terms
    contrasts: Array | None = None

    @classmethod
    def single(cls, size: int, n_terms: int = 0) -> Mixture:
        """Close to the fitted model."""
        nothing = np.zeros(0), np.zeros((n_terms, size)), np.zeros((1, 0))
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None], 50.0, *nothing)

    @property
    def n_groups(self) -> int:
        return len(self.shares)

    @property
    def spread(self) -> str:
        return SPREADS[2 if len(self.roots) > 1 else 1 if len(self.log_scales) else 0]

    @property
    def factors(self) -> Array:
        """(1 or group, direction, direction): roots of W less its floor."""
        if not len(self.log_scales):
            return self.roots
        return np.asarray(self.roots * np.exp(self.log_scales)[:, None, None])

    @property
    def within(self) -> Array:
        """Each class's W. The sufficient statistics hold its floor."""
        factors, size = self.factors, self.means.shape[1]
        result = factors @ factors.swapaxes(1, 2) + LEAST_SPREAD * np.eye(size)
        return np.broadcast_to(result, (self.n_groups, size, size))

    def with_spread(self, spread: str, within: Array | None = None) -> Mixture:
        """The nearest of that kind to each class's W, by default its present one."""
        within, logs = self.within if within is None else within, np.zeros(0)
        if spread == "proportional":
            logs = np.log(np.trace(within, axis1=1, axis2=2)) / 2
            logs -= logs.mean()
            within = within / np.exp(2 * logs)[:, None, None]
        if spread != "separate":
            within = np.tensordot(self.shares, within, 1)[None]
        return self._replace(roots=np.linalg.cholesky(within), log_scales=logs)

    def with_predictors(self, predictors: Predictors) -> Mixture:
        """A term that is new starts without an effect."""
        known = dict(zip(self.predictors.columns, self.slopes.T, strict=True))
        slopes = [known.get(column, np.zeros(self.n_groups)) for column in predictors.columns]
        return self._replace(
            slopes=np.reshape(slopes, (-1, self.n_groups)).T, predictors=predictors
        )

    def with_effects(self, contrasts: Array) -> Mixture:
        """With further contrasts, which start without an effect."""
        assert self.contrasts is not None
        effects = np.pad(self.effects, [(0, len(contrasts)), (0, 0)])
        return self._replace(effects=effects, contrasts=np.vstack([self.contrasts, contrasts]))

    def by_term(self) -> Mixture:
        """The same mixture with one row of effects for each term, as results need it."""
        if self.contrasts is None:
            return self
        return self._replace(effects=self.contrasts.T @ self.effects, contrasts=None)

    def regressors(self, terms: Array) -> Array:
        """(row of effects, subject), from (term, subject)."""
        return terms[: len(self.effects)] if self.contrasts is None else self.contrasts @ terms

    def take(self, groups: Array) -> Mixture:
        """Those groups, in that order."""
        shares, slopes = self.shares[groups], self.slopes[groups]
        logs = self.log_scales[groups] if len(self.log_scales) else self.log_scales
        centre = logs.sum() / len(groups)
        return self._replace(
            shares=shares / shares.sum(),
            means=self.means[groups],
            roots=self.roots[groups] if len(self.roots) > 1 else self.roots * np.exp(centre),
            log_scales=logs - centre,
            slopes=slopes - slopes.mean(axis=0),
        )

    @property
    def layout(self) -> Layout:
        roots = len(self.roots) * len(lower(self.means.shape[1])[0])
        sizes = self.means.size, roots, len(self.log_scales), self.effects.size, self.slopes.size
        return Layout(*slots([*sizes, self.n_groups - 1, 1]))

    @property
    def n_parameters(self) -> int:
        """Without those that the others determine."""
        return int(self.layout.df.stop - bool(len(self.log_scales)) - self.slopes.shape[1])

    @property
    def vector(self) -> Array:
        logs = np.log([*self.shares[1:] / self.shares[0], self.df - LEAST_DF])
        rows, columns = lower(self.means.shape[1])
        parts = self.means, self.roots[:, rows, columns], self.log_scales, self.effects, self.slopes
        return np.concatenate([*parts, logs], axis=None)

    def at(self, vector: Array) -> Mixture:
        """One of the same form."""
        layout, roots = self.layout, np.zeros_like(self.roots)
        rows, columns = lower(self.means.shape[1])
        roots[:, rows, columns] = vector[layout.roots].reshape(len(roots), -1)
        *odds, df = np.exp(np.clip(vector[layout.log_odds.start :], -30, 30))
        logs = vector[layout.log_scales]
        return Mixture(
            np.array([1, *odds]) / (1 + sum(odds)),
            vector[layout.means].reshape(self.means.shape),
            roots,
            LEAST_DF + float(df),
            logs - logs.sum() / self.n_groups,
            vector[layout.effects].reshape(self.effects.shape),
            vector[layout.slopes].reshape(self.slopes.shape),
            self.predictors,
            self.contrasts,
        )


class MixtureSums(NamedTuple):
    likelihood: float  # its log
    gradient: Array  # in Mixture.vector
    squares: Array  # of the subjects' gradients
    on_covariance: Array  # the gradient in each of root @ root'
    weight: float
    members: Array  # (group): the weight that the shares and predictors give it
    entropy: float
    assigned: Array  # (group): the weight of those for whom it is the likeliest
    certainty: Array  # the same, each times that probability
    subjects: Array  # (group): the sum of the responsibilities, without weights
    moments: Array  # (3, group): the sums of r w, r w^2 and r^2 w, for responsibilities r

    @property
    def shares(self) -> Array:
        return np.asarray(self.members / self.members.sum())

    @property
    def separation(self) -> float:
        count = len(self.assigned)
        return float(1 - self.entropy / self.weight / np.log(count)) if count > 1 else np.nan


class ClassPosterior:
    """Each subject under each group. The axes are (group, draw, direction, subject)."""

    def __init__(self, mixture: Mixture, statistics: SufficientStatistics) -> None:
        self.mixture, self.statistics = mixture, statistics
        square, moment, G = statistics.square, statistics.moment, statistics.gram
        means, df, size, factors = mixture.means, mixture.df, len(G), mixture.factors[:, None]
        self.regressors = mixture.regressors(statistics.terms)
        self.shift = mixture.effects.T @ self.regressors
        if len(mixture.effects):
            shifted = moment - np.einsum("ijn,jn->in", G, self.shift)
            square, moment = square - ((moment + shifted) * self.shift).sum(axis=1), shifted
        inner = between(factors.swapaxes(2, 3), G) + np.eye(size)[..., None]
        log_determinant = invert(inner.transpose(1, 2, 0, 3))[1]
        self.variance = between(factors, inner)
        self.left = moment - (means @ G).swapaxes(0, 1)[:, None]
        self.own = np.einsum("kijn,kmjn->kmin", self.variance, self.left)  # about each mean
        distance = square - (means @ moment).swapaxes(0, 1)
        distance -= np.einsum("kmin,kmin->kmn", self.own + means[:, None, :, None], self.left)
        self.ratio = np.maximum(distance, 0) / df
        self.misfit = np.log1p(self.ratio)

        self.predictors = statistics.terms[list(mixture.predictors.columns)]
        log_prior = np.log(mixture.shares)[:, None]
        if len(self.predictors):
            log_prior = special.log_softmax(log_prior + mixture.slopes @ self.predictors, axis=0)
        self.prior = np.broadcast_to(np.exp(log_prior), (mixture.n_groups, G.shape[-1]))
        logs = statistics.log_weight - (df + size) / 2 * self.misfit
        logs += (log_prior - log_determinant / 2)[:, None]
        top = logs.max(axis=(0, 1))
        self.joint = np.exp(np.maximum(logs - top, -300))  # of the group and the draw
        self.joint /= (total := self.joint.sum(axis=(0, 1)))
        self.responsibilities = self.joint.sum(axis=1)
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        self.likelihood = top + np.log(total / len(square)) + constant - size / 2 * np.log(df / 2)

    @property
    def scores(self) -> Array:
        """(direction, subject): their posterior means."""
        own = np.einsum("kmn,kmin->in", self.joint, self.own)
        return np.asarray(own + self.mixture.means.T @ self.responsibilities + self.shift)

    def residuals(self) -> tuple[Array, Array]:
        """L' V^-1 (r - L mean) and L' V^-1 L within each subject's class, averaged over classes."""
        G, chances = self.statistics.gram, self.responsibilities
        left, own = (np.einsum("kmn,kmin->in", self.joint, x) for x in (self.left, self.own))
        variance = (self.variance * chances[:, None, None]).sum(axis=0)
        explained = np.einsum("ijn,jln->iln", G, np.einsum("ijn,jln->iln", variance, G))
        return left - np.einsum("ijn,jn->in", G, own), G - explained

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """Each subject's gradient, and the weighted sum of its gradients in root @ root'."""
        mixture, G, chances = self.mixture, self.statistics.gram, self.responsibilities
        df, size, factors = mixture.df, len(G), mixture.factors
        t_weight = self.joint * (1 + size / df) / (1 + self.ratio)
        alpha = self.left - np.einsum("ijn,kmjn->kmin", G, self.own)  # L' V^-1 (r - L mean)
        weighted = alpha * t_weight[:, :, None]
        on_means = weighted.sum(axis=1)
        excess = np.einsum("ijn,kjln->kiln", G, np.einsum("kijn,jln->kiln", self.variance, G)) - G
        if len(factors) == 1:
            excess += np.einsum("kmin,kmjn->ijn", weighted, alpha)
        else:
            excess *= chances[:, None, None]
            excess += np.einsum("kmin,kmjn->kijn", weighted, alpha)
        on_roots, on_scales = factors.swapaxes(1, 2)[:, None] @ excess, chances[:0]
        on_covariance = excess @ self.statistics.weights / 2
        if len(scales := np.exp(mixture.log_scales)):
            on_scales = np.einsum("kijn,kij->kn", on_roots, factors)
            on_scales -= on_scales.mean(axis=0)
            on_roots = np.tensordot(scales, on_roots, 1)[None]
            on_covariance = np.tensordot(scales**2, on_covariance, 1)[None]
        on_df = (t_weight * self.ratio - self.joint * self.misfit).sum(axis=(0, 1)) - size / df
        on_df += special.digamma((df + size) / 2) - special.digamma(df / 2)
        on_odds, (rows, columns) = chances - self.prior, lower(size)
        parts = [
            on_means,
            on_roots[:, rows, columns],
            on_scales,
            self.regressors[:, None] * on_means.sum(axis=0),
            on_odds[:, None] * self.predictors,
            on_odds[1:],
            on_df * (df - LEAST_DF) / 2,
        ]
        return np.concatenate([each.reshape(-1, len(on_df)) for each in parts]), on_covariance

    @property
    def gradients(self) -> Array:
        """(parameter, subject)."""
        return self._derivatives[0]

    def sums(self) -> MixtureSums:
        weights, chances = self.statistics.weights, self.responsibilities
        likeliest = chances == chances.max(axis=0)
        weighted = self.gradients * np.sqrt(weights)
        return MixtureSums(
            self.likelihood @ weights,
            self.gradients @ weights,
            weighted @ weighted.T,
            self._derivatives[1],
            weights.sum(),
            self.prior @ weights,
            -(chances * np.log(chances)).sum(axis=0) @ weights,
            likeliest @ weights,
            likeliest * chances @ weights,
            chances @ (weights > 0),
            np.array([chances @ weights, chances @ weights**2, chances**2 @ weights]),
        )


def mixture_sums(mixture: Mixture, parts: Sequence[SufficientStatistics]) -> MixtureSums:
    return added([ClassPosterior(mixture, part).sums() for part in parts])


def responsibilities_of(mixture: Mixture, statistics: SufficientStatistics) -> Array:
    """(group, subject)."""
    result = np.empty((mixture.n_groups, len(statistics.weights)))
    for places, part in statistics.runs():
        result[:, places] = ClassPosterior(mixture, part).responsibilities
    return result
