"""Each subject as the few numbers that a scan needs, under the model without any variant."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special, stats

from soapxr._core.block import Block
from soapxr._core.observations import needs_sites
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._covariates.sums import regressors
from soapxr._estimation.fitted import VariableFit
from soapxr._scan.saddlepoint import JointTails, Tails
from soapxr._types import Array

SHAPES = 8  # of an effect: a level, a slope and local bumps
LEVEL, SLOPE, NOISE = range(3)  # the first scores; those of the test of any effect follow
# The columns of `reduced`. The regressors follow them.
_COUNT, _SITED, _WEIGHT, _CLUSTER, _SQUARES, _EXPECTED, _SENSITIVITY = range(7)
_ENDS = np.cumsum([7, 4, SHAPES, SHAPES**2]).tolist()


def width_of(fitted: VariableFit) -> int:
    return int(_ENDS[-1]) + 1 + len(fitted.design.terms)


def reduced(fitted: VariableFit, block: Block) -> Array:
    """By subject: gradients and information for the shapes, and what it says of its noise."""
    spec, basis = fitted.specification, fitted.basis
    block = fitted.preprocess.offset.subtract(fitted.row_filter.for_fitting(block))
    knots = np.interp(np.linspace(0, 1, SHAPES), np.linspace(0, 1, len(basis.knots)), basis.knots)
    bumps = (np.interp(block.time, knots, each) for each in np.eye(SHAPES)[1:-1])
    line = (block.time.clip(*fitted.domain) - basis.extent[0]) / basis.length
    shapes = np.column_stack([np.ones(len(line)), line, *bumps])
    posterior = posterior_of(spec, block)
    gradient, information = posterior.against(shapes)
    planned = information[:, :2, :2]
    if needs_sites(block):  # whose information depends on the values
        planned = posterior_of(spec, replace(block, columns={})).against(shapes[:, :2].copy())[1]
    cluster = np.arange(block.n_subjects) * np.nan if block.cluster is None else block.cluster
    first = block.counts, block.by_subject(1.0 * (block.sides != 0)), block.weights, cluster
    noise = _about_own_level(posterior)
    matrices = planned.reshape(-1, 4), gradient, information.reshape(-1, SHAPES**2)
    return np.column_stack([*first, *noise, *matrices, regressors(block)])


def _about_own_level(posterior: SubjectPosterior) -> tuple[Array, Array, Array]:
    """The residuals' squares, their expectation, and its slope in the log of the noise.

    The subject's level is taken as unknown, so that a shift of it leaves no trace.
    """
    block, total = posterior.block, posterior.block.by_subject
    solved, z = (
        each[..., 0] for each in posterior.solved_with_latents(np.ones((len(block.time), 1)))
    )
    left = 1 - np.einsum("ij,ij->i", posterior.columns[:, 1:], z[block.owners])
    information = total(solved) + 1e-300
    shift, share = (
        (total(posterior.alpha) / information)[block.owners],
        total(solved * left) / information,
    )
    squares = total((posterior.alpha - shift * solved) * (posterior.left - shift * left))
    used = posterior.variance @ posterior.gram[:, 1:, 1:]
    expected = block.counts - np.einsum("ijj->i", used)
    slope = 2 * expected - block.counts + np.einsum("ijk,ikj->i", used, used) + share**2
    slope -= 2 * total(left * posterior.whole_solve(left[:, None])[:, 0]) / information
    return tuple(
        np.where(block.counts > 1, x.clip(0), 0) for x in (squares, expected - share, slope)
    )  # type: ignore[return-value]


def usable(rows: Array) -> Array:
    return np.asarray(
        (rows[:, _COUNT] > 0)
        & (rows[:, _WEIGHT] > 0)
        & np.isfinite(rows[:, _ENDS[0] :]).all(axis=1)
    )


class Null(NamedTuple):
    """By the genotypes' subjects, with zeros for those who are not matched."""

    linear: Array  # (subject, column): 1, the scores, and what gives a variant's regression
    regressors: Array
    # (subject, column): the information of the first three scores and of level with slope; their
    # squares likewise; their variances likewise; and the variances of the other scores.
    quadratic: Array
    unmatched: Array
    tails: list[Tails]  # of the first three
    joint: JointTails  # of the others
    mean_squares: Array  # by score
    kurtosis: Array
    clusters: sparse.csr_array | None  # (cluster, subject), in standard deviations of the level
    correlations: Array  # by score, within a cluster
    units: Array  # of the first three, or NaN where a test does not apply

    @classmethod
    def of(cls, fitted: VariableFit, rows: Array, places: Array, count: int) -> Null:
        """`rows` of `reduced` belong to these `places` among `count` subjects."""
        _, planned, gradient, information, x = np.split(rows, _ENDS, axis=1)
        weight, x = rows[:, _WEIGHT], linalg.orth(x, 1e-9) * len(x) ** 0.5
        information = information.reshape(-1, SHAPES, SHAPES) * weight[:, None, None]
        scores = _adjusted(gradient * weight[:, None], information, x)
        shapes = _spherical(scores, information.sum(axis=0), x)

        turn, seen = _centred(information[:, :2, :2])
        line, planned = scores[:, :2] @ turn, _centred(planned.reshape(-1, 2, 2), weight)[1]
        sensitivity = weight * rows[:, _SENSITIVITY]
        noise = _adjusted(_excess(rows)[:, None], sensitivity[:, None, None], x)
        scores = np.hstack([line, noise, shapes])

        sizes = np.column_stack([planned[:, 0, 0], planned[:, 1, 1], rows[:, _SENSITIVITY]]).clip(0)
        rho = planned[:, 0, 1] / np.sqrt(sizes[:, LEVEL] * sizes[:, SLOPE] + 1e-300)
        known = sizes * weight[:, None]
        if sited := rows[:, _SITED].any():
            known[:, :2] = np.transpose(
                [_expected(seen[:, k, k].clip(0), known[:, k], x) for k in (0, 1)]
            )
        guides = (
            np.column_stack([sizes, *[sizes[:, LEVEL]] * shapes.shape[1]]) * weight[:, None] ** 2
        )
        variances = np.transpose(
            [_expected(u**2, guide, x) for u, guide in zip(scores.T, guides.T, strict=True)]
        )

        spare = len(x) / (len(x) - x.shape[1])  # for what the covariates took from the scores
        variances *= spare

        def with_cross(own: Array) -> Array:
            return np.column_stack(
                [own[:, :3], rho * np.sqrt(own[:, LEVEL] * own[:, SLOPE]), own[:, 3:]]
            )

        def placed(*columns: Array) -> Array:
            whole = np.zeros((count, (own := np.column_stack(columns)).shape[1]), np.float32)
            whole[places] = own
            return whole

        weighted = x * known[:, [LEVEL]]
        solver = np.linalg.lstsq(x.T @ weighted, weighted.T)[0].T
        squares = scores[:, :3] ** 2, line.prod(axis=1)
        applies = [
            True,
            known[:, SLOPE].sum() > 1e-9 * known[:, LEVEL].sum(),
            not sited and sensitivity.any(),
        ]
        units = np.array([fitted.basis.scale, fitted.basis.scale / fitted.basis.length, 1])
        standard = scores / np.sqrt(variances + 1e-300)
        clusters, correlations = _clustered(
            rows[:, _CLUSTER], standard, variances[:, LEVEL], places, count
        )
        return cls(
            placed(np.ones(len(x)), scores, solver),
            placed(x),
            placed(with_cross(known), *squares, with_cross(variances)),
            np.setdiff1d(np.arange(count), places),
            list(map(Tails.of, scores.T[:3])),
            JointTails.of(shapes),
            mean_squares := spare * np.square(scores).mean(axis=0),
            (scores**4).mean(axis=0) / (mean_squares**2 + 1e-300),
            clusters,
            correlations,
            np.where(np.array(applies), units, np.nan),
        )


