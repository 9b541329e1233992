"""The one place where blocks become histories, for any kind of model."""

from collections.abc import Callable, Sequence

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.multivariate import together
from soapxr._fit.fitted import Fitted
from soapxr._fit.joint import Joint
from soapxr._model import borrowing, legacy
from soapxr._model.domain import Domain
from soapxr._model.history import History
from soapxr._types import Array


def history_of(fitted: Fitted, domain: Domain, block: Block, as_recorded: bool = False) -> History:
    return (legacy.OldHistory if fitted.is_old else History)(fitted, domain, block, as_recorded)


def histories_of(
    model: Fitted | Joint, domain: Domain, blocks: Sequence[Block], variances: bool
) -> Sequence[History]:
    """One for each variable."""
    if isinstance(model, Fitted):
        return [history_of(model, domain, blocks[0])]
    if model.is_old:
        return legacy.joint_histories(model, domain, blocks, variances)
    return borrowing.joint_histories(model, domain, blocks)


def by_runs(
    model: Fitted | Joint,
    domain: Domain,
    blocks: Sequence[Block],
    task: Callable[[Sequence[History], slice], Array],
    variances: bool = True,
    *,
    times: int = 0,
    paired: bool = False,
) -> Array:
    """task(histories, their place in the blocks), stacked, on as many subjects as fit in memory.

    The task may want `variances` at so many `times`, and covariances between them if `paired`.
    """
    more = times * len(blocks) * variances
    width = (model.width if isinstance(model, Joint) else 1) + more * paired
    results, done = [], 0
    for run in together(blocks, width, more):
        place = slice(done, done := done + run[0].n_subjects)
        results.append(task(histories_of(model, domain, run, variances), place))
    return results[0] if len(results) == 1 else np.vstack(results)
