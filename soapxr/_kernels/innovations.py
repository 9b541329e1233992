"""Each row's surprise given the subject's earlier rows, by a Kalman filter.

Its state is the two serial terms and then z. The equations are in docs/methods/checks.md.
"""

import numpy as np

from soapxr._kernels.jit import kernel
from soapxr._types import Array


@kernel
def innovations(
    offsets: Array,
    gaps: Array,
    usual: Array,
    loadings: Array,
    serial: Array,
    rate: Array,
    noise: Array,
    columns: Array,
) -> tuple[Array, Array, Array]:
    """Each column less its prediction from earlier rows, were it the values; and the variance.

    `gaps` are the times since the row before, `loadings` are (row, state), and `serial` has each
    subject's two variances. The last result is (row, 2): the surprise to expect if the log of the
    rate of visits rose by 1 with each unit of the serial terms, or of the rest of the curve. That
    needs the `usual` number of visits in each gap, which is zero unless the row is a return visit.
    """
    (rows, width), size = columns.shape, loadings.shape[1]
    result, variance = np.empty((rows, width + 2)), np.empty(rows)
    means, cov = np.empty((size, width + 2)), np.empty((size, size))
    decay, average, gain = np.ones(size), np.ones(size), np.empty(size)
    for i in range(len(offsets) - 1):
        for k in range(size):
            for j in range(width + 2):
                means[k, j] = 0.0
            for m in range(size):
                cov[k, m] = 0.0 if k != m else serial[i, k] if k < 2 else 1.0
        for row in range(offsets[i], offsets[i + 1]):
            if row > offsets[i]:
                for k in range(2):
                    step = gaps[row] * rate[k]
                    decay[k] = np.exp(-step)
                    average[k] = (1 - decay[k]) / step if step > 1e-8 else 1.0
                    cov[k, k] -= serial[i, k]
                    for j in range(width + 2):
                        means[k, j] *= decay[k]
                # A visit speaks for a high state now, and the wait for it for a low one meanwhile.
                came = 1.0 if usual[row] > 0 else 0.0
                for k in range(size):
                    for m in range(size):
                        meanwhile = average[m] * (loadings[row - 1, m] + loadings[row, m]) / 2
                        pull = came * decay[m] * loadings[row, m] - usual[row] * meanwhile
                        means[k, width + (m >= 2)] += decay[k] * cov[k, m] * pull
                        cov[k, m] *= decay[k] * decay[m]
                for k in range(2):
                    means[k, width] += serial[i, k] * (came - usual[row] * average[k])
                    cov[k, k] += serial[i, k]

            total = 0.0
            for k in range(size):
                gain[k] = 0.0
                for m in range(size):
                    gain[k] += cov[k, m] * loadings[row, m]
                total += gain[k] * loadings[row, k]
            variance[row] = total = max(total, 0.0) + noise[row]
            for j in range(width + 2):
                result[row, j] = columns[row, j] if j < width else 0.0
            for k in range(size):
                for j in range(width + 2):
                    result[row, j] -= loadings[row, k] * means[k, j]
            for k in range(size):
                share = gain[k] / total
                for j in range(width + 2):
                    means[k, j] += share * result[row, j]
                for m in range(size):
                    cov[k, m] -= share * gain[m]
    return result[:, :width], variance, -result[:, width:]
