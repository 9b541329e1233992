"""What the hazard sees of the curves: each variable's true value, and its smooth part's slope.

These features are taken at the middles of shared intervals. Their main modes of variation are the
latents u, which are standard normal under the fitted model.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import make_interp_spline

from soapxr._core.state_space import StateSpace
from soapxr._multivariate.model import MultivariateModel
from soapxr._prediction.model import FittedModel
from soapxr._types import Array

LEAST_MODE = 0.004  # of one feature's variance; what a serial term has in faster modes averages out
MOST_MODES = 8, 3  # with serial terms: for one variable, and for each further one
DEGREE, NEW_SHARE = 4, 0.2  # of the polynomials that can correct the mean, and what must be new
TABLE_STEPS = 8  # in each interval, between which the serial terms' part of a shape is a line


class Latents(NamedTuple):
    """What a fit chooses, and a store keeps."""

    edges: Array  # of the intervals
    centre: Array  # (feature): values, then any slopes, in the fits' units
    unit: Array  # (feature): their standard deviations
    weights: Array  # (feature * interval, latent): u is the features' departures times these
    extra: Array  # (all variables' splines, shape): further curves by which the mean may move


class Features:
    def __init__(
        self, model: FittedModel, edges: Array, slope: bool, cell: int | None = None
    ) -> None:
        """With a `cell`, they vary as in that group."""
        self.model, self.fits, self.edges, self.slope = model, model.fits, edges, slope
        multivariate = isinstance(model, MultivariateModel)
        self.states: StateSpace = getattr(model, "states", None) or StateSpace.alone(
            model.fits[0].specification
        )
        if cell is not None:
            self.states = self.states.in_cell(cell)
        self.multivariate, self.serial = (
            multivariate,
            any(s.residual.n_serial for s in self.states.specs),
        )
        self.times = np.clip((edges[1:] + edges[:-1]) / 2, *self.fits[0].domain)
        # For each feature, its variable and its splines (interval, spline).
        self.splines = [
            (v, f.basis.at(f.basis.position(self.times), k) / f.basis.length**k)
            for k in range(1 + slope)
            for v, f in enumerate(self.fits)
        ]

    @property
    def names(self) -> list[str]:
        names = [each.variable for each in self.fits]
        return names + [f"{name} slope" for name in names] * self.slope

    def of_curves(self, curves: Sequence[Array]) -> Array:
        """(feature * interval, curve), from each variable's coefficients (spline, curve)."""
        return np.vstack([splines @ curves[v] for v, splines in self.splines])

    @cached_property
    def on_states(self) -> Array:
        """(feature * interval, the model's latent). A serial term's modes have no slope."""
        states, count = self.states, len(self.times)
        result = np.zeros((len(self.splines), count, len(states.prior)))
        for f, (v, splines) in enumerate(self.splines):
            width = states.loadings[v] if f >= len(self.fits) else None
            result[f, :, states.slots[v]][:, :width] = splines @ states.shapes[v][:, :width]
        return result.reshape(-1, len(states.prior))

    def serial_with(self, variable: int, times: Array) -> Array:
        """(time, feature * interval): the covariance of a variable's serial terms with them."""
        gaps, between = times[:, None] - self.times, self.states.serial_between
        values = np.hstack([between(variable, w, gaps) for w in range(len(self.fits))])
        return np.hstack([values, *[0 * values] * self.slope])

    @cached_property
    def covariance(self) -> Array:
        result = self.on_states @ self.states.prior @ self.on_states.T
        serial = np.vstack([self.serial_with(v, self.times) for v in range(len(self.fits))])
        result[: len(serial)] += serial
        return np.asarray(result)

    def latents(self) -> Latents:
        count, fits = len(self.times), self.fits
        variances = np.diag(self.covariance).reshape(-1, count).mean(axis=1)
        # A slope that hardly varies must not be blown up to the size of the values.
        floors = [
            1e-6 / fits[v].basis.length ** (2 * (f >= len(fits)))
            for f, (v, _) in enumerate(self.splines)
        ]
        unit = np.sqrt(variances + floors)
        scale = np.repeat(unit * count**0.5, count)
        sizes, modes = (
            each[..., ::-1] for each in np.linalg.eigh(self.covariance / np.outer(scale, scale))
        )
        most = MOST_MODES[0] + MOST_MODES[1] * (len(fits) - 1)
        kept = (
            min(int(np.count_nonzero(sizes > LEAST_MODE)), most)
            if self.serial
            else np.count_nonzero(sizes > 1e-6)
        )
        kept = max(int(kept), 1)
        modes = modes[:, :kept] * np.sign(modes[:, :kept].sum(axis=0) + 1e-9)
        weights = modes / scale[:, None] / np.sqrt(np.maximum(sizes[:kept], 1e-12))
        polynomials = [
            np.polynomial.legendre.legvander(f.basis.line, DEGREE) * size
            for f, size in zip(fits, unit, strict=False)
        ]
        extra = linalg.block_diag(*polynomials)
        values = slice(len(fits) * count)
        seen = self.of_curves(self.by_variable(extra))[values] / scale[values, None]
        whitening = np.linalg.inv(
            np.linalg.cholesky(seen.T @ seen + 1e-3 * np.eye(seen.shape[1]))
        ).T
        seen, known = seen @ whitening, modes[values]
        _, new, axes = np.linalg.svd(seen - known @ np.linalg.lstsq(known, seen)[0], False)
        means = self.of_curves([f.estimate.curves[:, :1] for f in fits]).reshape(-1, count)
        chosen = extra @ whitening @ axes[new > NEW_SHARE].T
        return Latents(self.edges, means.mean(axis=1), unit, weights, chosen)

    def by_variable(self, coefficients: Array) -> list[Array]:
        return np.split(coefficients, np.cumsum([f.basis.size for f in self.fits])[:-1])