def _excess(rows: Array) -> Array:
    """Of the residuals' squares. The few largest are cut back, or one subject would decide."""
    weight, squares, expected = rows[:, [_WEIGHT, _SQUARES, _EXPECTED]].T
    squares = np.minimum(squares, np.quantile(squares, 1 - min(10 / len(rows), 0.01)))
    return np.asarray(
        weight * (squares * (weight @ expected) / (weight @ squares + 1e-300) - expected)
    )


def _centred(information: Array, weight: Array | None = None) -> tuple[Array, Array]:
    """About the time at which the level and the slope are uncorrelated; and the change to it."""
    total = np.average(information, 0, weight)
    turn = np.array([[1, -total[0, 1] / total[0, 0]], [0, 1]])
    return turn, turn.T @ information @ turn


def _adjusted(scores: Array, information: Array, x: Array) -> Array:
    """After a step of generalised least squares, in which each covariate may have every shape."""
    (count, size), terms = scores.shape, x.shape[1]
    normal = np.array([(x.T * each) @ information.reshape(count, -1) for each in x.T])
    normal = normal.reshape(terms, terms, size, size).swapaxes(1, 2).reshape(terms * size, -1)
    step = np.linalg.lstsq(normal, (x.T @ scores).ravel(), 1e-10)[0].reshape(terms, size)
    return np.asarray(scores - np.einsum("ijk,ik->ij", information, x @ step))


