"""A fitted model, of one variable or of several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from soapxr._core.block import Block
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
        """task(curves, their place in the blocks), stacked, on as many subjects as fit in memory.

        The task may want `variances` at so many `times`, and covariances between them if `paired`.
        """
        more, results, done = times * len(blocks) if variances else 0, [], 0
        for run in together(blocks, self.width + more * paired, more):
            place = slice(done, done := done + run[0].n_subjects)
            results.append(task(self.curves_of(domain, run, variances), place))
        return results[0] if len(results) == 1 else np.vstack(results)
