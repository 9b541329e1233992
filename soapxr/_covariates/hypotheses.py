"""Tests that some terms have no effect at any time.

A Wald test with the sandwich alone has little power against a small group, whose few residuals
must show a whole covariance matrix. So the statistic uses the covariance pooled over all subjects,
and the sandwich corrects its distribution, as in Rao and Scott (1984). In a balanced trial that is
Hotelling's test.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from soapxr._core.algebra import Cholesky
from soapxr._covariates.lift import Lift
from soapxr._covariates.sandwich import Sandwich
from soapxr._covariates.sums import EffectSums
from soapxr._covariates.unsmoothed import Unsmoothed
from soapxr._types import Array

TEST_SIZES = (1, 2, 4, 8, 16)  # how many of the smoothest shapes a test looks at
LEAST_SHOWN = 0.01  # of the level's information, for a shape of an effect that changes over time
MANY = 1e9  # degrees of freedom


class Test(NamedTuple):
    p_value: float
    df: float  # of the variance of one term's level and slope


@dataclass
class Tester:
    fit: Unsmoothed
    sums: EffectSums
    sandwich: Sandwich
    pooled: Array  # `Scatter.pooled`
    plain: bool  # whether the units are subjects of equal weight
    scheduled: bool  # without a schedule, the fitted covariance stands in for the pooled one
    n_constant: int  # the mean and the terms that do not change over time, which come first
    axes: Array  # (column, part): what is tested, which is a column or a term's own part
    _factors: dict[bool, tuple[Array, Array, Array]] = field(default_factory=dict)
    _pooled_dfs: dict[bytes, float] = field(default_factory=dict)

    def test(self, terms: range) -> Test:
        """Tests of ever more shapes, joined by the Cauchy combination of Liu and Xie (2020).

        The shapes do not depend on the values, so no tuning can make the test too eager.
        """
        shapes, subjects = self._shapes(terms), max(self.sums.n_seen - len(self.sums.terms), 1)
        most = min(shapes.shape[1], TEST_SIZES[-1], max(subjects // 2, 1))
        sizes = [*(size for size in TEST_SIZES if size <= 2 * most / 3), most]
        weights = self._weights(terms, shapes[:, :most])
        gain, found = 1.0, []
        for size in sizes:
            own, real = self._whitened(weights[:, :, :size], shapes[:, :size])
            if own.shape[1] == 1:
                # The level's exact distribution shows by how much Satterthwaite's formula errs.
                plain, df = self.sandwich.each_df(own)[:, 0]
                gain = df / plain
            else:
                df = gain * self.sandwich.joint_df(own)
            found.append(self._wald(own, real, self._pooled_df(shapes[:, :size], subjects), df))
        tails, df = np.transpose(found)
        shares = np.append(np.ones(len(sizes) - 1), max(len(sizes) - 1, 1))
        statistic = np.average(1 / np.tan(np.pi * np.clip(tails, 1e-300, 0.9)), weights=shares)
        p_value = np.arctan2(1, statistic) / np.pi if len(sizes) > 1 else tails[0]
        return Test(float(p_value), float(df[min(len(df) - 1, 1)]))

    def _shapes(self, terms: range) -> Array:
        """Where everyone is on one treatment, its effect is only the mean curve's misfit."""
        shapes, kept = self.fit.shapes, [0]
        if self.fit.structure.constant[terms[0]]:
            return self.fit.structure.level[:, :1]
        if terms[0] < self.n_constant:
            return shapes
        weights = self._weights(terms, shapes)
        shown = np.einsum("ita,ij,jtb->ab", weights, self.sums.normal, weights, optimize=True)
        shown /= np.outer(*[np.sqrt(np.diag(shapes.T @ self.sums.pooled @ shapes))] * 2)
        for k in range(1, len(shown)):
            known = shown[k, kept] @ np.linalg.solve(shown[np.ix_(kept, kept)], shown[kept, k])
            kept += [k] * bool(shown[k, k] - known > LEAST_SHOWN * shown[0, 0])
        return shapes[:, kept]

    def _weights(self, terms: range, shapes: Array) -> Array:
        """(coefficient, term, shape): on the gradient, for scores that no other term moves."""
        weights, (root, lifted, owners) = np.kron(self.axes[:, terms], shapes), self._factor(terms)
        # Without the directions of the tested terms, the factor is that of the others alone.
        own = np.linalg.qr(root[:, (terms.start <= owners) & (owners < terms.stop)])[0]
        pulled = lifted @ (self.sums.normal @ weights)
        weights = weights - lifted.T @ (pulled - own @ (own.T @ pulled))
        return np.asarray(weights.reshape(len(weights), len(terms), -1))

    def _factor(self, terms: range) -> tuple[Array, Array, Array]:
        """A root of the Hessian's inverse among the parts' shapes, which serves for all tests.

        Also that root among the coefficients, and the part that owns each shape.
        """
        # A term that changes can mimic any detail of the mean, so that is then free.
        if (changing := terms[0] >= self.n_constant) not in self._factors:
            shapes, hessian = self.fit.structure.lift(self.fit.lift).shapes, self.fit.hessian
            if changing:
                shapes, hessian = [np.eye(len(shapes[0])), *shapes[1:]], self.sums.normal
            lift = Lift(self.axes, shapes)
            root = Cholesky(lift.inner(hessian)).inverse_root()
            self._factors[changing] = root, lift.up(root.T).T, lift.owners
        return self._factors[changing]

    def _pooled_df(self, shapes: Array, subjects: int) -> float:
        """Those of the mean's variance, which most terms ask for in the same shapes."""
        if not (self.scheduled and self.plain):
            return subjects if self.scheduled else MANY
        if (key := shapes.tobytes()) not in self._pooled_dfs:
            own = self._weights(range(1), shapes)[:, 0]
            self._pooled_dfs[key] = self.sandwich.joint_df(own @ self._whitening(own)) / len(own.T)
        return self._pooled_dfs[key]

    def _whitening(self, weights: Array) -> Array:
        return _power(weights.T @ self.sums.squared @ weights, -0.5)

    def _whitened(self, weights: Array, shapes: Array) -> tuple[Array, Array]:
        """Scores that the model takes as independent, and how subjects really vary in a term's."""
        independent = _power(shapes.T @ self.sums.pooled @ shapes, -0.5)
        real = independent @ shapes.T @ self.pooled @ shapes @ independent
        weights = (weights.reshape(-1, len(real)) @ independent).reshape(len(weights), -1)
        return weights @ self._whitening(weights), real

    def _wald(
        self, weights: Array, real: Array, pooled_df: float, df: float
    ) -> tuple[float, float]:
        """The p value, and the degrees of freedom of one term's variance. `df` is of them all."""
        size, count = len(real), weights.shape[1]
        if self.scheduled:
            weights = (weights.reshape(-1, size) @ _power(real, -0.5)).reshape(weights.shape)
        robust = weights.T @ self.sandwich.meat @ weights
        scale = np.trace(robust) / count
        if not (scale > 0 and df > 0):
            return np.nan, np.nan
        statistic = np.square(weights.T @ self.fit.null_gradient).sum() / (count * scale)

        if self.plain and (own := df / count) < pooled_df < MANY:
            # A small group that varies more than the others makes up more of the pooled covariance.
            share = min(scale * own / self.sums.n_seen, 1)
            if share > own / pooled_df:
                pooled_df = 1 / (share**2 / own + (1 - share) ** 2 / (pooled_df - own))
        # The sandwich's own sampling error, beyond that of the pooled covariance.
        excess = max(1 / df - 1 / (size * pooled_df), 0)
        # Huynh and Feldt's estimate of how many directions share the variance.
        box, noise = count**2 / np.square(robust / scale).sum(), count * excess
        numerator = ((1 + noise) * box - 2 * noise) / max(1 - size * excess * box, 1e-9)
        # From a few units it is too high where one direction dominates, and Box's is too low.
        numerator = np.sqrt(np.clip(numerator, 1, count) * box)
        # Pillai and Samson's F distribution for the Hotelling-Lawley trace.
        least = min(count // size, size)
        pooled = max(least * (pooled_df - size - 1) + 2, 1)
        denominator = 1 / (1 / pooled + excess * count / numerator)
        p_value = special.fdtrc(numerator, denominator, statistic * pooled / (least * pooled_df))
        return float(p_value), max(df / size, 1)


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(values, 1e-12 * values[-1] + 1e-300) ** exponent @ axes.T)
