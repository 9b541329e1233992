"""The population means of a discrete variable, by generalised estimating equations.

They have the exact covariance of the values under the fitted latent model. So the means are right
whatever the latent distribution is, and nearly so where seen values decide the drop-out. See
docs/methods/families.md.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from soapxr._core.algebra import inverse
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.families import Count, Family
from soapxr._core.passes import Reducer
from soapxr._core.penalty import Penalty
from soapxr._core.specification import Specification
from soapxr._core.sums import added
from soapxr._covariates.design import Design
from soapxr._covariates.effects import Effects, check_terms, smoothed_with_mean
from soapxr._covariates.fit import LINEAR, Regression, counted, inferred_from
from soapxr._covariates.inference import Inference
from soapxr._covariates.population import Population
from soapxr._covariates.scatter import leverages_of, scatter_of, whitened_units
from soapxr._covariates.standard import standard_contrasts
from soapxr._covariates.sums import (
    EffectSums,
    regressors,
    row_regressors,
    runs_for,
    whitened_sums,
)
from soapxr._covariates.units import Units
from soapxr._covariates.unsmoothed import Frame, unsmoothed
from soapxr._covariates.working import (
    Moments,
    Working,
    with_groups_apart,
    with_tuned_noise,
    within_moments,
)
from soapxr._types import Array

STEPS, LONGEST_STEP = 60, 1.0  # the second is in probits, or in logs
TUNINGS = 4  # steps, after each of which groups that differ in correlation are tuned
CLEAR_MISFIT = 4.0  # standard errors, which need not wait for the steps to settle
NOTABLE = 0.1  # pseudo-events at a time, which earn a note; a cell without events gets a third
MOST_ADDED = 2 / 3  # pseudo-events to the whole cohort at a time


class _PseudoEvents(NamedTuple):
    """Firth's adjustment, faded out so that a cell with one event or more gets none."""

    gradient: Array
    variance: Array  # of that
    by_spline: Array  # their number


