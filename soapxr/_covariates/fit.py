"""The last step of a fit with covariates: their effects, from everyone."""

import numpy as np

from soapxr._core.algebra import solve
from soapxr._core.block import Block
from soapxr._core.passes import Reducer
from soapxr._covariates.effects import Effects, check_terms, solve_effects
from soapxr._covariates.sums import effect_sums
from soapxr._estimation.estimators import EstimatorResult
from soapxr._estimation.plan import Run

WELL_SAMPLED = 100  # subjects behind every term


def final_effects(
    reduce: Reducer, sample: Block, run: Run, result: EstimatorResult, names: list[str]
) -> tuple[Effects, EstimatorResult]:
    """One pass gives them. If the sample hardly saw a term, its standard errors take a second."""
    x, basis, size = np.asarray(sample.terms), run.basis, run.basis.size
    behind = np.square(x).sum(axis=0) ** 2 / (x**4).sum(axis=0).clip(1e-300)
    rare = behind.min() < WELL_SAMPLED or x.std(axis=0).min() < 0.5
    estimate, now = result.estimate, np.asarray(run.effects)
    for _ in range(1 + rare):
        sums = effect_sums(reduce, estimate.specification(basis), now)
        check_terms(sums, names)
        effects, mean_gradient = solve_effects(basis, run.state.penalty, sums, now)
        root, C = run.state.penalty.roots(basis, sums.n_subjects)[0][0], estimate.components
        shift = solve(C.T @ (sums.normal[:size, :size] + root.T @ root) @ C, C.T @ mean_gradient)
        estimate, now = estimate._replace(mean=estimate.mean + shift), effects.curves
    return effects, result._replace(estimate=estimate, score_mean=estimate.mean)
