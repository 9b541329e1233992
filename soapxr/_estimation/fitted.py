"""Everything a fit leaves behind, in the fit's own units. None of it is any one subject's data.

Until its deferred fields have been read, a fit in memory also refers to its sample.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.algebra import principal_axes
from soapxr._core.basis import Basis
from soapxr._core.checks import Check
from soapxr._core.estimate import Estimate, signs
from soapxr._core.expansion import Covariance
from soapxr._core.families import Family
from soapxr._core.follow_up import FollowUp
from soapxr._core.intervals import EVERYTHING
from soapxr._core.notes import Note
from soapxr._core.penalty import Penalty
from soapxr._core.specification import Specification
from soapxr._covariates.design import Design
from soapxr._covariates.effects import Effects
from soapxr._covariates.inference import Inference
from soapxr._covariates.offset import Offset
from soapxr._covariates.population import Population
from soapxr._errors import check_flag
from soapxr._estimation.calibration import Calibration
from soapxr._estimation.deferred import deferrable
from soapxr._estimation.estimator import Estimator
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._outliers.row_filter import RowFilter
from soapxr._preprocessing import Preprocessor
from soapxr._types import Array


@dataclass(frozen=True, kw_only=True)
class VariableFit:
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
    row_filter: RowFilter
    design: Design
    effects: Effects | None
    population: Population | None = None  # only a discrete variable has one
    plausible: tuple[float, float]  # where curves stay, in the user's units
    calibration: Calibration = deferrable()
    converged: bool
    counts: dict[str, int]
    history: Array  # (pass, [objective, distance, seconds])
    compared: list[dict[str, Any]]
    notes: tuple[Note, ...] = deferrable()
    checks: tuple[Check, ...] = deferrable(())  # least squares and formats 1 to 6 have none
    follow_up: FollowUp | None = None  # format 1 has none
    # The options that decide the result, and the versions that ran; formats 1 and 2 have neither.
    options: dict[str, Any] | None = None
    versions: dict[str, str] | None = None
    # Where values are carried forward, `predict` is about the record, and those values count.
    recorded: Specification | None = deferrable(None)
    # Format 1 fitted its serial term afterwards, for `predict` alone, and stopped its clock at the
    # ends of the support.
    late_predictor: Specification | None = None
    reported: Estimate  # the components that are reported, and the moments of their scores
    resolution: float | None = None  # the stretch of time over which derivatives are smoothed
    # Formats 1 to 4 simulate errors from their covariance matrix, with other random numbers, and
    # add the whole error of the fitted curves even at a visit.
    markov_paths: bool = False
    inference: Inference | None = deferrable(None)  # least squares and formats 1 to 4 have none
    detection_limits: tuple[float, float] = (
        EVERYTHING  # which apply to every cohort that it is given
    )
    penalty: Penalty | None = None  # for a multivariate fit to carry on with; it is not stored

    serial_in_curves: ClassVar[bool] = True  # whether the serial terms are part of the true curve

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in vars(self)}

    @property
    def preprocess(self) -> Preprocessor:
        return Preprocessor(
            self.row_filter, Offset(self.basis, self.effects and self.effects.curves)
        )

    @property
    def family(self) -> Family | None:
        return self.row_filter.family

    @property
    def scale_name(self) -> str:
        """Of the components, scores and variances; empty for the original one."""
        name = self.row_filter.transform.name
        return "latent" if self.family and self.family.kind != "count" else name or ""

    @property
    def mean_curve(self) -> Array:
        return np.asarray(self.estimate.components @ self.score_mean)

    @property
    def effect_curves(self) -> Array:
        """(spline, term)."""
        return self.effects.curves if self.effects else np.zeros((self.basis.size, 0))

    @property
    def projection(self) -> Array:
        """(component, spline): from a spline's coefficients to its scores."""
        root = self.basis.root_over(self.domain)
        return np.asarray((root @ self.reported.components).T @ root)

    @property
    def centre(self) -> Array:
        """The mean curve's scores."""
        return np.asarray(self.projection @ self.mean_curve)

    @property
    def variance_left(self) -> float:
        """Of the true curves by the components, integrated over the domain."""
        if not (self.serial_in_curves and self.estimate.residual.n_serial):
            return 0.0
        total = Covariance(self.basis, self.estimate, self.domain).total
        return max(total - float(np.square(self.reported.factor).sum()), 0.0)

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

    def over(self, domain: tuple[float, float]) -> "VariableFit":
        """The same curves on a wider domain, level where it is new."""
        if domain == self.domain:
            return self
        reported = Covariance(self.basis, self.estimate, domain).expansion(self.reported.components)
        return replace(self, domain=domain, reported=reported)

    def centred_axes(self) -> tuple[Array, Array]:
        """The eigenvectors and standard deviations of the scores' covariance."""
        axes, deviations = self.principal_axes(self.reported.factor)
        return axes * signs(self.basis, self.reported.components @ axes), deviations

    principal_axes = staticmethod(principal_axes)

    def follows_serial(self, serial: bool | None, derivative: int) -> bool:
        """Whether curves are the best estimate, given the user's option `serial`."""
        return self.serial_in_curves if serial is None else check_flag("serial", serial)
