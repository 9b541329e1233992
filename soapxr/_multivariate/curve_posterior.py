"""The posterior of each variable's curves, given the subjects' values of all variables."""

from functools import cached_property

import numpy as np

from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.smoother import Functional, MultivariatePosterior
from soapxr._estimation.fitted import VariableFit
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array


def follows_noise(fitted: VariableFit) -> bool:
    """Whether a subject's own noise moves its curve."""
    own = fitted.calibration.individuals
    return own is not None and own.noise is not None and own.follows


class MultivariateCurvePosterior(CurvePosterior):
    """One variable's, given the subject's values of all of them.

    Where a subject's own noise does not move its curve, it widens the errors by as much as it does
    given this variable's values alone.
    """

    shared: MultivariatePosterior  # with normal scores
    place: int
    markov_paths = False

    @cached_property
    def whole(self) -> MultivariatePosterior:
        """With this variable's mixtures, which the other variables' results do not use."""
        individuals = self.fitted.calibration.individuals
        if individuals and individuals.mixtures and not self._widens:
            return self.shared.tilted(self.place, individuals.tilt)
        return self.shared

    @property
    def _widens(self) -> bool:
        own = self.fitted.calibration.individuals
        return own is not None and own.noise is not None and not own.follows

    @cached_property
    def _plain(self) -> SubjectPosterior:
        return posterior_of(self.fitted.specification, self.block)

    def with_own_noise(self, subjects: Array, times: Array, variance: Array) -> Array:
        """From `whole`'s variances of measurements less their noise, to those less `at`'s noise."""
        if not (self._widens or follows_noise(self.fitted)):
            return variance
        (own, rows), noise = self.at(subjects, times), self.fitted.estimate.residual.noise
        total = variance + noise * self.whole.noise_factors(self.place, subjects, times)
        if self._widens:
            both = own, self.serially(own.block, own.seen)
            total *= np.divide(*((each.blup()[1] + each.noise)[rows] for each in both))
        return np.asarray(total - own.noise[rows])

    @property
    def z(self) -> Array:
        states, z = self.whole.states, self.posterior.z.copy()
        count = states.loadings[self.place]
        z[:, :count] = self.whole.latent[:, states.slots[self.place]][:, :count]
        return np.asarray(z)

    def serial_on(self, times: Array) -> Array:
        return self.whole.serial_on(self.place, times)

    def departure_at(self, subjects: Array, times: Array) -> Array:
        asked = subjects, np.clip(times, *self.fitted.domain), np.full(len(times), self.place)
        return self.whole.at(*asked, measured=False, variances=False)[0]

    def variance_on(self, times: Array) -> Array:
        variance = self._shared_variance_on(times)
        if self._widens:
            own, plain = (each.blup_variance_on(times) for each in (self.posterior, self._plain))
            variance = variance * own / (plain + 1e-300)
        return variance

    def _shared_variance_on(self, times: Array) -> Array:
        if not self.fitted.estimate.residual.n_serial:
            slot = self.whole.states.slots[self.place]
            shapes = self.fitted.basis.evaluate(times, self.whole.states.shapes[self.place])
            pushed = shapes @ self.whole.latent_covariance[:, slot, slot]
            return np.asarray((pushed * shapes).sum(axis=2))
        return self.whole.variances_on(times)[:, self.place]

    def covariance_on(self, times: Array) -> Array:
        return self.covariance_of(self.values_on(times), pairs=True)

    def covariance_of(self, functional: Functional, pairs: bool) -> Array:
        result = self.whole.covariance([(self.place, functional)], pairs)
        if self._widens:
            both = self.posterior, self._plain
            own, plain = (abs(each.functional_covariance(*functional, False)) for each in both)
            unit = np.sqrt(own / (plain + 1e-300))
            result = result * (unit[:, :, None] * unit[:, None] if pairs else unit**2)
        return result

    def values_on(self, times: Array) -> Functional:
        splines = self.fitted.basis.at(self.fitted.basis.position(times))
        return Functional(splines[None], times[:, None], np.ones((1, len(times), 1)))
