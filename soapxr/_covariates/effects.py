"""Smooth effects, in the fit's units: equations 14 and 15 of docs/methods/covariates.md."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.algebra import inverse, solve
from soapxr._core.basis import Basis
from soapxr._core.penalty import FIRST_WEIGHTS, Penalty
from soapxr._covariates.design import Design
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
    design.check_distinct(sums.terms, "effects", "covariate")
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


def smoothed(basis: Basis, penalty: Penalty, sums: EffectSums, now: Array) -> Smoothed:
    """Penalised generalised least squares, from sums about the effects `now`.

    A free change to the mean is estimated beside the effects, so that its error is in theirs.
    """
    size, count = now.shape
    slots = [slice(k * size, (k + 1) * size) for k in range(1, count + 1)]
    roughness = penalty.shape_roots(basis)[0]
    roughness, weights, used = roughness.T @ roughness, np.ones(count), np.zeros(count)
    light = penalty._replace(weights=FIRST_WEIGHTS * [[1, 1, 1], [0, 0.1, 1]])
    mean, base = (root.T @ root for root in light.roots(basis, sums.n_subjects)[0])
    target = sums.gradient + sums.normal[:, size:] @ now.T.ravel()
    target[size:] += anchoring(basis, penalty, sums.n_subjects, 1 + count)[1][:, 1:].T.ravel()

    def solved(weights: Array) -> tuple[Array, Array, Array]:
        prior = linalg.block_diag(mean, *(base + weight * roughness for weight in weights))
        posterior = inverse(sums.normal + prior)
        return prior, posterior, posterior @ target

    for _ in range(ROUNDS):  # Fellner-Schall
        prior, posterior, curves = solved(weights)
        for k, slot in enumerate(slots):
            own = sums.normal[slot, slot] * 1e-7 + prior[slot, slot]
            room = weights[k] * np.vdot(inverse(own), roughness)
            taken = weights[k] * np.vdot(posterior[slot, slot], roughness)
            cost = weights[k] * curves[slot] @ roughness @ curves[slot]
            cost += LEAST_DF * taken / (1 + taken)
            used[k] = room - taken
            weights[k] *= np.clip(used[k] / (cost + 1e-300), 0.1, 10)
    prior, posterior, curves = solved(weights / np.clip(used - PLAIN_DF, 1, UNDERSMOOTHING))
    return Smoothed(curves[size:].reshape(count, size).T, prior, posterior)
