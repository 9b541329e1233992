"""A multivariate model's scores and predictions, for one block of subjects."""

import numpy as np

from soapxr._core.block import Block
from soapxr._multivariate.model import MultivariateModel
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import columns_for
from soapxr._prediction.model import Curves
from soapxr._prediction.scoring import predicted
from soapxr._types import Array


def own_scores(model: MultivariateModel, domain: Domain, *blocks: Block) -> Array:
    """All variables' own scores side by side, in the fits' units."""
    return model.by_runs(
        domain, blocks, lambda found, _: np.hstack([c.scores for c in found]), False
    )


def each_prediction(
    model: MultivariateModel,
    domain: Domain,
    level: float | None,
    subjects: Array,
    asked: Array,
    *blocks: Block,
) -> Array:
    """A row of `asked` is a time, a variable's number and the `given` of `what_if`.

    The `subjects` are in order.
    """
    needed, places = np.unique(subjects, return_inverse=True)

    def of_run(found: Curves, run: slice) -> Array:
        rows = slice(*np.searchsorted(places, [run.start, run.stop]))
        subjects, times = places[rows] - run.start, asked[rows, 0].copy()
        variables = asked[rows, 1].astype(np.int64)
        expected, errors = model.expected(found, subjects, times, variables, level is not None)
        result = np.empty((len(times), len(columns_for(level))))
        for v in np.unique(variables):
            curves, mine = found[v], variables == v
            requests = subjects[mine], times[mine]
            known = None if expected is None else expected[:, mine]
            shift = curves.what_if(*requests, asked[rows][mine, 2:])
            if curves.fitted.recorded:
                record = curves_of(curves.fitted, domain, curves.raw, as_recorded=True)
                gain = 0.0 if known is None else _borrowed(curves, record, known[0], *requests)
                result[mine] = predicted(record, level, *requests, None, gain + shift)
            else:
                result[mine] = predicted(curves, level, *requests, known, errors[mine] + shift)
        return result

    return model.by_runs(domain, [block.take(needed) for block in blocks], of_run)


def _borrowed(
    curves: CurvePosterior, record: CurvePosterior, departure: Array, subjects: Array, times: Array
) -> Array:
    """What the other variables add to the true value, as far as the record leaves it open.

    A record with values carried forward has a model of its own, and may stay put as others move.
    """
    alone, unknown = curves.blup(*curves.at(subjects, times))
    left_open = record.blup(*record.at(subjects, times))[1]
    return np.asarray((departure - alone) * np.minimum(left_open / (unknown + 1e-300), 1))
