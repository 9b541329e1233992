"""Cohorts that one normal covariance does not fit, and cohorts that it does, with a known truth."""

from typing import NamedTuple

import numpy as np
import trials

TIMES = np.array([0.2, 2.5, 4.8])
VISITS = np.array([0.0, 0.5, 1, 2, 3.5, 5])
DRUG, CONTROL = {"arm": "drug"}, {"arm": "control"}
RICHER = [
    "equal_variances",
    "constant_noise",
    "equal_noise",
    "normal_scores",
    "covariance_at_visits",
]


class Truth(NamedTuple):
    ds: object
    curves: np.ndarray  # (subject, TIMES)
    slopes: np.ndarray
    marked: np.ndarray  # the subjects that differ from the rest


def cohort(kind, n, seed, visits=5, serial=0.0):
    """Lines from 0 to 5. `kind` says how the marked subjects differ, or that the noise changes."""
    rng = np.random.default_rng(seed)
    marked = rng.random(n) < {"group": 0.2, "fast": 0.1, "noisy group": 0.3}.get(kind, 0.5)
    level, slope, bend = rng.normal(0, [1, 0.2, 0.08 * (kind == "curved")], (n, 3)).T
    t, noise = np.sort(rng.uniform(0, 5, (n, visits))), np.full((n, visits), 0.5)
    if kind == "group":
        level, slope = (
            each * np.where(marked, 3**0.5, 1) for each in (level, slope * (1 + marked))
        )
    elif kind == "fast":
        slope = np.where(marked, rng.normal(0.7, 0.15, n), slope / 3)
    elif kind in ("quiet", "noisy group"):
        noise = noise * np.where(marked, 0.4 if kind == "quiet" else 2.5, 1.4)[:, None]
    elif kind == "early":
        noise = 0.25 + np.exp(-t)
    elif kind == "opposite groups":
        noise = 0.25 + 0.2 * np.where(marked[:, None], t, 5 - t)
    every = np.hstack([t, np.tile([*TIMES, 0, 5], (n, 1))])
    true = level[:, None] + slope[:, None] * every + bend[:, None] * (every - 2.5) ** 2
    if serial:
        near = np.exp(-abs(every[:, :, None] - every[:, None])) + 1e-9 * np.eye(every.shape[1])
        true += serial * (np.linalg.cholesky(near) @ rng.normal(size=(*every.shape, 1)))[:, :, 0]
    values = {"value": true[:, :visits] + noise * rng.normal(size=t.shape)}
    ds = trials.cohort(t, values, arm=np.where(marked, "drug", "control"))
    return Truth(ds, true[:, visits:-2], true[:, -1] / 5 - true[:, -2] / 5, marked)


def held(kind, n, seed, **design):
    """(marked or not, TIMES and then the slope): the shares that 90% intervals cover."""
    ds, curves, slopes, marked = cohort(kind, n, seed, **design)
    model = ds.soap.fit(domain=(0, 5), covariates=["arm"] if "group" in kind else None)
    bands = model.trajectories(ds, TIMES, level=0.9)
    change = model.summarise(ds, (0, 5), statistics="change") / 5
    lower, upper = (np.hstack([bands[end], change[end]]) for end in ("lower", "upper"))
    true = np.column_stack([curves, slopes])
    inside = (lower < true) & (true < upper)
    return np.array([inside[marked].mean(axis=0), inside[~marked].mean(axis=0)])


