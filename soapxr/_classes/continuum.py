"""Whether groups could be one continuous population, which is skewed or lies along a curve."""

from functools import partial

import numpy as np
from scipy import linalg, special

from soapxr._classes.likelihood import maximise
from soapxr._classes.mixture import ClassPosterior, Mixture, mixture_sums
from soapxr._classes.predictors import Predictors
from soapxr._classes.statistics import SufficientStatistics
from soapxr._types import Array

CLEAR_DIP = 0.5  # of the lower peak's density
MOST_OF_THE_GAIN = 0.85
LOG_SPREADS, NODES = (0.6, 1.2), np.linspace(-2.25, 3.25, 23)
CURVE_DEGREE, CURVE_NODES = 3, np.linspace(-2.75, 2.75, 23)
PASSES = 12


def may_be_continuous(groups: Mixture, single: Mixture, sample: list[SufficientStatistics]) -> bool:
    """If they have no clear gap between them, or one skewed or curved group fits about as well."""
    if _shallowest_dip(groups) > CLEAR_DIP:
        return True
    groups = groups.with_predictors(Predictors())
    best, least = (mixture_sums(each, sample).likelihood for each in (groups, single))
    enough = least + MOST_OF_THE_GAIN * (best - least)
    if any(_skewed_likelihood(groups, sample, spread) > enough for spread in LOG_SPREADS):
        return True
    # A curve can come near real classes too, so it has to beat them by BIC.
    extra = single.n_parameters + CURVE_DEGREE * single.means.size - groups.n_parameters
    goal = best + extra * np.log(sum(part.weights.sum() for part in sample)) / 2
    return bool(_curved_likelihood(groups, sample, goal) > goal)


def _shallowest_dip(mixture: Mixture) -> float:
    """The scores' least density on the way between two groups, over that at the lower end.

    The way is the ridgeline (Ray and Lindsay, 2005), which bends where the spreads differ.
    """
    means, df, steps = mixture.means, mixture.df, np.linspace(0, 1, 41)[:, None]
    first, second = np.triu_indices(mixture.n_groups, 1)
    precisions, along = np.linalg.inv(mixture.within), steps[..., None]
    targets = precisions @ means[..., None]
    ways = np.linalg.solve(
        (1 - along) * precisions[first, None] + along * precisions[second, None],
        (1 - along) * targets[first, None] + along * targets[second, None],
    )[..., 0]
    apart = ways[:, :, None] - means
    squares = np.einsum("pski,kij,pskj->psk", apart, precisions, apart)
    logs = np.log(mixture.shares) - np.linalg.slogdet(mixture.within)[1] / 2
    logs = logs - (df + means.shape[1]) / 2 * np.log1p(squares / df)
    density = special.logsumexp(logs, axis=2)
    return float(np.exp(density.min(axis=1) - density[:, [0, -1]].min(axis=1)).max())


def _leading_axis(groups: Mixture) -> tuple[Array, Array, float]:
    """The centre of the groups' means, the direction in which they vary most, and that sd."""
    centre = groups.shares @ groups.means
    _, sizes, axes = np.linalg.svd((groups.means - centre) * np.sqrt(groups.shares)[:, None])
    return centre, axes[0], sizes[0]


def _skewed_likelihood(groups: Mixture, sample: list[SufficientStatistics], spread: float) -> float:
    """Of scores that are log-normal along one direction: many groups, held to a line."""
    shares, places = special.softmax(-(NODES**2) / 2), np.exp(spread * NODES)
    places -= shares @ places
    line = np.column_stack([np.ones(len(NODES)), places / np.sqrt(shares @ places**2)])
    centre, axis, sd = _leading_axis(groups)
    along = axis * sd * np.sign(groups.shares @ ((groups.means - centre) @ axis) ** 3)
    start = groups.with_spread("shared")._replace(shares=shares)
    return _along(start, line, np.array([centre, along]), sample)


def _curved_likelihood(groups: Mixture, sample: list[SufficientStatistics], goal: float) -> float:
    """Of scores that lie about a curve, as they do when subjects differ in timing."""
    posteriors = [ClassPosterior(groups, part) for part in sample]
    scores = np.hstack([each.scores - each.shift for each in posteriors]).T
    _, axis, _ = _leading_axis(groups)
    ranks = (np.argsort(np.argsort(scores @ axis)) + 0.5) / len(scores)
    shapes = _curve_basis(special.ndtri(ranks))
    coefficients = np.linalg.lstsq(shapes, scores)[0]
    left = scores - shapes @ coefficients
    root = np.linalg.cholesky(left.T @ left / len(left) + 0.01 * np.eye(len(axis)))
    shares = special.softmax(-(CURVE_NODES**2) / 2)
    start = groups._replace(shares=shares, roots=root[None], log_scales=np.zeros(0))
    return _along(start, _curve_basis(CURVE_NODES), coefficients, sample, goal)


def _curve_basis(places: Array) -> Array:
    """Bounded, since a very early or late event leaves the observed period."""
    return np.asarray(np.polynomial.legendre.legvander(np.tanh(places / 2), CURVE_DEGREE))


def _along(
    start: Mixture,
    basis: Array,
    coefficients: Array,
    sample: list[SufficientStatistics],
    goal: float = -np.inf,
) -> float:
    """The greatest likelihood with these shares, and with means in the span of `basis`."""
    count, size = len(basis), coefficients.shape[1]
    start = start._replace(means=basis @ coefficients, slopes=np.zeros((count, 0)))
    free = linalg.block_diag(
        np.kron(basis, np.eye(size)),
        np.eye(size * (size + 1) // 2 + start.effects.size),
        np.eye(count)[:, -1:],  # degrees of freedom, but not the shares
    )
    sums_of = partial(mixture_sums, parts=sample)
    return maximise(sums_of, start, PASSES, 1.0, free, goal).sums.likelihood
