"""Smooth effects, in the fit's units: equations 14 and 15 of docs/methods/covariates.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.algebra import inverse, solve
from soapxr._core.basis import Basis
from soapxr._core.penalty import FIRST_WEIGHTS, Penalty
from soapxr._covariates.design import Design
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
    prior: Array  # on the mean and the curves, one after another
    posterior: Array

    def covariance(self, meat: Array) -> Array:
        """Equation 15."""
        size = len(self.curves)
        return np.asarray(self.posterior[size:] @ (meat + self.prior) @ self.posterior[:, size:])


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
    # The fit is of each term's own part, whose columns share one weight on their roughness.
    axes = np.kron(structure.axes, np.eye(size))
    anchored = (
        anchoring(basis, penalty, sums.n_subjects, 1 + count)[1][:, 1:] @ structure.root[1:, 1:].T
    )
    target = (sums.gradient + normal[:, size:] @ now.T.ravel()) @ axes
    target[size:] += anchored.T.ravel()
    normal, lifts = axes.T @ normal @ axes, linalg.block_diag(*structure.lifts(np.eye(size)))
    roughness = penalty.shape_roots(basis)[0]
    roughness, weights = roughness.T @ roughness, 1.0 - structure.constant
    light = penalty._replace(weights=FIRST_WEIGHTS * [[1, 1, 1], [0, 0.1, 1]])
    mean, base = (root.T @ root for root in light.roots(basis, sums.n_subjects)[0])
    held = anchoring(basis, penalty, sums.n_subjects, 1 + count)[0] + 1e-6 * np.eye(size)

    def solved(weights: Array) -> tuple[Array, Array, Array]:
        prior = linalg.block_diag(mean, *(base + w * roughness if w else held for w in weights[1:]))
        if structure.constant.any():
            posterior = lifts @ inverse(lifts.T @ (normal + prior) @ lifts) @ lifts.T
        else:
            posterior = inverse(normal + prior)
        return prior, posterior, posterior @ target

    free, used = [own for own in design.term_ranges if weights[own[0]]], np.zeros(1 + count)
    for _ in range(ROUNDS if free else 0):  # Fellner-Schall
        prior, posterior, curves = solved(weights)
        for own in free:
            weight, slots = weights[own[0]], [slice(k * size, (k + 1) * size) for k in own]
            seen = np.mean([normal[slot, slot] for slot in slots], axis=0)
            room = weight * np.vdot(inverse(seen * 1e-7 + prior[slots[0], slots[0]]), roughness)
            taken = weight * np.mean([np.vdot(posterior[slot, slot], roughness) for slot in slots])
            cost = weight * np.mean([curves[slot] @ roughness @ curves[slot] for slot in slots])
            used[own] = freedom = room - taken
            weights[own] *= np.clip(
                freedom / (cost + LEAST_DF * taken / (1 + taken) + 1e-300), 0.1, 10
            )
    prior, posterior, curves = solved(weights / np.clip(used - PLAIN_DF, 1, UNDERSMOOTHING))
    root = np.kron(structure.root, np.eye(size))
    curves = (axes @ curves)[size:].reshape(count, size).T
    return Smoothed(curves, root.T @ prior @ root, axes @ posterior @ axes.T)
