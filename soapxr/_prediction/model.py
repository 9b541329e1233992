"""A fitted model, of one variable or of several."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import ClassVar

import numpy as np
from scipy import linalg

from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.smoother import together
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of
from soapxr._prediction.domain import Domain
from soapxr._types import Array

Curves = Sequence[CurvePosterior]  # one for each variable


@dataclass(frozen=True)
class FittedModel:
    """The methods here serve one variable. `MultivariateModel` overrides what several change."""

    fits: list[VariableFit]
    shapes: list[Array]  # each variable's H: (spline, latent)
    loadings: list[int]  # how many of those are its loadings
    correlation: Array  # Sigma, of all variables' latents

    indexer: ClassVar[dict[str, int]] = {"variable": 0}  # drops that dimension from results

    @staticmethod
    def of(fitted: VariableFit) -> FittedModel:
        rank = fitted.estimate.rank
        return FittedModel([fitted], [fitted.estimate.curves[:, 1:]], [rank], np.eye(rank))

    @property
    def variables(self) -> Array:
        return np.array([fitted.variable for fitted in self.fits], object)

    @property
    def labels(self) -> dict[str, str]:
        """The attributes of results that are in the user's units."""
        return dict(self.fits[0].labels) if self.indexer else {}

    @property
    def shared_checks(self) -> tuple[Check, ...]:
        """Those that are about several variables together."""
        return ()

    @property
    def width(self) -> int:
        """About how many numbers it takes to condition on one value."""
        return 1

    @property
    def markov_paths(self) -> bool:
        """See `CurvePosterior.markov_paths`."""
        return bool(self.indexer) and self.fits[0].markov_paths

    def curves_of(self, domain: Domain, blocks: Sequence[Block], variances: bool) -> Curves:
        return [curves_of(self.fits[0], domain, blocks[0])]

    def latent_covariances(self, found: Curves) -> tuple[Array, Array]:
        """Per subject: given each variable's own values, and given those of all variables."""
        return found[0].posterior.variance, found[0].posterior.variance

    def cross_covariance(self, found: Curves, times: Array) -> Array | None:
        """Of all variables' errors at all times, if it does not follow from the latents'."""
        return None

    def expected(
        self, found: Curves, subjects: Array, times: Array, variables: Array, variances: bool
    ) -> tuple[Array | None, Array]:
        """For measurements: the arguments `expected` and `error` of an `Answer`."""
        return None, np.zeros(len(times))

    def errors(
        self, found: Curves, values: Sequence[Block], seen: Sequence[Array]
    ) -> list[tuple[Array, Array]]:
        """By variable and row: the standardised leave-one-out residual, and the expected noise.

        Only the rows marked `seen` are conditioned on. The noise is needed only under censoring.
        """
        posterior = found[0].serially(values[0], seen[0])
        return [(posterior.standardised(), posterior.alpha * posterior.noise)]

    def distances(self, found: Curves, values: Sequence[Block]) -> Array:
        """Per subject, the squared Mahalanobis distance of all these values from their means."""
        return np.asarray(found[0].serially(values[0]).distance)

    @property
    def score_sizes(self) -> Array:
        """By variable, what turns its scores in the fit's units into those that are combined."""
        return np.array([self.fits[0].score_unit])

    def axes(self, centred: bool) -> tuple[Array, Array]:
        """The model's components in terms of the variables' own, and their variances."""
        fitted = self.fits[0]
        axes, deviations = np.eye(fitted.reported.rank), linalg.norm(fitted.reported.mixing, axis=1)
        if centred:
            axes, deviations = fitted.centred_axes()
        return axes, (deviations * fitted.score_unit) ** 2

    def covariance(self, first: int, second: int, times: Array) -> Array:
        """(time, other time): of two variables' true values, in the fits' units."""
        fitted = self.fits[0]
        loadings = fitted.basis.evaluate(times, self.shapes[0])
        serial = fitted.specification.serial(times[:, None] - times)
        return np.asarray(loadings @ loadings.T + serial * fitted.serial_in_curves)

    def runs(
        self, domain: Domain, blocks: Sequence[Block], variances: bool, times: int, paired: bool
    ) -> Iterator[tuple[Curves, slice]]:
        """The curves of as many subjects at once as fit in memory, and their place in the blocks.

        They may be asked for `variances` at so many `times`, and for covariances if `paired`.
        """
        more, done = times * len(blocks) if variances else 0, 0
        for run in together(blocks, self.width + more * paired, more):
            place = slice(done, done := done + run[0].n_subjects)
            yield self.curves_of(domain, run, variances), place

    def by_runs(
        self,
        domain: Domain,
        blocks: Sequence[Block],
        task: Callable[[Curves, slice], Array],
        variances: bool = True,
        *,
        times: int = 0,
        paired: bool = False,
    ) -> Array:
        """The task's results for all `runs`, stacked."""
        results = list(starmap(task, self.runs(domain, blocks, variances, times, paired)))
        return results[0] if len(results) == 1 else np.vstack(results)
