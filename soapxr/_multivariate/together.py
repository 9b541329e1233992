"""A few variables fitted again in one likelihood, which is right whichever of them decides what is
missing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.block import Block
from soapxr._core.estimate import Estimate
from soapxr._core.expansion import Covariance
from soapxr._core.interleaved import CELL, by_visit, interleaved, own_rows
from soapxr._core.notes import Note
from soapxr._core.parameter_layout import slots
from soapxr._core.passes import Reducer, over
from soapxr._core.specification import Residual
from soapxr._core.state_space import Dependence, term_slots
from soapxr._core.variances import Variances
from soapxr._covariates.fit import Regression, regressed
from soapxr._covariates.offset import Offset
from soapxr._driver.driver import Driver
from soapxr._engine.graph import SummaryReducer
from soapxr._errors import listing
from soapxr._estimation.calibration import Calibration, final_prediction_error
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.options import Options
from soapxr._multivariate.cross_covariance import where_seen
from soapxr._multivariate.likelihood import Likelihood
from soapxr._multivariate.parameters import Dictionary, Parameters
from soapxr._multivariate.profile import Curves, curves_from
from soapxr._types import Array

# In standard errors, as a root mean square over the covariance's parameters. The curves are solved
# for exactly once those are that close.
TOLERANCE, TOLERANCE_IF_LARGE, ROUGHLY = 0.04, 0.3, 0.5
START_ROWS = 15_000  # of the sample on which a larger cohort's descent starts
NEGLIGIBLE = 1e-3  # of the residual variance, for a loading
LEAST_STRETCH = 1e-3  # so that a cell's covariance can be inverted


def visits_of(
    fits: Sequence[VariableFit], dictionaries: Sequence[Dictionary], blocks: Sequence[Block]
) -> Block:
    """Preprocessed blocks as the likelihood takes them, with their effects put back."""
    own = [
        Offset(f.basis, -f.effect_curves).subtract(by_visit(each.spec, block))
        for f, each, block in zip(fits, dictionaries, blocks, strict=True)
    ]
    return interleaved(own, [fitted.basis.scale for fitted in fits])


def summary_of(
    fits: Sequence[VariableFit], dictionaries: Sequence[Dictionary], *blocks: Block
) -> Block:
    return visits_of(
        fits, dictionaries, [f.preprocess(block) for f, block in zip(fits, blocks, strict=True)]
    )


def over_summaries(reduce: SummaryReducer) -> Reducer:
    return lambda task, combine: reduce(partial(_on_summary, task), combine)


def _on_summary(task: Callable[[Block], Any], _: int, block: Block) -> Any:
    return task(block)


def _on_own_rows(variable: int, scale: float, task: Callable[[Block], Any], block: Block) -> Any:
    return task(own_rows(block, variable, scale))


class Refitted(NamedTuple):
    fitted: VariableFit
    axes: Array  # (shape, loading): its z from the whitened coefficients of its dictionary


class Together:
    """The optimum over everyone, from a start on the `sample`."""

    def __init__(
        self,
        fits: list[VariableFit],
        dictionaries: list[Dictionary],
        reduce: Reducer,
        sample: Block,
        driver: Driver,
    ) -> None:
        self.fits, self.reduce, self.parameters = fits, reduce, Parameters(dictionaries)
        self.alone = [self._alone(v, sample) for v in range(len(fits))]
        self.likelihood = likelihood = Likelihood(
            self.parameters,
            [each.frame.basis for each in self.alone],
            np.concatenate([each.unsmoothed.curves.T.ravel() for each in self.alone]),
            linalg.block_diag(*map(_lift, self.alone)),
        )
        start, tolerance, unit = None, TOLERANCE, len(self.parameters.start) ** 0.5
        if sum(each.sums.n_values for each in self.alone) > 3 * START_ROWS:
            start = likelihood.maximum(
                over(sample.first(START_ROWS, 200)), None, ROUGHLY * unit
            ).estimate
            tolerance = TOLERANCE_IF_LARGE
        state = likelihood.maximum(reduce, start, tolerance * unit, driver)
        self.vector, self.converged = state.estimate, state.converged
        self.found = likelihood.evaluated(reduce, self.vector)
        # The root of the coefficients' covariance in each cell, and of its average.
        self.by_cell = self.found.point.stretches @ self.found.point.root
        firsts = sample.columns[CELL][sample.offsets[:-1][sample.counts > 0]] % len(self.by_cell)
        shares = np.bincount(firsts, minlength=len(self.by_cell)) / len(firsts)
        self.root = np.hstack([x * w**0.5 for x, w in zip(self.by_cell, shares, strict=True)])

    def _alone(self, v: int, sample: Block) -> Regression:
        fitted, scale = self.fits[v], self.fits[v].basis.scale
        assert fitted.penalty is not None
        return regressed(
            lambda task, combine: self.reduce(partial(_on_own_rows, v, scale, task), combine),
            own_rows(sample, v, scale).filled(),
            fitted.preprocess.offset,
            fitted.penalty,
            fitted.estimate,
            fitted.design,
        )[0]

    def _root(self, v: int) -> tuple[Array, Array]:
        """Of the covariance of a variable's coefficients, the symmetric root and its inverse."""
        axes, sizes, _ = np.linalg.svd(self.root[self.parameters.slots[v]], False)
        return axes * sizes @ axes.T, axes / np.maximum(sizes, 1e-9) @ axes.T

    def between(self, v: int, w: int) -> Dependence:
        """Two variables' correlations; first those of their whitened coefficients."""
        root, own, terms = (
            self.root,
            self.parameters.slots,
            self.found.point.states.specs,
        )
        serial, noise = self.parameters.correlations(self.vector)
        latent = self._root(v)[1] @ root[own[v]] @ root[own[w]].T @ self._root(w)[1]
        own = term_slots(terms)
        return Dependence(latent, serial[own[v], own[w]], noise[[v]][:, [w]])

    def refitted(self, v: int, options: Options) -> Refitted:
        fitted, dictionary = self.fits[v], self.parameters.dictionaries[v]
        own = slots(each.unsmoothed.curves.size for each in self.alone)[v]
        curves = curves_from(
            self.reduce, self.likelihood, self.found, v, own, fitted, self.alone[v]
        )
        residual = self.parameters.residuals(self.vector)[v]
        loadings = dictionary.shapes @ self._root(v)[0]
        _, sizes, axes = np.linalg.svd(where_seen(dictionary.spec) @ loadings, full_matrices=False)
        count = np.count_nonzero(sizes**2 > NEGLIGIBLE * residual.total)
        axes = axes[: np.clip(count, 1, fitted.basis.size - 1)].T
        mixing = self._root(v)[0] @ axes
        variances, widths = _restated(
            fitted, dictionary, self.by_cell[:, self.parameters.slots[v]], mixing
        )
        found = _with_parameters(fitted, curves, loadings @ axes, (residual, variances), options)
        # Intervals widen for the further parameters, as they do for a variable's own.
        df = self.likelihood.degrees_of_freedom(self.found.sums)
        share = (
            df / len(self.fits) / (fitted.counts["subjects"] * fitted.counts["observations"]) ** 0.5
        )
        wider = final_prediction_error(share)
        widths = widths._replace(below=wider * widths.below, above=wider * widths.above)
        if not self.converged:
            text = (
                f"The fit of {listing(each.variable for each in self.fits)} together stopped at "
                "its limit of passes, so its correction for missing values may be incomplete. If "
                "one of them nearly follows from the others, leave it out."
            )
            found = replace(
                found, converged=False, notes=(*found.notes, Note("not_converged", text))
            )
        return Refitted(replace(found, calibration=widths), axes)


