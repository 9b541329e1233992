"""Censored values enter the classes as weighted imputations: see docs/methods/classes.md.

Normal sites would not do. They depend on the subject's prior, which is what the classes change, and
they give the same scores to all subjects whose values are all censored.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from soapxr._core.block import ADDED_NOISE, Block
from soapxr._core.pseudorandom import scramble
from soapxr._types import Array

FITTING_DRAWS, MEMBERSHIP_DRAWS = 32, 256
WIDENING = 1.5  # of the scores' variance in the proposal, so that it covers outlying classes
MOST_IMPUTED = 64  # for one subject, as the cost is cubic; its other censored values stay sites


class Imputed(NamedTuple):
    """Of a subject's residuals r and loadings L, with each draw for its censored values."""

    square: Array  # (draw, subject): r' R^-1 r
    moment: Array  # (draw, loading, subject): L' R^-1 r
    gram: Array  # (loading, loading, subject): L' R^-1 L
    log_density: Array  # (draw, subject), of the proposal, up to a constant for each subject

    @classmethod
    def exact(cls, gram: Array) -> "Imputed":
        """From each subject's [r, L]' R^-1 [r, L], where nothing is censored."""
        gram = np.ascontiguousarray(gram.transpose(1, 2, 0))
        return cls(gram[:1, 0], gram[:1, 1:], gram[1:, 1:], np.zeros(1))


class Solved(Protocol):
    """As in `SubjectPosterior`."""

    gram: Array
    solved: Array

    def solve(self, columns: Array, /) -> Array: ...


def imputed_rows(raw: Block) -> Array:
    """Counts stay sites: their noise can be so small that each draw would fix the scores."""
    return np.asarray((raw.sides != 0) & (raw.events < 0))


def imputed(
    solved_for: Callable[[Block], Solved],
    unit: float,
    raw: Block,
    sited: Block,
    noisiness: Array,
    keys: Array | None,
    stream: int,
) -> Imputed:
    """Values / `unit` are in the fit's units, and `noisiness` multiplies each subject's R.

    Each variable needs its own `stream`. Without keys, all subjects share their random numbers.
    """
    censored = imputed_rows(raw)
    before = np.cumsum(censored) - censored
    place, total = before - before[raw.offsets[raw.owners]], raw.by_subject(censored)
    chosen = censored & (place % np.ceil(total / MOST_IMPUTED).clip(1)[raw.owners] == 0)
    at_limits = sited.with_values(np.where(chosen, raw.value, sited.value)).with_columns(
        **{ADDED_NOISE: np.where(chosen, 0, sited.added_noise)}
    )
    posterior = solved_for(at_limits)
    gram = posterior.gram.transpose(1, 2, 0) / noisiness
    draws = MEMBERSHIP_DRAWS if keys is None else FITTING_DRAWS
    square, moment = (np.repeat(each[None], draws, axis=0) for each in (gram[0, 0], gram[0, 1:]))
    log_density, counts = np.zeros(square.shape), raw.by_subject(chosen)
    for count in np.unique(counts[counts > 0]).astype(int):
        subjects = np.flatnonzero(counts == count)
        rows = (every := raw.rows_of(subjects))[chosen[every]].reshape(-1, count)
        part = solved_for(at_limits.take(subjects))
        scale = noisiness[subjects, None, None]
        precision = _precision(part, chosen[every], count) / scale
        solved = posterior.solved[rows] / scale  # (subject, row, [r, L])

        # The scores are integrated out. These are the natural parameters given the other values.
        inner = part.gram[:, 1:, 1:] / scale + np.eye(len(gram) - 1) / WIDENING
        gain = np.linalg.solve(inner, solved[:, :, 1:].swapaxes(1, 2)).swapaxes(1, 2)
        shift = (gain @ (part.gram[:, 1:, :1] / scale))[..., 0] - solved[..., 0]
        sites = (sited.value - raw.value)[rows] / unit, sited.added_noise[rows]
        beyond, log_density[:, subjects] = _draw(
            precision - gain @ solved[:, :, 1:].swapaxes(1, 2),
            shift,
            *sites,
            raw.sides[rows],
            raw.widths[rows],
            _uniforms(draws, count, stream, None if keys is None else keys[subjects]),
        )
        linear = beyond @ solved
        moment[..., subjects] += linear[..., 1:].transpose(1, 2, 0)
        square[:, subjects] += (2 * linear[..., 0] + (beyond @ precision * beyond).sum(axis=2)).T
    return Imputed(square, moment, np.ascontiguousarray(gram[1:, 1:]), log_density)


