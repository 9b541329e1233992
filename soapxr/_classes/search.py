"""The number of latent classes, and a good optimum for it, found on a sample."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from soapxr._classes.mixture import ClassPosterior, Mixture, mixture_sums
from soapxr._classes.optimiser import OptimiserResult, maximise
from soapxr._classes.statistics import SufficientStatistics
from soapxr._types import Array

SCOUTS, START_PASSES = 1500, 6  # so many subjects and steps are enough to rank the starts
PASSES, TOLERANCE = 60, 0.3  # the tolerance is in standard errors, which is enough for BIC
RANDOM_STARTS = 3  # for classes that no split of the present ones comes near
LEAST_SHARE, FEWEST = 0.01, 5  # an automatic class is more than a handful of odd subjects


def bic(found: OptimiserResult) -> float:
    return float(np.log(found.sums.weight) * len(found.gradient) - 2 * found.sums.likelihood)


def is_sizeable(found: OptimiserResult) -> bool:
    least = found.mixture.shares.min()
    return len(found.mixture.shares) == 1 or least >= max(LEAST_SHARE, FEWEST / found.sums.weight)


def best_of(tried: list[OptimiserResult]) -> OptimiserResult:
    return min(filter(is_sizeable, tried), key=bic)


def search(
    sample: SufficientStatistics, most: int, automatic: bool, seed: int
) -> list[OptimiserResult]:
    """A fit for one class, two classes and so on: up to `most`, or while BIC improves."""
    rng, few = np.random.default_rng(seed), sample.take(slice(SCOUTS))
    over_all, over_few = (partial(mixture_sums, statistics=each) for each in (sample, few))
    tried = [maximise(over_all, Mixture.single(len(sample.gram) - 1), PASSES, TOLERANCE)]
    while len(tried) < most and (not automatic or best_of(tried) is tried[-1]):
        starts = _starts(tried[-1].mixture, few, rng)
        found = [maximise(over_few, start, START_PASSES, 1.0) for start in starts]
        best = max(found, key=lambda each: each.objective)
        tried.append(maximise(over_all, best.mixture, PASSES, TOLERANCE))
    return tried


def _starts(
    mixture: Mixture, sample: SufficientStatistics, rng: np.random.Generator
) -> Iterator[Mixture]:
    """With one class more: each class split along its most skewed direction, and k-means."""
    posterior = ClassPosterior(mixture, sample)
    own = posterior.own + mixture.means[..., None]
    scores = np.einsum("kn,kin->ni", posterior.responsibilities, own)
    labels, count = posterior.responsibilities.argmax(axis=0), len(mixture.shares)
    for k in range(count):
        if len(members := np.flatnonzero(labels == k)) > 3:
            split = labels.copy()
            split[members[_upper_part(_most_skewed(posterior.own[k].T[members]))]] = count
            yield _from_labels(mixture, scores, split, count + 1)
    white = _whitened(scores)
    for _ in range(RANDOM_STARTS):
        yield _from_labels(mixture, scores, _partition(white, count + 1, rng), count + 1)


def _whitened(scores: Array) -> Array:
    centred = scores - scores.mean(axis=0)
    spread, axes = np.linalg.eigh(centred.T @ centred / len(scores))
    return np.asarray(centred @ axes / np.sqrt(spread + 0.01 * spread[-1] + 1e-12))


def _most_skewed(scores: Array) -> Array:
    """The projections on the most skewed direction. Extreme subjects have a bounded say in it."""
    white = _whitened(scores)
    squares = np.minimum(np.square(white).sum(axis=1), 10 * white.shape[1])
    return np.asarray(white @ (squares @ white))


def _upper_part(numbers: Array) -> Array:
    """Of the cut into two that leaves the least spread."""
    order, below = np.argsort(numbers), np.arange(1, len(numbers))
    sums = np.cumsum(numbers[order] - numbers.mean())[:-1]
    return order[np.argmax(sums**2 / below / (len(numbers) - below)) + 1 :]


def _partition(points: Array, count: int, rng: np.random.Generator) -> Array:
    """A few rounds of k-means from random subjects."""
    centres = points[rng.choice(len(points), count, replace=len(points) < count)]
    for _ in range(5):
        labels = np.argmin(np.square(centres).sum(axis=1) - 2 * points @ centres.T, axis=1)
        centres = _group_means(points, labels, count)
    return np.asarray(labels)


def _group_means(points: Array, labels: Array, count: int) -> Array:
    members = labels == np.arange(count)[:, None]
    return np.asarray(members @ points / np.maximum(members.sum(axis=1), 1)[:, None])


def _from_labels(like: Mixture, scores: Array, labels: Array, count: int) -> Mixture:
    means, sizes = _group_means(scores, labels, count), np.bincount(labels, minlength=count) + 1
    within = scores - means[labels]
    root = np.linalg.cholesky(within.T @ within / len(scores) + 0.03 * np.eye(len(like.root)))
    return like._replace(shares=sizes / sizes.sum(), means=means, root=root)
