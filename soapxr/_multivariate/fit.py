"""A multivariate fit: each variable alone, then one pass for their cross-covariances.

Where one variable decides which of another's values are missing, those are fitted again together.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from soapxr._core.block import Block
from soapxr._core.quadrature import Cells
from soapxr._driver.driver import driving
from soapxr._engine.graph import Blocks
from soapxr._errors import SoapError, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.options import Options
from soapxr._multivariate.correction import Known, corrected
from soapxr._multivariate.cross_covariance import dependence, latent_shapes
from soapxr._multivariate.model import MultivariateModel
from soapxr._multivariate.sums import ENOUGH_SUBJECTS, Pairs, cross_covariance_sums
from soapxr._prediction.grid import matched
from soapxr._prediction.validation import picked_variables

SAMPLE_SHARE, FEWEST_SAMPLED, MOST_SAMPLED_ROWS = 0.1, 3000, 200_000  # for `missingness`
BY_VARIABLE = {  # with their defaults
    **dict.fromkeys(["exposure", "transform", "bounds", "detection_limits"]),
    **dict.fromkeys(["n_components", "n_basis", "smoothing"], "auto"),
    "robust": True,
    "family": "normal",
}


def options_of(
    ds: xr.Dataset, variables: Sequence[str], given: dict[str, Any]
) -> dict[str, Options]:
    return {name: _options_for(given, variables, name) for name in picked_variables(ds, variables)}


def related(
    ds: xr.Dataset, fits: list[VariableFit], options: dict[str, Options]
) -> MultivariateModel:
    domain = min(each.domain[0] for each in fits), max(each.domain[1] for each in fits)
    fits, first = [each.over(domain) for each in fits], options[fits[0].variable]
    blocks_of = partial(_blocks, matched(fits, ds), first.block_size)
    with driving(first.progress) as driver:
        driver.report("relating the variables")
        model, sample = _paired(blocks_of(fits), fits, {})
        if not sample[0].n_subjects or len(fits) == 1:
            return model
        fits, known = corrected(model, sample, blocks_of, options, driver)
        return _paired(blocks_of(fits), fits, known)[0] if known else replace(model, fits=fits)


def _blocks(ds: xr.Dataset, block_size: int | None, fits: list[VariableFit]) -> Blocks:
    first, *others = (fitted.variable for fitted in fits)
    return Blocks(ds, first, block_size, None, fits[0].design, others)


def _paired(
    blocks: Blocks, fits: list[VariableFit], known: Known
) -> tuple[MultivariateModel, list[Block]]:
    """One pass gives the correlations that are not `known`, and a sample."""
    specs = [each.specification for each in fits]
    shapes, loadings = map(list, zip(*map(latent_shapes, specs), strict=True))
    sums: Pairs = {}
    sample: list[Block] = []
    if not known or len(known) < math.comb(len(fits), 2):
        sums, sample = cross_covariance_sums(blocks, fits, shapes, 0 if known else _share(fits))
    cells = Cells([fitted.basis for fitted in fits], fits[0].domain)
    count = min(blocks.n_subjects, ENOUGH_SUBJECTS)
    found, valid = dependence(specs, shapes, loadings, sums, cells, count, known)
    parts = valid.latent, valid.noise, valid.serial, found
    return MultivariateModel(fits, shapes, loadings, *parts), sample


def _share(fits: list[VariableFit]) -> float:
    """Of the subjects, for the sample."""
    subjects = max(each.counts["subjects"] for each in fits)
    rows = sum(each.counts["observations"] for each in fits)
    size = np.clip(SAMPLE_SHARE * subjects, FEWEST_SAMPLED, ENOUGH_SUBJECTS)
    return float(min(size / subjects, max(MOST_SAMPLED_ROWS / rows, 200 / subjects)))


def _options_for(given: dict[str, Any], variables: Sequence[str], name: str) -> Options:
    own = dict(given)
    for key, default in BY_VARIABLE.items():
        if isinstance(given[key], Mapping):
            if unknown := set(given[key]) - set(variables):
                raise SoapError(f"{key} names {listing(unknown)}, which the model does not have.")
            own[key] = given[key].get(name, default)
    return Options(**own)
