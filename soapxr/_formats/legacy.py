"""What only models saved in formats 1 to 3 need, so that they keep their numbers.

Their default curve is scores times components, without the serial terms. They keep a curve
plausible by moving its scores. Their joint models correlate only the latents, and `predict` allows
for errors shared at a visit afterwards.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.block import Block
from soapxr._core.posterior import SubjectPosterior
from soapxr._core.smoother import Functional
from soapxr._core.state_space import slots_of
from soapxr._multivariate.model import MultivariateModel
from soapxr._prediction.curve_posterior import CurvePosterior, quadratic
from soapxr._prediction.domain import Domain
from soapxr._types import Array

PROJECTIONS = 20


class ConditionalUpdate(NamedTuple):
    """What one variable borrows from the others."""

    shapes: Array  # H: (spline, latent), beginning with the loadings that have a random part
    seen: Array  # Q = H' V^-1 H: (subject, latent, latent)
    shift: Array  # (I + C Q)^-1 C H' alpha, for C = Sigma - I: (subject, latent)
    gains: Array  # this variable's rows of (I + C Q)^-1 C Q C; zero unless variances are wanted
    slot: slice  # of its latents among those of all variables
    loadings: int  # how many of the shapes are loadings


class LegacyCurvePosterior(CurvePosterior):
    update: ConditionalUpdate | None = None

    @cached_property
    def _posterior(self) -> tuple[Array, Array]:
        """The best linear z and its variance, after any loan."""
        z, variance, update = self.posterior.z.copy(), self.posterior.variance.copy(), self.update
        if update is not None:
            rank = update.loadings
            unknown = (np.eye(update.shapes.shape[1]) - update.seen)[:, :rank]
            z[:, :rank] += np.einsum("ijk,ik->ij", unknown, update.shift)
            gained = unknown @ update.gains[:, :, update.slot] @ unknown.swapaxes(1, 2)
            variance[:, :rank, :rank] -= gained
        return z, variance

    @property
    def z(self) -> Array:
        return self._posterior[0]

    @property
    def is_rough(self) -> bool:
        """Derivatives and scores are those of the smooth part."""
        return False

    def true_values(self, times: Array, splines: Array, serial: bool) -> tuple[Array, Array]:
        fitted, shape = self.fitted, (self.n_subjects, len(times))
        if (fitted.predictor if serial else fitted.specification).residual.n_serial:
            asked = self.everyone_at(times)
            departure, variance = self.blup(*self.at(*asked))
            best = self.best_at(*asked, departure).reshape(shape) + 0 * splines[:, 0]
            return best, variance.reshape(shape) * fitted.basis.scale**2
        loadings = splines @ fitted.estimate.curves[:, 1:]
        return super().best_on(times, splines), quadratic(loadings, self._posterior[1])

    def best_on(self, times: Array, splines: Array) -> Array:
        return self.true_values(times, splines, True)[0]

    def covariance_of(self, functional: Functional, pairs: bool) -> Array:
        loadings = functional.splines @ self.fitted.estimate.curves[:, 1:]
        pushed = loadings @ self._posterior[1]
        return np.asarray(pushed @ loadings.swapaxes(1, 2) if pairs else (pushed * loadings).sum(2))

    @cached_property
    def scores(self) -> Array:
        fitted = self.fitted
        linear = fitted.estimate.mean + self._plausible_z() @ fitted.estimate.factor.T
        linear += self.terms @ (fitted.projection @ fitted.effect_curves).T
        return fitted.estimator.scores(
            linear, self.block, fitted.basis, fitted.estimate, fitted.score_mean, fitted.score_rule
        )

    def _plausible_z(self) -> Array:
        """Moved as little as keeps the curve plausible, one offending time after another."""
        basis, (z, variance) = self.fitted.basis, self._posterior
        low, high = (end / basis.scale for end in self.plausible)
        steps = np.linspace(0, len(basis.breaks) - 1, 3 * len(basis.breaks) - 2)
        splines = basis.at(np.interp(steps, range(len(basis.breaks)), basis.breaks))
        curves, effects = splines @ self.posterior.spec.curves, splines @ self.fitted.effect_curves
        z, straying = z.copy(), np.flatnonzero(np.isfinite(high))
        for _ in range(PROJECTIONS):
            values = curves[:, 0] + z[straying] @ curves[:, 1:].T + self.terms[straying] @ effects.T
            excess = values - np.clip(values, low[straying, None], high[straying, None])
            worst = np.abs(excess).argmax(axis=1)
            excess = excess[np.arange(len(worst)), worst]
            straying, worst, excess = (x[np.abs(excess) > 1e-3] for x in (straying, worst, excess))
            if not len(straying):
                break
            gain = np.einsum("ijk,ik->ij", variance[straying], curves[worst, 1:])
            spread = np.einsum("ij,ij->i", gain, curves[worst, 1:])
            z[straying] -= gain * (excess / (spread + 1e-3))[:, None]
        return np.asarray(z)

    def fitted_values(self) -> Array:
        return self.on_curve(self.raw.owners, self.raw.time)

    def serially(self, block: Block, seen: Array | None = None) -> SubjectPosterior:
        if self.fitted.late_predictor:
            block = replace(block, time=np.clip(block.time, *self.fitted.basis.extent))
        return super().serially(block, seen)

    def blup(self, posterior: SubjectPosterior, rows: Array) -> tuple[Array, Array]:
        from soapxr._kernels.dense import apply

        (departure, variance), block, update = (
            super().blup(posterior, rows),
            posterior.block,
            self.update,
        )
        if update is None:
            return departure, variance
        unknown = posterior.unexplained(posterior.spec.basis.evaluate(block.time, update.shapes))
        more = np.einsum("ij,ij->i", unknown, update.shift[block.owners])[rows]
        gained = apply(
            block.offsets, unknown, np.ascontiguousarray(update.gains[:, :, update.slot])
        )
        less = np.einsum("ij,ij->i", gained, unknown)[rows]
        return departure + more, np.maximum(variance - less, 0.02 * variance)


def joint_histories(
    joint: MultivariateModel, domain: Domain, blocks: Sequence[Block], variances: bool
) -> list[LegacyCurvePosterior]:
    found = [
        LegacyCurvePosterior(f, domain, block) for f, block in zip(joint.fits, blocks, strict=True)
    ]
    pairs = [
        each.posterior.against(each.fitted.basis.evaluate(each.block.time, H))
        for each, H in zip(found, joint.shapes, strict=True)
    ]
    slots, size = slots_of(joint.shapes), len(joint.correlation)
    C, u = joint.correlation - np.eye(size), np.hstack([own for own, _ in pairs])
    CQ = np.concatenate([C[:, slot] @ Q for slot, (_, Q) in zip(slots, pairs, strict=True)], axis=2)
    solved = np.linalg.solve(np.eye(size) + CQ, np.dstack([(u @ C)[:, :, None], CQ @ C]))
    for k, (each, slot) in enumerate(zip(found, slots, strict=True)):
        shift, gains = solved[:, slot, 0], solved[:, slot, 1:] * variances
        each.update = ConditionalUpdate(
            joint.shapes[k], pairs[k][1], shift, gains, slot, joint.loadings[k]
        )
    return found


def latent_covariances(
    joint: MultivariateModel, found: Sequence[CurvePosterior]
) -> tuple[Array, Array]:
    """Per subject: given each variable's own values, and given those of all variables."""
    size = len(joint.correlation)
    own, gains = np.zeros((2, found[0].n_subjects, size, size))
    for curves, update in zip(found, _updates(found), strict=True):
        unknown, rank = np.eye(update.shapes.shape[1]) - update.seen, update.loadings
        unknown[:, :rank, :rank] = curves.posterior.variance[
            :, :rank, :rank
        ]  # without cancellation
        own[:, update.slot, update.slot], gains[:, update.slot] = unknown, update.gains
    return own, own + own @ (joint.correlation - np.eye(size) - gains) @ own


