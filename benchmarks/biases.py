"""The checks of what no fit can correct: the biases that they find, and their false notes."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import soapxr

CODES = {"informative_visits", "cohort_effect", "within_between"}


def cohort(times, values, kept, **covariates):
    who, when = np.nonzero(kept)
    columns = {"time": times, "value": values, **covariates}
    table = pd.DataFrame({k: np.broadcast_to(v, kept.shape)[who, when] for k, v in columns.items()})
    constant = [name for name in covariates if name != "dose"]
    varying = ["dose"] if "dose" in covariates else None
    return soapxr.from_dataframe(
        table.assign(subject=who), covariates=constant, time_varying=varying
    )


def clinic(rng, n, by_state=0, by_level=0, recall=1, memory=0.5, noise=0.5, scale=np.asarray):
    """Records with a mean of 0. After a high value, visits are `recall` times as frequent."""
    weeks = np.arange(261) / 52
    kept, level, state = np.exp(-weeks[1] / memory), rng.normal(size=n), rng.normal(size=(261, n))
    for k in range(1, 261):
        state[k] = kept * state[k - 1] + np.sqrt(1 - kept**2) * state[k]
    values = level + 0.7 * state + rng.normal(0, noise, state.shape)
    chances = rng.random(state.shape) / (
        1.5 * weeks[1] * np.exp(by_state * state + by_level * level)
    )
    seen, high = np.ones(state.shape, bool), values[0] > 1
    for k in range(1, 261):
        seen[k] = chances[k] < np.where(high, recall, 1)
        high = np.where(seen[k], values[k] > 1, high)
    return cohort(weeks, scale(values.T), seen.T)


def study(rng, n, entry=0, sites=0, scale=np.asarray):
    """A schedule with missed visits, drop-out after high values, and a dose that drifts."""
    times = np.array([0, 1, 2, 4, 8, 12]) + rng.uniform(0, 0.4, (n, 6)) * (np.arange(6) > 0)
    times, site = times + rng.uniform(0, entry, (n, 1)), rng.integers(0, 15, (n, 1))
    own = rng.normal(size=(2, n, 1)) + sites * rng.normal(size=(2, 15))[:, site]
    values = own[0] + rng.normal(0, 0.05, (n, 1)) * times + rng.normal(0, 0.6, (n, 6))
    attended = (rng.random((n, 6)) > 0.1) | (np.arange(6) == 0)
    leaves = attended & (values > 0.5) & (rng.random((n, 6)) < 0.4)
    dose = own[1] + times / 10 + rng.normal(0, 0.5, (n, 6))
    return cohort(
        times, scale(values), attended & (leaves.cumsum(1) == leaves), dose=dose, site=site
    )


def skewed(values):
    return np.exp(values / 2)


def fitted(make, n, seed, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", soapxr.SoapWarning)
        model = make(np.random.default_rng(seed), n).soap.fit(**options)
    return model, bool(CODES & {note.code for note in model.notes})


def sizes(folder, million):
    designs = {
        "a state that lasts two months": {"by_state": 0.85, "memory": 0.15},
        "a state that lasts half a year": {"by_state": 0.85},
        "that state, weakly": {"by_state": 0.4},
        "a state that lasts two years": {"by_state": 0.85, "memory": 2},
        "the level": {"by_level": 0.7},
        "the level, under large noise": {"by_level": 0.7, "noise": 2},
    }
    for name, design in designs.items():
        model, noted = fitted(partial(clinic, **design), max(million // 500, 100), 0)
        deviation = np.sqrt(1.49 + design.get("noise", 0.5) ** 2)
        bias = model.mean([1, 2, 3, 4]).mean().item() / deviation
        size = model.diagnostics().loc["ignorable_visits", "size"]
        found = f"size {size:.3f}, {'a' if noted else 'no'} note"
        yield f"visits that follow {name}", f"true bias {bias:.3f}", found


def false_notes(folder, million):
    dose, limit = {"covariates": ["dose"]}, {"detection_limits": (-0.5, None)}
    designs = [
        (clinic, {}),
        (partial(clinic, recall=5), {}),
        (partial(clinic, recall=5, scale=skewed), {}),
        (partial(clinic, recall=5, scale=lambda values: values.clip(-0.5)), limit),
        (study, dose),
        (partial(study, entry=20), dose),
        (partial(study, scale=skewed), dose),
        (partial(study, sites=1), dose | {"cluster": "site"}),
    ]
    for n, repeats in (60, million // 50_000), (5000, million // 500_000):
        noted = [
            fitted(make, n, 1000 * k + seed, **options)[1]
            for k, (make, options) in enumerate(designs)
            for seed in range(repeats)
        ]
        yield (
            f"cohorts of {n:,} without a bias that get a note",
            "3%",
            f"{sum(noted)} of {len(noted)}",
        )
