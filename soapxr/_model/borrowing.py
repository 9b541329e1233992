"""A joint model's results for one block of subjects, each variable borrowing from the others."""

from collections.abc import Sequence

import numpy as np

from soapxr._blocks.block import Block
from soapxr._fit.joint import Joint
from soapxr._model.domain import Domain
from soapxr._model.history import History
from soapxr._model.loan import Loan
from soapxr._model.scoring import predictions_from
from soapxr._model.trajectories import Request, trajectories_from
from soapxr._types import Array
from soapxr._updates.coupling import slots_of


def histories(
    joint: Joint, domain: Domain, blocks: Sequence[Block], variances: bool
) -> list[History]:
    """Each variable's, with its loan: equation 17."""
    found = [History(f, domain, block) for f, block in zip(joint.fits, blocks, strict=True)]
    pairs = [
        each.given.against(each.fitted.basis.evaluate(each.block.time, H))
        for each, H in zip(found, joint.shapes, strict=True)
    ]
    slots, size = slots_of(joint.shapes), len(joint.correlation)
    C, u = joint.correlation - np.eye(size), np.hstack([own for own, _ in pairs])
    CQ = np.concatenate([C[:, slot] @ Q for slot, (_, Q) in zip(slots, pairs, strict=True)], axis=2)
    wanted = (u @ C)[:, :, None]
    solved = np.linalg.solve(
        np.eye(size) + CQ, np.concatenate([wanted, CQ @ C], axis=2) if variances else wanted
    )
    for k, (each, slot) in enumerate(zip(found, slots, strict=True)):
        gains = solved[:, slot, 1:] if variances else None
        shift = solved[:, slot, 0]
        each.loan = Loan(joint.shapes[k], pairs[k][1], shift, gains, slot, joint.loadings[k])
    return found


def scores(joint: Joint, domain: Domain, *blocks: Block) -> Array:
    """All variables' own scores side by side, in the fits' units."""
    return np.hstack([each.scores for each in histories(joint, domain, blocks, variances=False)])


def trajectories(joint: Joint, domain: Domain, requests: list[Request], *blocks: Block) -> Array:
    found = histories(joint, domain, blocks, requests[0].level is not None)
    return np.hstack(list(map(trajectories_from, found, requests)))


def one_trajectory(
    joint: Joint, domain: Domain, place: int, request: Request, *blocks: Block
) -> Array:
    return trajectories_from(histories(joint, domain, blocks, variances=True)[place], request)


def predictions(
    joint: Joint, domain: Domain, level: float | None, subjects: Array, asked: Array, *blocks: Block
) -> Array:
    """(request, [estimate, lower, upper]). A row of `asked` is a time and a variable's number."""
    needed, subjects = np.unique(subjects, return_inverse=True)
    times, variables = asked[:, 0].copy(), asked[:, 1].astype(np.int64)
    most = max(2**22 // (len(joint.correlation) + 1) ** 2, 1)
    result = np.empty((len(times), 1 if level is None else 3))
    for low in range(0, len(needed), most):
        own = [block.take(needed[low : low + most]) for block in blocks]
        rows, found = (
            np.flatnonzero(subjects // most == low // most),
            histories(joint, domain, own, level is not None),
        )
        errors = _visit_errors(joint, found, subjects[rows] - low, times[rows])
        for v in np.unique(variables[rows]):
            history, mine = found[v], rows[variables[rows] == v]
            error = errors[variables[rows] == v, v]
            if history.fitted.recorded:  # its record has a model of its own, which borrows nothing
                history, error = (
                    History(history.fitted, domain, own[v], as_recorded=True),
                    0 * error,
                )
            result[mine] = predictions_from(
                history, level, subjects[mine] - low, times[mine], error
            )
    return result


def _visit_errors(joint: Joint, found: list[History], subjects: Array, times: Array) -> Array:
    """(request, variable): the errors to expect, given those of the values from the same visit."""
    deviation, wanted = np.sqrt(np.diag(joint.same_visit)), subjects + 1j * times
    errors, seen = np.zeros((len(times), len(found))), np.zeros((len(times), len(found)), bool)
    for v, each in enumerate(found):
        block, given, loan = each.block, each.given, each.loan
        if not len(block.time) or loan is None:
            continue
        rows = np.minimum(np.searchsorted(block.visits, wanted), len(block.time) - 1)
        seen[:, v] = block.visits[rows] == wanted
        lent = each.fitted.basis.evaluate(block.time, loan.shapes) * loan.shift[block.owners]
        alpha = given.alpha - given.whole_solve(lent.sum(axis=1, keepdims=True))[:, 0]
        errors[:, v] = np.clip(alpha * np.sqrt(given.held_out()[1]), -4, 4)[rows] * deviation[v]
    result = np.zeros_like(errors)
    matched = np.flatnonzero(seen.any(axis=1))
    system = np.where(
        seen[matched, :, None] & seen[matched, None], joint.same_visit, np.eye(len(found))
    )
    solved = np.linalg.solve(system, (errors * seen)[matched, :, None])[:, :, 0]
    result[matched] = solved @ joint.same_visit * ~seen[matched]
    return result
