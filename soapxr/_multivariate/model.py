"""A fitted model of several variables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from soapxr._core.algebra import principal_axes
from soapxr._core.block import Block
from soapxr._core.parameter_layout import slots, slots_of
from soapxr._core.smoother import multivariate_posterior
from soapxr._core.state_space import Dependence, StateSpace, term_slots
from soapxr._estimation.fitted import VariableFit
from soapxr._multivariate.components import score_factor, score_owners, score_sizes
from soapxr._multivariate.confirmation import confirm
from soapxr._multivariate.cross_covariance import nearest_correlation
from soapxr._multivariate.curve_posterior import MultivariateCurvePosterior, follows_noise
from soapxr._multivariate.leave_one_out import AllValues
from soapxr._prediction.domain import Domain
from soapxr._prediction.model import Curves, FittedModel
from soapxr._types import Array

SHARING = 0.5  # the correlation of residuals above which two variables share their errors


@dataclass(frozen=True)
class MultivariateModel(FittedModel):
    same_visit: Array  # N, the correlation of the errors at one visit
    serial: Array  # C, the correlation of the serial terms' innovations
    estimated: Dependence  # the three correlations before they were shrunk into one valid model

    indexer: ClassVar[dict[str, int]] = {}
    confirms_extremes: ClassVar[bool] = True  # where a related variable moves with them
    principal_axes = staticmethod(principal_axes)
    nearest_correlation = staticmethod(nearest_correlation)

    @property
    def width(self) -> int:
        return 3 * len(self.correlation) + 6 * len(self.fits)

    @cached_property
    def states(self) -> StateSpace:
        return self._states(Dependence(self.correlation, self.serial, self.same_visit))

    def _states(self, dependence: Dependence) -> StateSpace:
        specs = [each.specification for each in self.fits]
        return StateSpace.of(specs, self.shapes, self.loadings, dependence)

    def _places(self, variables: list[int]) -> list[Array]:
        """Of their latents, serial terms and noise."""
        each = slots_of(self.shapes), term_slots(self.states.specs), slots([1] * len(self.fits))
        return [np.r_[*(own[v] for v in variables)] for own in each]

    def states_of(self, variables: list[int]) -> StateSpace:
        """Of only some of the variables."""
        matrices = zip(
            (self.correlation, self.serial, self.same_visit), self._places(variables), strict=True
        )
        return StateSpace.of(
            [self.states.specs[v] for v in variables],
            [self.shapes[v] for v in variables],
            [self.loadings[v] for v in variables],
            Dependence(*(matrix[np.ix_(own, own)] for matrix, own in matrices)),
        )

    @cached_property
    def closeness(self) -> Array:
        """(variable, variable): the largest of the three kinds of correlation, as estimated."""
        places = [self._places([v]) for v in range(len(self.fits))]
        result = np.zeros((len(places),) * 2)
        for v, w in np.ndindex(result.shape):
            blocks = (
                x[np.ix_(a, b)]
                for x, a, b in zip(self.estimated, places[v], places[w], strict=True)
            )
            result[v, w] = max(np.linalg.norm(block) for block in blocks)
        return result

    def covariance_at(self, times: Array, noise: bool = False) -> Array:
        """(time, variable, variable) of the true values, or with `noise` of the measurements."""
        states = self._states(self.estimated)
        shapes = np.zeros((len(times), len(self.fits), len(states.prior)))
        for v, (spec, slot) in enumerate(zip(states.specs, states.slots, strict=True)):
            shapes[:, v, slot] = spec.basis.evaluate(times, self.shapes[v])
        return np.asarray(shapes @ states.prior @ shapes.swapaxes(1, 2) + states.at_once(noise))

    def covariance(self, first: int, second: int, times: Array) -> Array:
        states = self._states(self.estimated)
        left, right = (self.fits[v].basis.evaluate(times, self.shapes[v]) for v in (first, second))
        latent = left @ states.prior[states.slots[first], states.slots[second]] @ right.T
        return np.asarray(latent + states.serial_between(first, second, times[:, None] - times))

    @cached_property
    def _relatedness(self) -> tuple[Array, Array]:
        """The correlation of the measurements where subjects are seen, and that of their errors."""
        times = np.concatenate([fitted.basis.knots for fitted in self.fits])
        values = _correlation(self.covariance_at(times, noise=True).mean(axis=0))
        residuals = _correlation(self.states.at_once(noise=True))
        return values, np.maximum(abs(self.same_visit), abs(residuals))

    def curves_of(self, domain: Domain, blocks: Sequence[Block], variances: bool) -> Curves:
        pairs = zip(self._for_curves, blocks, strict=True)
        found = [MultivariateCurvePosterior(fitted, domain, block) for fitted, block in pairs]
        confirm(found, *self._relatedness)
        whole = multivariate_posterior(
            self.states, [each.block for each in found], self._factors(found)
        )
        for place, each in enumerate(found):
            each.shared, each.place = whole, place
        return found

    @cached_property
    def unrefined(self) -> "MultivariateModel":
        """With normal scores, and no subject with a noise of its own."""
        fits = [replace(f, calibration=f.calibration._replace(individuals=None)) for f in self.fits]
        return replace(self, fits=fits)

    @cached_property
    def _for_curves(self) -> list[VariableFit]:
        """A curve follows its subject's own noise only if all that share its errors do.

        The shared error would otherwise no longer cancel.
        """
        kinds, fits = [fitted.calibration.individuals for fitted in self.fits], list(self.fits)
        held = np.array([not follows_noise(fitted) for fitted in fits])
        sharing = abs(_correlation(self.states.at_once(noise=True))) > SHARING
        for v in np.flatnonzero(~held & (sharing & held).any(axis=1)):
            own = kinds[v]
            assert own is not None
            own = own._replace(follows=False, serial_too=True, mixtures=())
            fits[v] = replace(fits[v], calibration=fits[v].calibration._replace(individuals=own))
        return fits

    def _factors(self, found: Curves) -> Array | None:
        """See `MultivariatePosterior`; for the curves that follow their subjects' own noise."""
        if not (following := [v for v, each in enumerate(found) if follows_noise(each.fitted)]):
            return None
        own = np.array([found[v].posterior.own_noise for v in following])
        factors = np.ones((3, len(found), found[0].n_subjects))
        for v, noise in zip(following, self.states_of(following).pooled_noise(own), strict=True):
            kind = found[v].fitted.calibration.individuals
            assert kind is not None
            factors[:, v] = noise ** np.array([[1], [kind.serial_too], [kind.power]])
        return factors

    def latent_covariances(self, found: Any) -> tuple[Array, Array]:
        return found[0].shared.latent_covariance, found[0].shared.latent_covariance

    def cross_covariance(self, found: Any, times: Array) -> Array | None:
        if not any(fitted.estimate.residual.n_serial for fitted in self.fits):
            return None
        values = [(each.place, each.values_on(times)) for each in found]
        return np.asarray(found[0].shared.covariance(values, pairs=True))

    def expected(
        self, found: Any, subjects: Array, times: Array, variables: Array, variances: bool
    ) -> tuple[Array | None, Array]:
        inside = np.clip(times, *self.fits[0].domain)
        expected, wholes = np.zeros((2, len(times))), [each.whole for each in found]
        for whole in dict.fromkeys(wholes):
            if (own := np.array([each is whole for each in wholes])[variables]).any():
                expected[:, own] = whole.at(
                    subjects[own], inside[own], variables[own], True, variances
                )
        for v in np.unique(variables) if variances else ():
            own = variables == v
            expected[1, own] = found[v].with_own_noise(subjects[own], inside[own], expected[1, own])
        return expected, np.zeros(len(times))

    def errors(
        self, found: Curves, values: Sequence[Block], seen: Sequence[Array]
    ) -> list[tuple[Array, Array]]:
        known = self._given([block.keep(rows) for block, rows in zip(values, seen, strict=True)])
        return [known.errors(v, values[v], seen[v]) for v in range(len(values))]

    def distances(self, found: Curves, values: Sequence[Block]) -> Array:
        return self._given(values).distances()

    def _given(self, values: Sequence[Block]) -> AllValues:
        """Formats 2 and 3 correlate only the latents, as their `estimated` does."""
        current = self.fits[0].serial_in_curves
        return AllValues(self.states if current else self._states(self.estimated), values)

    @property
    def score_sizes(self) -> Array:
        return score_sizes(self.fits)

    @cached_property
    def score_factor(self) -> Array:
        """A factor of the covariance of all variables' own scores, side by side."""
        return score_factor(self.fits, self.states)

    def axes(self, centred: bool) -> tuple[Array, Array]:
        sizes = self.score_sizes[score_owners(self.fits)]
        mean = np.concatenate([fitted.centre for fitted in self.fits])
        mixing = sizes[:, None] * np.column_stack([mean * (not centred), self.score_factor])
        axes, deviations = self.principal_axes(mixing)
        largest = axes[np.abs(axes).argmax(axis=0), range(len(axes))]
        return axes * np.sign(largest), deviations**2


def _correlation(covariance: Array) -> Array:
    deviations = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(deviations, deviations))
