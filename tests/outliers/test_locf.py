"""Values carried forward, among values that often repeat by themselves."""

import numpy as np
import pandas as pd
import pytest
import trials

T = np.tile(np.arange(8.0), (300, 1))


def creatinine(rng):
    """Two in five patients have a laboratory that reports one decimal, and the others two."""
    level = rng.normal(0, 0.6, (300, 1)) + np.cumsum(rng.normal(0, 0.07, T.shape), axis=1)
    values = np.exp(level + rng.normal(0, 0.04, T.shape))
    return np.where(np.arange(300)[:, None] % 5 < 2, values.round(1), values.round(2))


def score(rng, noise=2.5):
    lines = rng.normal(30, 5, (300, 1)) + rng.normal(-1, 0.5, (300, 1)) * T
    return np.rint(lines + rng.normal(0, noise, T.shape))


def taken_as_carried(values):
    ds = trials.cohort(T, {"value": values})
    options = {"n_components": 2, "n_basis": 6, "residual_correlation": False}
    checks = ds.soap.fit(transform="auto", **options).residuals(ds)
    return ((checks["weight"] == 0) & ~checks["gross"]).values.reshape(T.shape)


@pytest.mark.parametrize(
    "make",
    [
        creatinine,
        lambda rng: np.log(creatinine(rng)),
        lambda rng: (creatinine(rng) * 88.4).astype(np.float32),
        score,
        lambda rng: np.rint(score(rng, 0.7) / 4),
        lambda rng: np.rint(rng.normal(20, 4, (300, 1)) + rng.normal(size=T.shape) * 4 * 0.65**T),
    ],
    ids=["mixed", "logged", "converted", "score", "coarse", "settling"],
)
def test_fresh_repeats_count(make):
    assert not taken_as_carried(make(np.random.default_rng(0))).any()


@pytest.mark.parametrize("make", [creatinine, score])
@pytest.mark.parametrize("pattern", ["drop-out", "missed visits"])
def test_carried_values_are_found(make, pattern):
    rng = np.random.default_rng(0)
    values, missed = make(rng), (rng.random(T.shape) < 0.45) & (T > 0)
    if pattern == "drop-out":
        missed = np.where(rng.random((300, 1)) < 0.4, rng.integers(1, 6, (300, 1)), 9) < T
    found = taken_as_carried(pd.DataFrame(values).mask(missed).ffill(axis=1).to_numpy())
    # At one decimal, fresh values repeat too often for a single repeat to show anything.
    telling = (np.arange(300)[:, None] % 5 >= 2) | (make is score) | (pattern == "drop-out")
    assert found[missed & telling].mean() > 0.85
    assert found[~missed].mean() < 0.2


def test_drop_outs_are_found_in_a_score_that_often_repeats():
    rng = np.random.default_rng(0)
    missed = np.where(rng.random((300, 1)) < 0.3, rng.integers(1, 6, (300, 1)), 9) < T
    found = taken_as_carried(pd.DataFrame(score(rng, 1)).mask(missed).ffill(axis=1).to_numpy())
    assert found[missed].mean() > 0.85
    assert found[~missed].mean() < 0.05


def test_a_variable_that_is_carried_forward_still_borrows():
    rng = np.random.default_rng(0)
    level = rng.normal(size=(300, 1)) + np.cumsum(rng.normal(0, 0.5, T.shape), axis=1)
    fresh, other = level + rng.normal(0, 0.2, (2, *T.shape))
    record = pd.DataFrame(fresh).mask((rng.random(T.shape) < 0.4) & (T > 0)).ffill(axis=1).values
    model = trials.cohort(T, {"a": record, "b": other}).soap.fit(["a", "b"])
    history = trials.cohort(T, {"a": np.where(T < 2, record, np.nan), "b": other})
    at = pd.DataFrame({"subject": history["subject"].values, "time": 7.0, "variable": "a"})
    joint, alone = (
        float(np.mean((each.predict(history, at)["estimate"] - record[:, 7]) ** 2))
        for each in (model, model["a"])
    )
    assert joint < 0.5 * alone