class Marginal(NamedTuple):
    """The `Equations`, for blocks that have had no effects taken off."""

    working: Working
    basis: Basis  # the frame's
    curves: Array  # (spline, 1 + term), of the marginal linear predictor / basis.scale

    def _moments(self, block: Block, x: Array) -> Moments:
        curves = self.basis.evaluate(block.time, self.curves * self.basis.scale)
        linear = np.einsum("ij,ij->i", curves, x)
        return self.working.moments(block, linear, curves[:, 0], self.basis.scale)

    def _whitened(self, block: Block, x: Array, moments: Moments) -> Array:
        """As `sums.whitened`."""
        splines = self.basis.evaluate(block.time, np.eye(self.basis.size)) * moments.slope[:, None]
        changing = x[:, x.shape[1] - block.changes.shape[1] :].T
        rows = np.hstack(
            [splines, *(splines * each[:, None] for each in changing), moments.residual[:, None]]
        )
        self.working.whiten(block, moments, rows)
        return rows

    def tuned(self, sample: Block, done: int) -> "Marginal":
        def moments(working: Working) -> Moments:
            return self._replace(working=working)._moments(sample, row_regressors(sample))

        working = self.working if done else with_tuned_noise(self.working, sample, moments)
        return self._replace(working=with_groups_apart(working, sample, moments))

    def misfit(self, sample: Block) -> tuple[float, float]:
        """By how many standard errors the mean count misses what plain sums would give.

        Also the degrees of freedom of a variance, given the kurtosis of the subjects' counts.
        """
        scores, totals = [], []
        for proportional in (False, True):
            own = self._replace(working=self.working._replace(proportional=proportional))
            rows = own.whitened(sample)
            level = rows[:, : self.basis.size].sum(axis=1) / self.basis.scale
            scores.append(sample.weights * sample.by_subject(level * rows[:, -1]))
            totals.append(sample.weights @ sample.by_subject(level**2))
        gap = scores[1].sum() / totals[1] - scores[0].sum() / totals[0]
        squares = np.square(scores[self.working.proportional])
        df = 2 * squares.sum() ** 2 / (np.square(squares - squares.mean()).sum() + 1e-300)
        return abs(gap) * totals[0] / (np.linalg.norm(scores[0]) + 1e-300), df

    def whitened(self, block: Block) -> Array:
        return self._whitened(block, x := row_regressors(block), self._moments(block, x))

    def sums(self, bread: Array | None, block: Block) -> tuple[EffectSums, _PseudoEvents]:
        found = []
        for part in runs_for(self.basis, block):
            moments = self._moments(part, x := row_regressors(part))
            sums = whitened_sums(self.basis, part, self._whitened(part, x, moments))
            found.append((sums, self._pseudo_events(bread, part, x, moments)))
        return _added(found)

    def _pseudo_events(
        self, bread: Array | None, block: Block, x: Array, moments: Moments
    ) -> _PseudoEvents:
        mean, slope, variance = moments.mean, moments.slope, moments.variance
        size, family = self.basis.size, self.working.family
        linked, steepness = family.link(mean)
        bread = np.zeros((self.curves.size,) * 2) if bread is None else bread
        steepness = steepness * slope
        # The triangle inequality spares nearly all rows of a large cohort their leverage.
        errors = np.sqrt(abs(np.diag(bread))).reshape(-1, size).T
        most = np.einsum("ij,ij->i", self.basis.evaluate(block.time, errors), abs(x))
        rows = np.flatnonzero(most * steepness > 1)
        splines = self.basis.evaluate(block.time[rows], np.eye(size))
        X = (x[rows, :, None] * splines[:, None]).reshape(len(rows), len(bread))
        unsure, steepness = np.einsum("ij,ij->i", X @ bread, X), steepness[rows]
        events = 1 / (steepness**2 * unsure + 1e-300)
        if isinstance(family, Count):  # overdispersion makes events count for less, not fewer
            events *= variance[rows] / mean[rows]
        leverage = block.weights[block.owners[rows]] * unsure * slope[rows] ** 2 / variance[rows]
        shares = leverage * np.maximum(1 - events, 0) / 2
        inward = np.tanh(-linked[rows] / 2) if np.isfinite(family.ends[1]) else 1
        gradient, on_squares = shares * steepness * inward, shares * (steepness * inward) ** 2
        return _PseudoEvents(gradient @ X, X.T * on_squares @ X, shares * inward**2 @ splines)

    def gradients(self, inverses: Array, block: Block) -> tuple[Array, Array, Array]:
        rows, x, size = self.whitened(block), regressors(block), self.basis.size
        scores = block.by_subject(rows[:, :-1] * rows[:, -1:]).reshape(len(x), -1, size)
        gradients = x[:, :, None] * scores[:, :1]
        gradients[:, x.shape[1] - block.changes.shape[1] :] = scores[:, 1:]
        gradients = gradients.reshape(len(x), -1) * block.weights[:, None]
        return gradients, leverages_of(self.basis, inverses, block), scores[:, 0].T @ scores[:, 0]

    def units(self, block: Block) -> Units:
        return whitened_units(self.basis.size, block, self.whitened(block))

    def matrices(self, block: Block) -> tuple[Array, Array]:
        sums = self.sums(None, block)[0]
        return sums.normal, sums.squared


def _added(parts: list[tuple[EffectSums, _PseudoEvents]]) -> tuple[EffectSums, _PseudoEvents]:
    sums, events = zip(*parts, strict=True)
    return added(list(sums)), added(list(events))


class MarginalFit(NamedTuple):
    population: Population
    inference: Inference
    effects: Effects | None
    eventless: Array  # the times near which some group has no events, or nothing else
    converged: bool
    misfit: bool  # the terms do not give the mean count


