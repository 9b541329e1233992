"""How mixtures are compared: BIC, and the least size of a class."""

from collections.abc import Iterable, Sequence

import numpy as np

from soapxr._classes.likelihood import MixtureFit
from soapxr._types import Array

# An automatic class is more than a handful of odd subjects. It has ENOUGH members, or in a small
# sample it has FEWEST that make up LEAST_SHARE.
ENOUGH, FEWEST, LEAST_SHARE = 10, 5, 0.01
DISTINCT = 0.7  # the mean probability of a class among its members


def n_parameters(found: MixtureFit) -> float:
    """For BIC. A distinct class's own parameters count by its design effect, if that is below 1.

    Members with small weights add little to the likelihood, by chance as well as in truth. A class
    that overlaps others gets no discount, because it could fit the noise of their members.
    """
    mixture, (held, squares, sure) = found.mixture, found.sums.moments + 1e-300
    discounts = np.where(sure > DISTINCT * held, np.maximum(1 - squares / held, 0), 0)
    own = mixture.means.shape[1] + 1
    return float(mixture.n_parameters - own * discounts.sum())


def bic(found: MixtureFit) -> float:
    return float(np.log(found.sums.weight) * n_parameters(found) - 2 * found.sums.likelihood)


def too_small(found: MixtureFit) -> Array:
    """For each class."""
    subjects = found.sums.subjects
    rare, members = subjects < LEAST_SHARE * subjects.sum(), subjects.round()
    return np.asarray((members < np.where(rare, ENOUGH, FEWEST)) & (subjects < subjects.max()))


def is_sizeable(found: MixtureFit) -> bool:
    return not too_small(found).any()


def best_of(tried: Iterable[MixtureFit]) -> MixtureFit:
    return min(tried, key=lambda each: (not is_sizeable(each), bic(each)))


def eligible(tried: Sequence[MixtureFit], most: int) -> list[MixtureFit]:
    """The fits without a class that is too small, and with no more classes than the best one keeps.

    A fit that lacks a class for a few odd subjects would otherwise gain by any split that makes
    room for them.
    """
    if (small := too_small(min(tried, key=bic))).any():
        most = min(most, int(np.count_nonzero(~small)))
    return [each for each in tried if each.mixture.n_groups <= most and is_sizeable(each)]
