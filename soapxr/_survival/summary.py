"""What each subject's values say of its features, in a fixed number of figures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._prediction.domain import Domain
from soapxr._prediction.model import Curves
from soapxr._survival.features import Shapes
from soapxr._types import Array

LEAST_VARIANCE = 1e-7  # of a latent, given a subject's values


class Summary(NamedTuple):
    """Features are standardised, and lie along the last axis as feature * interval.

    If a subject's mean moves by X s, its values' log likelihood gains s' score - s' information s
    / 2. Its features are then `mean` + s' moves + v' slopes + an error with the variance
    `residual`, where v is what its latents differ by from their expectation.
    """

    score: Array  # X' alpha
    information: Array  # X' V^-1 X
    precision: Array  # of v
    log_determinant: Array  # of that
    mean: Array
    moves: Array
    slopes: Array
    residual: Array


def is_up_to(block: Block, ends: Array | float) -> Array:
    ends = np.broadcast_to(ends + 1e-12 * np.abs(ends), block.n_subjects)  # units convert inexactly
    return block.time <= np.repeat(ends, block.counts)


def up_to(block: Block, ends: Array | float) -> Block:
    """Without what was recorded after each subject's end."""
    return block.keep(is_up_to(block, ends))


def summaries(shapes: Shapes, domain: Domain, blocks: Sequence[Block]) -> tuple[Summary, Array]:
    """Also the features' means given the covariates alone."""
    features, count = shapes.features, blocks[0].n_subjects
    model = getattr(features.model, "unrefined", features.model)
    found = model.curves_of(domain, blocks, True)
    for each in found:
        each.is_refined = False
    score, information, explained = _conditioned(shapes, found)
    means, priors = [], []
    for f, (v, splines) in enumerate(features.splines):
        curves, fitted = found[v], features.fits[v]
        prior = fitted.estimate.curves[:, 0] + curves.terms @ fitted.effect_curves.T
        mean, prior = (
            curves.with_changes(each @ splines.T, features.times, splines)
            for each in (curves.smooth, prior)
        )
        if f < len(found) and curves.is_rough:
            mean += curves.rough_on(features.times)
        means.append(mean)
        priors.append(prior)
    variance = None
    if features.serial:
        slopes = features.on_states[len(found) * len(features.times) :]
        latent = features.model.latent_covariances(found)[1]
        values = [each.variance_on(features.times) for each in found]
        variance = np.hstack([*values, (slopes @ latent * slopes).sum(axis=2)])
    moves = np.subtract(shapes.on_features.T, explained, out=explained)
    whole = _standardised(shapes, score, information, np.hstack(means), moves, variance)
    return whole, np.broadcast_to(np.hstack(priors), (count, moves.shape[2]))


def _conditioned(shapes: Shapes, found: Curves) -> tuple[Array, Array, Array]:
    """X' alpha, X' V^-1 X, and the features that would be expected if X were the values."""
    from soapxr._kernels.dense import cross

    features, times = shapes.features, shapes.features.times
    posterior: Any = found[0].whole if features.multivariate else found[0].posterior  # type: ignore[attr-defined]
    if features.multivariate:
        rows, offsets = posterior.rows, posterior.offsets
        X = np.empty((len(rows.time), shapes.on_features.shape[1]))
        for v in range(len(found)):
            X[rows.variable == v] = shapes.at(v, rows.time[rows.variable == v])
    else:
        X, offsets = shapes.at(0, posterior.block.time), posterior.block.offsets
    solved, latent = posterior.solved_with_latents(X)
    flat = latent.swapaxes(1, 2).reshape(-1, latent.shape[1])
    explained = (flat @ features.on_states.T).reshape(len(latent), X.shape[1], -1)
    for v, j in np.ndindex(len(found) * features.serial, X.shape[1]):
        own = (v, times, solved[:, j]) if features.multivariate else (times, solved[:, j])
        serial = posterior.decayed_on(*own) if features.multivariate else posterior.serial_on(*own)
        explained[:, j, v * len(times) : (v + 1) * len(times)] += serial
    score = cross(offsets, X, posterior.alpha[:, None])[:, :, 0]
    return score, cross(offsets, X, solved), explained


def _standardised(
    shapes: Shapes,
    score: Array,
    information: Array,
    mean: Array,
    moves: Array,
    variance: Array | None,
) -> Summary:
    from soapxr._kernels.dense import invert, lower_roots

    size, count = shapes.size, len(shapes.features.times)
    centre, unit = (np.repeat(each, count) for each in shapes.latents[1:3])
    precision = (1 + LEAST_VARIANCE) * np.eye(size) - information[:, :size, :size]
    # Interpolating the shapes can cost very precise records their last digits.
    if (lost := ~np.einsum("ijj->ij", lower_roots(precision)).all(axis=1)).any():
        values, axes = np.linalg.eigh(precision[lost])
        precision[lost] = axes * np.maximum(abs(values), 1e-6)[:, None] @ axes.swapaxes(1, 2)
    log_determinant = -invert(precision)
    moves /= unit
    slopes, residual = precision @ moves[:, :size], np.zeros(mean.shape)
    if variance is not None:
        explained = np.einsum("ijk,ijk->ik", slopes, moves[:, :size])
        residual = np.maximum(variance / unit**2 - explained, 0)
    return Summary(
        score,
        information,
        precision,
        log_determinant,
        (mean - centre) / unit,
        moves,
        slopes,
        residual,
    )
