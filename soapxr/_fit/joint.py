"""A joint fit: each variable alone, then one pass for how they go together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from soapxr._blocks.graph import Blocks
from soapxr._blocks.scan import design_of
from soapxr._blocks.watch import unchanged
from soapxr._cohort.layout import check_layout, pick_variable
from soapxr._errors import SoapError, listing, naming
from soapxr._fit.driver import fit
from soapxr._fit.fitted import Fitted
from soapxr._fit.options import Options
from soapxr._fit.progress import reporting
from soapxr._fit.relating import ENOUGH_SUBJECTS, relate
from soapxr._fit.threads import single_threaded_blas
from soapxr._storage import Place
from soapxr._types import Array
from soapxr._updates.coupling import dependence, latent_shapes
from soapxr._updates.quadrature import Cells
from soapxr._updates.states import Dependence, States

BY_VARIABLE = ("transform", "bounds", "n_components", "n_basis", "smoothing", "robust")


@dataclass(frozen=True)
class Joint:
    fits: list[Fitted]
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
    def states(self) -> States:
        if self.serial is None:
            count = sum(each.estimate.residual.terms for each in self.fits)
            return self._states(Dependence(self.correlation, np.eye(count), np.eye(len(self.fits))))
        return self._states(Dependence(self.correlation, self.serial, self.same_visit))

    def _states(self, dependence: Dependence) -> States:
        specs = [each.specification for each in self.fits]
        return States.of(specs, self.shapes, self.loadings, dependence)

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


def fits_of(model: Fitted | Joint) -> list[Fitted]:
    return model.fits if isinstance(model, Joint) else [model]


def fit_joint(ds: xr.Dataset, variables: Sequence[str], given: dict[str, Any]) -> Joint:
    check_layout(ds)
    if not variables or len(set(variables)) < len(variables) or None in variables:
        raise SoapError(f"A joint model needs a list of names, each given once, not {variables!r}.")
    options = [_options_for(given, variables, pick_variable(ds, name)) for name in variables]
    if options[0].method == "least_squares":
        raise SoapError("method='least_squares' fits one variable at a time.")
    with unchanged(ds, variables):
        return _fit(ds, variables, options)


def _fit(ds: xr.Dataset, variables: Sequence[str], options: list[Options]) -> Joint:
    first, fits = options[0], []
    design = design_of(ds, first.covariates, first.weights)
    for name, own in zip(variables, options, strict=True):
        with naming(name):
            fits.append(fit(ds, name, own, design))
    domain = min(each.domain[0] for each in fits), max(each.domain[1] for each in fits)
    fits = [each.over(domain) for each in fits]
    specs = [each.specification for each in fits]
    shapes, loadings = map(list, zip(*map(latent_shapes, specs), strict=True))
    with reporting(first.progress) as report, single_threaded_blas():
        report("relating the variables")
        blocks = Blocks(ds, variables[0], first.block_size, None, design, variables[1:])
        sums, cells = relate(blocks, fits, shapes), Cells([f.basis for f in fits], domain)
        count = min(blocks.n_subjects, ENOUGH_SUBJECTS)
        found, valid = dependence(specs, shapes, loadings, sums, cells, count)
    return Joint(fits, shapes, loadings, valid.latent, valid.noise, valid.serial, found)


def _options_for(given: dict[str, Any], variables: Sequence[str], name: str) -> Options:
    own = dict(given)
    for key, default in zip(BY_VARIABLE, (None, None, "auto", "auto", "auto", True), strict=True):
        if isinstance(given[key], Mapping):
            if unknown := set(given[key]) - set(variables):
                raise SoapError(f"{key} names {listing(unknown)}, which the model does not have.")
            own[key] = given[key].get(name, default)
    if given["checkpoint"] is not None and (place := list(variables).index(name)):
        own["checkpoint"] = (
            f"{Place.of(given['checkpoint'], given['storage_options'], 'checkpoint')}.{place + 1}"
        )
    return Options(**own)