def _spherical(scores: Array, information: Array, x: Array) -> Array:
    """Uncorrelated, and with no longer a tail than normal ones, so that no one subject decides."""
    shown, axes = linalg.eigh(information)
    scores = scores @ axes[:, shown > 1e-4 * shown.max() * min(1, 1e3 / len(x))]
    for last in (False, False, True):
        scores = scores - x @ (x.T @ scores) / len(x)
        spreads, axes = linalg.eigh(scores.T @ scores / len(x))
        scores = scores @ (axes / np.sqrt(np.maximum(spreads, 1e-12 * spreads.max())))
        if not last:
            radii = np.square(scores).sum(axis=1)
            normal = special.chdtri(
                scores.shape[1], np.minimum(stats.rankdata(-radii) / (len(x) + 1), 0.2)
            )
            scores *= np.sqrt(np.minimum(normal / (radii + 1e-300), 1))[:, None]
    return scores


def _expected(values: Array, guide: Array, x: Array) -> Array:
    """By Poisson regression on the covariates and on the log of what the model would expect."""
    if not (values.any() and guide.any()):
        return np.zeros(len(values))
    logs = np.log(guide / guide.mean() + 1e-3)
    x, mean = np.column_stack([x, logs - logs.mean()]), values.mean()
    fitted = np.exp(logs) / np.exp(logs).mean()
    # A ridge of about one noisy subject keeps a small group from a variance of zero.
    ridge, step = (
        np.square(values / mean - fitted).mean() * np.eye(x.shape[1]),
        np.zeros(x.shape[1]),
    )
    for _ in range(12):
        change = np.linalg.lstsq(
            x.T * fitted @ x + ridge, x.T @ (values / mean - fitted) - ridge @ step
        )[0]
        change /= max(longest := abs(x @ change).max(), 1)
        step, fitted = step + change, fitted * np.exp(x @ change)
        if longest < 0.01:
            break
    return np.asarray(fitted * mean / fitted.mean())


def _clustered(
    keys: Array, standard: Array, variances: Array, places: Array, count: int
) -> tuple[sparse.csr_array | None, Array]:
    labels, own = np.unique(keys, return_inverse=True)
    if np.isnan(keys).any() or len(labels) == len(keys):
        return None, np.zeros(standard.shape[1])
    sums, sizes = np.array([np.bincount(own, each) for each in standard.T]), np.bincount(own)
    pairs = np.square(sums).sum(axis=1) - np.square(standard).sum(axis=0)
    cells = np.sqrt(variances).astype(np.float32), (own, places)
    return sparse.csr_array(cells, (len(labels), count)), np.clip(
        pairs / (sizes @ (sizes - 1)), 0, 1
    )
