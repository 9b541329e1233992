"""Smooth effects, in the fit's units: equations 14 and 15 of docs/methods/covariates.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.algebra import Cholesky, inverse, solve
from soapxr._core.basis import Basis
from soapxr._core.penalty import FIRST_WEIGHTS, Penalty
from soapxr._covariates.design import Design
from soapxr._covariates.lift import Lift
from soapxr._covariates.structure import Structure, with_every_level
from soapxr._covariates.sums import EffectSums
from soapxr._covariates.unsmoothed import anchoring
from soapxr._errors import SoapError
from soapxr._types import Array

LEAST_DF = 1.0  # beyond a straight line; with less, bands would miss a real bend
ROUNDS = 15
# One weight for all times flattens a brief effect, and its band then misses. So the tuned weight is
# divided by the effect's freedom beyond this, up to a limit.
PLAIN_DF, UNDERSMOOTHING = 1.5, 5.0


class Smoothed(NamedTuple):
    curves: Array  # (spline, term)
    structure: Structure
    priors: list[Array]  # on each part's curve, the mean's first
    factor: Cholesky  # of the Hessian in the parts' shapes
    lost: Array | float = 0.0  # information that the meat lacks

    def covariance(self, meat: Array) -> Array:
        """Equation 15."""
        same = np.eye(size := len(self.curves))
        prior = Lift(self.structure.root, [same] * len(self.priors)).inner(
            linalg.block_diag(*self.priors)
        )
        posterior = self.structure.lift(same).outer(self.factor.inverse())[size:]
        return np.asarray(posterior @ (meat + prior + self.lost) @ posterior.T)


class Effects(NamedTuple):
    curves: Array  # (spline, term)
    covariance: Array  # of the curves, one after another
    p_values: Array
    df: Array  # of each term's standard errors


def check_terms(sums: EffectSums, design: Design) -> None:
    """Among the subjects that have values, no term may follow from the others."""
    design.check_distinct(with_every_level(design, sums.terms), "effects", "covariate")
    size, names = len(sums.pooled), design.terms
    for k in range(len(names) - design.n_varying_terms, len(names)):
        # The information about a constant effect, without and with a free mean curve.
        own = slice((k + 1) * size, (k + 2) * size)
        whole, shared = sums.normal[own, own].sum(), sums.normal[:size, own].sum(axis=1)
        if whole - shared @ solve(sums.normal[:size, :size], shared) < 1e-4 * whole:
            raise SoapError(
                f"{names[k]} follows from the time alone, so its effect cannot be told from the "
                "mean curve. Leave it out."
            )


def smoothed(
    basis: Basis, penalty: Penalty, sums: EffectSums, now: Array, design: Design
) -> Smoothed:
    """Penalised generalised least squares, from sums about the effects `now`.

    A free change to the mean is estimated beside the effects, so that its error is in theirs.
    """
    (size, count), normal = now.shape, sums.normal
    structure = Structure.of(design, sums.terms, basis, normal[:size, :size], penalty)
    anchors, anchored = anchoring(basis, penalty, sums.n_subjects, 1 + count)
    target = sums.gradient + normal[:, size:] @ now.T.ravel()
    target += (anchored[:, 1:] @ structure.root[1:, 1:].T @ structure.root[1:]).T.ravel()
    bending = penalty.shape_roots(basis)[0]
    light = penalty._replace(weights=FIRST_WEIGHTS * [[1, 1, 1], [0, 0.1, 1]])
    mean, base = (root.T @ root for root in light.roots(basis, sums.n_subjects)[0])
    level = anchors + (1e-6 + penalty.spread**-2 / size) * np.eye(size)
    priors = [mean, *(level if constant else base for constant in structure.constant[1:])]
    # The fit is of each term's own part, whose columns share one weight on their roughness.
    if free := [own for own in design.term_ranges if not structure.constant[own[0]]]:
        weights = _tuned(normal, target, structure, priors, free, bending)
        for k, weight in zip(np.concatenate(free), weights, strict=True):
            priors[k] = base + weight * bending.T @ bending
    lift = structure.lift(np.eye(size))
    factor = Cholesky(_hessian(lift, normal, priors))
    curves = lift.up(factor.solve(lift.down(target)))[size:].reshape(count, size).T
    return Smoothed(curves, structure, priors, factor)


def _hessian(lift: Lift, normal: Array, priors: list[Array]) -> Array:
    own = (shapes.T @ prior @ shapes for shapes, prior in zip(lift.shapes, priors, strict=True))
    return np.asarray(lift.inner(normal) + linalg.block_diag(*own))


def _tuned(
    normal: Array,
    target: Array,
    structure: Structure,
    priors: list[Array],
    free: list[range],
    bending: Array,
) -> Array:
    """The weights on the roughness of the `free` terms' columns, by Fellner and Schall's updates.

    Along its own axes the roughness is diagonal, so a round needs only the variances there. What
    is not rough is profiled out once.
    """
    size, varies = bending.shape[1], np.concatenate(free)
    _, costs, axes = np.linalg.svd(bending)
    costs, lift = costs[costs > 1e-12 * costs[0]] ** 2, structure.lift(axes.T)
    hessian, target = _hessian(lift, normal, priors), lift.down(target)
    rough = (np.searchsorted(lift.owners, varies)[:, None] + np.arange(len(costs))).ravel()
    rest = np.delete(np.arange(len(target)), rough)
    pushed = solve(hessian[np.ix_(rest, rest)], cross := hessian[np.ix_(rest, rough)])
    hessian = hessian[np.ix_(rough, rough)] - cross.T @ pushed
    target = target[rough] - target[rest] @ pushed

    terms, roughness = np.repeat(range(len(free)), list(map(len, free))), bending.T @ bending
    means, parts = (
        np.eye(len(free))[:, terms] / np.bincount(terms)[:, None],
        structure.axes[:, varies],
    )
    blocks = normal.reshape((len(parts), size) * 2)
    seen = np.tensordot(parts * means[:, None] @ parts.T, blocks, ((1, 2), (0, 2)))
    least, weights = 1e-7 * seen + priors[varies[0]], np.ones(len(free))
    diagonal = hessian.diagonal().copy()
    for _ in range(ROUNDS):
        prior = np.outer(weights[terms], costs)
        np.fill_diagonal(hessian, diagonal + prior.ravel())
        root = Cholesky(hessian).inverse_root()
        moments = np.einsum("ij,ij->j", root, root), (root @ target @ root) ** 2
        taken, cost = (means @ (each.reshape(prior.shape) * prior).sum(axis=1) for each in moments)
        own = weights[:, None, None] * roughness
        freedom = np.einsum("kaa->k", np.linalg.solve(least + own, own)) - taken
        weights *= np.clip(freedom / (cost + LEAST_DF * taken / (1 + taken) + 1e-300), 0.1, 10)
    return np.asarray((weights / np.clip(freedom - PLAIN_DF, 1, UNDERSMOOTHING))[terms])


def smoothed_with_mean(
    basis: Basis,
    carry: Array,
    penalty: Penalty,
    sums: EffectSums,
    now: Array,
    start: Array,
    design: Design,
) -> tuple[Array, Array, Smoothed | None]:
    """The smooth mean, its covariance and the effects, from sums about the curves `now`.

    Those are on a frame with this `carry`. The results are on the basis, as `start` is.
    """
    lift, start = Lift.alike(now.shape[1], carry), start.copy()
    gradient = lift.down(sums.gradient + sums.normal @ (now - carry @ start).T.ravel())
    sums, smooth = sums._replace(normal=lift.inner(sums.normal), gradient=gradient), None
    if design.terms:
        smooth = smoothed(basis, penalty, sums, start[:, 1:], design)
        start[:, 1:] -= smooth.curves
    target = gradient[: basis.size] + sums.normal[: basis.size] @ start.T.ravel()
    information = sums.normal[: basis.size, : basis.size]
    return *_smooth_mean(basis, penalty, information, target, sums.n_subjects, len(start.T)), smooth


def _smooth_mean(
    basis: Basis, penalty: Penalty, normal: Array, target: Array, n_subjects: float, count: int
) -> tuple[Array, Array]:
    """Penalised least squares, with the likeliest weight on bending. Also its covariance."""
    anchors, anchored = anchoring(basis, penalty, n_subjects, count)
    root, least = penalty.shape_roots(basis)[0], penalty._replace(weights=penalty.floors)
    normal, target, bending = normal + anchors, target + anchored[:, 0], root.T @ root
    lines = np.column_stack([np.ones(basis.size), basis.line])
    rest = np.eye(basis.size) - lines @ solve(lines.T @ normal @ lines, lines.T @ normal)
    unit = np.trace(bending) / basis.size
    shape = bending + unit * (lines @ lines.T + 1e-9 * np.eye(basis.size))
    weight = likeliest_weight(rest.T @ normal @ rest, shape, target @ rest)
    root = least._replace(anchors=()).roots(basis, n_subjects)[0][0]
    covariance = inverse(normal + weight * bending + root.T @ root)
    return covariance @ target, covariance


def likeliest_weight(information: Array, shape: Array, gradient: Array) -> float:
    """On the penalty `shape`, by the marginal likelihood."""
    seen, axes = linalg.eigh(information, shape)
    weights = np.geomspace(1e-10, 1e2, 49)[:, None] * seen.max()
    seen = np.maximum(seen, 0)
    deviance = np.log1p(seen / weights) - (axes.T @ gradient) ** 2 / (seen + weights)
    return float(weights[deviance.sum(axis=1).argmin(), 0])
