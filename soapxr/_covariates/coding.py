"""One look at the covariates and weights that a fit names, to learn their design."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from soapxr._cohort.columns import SUBJECTS_PER_CHUNK, subject_column
from soapxr._cohort.labels import as_labels, label_of
from soapxr._cohort.layout import subject_ids
from soapxr._cohort.watch import reading
from soapxr._core.sums import added
from soapxr._covariates.design import Covariate, Design
from soapxr._engine.layers import in_stretches
from soapxr._errors import SoapError, listing
from soapxr._types import Array

MOST_TERMS = 50


class _Numbers(NamedTuple):
    """Weighted sums about a common origin."""

    weight: float
    first: float
    second: float
    like_ids: int  # values that equal their subject's id


def design_of(ds: xr.Dataset, covariates: list[str], weights: str | None) -> Design:
    columns = {name: subject_column(ds, name) for name in [*covariates, *filter(None, [weights])]}
    unit = 1.0
    if weights:
        bad, total, squares = np.sum(_scan(_weights, columns[weights]), axis=0)
        if bad or not total:
            raise SoapError(
                f"The weights {weights} must be numbers, none negative, missing or infinite, and "
                f"not all zero; {bad:.0f} are not. A weight of 0 leaves a subject out."
            )
        unit = float(squares / total)
    weight = columns[weights] if weights else np.broadcast_to(1.0, ds.sizes["subject"])
    found = tuple(_covariate(ds, name, columns[name], weight) for name in covariates)
    design = Design(found, weights, unit)
    if len(design.terms) > MOST_TERMS:
        raise SoapError(
            f"The covariates make {len(design.terms)} terms; the limit is {MOST_TERMS}."
        )
    return design


def _scan(task: Any, *columns: Any) -> list[Any]:
    with reading():
        return in_stretches(task, SUBJECTS_PER_CHUNK, *columns)


def _weights(weight: Array) -> tuple[int, float, float]:
    if weight.dtype.kind not in "fiub":
        return len(weight), 0, 0
    good = weight[np.isfinite(weight) & (weight >= 0)].astype(np.float64)
    return len(weight) - len(good), float(good.sum()), float(good @ good)


def _covariate(ds: xr.Dataset, name: str, column: Any, weight: Any) -> Covariate:
    order = ds[name].attrs.get("levels", getattr(ds[name].dtype, "categories", None))
    if column.dtype.kind in "Mm":
        raise SoapError(f"The covariate {name} holds times. Turn it into a number, such as years.")
    if order is None and column.dtype.kind in "fiub":
        return _number(name, column, weight, subject_ids(ds))
    shares: Counter[str] = sum(_scan(_shares, column, weight), Counter())
    if len(shares) > MOST_TERMS or 2 < len(shares) == len(column):
        raise SoapError(
            f"The covariate {name} has {'over ' * (len(shares) > MOST_TERMS)}"
            f"{min(len(shares), MOST_TERMS)} levels, such as {listing(shares, 3)}, so it looks "
            "like an id. Group its levels, or make it a number."
        )
    first = [level for level in map(label_of, [] if order is None else order) if level in shares]
    levels = (*first, *sorted(set(shares) - set(first)))
    if len(levels) < 2:
        raise SoapError(f"The covariate {name} is the same for every subject. Leave it out.")
    centre = np.array([shares[level] for level in levels[1:]]) / shares.total()
    return Covariate(
        name, levels, tuple(centre.tolist()), tuple(np.sqrt(centre * (1 - centre)).tolist())
    )


def _shares(column: Array, weight: Array) -> Counter[str]:
    codes, labels = as_labels(column, most=MOST_TERMS + 1)
    totals = np.bincount(codes + 1, weight, len(labels) + 1)[1:]
    return Counter(dict(zip(labels, totals.tolist(), strict=True)))


def _number(name: str, column: Any, weight: Any, ids: pd.Index) -> Covariate:
    head = np.asarray(column[:1000], np.float64)
    origin = float(np.append(head[np.isfinite(head)], 0)[0])

    def sums(values: Array, weights: Array, own: Array) -> _Numbers:
        known = np.isfinite(values)
        x, w = values[known].astype(np.float64) - origin, weights[known].astype(np.float64)
        return _Numbers(
            w.sum(), float(w @ x), float(w @ x**2), int(np.count_nonzero(values == own))
        )

    numbers = ids.to_numpy() if ids.dtype.kind in "fiu" else np.broadcast_to(np.nan, len(ids))
    found = added(_scan(sums, column, weight, numbers))
    if found.like_ids == len(ids) > 2:
        raise SoapError(f"The covariate {name} is the subject's id. Leave it out.")
    centre = found.first / (found.weight or 1)
    variance = found.second / (found.weight or 1) - centre**2
    if not variance > 1e-12 * centre**2:
        raise SoapError(
            f"The covariate {name} is missing or the same for every subject. Leave it out."
        )
    return Covariate(name, None, (float(centre + origin),), (float(variance**0.5),))
