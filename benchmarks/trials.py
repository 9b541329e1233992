"""Simulated studies with a known truth: effects, weights, whole-curve bands and joint models."""

import numpy as np
import pandas as pd

import soapxr

GRID = np.linspace(0, 10, 21)


def cohort(times, values, **columns):
    """From (subject, visit) arrays; `values` by name, NaN where unmeasured."""
    subject = np.repeat(np.arange(len(times)), times.shape[1])
    table = {"subject": subject, "time": times.ravel()} | {k: v.ravel() for k, v in values.items()}
    table |= {name: np.asarray(column)[subject] for name, column in columns.items()}
    return soapxr.from_dataframe(pd.DataFrame(table), values=list(values), covariates=list(columns))


def two_arms(seed, size, n=300):
    """Lines, a bump on the drug, and drop-out after a low value. Also the bump on GRID."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 10, 9) + np.pad(rng.uniform(-0.4, 0.4, (n, 7)), [(0, 0), (1, 1)])
    drug, age = rng.random(n) < 0.5, rng.normal(60, 10, n)

    def bump(times):
        return size * np.exp(-(((times - 4) / 1.8) ** 2))

    y = rng.normal(10, 2, (n, 1)) + rng.normal(-0.2, 0.25, (n, 1)) * t + rng.normal(0, 0.7, t.shape)
    y += drug[:, None] * bump(t) + 0.1 * (age[:, None] - 60)
    leaves = (y < 7.5) & (rng.random(t.shape) < 0.6)
    y[:, 1:][np.maximum.accumulate(leaves, axis=1)[:, :-1]] = np.nan
    return cohort(t, {"value": y}, arm=np.where(drug, "drug", "control"), age=age), bump(GRID)


def arm_effect(seed, size):
    """The share of the bump in its pointwise band, whether the other holds it all, and p."""
    ds, bump = two_arms(seed, size)
    model = ds.soap.fit(covariates=["arm", "age"])
    each, whole = (model.effects(GRID, simultaneous=s).sel(term="arm[drug]") for s in (False, True))
    inside = [((band["lower"] <= bump) & (bump <= band["upper"])).values for band in (each, whole)]
    return inside[0].mean(), inside[1].all(), float(each["p_value"])


def unequal_chances(seed, n=3000):
    """Steep subjects are sampled a fifth as often. The population's mean is 10 - 0.2 t."""
    rng = np.random.default_rng(seed)
    slope, t = rng.normal(-0.2, 0.3, n), np.sort(rng.uniform(0, 10, (n, 5)))
    y = rng.normal(10, 1, (n, 1)) + slope[:, None] * t + rng.normal(0, 0.5, t.shape)
    chance = np.where(slope < -0.2, 0.1, 0.5)
    drawn = rng.random(n) < chance
    columns = {"w": 1 / chance[drawn], "x": rng.normal(size=drawn.sum())}
    return cohort(t[drawn], {"value": y[drawn]}, **columns)


def labs(seed, correlation, n=400, count=3):
    """Lines whose levels and slopes are correlated across variables, and their truth on GRID."""
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(2, 1, n, 1)), rng.normal(size=(2, count, n, 1))
    level, slope = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
    t = np.sort(rng.uniform(0, 10, (n, 9)))
    y = 10 + 2 * level + 0.3 * slope * (t - 5) + rng.normal(0, 0.7, (count, n, 9))
    y[rng.random(y.shape) < 0.6] = np.nan
    values = dict(zip("abcdefgh", y, strict=False))
    return cohort(t, values, x=rng.normal(size=n)), 10 + 2 * level + 0.3 * slope * (GRID - 5)


def joint_over_separate(seed, correlation):
    """The ratio of squared errors of new subjects' curves."""
    (train, _), (test, truth) = labs(seed, correlation), labs(seed + 1000, correlation)
    joint = train.soap.fit(["a", "b", "c"], domain=(0, 10))
    together = joint.trajectories(test, GRID)["estimate"].values.swapaxes(0, 1)
    apart = np.array([joint[name].trajectories(test, GRID)["estimate"] for name in joint])
    return np.mean((together - truth) ** 2) / np.mean((apart - truth) ** 2)


def rough_curves(seed, serial_sd, n=300):
    """Lines with slow departures, and their truth on GRID."""
    rng = np.random.default_rng(seed)
    slow = rng.multivariate_normal(0 * GRID, np.exp(-abs(GRID - GRID[:, None])), n)
    truth = rng.normal(20, 2, (n, 1)) + rng.normal(0, 0.3, (n, 1)) * GRID + serial_sd * slow
    y = np.where(rng.random(truth.shape) < 0.35, truth + rng.normal(0, 0.5, truth.shape), np.nan)
    return cohort(np.tile(GRID, (n, 1)), {"value": y}), truth


