"""Contrasts of one variable where another decides which of its values are missing."""

import warnings

import numpy as np
import pandas as pd

import soapxr

LAST, EFFECT = 4.0, 0.5  # the last time, and the treatment's effect on b there
DESIGNS = {
    "drop-out after a high a": {"missing": "drop-out"},
    "b ordered when a is high": {"missing": "ordered"},
    "drop-out, shared serial term": {"missing": "drop-out", "serial": True},
    "ordered, irregular times": {"missing": "ordered", "irregular": True},
    "drop-out, b censored": {"missing": "drop-out", "censored": True},
    "ordered, clusters and weights": {"missing": "ordered", "sites": True},
    "drop-out, unequal variances": {"missing": "drop-out", "unequal": True},
    "drop-out, correlated in one arm": {"missing": "drop-out", "unrelated": True},
}
SATISFIED = {
    "no value missing": {"missing": None},
    "missing by chance": {"missing": "chance", "serial": True, "irregular": True},
    "b stops after a high b": {"missing": "own"},
}


def cohort(
    seed,
    n,
    missing,
    serial=False,
    irregular=False,
    censored=False,
    sites=False,
    unequal=False,
    unrelated=False,
):
    """A trial in which treatment lowers a marker a and raises an outcome b, which moves with a."""
    rng, arm = np.random.default_rng(seed), np.arange(n)[:, None] % 2
    time = np.tile(np.linspace(0, LAST, 5), (n, 1))
    if irregular:
        time[:, 1:] += rng.uniform(-0.5, 0.5, (n, 4))
    level, slope, own = rng.normal(size=(3, n, 1))
    state = 0.7 * level + (0.3 + 0.25 * unequal * arm) * slope * time
    if serial:
        path = rng.normal(size=(n, 5))
        for k, kept in enumerate(np.exp(-np.diff(time).T / 1.5), 1):
            path[:, k] = kept * path[:, k - 1] + np.sqrt(1 - kept**2) * path[:, k]
        state = 0.7 * state + 0.8 * path
    error, site = rng.normal(size=(3, n, 5)), np.arange(n) // 5
    a = state - 0.3 * arm * time + 0.3 * error[0]
    if unrelated:  # under treatment, b varies as much, but not with a
        state = np.where(arm, np.roll(state, 2, axis=0), state)
    b = 0.8 * state + 0.5 * own + EFFECT * arm * time / LAST + 0.4 * error[0] + 0.7 * error[1]
    b += sites * rng.normal(0, 0.4, n)[site, None]
    high = rng.logistic(size=(n, 5)) < 2.5 * ((b if missing == "own" else a) - 0.9)
    gone = np.cumsum(high, axis=1) - high > 0
    lost = {
        None: (False, False),
        "chance": rng.random((2, n, 5)) < [[[0.2]], [[0.5]]],
        "own": (False, gone),
        "drop-out": (gone, gone),
        "ordered": (False, rng.logistic(size=(n, 5)) > 1.5 * a + 0.3),
    }[missing]
    values = {"a": np.where(lost[0], np.nan, a), "b": np.where(lost[1], np.nan, b)}
    rows = pd.DataFrame({k: x.ravel() for k, x in (values | {"time": time}).items()})
    by_subject = {"subject": np.arange(n), "arm": arm[:, 0], "site": site}
    by_subject["weight"] = rng.uniform(0.3, 2, n)
    rows = rows.assign(**{k: np.repeat(x, 5) for k, x in by_subject.items()})
    if censored:
        rows["b"] = rows["b"].clip(lower=-1)
    ds = soapxr.from_dataframe(rows, values=["a", "b"], covariates=["arm", "site", "weight"])
    options = {"cluster": "site", "weights": "weight"} if sites else {}
    return ds, options | ({"detection_limits": {"b": (-1, None)}} if censored else {})


def trial(seed, n, **design):
    """The error of b's last contrast, its standard error and coverage; and the same for its mean.

    Last, whether the variables were fitted together.
    """
    ds, options = cohort(seed, n, **design)
    with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
        model = ds.soap.fit(["a", "b"], formula="arm", **options)
    found = []
    for result, truth in [
        (model.contrast({"arm": 1}, {"arm": 0}, [LAST]), EFFECT),
        (model.mean([LAST], given={"arm": 0}, level=0.95), 0),
    ]:
        own = result.sel(variable="b").squeeze()
        held = own["lower"] <= truth <= own["upper"]
        found += [own["estimate"] - truth, own["standard_error"], held]
    actions = model.diagnostics().loc["missing_given_own_values", "action"]
    return np.array([*found, (actions != "none").any()], float)


def contrasts(*_):
    for label, design in DESIGNS.items():
        for n, runs in [(300, 400), (3000, 40)]:
            error, size, held, *_ = np.mean([trial(k, n, **design) for k in range(runs)], axis=0)
            yield (
                f"{label}, {n:,} subjects: bias; in standard errors; 95% intervals",
                "under 0.33 standard errors; 92% to 98%",
                f"{error:.3f}; {error / size:.2f}; {held:.1%}",
            )
    for label, design in SATISFIED.items():
        for n, runs in [(60, 200), (300, 200), (30_000, 20)]:
            share = np.mean([trial(k, n, **design)[-1] for k in range(runs)])
            yield f"{label}, {n:,} subjects: fitted together", "<= 10%", f"{share:.1%}"
