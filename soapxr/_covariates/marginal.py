"""The population means of a discrete variable, by generalised estimating equations.

They have the exact covariance of the values under the fitted latent model. So the means are right
whatever the latent distribution is, and nearly so where seen values decide the drop-out. See
docs/methods/families.md.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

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
from soapxr._types import Array

STEPS, LONGEST_STEP = 60, 1.0  # the second is in probits, or in logs
NOTABLE = 0.1  # pseudo-events at a time, which earn a note; a cell without events gets a third
NOISE_SD = 0.4  # of the prior on the log of `Marginal.noise`


class _PseudoEvents(NamedTuple):
    """Firth's adjustment, faded out so that a cell with one event or more gets none."""

    gradient: Array
    variance: Array  # of that
    by_spline: Array  # their number


class Marginal(NamedTuple):
    """The `Equations`, for blocks that have had no effects taken off."""

    family: Family
    spec: Specification  # of the latent values
    basis: Basis  # the frame's
    curves: Array  # (spline, 1 + term), of the marginal linear predictor / basis.scale
    noise: float = 1.0  # a factor on the latent noise, in the covariance alone

    def _moments(self, block: Block, x: Array) -> tuple[Array, ...]:
        """The residual, the mean and its slope in the curves, and then `Family.spread`."""
        scores, exposure = self.family.recorded(block)
        linear = np.einsum("ij,ij->i", self.basis.evaluate(block.time, self.curves), x)
        linear, total = linear * self.basis.scale + exposure, self.spec.total_at(block.time)
        mean, slope = self.family.population(linear, total)
        if isinstance(self.family, Count):  # an ordinal value's variance follows from its mean
            total += (self.noise - 1) * self.family.noise
        return scores - mean, mean, slope * self.basis.scale, *self.family.spread(linear, total)

    def _whitened(self, block: Block, x: Array, moments: tuple[Array, ...]) -> Array:
        """As `sums.whitened`."""
        residual, _, slope = moments[:3]
        splines = self.basis.evaluate(block.time, np.eye(self.basis.size)) * slope[:, None]
        changing = x[:, x.shape[1] - block.changes.shape[1] :].T
        rows = np.hstack(
            [splines, *(splines * each[:, None] for each in changing), residual[:, None]]
        )
        self._whiten(block, moments, rows)
        return rows

    def _whiten(self, block: Block, moments: tuple[Array, ...], rows: Array) -> Array:
        from soapxr._kernels.discrete import whiten

        (_, mean, _, variance, margins, steps), (basis, curves, residual, _) = moments, self.spec
        loadings = basis.evaluate(block.time, curves[:, 1:] * basis.scale)
        residual = residual._replace(noise=residual.noise * self.noise).scaled(basis.scale**2)
        theta = residual.for_kernels(basis.length)
        return whiten(
            block.offsets, block.time, loadings, theta, mean, variance, margins, steps, rows
        )

    def tuned(self, sample: Block) -> "Marginal":
        """With the noise under which earlier values best predict later ones.

        That is what corrects for drop-out, and the latent fit tends to find a little too much.
        """
        x, errors = row_regressors(sample), []
        for change in (-NOISE_SD, NOISE_SD, 0):
            own = self._replace(noise=float(np.exp(change)))
            moments = own._moments(sample, x)
            deviations = own._whiten(sample, moments, rows := moments[0][:, None].copy())
            errors.append(rows[:, 0] * deviations)
        lower, higher, errors_now = np.array(errors) / deviations
        slope, weights = (higher - lower) / 2, sample.weights
        total = weights @ sample.by_subject(slope**2) + 1e-300
        step = -weights @ sample.by_subject(slope * errors_now) / total
        scores = weights * sample.by_subject(slope * (errors_now + step * slope))
        step /= 1 + scores @ scores / total**2 if total > 1e-9 else np.inf
        return self._replace(noise=float(np.exp(NOISE_SD * np.clip(step, -2, 2))))

    def whitened(self, block: Block) -> Array:
        return self._whitened(block, x := row_regressors(block), self._moments(block, x))

    def sums(self, bread: Array | None, block: Block) -> tuple[EffectSums, _PseudoEvents]:
        found = []
        for part in runs_for(self.basis, block):
            moments = self._moments(part, x := row_regressors(part))
            sums = whitened_sums(self.basis, part, self._whitened(part, x, moments))
            found.append((sums, self._pseudo_events(bread, part, x, *moments[1:4])))
        return _added(found)

    def _pseudo_events(
        self,
        bread: Array | None,
        block: Block,
        x: Array,
        mean: Array,
        slope: Array,
        variance: Array,
    ) -> _PseudoEvents:
        size, (linked, steepness) = self.basis.size, self.family.link(mean)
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
        leverage = block.weights[block.owners[rows]] * unsure * slope[rows] ** 2 / variance[rows]
        shares = leverage * np.maximum(1 - events, 0) / 2
        inward = np.tanh(-linked[rows] / 2) if np.isfinite(self.family.ends[1]) else 1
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
    start = _start(family, spec, effects)
    equations = Marginal(family, spec, frame.basis, first := frame.carry @ start)
    (sums, extra), counts, times, prior = counted(
        reduce, partial(equations.sums, None), _added, frame, penalty, design
    )
    check_terms(sums, design)
    groups = np.vstack([regressors(sample), *standard_contrasts(design).values()])
    for done in range(STEPS):
        sums, now = sums._replace(gradient=sums.gradient + extra.gradient), equations.curves
        # About the first mean, or the prior on its correction would follow it from step to step.
        gradient = sums.gradient + sums.normal @ (now - first).T.ravel()
        free = unsmoothed(frame, penalty, sums._replace(gradient=gradient), first, design, prior)
        step, errors = (free.curves - now) * basis.scale, np.sqrt(abs(np.diag(free.bread)))
        # A step errs by about its square, or by a share of itself where events are few.
        errors, sizes = errors * basis.scale, abs(step.T.ravel())
        if converged := bool(
            done and (sizes * np.minimum(sizes + errors, 1) <= LINEAR / 4 * errors).all()
        ):
            break
        longest = abs(frame.at_nodes @ step @ groups.T).max()
        step = (free.curves - now) / max(longest / LONGEST_STEP, 1 + (done > STEPS // 4))
        equations = equations._replace(curves=now + step)
        equations = equations if done else equations.tuned(sample)
        sums, extra = reduce(partial(equations.sums, free.bread), _added)
    mean, _, smooth = smoothed_with_mean(basis, frame.carry, penalty, sums, now, start, design)
    equations = equations._replace(curves=free.curves)
    scatter = scatter_of(reduce, equations, sums, design.n_clusters)
    regression = Regression(frame, spec, sums, counts, times, free, smooth, lambda: extra.variance)
    inference, found = inferred_from(scatter, regression, design)
    curves = np.column_stack([mean, smooth.curves]) if smooth else mean[:, None]
    eventless = frame.node_times[frame.nodes @ extra.by_spline > NOTABLE]
    return MarginalFit(
        Population.of(curves, sample, design), inference, found, eventless, converged
    )


def _start(family: Family, spec: Specification, effects: Array | None) -> Array:
    """The marginal curves that the latent model implies."""
    basis, latent = spec.basis, spec.curves[:, :1]
    places = np.linspace(0, len(basis.breaks) - 1, 4 * basis.size)
    times = np.interp(places, range(len(basis.breaks)), basis.knots)
    splines = basis.at(basis.position(times))
    factor, shift = family.to_marginal(spec.total_at(times))
    curves = (
        factor[:, None] * splines @ (latent if effects is None else np.hstack([latent, effects]))
    )
    curves[:, 0] += shift / basis.scale
    return np.asarray(np.linalg.lstsq(splines, curves)[0])
