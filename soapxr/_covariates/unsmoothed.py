"""The mean and the effects without smoothing, on which contrasts and tests rest.

On a schedule of visits, each term has a free value at each visit, as in a mixed model for repeated
measures. Otherwise it is a regression spline. The design alone decides which, and how many splines.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.algebra import inverse
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.penalty import Penalty
from soapxr._core.specification import Specification
from soapxr._covariates.design import Design
from soapxr._covariates.schedule import Hats, schedule_of
from soapxr._covariates.structure import Structure
from soapxr._covariates.sums import EffectSums
from soapxr._types import Array

MOST_COEFFICIENTS = 1000  # of the mean and all effects together, which bounds their fit's memory
# A regression spline has so many shapes, times the cube root of the number of values for each term.
# That grows faster than is best for prediction, so that its bias stays under its standard error.
SHAPES, FEWEST_SHAPES = 1.5, 4
BENDING = 3.0  # the prior's weight on its second differences, which bridges a gap in the times
VAGUE = 1e-3  # the weight of a prior that matters only where a group has no values
EXACT = 1e6  # times the usual weight of an anchor


class Frame(NamedTuple):
    """The splines on which the sums are taken: the fit's, or `Hats` at the visits."""

    basis: Basis
    visits: Array  # empty without a schedule
    carry: Array  # (spline, the fit's spline): gives the same values where the subjects are seen

    @classmethod
    def of(cls, basis: Basis, sample: Block, penalty: Penalty, design: Design) -> Frame:
        regressors = 1 + len(design.terms)
        visits = schedule_of(sample, int(np.sum(~design.is_constant)))
        if len(visits):
            visits = np.union1d(visits, [anchor.time for anchor in penalty.anchors])
        if not 2 <= len(visits) <= MOST_COEFFICIENTS // regressors - 2:
            return cls(basis, np.zeros(0), np.eye(basis.size))
        ends = float(visits[0]), float(visits[-1])
        own = Hats((visits - ends[0]) / (ends[1] - ends[0]), ends, basis.scale)
        return cls(own, visits, np.pad(basis.at(basis.position(visits)), [(1, 1), (0, 0)]))

    def carried(self, spec: Specification) -> Specification:
        stretch = spec.basis.length / self.basis.length
        ranges = tuple(each * stretch for each in spec.residual.ranges)
        residual = spec.residual._replace(ranges=ranges)
        return Specification(self.basis, self.carry @ spec.curves, residual, spec.variances)

    @property
    def nodes(self) -> Array:
        """(node, spline): from coefficients to what a model keeps, the values at any visits."""
        return np.eye(self.basis.size)[slice(1, -1) if len(self.visits) else slice(None)]

    @property
    def at_nodes(self) -> Array:
        """(node, spline): the splines at a time that stands for each node."""
        return self.nodes if len(self.visits) else self.basis.at(greville(self.basis))

    @property
    def node_times(self) -> Array:
        basis = self.basis
        return self.visits if len(self.visits) else basis.extent[0] + greville(basis) * basis.length


class Unsmoothed(NamedTuple):
    structure: Structure
    lift: Array  # (spline, shape): the curves that a term may follow, unless it is constant
    shapes: Array  # the same in the order of their roughness, as far as the data show them
    curves: Array  # (spline, 1 + term)
    hessian: Array  # the normal matrix with the priors
    bread: Array  # its inverse among those curves
    vague: Array  # the prior that adds to the variance, which the anchors do not
    bridges: Array  # and another, which stands in for a sparse group's missing values
    null_gradient: Array  # where there are no effects


def unsmoothed(
    frame: Frame, penalty: Penalty, sums: EffectSums, now: Array, design: Design, bridges: Array
) -> Unsmoothed:
    """Generalised least squares, from sums about the curves `now` (spline, 1 + term)."""
    basis, (size, count) = frame.basis, now.shape
    anchors, anchored = anchoring(basis, penalty, sums.n_subjects, count)
    structure = Structure.of(design, sums.terms, basis, sums.pooled, penalty)
    if len(frame.visits):
        lift, prior = frame.nodes.T, VAGUE * np.eye(size)
        bending = np.diff(np.eye(size - 2), 2, axis=0)
        shapes = _by_roughness(sums.pooled[1:-1, 1:-1], bending.T @ bending)[1]
        shapes = lift @ shapes[:, : max(size - 2 - len(penalty.anchors), 1)]
        line = lift @ basis.breaks
    else:
        (bending, slope, _), line = penalty.shape_roots(basis), greville(basis)
        prior = VAGUE * (slope.T @ slope + 1e-3 * np.eye(size))
        prior += BENDING * bending.T @ bending / (size - 3) ** 3
        most = max(
            int(SHAPES * (sums.n_values / np.count_nonzero(~structure.constant)) ** (1 / 3)),
            FEWEST_SHAPES,
        )
        shown, shapes = _by_roughness(sums.pooled, bending.T @ bending)
        shapes = shapes[:, : min(max(np.count_nonzero(shown > 0.01), 1), most)]
        lift = _by_roughness(sums.pooled + anchors, bending.T @ bending)[1]
        lift = lift[:, : most + len(penalty.anchors)]
    shapes[:, :2] = np.column_stack([np.ones(size), line])[:, : shapes.shape[1]]

    metric, varies = structure.metric, ~structure.constant
    vague = np.kron(structure.root[varies].T @ structure.root[varies], prior)
    vague += np.kron(
        structure.root[~varies].T @ structure.root[~varies], VAGUE / size * np.eye(size)
    )
    hessian = sums.normal + vague + bridges + EXACT * np.kron(metric, anchors)
    whole = structure.lift(lift)
    bread = whole.outer(inverse(whole.inner(hessian), 1e-15))
    # The mean is corrected, so it keeps any finer detail; the effects start from zero.
    start = now * (np.arange(count) == 0)
    gradient = sums.gradient + sums.normal @ (now - start).T.ravel()
    pull = EXACT * ((anchored - anchors @ start) @ metric).T.ravel()
    curves = start + (bread @ (gradient + pull)).reshape(count, size).T
    return Unsmoothed(structure, lift, shapes, curves, hessian, bread, vague, bridges, gradient)


def anchoring(basis: Basis, penalty: Penalty, n_subjects: float, count: int) -> tuple[Array, Array]:
    """The anchors' normal matrix for one curve, and their right sides (spline, 1 + term)."""
    roughness = penalty.roughness(basis, n_subjects)
    rows = roughness.root[roughness.part == 3]
    values = [(each.value, *(each.effects or [0.0] * (count - 1))) for each in penalty.anchors]
    # The splines add up to 1, so each row adds up to its weight.
    return rows.T @ rows, rows.T * rows.sum(axis=1) @ np.reshape(values, (-1, count)) / basis.scale


def greville(basis: Basis) -> Array:
    """Each spline's place, and so the coefficients of a straight line."""
    knots = np.pad(basis.breaks, 2, mode="edge")
    return np.asarray((knots[:-2] + knots[1:-1] + knots[2:]) / 3)


def _by_roughness(seen: Array, roughness: Array) -> tuple[Array, Array]:
    """Demmler and Reinsch's shapes, the smoothest first, and how well the data show each."""
    smoothed = seen + roughness * 1e-3 * np.trace(seen) / (np.trace(roughness) + 1e-300)
    shown, shapes = linalg.eigh(seen, smoothed + 1e-9 * np.trace(seen) * np.eye(len(seen)))
    return shown[::-1], shapes[:, ::-1]
