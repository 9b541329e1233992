"""The last step of a fit with covariates: their effects, from everyone."""

import numpy as np

from soapxr._core.algebra import solve
from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.passes import Reducer
from soapxr._core.penalty import Penalty
from soapxr._covariates.effects import Effects, check_terms, solve_effects
from soapxr._covariates.offset import Offset
from soapxr._covariates.sums import effect_sums

WELL_SAMPLED = 100  # subjects behind every term


def final_effects(
    reduce: Reducer,
    sample: Block,
    offset: Offset,
    penalty: Penalty,
    estimate: Estimate,
    names: list[str],
) -> tuple[Effects, Estimate]:
    """One pass gives them. If the sample hardly saw a term, its standard errors take a second."""
    x, basis, now = np.asarray(sample.terms), offset.basis, np.asarray(offset.curves)
    behind = np.square(x).sum(axis=0) ** 2 / (x**4).sum(axis=0).clip(1e-300)
    rare = behind.min() < WELL_SAMPLED or x.std(axis=0).min() < 0.5
    for _ in range(2 if rare else 1):
        sums = effect_sums(reduce, estimate.specification(basis), now)
        check_terms(sums, names)
        effects, mean_gradient = solve_effects(basis, penalty, sums, now)
        root, C = penalty.roots(basis, sums.n_subjects)[0][0], estimate.components
        hessian = sums.normal[: basis.size, : basis.size] + root.T @ root
        shift = solve(C.T @ hessian @ C, C.T @ mean_gradient)
        estimate, now = estimate._replace(mean=estimate.mean + shift), effects.curves
    return effects, estimate
