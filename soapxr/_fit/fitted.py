"""Everything a fit leaves behind, in the fit's own units. None of it is any one subject's data."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from soapxr._blocks.census import FollowUp
from soapxr._blocks.screen import Screen
from soapxr._cohort.design import Design
from soapxr._cohort.timescale import TimeScale
from soapxr._fit.calibration import Calibration
from soapxr._fit.estimators import ESTIMATORS, Estimator
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.effects import Effects
from soapxr._updates.estimate import Estimate, signs
from soapxr._updates.specification import Specification


@dataclass(frozen=True, kw_only=True)
class Fitted:
    method: str
    score_rule: str
    variable: str
    labels: dict[str, str]  # the variable's long_name and units, where it had them
    time_scale: TimeScale
    domain: tuple[float, float]  # contains the basis's support
    basis: Basis
    estimate: Estimate  # for least squares, the moments that best go with its components
    score_mean: Array  # these two by the method's own definition
    noise: float
    smoothing: Array
    curve_covariance: Array  # of estimate.curves, one curve after another
    screen: Screen
    design: Design
    effects: Effects | None
    plausible: tuple[float, float]  # where curves stay, in the user's units
    calibration: Calibration
    converged: bool
    counts: dict[str, int]
    history: Array  # (pass, [objective, distance, seconds])
    compared: list[dict[str, Any]]
    notes: tuple[str, ...]
    follow_up: FollowUp | None  # format 1 has none
    # The options that decide the result, and the versions that ran; formats 1 and 2 have neither.
    options: dict[str, Any] | None = None
    versions: dict[str, str] | None = None
    # Where values are carried forward, `predict` is about the record, and those values count.
    recorded: Specification | None = None
    # Format 1 fitted its serial term afterwards, for `predict` alone, and stopped its clock at the
    # ends of the support.
    late_predictor: Specification | None = None

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.method]

    @property
    def specification(self) -> Specification:
        """For scores and curves."""
        return self.estimate.specification(self.basis)

    @property
    def predictor(self) -> Specification:
        """For anything that follows a subject's serial departures."""
        return self.late_predictor or self.specification

    @property
    def score_unit(self) -> float:
        """A score of one inside the fit, in the user's units."""
        return float(self.basis.scale * self.basis.length**0.5)

    def split_effects(self) -> tuple[Array, Array]:
        """The effects on the scores (component, term), and what the components leave of them."""
        effects = self.effects.curves if self.effects else np.zeros((self.basis.size, 0))
        root, components = self.basis.root_over(self.domain), self.estimate.components
        on_scores = (root @ components).T @ (root @ effects)
        return on_scores, effects - components @ on_scores

    def over(self, domain: tuple[float, float]) -> "Fitted":
        """The same curves on a wider domain, level where it is new."""
        if domain == self.domain:
            return self
        estimate = self.estimate.restated(
            *self.basis.orthonormalise(self.estimate.components, domain)
        )
        return replace(self, domain=domain, estimate=estimate, score_mean=estimate.mean)

    def centred_axes(self) -> tuple[Array, Array]:
        """The eigenvectors and standard deviations of the scores' covariance."""
        axes, spread, _ = np.linalg.svd(self.estimate.factor)
        return axes * signs(self.basis, self.estimate.components @ axes), spread
