"""Starting values for a mixture with one class more."""

from collections.abc import Iterator

import numpy as np

from soapxr._classes.mixture import ClassPosterior, Mixture
from soapxr._classes.predictors import Predictors
from soapxr._classes.statistics import SufficientStatistics
from soapxr._types import Array

RANDOM_STARTS = 3  # for classes that no split of the present ones comes near
OUTLYING, SMALL_SHARE = 100, 0.03  # subjects to try as the centre of a small class, and its share
MOST_EVIDENCE = (
    4.0  # a log likelihood ratio; bounded, so that many subjects count for more than one
)
CENTRE_PRECISION, EM_STEPS = 0.05, 5  # for the location of a small class
LIGHT_TAILS = 30.0  # degrees of freedom


def starts(
    mixture: Mixture,
    parts: list[SufficientStatistics],
    spread: str,
    predictors: Predictors,
    effects: Array,
    rng: np.random.Generator,
) -> Iterator[Mixture]:
    """`effects` are the model's own, as scores: they may be nothing but differences of class."""
    posteriors = [ClassPosterior(mixture, part) for part in parts]
    scores = np.hstack([each.scores for each in posteriors]).T
    labels = np.hstack([each.responsibilities for each in posteriors]).argmax(axis=0)
    terms = np.hstack([each.regressors for each in posteriors]).T
    predicting = np.hstack([part.terms[list(predictors.columns)] for part in parts]).T
    adjusted, count = scores - terms @ mixture.effects, mixture.n_groups
    partitions = list(_splits(adjusted - mixture.means[labels], labels, count))
    white = _whitened(adjusted)
    partitions += [_partition(white, count + 1, rng) for _ in range(RANDOM_STARTS)]
    if len(effects):
        unadjusted = scores + terms @ effects
        partitions.append(_partition(_whitened(unadjusted), count + 1, rng))
        leading = np.linalg.svd(unadjusted - unadjusted.mean(axis=0), full_matrices=False)[0][:, 0]
        partitions.append(_slices(leading, count + 1))
    for each in partitions:
        # Standardised terms' means in a class are a cautious guess at their log odds.
        slopes = _group_means(predicting, each, count + 1)
        start = _from_labels(mixture, scores, terms, each, spread)
        yield start._replace(slopes=slopes - slopes.mean(axis=0), predictors=predictors)
    yield _with_outlying_class(mixture, posteriors).with_spread(spread).with_predictors(predictors)


def _with_outlying_class(mixture: Mixture, posteriors: list[ClassPosterior]) -> Mixture:
    """A further class about one of the subjects that the present ones fit worst.

    Heavy tails can absorb a small class. Its members' posterior scores are then shrunk towards
    everyone else's, so this start works from the residuals, and makes the tails light again.
    """
    pairs = zip(*(each.residuals() for each in posteriors), strict=True)
    alpha, precision = (np.concatenate(each, axis=-1).T for each in pairs)
    ridge = CENTRE_PRECISION * np.eye(alpha.shape[1])
    own = np.linalg.solve(precision + ridge, alpha[..., None])[..., 0]
    worst = np.argsort(-(own * alpha).sum(axis=1))[:OUTLYING]

    def odds_of(shifts: Array, most: float) -> Array:
        products = (shifts[:, None] * shifts[..., None]).reshape(len(shifts), -1)
        evidence = shifts @ alpha.T - products @ precision.reshape(len(alpha), -1).T / 2
        return np.asarray(SMALL_SHARE * np.exp(np.minimum(evidence, most)))

    first = worst[np.log1p(odds_of(own[worst], 2 * MOST_EVIDENCE)).sum(axis=1).argmax()]
    shift = own[first]
    for _ in range(EM_STEPS):
        chances = 1 - 1 / (1 + odds_of(shift[None], 30)[0])
        shift = np.linalg.solve(np.tensordot(chances, precision, 1) + ridge, chances @ alpha)
    parent = np.hstack([each.responsibilities for each in posteriors])[:, first].argmax()
    weights = np.concatenate([each.statistics.weights for each in posteriors])
    share = np.clip(chances @ weights / weights.sum(), 1e-6, 0.5)
    grown = mixture.take(np.r_[: mixture.n_groups, parent])
    return grown._replace(
        shares=np.append(mixture.shares * (1 - share), share),
        means=np.vstack([mixture.means, mixture.means[parent] + shift]),
        df=max(mixture.df, LIGHT_TAILS),
    )


def _splits(residuals: Array, labels: Array, count: int) -> Iterator[Array]:
    """Each class cut along its most skewed direction, and a small class of outlying subjects."""
    for k in range(count):
        if len(members := np.flatnonzero(labels == k)) > 3:
            split = labels.copy()
            split[members[_upper_part(_most_skewed(residuals[members]))]] = count
            yield split
    yield np.where(_small_class(_whitened(residuals)), count, labels)


def _small_class(white: Array) -> Array:
    """The members of the class that gains most, as in greedy EM."""
    squares = np.square(white).sum(axis=1)
    centres = np.argsort(-squares)[:OUTLYING]
    evidence = np.minimum(white[centres] @ white.T - squares[centres, None] / 2, MOST_EVIDENCE)
    odds = SMALL_SHARE * np.exp(evidence)
    return np.asarray(odds[np.log1p(odds).sum(axis=1).argmax()] > 1)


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


def _slices(numbers: Array, count: int) -> Array:
    """The class with most spread is cut in two, until there are so many."""
    labels = np.zeros(len(numbers), np.int64)
    for new in range(1, count):
        left = numbers - _group_means(numbers[:, None], labels, new)[labels, 0]
        if len(members := np.flatnonzero(labels == np.bincount(labels, left**2).argmax())) > 1:
            labels[members[_upper_part(numbers[members])]] = new
    return labels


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


def _from_labels(like: Mixture, scores: Array, terms: Array, labels: Array, spread: str) -> Mixture:
    """By regression of the scores on the labels and the covariates."""
    count, size = like.n_groups + 1, scores.shape[1]
    members = labels[:, None] == np.arange(count)
    design, sizes = np.hstack([members, terms]), members.sum(axis=0) + 1
    ridge = np.diag(np.where(np.arange(design.shape[1]) < count, 1e-6, 1))
    fitted = np.linalg.solve(design.T @ design + ridge, design.T @ scores)
    left = scores - design @ fitted
    own = np.array([left[each].T @ left[each] for each in members.T])
    pooled = own.sum(axis=0) / len(scores)
    within = (own + size * pooled) / (sizes - 1 + size)[:, None, None] + 0.03 * np.eye(size)
    return like._replace(
        shares=sizes / sizes.sum(),
        means=fitted[:count],
        effects=fitted[count:],
    ).with_spread(spread, within)
