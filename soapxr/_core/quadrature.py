"""Integrals over the domain, on cells that are narrow where the knots are close."""

from collections.abc import Sequence

import numpy as np

from soapxr._core.basis import Basis
from soapxr._types import Array

PER_SPAN, EVEN_CELLS, MOST_CELLS = 6, 64, 500


class Cells:
    """Times and widths are in the user's unit of time."""

    def __init__(self, bases: Sequence[Basis], domain: tuple[float, float]) -> None:
        edges = np.unique(np.concatenate([basis.divided(PER_SPAN).knots for basis in bases]))
        edges = np.append(edges[:: len(edges) // MOST_CELLS + 1], edges[-1])
        edges = np.union1d(np.clip(edges, *domain), np.linspace(*domain, EVEN_CELLS + 1))
        self.edges = edges[np.append(True, np.diff(edges) > 1e-9 * np.ptp(domain))]
        self.widths = np.diff(self.edges)
        self.middles = self.edges[:-1] + self.widths / 2

    def splines(self, basis: Basis) -> Array:
        """(cell, spline): each spline's average over each cell, by Simpson's rule."""
        edges, middles = (basis.at(basis.position(t)) for t in (self.edges, self.middles))
        return np.asarray((edges[:-1] + 4 * middles + edges[1:]) / 6)

    def integrals(self, basis: Basis, curves: Array) -> Array:
        """(cell, curve): the weights that give inner products with curves, in the fit's units."""
        return np.asarray(self.splines(basis) @ curves * self.widths[:, None] / basis.length)

    def visit_weights(self, basis: Basis) -> Array:
        """Every span gets the same weight, and spans are short where subjects are seen."""
        reached = np.interp(basis.position(self.edges), basis.breaks, range(len(basis.breaks)))
        return np.asarray(np.diff(reached) / reached[-1])

    def decay(self, rate: float) -> Array:
        """(cell of t, cell of s): the average of exp(-rate (t - s)) for t after s, else of zero."""
        lags = rate * self.widths
        average = -np.expm1(-lags) / lags
        gaps = np.maximum(self.edges[:-1, None] - self.edges[1:], 0)
        within = np.where(lags > 1e-6, (1 - average) / lags, 0.5)
        later = np.tril(np.exp(-rate * gaps) * np.outer(average, average), -1)
        return np.asarray(later + np.diag(within))
