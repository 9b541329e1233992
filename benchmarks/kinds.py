"""Simulated cohorts with known kinds of course, or with none."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from trials import cohort

SHARES = np.array([0.6, 0.25, 0.15])


def courses(t):
    """Stable, steady decline and late decline."""
    return np.array([0 * t, -0.6 * t, -1.6 * np.maximum(t - 5, 0)])


def three_groups(seed, n=1500, noise=1.0, slopes=0.0):
    """The cohort, each subject's group, and the true model's probabilities (subject, group)."""
    rng = np.random.default_rng(seed)
    t, group = np.sort(rng.uniform(0, 10, (n, 6))), rng.choice(3, n, p=SHARES)
    y = rng.normal(25, 2, (n, 1)) + rng.normal(0, slopes, (n, 1)) * t
    y += courses(t)[group, np.arange(n)] + rng.normal(0, noise, t.shape)
    covariance = 4 + slopes**2 * t[:, :, None] * t[:, None] + noise**2 * np.eye(6)
    left = y - 25 - courses(t)
    squares = np.einsum("kni,nij,knj->nk", left, np.linalg.inv(covariance), left)
    chance = SHARES * np.exp((squares.min(axis=1, keepdims=True) - squares) / 2)
    return cohort(t, {"value": y}), group, chance / chance.sum(axis=1, keepdims=True)


def recovered(seed, **design):
    """The groups chosen; the share assigned rightly by us, and by the true model."""
    ds, group, chance = three_groups(seed, **design)
    groups = ds.soap.fit().subgroups(ds)
    ours = groups.membership(ds).values.argmax(axis=1)
    pairs = np.histogram2d(ours, group, [range(groups.n_groups + 1), range(4)])[0]
    right = pairs[linear_sum_assignment(-pairs)].sum() / len(group)  # whatever the groups' order
    return groups.n_groups, right, np.mean(chance.argmax(axis=1) == group)


def no_groups(seed, n=500, skew=0.0, unequal_noise=0.0):
    """Levels, slopes and bends. They are normal, or the slopes are log-normal with this sd."""
    rng = np.random.default_rng(seed)
    t, (level, slope, bend) = np.sort(rng.uniform(0, 10, (n, 6))), rng.normal(size=(3, n, 1))
    slope = np.expm1(skew * slope) / skew if skew else slope
    y = 25 + 2 * level - 0.3 * (1 + slope) * t + 0.8 * bend * np.cos(t * np.pi / 5)
    noise = rng.normal(0, 1, t.shape) * np.exp(unequal_noise * rng.normal(size=(n, 1)))
    return cohort(t, {"value": y + noise})
