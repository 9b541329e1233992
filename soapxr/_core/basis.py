"""Cubic B-splines, and the units in which the fit works.

The splines span their `extent`, and keep their end values beyond it. Inside the fit, time runs
over [0, 1] on the support and values are divided by `scale`, so no result depends on the user's
units.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from soapxr._types import Array


class Locator(NamedTuple):
    """What a kernel needs to place a time among the knots."""

    origin: float
    rate: float
    left: Array


class Basis:
    """`breaks` are the distinct knots, from 0 to 1."""

    def __init__(self, breaks: Array, extent: tuple[float, float], scale: float) -> None:
        self.breaks = np.array(breaks, np.float64)  # a copy: unpickled, it may be unaligned
        self.extent, self.scale = extent, scale
        self.length = extent[1] - extent[0]
        self.size = len(self.breaks) + 2
        self._splines = BSpline(np.pad(self.breaks, 3, mode="edge"), np.eye(self.size), 3)
        self.locator = Locator(float(extent[0]), 1 / self.length, self.breaks[:-1].copy())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.breaks, self.extent, self.scale)  # without the cached matrices

    def rescaled(self, scale: float) -> Basis:
        """For other values. It shares the matrices that are known."""
        found = object.__new__(Basis)
        vars(found).update(vars(self), scale=scale)
        return found

    def divided(self, parts: int) -> Basis:
        """With each span cut into so many, so that it holds every curve of this one."""
        spans = len(self.breaks) - 1
        breaks = np.interp(np.arange(spans * parts + 1) / parts, range(spans + 1), self.breaks)
        return Basis(breaks, self.extent, self.scale)

    @property
    def knots(self) -> Array:
        """The breaks in the user's time."""
        return np.asarray(self.extent[0] + self.breaks * self.length)

    def at(self, position: Array, derivative: int = 0) -> Array:
        """The splines at positions in [0, 1]: (position, spline)."""
        return np.asarray(self._splines(position, nu=derivative))

    def sparse(self, times: Array) -> Any:
        """The splines at the user's times, as a sparse matrix."""
        return BSpline.design_matrix(self.position(times), self._splines.t, 3, extrapolate=True)

    def position(self, times: Array) -> Array:
        return np.asarray(np.clip((times - self.extent[0]) / self.length, 0, 1))

    def evaluate(self, times: Array, coefficients: Array) -> Array:
        """Curves, given as columns of coefficients, at the user's times: (time, curve)."""
        from soapxr._kernels.splines import evaluate

        return evaluate(times, *self.locator, self.cubics(coefficients))

    def cubics(self, coefficients: Array) -> Array:
        """Curves as (span, power of the distance from the span's left knot, curve)."""
        return np.ascontiguousarray(self.taylor @ coefficients)

    def from_powers(self, sums: Array) -> Array:
        """Sums of x^power * something, as (span, something, power), turned into B' @ something."""
        by_power = sums.swapaxes(1, 2).reshape(-1, sums.shape[1])
        return np.asarray(self.taylor.reshape(-1, self.size).T @ by_power)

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

    @property
    def for_kernels(self) -> tuple[float, float, Array, Array]:
        return *self.locator, np.ascontiguousarray(self.pieces)

    @cached_property
    def taylor_products(self) -> Array:
        """Products of two splines: (span * 8 powers, spline * spline)."""
        products = np.zeros((len(self.taylor), 8, self.size, self.size))
        for power in range(4):
            products[:, power : power + 4] += (
                self.taylor[:, power, None, :, None] * self.taylor[:, :, None, :]
            )
        return products.reshape(-1, self.size**2)

    def _root(self, derivative: int, warped: bool = False) -> Array:
        """|root @ c|^2 integrates a squared derivative; `warped`, as if all spans were equal."""
        nodes, weights = np.polynomial.legendre.leggauss(4 - derivative)
        half = np.diff(self.breaks)[:, None] / 2
        values = self.at((self.breaks[:-1, None] + half * (nodes + 1)).ravel(), derivative)
        stretch = (2 * half * len(half)) ** (2 * derivative - 1) if warped else 1
        return np.asarray(np.sqrt(half * weights * stretch).reshape(-1, 1) * values)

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

    @cached_property
    def slope_root(self) -> Array:
        return self._root(1)

    @cached_property
    def penalty_roots(self) -> tuple[Array, Array, Array]:
        """The roots in equation 8: of bending, of slope, and of slope in the widest spans."""
        slope, widths = self._root(1, warped=True), np.repeat(np.diff(self.breaks), 3)
        return self._root(2, warped=True), slope, slope * (widths / widths.max())[:, None]

    @cached_property
    def line(self) -> Array:
        """The coefficients of a curve that rises evenly from knot to knot, from -1 to 1."""
        knots = np.pad(np.linspace(-1, 1, len(self.breaks)), 2, mode="edge")
        return np.asarray((knots[:-2] + knots[1:-1] + knots[2:]) / 3)

    def roughness(self, coefficients: Array) -> Array:
        """Each curve's integrated squared second derivative; exact even for a nearly flat curve."""
        return np.asarray(np.square(self.roughness_root @ coefficients).sum(axis=0))

    def root_over(self, domain: tuple[float, float]) -> Array:
        """`gram_root` for a domain that contains the support."""
        beyond = np.abs(np.subtract(domain, self.extent)) / self.length
        ends = np.sqrt(beyond)[:, None] * self.at(np.array([0.0, 1.0]))
        return np.asarray(np.linalg.qr(np.vstack([self.gram_root, ends]), mode="r"))

    def orthonormalise(
        self, coefficients: Array, domain: tuple[float, float] | None = None
    ) -> tuple[Array, Array]:
        """Q and R with coefficients = Q R, R's diagonal not negative; safe if curves collapse.

        Q is orthonormal over the support, or over a `domain` that contains it.
        """
        root, inverse = self.gram_root, self.gram_root_inverse
        if domain is not None:
            inverse = np.linalg.inv(root := self.root_over(domain))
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
        curves = other.at(other.position(self.extent[0] + grid * self.length)) @ coefficients
        return np.asarray(np.linalg.lstsq(self.at(grid), curves * other.scale / self.scale)[0])
