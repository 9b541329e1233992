"""The driver's loop and samples, against SciPy and plain sorting."""

from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

from soapxr._core.block import Block
from soapxr._driver.penalised import PenalisedLikelihood
from soapxr._driver.subsample import Subsample

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(500), RNG.normal(size=(500, 3))])
Y = RNG.random(500) < special.expit(X @ [-2, 3, 0, 1])
PRIOR = 0.1 * np.eye(4)


class Sums(NamedTuple):
    likelihood: float
    gradient: np.ndarray
    squares: np.ndarray


def logistic(beta):
    gradients = X * (Y - special.expit(X @ beta))[:, None]
    likelihood = special.log_expit(np.where(Y, 1, -1) * (X @ beta)).sum()
    return Sums(likelihood, gradients.sum(axis=0), gradients.T @ gradients)


def by_scipy(columns):
    def loss(x):
        return columns @ x @ PRIOR @ columns @ x / 2 - logistic(columns @ x).likelihood

    return columns @ optimize.minimize(loss, np.zeros(columns.shape[1])).x


@pytest.mark.parametrize("error", [1, 0.02, 30])
@pytest.mark.parametrize("free", [None, np.eye(4)[:, :3]])
def test_the_optimum_is_reached_even_with_a_poor_information_matrix(error, free):
    problem = PenalisedLikelihood(logistic, lambda s: error * s.squares + PRIOR, PRIOR, free=free)
    state, _ = problem.maximum(np.zeros(4), 1e-4, 100)
    assert state.converged
    assert_allclose(state.estimate, by_scipy(np.eye(4) if free is None else free), atol=1e-3)


def test_a_step_to_where_the_likelihood_is_undefined_is_taken_back():
    def partly(beta):
        return logistic(beta)._replace(likelihood=np.nan) if beta[1] > 3.6 else logistic(beta)

    problem = PenalisedLikelihood(partly, lambda s: 0.02 * s.squares + PRIOR, PRIOR)
    state, _ = problem.maximum(np.array([-2, 2.9, 0, 3.0]), 1e-4, 100)
    assert_allclose(state.estimate, by_scipy(np.eye(4)), atol=1e-3)


@pytest.mark.parametrize(("passes", "goal", "expected"), [(3, -np.inf, 4), (100, 1e4, 3)])
def test_passes_end_at_their_limit_or_when_the_goal_is_out_of_reach(passes, goal, expected):
    made = []
    problem = PenalisedLikelihood(
        lambda b: made.append(b) or logistic(b), lambda s: s.squares, PRIOR
    )
    state, _ = problem.maximum(np.zeros(4), 1e-4, passes, goal=goal)
    assert (len(made), state.converged) == (expected, False)


@given(st.integers(0, 99), st.integers(1, 20), st.lists(st.integers(0, 40), max_size=4))
def test_a_subsample_does_not_depend_on_how_the_cohort_is_cut(seed, size, cuts):
    rng = np.random.default_rng(seed)
    keys, strata = rng.permutation(40), rng.integers(3, size=40)
    whole = Subsample(keys, strata, [Block(np.arange(41), np.zeros(40), np.arange(40.0))])
    parts = [whole.take(own).least(size) for own in np.split(np.arange(40), sorted(cuts))]
    expected = [k for k in np.argsort(keys) if np.sum(keys[strata == strata[k]] < keys[k]) < size]
    assert_array_equal(Subsample.merged(size, parts).parts[0].value, expected)