def principal_axes(root: Array) -> tuple[Array, Array]:
    axes, deviations, _ = np.linalg.svd(np.pad(root, [(0, 0), (0, len(root))]), False)
    return axes, deviations


def score_factor(joint: MultivariateModel) -> Array:
    """Of the covariance of all variables' own scores, side by side."""
    factors = [
        np.pad(f.estimate.factor[:, :count], [(0, 0), (0, H.shape[1] - count)])
        for f, H, count in zip(joint.fits, joint.shapes, joint.loadings, strict=True)
    ]
    return np.asarray(linalg.block_diag(*factors) @ np.linalg.cholesky(joint.correlation))


def visit_errors(
    joint: MultivariateModel, found: Sequence[CurvePosterior], subjects: Array, times: Array
) -> Array:
    """(request, variable): the errors to expect, given those of the values from the same visit."""
    deviation, wanted = np.sqrt(np.diag(joint.same_visit)), subjects + 1j * times
    errors, seen = np.zeros((len(times), len(found))), np.zeros((len(times), len(found)), bool)
    for v, (each, update) in enumerate(zip(found, _updates(found), strict=True)):
        block, posterior = each.block, each.posterior
        if not len(block.time):
            continue
        rows = np.minimum(np.searchsorted(block.visits, wanted), len(block.time) - 1)
        seen[:, v] = block.visits[rows] == wanted
        lent = each.fitted.basis.evaluate(block.time, update.shapes) * update.shift[block.owners]
        alpha = posterior.alpha - posterior.whole_solve(lent.sum(axis=1, keepdims=True))[:, 0]
        errors[:, v] = (
            np.clip(alpha * np.sqrt(posterior.leave_one_out()[1]), -4, 4)[rows] * deviation[v]
        )
    result = np.zeros_like(errors)
    matched = np.flatnonzero(seen.any(axis=1))
    system = np.where(
        seen[matched, :, None] & seen[matched, None], joint.same_visit, np.eye(len(found))
    )
    solved = np.linalg.solve(system, (errors * seen)[matched, :, None])[:, :, 0]
    result[matched] = solved @ joint.same_visit * ~seen[matched]
    return result


def _updates(found: Sequence[CurvePosterior]) -> list[ConditionalUpdate]:
    return [each.update for each in found if isinstance(each, LegacyCurvePosterior) and each.update]
