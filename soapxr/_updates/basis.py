"""Cubic B-splines, and the units in which the fit works.

The splines span their `support`, and keep their end values beyond it. Inside the fit, time runs
over [0, 1] on the support and values are divided by `scale`, so no result depends on the user's
units.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from soapxr._types import Array

CELLS = 1024  # knots sit on this grid, so that kernels find a time's span with one table look-up
UNIFORM_SHARE = 0.25  # pull of quantile knots toward even spacing; keeps tied times' knots apart
STRAY_SHARE = 0.001  # of the times at either end, which do not count toward their range
MARGIN = 0.25  # of that range: how far the splines may reach beyond it


class Locator(NamedTuple):
    """What a kernel needs to place a time among the knots."""

    origin: float
    rate: float
    table: Array
    left: Array


def _support(times: Array, domain: tuple[float, float]) -> tuple[float, float]:
    """The part of the domain near the times.

    Given a long empty stretch, a component would move its norm there to escape the penalty.
    """
    first = float(np.quantile(times, STRAY_SHARE, method="lower"))
    last = float(np.quantile(times, 1 - STRAY_SHARE, method="higher"))
    margin = MARGIN * (last - first) or np.inf
    return max(domain[0], first - margin), min(domain[1], last + margin)


class Basis:
    def __init__(self, cells: Array, support: tuple[float, float], scale: float) -> None:
        self.cells = np.asarray(cells, dtype=np.int64)
        self.support, self.scale = support, scale
        self.length = support[1] - support[0]
        self.breaks = self.cells / CELLS
        self.size = len(self.cells) + 2
        self._splines = BSpline(np.pad(self.breaks, 3, mode="edge"), np.eye(self.size), 3)
        table = np.searchsorted(self.cells[1:-1], np.arange(CELLS + 1), side="right")
        self.locator = Locator(
            float(support[0]), 1 / self.length, table.astype(np.uint8), self.breaks[:-1].copy()
        )

    @classmethod
    def spanning(cls, times: Array, size: int, domain: tuple[float, float], scale: float) -> Basis:
        """`size` splines with knots near the quantiles of `times`."""
        start, end = support = _support(times, domain)
        positions = np.clip((times - start) / (end - start), 0, 1)
        even = np.linspace(0, 1, size - 2)
        breaks = (1 - UNIFORM_SHARE) * np.quantile(positions, even)
        breaks += UNIFORM_SHARE * (positions.min() + even * np.ptp(positions))
        # Not 0.5: round-number times would sit on the tie, and rounding error would pick the side.
        cells = np.floor(breaks * CELLS + 0.4937)
        cells[[0, -1]] = 0, CELLS
        least = np.arange(len(cells))  # no two knots may share a cell
        cells = np.minimum(np.maximum.accumulate(cells - least), CELLS - least[-1]) + least
        return cls(cells, support, scale)

    def at(self, position: Array, derivative: int = 0) -> Array:
        """The splines at positions in [0, 1]: (position, spline)."""
        return np.asarray(self._splines(position, nu=derivative))

    def position(self, times: Array) -> Array:
        return np.asarray(np.clip((times - self.support[0]) / self.length, 0, 1))

    def evaluate(self, times: Array, coefficients: Array) -> Array:
        """Curves, given as columns of coefficients, at the user's times: (time, curve)."""
        from soapxr._kernels.splines import evaluate

        return evaluate(times, *self.locator, self.cubics(coefficients))

    def cubics(self, coefficients: Array) -> Array:
        """Curves as (span, power of the distance from the span's left knot, curve)."""
        return np.ascontiguousarray(self.taylor @ coefficients)

    def smoothing_unit(self) -> float:
        """A smoothing parameter of one inside the fit, in the user's units."""
        return self.scale**2 * self.length**4

    @cached_property
    def taylor(self) -> Array:
        """(span, power, spline)."""
        left = self.breaks[:-1]
        return np.stack([self.at(left, k) / f for k, f in enumerate((1, 1, 2, 6))], axis=1)

    @cached_property
    def pieces(self) -> Array:
        """`taylor` for only the four splines alive on each span."""
        return np.stack([cubic[:, span : span + 4] for span, cubic in enumerate(self.taylor)])

    @cached_property
    def taylor_products(self) -> Array:
        """Products of two splines: (span * 8 powers, spline * spline)."""
        products = np.zeros((len(self.taylor), 8, self.size, self.size))
        for power in range(4):
            products[:, power : power + 4] += (
                self.taylor[:, power, None, :, None] * self.taylor[:, :, None, :]
            )
        return products.reshape(-1, self.size**2)

    def _root(self, derivative: int) -> Array:
        nodes, weights = np.polynomial.legendre.leggauss(4 - derivative)
        half = np.diff(self.breaks)[:, None] / 2
        values = self.at((self.breaks[:-1, None] + half * (nodes + 1)).ravel(), derivative)
        return np.asarray(np.sqrt(half * weights).reshape(-1, 1) * values)

    @cached_property
    def gram_root(self) -> Array:
        """Upper triangular U such that |U c| is the L2 norm of the curve c."""
        return np.asarray(np.linalg.qr(self._root(0), mode="r"))

    @cached_property
    def gram_root_inverse(self) -> Array:
        return np.linalg.inv(self.gram_root)

    @cached_property
    def roughness_root(self) -> Array:
        return self._root(2)

    def roughness(self, coefficients: Array) -> Array:
        """Each curve's integrated squared second derivative; exact even for a nearly flat curve."""
        return np.asarray(np.square(self.roughness_root @ coefficients).sum(axis=0))

    def smoothest(self, count: int) -> Array:
        """Orthonormal curves in order of roughness, from the constant and the line on."""
        rough = self.roughness_root @ self.gram_root_inverse
        modes = self.gram_root_inverse @ np.linalg.eigh(rough.T @ rough)[1]
        knots = self._splines.t
        modes[:, 0], modes[:, 1] = 1, (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
        return self.orthonormalise(modes[:, :count])[0]

    def orthonormalise(
        self, coefficients: Array, domain: tuple[float, float] | None = None
    ) -> tuple[Array, Array]:
        """Q and R with coefficients = Q R, R's diagonal not negative; safe if curves collapse.

        Q is orthonormal over the support, or over a `domain` that contains it.
        """
        root, inverse = self.gram_root, self.gram_root_inverse
        if domain is not None:
            beyond = np.abs(np.subtract(domain, self.support)) / self.length
            ends = np.sqrt(beyond)[:, None] * self.at(np.array([0.0, 1.0]))
            root = np.asarray(np.linalg.qr(np.vstack([root, ends]), mode="r"))
            inverse = np.linalg.inv(root)
        q, r = np.linalg.qr(root @ coefficients)
        signs = np.where(np.diag(r) < 0, -1.0, 1.0)
        return inverse @ (q * signs), r * signs[:, None]

    def complement(self, coefficients: Array) -> Array:
        """Orthonormal curves that span everything orthogonal to the given ones."""
        q = np.linalg.qr(self.gram_root @ coefficients, mode="complete")[0]
        return np.asarray(self.gram_root_inverse @ q[:, coefficients.shape[1] :])

    def project(self, other: Basis, coefficients: Array) -> Array:
        """Another basis's curves in this one."""
        grid = np.linspace(0, 1, 4 * (self.size + other.size))
        grid = np.interp(grid, np.linspace(0, 1, len(self.breaks)), self.breaks)
        return np.asarray(np.linalg.lstsq(self.at(grid), other.at(grid) @ coefficients)[0])
