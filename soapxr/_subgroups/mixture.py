"""The mixture's likelihood and its slopes: equations 18 and 19 of docs/method.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._subgroups.evidence import Evidence
from soapxr._types import Array
from soapxr._updates.sums import added


class Mixture(NamedTuple):
    shares: Array  # pi
    means: Array  # (group, direction)
    root: Array  # lower triangular; a group's scores have scale * root @ root' about its mean
    scale: float
    freedom: float

    @classmethod
    def single(cls, size: int) -> Mixture:
        """Close to the fitted model."""
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size), 1.0, 50.0)

    @property
    def vector(self) -> Array:
        logs = np.log([*self.shares[1:] / self.shares[0], self.scale, self.freedom])
        root = self.root[np.tril_indices(len(self.root))]
        return np.concatenate([self.means.ravel(), root, logs])

    def at(self, vector: Array) -> Mixture:
        """One of the same size."""
        root, (count, size) = np.zeros_like(self.root), self.means.shape
        means, lower, logs = np.split(vector, [self.means.size, len(vector) - count - 1])
        root[np.tril_indices(size)] = lower
        *odds, scale, freedom = np.exp(np.clip(logs, -30, 30))
        shares = np.array([1, *odds]) / (1 + sum(odds))
        return Mixture(shares, means.reshape(count, size), root, float(scale), float(freedom))

    def ordered(self) -> Mixture:
        order = np.argsort(-self.shares, kind="stable")
        return self._replace(shares=self.shares[order], means=self.means[order])


class MixtureSums(NamedTuple):
    likelihood: float  # its log
    gradient: Array  # in Mixture.vector
    squares: Array  # of the subjects' gradients
    on_covariance: Array  # the gradient in root @ root'
    weight: float
    entropy: float
    assigned: Array  # (group): the weight of those for whom it is the likeliest
    certainty: Array  # the same, each times that probability


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Of positive definite (row, column, subject), in place; and their log determinants."""
    determinant = np.ones(matrices.shape[2])
    for p in range(len(matrices)):
        pivot, column = np.maximum(matrices[p, p], 1), matrices[:, p].copy()
        determinant *= pivot
        matrices[:, p], matrices[p, p], column[p] = 0, 1, 0
        matrices[p] /= pivot
        matrices -= column[:, None] * matrices[p]
    return matrices, np.log(determinant)


def _between(left: Array, matrices: Array) -> Array:
    """left @ each matrix @ left', for symmetric ones."""
    return np.asarray(left @ (left @ matrices).swapaxes(0, 1))


class Posterior:
    """Each subject under each group. Subjects lie along the last axis."""

    def __init__(self, mixture: Mixture, evidence: Evidence) -> None:
        self.mixture, self.evidence = mixture, evidence
        (shares, means, root, scale, freedom), (gram, counts, _) = mixture, evidence
        self.G, moment = gram[1:, 1:], gram[1:, 0]
        inverse, log_determinant = _inverse(_between(root.T, self.G) + np.eye(len(root))[..., None])
        self.variance = _between(root, inverse)
        self.left = moment - (means @ self.G).swapaxes(0, 1)  # (group, direction, subject)
        self.own = np.einsum("ijn,kjn->kin", self.variance, self.left)  # scores about each mean
        distance = gram[0, 0] - means @ moment
        distance -= np.einsum("kin,kin->kn", self.own + means[..., None], self.left)
        self.ratio = np.maximum(distance, 0) / (scale * freedom)
        self.misfit = np.log1p(self.ratio)

        logs = np.log(shares)[:, None] - (freedom + counts) / 2 * self.misfit
        top = logs.max(axis=0)
        self.chance = np.exp(np.maximum(logs - top, -300))
        self.chance /= (total := self.chance.sum(axis=0))
        self.likelihood = top + np.log(total) + self._by_count(special.gammaln)
        self.likelihood -= (log_determinant + counts * np.log(scale * freedom / 2)) / 2

    def _by_count(self, function: np.ufunc) -> Array:
        counts = self.evidence.counts
        table = function((self.mixture.freedom + np.arange(counts.max(initial=0) + 1)) / 2)
        return np.asarray((table - table[0])[counts])

    def sums(self) -> MixtureSums:
        (shares, _, root, scale, freedom), (_, counts, weights) = self.mixture, self.evidence
        G, chance = self.G, self.chance
        trust = chance * (freedom + counts) / (1 + self.ratio)
        alpha = self.left - np.einsum("ijn,kjn->kin", G, self.own)  # L' V^-1 (r - L mean)
        on_means = alpha * (trust / (scale * freedom))[:, None]
        excess = np.einsum("kin,kjn->ijn", on_means, alpha) - G
        excess += np.einsum("ijn,jkn->ikn", np.einsum("ijn,jkn->ikn", G, self.variance), G)
        on_scale = ((trust * self.ratio).sum(axis=0) - counts) / 2
        on_freedom = self._by_count(special.digamma) - (chance * self.misfit).sum(axis=0)
        slopes = np.vstack(
            [
                *on_means,
                (root.T @ excess)[np.tril_indices(len(root))],
                chance[1:] - shares[1:, None],
                on_scale,
                on_scale + on_freedom * freedom / 2,
            ]
        )
        likeliest, weighted = chance == chance.max(axis=0), slopes * np.sqrt(weights)
        return MixtureSums(
            self.likelihood @ weights,
            slopes @ weights,
            weighted @ weighted.T,
            excess @ weights / 2,
            weights.sum(),
            -(chance * np.log(chance)).sum(axis=0) @ weights,
            likeliest @ weights,
            likeliest * chance @ weights,
        )


def mixture_sums(mixture: Mixture, evidence: Evidence) -> MixtureSums:
    return added([Posterior(mixture, part).sums() for part in evidence.parts()])