def draws_hold(seed, serial_sd):
    """The share of true values within 90% of the draws; and how far those ends lie from the band's.

    The distance is the mean one, as a share of the band's width.
    """
    ds, truth = rough_curves(seed, serial_sd)
    model = ds.soap.fit()
    low, high = np.quantile(model.draw(ds, GRID, 2000, seed), [0.05, 0.95], axis=0)
    band = model.trajectories(ds, GRID, level=0.9)
    apart = (abs(low - band["lower"]) + abs(high - band["upper"])) / 2 / (high - low)
    return np.mean((low <= truth) & (truth <= high)), float(apart.mean())


def whole_curves_held(seed, serial_sd):
    """The share of subjects whose true curve stays inside its 90% simultaneous band."""
    ds, truth = rough_curves(seed, serial_sd)
    band = ds.soap.fit().trajectories(ds, GRID, level=0.9, simultaneous=True)
    return float(((band["lower"] <= truth) & (truth <= band["upper"])).all("time").mean())


def _held(band, truth):
    return (band["lower"].values <= truth) & (truth <= band["upper"].values)


def small_cohort(seed, n=30):
    """The shares of true values and of whole curves in 90% bands. One shape is weak."""
    rng = np.random.default_rng(seed)
    t, (level, slope, bend) = np.sort(rng.uniform(0, 10, (n, 5))), rng.normal(size=(3, n, 1))

    def truth(t):
        return 5 + np.sin(0.3 * t) + level + 0.2 * slope * t + 0.5 * bend * np.cos(np.pi * t / 5)

    ds = cohort(t, {"value": truth(t) + rng.normal(0, 0.5, t.shape)})
    model = ds.soap.fit(domain=(0, 10))
    each, whole = (model.trajectories(ds, GRID, level=0.9, simultaneous=s) for s in (False, True))
    return _held(each, truth(GRID)).mean(), _held(whole, truth(GRID)).all(axis=1).mean()


def waves(seed, n=150):
    """Smooth curves with too many shapes for any few components, and their slopes on GRID."""
    rng = np.random.default_rng(seed)
    t, level = np.sort(rng.uniform(0, 10, (n, 20))), rng.normal(20, 2, (n, 1))
    pace, phase = rng.normal(0, 1.2, (30, n, 1)), rng.uniform(0, 2 * np.pi, (30, n, 1))
    y = level + np.cos(pace * t + phase).sum(axis=0) / 15**0.5 + rng.normal(0, 0.3, t.shape)
    return cohort(t, {"value": y}), -(pace * np.sin(pace * GRID + phase)).sum(axis=0) / 15**0.5


def slopes_held(seed):
    ds, slopes = waves(seed)
    model = ds.soap.fit(domain=(0, 10), max_components=2)
    return _held(model.trajectories(ds, GRID, derivative=1, level=0.9), slopes).mean()


def brief(t):
    return 0.5 * np.exp(-(((t - 3) / 0.3) ** 2) / 2)


def brief_effect(seed, n, share=0.1):
    """Lines, and `brief` on top of them for a share of the subjects."""
    rng = np.random.default_rng(seed)
    t, exposed = np.sort(rng.uniform(0, 10, (n, 5))), rng.random(n) < share
    y = rng.normal(10, 1, (n, 1)) + rng.normal(0.1, 0.1, (n, 1)) * (t - 5)
    y += exposed[:, None] * brief(t) + rng.normal(0, 0.7, t.shape)
    return cohort(t, {"value": y}, exposed=exposed)


def brief_effect_found(seed, n, share=0.1, **options):
    """The share of the effect in its 95% band, and the estimate at its peak."""
    model, times = (
        brief_effect(seed, n, share).soap.fit(covariates="exposed", **options),
        np.arange(1, 100) / 10,
    )
    band = model.effects(times).squeeze()
    return _held(band, brief(times)).mean(), float(band["estimate"].sel(time=3))


def serial_pair(seed, correlation, n=1000, seen=(0.3, 0.3)):
    """Two variables of lines and faster departures, and their truth on GRID."""
    rng = np.random.default_rng(seed)
    slow = rng.multivariate_normal(0 * GRID, np.exp(-abs(GRID - GRID[:, None])), (2, n))
    a, other = rng.normal(0, 0.6, (2, n, 1)) + rng.normal(0, 0.1, (2, n, 1)) * (GRID - 5) + slow
    truth = 10 + np.array([a, correlation * a + (1 - correlation**2) ** 0.5 * other])
    y = truth + rng.normal(0, 0.5, truth.shape)
    y[rng.random(y.shape) > np.reshape(seen, (2, 1, 1))] = np.nan
    return cohort(np.tile(GRID, (n, 1)), {"a": y[0], "b": y[1]}), truth
