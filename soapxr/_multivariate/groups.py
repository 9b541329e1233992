"""The groups that get their own covariance when variables are fitted together."""

from collections.abc import Sequence
from itertools import combinations
from math import prod

import numpy as np

from soapxr._core.block import Block
from soapxr._core.posterior import posterior_of
from soapxr._core.specification import Specification
from soapxr._covariates.design import Design
from soapxr._covariates.groups import cells_of, dividing
from soapxr._estimation.variances.score_tests import between_groups
from soapxr._multivariate.parameters import MOST_CELLS, Dictionary

SIGNIFICANCE = 0.02  # for all covariates and pairs together
LEAST_LOSS = 0.005  # of deviance for each subject


def with_shared_cells(
    dictionaries: list[Dictionary], design: Design, more: list[str]
) -> list[Dictionary]:
    """Those of any variable, crossed with as many `more` covariates as there is room for."""
    sizes = {name: len(levels) for name, levels in dividing(design).items()}
    own = [each.spec.variances.cells.names if each.spec.variances else () for each in dictionaries]
    names = list(dict.fromkeys(name for each in own for name in each))
    for name in (name for name in more if name not in names):
        names += [name] * (prod(sizes[each] for each in [*names, name]) <= MOST_CELLS)
    if not 1 < (count := prod(sizes[name] for name in names)) <= MOST_CELLS:
        return dictionaries
    levels, found = dict(zip(names, np.indices([sizes[n] for n in names]), strict=True)), []
    for each, known in zip(dictionaries, own, strict=True):
        parents = np.zeros(count, int)
        for name in known:
            parents = parents * sizes[name] + levels[name].ravel()
        found.append(each.divided(cells_of(design, names), parents))
    return found


def unequally_correlated(
    specs: list[Specification], sample: Sequence[Block], design: Design
) -> list[str]:
    """The covariates whose groups differ in the covariance of two variables' z, clearest first."""
    if not (names := list(dividing(design))):
        return []
    weights, scores = sample[0].weights / sample[0].weights.mean(), []
    for spec, block in zip(specs, sample, strict=True):
        posterior = posterior_of(spec, block)
        s, W = posterior.against(posterior.columns[:, 1:].copy())
        scores.append((s, W.mean(axis=0)))
    p_values, pairs = dict.fromkeys(names, 1.0), list(combinations(scores, 2))
    for (s, W), (t, V) in pairs:
        gradients = (s[:, :, None] * t[:, None]).reshape(len(s), -1) * weights[:, None]
        for name in names:
            codes = cells_of(design, [name]).of(sample[0])
            p_value, _, loss = between_groups(codes, gradients, np.kron(W, V), weights)
            p_values[name] = min(p_values[name], p_value if loss > LEAST_LOSS else 1)
    least = SIGNIFICANCE / len(names) / len(pairs)
    return sorted((name for name in names if p_values[name] < least), key=p_values.__getitem__)