def _lift(alone: Regression) -> Array:
    """The changes that a variable's curves may take, in units that one subject would show."""
    values, axes = np.linalg.eigh(alone.unsmoothed.bread * alone.sums.n_subjects)
    kept = values > 1e-12 * values[-1]
    return np.asarray(axes[:, kept] * np.sqrt(values[kept]))


def _restated(
    fitted: VariableFit, dictionary: Dictionary, by_cell: Array, mixing: Array
) -> tuple[Variances | None, Calibration]:
    """What refers to a variable's z, where its coefficients are now `mixing` @ z."""
    calibration = fitted.calibration
    variances, individuals = dictionary.spec.variances, calibration.individuals
    axes, sizes, _ = np.linalg.svd(np.linalg.pinv(mixing) @ dictionary.stretches @ by_cell, False)
    roots = axes * np.maximum(sizes, LEAST_STRETCH)[:, None] @ axes.swapaxes(1, 2)
    if individuals is not None:
        old, mixtures = np.linalg.pinv(dictionary.coordinates) @ mixing, []
        for each in individuals.mixtures:
            direction = each.direction @ old[: len(each.direction)]
            for cell in np.flatnonzero(dictionary.parents == each.cell).tolist():
                unit = np.linalg.norm(direction @ roots[cell]) + 1e-300
                mixtures.append(each._replace(cell=cell, direction=direction / unit))
        individuals = individuals._replace(mixtures=tuple(mixtures))
    return variances and variances._replace(roots=roots), calibration._replace(
        individuals=individuals
    )


def _with_parameters(
    fitted: VariableFit,
    curves: Curves,
    loadings: Array,
    errors: tuple[Residual, Variances | None],
    options: Options,
) -> VariableFit:
    basis, seen = fitted.basis, where_seen(fitted.specification)
    components, mixing = basis.orthonormalise(np.column_stack([curves.mean, loadings]))
    factor = np.pad(mixing[:, 1:], [(0, 0), (0, 1)])
    estimate = Estimate(components, mixing[:, 0], factor, *errors).principal(basis)
    # Each new loading takes on the error of the old ones that it is most like.
    old, new = (seen @ each.curves[:, 1:] for each in (fitted.estimate, estimate))
    left, _, right = np.linalg.svd(new.T @ old, full_matrices=False)
    turn, rest = np.kron(left @ right, np.eye(basis.size)), slice(basis.size, None)
    covariances = curves.covariance, turn @ fitted.curve_covariance[rest, rest] @ turn.T

    covariance, given = Covariance(basis, estimate, fitted.domain), options.n_components
    count, most = (given, 0) if isinstance(given, int) else (1, options.max_components)
    span = covariance.leading(count, most, curves.mean[:, None])
    if curves.effects and most:
        span = covariance.widened(span, curves.effects.curves)
    reported = covariance.expansion(span)
    return replace(
        fitted,
        estimate=estimate,
        reported=reported,
        score_mean=estimate.mean,
        noise=estimate.residual.total,
        smoothing=fitted.smoothing[: reported.rank],
        curve_covariance=linalg.block_diag(*covariances),
        inference=curves.inference,
        # A free covariance between visits served only the inference that has now been replaced.
        checks=tuple(c for c in fitted.checks if c.assumption != "covariance_at_visits"),
        effects=curves.effects,
    )
