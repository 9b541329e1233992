"""Normal approximations to the posterior of a subject's latents, given its time to an event.

The mean m and the covariance S maximise the bound of Hall, Ormerod and Wand (2011),
b'm - m'Pm / 2 - tr(PS) / 2 + log|S| / 2 - sum_j exp(eta_j + a_j'm + a_j'S a_j / 2).
LANES subjects are solved at once.
"""

from typing import Any

import numpy as np

from soapxr._kernels.elementary import exp_minus, log
from soapxr._kernels.jit import inline, kernel
from soapxr._kernels.lanes import LANES, load, splat, store, where_less
from soapxr._types import Array

STEPS, SETTLED = 200, 1e-5  # the last step moves no log hazard by more
LONGEST_STEP = 1.5  # of a log hazard
PRIOR, PRECISION, TARGET, COVARIANCE = range(4)  # the first axis of `matrices`
LINEAR, MEAN, GRADIENT, STEP = range(4)  # that of `vectors`
ETA, EXPOSURE, HAZARD, VARIANCE = range(4)  # that of `cells`


@inline
def _inverted(matrices: Array) -> Any:
    """Fill in the covariance, by Gauss-Jordan. Gives the log determinant of the precision."""
    size, result = matrices.shape[1], splat(0.0)
    for i in range(size):
        for j in range(size):
            store(matrices, (COVARIANCE, i, j), load(matrices, (PRECISION, max(i, j), min(i, j))))
    for p in range(size):
        pivot = load(matrices, (COVARIANCE, p, p))
        result, unit = result + log(pivot), 1.0 / pivot
        store(matrices, (COVARIANCE, p, p), splat(1.0))
        for k in range(size):
            store(matrices, (COVARIANCE, p, k), load(matrices, (COVARIANCE, p, k)) * unit)
        for i in range(size):
            if i != p:
                factor = load(matrices, (COVARIANCE, i, p))
                store(matrices, (COVARIANCE, i, p), splat(0.0))
                for k in range(size):
                    taken = factor * load(matrices, (COVARIANCE, p, k))
                    store(matrices, (COVARIANCE, i, k), load(matrices, (COVARIANCE, i, k)) - taken)
    return result


@inline
def _expected(count: int, a: Array, cells: Array, matrices: Array, vectors: Array) -> Any:
    """The expected hazards, the gradient in m and the best precision given those hazards.

    Also how much the hazards' variances moved, and how strongly they feed back on themselves.
    """
    size, moved, feedback = a.shape[1], splat(0.0), splat(0.0)
    for i in range(size):
        total = load(vectors, (LINEAR, i))
        for k in range(size):
            total -= load(matrices, (PRIOR, i, k)) * load(vectors, (MEAN, k))
            store(matrices, (TARGET, i, k), load(matrices, (PRIOR, i, k)))
        store(vectors, (GRADIENT, i), total)
    for j in range(count):
        eta, variance = load(cells, (ETA, j)), splat(0.0)
        for i in range(size):
            total = 0.5 * load(matrices, (COVARIANCE, i, i)) * load(a, (j, i))
            for k in range(i):
                total += load(matrices, (COVARIANCE, i, k)) * load(a, (j, k))
            variance += 2.0 * total * load(a, (j, i))
            eta += load(a, (j, i)) * load(vectors, (MEAN, i))
        lag = 0.0 - eta - 0.5 * variance
        lag = where_less(lag, 40.0, where_less(lag, -40.0, -40.0, lag), 40.0)
        hazard = exp_minus(lag) * load(cells, (EXPOSURE, j))
        change = variance - load(cells, (VARIANCE, j))
        moved = where_less(moved, change * change, change * change, moved)
        feedback += hazard * variance * variance
        store(cells, (HAZARD, j), hazard)
        store(cells, (VARIANCE, j), variance)
        for i in range(size):
            own = hazard * load(a, (j, i))
            store(vectors, (GRADIENT, i), load(vectors, (GRADIENT, i)) - own)
            for k in range(i + 1):
                target = load(matrices, (TARGET, i, k)) + own * load(a, (j, k))
                store(matrices, (TARGET, i, k), target)
    return moved, feedback


