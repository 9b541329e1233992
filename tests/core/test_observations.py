"""A new kind of observation needs nothing but its sites."""

import numpy as np
from problems import Problem, close

from soapxr._core import observations
from soapxr._core.block import ADDED_NOISE
from soapxr._core.observations.model import ObservationModel, Sites
from soapxr._core.passes import over, shrinkage_sums
from soapxr._core.posterior import posterior_of
from soapxr._core.specification import NORMAL


class KnownError(ObservationModel):
    """Each row has a further variance of its own. Its sites start wrong, and must propagate."""

    def rows(self, block):
        return block.columns["variance"] > 0

    def sites(self, spec, block, course):
        start = block.with_values(block.value.copy()).with_columns(
            **{ADDED_NOISE: 1.0 * self.rows(block)}
        )
        return Sites(start, np.zeros(block.n_subjects), np.flatnonzero(block.counts))

    def site(self, block, rows, mean, variance):
        return np.array([1 / block.columns["variance"][rows], 0 * mean, 0 * mean])


def test_rows_with_a_known_error_give_the_dense_likelihood_and_scores(monkeypatch):
    monkeypatch.setattr(observations, "KINDS", (KnownError(),))
    problem = Problem(1, 2, 8, 30)
    spec, block = problem.spec, problem.block
    extra = np.random.default_rng(0).choice([0, 0.1, 5], len(block.time))
    deviance, scores, start = 0, [], 0
    for B, r, V in problem.covariances(spec.curves, spec.residual.vector):
        V = V + np.diag(extra[start : (start := start + len(r))])
        deviance += np.linalg.slogdet(V)[1] + r @ np.linalg.solve(V, r)
        scores.append((B @ spec.curves[:, 1:]).T @ np.linalg.solve(V, r))
    block = block.with_columns(variance=extra)
    close(shrinkage_sums(over(block), spec, NORMAL).deviance, deviance)
    close(posterior_of(spec, block).z[block.counts > 0], scores)
