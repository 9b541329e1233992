"""For the rules of the search for latent classes, inputs on which it errs without them."""

import kinds
import numpy as np
import trials


def n_groups(rng, n, slopes):
    t = np.sort(rng.uniform(0, 10, (n, 6)))
    y = rng.normal(size=t.shape) + rng.normal(25, 2, (n, 1)) + slopes() * (t - 5)
    ds = trials.cohort(t, {"value": y})
    return ds.soap.fit().subgroups(ds).n_groups


def test_random_starts_find_evenly_spaced_classes():
    rng = np.random.default_rng(3)
    assert n_groups(rng, 500, lambda: 0.55 * rng.integers(3, size=(500, 1))) == 3


def test_a_handful_of_odd_subjects_is_no_class():
    rng, odd = np.random.default_rng(5), np.arange(900)[:, None] < 8
    assert n_groups(rng, 900, lambda: rng.normal(0, 0.2, odd.shape) + 1.6 * odd) == 1


def test_a_small_distinct_class_is_found():
    ds, rare = kinds.small_class(0)
    groups = ds.soap.fit().subgroups(ds, max_groups=2)
    assert np.mean(groups.membership(ds).values.argmax(axis=1) == rare) > 0.995


def test_the_search_goes_past_a_number_that_fits_worse():
    rng = np.random.default_rng(0)
    t, kind = kinds.visits(rng, 400), rng.choice([0, 0, 1, -1], (400, 1))
    y = rng.normal(25, 1.5, kind.shape) + rng.normal(0.65 * kind, 0.12) * (t - 5)
    ds = trials.cohort(t, {"value": y + rng.normal(size=t.shape)})
    one, two, three = ds.soap.fit().subgroups(ds, max_groups=3).selection["bic"]
    assert three < one < two
