"""The tests of a block of variants, which are a few matrix products."""

import numpy as np
from scipy import special

from soapxr._errors import SoapError
from soapxr._scan.saddlepoint import binned
from soapxr._scan.subjects import LEVEL, NOISE, SLOPE, Null
from soapxr._types import Array

TESTS = ["level", "slope", "any", "variability"]
WIDTH = 3 * len(TESTS) + 2  # estimates, errors and logs of p; the mean, and the calls
CELLS, FEWEST = 2**18, 48  # of a tile that stays in the cache, and its variants
BATCH_CELLS = 2**24  # of the variants whose statistics are worked out together
SMALL = 0.02  # a normal p value below this is replaced by the saddlepoint's
RARE = 0.3  # the squared relative error of a sandwich at which a variant is half taken as rare
PRIOR = 0.04  # the variance of the log of a variant's own variance over the pooled one


def scanned(parts: list[Array], null: Null, signed: bool) -> Array:
    """Each part is (variant, some subjects). Unless `signed`, negative cells are missing."""
    step = max(BATCH_CELLS // len(null.linear), FEWEST)
    batches = ([part[k : k + step] for part in parts] for k in range(0, len(parts[0]), step))
    with np.errstate(all="ignore"):  # constant variants
        return np.vstack([np.zeros((0, WIDTH)), *(_tests(each, null, signed) for each in batches)])


def _filled(parts: list[Array], null: Null, signed: bool) -> tuple[Array, Array]:
    """As floats with each variant's mean for a missing call; and its origin, unit and calls."""
    cells = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    about = np.tile([0.0, 1.0, len(null.linear) - len(null.unmatched)], (len(cells), 1))
    whole, missing = cells.dtype.kind != "f", None
    if cells.dtype.kind in "if" and (whole or not signed) and not (low := cells.min()) >= 0:
        if not signed:
            missing = ~(cells >= 0)
        elif cells.itemsize == 1 and cells.max() == 2 and not ((low < cells) & (cells < 0)).any():
            raise SoapError(
                f"x has {low} among 0, 1 and 2. If that is a missing call, pass x.where(x >= 0), "
                "and otherwise x.astype(float)."
            )
    if cells.itemsize > 4:  # single precision would lose a small change in a large number
        few = cells[:, np.flatnonzero(null.linear[:4096, 0])[:64]].astype(float)
        about[:, 0] = np.nan_to_num(np.fmin.reduce(few, axis=1, initial=np.inf), posinf=0)
        spread = np.fmax.reduce(few, axis=1, initial=-np.inf) - about[:, 0]
        about[:, 1] = np.where(spread > 0, spread, 1)
        found = np.subtract(cells, about[:, :1], np.empty_like(cells, np.float32), casting="unsafe")
        found *= (1 / about[:, 1:2]).astype(np.float32)
    else:
        found = cells.astype(np.float32)
    if missing is None and not whole and np.isnan(found.min()):
        missing = np.isnan(found)
    if missing is not None:
        np.copyto(found, 0, where=missing)
        about[:, 2] -= missing.astype(np.float32) @ null.linear[:, 0]
        np.copyto(found, (found @ null.linear[:, 0] / about[:, 2])[:, None], "unsafe", missing)
    return found, about


def _residuals(parts: list[Array], null: Null, signed: bool) -> tuple[Array, Array, Array]:
    """The variants less what the covariates explain; their linear sums; and what `_filled` says."""
    found, about = _filled(parts, null, signed)
    sums = found @ null.linear
    explained = np.empty_like(found)
    found -= np.matmul(sums[:, 1 + len(null.correlations) :], null.regressors.T, out=explained)
    found[:, null.unmatched] = 0
    return found, sums, about


def _sums(parts: list[Array], null: Null, signed: bool) -> tuple[Array, ...]:
    residuals, linear, about = _residuals(parts, null, signed)
    shared = np.zeros(len(linear))
    if null.clusters is not None:
        shared = np.square(null.clusters @ residuals.T).sum(axis=0)
    squares = np.square(residuals)
    higher = np.column_stack([np.einsum("ij,ij->i", squares, x) for x in (residuals, squares)])
    return linear, squares @ null.quadratic, squares @ null.linear[:, 0], higher, shared, about


def _three(sums: Array, turn: Array) -> Array:
    """From the first three and the cross term, with the slope's net of the level."""
    found = sums[:, :3].copy()
    found[:, SLOPE] += turn * (turn * sums[:, LEVEL] - 2 * sums[:, 3])
    return found


def _tests(parts: list[Array], null: Null, signed: bool) -> Array:
    step, count = max(CELLS // len(null.linear), FEWEST), len(null.correlations)
    tiles = (
        _sums([x[k : k + step] for x in parts], null, signed) for k in range(0, len(parts[0]), step)
    )
    linear, quadratic, second, higher, shared, about = (
        np.concatenate(each).astype(float) for each in zip(*tiles, strict=True)
    )
    subjects, scores = len(null.linear) - len(null.unmatched), linear[:, 1 : 1 + count]
    mean, turn = linear[:, 0] / subjects, quadratic[:, 3] / quadratic[:, LEVEL]
    varies = second > 1e-9 * subjects * np.square(linear[:, 1 + count :]).sum(axis=1)
    scores[:, SLOPE] -= turn * scores[:, LEVEL]
    information, own, pooled = (_three(quadratic[:, k:], turn) for k in (0, 4, 8))
    design = 1 + null.correlations * (shared / quadratic[:, 8] - 1)[:, None]
    variance = np.hstack([pooled, quadratic[:, 12:]]) * design
    z = np.where(varies[:, None], scores / np.sqrt(variance), np.nan)
    z[:, :3] += 0 * null.units
    z[information[:, SLOPE] < 1e-6 * quadratic[:, SLOPE], SLOPE] = np.nan  # carriers at one time

    unsure = (
        null.kurtosis * (higher[:, 1] / second**2)[:, None]
    )  # the sandwich's squared relative error
    trust = [1, 1, 0] / (1 + unsure[:, :3] / PRIOR)
    ratio = (1 - trust + trust * own / pooled) * np.maximum(1 - z[:, :3] ** 2 / subjects, 0.1)
    factor = scores[:, NOISE] / information[:, NOISE]
    scores[:, NOISE] = (
        _as_log(factor, second / subjects, higher[:, 0] / subjects) * information[:, NOISE]
    )
    unit = null.units / information / about[:, 1:2] + 0 * z[:, :3]
    found = scores[:, :3] * unit, np.sqrt(variance[:, :3] * ratio) * unit
    # A few carriers of low variance may still have the far scores of anyone.
    lower = np.minimum(variance / (second[:, None] * null.mean_squares), 1)
    logs = _logs(z, z * lower ** (unsure / (unsure + RARE) / 2), parts, null, signed)
    columns = [np.insert(each, 2, np.nan, axis=1) for each in found]
    return np.asarray(
        np.column_stack([*columns, logs, about[:, 0] + about[:, 1] * mean, about[:, 2]])
    )


def _as_log(slope: Array, variance: Array, third: Array) -> Array:
    """From the slope of a variance over its mean, as if the variant took two values."""
    gap = np.sqrt((third / variance) ** 2 + 4 * variance)
    low = (third / variance - gap) / 2
    ends = (np.log(np.maximum(1 + slope * x, 0.01)) for x in (low + gap, low))
    return np.asarray(np.subtract(*ends) / gap)


def _logs(z: Array, far: Array, parts: list[Array], null: Null, signed: bool) -> Array:
    """Of the p values of the `TESTS`. The saddlepoints are at the `far` scores."""
    df, logs = z.shape[1] - 3, np.log(2) + special.log_ndtr(-abs(z[:, :3]))
    whole = _log_tail(np.square(z[:, 3:]).sum(axis=1), df)
    small = (logs := np.column_stack([logs, whole])) < np.log(SMALL)
    rows = np.flatnonzero(small.any(axis=1))
    for group in (rows[k : k + 4 * FEWEST] for k in range(0, len(rows), 4 * FEWEST)):
        tiles = (group[k : k + FEWEST] for k in range(0, len(group), FEWEST))
        counts = np.vstack(
            [binned(_residuals([x[own] for x in parts], null, signed)[0]) for own in tiles]
        )
        for k, tails in enumerate(null.tails):
            own, weights = group[small[group, k]], counts[small[group, k]]
            sides = (tails.normal_scores(weights, sign * far[own, k]) for sign in (1, -1))
            logs[own, k] = np.logaddexp(*(special.log_ndtr(-abs(each)) for each in sides))
        own, weights = group[small[group, 3]], counts[small[group, 3]]
        logs[own, 3] = _log_tail(null.joint.statistics(weights, far[own, 3:]), df)
    return np.asarray(logs[:, [0, 1, 3, 2]])


def _log_tail(statistic: Array, df: int) -> Array:
    """Of chi-squared, by its asymptotic series where the tail underflows."""
    half, shape = statistic / 2, df / 2
    far = (shape - 1) * np.log(half) - half - special.gammaln(shape) + np.log1p((shape - 1) / half)
    return np.asarray(np.where(half > 600, far, np.log(special.chdtrc(df, statistic))))
