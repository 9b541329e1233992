"""Simulated cohorts with known kinds of course, or with none."""

import numpy as np
from scipy import special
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


def visits(rng, n):
    return np.arange(6) * 2.0 + rng.uniform(-0.5, 0.5, (n, 6))


def unequal_spread(seed, n=300, levels=True):
    """Stable and alike (60%), or declining with five times the sd: of slopes, and of `levels`."""
    rng = np.random.default_rng(seed)
    t, declines = visits(rng, n), rng.random((n, 1)) < 0.4
    size = np.where(declines, 2, 0.4)
    y = rng.normal(25, 1.5 * (size if levels else 1), (n, 1)) - declines * t
    y += rng.normal(0, 0.12 * size) * t + rng.normal(size=t.shape)
    return cohort(t, {"value": y}), declines[:, 0]


def small_class(seed, n=1000, share=0.03):
    """A few subjects decline, with slopes six standard deviations from the others'."""
    rng = np.random.default_rng(seed)
    t, rare = visits(rng, n), rng.random((n, 1)) < share
    y = rng.normal(25, 2, (n, 1)) + rng.normal(-1.0 * rare, 0.12) * (t - 5)
    return cohort(t, {"value": y + rng.normal(size=t.shape)}), rare[:, 0]


def flare(seed, n=150, height=4.0, serial=0.0):
    """Three in ten have a passing rise, which a fit may take for serial correlation."""
    rng = np.random.default_rng(seed)
    t, flares = np.sort(rng.uniform(0, 10, (n, 8))), rng.random((n, 1)) < 0.3
    y = rng.normal(25, 2, (n, 1)) + height * flares * np.exp(-(((t - 5) / 2) ** 2))
    root = np.linalg.cholesky(np.exp(-np.abs(t[:, :, None] - t[:, None]) / 2) + 1e-9 * np.eye(8))
    y += serial * (root @ rng.normal(size=(n, 8, 1)))[..., 0] + rng.normal(0, 0.7, t.shape)
    return cohort(t, {"value": y}), flares[:, 0]


def predicted(seed, n=400, men=1.0, decline=0.5, sites=0):
    """The log odds of decline rise by `men` for men, and by 0.05 for each year of age.

    Sex is then a property of the `sites`, which also differ at random. The odds ratios stay true
    over all sites, since those are tied to the classes by a copula.
    """
    rng = np.random.default_rng(seed)
    t, age, site = visits(rng, n), rng.normal(60, 10, n), np.arange(n) % (sites or n)
    male, luck = site % 2 == 1, rng.normal(size=n)
    luck = 0.9**0.5 * luck + 0.1**0.5 * rng.normal(size=n)[site]
    declines = special.ndtr(luck) < special.expit(-0.8 + men * (male - 0.5) + 0.05 * (age - 60))
    y = rng.normal(25, 1.5, (n, 1)) + rng.normal(-decline * declines, 0.12)[:, None] * t
    # Sampling weights that are unrelated to the class leave the odds ratios as they are.
    columns = {"sex": np.where(male, "M", "F"), "age": age, "w": rng.choice([1.0, 4], n)}
    return cohort(t, {"value": y + rng.normal(size=t.shape)}, site=site, **columns), declines


def suppressed(seed, n=600):
    """Three in ten stay near 2, so that about 80% of their values are at the limit of 2.5."""
    rng = np.random.default_rng(seed)
    t, low = visits(rng, n), rng.random((n, 1)) < 0.3
    y = rng.normal(np.where(low, 2, 4.5), 0.5) + rng.normal(0, 0.03, (n, 1)) * (t - 5)
    return cohort(t, {"value": np.maximum(y + rng.normal(0, 0.4, t.shape), 2.5)}), low[:, 0]
