"""Fitting again as a model was fitted: in words, and on parts of a cohort."""

import warnings
from pprint import pformat
from typing import Any

import xarray as xr

from soapxr._covariates.rare import Cells
from soapxr._errors import SoapWarning
from soapxr._estimation.fitted import VariableFit
from soapxr._multivariate.fit import BY_VARIABLE
from soapxr._prediction.grid import MatchedCohort
from soapxr._prediction.model import FittedModel
from soapxr._prediction.validation import Plan, held_out_scores, sample_of

SUBJECTS, FOLDS, LEVEL = 2000, 5, 0.9
MANY_VARIABLES, FEW_FOLDS = 5, 3


def _own_options(fitted: VariableFit) -> dict[str, Any]:
    """For a model saved without them, those that show in it."""
    row_filter = fitted.row_filter
    return fitted.options or {
        "method": fitted.method,
        "robust": row_filter.detector is not None,
        "transform": row_filter.transform.name,
        "bounds": [end if abs(end) < float("inf") else None for end in row_filter.bounds],
        "covariates": [each.name for each in fitted.design.covariates] or None,
        "weights": fitted.design.weights,
    }


def arguments_of(model: FittedModel) -> dict[str, Any]:
    """Those of `fit`."""
    own = {fitted.variable: _own_options(fitted) for fitted in model.fits}
    options = dict(next(iter(own.values())))
    for key in set(BY_VARIABLE) & set(options):
        if any(each[key] != options[key] for each in own.values()):
            options[key] = {name: each[key] for name, each in own.items()}
    return {"variable": next(iter(own)) if model.indexer else list(own)} | options


def fitted_again(model: FittedModel, ds: xr.Dataset, **changes: Any) -> Any:
    """Quietly, with the model's own options but for these."""
    with warnings.catch_warnings(action="ignore", category=SoapWarning):
        return ds.soap.fit(**arguments_of(model) | {"progress": False} | changes)


def call_of(model: FittedModel) -> str:
    lines = [
        f"    {key}={pformat(given, width=999)}," for key, given in arguments_of(model).items()
    ]
    return "\n".join(["ds.soap.fit(", *lines, ")"])


def held_out(
    model: FittedModel,
    cohort: MatchedCohort,
    seed: int,
    holdout: str = "last",
    folds: int | None = None,
    level: float = LEVEL,
    size: int = SUBJECTS,
) -> dict[str, xr.Dataset]:
    """A value of each subject and variable, predicted by a fit of other subjects."""
    windows = {fitted.variable: fitted.row_filter.window for fitted in model.fits}
    cells = Cells.of_designs(model.fits[0].design)
    sample = sample_of(cohort, list(windows), size, seed, cells)

    def refit(part: xr.Dataset, domain: tuple[Any, Any]) -> Any:
        return fitted_again(model, part, domain=arguments_of(model).get("domain") or domain)

    folds = folds or (FOLDS if len(windows) < MANY_VARIABLES else FEW_FOLDS)
    return held_out_scores(sample, windows, Plan(holdout, folds, seed, level), cells, refit)
