"""The mixture's likelihood and its gradient: equations 18 and 19 of docs/method.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._classes.statistics import LEAST_SPREAD, SufficientStatistics, between, invert
from soapxr._core.sums import added
from soapxr._types import Array

LEAST_DF = 4.0  # with heavier tails, a group shrinks onto subjects that sit at a ceiling


class Mixture(NamedTuple):
    shares: Array  # pi
    means: Array  # (group, direction)
    root: Array  # lower triangular
    df: float

    @classmethod
    def single(cls, size: int) -> Mixture:
        """Close to the fitted model."""
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size), 50.0)

    @property
    def within(self) -> Array:
        """W: that of the scores within a class. The sufficient statistics hold its floor."""
        return np.asarray(self.root @ self.root.T + LEAST_SPREAD * np.eye(len(self.root)))

    @property
    def vector(self) -> Array:
        logs = np.log([*self.shares[1:] / self.shares[0], self.df - LEAST_DF])
        root = self.root[np.tril_indices(len(self.root))]
        return np.concatenate([self.means.ravel(), root, logs])

    def at(self, vector: Array) -> Mixture:
        """One of the same size."""
        root, (count, size) = np.zeros_like(self.root), self.means.shape
        means, lower, logs = np.split(vector, [self.means.size, len(vector) - count])
        root[np.tril_indices(size)] = lower
        *odds, df = np.exp(np.clip(logs, -30, 30))
        shares = np.array([1, *odds]) / (1 + sum(odds))
        return Mixture(shares, means.reshape(count, size), root, LEAST_DF + float(df))


class MixtureSums(NamedTuple):
    likelihood: float  # its log
    gradient: Array  # in Mixture.vector
    squares: Array  # of the subjects' gradients
    on_covariance: Array  # the gradient in W
    weight: float
    entropy: float
    assigned: Array  # (group): the weight of those for whom it is the likeliest
    certainty: Array  # the same, each times that probability

    @property
    def separation(self) -> float:
        count = len(self.assigned)
        return float(1 - self.entropy / self.weight / np.log(count)) if count > 1 else np.nan


class ClassPosterior:
    """Each subject under each group. Subjects lie along the last axis."""

    def __init__(self, mixture: Mixture, statistics: SufficientStatistics) -> None:
        self.mixture, self.statistics = mixture, statistics
        (shares, means, root, df), gram, size = mixture, statistics.gram, len(mixture.root)
        self.G, moment = gram[1:, 1:], gram[1:, 0]
        inverse, log_determinant = invert(between(root.T, self.G) + np.eye(size)[..., None])
        self.variance = between(root, inverse)
        self.left = moment - (means @ self.G).swapaxes(0, 1)  # (group, direction, subject)
        self.own = np.einsum("ijn,kjn->kin", self.variance, self.left)  # scores about each mean
        distance = gram[0, 0] - means @ moment
        distance -= np.einsum("kin,kin->kn", self.own + means[..., None], self.left)
        self.ratio = np.maximum(distance, 0) / df
        self.misfit = np.log1p(self.ratio)

        logs = np.log(shares)[:, None] - (df + size) / 2 * self.misfit
        top = logs.max(axis=0)
        self.logs = np.maximum(logs - top, -300)
        self.responsibilities = np.exp(self.logs)
        self.responsibilities /= (total := self.responsibilities.sum(axis=0))
        self.logs -= (total := np.log(total))
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        self.likelihood = top + total - log_determinant / 2
        self.likelihood += constant - size / 2 * np.log(df / 2)

    def sums(self) -> MixtureSums:
        (shares, _, root, df), weights = self.mixture, self.statistics.weights
        G, responsibilities, size = self.G, self.responsibilities, len(root)
        t_weight = responsibilities * (1 + size / df) / (1 + self.ratio)
        alpha = self.left - np.einsum("ijn,kjn->kin", G, self.own)  # L' V^-1 (r - L mean)
        on_means = alpha * t_weight[:, None]
        excess = np.einsum("kin,kjn->ijn", on_means, alpha) - G
        excess += np.einsum("ijn,jkn->ikn", np.einsum("ijn,jkn->ikn", G, self.variance), G)
        on_df = (t_weight * self.ratio - responsibilities * self.misfit).sum(axis=0) - size / df
        on_df += special.digamma((df + size) / 2) - special.digamma(df / 2)
        on_root = (root.T @ excess)[np.tril_indices(size)]
        on_shares = responsibilities - shares[:, None]
        slopes = np.vstack([*on_means, on_root, on_shares[1:], on_df * (df - LEAST_DF) / 2])
        likeliest = responsibilities == responsibilities.max(axis=0)
        weighted = slopes * np.sqrt(weights)
        return MixtureSums(
            self.likelihood @ weights,
            slopes @ weights,
            weighted @ weighted.T,
            excess @ weights / 2,
            weights.sum(),
            -(responsibilities * self.logs).sum(axis=0) @ weights,
            likeliest @ weights,
            likeliest * responsibilities @ weights,
        )


def mixture_sums(mixture: Mixture, statistics: SufficientStatistics) -> MixtureSums:
    return added([ClassPosterior(mixture, part).sums() for part in statistics.parts()])