class Shapes:
    """The curves X along which a subject's mean can move: each latent's, then the extra ones."""

    def __init__(self, model: FittedModel, latents: Latents, cell: int | None = None) -> None:
        self.features = features = Features(
            model, latents.edges, len(latents.unit) > len(model.fits), cell
        )
        self.latents, self.size, states = latents, latents.weights.shape[1], features.states
        shared, extra = (
            states.prior @ features.on_states.T @ latents.weights,
            features.by_variable(latents.extra),
        )
        self._splines = [
            np.hstack([H @ shared[slot], own])
            for H, slot, own in zip(states.shapes, states.slots, extra, strict=True)
        ]
        self.on_features = np.hstack(
            [features.covariance @ latents.weights, features.of_curves(extra)]
        )
        self._tables = []
        if features.serial:
            nodes, steps = np.union1d(features.times, model.fits[0].domain), TABLE_STEPS
            grid = np.unique(
                np.interp(np.arange(len(nodes) * steps) / steps, range(len(nodes)), nodes)
            )
            grid = np.union1d(grid, np.linspace(*model.fits[0].domain, 8 * steps))
            tables = [features.serial_with(v, grid) @ latents.weights for v in range(len(extra))]
            self._tables = [make_interp_spline(grid, table, 1) for table in tables]

    def in_cell(self, cell: int) -> Shapes:
        """A group's own, in which its latents are standard normal too."""
        if not self.features.states.crossed:
            return self
        model, latents = self.features.model, self.latents
        features = Features(model, latents.edges, self.features.slope, cell)
        sizes, axes = np.linalg.eigh(latents.weights.T @ features.covariance @ latents.weights)
        weights = latents.weights @ (axes / np.sqrt(np.maximum(sizes, 1e-12))) @ axes.T
        return Shapes(model, latents._replace(weights=weights), cell)

    def at(self, variable: int, times: Array) -> Array:
        """(time, shape), in the fit's units."""
        fitted = self.features.fits[variable]
        result = fitted.basis.evaluate(times, self._splines[variable])
        if self._tables:
            result[:, : self.size] += self._tables[variable](np.clip(times, *fitted.domain))
        return result
