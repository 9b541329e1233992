"""What only models saved in formats 1 to 3 need, so that they keep their numbers.

Their default curve is scores times components, without the serial terms. They keep a curve
plausible by moving its scores. Their joint models correlate only the latents, and `predict` allows
for errors shared at a visit afterwards.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.block import Block
from soapxr._core.intervals import EVERYTHING
from soapxr._core.parameter_layout import slots_of
from soapxr._core.posterior import SubjectPosterior
from soapxr._core.smoother import Functional
from soapxr._core.state_space import Dependence
from soapxr._errors import SoapError
from soapxr._estimation.fitted import VariableFit
from soapxr._multivariate.model import MultivariateModel
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of, quadratic
from soapxr._prediction.domain import Domain
from soapxr._prediction.model import Curves
from soapxr._types import Array

PROJECTIONS = 20


class LegacyFit(VariableFit):
    serial_in_curves = False

    @property
    def centre(self) -> Array:
        return self.score_mean

    @staticmethod
    def principal_axes(root: Array) -> tuple[Array, Array]:
        return np.linalg.svd(root)[:2]

    def follows_serial(self, serial: bool | None, derivative: int) -> bool:
        serial = super().follows_serial(serial, derivative) and bool(
            self.predictor.residual.n_serial
        )
        if serial and derivative:
            raise SoapError(
                "In a model saved by an earlier release, serial departures have no derivative. "
                "Leave out serial=True, or fit the model again."
            )
        return serial


class ConditionalUpdate(NamedTuple):
    """What the other variables add to the posterior of one."""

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
        """The best linear z and its variance, after any conditional update."""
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

    def limited(self, smoothed: Array, times: Array, splines: Array) -> tuple[Array, bool]:
        return smoothed, True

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

        (departure, variance), block = super().blup(posterior, rows), posterior.block
        if (update := self.update) is None:
            return departure, variance
        unknown = posterior.unexplained(posterior.spec.basis.evaluate(block.time, update.shapes))
        more = np.einsum("ij,ij->i", unknown, update.shift[block.owners])[rows]
        gains = np.ascontiguousarray(update.gains[:, :, update.slot])
        less = np.einsum("ij,ij->i", apply(block.offsets, unknown, gains), unknown)[rows]
        return departure + more, np.maximum(variance - less, 0.02 * variance)


curves_of.register(LegacyFit, LegacyCurvePosterior)


class LegacyMultivariateModel(MultivariateModel):
    """Its `same_visit` is a covariance, and its `serial` the identity."""

    confirms_extremes = False

    @classmethod
    def of_parts(cls, fits: list[VariableFit], *parts: Any) -> MultivariateModel:
        shapes, loadings, latent, same_visit = parts
        serial = np.eye(sum(fitted.estimate.residual.n_serial for fitted in fits))
        estimated = Dependence(latent, serial, np.eye(len(fits)))
        return cls(fits, shapes, loadings, latent, same_visit, serial, estimated)

    @staticmethod
    def principal_axes(root: Array) -> tuple[Array, Array]:
        return np.linalg.svd(np.pad(root, [(0, 0), (0, len(root))]), False)[:2]

    @staticmethod
    def nearest_correlation(matrices: Array) -> Array:
        return matrices

    @cached_property
    def score_factor(self) -> Array:
        factors = [
            np.pad(f.estimate.factor[:, :count], [(0, 0), (0, H.shape[1] - count)])
            for f, H, count in zip(self.fits, self.shapes, self.loadings, strict=True)
        ]
        return np.asarray(linalg.block_diag(*factors) @ np.linalg.cholesky(self.correlation))

    def curves_of(self, domain: Domain, blocks: Sequence[Block], variances: bool) -> Curves:
        found = [LegacyCurvePosterior(f, domain, b) for f, b in zip(self.fits, blocks, strict=True)]
        pairs = [
            each.posterior.against(each.fitted.basis.evaluate(each.block.time, H))
            for each, H in zip(found, self.shapes, strict=True)
        ]
        slots, size = slots_of(self.shapes), len(self.correlation)
        C, u = self.correlation - np.eye(size), np.hstack([own for own, _ in pairs])
        CQ = np.dstack([C[:, slot] @ Q for slot, (_, Q) in zip(slots, pairs, strict=True)])
        solved = np.linalg.solve(np.eye(size) + CQ, np.dstack([(u @ C)[:, :, None], CQ @ C]))
        for k, (each, slot) in enumerate(zip(found, slots, strict=True)):
            parts = pairs[k][1], solved[:, slot, 0], solved[:, slot, 1:] * variances
            each.update = ConditionalUpdate(self.shapes[k], *parts, slot, self.loadings[k])
        return found

    def latent_covariances(self, found: Any) -> tuple[Array, Array]:
        size = len(self.correlation)
        own, gains = np.zeros((2, found[0].n_subjects, size, size))
        for curves in found:
            shapes, seen, _, gained, slot, rank = curves.update
            unknown = np.eye(shapes.shape[1]) - seen
            unknown[:, :rank, :rank] = curves.posterior.variance[:, :rank, :rank]  # more exact
            own[:, slot, slot], gains[:, slot] = unknown, gained
        return own, own + own @ (self.correlation - np.eye(size) - gains) @ own

    def cross_covariance(self, found: Any, times: Array) -> None:
        return None

    def expected(
        self, found: Any, subjects: Array, times: Array, variables: Array, variances: bool
    ) -> tuple[None, Array]:
        """The errors to expect, given those of the values from the same visit."""
        deviation, wanted = np.sqrt(np.diag(self.same_visit)), subjects + 1j * times
        errors, seen = np.zeros((len(times), len(found))), np.zeros((len(times), len(found)), bool)
        for v, each in enumerate(found):
            block, posterior, update = each.block, each.posterior, each.update
            if not len(block.time):
                continue
            rows = np.minimum(np.searchsorted(block.visits, wanted), len(block.time) - 1)
            seen[:, v] = block.visits[rows] == wanted
            moved = (
                each.fitted.basis.evaluate(block.time, update.shapes) * update.shift[block.owners]
            )
            alpha = posterior.alpha - posterior.whole_solve(moved.sum(axis=1, keepdims=True))[:, 0]
            standardised = np.clip(alpha * np.sqrt(posterior.leave_one_out()[1]), -4, 4)
            errors[:, v] = standardised[rows] * deviation[v]
        result, matched = np.zeros_like(errors), np.flatnonzero(seen.any(axis=1))
        both = seen[matched, :, None] & seen[matched, None]
        system = np.where(both, self.same_visit, np.eye(len(found)))
        solved = np.linalg.solve(system, (errors * seen)[matched, :, None])[:, :, 0]
        result[matched] = solved @ self.same_visit * ~seen[matched]
        return None, result[range(len(times)), variables]


def from_format_1(settings: dict[str, Any], arrays: dict[str, Array]) -> tuple[Any, Any]:
    """It excluded nothing, had symmetric intervals, and kept its knots on a grid of 1024 cells."""
    breaks, (noise, variance, reach) = arrays["knots"] / 1024, settings["residual"]
    serial = {"variances": [variance], "ranges": [reach]} if variance else {}
    basis = {"breaks": breaks, "support": settings["support"], "scale": settings["scale"]}
    predictor = {"curves": arrays["predictor_curves"], "residual": {"noise": noise} | serial}
    added = {
        "residual": {"noise": settings["moment_noise"]},
        "screen": {},
        "design": {},
        "plausible": EVERYTHING,
        "calibration": dict.fromkeys(["below", "above"], arrays["calibration"]),
        "notes": [],
        "late_predictor": predictor | {"basis": basis},
    }
    return settings | added, arrays | {"breaks": breaks}
