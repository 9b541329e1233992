"""Each subject's cumulative incidence from a landmark on, for one block."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from soapxr._core.block import Block
from soapxr._estimation.fitted import VariableFit
from soapxr._outliers.detector import Reason
from soapxr._prediction.domain import Domain
from soapxr._survival.features import Shapes
from soapxr._survival.fit import JointFit
from soapxr._survival.likelihood import Posterior, Subjects, exposure_of, normal_points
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
) -> Array:
    """(subject, bound * end * cause). The bounds are the estimate, and with a level two more."""
    edges, results = fit.latents.edges, []
    windows = exposure_of(edges, landmark, ends)
    used = np.flatnonzero(windows.any(axis=0))
    for own, places, run in runs(shapes, blocks, DRAWS * len(used) * len(fit.outcome.causes) // 4):
        outcome, known = np.asarray(run[0].outcome), [known_at(block, landmark) for block in run]
        exposure = exposure_of(
            edges, start_of(shapes, outcome[:, ENTRY]), 0 * outcome[:, 0] + landmark
        )
        summary = summaries(own, domain, known)[0]
        subjects = Subjects(summary, outcome[:, TERMS], exposure, np.full(len(outcome), -1))
        found = _of_run(
            fit, Posterior(fit.parameters, fit.splines, subjects), used, windows[:, used], level
        )
        if known[0].records is not None:
            found[known[0].records.counts == 0] = np.nan
        results.append((places, found))
    order, parts = zip(*results, strict=True)
    return np.asarray(np.vstack(parts)[np.argsort(np.concatenate(order))])


def _of_run(
    fit: JointFit, posterior: Posterior, used: Array, windows: Array, level: float | None
) -> Array:
    from soapxr._kernels.dense import lower_roots

    (count, size), causes = posterior.mean.shape, len(fit.outcome.causes)
    hazard = sum(each.size for each in fit.parameters[:3])
    normals = normal_points(DRAWS, size + hazard)
    latents = posterior.mean[:, None] + normals[:, :size] @ lower_roots(
        posterior.covariance
    ).swapaxes(1, 2)
    cells = (used[:, None] * causes + np.arange(causes)).ravel()
    eta = posterior.eta[:, None, cells] + latents @ posterior.a[:, :, cells]
    eta = eta.reshape(count, DRAWS, len(used), causes)
    bounds = [_incidence(eta, windows).mean(axis=1)]
    if level is not None:
        root = np.linalg.cholesky(fit.covariance[:hazard, :hazard] + 1e-12 * np.eye(hazard))
        errors = np.split(
            normals[:, size:] @ root.T, np.cumsum([e.size for e in fit.parameters[:2]]), axis=1
        )
        association, direct, baseline = (
            e.reshape(DRAWS, causes, e.shape[1] // causes) for e in errors
        )
        slopes = posterior.slopes[..., used].reshape(count, size, -1)
        features = (latents @ slopes).reshape(count, DRAWS, -1, len(used)) + posterior.features[
            :, None
        ][..., used]
        eta += features.swapaxes(2, 3) @ association.swapaxes(1, 2) + (
            baseline @ fit.splines[used].T
        ).swapaxes(1, 2)
        eta += np.einsum("it,dct->idc", posterior.subjects.terms[:, : direct.shape[2]], direct)[
            :, :, None
        ]
        lower, upper = np.quantile(
            _incidence(eta, windows), [(1 - level) / 2, (1 + level) / 2], axis=1
        )
        bounds += [np.minimum(lower, bounds[0]), np.maximum(upper, bounds[0])]
    return np.stack(bounds, axis=1).reshape(count, -1)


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
