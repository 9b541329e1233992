"""Held-out error by subject, beside two baselines."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from soapxr._blocks.sample import Sample
from soapxr._errors import SoapError, check_choice, check_integer
from soapxr._model.results import Results

PREDICTORS = ["soap", "last_value", "population_mean"]


def cross_validate(
    sample: Sample, holdout: str, folds: int, seed: int, fit: Callable[[xr.Dataset], Results]
) -> xr.Dataset:
    check_choice("holdout", holdout, ("last", "random"))
    block, ids, scale = sample.block, sample.ids, sample.time_scale
    tested = np.flatnonzero(block.counts > 1)
    if len(tested) < check_integer("folds", folds, 2):
        raise SoapError(
            f"{folds} folds need as many subjects with two values; there are {len(tested)}."
        )
    counts, first = block.counts[tested], block.offsets[tested]
    place = counts - 1 if holdout == "last" else np.random.default_rng(seed).integers(counts)
    rows, known = first + place, np.ones(len(block.time), bool)
    known[rows] = False
    history, times = block.keep(known), scale.times(block.time[rows])

    predicted = np.empty((len(PREDICTORS), len(tested)))
    predicted[1] = block.value[np.where(place > 0, rows - 1, rows + 1)]
    for fold in range(folds):
        mine = np.arange(fold, len(tested), folds)
        others = np.setdiff1d(np.arange(block.n_subjects), tested[mine])
        model = fit(sample.cohort(block.take(others), ids[others]))
        names = ids[tested[mine]]
        at = xr.Dataset({"subject": ("row", names.to_numpy()), "time": ("row", times[mine])})
        cohort = sample.cohort(history.take(tested[mine]), names)
        predicted[0, mine] = model.predict(cohort, at)["estimate"].values
        predicted[2, mine] = model.mean(times[mine]).values

    squares, both = (predicted - block.value[rows]) ** 2, ("predictor", "subject")
    return xr.Dataset(
        {
            "mse": ("predictor", squares.mean(axis=1)),
            "standard_error": ("predictor", squares.std(axis=1, ddof=1) / len(tested) ** 0.5),
            "squared_error": (both, squares),
            "predicted": (both, predicted),
            "observed": ("subject", block.value[rows]),
        },
        {"predictor": PREDICTORS, "subject": ids[tested], "time": ("subject", times)},
        {"holdout": holdout, "folds": folds},
    ).sortby("subject")
