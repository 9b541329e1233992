"""Each subject's cumulative incidence from a landmark on, for one block."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soapxr._core.block import Block
from soapxr._estimation.fitted import VariableFit
from soapxr._outliers.detector import Reason
from soapxr._prediction.domain import Domain
from soapxr._survival.drawn import Drawn
from soapxr._survival.features import Shapes
from soapxr._survival.joint import JointFit
from soapxr._survival.likelihood import Posterior, Subjects, exposure_of, normal_points, normal_rule
from soapxr._survival.outcome import ENTRY, TERMS
from soapxr._survival.summary import summaries, up_to
from soapxr._survival.sums import runs, start_of
from soapxr._types import Array

DRAWS = 256


def known_at(block: Block, landmark: float) -> Block:
    """Without later values, and without later changes of the covariates."""
    records = block.records and up_to(block.records, landmark)
    return replace(up_to(block, landmark), records=records)


def last_excluded(fits: Sequence[VariableFit], landmark: float, *blocks: Block) -> Array:
    """(subject, 1): 1 where a variable's last value by the landmark is probably an outlier."""
    found = np.zeros((blocks[0].n_subjects, 1))
    for fitted, block in zip(fits, blocks, strict=True):
        block = known_at(block, landmark)
        flags = fitted.row_filter.flags(block)
        odd = np.append(False, (flags.weight < 0.5) & (flags.reasons <= Reason.OUT_OF_BOUNDS))
        found[odd[block.offsets[1:]] & (block.counts > 0)] = 1
    return found


def risks(
    fit: JointFit,
    shapes: Shapes,
    domain: Domain,
    landmark: float,
    ends: Array,
    level: float | None,
    *blocks: Block,
    draws: int = DRAWS,
) -> Array:
    """(subject, bound * end * cause). The bounds are the estimate, and with a level two more."""
    edges, results = fit.latents.edges, []
    windows = exposure_of(edges, landmark, ends)
    used = np.flatnonzero(windows.any(axis=0))
    for own, places, run in runs(shapes, blocks, draws * len(used) * len(fit.outcome.causes) // 4):
        outcome, known = np.asarray(run[0].outcome), [known_at(block, landmark) for block in run]
        exposure = exposure_of(
            edges, start_of(shapes, outcome[:, ENTRY]), 0 * outcome[:, 0] + landmark
        )
        summary = summaries(own, domain, known)[0]
        terms, none = outcome[:, TERMS], np.full(len(outcome), -1)
        subjects = Subjects(summary, terms, fit.outcome.strata_of(terms), exposure, none)
        posterior = Posterior(fit.parameters, fit.baseline, subjects)
        found = _of_run(fit, posterior, used, windows[:, used], level, draws)
        if known[0].records is not None:
            found[known[0].records.counts == 0] = np.nan
        results.append((places, found))
    order, parts = zip(*results, strict=True)
    return np.asarray(np.vstack(parts)[np.argsort(np.concatenate(order))])


def _of_run(
    fit: JointFit,
    posterior: Posterior,
    used: Array,
    windows: Array,
    level: float | None,
    draws: int,
) -> Array:
    from soapxr._kernels.dense import lower_roots

    (count, size), causes = posterior.mean.shape, len(fit.outcome.causes)
    layout, hazard, subjects = fit.layout, fit.parameters.hazard, posterior.subjects
    multipliers, weights = layout.multipliers(subjects.terms, subjects.strata), None
    if fit.parameters.departures.size:
        rule = normal_rule(draws // 2 if fit.mixtures else draws, size)
        drawn = Drawn(fit.parameters, layout, posterior, rule, False, fit.mixtures)
        draws = drawn.weights.shape[1]
        features, weights = _features(posterior, drawn.latents.swapaxes(1, 2), used), drawn.weights
        features += (
            np.sqrt(drawn.residual)[:, None][..., used] * drawn.errors.transpose(2, 0, 1)[..., used]
        )
        eta = layout.log_hazards(hazard[None], multipliers, features, used)
        eta += fit.baseline.offset[:, used][subjects.strata, None]
    else:
        normals = normal_points(draws, size + len(hazard))[:, :size]
        latents = posterior.mean[:, None] + normals @ lower_roots(posterior.covariance).swapaxes(
            1, 2
        )
        cells = (used[:, None] * causes + np.arange(causes)).ravel()
        eta = posterior.eta[:, None, cells] + latents @ posterior.a[:, :, cells]
        eta = eta.reshape(count, draws, len(used), causes)
    incidence = _incidence(eta, windows)
    bounds = [
        incidence.mean(1) if weights is None else np.einsum("id,id...->i...", weights, incidence)
    ]
    if level is not None:
        errors, noise = _errors(fit, size, draws)
        features = _features(posterior, latents, used) if weights is None else features
        eta += layout.log_hazards(errors, multipliers, features, used)
        eta += noise[:, used] * fit.baseline.spread[:, used][subjects.strata, None]
        lower, upper = _quantiles(_incidence(eta, windows), weights, level)
        bounds += [np.minimum(lower, bounds[0]), np.maximum(upper, bounds[0])]
    return np.stack(bounds, axis=1).reshape(count, -1)


def _features(posterior: Posterior, latents: Array, used: Array) -> Array:
    """(subject, draw, feature, interval)."""
    (count, draws, size), slopes = latents.shape, posterior.slopes[..., used]
    moved = (latents @ slopes.reshape(count, size, -1)).reshape(count, draws, -1, len(used))
    return np.asarray(moved + posterior.features[:, None][..., used])


def _errors(fit: JointFit, size: int, draws: int) -> tuple[Array, Array]:
    """Draws of the error in the hazard's parameters, and standard ones (draw, interval, cause)."""
    count, rng = len(fit.parameters.hazard), np.random.default_rng(0)
    root = np.linalg.cholesky(fit.covariance[:count, :count] + 1e-12 * np.eye(count))
    normals = normal_points(draws, size + count)[:, size:]
    if fit.parameters.departures.size or fit.outcome.strata:  # too many for Sobol points
        normals = rng.permuted(normals, axis=0)
    return normals @ root.T, rng.normal(size=(draws, *fit.baseline.spread.shape[1:]))


def _quantiles(values: Array, weights: Array | None, level: float) -> Array:
    """The bounds of the central interval over the draws, which are the second axis."""
    shares = (1 - level) / 2, (1 + level) / 2
    if weights is None:
        return np.asarray(np.quantile(values, shares, axis=1))
    order = np.argsort(values, axis=1)
    reached = np.take_along_axis(weights[:, :, None, None], order, 1).cumsum(axis=1)
    places = np.stack([(reached[:, :-1] < each).sum(axis=1) for each in shares], axis=1)
    return np.take_along_axis(values, np.take_along_axis(order, places, 1), 1).swapaxes(0, 1)


def _incidence(eta: Array, windows: Array) -> Array:
    """From log hazards (..., interval, cause) and times (end, interval) to (..., end, cause)."""
    hazards = np.exp(np.clip(eta, -200, 200))
    if eta.shape[-1] == 1:
        return np.asarray(-np.expm1(-hazards[..., 0] @ windows.T)[..., None])
    total, result = hazards.sum(axis=-1), []
    for window in windows:
        reached = np.cumsum(total * window, axis=-1)
        leaving = np.exp(total * window - reached) * -np.expm1(-total * window)
        result.append(np.einsum("...k,...kc->...c", leaving / total, hazards))
    return np.stack(result, axis=-2)
