"""The shrinkage estimator's starting values."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from soapxr._core.algebra import solve
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.information import information_sums_of
from soapxr._core.observations import exact_rows
from soapxr._core.passes import mean_gradient
from soapxr._core.penalty import FIRST_WEIGHTS, LONG_RANGE, Anchor, Penalty
from soapxr._core.specification import NOISE_FLOOR, NORMAL, Residual, StudentT
from soapxr._estimation.state import State
from soapxr._types import Array

# Any of these numbers of (rows, subjects) gives the information matrix accurately enough.
ENOUGH = ((6000, 50), (2000, 400), (0, 800))
# The degrees of freedom of the t distribution are the first, plus one per value for so many
# subjects. No one subject then decides a small cohort's fit, and a large cohort's is nearly normal.
BASE_DF, SUBJECTS_PER_DF = 4.0, 200
# The sites of censored values need the variances of the data, which a t distribution understates.
FEW_CENSORED = 0.03
START_DEVIATIONS = np.array([0.8, 0.4, 0.2, 0.1, 0.1])  # of the level, the slope and so on


def for_information(sample: Block) -> Block:
    for rows, fewest in ENOUGH:
        sample = sample.first(rows, fewest)
    return sample


def start(
    sample: Block, basis: Basis, rank: int, serial: bool, anchors: tuple[Anchor, ...]
) -> State:
    """A smooth of all values, with levels and slopes about it."""
    penalty = first_penalty(sample, basis, anchors)
    mean, left = smooth(sample, basis, penalty)
    variance, steps = max(float(left @ left) / len(left), 1e-6), np.diff(left)[sample.followed]
    rough = float(np.clip(steps @ steps / (2 * len(steps) + 1e-9), 1e-3 * variance, 0.5 * variance))
    rough = max(rough if len(steps) else 0.2 * variance, 10 * NOISE_FLOOR)
    residual = with_serial(sample, basis, 1.3 * rough) if serial else Residual(0.7 * rough)
    shapes = np.polynomial.legendre.legvander(basis.line, 4) * START_DEVIATIONS * variance**0.5
    estimate = Estimate.of(basis, np.column_stack([mean, shapes]), residual, rank)
    return State(estimate, penalty, errors_of(sample), damping=0.1)


def with_serial(sample: Block, basis: Basis, variance: float) -> Residual:
    """So much in all."""
    if sample.counts.max() <= 2:  # pairs cannot tell a serial term from components
        return Residual(variance)
    short, usual = _gaps(sample, basis)
    fast = float(min(max(usual, short / 2), LONG_RANGE / 5))
    ranges = fast, float(np.sqrt(fast * LONG_RANGE) * 1.5)
    return Residual(0.3, (0.25, 0.45), ranges).scaled(variance)


def _gaps(sample: Block, basis: Basis) -> Array:
    """The lower quartile and the median of those between visits."""
    gaps = np.diff(basis.position(sample.time))[sample.followed]
    gaps = np.sort(gaps[gaps > 0])
    return gaps[[len(gaps) // 4, len(gaps) // 2]] if len(gaps) else np.full(2, 0.1)


def first_penalty(sample: Block, basis: Basis, anchors: tuple[Anchor, ...]) -> Penalty:
    return Penalty(FIRST_WEIGHTS, min(float(_gaps(sample, basis)[0]) / 2, LONG_RANGE / 5), anchors)


def smooth(sample: Block, basis: Basis, penalty: Penalty) -> tuple[Array, Array]:
    """Of all values, as if they were independent; and what it leaves of each."""
    design, value = basis.evaluate(sample.time, np.eye(basis.size)), sample.value / basis.scale
    root, centre = penalty._replace(anchors=()).roots(basis, 0)[0][0], value.mean()
    mean = centre + solve(design.T @ design + root.T @ root, (value - centre) @ design)
    return mean, value - design @ mean


def errors_of(sample: Block) -> StudentT:
    return NORMAL if np.mean(~exact_rows(sample)) > FEW_CENSORED else student_t_for(sample)


def student_t_for(sample: Block) -> StudentT:
    return StudentT(BASE_DF, sample.n_subjects / SUBJECTS_PER_DF)


def widened(sample: Block, basis: Basis, state: State, more: int = 1, bending: float = 1) -> State:
    """With more components, along which the mean or the variance fits worst."""
    if not more:
        return state
    estimate, spec = state.estimate, state.estimate.specification(basis)
    # Weights tuned to plainer loadings would shrink the new one to nothing, for good.
    weights = np.minimum(state.penalty.weights, FIRST_WEIGHTS * [[np.inf] * 3, [bending, 1, 1]])
    state = replace(state, penalty=state.penalty._replace(weights=weights))
    part = for_information(sample)
    sums, count = information_sums_of(spec, state.student_t, part), part.weights.sum()
    free = basis.complement(estimate.components)
    mean_root, root = (r @ free for r in state.penalty.roots(basis, count)[0])
    design, observed = free.T @ sums.expected @ free, free.T @ sums.observed @ free
    metric = design + (rough := root.T @ root)
    metric += 1e-10 * np.trace(metric) * np.eye(len(metric))
    directions = linalg.eigh(observed - design - rough, metric)[1][:, -more:]
    seen = np.maximum((directions * (design @ directions)).sum(axis=0), 1e-12)
    excess = np.maximum((directions * (observed @ directions)).sum(axis=0) / seen - 1, count**-0.5)
    means, deviations = np.zeros(more), (excess * count / seen / 2) ** 0.5

    # The mean has no curve of its own, so its misfit may gain more from a new component.
    gradient = free.T @ mean_gradient(spec, part)
    shift = solve(design + mean_root.T @ mean_root, gradient)
    if shift @ gradient > count * excess[0] ** 2 / 4:
        directions[:, 0], means[0] = shift, 1.0
        deviations[0] = (count**0.5 / max(float(shift @ design @ shift), 1e-12)) ** 0.5
    wider = Estimate(
        np.column_stack([estimate.components, free @ directions]),
        np.append(estimate.mean, means),
        linalg.block_diag(estimate.factor, np.diag(deviations)),
        estimate.residual,
    )
    return restarted(state, wider.principal(basis))


def restarted(state: State, estimate: Estimate) -> State:
    return State(estimate, state.penalty, state.student_t)


def with_smoothing(state: State, smoothing: Array | None) -> State:
    """With the paper's penalty, if given, for the tuned one on bending. Zero means no penalty."""
    if smoothing is None:
        return state
    weights = np.column_stack([[0, 0], state.penalty.weights[:, 1:] * smoothing.any()])
    return replace(state, penalty=state.penalty._replace(weights=weights, smoothing=smoothing))
