"""The last step of a fit with covariates: their effects, from everyone."""

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.effects import effect_sums
from soapxr._blocks.passes import Reducer
from soapxr._fit.estimators import Outcome
from soapxr._fit.plan import Run
from soapxr._types import Array
from soapxr._updates.algebra import solve
from soapxr._updates.basis import Basis
from soapxr._updates.effects import Effects, check_terms, solve_effects
from soapxr._updates.estimate import Estimate

WELL_SAMPLED = 100  # subjects behind every term


def final_effects(
    reduce: Reducer, sample: Block, run: Run, outcome: Outcome, names: list[str]
) -> tuple[Effects, Outcome]:
    """One pass gives them. If the sample hardly saw a term, its standard errors take a second."""
    x, basis, size = np.asarray(sample.terms), run.basis, run.basis.size
    behind = np.square(x).sum(axis=0) ** 2 / (x**4).sum(axis=0).clip(1e-300)
    rare = behind.min() < WELL_SAMPLED or x.std(axis=0).min() < 0.5
    estimate, now = outcome.estimate, np.asarray(run.effects)
    for _ in range(1 + rare):
        sums = effect_sums(reduce, estimate.specification(basis), now)
        check_terms(sums, names)
        effects, pull = solve_effects(basis, run.state.penalty, sums, now)
        root, C = run.state.penalty.roots(basis, sums.n_subjects)[0][0], estimate.components
        shift = solve(C.T @ (sums.normal[:size, :size] + root.T @ root) @ C, C.T @ pull)
        estimate, now = estimate._replace(mean=estimate.mean + shift), effects.curves
    return effects, outcome._replace(estimate=estimate, score_mean=estimate.mean)


def holding(outcome: Outcome, effects: Array, basis: Basis, domain: tuple[float, float]) -> Outcome:
    """With a component, without a random part, for each shape that only the effects have."""
    old, root = outcome.estimate, basis.root_over(domain)
    rest = effects - old.components @ (root @ old.components).T @ root @ effects
    axes, sizes, _ = np.linalg.svd(root @ rest, full_matrices=False)
    more = np.linalg.solve(root, axes[:, sizes > 1e-9 * np.abs(root @ effects).max()])
    extra = more.shape[1]
    estimate = Estimate(
        np.column_stack([old.components, more]),
        np.pad(old.mean, (0, extra)),
        np.pad(old.factor, (0, extra)),
        old.residual,
    )
    return outcome._replace(
        estimate=estimate,
        score_mean=estimate.mean,
        curve_covariance=np.pad(outcome.curve_covariance, (0, extra * basis.size)),
    )