def _precision(posterior: Solved, chosen: Array, count: int) -> Array:
    """(subject, row, row): R^-1 among the chosen rows, of which each subject has `count`."""
    indicators, rows = np.zeros((len(chosen), count)), np.flatnonzero(chosen)
    indicators[rows, np.arange(len(rows)) % count] = 1
    return posterior.solve(indicators)[rows].reshape(-1, count, count)


def _draw(
    precision: Array,
    shift: Array,
    sites: Array,
    added: Array,
    sides: Array,
    widths: Array,
    uniforms: Array,
) -> tuple[Array, Array]:
    """Values (subject, draw, row) measured from their limits, and their log density.

    This is the GHK simulator. Each value is a truncated normal given the earlier ones, and given
    the sites of the later ones, which keeps the importance weights nearly equal.
    """
    count = shift.shape[1]
    covariance = np.linalg.inv(precision + np.eye(count) / added[:, None])
    centre = (covariance @ (shift + sites / added)[..., None])[..., 0]
    root = np.linalg.cholesky((covariance + covariance.swapaxes(1, 2)) / 2)
    normals = np.zeros((len(shift), uniforms.shape[1], count))
    values, log_density = np.zeros(normals.shape), np.zeros(normals.shape[:2])
    for j in range(count):
        mean = centre[:, [j]] + (normals[..., :j] @ root[:, j, :j, None])[..., 0]
        known, side, site = root[:, j, [j]], sides[:, [j]], 1 / added[:, [j]]
        variance = 1 / np.maximum(known**-2 - site, 1e-9 * site)  # without the value's own site
        expected, sd = variance * (mean / known**2 - sites[:, [j]] * site), np.sqrt(variance)
        tail = special.log_ndtr(side * expected / sd)
        error = -side * special.ndtri_exp(tail + np.log(uniforms[..., j]))
        if len(own := np.flatnonzero(widths[:, j])):
            low, high = (np.array([0 * sd[own], widths[own, j, None]]) - expected[own]) / sd[own]
            error[own], tail[own] = _between(
                low, high, uniforms[own if len(uniforms) > 1 else [0], :, j]
            )
        values[..., j] = expected + sd * error
        normals[..., j] = (values[..., j] - mean) / known
        log_density -= error**2 / 2 + tail
    return values, log_density.T


def _between(low: Array, high: Array, uniforms: Array) -> tuple[Array, Array]:
    """Standard normal numbers in an interval, and its log probability."""
    sign = np.where(low + high > 0, -1, 1)  # a lower tail keeps its digits
    start, end = special.log_ndtr(np.sort([sign * low, sign * high], axis=0))
    share = -np.expm1(start - end)
    return sign * special.ndtri_exp(end + np.log1p(-share * uniforms)), end + np.log(share)


@cache
def _sobol(draws: int) -> Array:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(MOST_IMPUTED, scramble=False).random(draws) + 0.5 / draws)


def _uniforms(draws: int, count: int, stream: int, keys: Array | None) -> Array:
    """(subject, draw, row): Sobol points, shifted at random by each subject's key."""
    bits = np.zeros(1, np.uint64) if keys is None else (keys * 2**53).astype(np.uint64)
    shifts = (
        scramble(scramble(bits + np.uint64(stream))[:, None] + np.arange(count, dtype=np.uint64))
        / 2.0**64
    )
    # In another order for each variable, whose draws must be independent of the others'.
    points = np.random.default_rng(stream).permutation(_sobol(draws)[:, :count])
    return np.asarray(((points + shifts[:, None]) % 1).clip(1e-9, 1 - 1e-9))
