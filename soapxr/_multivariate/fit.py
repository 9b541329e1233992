"""A multivariate fit: each variable alone, then one pass for their cross-covariances."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from soapxr._core.quadrature import Cells
from soapxr._driver.driver import driving
from soapxr._engine.graph import Blocks
from soapxr._errors import SoapError, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.options import Options
from soapxr._multivariate.cross_covariance import dependence, latent_shapes
from soapxr._multivariate.model import MultivariateModel
from soapxr._multivariate.sums import ENOUGH_SUBJECTS, cross_covariance_sums
from soapxr._prediction.grid import matched
from soapxr._prediction.validation import picked_variables

BY_VARIABLE = {  # with their defaults
    **dict.fromkeys(["transform", "bounds", "detection_limits"]),
    **dict.fromkeys(["n_components", "n_basis", "smoothing"], "auto"),
    "robust": True,
}


def options_of(
    ds: xr.Dataset, variables: Sequence[str], given: dict[str, Any]
) -> dict[str, Options]:
    return {name: _options_for(given, variables, name) for name in picked_variables(ds, variables)}


def related(ds: xr.Dataset, fits: list[VariableFit], options: Options) -> MultivariateModel:
    first, *others = (fitted.variable for fitted in fits)
    domain = min(each.domain[0] for each in fits), max(each.domain[1] for each in fits)
    fits = [each.over(domain) for each in fits]
    specs = [each.specification for each in fits]
    shapes, loadings = map(list, zip(*map(latent_shapes, specs), strict=True))
    with driving(options.progress) as driver:
        driver.report("relating the variables")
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
    return Options(**own)
