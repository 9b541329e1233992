"""What marks a cohort's variable as discrete: the labels of its values, and its exposure."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from soapxr._cohort.columns import data_of, mapped
from soapxr._cohort.layout import pick_variable
from soapxr._errors import SoapError, listing
from soapxr._types import Array

CODES = "codes"  # an attribute, which maps each label to the number that stands for it
EXPOSED = "soapxr_exposure"  # the attribute that names an exposure, within one call
NO = "no", "n", "false", "absent", "negative", "not detected", "non-reactive", "nonreactive"
YES = "yes", "y", "true", "present", "positive", "detected", "reactive"


def truth_of(label: str) -> bool | None:
    """None unless the word plainly means yes or no."""
    word = label.strip().casefold()
    return word in YES if word in NO + YES else None


def codes_of(attrs: Mapping[Any, Any]) -> dict[str, float]:
    codes = attrs.get(CODES)
    return {str(k): float(x) for k, x in codes.items()} if isinstance(codes, Mapping) else {}


def joined_codes(name: Any, parts: Iterable[dict[str, float]]) -> dict[str, float]:
    """Of several tables or cohorts, which must agree on what each number means."""
    codes, labels = dict[str | bool, float](), dict[float, str]()
    for label, code in (pair for part in parts for pair in part.items()):
        first = labels.setdefault(code, label)
        if codes.setdefault(_meaning(label), code) != code or _meaning(first) != _meaning(label):
            raise SoapError(
                f"The labels of {name} stand for other numbers in some parts, such as {label!r} "
                f"for {code:g}. Read all of them with the same categories={{{name!r}: [...]}}."
            )
    return {label: code for code, label in sorted(labels.items())}


def counted_variable(ds: xr.Dataset, variable: Any, exposure: Any) -> str:
    """As `pick_variable`. An exposure is no candidate."""
    if variable is None and isinstance(exposure, str):
        return pick_variable(ds.drop_vars(exposure, errors="ignore"), None)
    return pick_variable(ds, None if variable is None else str(variable))


def exposure_of(ds: xr.Dataset, variable: str) -> str | None:
    name: str | None = ds.variables[variable].attrs.get(EXPOSED)
    return name


def exposures_of(ds: xr.Dataset, variable: str) -> Array:
    """By row, of a compact cohort in memory."""
    if (name := exposure_of(ds, variable)) is None:
        return np.ones(ds.sizes["obs"])
    return np.repeat(ds[name].values, 1 if ds[name].dims == ("obs",) else ds["row_size"].values)


def with_exposure(ds: xr.Dataset, variable: str, name: str | None) -> xr.Dataset:
    if name is None or variable not in ds.variables:
        return ds
    known = [
        str(key)
        for key, each in ds.data_vars.variables.items()
        if each.dims in (("obs",), ("subject",)) and each.dtype.kind in "fiu"
        and key != variable and not str(key).startswith("row_")
    ]  # fmt: skip
    if name not in known:
        raise SoapError(
            f"The exposure {name!r} must be a number in the cohort, for each row or each subject. "
            f"The cohort has {listing(known) if known else 'none'}."
        )
    return ds.assign({variable: ds[variable].assign_attrs({EXPOSED: name}).variable})


def with_codes(ds: xr.Dataset, variable: str, wanted: dict[str, float]) -> xr.Dataset:
    """With the labels' numbers changed to these, where the cohort has others."""
    own = codes_of(ds.variables[variable].attrs) if variable in ds.variables else {}
    if not own or not wanted or own.items() <= wanted.items():
        return ds
    known = {_meaning(label): code for label, code in wanted.items()}
    table = {code: known.get(_meaning(label), label) for label, code in own.items()}

    def recoded(values: Array) -> Array:
        result = values.astype(np.float64)
        for code, new in table.items():
            if isinstance(new, float):
                result[values == code] = new
            elif (values == code).any():
                raise SoapError(
                    f"{variable} has the level {new!r}. The model's: {listing(wanted)}."
                )
        return result

    data, attrs = mapped(recoded, data_of(ds, variable), float), ds[variable].attrs
    return ds.assign({variable: ("obs", data, attrs | {CODES: wanted})})


def _meaning(label: str) -> str | bool:
    truth = truth_of(label)
    return label.strip().casefold() if truth is None else truth
