"""A multivariate fit: each variable alone, then one pass for their cross-covariances."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from soapxr._cohort.layout import check_layout, pick_variable
from soapxr._cohort.watch import unchanged
from soapxr._core.quadrature import Cells
from soapxr._engine.graph import Blocks
from soapxr._engine.progress import reporting
from soapxr._engine.threads import single_threaded_blas
from soapxr._errors import SoapError, listing, naming
from soapxr._estimation.driver import Resumable, coded, fit
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.options import Options
from soapxr._multivariate.cross_covariance import dependence, latent_shapes
from soapxr._multivariate.model import MultivariateModel
from soapxr._multivariate.sums import ENOUGH_SUBJECTS, cross_covariance_sums
from soapxr._prediction.grid import matched
from soapxr._storage.place import Place

BY_VARIABLE = {  # with their defaults
    **dict.fromkeys(["transform", "bounds", "detection_limits"]),
    **dict.fromkeys(["n_components", "n_basis", "smoothing"], "auto"),
    "robust": True,
}


def fit_multivariate(
    ds: xr.Dataset, variables: Sequence[str], given: dict[str, Any], checkpoint: type[Resumable]
) -> MultivariateModel:
    check_layout(ds)
    if not variables or len(set(variables)) < len(variables) or None in variables:
        raise SoapError(
            f"The variables must be a list of names, each given once, not {variables!r}."
        )
    options = [_options_for(given, variables, pick_variable(ds, name)) for name in variables]
    if options[0].method == "least_squares":
        raise SoapError("method='least_squares' fits one variable at a time.")
    with unchanged(ds, variables):
        coding, fits = coded(ds, list(variables), options[0]), []
        for name, own in zip(variables, options, strict=True):
            with naming(name):
                fits.append(fit(ds, name, own, coding, checkpoint))
        return _related(ds, fits, options[0])


def _related(ds: xr.Dataset, fits: list[VariableFit], options: Options) -> MultivariateModel:
    first, *others = (fitted.variable for fitted in fits)
    domain = min(each.domain[0] for each in fits), max(each.domain[1] for each in fits)
    fits = [each.over(domain) for each in fits]
    specs = [each.specification for each in fits]
    shapes, loadings = map(list, zip(*map(latent_shapes, specs), strict=True))
    with reporting(options.progress) as report, single_threaded_blas():
        report("relating the variables")
        blocks = Blocks(matched(fits, ds), first, options.block_size, None, fits[0].design, others)
        sums = cross_covariance_sums(blocks, fits, shapes)
        cells = Cells([fitted.basis for fitted in fits], domain)
        count = min(blocks.n_subjects, ENOUGH_SUBJECTS)
        found, valid = dependence(specs, shapes, loadings, sums, cells, count)
    return MultivariateModel(fits, shapes, loadings, valid.latent, valid.noise, valid.serial, found)


def _options_for(given: dict[str, Any], variables: Sequence[str], name: str) -> Options:
    own = dict(given)
    for key, default in BY_VARIABLE.items():
        if isinstance(given[key], Mapping):
            if unknown := set(given[key]) - set(variables):
                raise SoapError(f"{key} names {listing(unknown)}, which the model does not have.")
            own[key] = given[key].get(name, default)
    if given["checkpoint"] is not None and (place := list(variables).index(name)):
        path = Place.of(given["checkpoint"], given["storage_options"], "checkpoint")
        own["checkpoint"] = path.at(f"{path.path}.{place + 1}").url
    return Options(**own)
