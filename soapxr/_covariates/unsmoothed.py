"""The mean and the effects without smoothing, on which contrasts and tests rest.

On a schedule of visits, each term has a free value at each visit, as in a mixed model for repeated
measures. Otherwise it is a regression spline. The design alone decides which, and how many splines.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.interpolate import make_interp_spline

from soapxr._core.algebra import inverse
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.penalty import Penalty
from soapxr._core.specification import Specification
from soapxr._covariates.sums import EffectSums
from soapxr._types import Array

MOST_COEFFICIENTS = (
    1000  # of the mean and all effects together, which bounds the memory of their fit
)
MOST_VISITS = 60
# A visit is a time that this share of the subjects have, and a schedule holds this share of rows.
ATTENDED, SCHEDULED = 0.1, 0.9
VALUES_PER_COEFFICIENT, FEWEST_SHAPES = 8, 4  # of a regression spline
VAGUE = 1e-3  # the prior's weight on slopes, which matters only where a group has no values
EXACT = 1e6  # times the usual weight of an anchor


class Frame(NamedTuple):
    """The splines on which the sums are taken: the fit's, or those with a knot at each visit."""

    basis: Basis
    visits: Array  # empty without a schedule
    carry: Array  # (spline, the fit's spline): gives the same values where the subjects are seen

    @classmethod
    def of(cls, basis: Basis, sample: Block, penalty: Penalty) -> Frame:
        regressors = 1 if sample.terms is None else 1 + sample.terms.shape[1]
        visits = _schedule(sample, regressors)
        if len(visits):
            visits = np.union1d(visits, [anchor.time for anchor in penalty.anchors])
        if not 2 <= len(visits) <= min(MOST_VISITS, MOST_COEFFICIENTS // regressors - 2):
            return cls(basis, np.zeros(0), np.eye(basis.size))
        ends = float(visits[0]), float(visits[-1])
        own = Basis((visits - ends[0]) / (ends[1] - ends[0]), ends, basis.scale)
        return cls(own, visits, _interpolating(own) @ basis.at(basis.position(visits)))

    def carried(self, spec: Specification) -> Specification:
        stretch = spec.basis.length / self.basis.length
        ranges = tuple(each * stretch for each in spec.residual.ranges)
        return Specification(
            self.basis, self.carry @ spec.curves, spec.residual._replace(ranges=ranges)
        )

    @property
    def nodes(self) -> Array:
        """(node, spline): from coefficients to what a model keeps, the values at any visits."""
        return self.basis.at(self.basis.breaks) if len(self.visits) else np.eye(self.basis.size)

    @property
    def at_nodes(self) -> Array:
        """(node, spline): the splines at a time that stands for each node."""
        return self.nodes if len(self.visits) else self.basis.at(_greville(self.basis))


class Unsmoothed(NamedTuple):
    lift: Array  # (spline, shape): the curves that a term may follow
    shapes: Array  # the same in the order of their roughness, as far as the data show them
    curves: Array  # (spline, 1 + term)
    hessian: Array  # the normal matrix with the priors
    bread: Array  # its inverse among those curves
    vague: Array  # the prior that adds to the variance, which the anchors do not
    null_gradient: Array  # where there are no effects


def unsmoothed(frame: Frame, penalty: Penalty, sums: EffectSums, now: Array) -> Unsmoothed:
    """Generalised least squares, from sums about the curves `now` (spline, 1 + term)."""
    basis, (size, count) = frame.basis, now.shape
    (bending, slope, _), seen = penalty.shape_roots(basis), sums.pooled
    anchors, anchored = anchoring(basis, penalty, sums.n_subjects, count)
    shown, lift = _by_roughness(seen, bending.T @ bending)
    shapes = lift[:, : max(np.count_nonzero(shown > 1e-6), 1)].copy()
    if len(frame.visits):
        lift = _interpolating(basis)
    else:
        most = max(int(sums.n_values / count / VALUES_PER_COEFFICIENT), FEWEST_SHAPES)
        shapes = shapes[:, : max(min(np.count_nonzero(shown > 0.01), most), 2)]
        lift = _by_roughness(seen + anchors, bending.T @ bending)[1][
            :, : most + len(penalty.anchors)
        ]
    shapes[:, :2] = np.column_stack([np.ones(size), _greville(basis)])[:, : shapes.shape[1]]

    vague = np.kron(np.eye(count), VAGUE * (slope.T @ slope + 1e-3 * np.eye(size)))
    exact = EXACT * np.kron(np.eye(count), anchors)
    hessian, lifts = sums.normal + vague + exact, np.kron(np.eye(count), lift)
    bread = lifts @ inverse(lifts.T @ hessian @ lifts, 1e-15) @ lifts.T
    # The mean is corrected, so it keeps any finer detail; the effects start from zero.
    start = now * (np.arange(count) == 0)
    gradient = sums.gradient + sums.normal @ (now - start).T.ravel()
    pull = EXACT * (anchored - anchors @ start).T.ravel()
    curves = start + (bread @ (gradient + pull)).reshape(count, size).T
    return Unsmoothed(lift, shapes, curves, hessian, bread, vague, gradient)


def anchoring(basis: Basis, penalty: Penalty, n_subjects: float, count: int) -> tuple[Array, Array]:
    """The anchors' normal matrix for one curve, and their right sides (spline, 1 + term)."""
    roughness = penalty.roughness(basis, n_subjects)
    rows = roughness.root[roughness.part == 3]
    values = [(each.value, *(each.effects or [0.0] * (count - 1))) for each in penalty.anchors]
    # The splines add up to 1, so each row adds up to its weight.
    return rows.T @ rows, rows.T * rows.sum(axis=1) @ np.reshape(values, (-1, count)) / basis.scale


def _schedule(sample: Block, regressors: int) -> Array:
    """The visits, with the first and last time if those lie well beyond them; or none."""
    times, counts = np.unique(sample.time, return_counts=True)
    attended = counts >= max(ATTENDED * sample.n_subjects, 2)
    if attended.sum() < 2 or counts[attended].sum() < SCHEDULED * counts.sum():
        return np.zeros(0)
    shared = counts >= min(2 * regressors, ATTENDED * sample.n_subjects)
    visits = times[attended | (shared & (counts > 2))]
    if len(visits) > MOST_VISITS:  # a large cohort shares many days by chance
        visits = times[attended]
    gaps, beyond = np.diff(visits)[[0, -1]], abs(visits[[0, -1]] - times[[0, -1]])
    return np.union1d(visits, times[[0, -1]][beyond > gaps / 4])


def _interpolating(basis: Basis) -> Array:
    """(spline, knot): the natural splines that are 1 at one knot and 0 at the others."""
    return np.asarray(make_interp_spline(basis.breaks, np.eye(basis.size - 2), bc_type="natural").c)


def _greville(basis: Basis) -> Array:
    """Each spline's place, and so the coefficients of a straight line."""
    knots = np.pad(basis.breaks, 2, mode="edge")
    return np.asarray((knots[:-2] + knots[1:-1] + knots[2:]) / 3)


def _by_roughness(seen: Array, roughness: Array) -> tuple[Array, Array]:
    """Demmler and Reinsch's shapes, the smoothest first, and how well the data show each."""
    smoothed = seen + roughness * 1e-3 * np.trace(seen) / (np.trace(roughness) + 1e-300)
    shown, shapes = linalg.eigh(seen, smoothed + 1e-9 * np.trace(seen) * np.eye(len(seen)))
    return shown[::-1], shapes[:, ::-1]
