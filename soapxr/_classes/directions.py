"""The shapes of curve in which latent classes may differ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.parameter_layout import slots_of
from soapxr._core.specification import Specification
from soapxr._estimation.fitted import VariableFit
from soapxr._multivariate.cross_covariance import where_seen
from soapxr._prediction.model import FittedModel
from soapxr._types import Array

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 3, 8
LEAST_SHARE = 5e-4  # of the scores' variance, for a direction in which groups may differ
SERIAL_SHARE = 0.9  # of what the serial terms could give up, since a grid of times overstates that
MOST_SERIAL = 1e4  # a finite variance for a direction whose loadings vanish


class Directions(NamedTuple):
    """All variables' z side by side are rotation @ u, u ~ (0, I). Classes differ in its first."""

    rotation: Array
    size: int
    extra: Array  # (spline, shape): further loadings of a lone variable, after its own
    serial: Array  # (direction, column): a root of the serial terms' covariance along them

    @classmethod
    def of(cls, model: FittedModel) -> Directions:
        """The principal ones, each variable divided by its standard deviation."""
        factors = [
            e.factor / np.sqrt(np.square(e.factor).sum() + e.residual.total)
            for e in (fitted.estimate for fitted in model.fits)
        ]
        correlation = np.eye(sum(map(len, factors)))
        ours, theirs = (
            np.r_[*(slice(s.start, s.start + n) for s, n in zip(each, model.loadings, strict=True))]
            for each in (slots_of(factors), slots_of(model.shapes))
        )
        correlation[np.ix_(ours, ours)] = model.correlation[np.ix_(theirs, theirs)]
        root = np.linalg.cholesky(correlation)
        _, deviations, axes = np.linalg.svd(linalg.block_diag(*factors) @ root)
        count = int(np.sum(deviations**2 > LEAST_SHARE * deviations @ deviations))
        rotation, count = root @ axes.T, min(count, MOST_DIRECTIONS)
        first, *others = model.fits
        wanted = 0 if others else max(FEWEST_DIRECTIONS - count, 0)
        own = rotation[: first.estimate.rank]
        extra = _smooth_shapes(first.specification, own[:, :count], wanted)
        order = np.r_[:count, len(rotation) : len(rotation) + wanted, count : len(rotation)]
        rotation = linalg.block_diag(rotation, np.eye(wanted))[:, order]
        size = max(count + wanted, 1)
        return cls(rotation, size, extra, np.zeros((size, 0)))._with_serial(model.fits)

    def _with_serial(self, fits: list[VariableFit]) -> Directions:
        """With as much of the serial terms as can move from R to the scores.

        Serial terms with the covariance K can give up L (L' K^-1 L)^-1 L'. They may have absorbed
        the differences between classes, which R would then pass off as error.
        """
        if not any(fitted.estimate.residual.n_serial for fitted in fits):
            return self
        precision = np.eye(self.size) / MOST_SERIAL
        for fitted, loadings in zip(fits, self.loadings(fits), strict=True):
            spec, basis = fitted.specification, fitted.basis
            times = np.linspace(*basis.extent, 200)
            covariance = spec.serial(times[:, None] - times)
            covariance += 1e-6 * spec.residual.total * np.eye(len(times))
            shapes = basis.evaluate(times, loadings)
            precision += shapes.T @ np.linalg.solve(covariance, shapes)
        serial = np.linalg.cholesky(SERIAL_SHARE * np.linalg.inv(precision))
        total, rotation = np.linalg.cholesky(np.eye(self.size) + serial @ serial.T), self.rotation
        rotation = np.hstack([rotation[:, : self.size] @ total, rotation[:, self.size :]])
        return self._replace(rotation=rotation, serial=np.linalg.solve(total, serial))

    def loadings(self, fits: list[VariableFit]) -> list[Array]:
        """(spline, direction) of each variable."""
        return [spec.curves[:, 1:] @ own[:, : self.size] for spec, own in self.of_each(fits)]

    def effects(self, fits: list[VariableFit]) -> Array:
        """(term, direction): the scores that come nearest to the model's effects of covariates."""
        shapes, effects = [], []
        for fitted, loadings in zip(fits, self.loadings(fits), strict=True):
            seen = where_seen(fitted.specification)
            shapes.append(seen @ loadings)
            effects.append(seen @ fitted.effect_curves)
        return np.asarray(np.linalg.lstsq(np.vstack(shapes), np.vstack(effects), 1e-3)[0].T)

    def of_each(self, fits: list[VariableFit]) -> list[tuple[Specification, Array]]:
        """Each variable's model with the extra loadings, and its rows of `rotation`."""
        first, *others = (fitted.specification for fitted in fits)
        specs = [first._replace(curves=np.hstack([first.curves, self.extra])), *others]
        slots = slots_of([spec.curves[:, 1:] for spec in specs])
        return [(spec, self.rotation[slot]) for spec, slot in zip(specs, slots, strict=True)]


def _smooth_shapes(spec: Specification, directions: Array, count: int) -> Array:
    """What the directions leave of a level, a slope and a bend.

    A shape can tell groups apart and still vary too little to earn a component.
    """
    seen, loadings = where_seen(spec), spec.curves[:, 1:] @ directions
    steps = np.linspace(-1, 1, spec.basis.size)
    shapes = np.polynomial.legendre.legvander(steps, FEWEST_DIRECTIONS - 1)
    shapes = shapes @ np.linalg.inv(np.linalg.qr(seen @ shapes, "r"))
    shapes -= loadings @ np.linalg.lstsq(seen @ loadings, seen @ shapes)[0]
    axes = np.linalg.svd(seen @ shapes, full_matrices=False)[2][:count]
    return np.asarray(shapes @ axes.T * (spec.residual.total / 10) ** 0.5)
