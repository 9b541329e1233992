import logging
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import soapxr

GRID = np.linspace(0, 1, 201)


def refused(match):
    return pytest.raises(soapxr.SoapError, match=match)


def warns(match):
    return pytest.warns(soapxr.SoapWarning, match=match)


def says(groups, words):
    return words in " ".join(groups.notes)


def curves(model, ds, times=GRID):
    return model.trajectories(ds, times)["estimate"].values


def component_errors(model, truth=None, **options):
    truth = (
        soapxr.datasets.true_components(GRID, model.n_components).values if truth is None else truth
    )
    found = model.components(GRID, **options).values
    return np.minimum(*(np.trapezoid((found - sign * truth) ** 2, GRID) for sign in (1, -1)))


def correlated_table(subjects, seed=0):
    """Random lines, an exponential residual (variance 1, range 0.1) and noise of variance 0.09."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(subjects):
        t = np.sort(rng.random(12))
        residual = np.linalg.cholesky(np.exp(-abs(t - t[:, None]) / 0.1) + 0.09 * np.eye(12))
        y = rng.normal(10, 3) + rng.normal(0, 3) * t + residual @ rng.normal(size=12)
        rows.append(pd.DataFrame({"subject": subject, "time": t, "value": y}))
    return pd.concat(rows, ignore_index=True)


def assert_same_cohort(found, expected):
    pd.testing.assert_frame_equal(
        found.soap.to_dataframe(), expected.soap.to_dataframe(), check_dtype=False
    )
    assert found["time"].attrs == expected["time"].attrs
    assert (found["subject"].dtype.kind == "i") == (expected["subject"].dtype.kind == "i")


def on_pass(number, action):
    return on_message(f"pass {number},", action)


@contextmanager
def on_message(start, action):
    """Run the action when the fit logs a message that begins so."""
    done, logger = [], logging.getLogger("soapxr")

    def watch(record):
        if record.getMessage().startswith(start):
            done.append(action())
        return True

    logger.addFilter(watch)
    logger.setLevel(logging.INFO)
    try:
        yield
        assert done
    finally:
        logger.removeFilter(watch)
        logger.setLevel(logging.NOTSET)
