"""Small random problems, and the model's formulas in dense NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate
from scipy.interpolate import BSpline

from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.knots import Knots
from soapxr._core.ragged import offsets_of
from soapxr._core.specification import Residual

problems = given(
    seed=st.integers(0, 10**6),
    rank=st.integers(1, 5),
    size=st.integers(6, 12),
    longest=st.sampled_from([8, 70, 700]),
)


def close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


class Problem:
    def __init__(self, seed, rank, size, longest):
        rng = np.random.default_rng(seed)
        counts = rng.permutation(np.append(rng.integers(0, 12, 36), [longest, 1, 0]))
        times = [np.sort(rng.uniform(2, 7, n)) for n in counts]
        time, value = np.concatenate(times), rng.normal(3, 2, counts.sum())
        self.block = Block(offsets_of(counts), time, value)
        self.basis = basis = Knots(counts, time, (2.0, 7.0)).basis(size, 2.0)
        self.splines = BSpline(np.pad(basis.breaks, 3, mode="edge"), np.eye(size), 3)
        self.subjects = [
            (self.splines((t - 2) / 5), y / 2)
            for t, y in zip(times, np.split(value, counts.cumsum()[:-1]), strict=True)
            if len(t)
        ]
        self.gram, self.rough = self.integral(0), self.integral(2)
        beta = np.polynomial.legendre.legvander(basis.line, rank - 1) + 0.2 * rng.normal(
            size=(size, rank)
        )
        beta = beta @ np.linalg.inv(np.linalg.cholesky(beta.T @ self.gram @ beta)).T
        terms = seed % 3
        residual = Residual(0.4, (0.3, 0.7)[:terms], (0.02, 0.3)[:terms])
        self.estimate = Estimate(
            beta, rng.normal(size=rank), rng.normal(size=(rank, rank)), residual
        )
        self.spec = self.estimate.specification(basis)
        self.positions = [(t - 2) / 5 for t in times if len(t)]
        self.penalty = rng.uniform(0, 1e-4, rank)

    def integral(self, derivative):
        def product(u):
            return np.outer(self.splines(u, derivative), self.splines(u, derivative))

        return integrate.quad_vec(product, 0, 1, points=self.basis.breaks)[0]

    def covariances(self, curves, theta):
        """Each subject's splines, residuals about the mean, and covariance."""
        noise, variances, ranges = Residual.of(theta)
        for (B, y), u in zip(self.subjects, self.positions, strict=True):
            L = B @ curves[:, 1:]
            V = L @ L.T + noise * np.eye(len(y))
            for variance, reach in zip(variances, ranges, strict=True):
                V += variance * np.exp(-abs(u - u[:, None]) / reach)
            yield B, y - B @ curves[:, 0], V

    def deviance(self, curves, theta, tail):
        total = 0
        for _, r, V in self.covariances(curves, theta):
            nu = tail.base + tail.per_value * len(r)
            total += np.linalg.slogdet(V)[1] + (nu + len(r)) * np.log1p(
                r @ np.linalg.solve(V, r) / nu
            )
        return total
