"""Covariates' smooth effects: equations 14 and 15 of docs/method.md, in the fit's units."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from soapxr._core.algebra import inverse
from soapxr._core.basis import Basis
from soapxr._core.penalty import FIRST_WEIGHTS, Penalty
from soapxr._errors import SoapError, listing
from soapxr._types import Array

LEAST_DF = 1.0  # beyond a straight line; with less, bands would miss a real bend
TEST_SIZES = (1, 2, 4, 8)  # how many of the smoothest shapes a test looks at
ROUNDS = 15
# One weight for all times flattens a brief effect, and its band then misses. So the tuned weight is
# divided by the effect's freedom beyond this, up to a limit.
PLAIN_DF, UNDERSMOOTHING = 1.5, 5.0


class EffectSums(NamedTuple):
    """Over subjects, for x = (1, terms) and the weight w."""

    normal: Array  # sum w x x' (x) B' V^-1 B
    gradient: Array  # sum w x (x) B' alpha
    scatter: Array  # the sum of squares of the gradient's parts
    terms: Array  # sum w x x'
    leverage: Array  # (2, term): sum (w x)^2 and sum (w x)^4
    n_subjects: float


class Effects(NamedTuple):
    curves: Array  # (spline, term)
    covariance: Array  # of the curves, one after another
    p_values: Array
    df: Array  # of each term's standard errors


def check_terms(sums: EffectSums, names: list[str]) -> None:
    """Among the subjects that have values, no term may follow from the others."""
    values, axes = np.linalg.eigh(sums.terms / sums.terms[0, 0])
    if values[0] < 1e-10:
        involved = [name for name, part in zip(names, axes[1:, 0], strict=True) if abs(part) > 0.01]
        cause = "follow from one another" if len(involved) > 1 else "does not vary"
        raise SoapError(
            f"Among the subjects with values, {listing(involved)} {cause}, so the effects cannot "
            "be told apart. Leave one covariate out, or merge levels."
        )


def solve_effects(
    basis: Basis, penalty: Penalty, sums: EffectSums, now: Array
) -> tuple[Effects, Array]:
    """Generalised least squares from the curves `now`. Also the gradient that this leaves the mean.

    A free change to the mean is estimated beside the effects, so that its error is in theirs.
    """
    size, count = now.shape
    slots = [slice(k * size, (k + 1) * size) for k in range(1, count + 1)]
    roughness = penalty.shape_roots(basis)[0]
    roughness, weights, used = roughness.T @ roughness, np.ones(count), np.zeros(count)
    light = penalty._replace(weights=FIRST_WEIGHTS * [[1, 1, 1], [0, 0.1, 1]])
    mean, base = (root.T @ root for root in light.roots(basis, sums.n_subjects)[0])
    target = sums.gradient + sums.normal[:, size:] @ now.T.ravel()

    def solved(weights: Array) -> tuple[Array, Array, Array]:
        prior = linalg.block_diag(mean, *(base + weight * roughness for weight in weights))
        posterior = inverse(sums.normal + prior)
        return prior, posterior, posterior @ target

    for _ in range(ROUNDS):  # Fellner-Schall
        prior, posterior, curves = solved(weights)
        for k, slot in enumerate(slots):
            own = sums.normal[slot, slot] * 1e-7 + prior[slot, slot]
            room, taken = (
                weights[k] * np.vdot(each, roughness)
                for each in (inverse(own), posterior[slot, slot])
            )
            cost = weights[k] * curves[slot] @ roughness @ curves[slot] + LEAST_DF * taken / (
                1 + taken
            )
            used[k] = room - taken
            weights[k] *= np.clip(used[k] / (cost + 1e-300), 0.1, 10)
    prior, posterior, curves = solved(weights / np.clip(used - PLAIN_DF, 1, UNDERSMOOTHING))

    df = np.maximum(sums.leverage[0] ** 2 / sums.leverage[1] - count - 1, 1)
    # The scatter of few subjects is too small, as their residuals were fitted.
    stretch = np.repeat(np.sqrt(1 + (count + 1) / np.append(df.max(), df)), size)
    scatter = sums.scatter * np.outer(stretch, stretch)
    covariance = (posterior @ (scatter + prior) @ posterior)[size:, size:]
    shapes = [_shapes(basis, sums.normal[slot, slot], roughness) for slot in slots]
    p_values = list(map(partial(_test, sums.normal, prior, scatter, target), slots, shapes, df))
    curves = curves[size:].reshape(count, size).T
    mean_gradient = -sums.normal[:size, size:] @ (curves - now).T.ravel()
    return Effects(curves, covariance, np.array(p_values), df), mean_gradient


def _shapes(basis: Basis, seen: Array, roughness: Array) -> Array:
    """The constant, the line, and then ever rougher shapes among those that the data can show."""
    smoothed = seen + roughness * 1e-3 * np.trace(seen) / np.trace(roughness)
    shown, shapes = linalg.eigh(seen, smoothed + 1e-9 * np.trace(seen) * np.eye(len(seen)))
    knots = np.pad(basis.breaks, 2, mode="edge")
    shapes = shapes[:, ::-1][:, : max(np.count_nonzero(shown > 0.01), 2)]
    shapes[:, 0], shapes[:, 1] = 1, (knots[:-2] + knots[1:-1] + knots[2:]) / 3
    return np.asarray(shapes)


def _test(
    normal: Array, prior: Array, scatter: Array, target: Array, slot: slice, shapes: Array, n: float
) -> float:
    """Wald tests of a term's smoothest shapes, unpenalised, joined by Liu and Xie's Cauchy rule.

    The shapes do not depend on the values, so tuning cannot make the test too eager.
    """
    others = np.delete(np.arange(len(normal)), slot)
    adjust = np.zeros((slot.stop - slot.start, len(normal)))
    adjust[:, slot] = np.eye(len(adjust))
    adjust[:, others] = -normal[slot][:, others] @ inverse((normal + prior)[others][:, others])
    tails = []
    for k in sorted({min(size, shapes.shape[1], max(int(n / 10), 1)) for size in TEST_SIZES}):
        contrast = shapes[:, :k].T @ adjust
        score = contrast @ target
        ratio = score @ inverse(contrast @ scatter @ contrast.T) @ score * (n - k + 1) / (n * k)
        tails.append(np.clip(special.fdtrc(k, n - k + 1, ratio), 1e-300, 0.99))
    return float(np.arctan2(1, np.mean(1 / np.tan(np.pi * np.array(tails)))) / np.pi)
