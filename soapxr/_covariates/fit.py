"""The last steps of a fit: the covariates' effects from everyone, and their uncertainty."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from soapxr._core.algebra import solve
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.observations import needs_sites
from soapxr._core.passes import Reducer, over
from soapxr._core.penalty import Penalty
from soapxr._core.specification import Specification
from soapxr._core.sums import added
from soapxr._covariates.attendance import POINTS, attended, bridges, counts_of
from soapxr._covariates.design import Design
from soapxr._covariates.effects import Effects, Smoothed, check_terms, smoothed
from soapxr._covariates.hypotheses import Tester
from soapxr._covariates.inference import Inference
from soapxr._covariates.lift import Lift
from soapxr._covariates.nuisance import added_variance, depends_on_covariance
from soapxr._covariates.offset import Offset
from soapxr._covariates.sandwich import Sandwich
from soapxr._covariates.scatter import OwnValues, Scatter, scatter_of
from soapxr._covariates.standard import standard_contrasts
from soapxr._covariates.sums import EffectSums, block_sums, effect_sums, gradient_of, regressors
from soapxr._covariates.unsmoothed import Frame, Unsmoothed, unsmoothed
from soapxr._types import Array

T = TypeVar("T")
# With censored values: the most steps, and the error of the last one, in standard errors.
NEWTON_STEPS, LINEAR = 10, 0.1


class Regression(NamedTuple):
    """What one pass gives."""

    frame: Frame
    spec: Specification  # on the frame's splines
    sums: EffectSums
    counts: Array  # of each group at each of `count_times`
    count_times: Array
    unsmoothed: Unsmoothed
    smoothed: Smoothed | None  # None without covariates
    # Where `depends_on_covariance`: gives what that adds to the variance of the gradient.
    nuisance: Callable[[], Array] | None


def regressed(
    reduce: Reducer,
    sample: Block,
    offset: Offset,
    penalty: Penalty,
    estimate: Estimate,
    design: Design,
    covariance: Specification | None = None,
) -> tuple[Regression, Estimate]:
    """Also the estimate with the mean that goes with the new effects.

    Neither `reduce` nor the `sample` has had the effects taken off. A `covariance` on the
    frame takes the place of the estimate's.
    """
    basis, frame = offset.basis, Frame.of(offset.basis, sample, penalty, design)
    effects = np.zeros((basis.size, 0)) if offset.curves is None else offset.curves
    spec = frame.carried(estimate.specification(basis))
    if covariance is not None:
        spec = covariance._replace(curves=np.hstack([spec.curves[:, :1], covariance.curves[:, 1:]]))
    carried = frame.carry @ effects
    task, before = partial(block_sums, spec), Offset(spec.basis, carried).before(reduce)
    first, counts, times, prior = counted(before, task, added, frame, penalty, design)
    check_terms(sums := first, design)
    now = np.hstack([spec.curves[:, :1], carried])
    free = unsmoothed(frame, penalty, sums, now, design, prior)
    for _ in range(NEWTON_STEPS if needs_sites(sample) else 0):
        # A step errs by about its square over the residuals' deviation.
        errors = np.sqrt(np.abs(np.diag(free.bread)) * spec.residual.total)
        if ((free.curves - now).T.ravel() ** 2 <= LINEAR * errors + 1e-12).all():
            break
        now = free.curves
        spec = spec._replace(curves=np.hstack([now[:, :1], spec.curves[:, 1:]]))
        sums = effect_sums(reduce, spec, now[:, 1:])
        free = unsmoothed(frame, penalty, sums, now, design, prior)
    nuisance = None
    if depends_on_covariance(sample):
        fitted = estimate.specification(basis)
        nuisance = partial(added_variance, sample, sums.n_subjects, fitted, penalty, frame, free)
    if not design.terms:
        return Regression(frame, spec, sums, counts, times, free, None, nuisance), estimate
    carry = Lift.alike(len(sums.terms), frame.carry)
    own = first._replace(normal=carry.inner(first.normal), gradient=carry.down(first.gradient))
    smooth = smoothed(basis, penalty, own, effects, design)
    if sums is not first:
        # Where all values are censored, the unsmoothed fit runs off to where none of them counts.
        values, axes = np.linalg.eigh(carry.inner(first.squared - sums.squared))
        smooth = smooth._replace(lost=axes * np.maximum(values, 0) @ axes.T)
    root, C = penalty.roots(basis, sums.n_subjects)[0][0], estimate.components
    hessian = own.normal[: basis.size, : basis.size] + root.T @ root
    gradient = own.normal[: basis.size, basis.size :] @ (effects - smooth.curves).T.ravel()
    mean = estimate.mean + solve(C.T @ hessian @ C, C.T @ gradient)
    return Regression(frame, spec, sums, counts, times, free, smooth, nuisance), estimate._replace(
        mean=mean
    )


def counted(
    reduce: Reducer,
    task: Callable[[Block], T],
    combine: Callable[[list[T]], T],
    frame: Frame,
    penalty: Penalty,
    design: Design,
) -> tuple[T, Array, Array, Array]:
    """The task's pass, which also gives the groups' counts, their times, and the `bridges`."""
    scheduled = bool(len(frame.visits))
    times = frame.visits if scheduled else np.linspace(*frame.basis.extent, POINTS)
    count = partial(counts_of, design, times, scheduled)
    found, counts = reduce(partial(_both, task, count), partial(_added, combine))
    counts = attended(counts, times)
    if scheduled:  # a baseline's rows were set aside, and nearly everyone has one
        anchored = np.isin(times, [each.time for each in penalty.anchors])
        counts[:, np.flatnonzero(anchored)] = counts[:, -1:]
    return found, counts, times, bridges(design, counts, frame.at_nodes, scheduled)


def _both(
    task: Callable[[Block], T], count: Callable[[Block], Array], block: Block
) -> tuple[T, Array]:
    return task(block), count(block)


def _added(combine: Callable[[list[T]], T], parts: list[tuple[T, Array]]) -> tuple[T, Array]:
    found, counts = zip(*parts, strict=True)
    return combine(list(found)), np.sum(counts, axis=0)


def stepped_effects(
    reduce: Reducer,
    sample: Block,
    n_subjects: float,
    spec: Specification,
    penalty: Penalty,
    now: Array,
    design: Design,
) -> tuple[Array, float]:
    """A cheap step of the smooth effects, and its root mean square in standard errors.

    Everyone gives the gradient, and the `sample` the normal matrix.
    """
    sums, size = effect_sums(over(sample), spec, now), spec.basis.size
    if (stands_for := n_subjects / sums.n_subjects) > 1 + 1e-9:
        # The sample may have missed a rare level, whose step would then be unbounded.
        missed = np.maximum(1 - np.diag(sums.terms) / sums.n_subjects, 0)
        missed += np.square(regressors(sample)).max(axis=0) / sums.n_seen
        unseen = np.kron(np.diag(missed), sums.normal[:size, :size])
        sums = sums._replace(
            normal=(sums.normal + unseen) * stands_for,
            gradient=Offset(spec.basis, now).before(reduce)(
                partial(gradient_of, spec), np.add.reduce
            ),
            terms=sums.terms * stands_for,
        )
    curves = smoothed(spec.basis, penalty, sums, now, design).curves
    step = (curves - now).T.ravel()
    return curves, float(np.sqrt(abs(step @ sums.normal[size:, size:] @ step) / len(step)))


def inferred(
    reduce: Reducer, regression: Regression, design: Design
) -> tuple[Inference, Effects | None]:
    """One more pass gives the residuals; clusters of high leverage take another."""
    frame, spec, free = regression.frame, regression.spec, regression.unsmoothed
    spec = spec._replace(curves=np.column_stack([free.curves[:, 0], spec.curves[:, 1:]]))
    reduce = Offset(frame.basis, free.curves[:, 1:]).before(reduce)
    scatter = scatter_of(reduce, OwnValues(spec), regression.sums, design.n_clusters)
    return inferred_from(scatter, regression, design)


def inferred_from(
    scatter: Scatter, regression: Regression, design: Design, most_df: float = np.inf
) -> tuple[Inference, Effects | None]:
    frame, _, sums, counts, times, free, smooth, nuisance = regression
    count = len(sums.terms)
    # With sites among the covariates, results are about those sites, and subjects are independent.
    trusted = not design.cluster or design.cluster in [each.name for each in design.covariates]
    residual_df = max(min(sums.n_seen - count, scatter.n_units - 1, most_df), 1)
    sandwich = Sandwich(scatter, free.bread, sums.squared, residual_df, trusted)

    if nuisance is not None:
        sandwich.meat += nuisance()
    nodes = Lift.alike(count, frame.nodes).up(free.bread)
    contrasts = standard_contrasts(design).values()
    bread = free.bread.reshape(count, -1)
    df, censored = [], _all_censored(sums, np.array(list(contrasts)))
    for x, lacking in zip(contrasts, censored, strict=True):
        weights = (frame.at_nodes @ (x @ bread).reshape(-1, len(free.bread))).T
        empty = frame.nodes @ lacking > 0
        if len(frame.visits):
            prior, data = (
                (each @ weights * weights).sum(axis=0) for each in (free.vague, sums.squared)
            )
            empty |= prior > np.maximum(data, 1e-9)
        df.append(np.where(empty, 0, sandwich.each_df(weights)[1]))
    plain = not (design.cluster or design.weights)
    constant = count - design.n_varying_terms
    parts = free, sums, sandwich, scatter.pooled, plain, bool(len(frame.visits)), constant
    by_column, by_term = Tester(*parts, np.eye(count)), Tester(*parts, free.structure.axes)
    columns, marginal = (
        [by_column.test(range(k, k + 1)) for k in range(1, count)],
        any(design.margins),
    )
    tests = [
        by_term.test(own) if len(own) > 1 or marginal else columns[own[0] - 1]
        for own in design.term_ranges
    ]
    covariance = nodes @ (sandwich.meat + free.vague + free.bridges) @ nodes.T
    inference = Inference(
        frame.visits,
        frame.nodes @ free.curves,
        covariance,
        np.array(df),
        np.array([each.p_value for each in tests]),
        counts,
        times,
    )
    if smooth is None:
        return inference, None
    covariance = smooth.covariance(Lift.alike(count, frame.carry).inner(sandwich.meat))
    return inference, Effects(smooth.curves, covariance, *np.transpose(columns))


def _all_censored(sums: EffectSums, contrasts: Array) -> Array:
    """(contrast, spline): whether it needs a group that has values there, but no exact one."""
    ridge = 1e-9 * sums.n_subjects * np.eye(len(sums.terms))
    seen, exact = (
        (contrasts @ np.linalg.inv(each + ridge) * contrasts).sum(axis=2)
        for each in (sums.present, sums.exact)
    )
    return np.asarray(exact > 1e-3 * np.square(contrasts).sum(axis=1) / ridge[0, 0] + 1e3 * seen).T