def marginal_fit(
    reduce: Reducer,
    sample: Block,
    family: Family,
    spec: Specification,
    effects: Array | None,
    penalty: Penalty,
    design: Design,
) -> MarginalFit:
    """By Fisher's scoring, from the latent mean and `effects`."""
    basis, penalty = spec.basis, penalty._replace(spread=np.inf)
    frame = Frame.of(basis, sample, penalty, design)
    working, start = _start(family, spec, effects, sample)
    equations = Marginal(working, frame.basis, first := frame.carry @ start)
    (sums, extra), counts, times, prior = counted(
        reduce, partial(equations.sums, None), _added, frame, penalty, design
    )
    check_terms(sums, design)
    groups = np.vstack([regressors(sample), *standard_contrasts(design).values()])
    misfit, df, done = 0.0, np.inf, 0
    for _ in range(STEPS):
        sums, now = (
            sums._replace(gradient=sums.gradient + _net(extra, sums.normal)),
            equations.curves,
        )
        # About the first mean, or the prior on its correction would follow it from step to step.
        gradient = sums.gradient + sums.normal @ (now - first).T.ravel()
        free = unsmoothed(frame, penalty, sums._replace(gradient=gradient), first, design, prior)
        step, errors = (free.curves - now) * basis.scale, np.sqrt(abs(np.diag(free.bread)))
        # A step errs by about its square, or by a share of itself where events are few.
        errors, sizes = errors * basis.scale, abs(step.T.ravel())
        longest = abs(frame.at_nodes @ step @ groups.T).max() / LONGEST_STEP
        small = (sizes * np.minimum(sizes + errors, 1) <= LINEAR / 4 * errors).all()
        converged = bool(done and small and longest < 0.5)
        own, df = equations.misfit(sample) if isinstance(family, Count) else (0, df)
        if done and not misfit and own > (1 if converged else CLEAR_MISFIT):
            equations = Marginal(working._replace(proportional=True), frame.basis, first)
            misfit, done = own, 0
        elif converged:
            break
        else:
            step = (free.curves - now) / max(longest, 1 + (done > STEPS // 4))
            equations = equations._replace(curves=now + step)
            if not done or (done < TUNINGS and equations.working.shared[1:].any()):
                equations = equations.tuned(sample, done)
            done += 1
        sums, extra = reduce(partial(equations.sums, free.bread if done else None), _added)
    mean, _, smooth = smoothed_with_mean(basis, frame.carry, penalty, sums, now, start, design)
    equations = equations._replace(curves=free.curves)
    scatter = scatter_of(reduce, equations, sums, design.n_clusters)
    regression = Regression(frame, spec, sums, counts, times, free, smooth, lambda: extra.variance)
    df *= sums.n_subjects / sample.weights.sum()
    inference, found = inferred_from(scatter, regression, design, df)
    curves = np.column_stack([mean, smooth.curves]) if smooth else mean[:, None]
    eventless = frame.node_times[frame.nodes @ extra.by_spline > NOTABLE]
    return MarginalFit(
        Population.of(curves, sample, design), inference, found, eventless, converged, misfit > 2
    )


def _net(events: _PseudoEvents, normal: Array) -> Array:
    """The gradient, with the excess over `MOST_ADDED` taken back from everyone."""
    size, excess = len(events.by_spline), np.maximum(events.by_spline - MOST_ADDED, 0)
    excess *= events.gradient[:size] / (events.by_spline + 1e-300)
    return np.asarray(
        events.gradient - normal[:, :size] @ inverse(normal[:size, :size], 1e-15) @ excess
    )


def _start(
    family: Family, spec: Specification, effects: Array | None, sample: Block
) -> tuple[Working, Array]:
    """The covariance and the marginal curves that the latent model implies."""
    basis, latent = spec.basis, spec.curves[:, :1]
    places = np.linspace(0, len(basis.breaks) - 1, 4 * basis.size)
    times = np.interp(places, range(len(basis.breaks)), basis.knots)
    splines = basis.at(basis.position(times))
    curves = splines @ (latent if effects is None else np.hstack([latent, effects]))
    working, total = Working(family, spec, np.zeros(curves.shape[1])), spec.total_at(times)

    def marginal(total: Array) -> Array:
        factor, shift = family.to_marginal(total)
        shifts = np.outer(shift / basis.scale, np.eye(curves.shape[1])[0])
        return np.asarray(np.linalg.lstsq(splines, factor[:, None] * curves + shifts)[0])

    start = marginal(total)
    if isinstance(family, Count):
        weights, x = sample.weights[sample.owners], row_regressors(sample)
        mean = Marginal(working, basis, start)._moments(sample, x).mean
        own = within_moments(working, sample, mean * (weights @ sample.events) / (weights @ mean))
        if own.spec is not spec or own.noise < 1:
            working, start = own, marginal(own.spec.total_at(times))
            mean = Marginal(working, basis, start)._moments(sample, x).mean
            start[:, 0] += np.log((weights @ sample.events + 0.5) / (weights @ mean)) / basis.scale
    return working, start