@inline
def _stepped(count: int, a: Array, matrices: Array, vectors: Array) -> Any:
    """Take Newton's step in m, or as much of it as is safe. Gives its squared length."""
    size, longest = a.shape[1], splat(0.0)
    for i in range(size):
        total = splat(0.0)
        for k in range(size):
            total += load(matrices, (COVARIANCE, i, k)) * load(vectors, (GRADIENT, k))
        store(vectors, (STEP, i), total)
    for j in range(count):
        total = splat(0.0)
        for i in range(size):
            total += load(a, (j, i)) * load(vectors, (STEP, i))
        total = where_less(total, 0.0, 0.0 - total, total)
        longest = where_less(longest, total, total, longest)
    share = where_less(longest, LONGEST_STEP, 1.0, LONGEST_STEP / longest)
    square = longest * longest
    for i in range(size):
        store(vectors, (MEAN, i), load(vectors, (MEAN, i)) + share * load(vectors, (STEP, i)))
        square += load(vectors, (STEP, i)) * load(vectors, (GRADIENT, i))
    return square


@kernel
def variational_posteriors(
    order: Array, prior: Array, linear: Array, slopes: Array, eta: Array, exposure: Array
) -> tuple[Array, Array, Array, Array]:
    """m, S, log|S| and the expected hazards, which are `exposure` times the exponentials.

    `slopes` is a, as (subject, latent, cell). `order` has those whose exposure ends early first.
    """
    subjects, size, width = slopes.shape
    means, covariances = np.empty((subjects, size)), np.empty((subjects, size, size))
    determinants, hazards = np.empty(subjects), np.zeros((subjects, width))
    a, cells = np.zeros((width, size, LANES)), np.zeros((4, width, LANES))
    matrices, vectors = np.zeros((4, size, size, LANES)), np.zeros((4, size, LANES))
    scratch = np.zeros((2, LANES))
    for done in range(0, subjects, LANES):
        count: Any = np.int64(0)  # a literal 0 would have every helper compiled twice
        for subject in order[done : done + LANES]:
            for j in range(count, width):
                count = j + 1 if exposure[subject, j] > 0 else count
        for lane in range(LANES):
            subject = order[min(done + lane, subjects - 1)]
            for j in range(count):
                cells[ETA, j, lane] = eta[subject, j]
                cells[EXPOSURE, j, lane] = exposure[subject, j]
                for i in range(size):  # so that a cell without exposure holds no step back
                    a[j, i, lane] = slopes[subject, i, j] if exposure[subject, j] > 0 else 0.0
            for i in range(size):
                vectors[LINEAR, i, lane], vectors[MEAN, i, lane] = linear[subject, i], 0.0
                for k in range(size):
                    matrices[PRIOR, i, k, lane] = prior[subject, i, k]
                    matrices[PRECISION, i, k, lane] = prior[subject, i, k]
        store(scratch, (0,), _inverted(matrices))
        square = splat(1.0)
        for _ in range(STEPS):
            moved, feedback = _expected(count, a, cells, matrices, vectors)
            store(scratch, (1,), square + moved)
            unsettled = False
            for lane in range(LANES):
                unsettled |= scratch[1, lane] > SETTLED**2
            if not unsettled:
                break
            share = 1.0 / (1.0 + 0.5 * feedback)
            for i in range(size):
                for k in range(i + 1):
                    old, target = load(matrices, (PRECISION, i, k)), load(matrices, (TARGET, i, k))
                    store(matrices, (PRECISION, i, k), old + share * (target - old))
            store(scratch, (0,), _inverted(matrices))
            square = _stepped(count, a, matrices, vectors)
        for lane, subject in enumerate(order[done : done + LANES]):
            determinants[subject] = -scratch[0, lane]
            for j in range(count):
                hazards[subject, j] = cells[HAZARD, j, lane]
            for i in range(size):
                means[subject, i] = vectors[MEAN, i, lane]
                for k in range(size):
                    covariances[subject, i, k] = matrices[COVARIANCE, i, k, lane]
    return means, covariances, determinants, hazards
