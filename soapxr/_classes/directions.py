"""The shapes of curve in which latent classes may differ."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.kalman import Filter, Reads
from soapxr._core.parameter_layout import slots_of
from soapxr._core.specification import Specification
from soapxr._core.state_space import StateSpace
from soapxr._estimation.fitted import VariableFit
from soapxr._multivariate.cross_covariance import where_seen
from soapxr._multivariate.model import MultivariateModel
from soapxr._prediction.model import FittedModel
from soapxr._types import Array

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 3, 8
LEAST_SHARE = 5e-4  # of the scores' variance, for a direction in which groups may differ
SERIAL_SHARE = 0.9  # of what the serial terms could give up, since a grid of times overstates that
GRID = 200
MOST_SERIAL = 1e4  # a finite variance for a direction whose loadings vanish


class Directions(NamedTuple):
    """All variables' z side by side are rotation @ u, u ~ (0, I). Classes differ in its first."""

    rotation: Array
    size: int
    extra: Array  # (spline, shape): further loadings of a lone variable, after its own
    serial: Array  # (direction, column): a root of the serial terms' covariance along them
    # The correlations of the variables' serial terms, and of their noise. Both are empty if the
    # errors are independent, as formats 3 to 6 take them to be.
    shared_serial: Array = np.zeros((0, 0))
    shared_noise: Array = np.zeros((0, 0))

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
        shared = (model.serial, model.same_visit) if isinstance(model, MultivariateModel) else ()
        if not any(np.triu(each, 1).any() for each in shared):
            shared = ()
        return cls(rotation, size, extra, np.zeros((size, 0)), *shared)._with_serial(model.fits)

    def errors(self, fits: list[VariableFit]) -> StateSpace | None:
        """R of all the variables, unless their errors are independent."""
        if not self.shared_noise.size:
            return None
        specs = [fitted.specification for fitted in fits]
        return StateSpace.of_errors(specs, self.shared_serial, self.shared_noise)

    def _with_serial(self, fits: list[VariableFit]) -> Directions:
        """With as much of the serial terms as can move from R to the scores.

        Serial terms with the covariance K can give up L (L' K^-1 L)^-1 L'. They may have absorbed
        the differences between classes, which R would then pass off as error.
        """
        if not any(fitted.estimate.residual.n_serial for fitted in fits):
            return self
        precision = np.eye(self.size) / MOST_SERIAL + self._serial_precision(fits)
        serial = np.linalg.cholesky(SERIAL_SHARE * np.linalg.inv(precision))
        total, rotation = np.linalg.cholesky(np.eye(self.size) + serial @ serial.T), self.rotation
        rotation = np.hstack([rotation[:, : self.size] @ total, rotation[:, self.size :]])
        return self._replace(rotation=rotation, serial=np.linalg.solve(total, serial))

    def _serial_precision(self, fits: list[VariableFit]) -> Array:
        """L' K^-1 L, on a grid of times."""
        times = np.array([np.linspace(*fitted.basis.extent, GRID) for fitted in fits])
        floors = [1e-6 * fitted.estimate.residual.total for fitted in fits]
        shapes = [
            f.basis.evaluate(*x) for f, *x in zip(fits, times, self.loadings(fits), strict=True)
        ]
        if (errors := self.errors(fits)) is None:
            covariances = (
                fitted.specification.serial(own[:, None] - own) + floor * np.eye(GRID)
                for fitted, own, floor in zip(fits, times, floors, strict=True)
            )
            return np.asarray(
                np.vstack(shapes).T @ np.vstack([*map(np.linalg.solve, covariances, shapes)])
            )
        order = np.argsort(times, axis=None, kind="stable")
        variable, columns = order // GRID, np.vstack(shapes)[order]
        weights = np.tile([1.0, 1.0, 0.0], (len(order), 1))
        reads = Reads(errors.members[variable], weights, np.ones(len(order), bool))
        model = np.array(floors)[variable], errors.stationary, errors.rates
        grid = Filter(np.array([0, len(order)]), times.ravel()[order], reads, *model)
        return np.asarray(columns.T @ grid.smooth(columns))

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
