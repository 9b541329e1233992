"""The posterior of each variable's curves, given the subjects' values of all variables."""

import numpy as np

from soapxr._core.smoother import Functional, MultivariatePosterior
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array


class MultivariateCurvePosterior(CurvePosterior):
    """One variable's, given the subject's values of all of them."""

    whole: MultivariatePosterior
    place: int
    markov_paths = is_refined = False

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
        if not self.fitted.estimate.residual.n_serial:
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
