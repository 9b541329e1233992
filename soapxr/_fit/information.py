"""The Fisher information of the shrinkage model, from a sample of subjects."""

import numpy as np

from soapxr._blocks.block import Block
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate
from soapxr._updates.sums import pair_index, stacked


class Information:
    def __init__(self, sample: Block, basis: Basis) -> None:
        from soapxr._kernels.information import spline_sums

        self.n_subjects, self.n_observations = sample.n_subjects, len(sample.time)
        self.bands, self.cross = spline_sums(
            sample.offsets, sample.time, sample.value / basis.scale, *basis.locator, basis.pieces
        )

    def at(self, estimate: Estimate, n_subjects: float) -> Array:
        """About the estimate's curves and log noise variance, for a cohort of `n_subjects`."""
        from soapxr._kernels.information import information_terms

        (size, padded), rank = self.cross.shape, estimate.rank
        weight = np.empty((size * (size + 1) // 2, padded))
        weighted, variance = np.empty((rank, size, padded)), np.empty((rank, rank, padded))
        score = np.empty((size, padded))
        curves = np.ascontiguousarray(estimate.curves.T)
        information_terms(
            self.bands, self.cross, curves, estimate.noise, weight, weighted, variance, score
        )
        flat, pairs = weighted.reshape(-1, padded), pair_index(size)
        total = weight.sum(axis=1)[pairs]
        explained = np.eye(rank).reshape(-1, 1) - variance.reshape(-1, padded)
        loadings = (explained @ weight.T)[:, pairs].reshape(rank, rank, size, size)
        loadings += (flat @ flat.T).reshape(rank, size, rank, size).transpose(2, 0, 1, 3)
        # The information about a loading vanishes with the loading. What then curves the likelihood
        # is how much less the residuals vary than the model expects.
        unexplained = variance[:, :, : self.n_subjects].mean(axis=2)
        loadings += unexplained[:, :, None, None] * _shortfall(total, score @ score.T)

        result = np.zeros((size * (rank + 1) + 1,) * 2)
        result[:size, :size] = total
        result[size:-1, size:-1] = stacked(loadings)
        mixed = (variance @ weighted.swapaxes(1, 2)).sum(axis=0).ravel()
        result[-1, size:-1] = result[size:-1, -1] = mixed
        result[-1, -1] = (self.n_observations - rank * padded + np.vdot(variance, variance)) / 2
        return result * (n_subjects / self.n_subjects)


def _shortfall(expected: Array, observed: Array) -> Array:
    """The positive part of expected - observed, in the metric of expected."""
    spread, axes = np.linalg.eigh(expected)
    root = np.sqrt(np.maximum(spread, 1e-10 * spread[-1]))
    ratio, turn = np.linalg.eigh((axes / root).T @ observed @ (axes / root))
    back = (axes * root) @ turn
    return np.asarray(back * np.maximum(1 - ratio, 0) @ back.T)
