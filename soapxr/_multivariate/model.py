"""A joint fit: each variable alone, then one pass for how they go together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from soapxr._core.state_space import Dependence, StateSpace
from soapxr._estimation.fitted import VariableFit
from soapxr._types import Array


@dataclass(frozen=True)
class MultivariateModel:
    fits: list[VariableFit]
    shapes: list[Array]  # each variable's H: (spline, latent)
    loadings: list[int]  # how many of those are its loadings
    correlation: Array  # Sigma
    same_visit: Array  # N, the errors' correlation; in formats 2 and 3, a covariance
    # Formats 2 and 3 have neither of these.
    serial: Array | None = None  # the correlation of the serial terms' innovations
    estimated: Dependence | None = None  # before they were shrunk into one valid model

    @property
    def is_old(self) -> bool:
        return self.serial is None

    @property
    def width(self) -> int:
        """About how many numbers it takes to condition on one value."""
        return 3 * len(self.correlation) + 6 * len(self.fits)

    @cached_property
    def states(self) -> StateSpace:
        if self.serial is None:
            count = sum(each.estimate.residual.n_serial for each in self.fits)
            return self._states(Dependence(self.correlation, np.eye(count), np.eye(len(self.fits))))
        return self._states(Dependence(self.correlation, self.serial, self.same_visit))

    def _states(self, dependence: Dependence) -> StateSpace:
        specs = [each.specification for each in self.fits]
        return StateSpace.of(specs, self.shapes, self.loadings, dependence)

    def covariance_at(self, times: Array, noise: bool = False) -> Array:
        """(time, variable, variable) of the true values, or with `noise` of the measurements."""
        states = self.states if self.estimated is None else self._states(self.estimated)
        shapes = np.zeros((len(times), len(self.fits), len(states.prior)))
        for v, (spec, slot) in enumerate(zip(states.specs, states.slots, strict=True)):
            shapes[:, v, slot] = spec.basis.evaluate(times, self.shapes[v])
        return np.asarray(shapes @ states.prior @ shapes.swapaxes(1, 2) + states.at_once(noise))

    @cached_property
    def value_correlation(self) -> Array:
        """Of the measurements at one time, on average over the times at which subjects are seen."""
        times = [f.basis.knots for f in self.fits]
        return _correlation(self.covariance_at(np.concatenate(times), noise=True).mean(axis=0))

    @cached_property
    def residual_correlation(self) -> Array:
        """Of the serial terms and the noise together, at one time."""
        return _correlation(self.states.at_once(noise=True))


def _correlation(covariance: Array) -> Array:
    deviations = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(deviations, deviations))


def fits_of(model: VariableFit | MultivariateModel) -> list[VariableFit]:
    return model.fits if isinstance(model, MultivariateModel) else [model]
