"""The mixture as the driver takes it: its prior, and its information."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from soapxr._classes.mixture import Mixture, MixtureSums, lower
from soapxr._driver.driver import Driver
from soapxr._driver.penalised import PenalisedLikelihood
from soapxr._types import Array

# Weak normal priors, in Mixture.vector, so that an idle group or light tails do not run away.
PRECISION, DF_PRECISION, USUAL_DF = 0.01, 0.25, 50.0
SumsOf = Callable[[Mixture], MixtureSums]


class MixtureFit(NamedTuple):
    mixture: Mixture
    sums: MixtureSums
    converged: bool


def prior_precision(mixture: Mixture) -> Array:
    layout = mixture.layout
    result = np.full(layout.df.stop, PRECISION)
    result[layout.slopes] = np.tile(mixture.predictors.precision, mixture.n_groups)
    result[layout.df] = DF_PRECISION
    return result


def information(mixture: Mixture, sums: MixtureSums) -> Array:
    """The squares of the subjects' gradients, and the prior.

    Those vanish for a direction in which groups have no spread of their own. What then curves the
    likelihood is its fall with any spread there.
    """
    result = sums.squares + np.diag(prior_precision(mixture))
    eigenvalues, axes = np.linalg.eigh(sums.on_covariance)
    negative_parts = axes * np.maximum(-2 * eigenvalues, 0)[:, None] @ axes.swapaxes(1, 2)
    (rows, columns), start = lower(eigenvalues.shape[1]), mixture.layout.roots.start
    for part in negative_parts[:, rows[:, None], rows] * (columns[:, None] == columns):
        root = slice(start, start := start + len(rows))
        result[root, root] += part
    return np.asarray(result)


def likelihood_of(sums_of: SumsOf, form: Mixture, free: Array | None = None) -> PenalisedLikelihood:
    """Of the mixtures of this form, as a function of `Mixture.vector`."""
    prior, centre = np.diag(prior_precision(form)), np.zeros(form.layout.df.stop)
    centre[form.layout.df] = np.log(USUAL_DF)
    return PenalisedLikelihood(
        lambda x: sums_of(form.at(x)), partial(information, form), prior, centre, free
    )


def maximise(
    sums_of: SumsOf,
    start: Mixture,
    passes: int,
    tolerance: float,
    free: Array | None = None,
    goal: float = -np.inf,
    driver: Driver | None = None,
) -> MixtureFit:
    state, local = likelihood_of(sums_of, start, free).maximum(
        start.vector, tolerance, passes, driver, goal
    )
    return MixtureFit(start.at(state.estimate), local.sums, state.converged)
