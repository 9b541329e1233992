"""Estimation of the short-range residual correlation that `predict` uses."""

import numpy as np
from scipy.optimize import minimize

from soapxr._blocks.block import Block
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import NOISE_FLOOR, Estimate
from soapxr._updates.predictor import Predictor

EVIDENCE = 6.0  # fall in deviance that switches it on: the 5% point of chi-squared(2)
_DIFFERENCE = 1e-5


def fit_residual(sample: Block, basis: Basis, estimate: Estimate) -> tuple[Predictor, float]:
    """The likeliest predictor with the components held fixed, and the deviance that it saves.

    The score moments are refitted too, since without the residual they had absorbed part of it.
    """
    from soapxr._kernels.kalman import posteriors

    plain, rank, count = Predictor.of(estimate), estimate.rank, sample.n_subjects
    columns, position = plain.columns(basis, sample.time, sample.value), basis.position(sample.time)
    lower, diagonal = np.nonzero(np.tri(rank)), np.diag_indices(rank)

    def unpack(x: Array) -> tuple[Array, tuple[float, float, float]]:
        """x is: the residual's share, log reach, log total variance, z's mean, z's factor."""
        change = np.eye(rank + 1)
        change[1:, 0] = x[3 : 3 + rank]
        change[1:, 1:][lower] = x[3 + rank :]
        change[1:, 1:][diagonal] = np.exp(change[1:, 1:][diagonal])
        total = estimate.noise * np.exp(x[2])
        return change, (x[0] * total, float(np.exp(x[1])), (1 - x[0]) * total)

    def deviance(x: Array) -> tuple[float, Array]:
        change, residual = unpack(x)
        factor = change[1:, 1:].copy()
        change[1:, 0] *= -1
        moved = columns @ change
        z, variance, distance, parts = posteriors(sample.offsets, position, moved, *residual)
        slope = np.zeros(len(x))
        for k in (0, 1):
            nearby = unpack(x + _DIFFERENCE * (np.arange(len(x)) == k))[1]
            nearby_parts = posteriors(sample.offsets, position, moved, *nearby)[3]
            slope[k] = (nearby_parts - parts).sum() / _DIFFERENCE
        shortfall = count * np.eye(rank) - z.T @ z - variance.sum(axis=0)
        slope[2] = len(position) - distance.sum() - np.trace(shortfall)
        pulled = 2 * np.linalg.solve(factor.T, np.column_stack([-z.sum(axis=0), shortfall]))
        pulled[:, 1:][diagonal] *= factor[diagonal]
        slope[3:] = np.concatenate([pulled[:, 0], pulled[:, 1:][lower]])
        return parts.sum() / count, slope / count

    if estimate.noise <= 10 * NOISE_FLOOR or sample.counts.max() < 3:
        return plain, 0.0
    options = {"ftol": 1e-3 / len(position), "gtol": 0.02 / np.sqrt(count), "maxfun": 100}

    def likeliest(share: float, most_share: float) -> tuple[Array, float]:
        start = np.concatenate([[share, np.log(0.1), share], np.zeros(rank + len(lower[0]))])
        bounds = [(0, most_share), (np.log(1e-3), 0), (-3, 8)] + [(-4, 4)] * (len(start) - 3)
        best = minimize(
            deviance, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        )
        return best.x, float(best.fun * count)

    x, after = likeliest(0.3, 0.995)
    saved = float(plain.posteriors(basis, *sample[:3])[3].sum()) - after
    if (
        saved > EVIDENCE
    ):  # some of it may come from refitting a larger cohort's moments to the sample
        saved = likeliest(0, 0)[1] - after
    if not saved > EVIDENCE:
        return plain, max(saved, 0.0)
    change, (local, reach, noise) = unpack(x)
    return Predictor(plain.curves @ change, noise, local, reach), saved
