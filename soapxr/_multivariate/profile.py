"""One variable's mean and effects from the joint likelihood, with the others' profiled out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from soapxr._core.block import Block
from soapxr._core.interleaved import own_rows
from soapxr._core.passes import Reducer
from soapxr._covariates.effects import Effects, smoothed_with_mean
from soapxr._covariates.fit import Regression, inferred_from
from soapxr._covariates.inference import Inference
from soapxr._covariates.scatter import leverages_of, scatter_of
from soapxr._covariates.units import Units, units_of
from soapxr._covariates.unsmoothed import unsmoothed
from soapxr._estimation.fitted import VariableFit
from soapxr._multivariate.likelihood import Evaluated, Likelihood, Point
from soapxr._types import Array


class Profiled(NamedTuple):
    """The `Equations` of one variable. Its regressors are X @ profile, on all variables' rows."""

    point: Point
    variable: int
    profile: Array  # (coefficient, its own coefficient)

    def gradients(self, inverses: Array, block: Block) -> tuple[Array, Array, Array]:
        basis = self.point.frames[self.variable]
        found = [np.zeros((0, self.profile.shape[1]))]
        for run in self.point.runs(block):
            *_, X, alpha = self.point.conditioned(run)
            found.append(run.by_subject(X * alpha[:, None]) @ self.profile)
        own, gradients = own_rows(block, self.variable, basis.scale), np.vstack(found)
        leverages = leverages_of(basis, inverses, own)
        weighted, mean = gradients * block.weights[:, None], slice(basis.size)
        return weighted, leverages, weighted[:, mean].T @ gradients[:, mean]

    def _solved(self, block: Block) -> tuple[Array, Array, Array]:
        """The regressors, V^-1 times them, and alpha."""
        *_, filtered, X, alpha = self.point.conditioned(block)
        return (X := X @ self.profile), filtered.smooth(X), alpha

    def units(self, block: Block) -> Units:
        return units_of(block, *self._solved(block))

    def matrices(self, block: Block) -> tuple[Array, Array]:
        total = np.zeros((2, *[self.profile.shape[1]] * 2))
        for run in self.point.runs(block):
            (X, solved, _), weights = self._solved(run), run.weights[run.owners]
            total += X.T * weights @ solved, X.T * weights**2 @ solved
        return total[0], total[1]


class Curves(NamedTuple):
    mean: Array  # smoothed
    covariance: Array  # of that
    inference: Inference
    effects: Effects | None


def curves_from(
    reduce: Reducer,
    likelihood: Likelihood,
    found: Evaluated,
    variable: int,
    own: slice,
    fitted: VariableFit,
    alone: Regression,
) -> Curves:
    """`own` are the variable's coefficients, and `alone` is its regression without the others."""
    point, joint, frame, design = found.point, found.sums, alone.frame, fitted.design
    basis, size, penalty = fitted.basis, frame.basis.size, fitted.penalty
    assert penalty is not None
    others = likelihood.bread(joint, np.flatnonzero(~likelihood.lift[own].any(axis=0)))
    profile = (np.eye(len(others)) - others @ joint.normal[0])[:, own]
    normal, squared = profile.T @ joint.normal @ profile
    gradient = joint.total[-len(profile) :] @ profile
    sums = alone.sums._replace(
        normal=normal, gradient=gradient, squared=squared, pooled=normal[:size, :size]
    )
    now = point.coefficients[own].reshape(-1, size).T
    free = unsmoothed(frame, penalty, sums, now, design, alone.unsmoothed.bridges)

    old = np.column_stack([fitted.mean_curve, fitted.effect_curves])
    mean, covariance, smooth = smoothed_with_mean(
        basis, frame.carry, penalty, sums, now, old, design
    )

    moved = point._replace(
        coefficients=point.coefficients + profile @ (free.curves - now).T.ravel()
    )
    scatter = scatter_of(reduce, Profiled(moved, variable, profile), sums, design.n_clusters)
    nuisance = profile.T @ likelihood.added_variance(joint) @ profile
    regression = alone._replace(
        sums=sums, unsmoothed=free, smoothed=smooth, nuisance=lambda: nuisance
    )
    return Curves(mean, covariance, *inferred_from(scatter, regression, design))
