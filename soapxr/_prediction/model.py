"""The one place where blocks become histories, for any kind of model."""

from collections.abc import Callable, Sequence

import numpy as np

from soapxr._core.block import Block
from soapxr._core.smoother import together
from soapxr._estimation.fitted import VariableFit
from soapxr._formats import legacy
from soapxr._multivariate.model import MultivariateModel
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._prediction.domain import Domain
from soapxr._types import Array


def history_of(
    fitted: VariableFit, domain: Domain, block: Block, as_recorded: bool = False
) -> CurvePosterior:
    return (legacy.LegacyCurvePosterior if fitted.is_old else CurvePosterior)(
        fitted, domain, block, as_recorded
    )


def histories_of(
    model: VariableFit | MultivariateModel, domain: Domain, blocks: Sequence[Block], variances: bool
) -> Sequence[CurvePosterior]:
    """One for each variable."""
    if isinstance(model, VariableFit):
        return [history_of(model, domain, blocks[0])]
    if model.is_old:
        return legacy.joint_histories(model, domain, blocks, variances)
    from soapxr._multivariate.curve_posterior import joint_histories

    return joint_histories(model, domain, blocks)


def by_runs(
    model: VariableFit | MultivariateModel,
    domain: Domain,
    blocks: Sequence[Block],
    task: Callable[[Sequence[CurvePosterior], slice], Array],
    variances: bool = True,
    *,
    times: int = 0,
    paired: bool = False,
) -> Array:
    """task(histories, their place in the blocks), stacked, on as many subjects as fit in memory.

    The task may want `variances` at so many `times`, and covariances between them if `paired`.
    """
    more = times * len(blocks) * variances
    width = (model.width if isinstance(model, MultivariateModel) else 1) + more * paired
    results, done = [], 0
    for run in together(blocks, width, more):
        place = slice(done, done := done + run[0].n_subjects)
        results.append(task(histories_of(model, domain, run, variances), place))
    return results[0] if len(results) == 1 else np.vstack(results)
