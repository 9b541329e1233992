"""Everything a fit leaves behind, in the fit's own units. None of it is any one subject's data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate, signs
from soapxr._updates.predictor import Predictor

CALIBRATION_LEVELS = np.arange(1, 100) / 100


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
    predictor: Predictor
    calibration: Array  # held-out |error| / deviation at CALIBRATION_LEVELS
    converged: bool
    counts: dict[str, int]
    history: Array  # (pass, [objective, distance, seconds])
    compared: list[dict[str, Any]]

    @property
    def score_unit(self) -> float:
        """A score of one inside the fit, in the user's units."""
        return float(self.basis.scale * self.basis.length**0.5)

    def centred_axes(self) -> tuple[Array, Array]:
        """The eigenvectors and standard deviations of the scores' covariance."""
        axes, spread, _ = np.linalg.svd(self.estimate.factor)
        return axes * signs(self.basis, self.estimate.components @ axes), spread
