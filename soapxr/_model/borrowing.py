"""A joint model's histories, in which each variable borrows from the others."""

from collections.abc import Sequence

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.multivariate import Functional, Multivariate
from soapxr._blocks.outliers import from_cohort
from soapxr._fit.joint import Joint
from soapxr._model.domain import Domain
from soapxr._model.history import History
from soapxr._types import Array

RELATED = 0.3  # the least correlation at which one variable says something of another's value
ONE_MEASUREMENT = 0.9  # residuals that correlate so share their errors, as weight and BMI do
# In standard deviations: a value that confirms another's jump, and one that contradicts it.
STRIKING, ORDINARY = 3.5, 2.0
CONFIRMED = 0.85  # the probability that such a jump is real, as a whole sample can be wrong
CODE = 10.0  # times the distance that is far from the cohort; such a value is no measurement
SAME_EVENT = 0.25  # of the gap to a value's nearest neighbour in time


class JointHistory(History):
    """One variable's, given the subject's values of all of them."""

    whole: Multivariate
    place: int

    @property
    def z(self) -> Array:
        states, z = self.whole.states, self.given.z.copy()
        count = states.loadings[self.place]
        z[:, :count] = self.whole.latent[:, states.slots[self.place]][:, :count]
        return np.asarray(z)

    def serial_on(self, times: Array) -> Array:
        return self.whole.serial_on(self.place, times)

    def variance_on(self, times: Array) -> Array:
        if not self.fitted.estimate.residual.terms:
            slot = self.whole.states.slots[self.place]
            shapes = self.fitted.basis.evaluate(times, self.whole.states.shapes[self.place])
            pushed = shapes @ self.whole.latent_covariance[:, slot, slot]
            return np.asarray((pushed * shapes).sum(axis=2))
        return self.whole.variances_on(times)[:, self.place]

    def covariance_on(self, times: Array) -> Array:
        return self.covariance_of(self.values_on(times), pairs=True)

    def covariance_of(self, functional: Functional, pairs: bool) -> Array:
        return self.whole.covariance([(self.place, functional)], pairs)

    def values_on(self, times: Array) -> Functional:
        splines = self.fitted.basis.at(self.fitted.basis.position(times))
        return Functional(splines[None], times[:, None], np.ones((1, len(times), 1)))


def joint_histories(joint: Joint, domain: Domain, blocks: Sequence[Block]) -> list[JointHistory]:
    found = [JointHistory(f, domain, block) for f, block in zip(joint.fits, blocks, strict=True)]
    confirm(joint, found)
    whole = Multivariate(joint.states, [each.block for each in found])
    for place, each in enumerate(found):
        each.whole, each.place = whole, place
    return found


def confirm(joint: Joint, found: Sequence[History]) -> None:
    """An extreme value is likely real if a related variable moves with it, and else less so."""
    related = np.abs(joint.value_correlation) >= RELATED
    related &= np.maximum(abs(joint.same_visit), abs(joint.residual_correlation)) < ONE_MEASUREMENT
    counts = [each.raw.by_subject(each.verdict.extreme) for each in found]
    subjects = np.flatnonzero(related.any(axis=1) @ np.array(counts))
    if not len(subjects):
        return
    surprises = [_Surprises(each, subjects) for each in found]
    confirmed = []
    for v, w in zip(*np.nonzero(related), strict=True):
        ours, theirs, correlation = surprises[v], surprises[w], joint.value_correlation[v, w]
        if not (len(rows := ours.suspects) and len(theirs.block.time)):
            continue
        later = np.searchsorted(theirs.block.visits, ours.block.visits[rows])
        for other in np.clip([later - 1, later], 0, len(theirs.block.time) - 1):
            gap = theirs.block.visits[other] - ours.block.visits[rows]
            near = (gap.real == 0) & (np.abs(gap.imag) <= ours.reach[rows])
            along = theirs.sizes[other] * np.sign(ours.sizes[rows] * correlation)
            moves = along >= np.maximum(STRIKING, np.abs(ours.sizes[rows] * correlation) / 3)
            # The same number in both columns is a code for "unknown", or a slip of the cursor.
            differs = theirs.block.value[other] != ours.block.value[rows]
            confirmed.append((v, ours.rows[rows[near & moves & differs]]))
            still = near & (along < ORDINARY) & (theirs.sizes[other] != 0)
            found[v].verdict.real[ours.rows[rows[still]]] *= 1 - correlation**2
    for v, rows in confirmed:
        found[v].verdict.real[rows] = np.maximum(found[v].verdict.real[rows], CONFIRMED)


class _Surprises:
    """Some subjects' measurements, each less its prediction from the subject's sound values."""

    def __init__(self, history: History, subjects: Array) -> None:
        verdict, judge = history.verdict, history.fitted.screen.judge
        rows, block = history.raw.rows_of(subjects), history.raw.take(subjects)
        judged = (verdict.weight[rows] > 0) | (verdict.extreme[rows] > 0)
        self.rows, self.block = rows[judged], block.keep(judged)
        extreme = verdict.extreme[self.rows] > 0
        if judge is None:
            values = history.less_effects(history.fitted.screen.kept(block, judged))
            self.sizes = history.serially(values).standardised()
        else:
            wrong = from_cohort(judge.conditioned(self.block)) > CODE * judge.far
            wrong |= judge.collapsed(self.block)
            self.sizes = judge.conditioned(self.block, ~extreme).standardised() * ~wrong
        self.suspects = np.flatnonzero(extreme & (self.sizes != 0) & (verdict.real[self.rows] < 1))
        gaps = np.where(np.diff(self.block.owners) == 0, np.diff(self.block.time), np.inf)
        nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        self.reach = SAME_EVENT * np.where(np.isfinite(nearest), nearest, 0)
