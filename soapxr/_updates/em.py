"""The EM update of the shrinkage estimator. Slow near the optimum, but safe from any start."""

import numpy as np

from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import NOISE_FLOOR, Estimate
from soapxr._updates.sums import Sums, stacked


def em_update(basis: Basis, estimate: Estimate, sums: Sums, penalty: Array) -> Estimate:
    """Solve (H + diag(penalty) x roughness) beta = g, and update the moments and the noise."""
    root, rank = basis.roughness_root, estimate.rank
    # Solved for the change in beta, which stays accurate when the values have a large offset.
    pull = sums.gradient @ estimate.mixing.T
    target = (pull - root.T @ (root @ estimate.components) * penalty).T.ravel()
    blocks = sums.normal.copy()
    blocks[range(rank), range(rank)] += penalty[:, None, None] * (root.T @ root)
    system = stacked(blocks)
    unit = 1 / np.sqrt(np.maximum(np.diag(system), 1e-100))
    scaled = system * unit * unit[:, None] + 1e-13 * np.eye(len(unit))
    change = unit * np.linalg.solve(scaled, unit * target)
    squares = sums.expected_squares + change @ (stacked(sums.normal) @ change - 2 * pull.T.ravel())

    moments = sums.moments / sums.n_subjects
    shift = moments[0, 1:]
    spread, axes = np.linalg.eigh(moments[1:, 1:] - np.outer(shift, shift))
    return Estimate(
        estimate.components + change.reshape(rank, -1).T,
        estimate.mean + estimate.factor @ shift,
        estimate.factor @ (axes * np.sqrt(np.maximum(spread, 0))),
        max(float(squares) / sums.n_observations, NOISE_FLOOR),
    ).principal(basis)
