"""Matching a cohort to the design of a model that was fitted on another."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from soapxr._cohort.columns import data_of, mapped
from soapxr._cohort.labels import as_labels
from soapxr._covariates.columns import lacking
from soapxr._covariates.design import Design
from soapxr._types import Array


def as_fitted(ds: xr.Dataset, design: Design) -> xr.Dataset:
    """With a file's codes in place of their labels, where the model was fitted on the codes."""
    for each in design.covariates:
        codes = ds[each.name].attrs.get("codes") if each.name in ds.variables else None
        if codes and not set(codes) & set(each.levels or ()):
            column = mapped(partial(_coded, codes), data_of(ds, each.name), float)
            ds = ds.assign({each.name: (ds[each.name].dims, column)})
    return ds


def _coded(codes: dict[str, Any], column: Array) -> Array:
    places, labels = as_labels(np.asarray(column))
    return np.asarray(np.array([*(codes.get(each) for each in labels), None], float)[places])


def complete(ds: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Without the subjects that lack one of these variables."""
    names = [name for name in names if name not in ds.variables or ds[name].dims != ("obs",)]
    dropped = np.asarray(lacking(ds, names))
    return ds.isel(subject=np.flatnonzero(~dropped)) if dropped.any() else ds