def coverage(*_):
    for label, kind, n, runs, design in [
        ("a fifth vary three times as much", "group", 300, 10, {}),
        ("the same with serial terms", "group", 300, 6, {"serial": 0.4, "visits": 8}),
        ("a group has more noise", "noisy group", 300, 10, {}),
        ("more noise early on", "early", 1000, 4, {}),
        ("the noise rises in one group and falls in the other", "opposite groups", 300, 10, {}),
        ("quiet and noisy subjects", "quiet", 500, 5, {"visits": 8}),
        ("the same with serial terms", "quiet", 500, 4, {"serial": 0.4, "visits": 12}),
        ("a tenth progress fast", "fast", 1000, 5, {}),
        ("lines, 3 values each", "plain", 30, 60, {"visits": 3}),
        ("lines", "plain", 30, 60, {}),
        ("parabolas", "curved", 30, 60, {}),
        ("lines, 3 values each", "plain", 100, 30, {"visits": 3}),
    ]:
        shares = np.mean([held(kind, n, seed, **design) for seed in range(runs)], axis=0)
        shares = (
            shares.mean(axis=0, keepdims=True) if kind in ("plain", "curved", "early") else shares
        )
        found = "; ".join(", ".join(f"{x:.0%}" for x in row) for row in shares)
        yield f"{label}, {n:,} subjects", ">= 75%" if kind == "fast" else "85% to 95%", found


def trial(n, seed, spread=4.0, share=0.5, effect=-0.15, leaving=True):
    """The drug's slopes vary so many times as widely, and a high value leads to drop-out."""
    rng, drug = np.random.default_rng(seed), np.arange(n) < share * n
    slope = np.where(drug, rng.normal(effect, 0.12 * spread, n), rng.normal(0, 0.12, n))
    y = rng.normal(10, 1, (n, 1)) + slope[:, None] * VISITS + rng.normal(0, 0.6, (n, len(VISITS)))
    leaves = leaving & (rng.random(y.shape) < 1 / (1 + np.exp(12.3 - y)))
    y[:, 1:][np.maximum.accumulate(leaves, axis=1)[:, :-1]] = np.nan
    arm = np.where(drug, "drug", "control")
    return trials.cohort(np.tile(VISITS, (n, 1)), {"value": y}, arm=arm)


def last_contrast(n, seed, **options):
    found = trial(n, seed).soap.fit(covariates=["arm"], **options).contrast(DRUG, CONTROL, [5])
    return found["estimate"].item() + 0.75, found["standard_error"].item()


def contrasts(*_):
    for label, n, runs, options in [
        ("", 300, 150, {}),
        ("", 20_000, 6, {}),
        (", variance='pooled'", 300, 60, {"variance": "pooled"}),
        (", values under 9 censored", 300, 60, {"detection_limits": (9, None)}),
    ]:
        misses, errors = np.transpose([last_contrast(n, seed, **options) for seed in range(runs)])
        found = f"{misses.mean():+.3f}, or {misses.mean() / errors.mean():+.2f} of a standard error"
        found += f"; 95% intervals cover {np.mean(abs(misses) < 1.98 * errors):.0%} of {runs}"
        yield f"bias under drop-out with unequal arms, {n:,} subjects{label}", "< 0.33", found
    alarms = []
    for seed in range(400):
        model = trial(80, seed, 3, 0.1, 0, False).soap.fit(covariates=["arm"])
        alarms.append(
            [model.tests()["p_value"].item(), model.contrast(DRUG, CONTROL, [5])["p_value"].item()]
        )
    found = "{:.1%}; {:.1%}".format(*np.mean(np.array(alarms) < 0.05, axis=0))
    yield "false alarms with an arm of 8 that varies more: tests; contrast", "2% to 8%", found


def is_richer(ds):
    model = ds.soap.fit(covariates=["arm"])
    checks = model.diagnostics()
    acted = checks.index[checks["action"] != "none"].intersection(RICHER)
    return [*acted, *(note.code for note in model.notes)]


def needless(*_):
    for label, make, runs in [
        ("60 subjects at random times", lambda seed: cohort("plain", 60, seed).ds, 150),
        ("60 subjects on a schedule, with drop-out", lambda seed: trial(60, seed, 1), 150),
        ("a million subjects", lambda seed: cohort("plain", 10**6, seed).ds, 10),
    ]:
        found = [is_richer(make(seed)) for seed in range(runs)]
        names, counts = np.unique([name for each in found for name in each], return_counts=True)
        causes = ", ".join(f"{name} {count}" for name, count in zip(names, counts, strict=True))
        found = f"{np.count_nonzero(list(map(len, found)))} of {runs} ({causes})"
        yield f"a note or a richer model where the model holds: {label}", "<= 10%", found
