"""The sums of a hazard of any shape over a large cohort, from a part of its subjects.

A subject's draws cost eight times its linear model. So they are made for a random part, which shows
how the two gradients differ, and that is added to the linear model's gradient over everyone. This
is the difference estimator of survey sampling (Sarndal, Swensson and Wretman 1992).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from soapxr._core.block import Block
from soapxr._core.sums import added
from soapxr._engine.load import Loaded
from soapxr._survival.baseline import Baseline
from soapxr._survival.estimation import LinearFit
from soapxr._survival.likelihood import Parameters
from soapxr._survival.outcome import CAUSE
from soapxr._survival.sample import KEYS, keyed, leverages_of
from soapxr._survival.sums import Part, Sums, linear_terms, summed
from soapxr._types import Array

SUBJECTS = 40_000  # shared equally among the causes and those without an event
LEAST_SHARE = 0.02

Terms = Callable[[Part], tuple[Array, Array, Array]]  # see `drawn_terms`


class _Control(NamedTuple):
    parameters: Parameters  # of the linear model
    baseline: Baseline
    lift: Array  # from its parameters to all of them
    shares: Array  # of the subjects without an event, and with each cause

    def chosen(self, loaded: Loaded) -> tuple[Array, list[Block]]:
        keys, blocks = keyed(loaded)
        causes = np.asarray(blocks[0].outcome)[:, CAUSE].astype(int)
        drawn = np.flatnonzero(keys / KEYS <= self.shares[causes])
        return keys[drawn], [block.take(drawn) for block in blocks]

    def differences(self, terms_of: Terms, vector: Array, part: Part) -> Sums:
        cell, count = part.subjects.cell, len(self.shares) - 1
        shares = self.shares[(1 + cell % count) * (cell >= 0)]
        chances = np.minimum(shares * leverages_of(part.subjects.terms), 1)
        known = linear_terms(self.parameters, self.baseline, part)[1] @ self.lift
        whole = part._replace(weights=part.weights / chances)
        likelihoods, gradients, information = terms_of(whole)
        found = summed(whole, likelihoods - known @ vector, gradients - known, information)
        shared = known.T * (part.weights * whole.weights) @ (gradients - known)
        return found._replace(
            squares=gradients.T * whole.weights @ gradients, meat=found.meat + shared + shared.T
        )


def thinned_sums(fit: LinearFit, lift: Array, terms_of: Terms, vector: Array) -> Sums:
    """At the `vector`, to which `lift` takes the linear model's parameters."""
    counts, linear = fit.passes.survey.counts, fit.rough.sums
    shares = np.maximum(SUBJECTS / len(counts) / np.maximum(counts, 1), LEAST_SHARE)
    control = _Control(fit.summed_at, fit.baseline, lift, shares)
    found = fit.passes.of_everyone(partial(control.differences, terms_of, vector), control.chosen)
    gradient, totals = linear.gradient @ lift, linear.by_cluster
    totals = totals if totals.shape == (0,) else totals @ sparse.csr_array(lift)
    none, meat = np.zeros(()), lift.T @ linear.meat @ lift
    return added([found, Sums(gradient @ vector, gradient, none, meat, totals, none)])
