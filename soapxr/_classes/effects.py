"""Which covariates and predictors have effects on the curves within a class."""

from collections.abc import Callable

import numpy as np
from scipy import special

from soapxr._classes.likelihood import MixtureFit, SumsOf, information, likelihood_of
from soapxr._classes.mixture import Mixture
from soapxr._classes.predictors import Predictors
from soapxr._core.algebra import solve
from soapxr._types import Array

# A contrast keeps the model's effect if the cohort has little of its variance in the fitted one,
# and that amounts to only a few subjects.
LEAST_VARIANCE, FEWEST = 0.1, 20
SIGNIFICANCE = 0.05  # a direct effect that is missed costs more than one that is not needed


def estimable(products: Array, count: int, n_subjects: int) -> Array:
    """(contrast, term): the combinations of the first `count` terms that vary in this cohort.

    `products` has the weighted sums of products of (1, terms).
    """
    moments = products[: count + 1, : count + 1] / products[0, 0]
    variances, axes = np.linalg.eigh(moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]))
    varies = variances > min(LEAST_VARIANCE, FEWEST / n_subjects)
    contrasts = np.eye(count) if varies.all() else axes.T[varies]
    return np.pad(contrasts, [(0, 0), (0, len(products) - 1 - count)])


def with_direct_effects(
    found: MixtureFit,
    others: Predictors,
    sums_of: SumsOf,
    refit: Callable[[Mixture], MixtureFit],
) -> tuple[MixtureFit, list[str]]:
    """Add the effects of those `others` that a score test calls for, the clearest first.

    A predictor's own effect on the curves would otherwise pass for an effect on the class.
    """
    assert found.mixture.contrasts is not None
    rows = np.eye(found.mixture.contrasts.shape[1])[list(others.columns)]
    pairs = zip(others.design.names, others.design.term_ranges, strict=True)
    left, names = {name: rows[own.start - 1 : own.stop - 1] for name, own in pairs}, []
    while left:
        p_values = _score_tests(found.mixture, list(left.values()), sums_of)
        if p_values.min() > SIGNIFICANCE:
            break
        names.append(list(left)[p_values.argmin()])
        found = refit(found.mixture.with_effects(left.pop(names[-1])))
    return found, names


def _score_tests(mixture: Mixture, candidates: list[Array], sums_of: SumsOf) -> Array:
    """The p value of each candidate's contrasts, from one pass."""
    full, size = mixture.with_effects(np.vstack(candidates)), mixture.means.shape[1]
    sums = sums_of(full)
    gradient, hessian = (
        likelihood_of(sums_of, full).gradient(full.vector, sums),
        information(full, sums),
    )
    counts = [size * len(each) for each in candidates]
    owners = np.full(len(hessian), -1)
    owners[mixture.layout.effects.stop : full.layout.effects.stop] = np.repeat(
        np.arange(len(counts)), counts
    )
    free = (np.isin(owners, [-1, k]) for k in range(-1, len(counts)))
    base, *gains = (gradient[k] @ solve(hessian[np.ix_(k, k)], gradient[k]) for k in free)
    return np.asarray(special.chdtrc(counts, np.maximum(np.array(gains) - base, 0)))
