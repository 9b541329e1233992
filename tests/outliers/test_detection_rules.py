"""For each rule that excludes or keeps values, an input that is handled wrongly without it."""

import numpy as np
import pandas as pd
import pytest
import trials
from numpy.testing import assert_allclose

import soapxr
from soapxr._core.block import Block
from soapxr._core.intervals import EVERYTHING, within
from soapxr._outliers.detector import Reason
from soapxr._outliers.patterns import believed_times, patterns, without_twins

pytestmark = pytest.mark.filterwarnings("ignore::soapxr.SoapWarning")
QUICK = {"n_components": 2, "n_basis": 6, "residual_correlation": False}


def visits(n, count):
    return np.tile(np.arange(count, dtype=float), (n, 1))


def lines(rng, n=400, fixed=True):
    """Seven times for each subject, and noisy lines about 50."""
    t = visits(n, 7) if fixed else np.sort(rng.uniform(0, 6, (n, 7)))
    y = rng.normal(50, 1.5, (n, 1)) + rng.normal(0, 0.15, (n, 1)) * t
    return t, y + rng.normal(size=t.shape)


def fitted(t, y, columns=(), **options):
    """The model, and each value's weight."""
    ds = trials.cohort(t, {"value": y}, **dict(columns))
    model = ds.soap.fit(covariates=list(columns) or None, **QUICK | options)
    return model, model.residuals(ds)["weight"].values.reshape(t.shape)


def block_of(t, y):
    return Block(np.arange(len(t) + 1) * t.shape[1], t.ravel(), y.ravel())


def reasons(t, y):
    block = block_of(t, y)
    return patterns(block, EVERYTHING).reasons(block).reshape(t.shape)


def carried(values, missed):
    return pd.DataFrame(values).mask(missed).ffill(axis=1).to_numpy(copy=True)


# One subject's history, under a detector that was learnt before.


@pytest.fixture(scope="module")
def models():
    rng = np.random.default_rng(0)
    t, y = lines(rng, 300)
    cohorts = {"normal": y, "heavy": y + rng.standard_t(2.5, t.shape)}
    cohorts["wide"] = y + rng.normal(0, 6, (300, 1))
    return {name: fitted(t, values)[0] for name, values in cohorts.items()}


def weights(model, values, times=None):
    ds = soapxr.from_lists([range(len(values)) if times is None else times], [values])
    return model.residuals(ds)["weight"].values


HISTORIES = {
    "two codes do not confirm each other": ("normal", [50, 50, 999, 999, 50], [2, 3]),
    "two errors do not mask each other": ("normal", [50, 50, 36, 50, 50, 66, 50], [2, 5]),
    "noise excuses only so much": ("normal", [70, 50, 30, 50, 68, 32, 50], [0, 2, 4, 5]),
    "distance from the cohort adds evidence": ("normal", [74, 74, 74, 74, 74, 84, 74], [5]),
    "but is not enough by itself": ("normal", [78, 74], []),
    "the value nearest the cohort is kept": ("normal", [110, 50, 104], [0, 2]),
    "a poorly predicted value needs the higher cut": ("wide", [99, 120], [1]),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_which_values_of_a_history_are_outliers(models, name):
    cohort, values, expected = HISTORIES[name]
    assert np.flatnonzero(weights(models[cohort], values) < 0.5).tolist() == expected


def test_a_long_record_loses_more_outliers_than_there_are_rounds(models):
    wrong = np.arange(400) % 8 == 4
    values = np.where(wrong, 100 + np.arange(400), 50 + np.arange(400) % 3 / 10)
    assert_allclose(weights(models["normal"], values, np.linspace(0, 6, 400)), ~wrong)


def test_a_lone_value_is_tested_against_the_cohort_however_heavy_the_tails():
    rng = np.random.default_rng(0)
    t, y = lines(rng, 300)
    model = fitted(t, y + rng.laplace(size=t.shape) ** 3 / 2)[0]
    detector = model._fitted.row_filter.detector
    far = 50 + 12 * np.sqrt(model.noise_variance + 1.5**2)
    assert detector.cut > 13
    assert detector.reasons(block_of(np.array([[3.0]]), np.array([[far]]))) == Reason.OUTLIER


def test_the_order_of_replicates_does_not_decide_which_is_confirmed(models):
    ds = soapxr.from_lists([[0, 1, 2, 3, 3, 4, 5, 6]], [[50, 50, 50, 50, 75, 76, 50, 50]])
    swapped = ds.assign(value=("obs", ds["value"].values[[0, 1, 2, 4, 3, 5, 6, 7]]))
    first, second = (models["normal"].residuals(each)["weight"].sum() for each in (ds, swapped))
    assert first == second


def test_a_last_value_that_its_replicate_contradicts_is_no_jump(models):
    assert weights(models["normal"], [50, 50, 50, 50, 60], [0, 1, 2, 3, 3]).min() == 0


def test_the_weight_fades_slowly_where_errors_have_heavy_tails(models):
    found = [weights(models["heavy"], [50, 50, 50, x, 50, 50, 50])[3] for x in range(60, 80)]
    assert np.abs(np.diff(found)).max() < 0.25


# Learning the detector.


def test_absurd_codes_do_not_mask_smaller_errors():
    rng = np.random.default_rng(0)
    t, y = lines(rng, 200)
    coded, wrong = rng.random(t.shape) < 0.04, rng.random(t.shape) < 0.02
    assert fitted(t, np.where(coded, 1e9, y * (1 + 0.4 * wrong)))[1][wrong].mean() < 0.1


def test_a_minority_far_from_the_others_belongs_to_the_cohort():
    t, y = lines(np.random.default_rng(0), 300)
    y[:12] += 100
    assert fitted(t, y)[0].mean([3]).item() == pytest.approx(y.mean(), abs=0.5)


def test_values_rounded_to_zero_are_no_outliers_on_the_log_scale():
    rng, t = np.random.default_rng(1), visits(300, 6)
    y = np.exp(rng.normal(1.5, 1.6, (300, 1)) + 0.7 * rng.normal(size=t.shape)).round(1)
    assert fitted(t, y)[1][y == 0].min() == 1


def test_the_events_of_a_rare_indicator_are_no_outliers():
    rng, t = np.random.default_rng(0), visits(200, 6)
    y = 1.0 * (rng.normal(size=(200, 1)) + 0.6 * rng.normal(size=t.shape) > 2.2)
    assert fitted(t, y, n_components=1)[1][y == 1].mean() > 0.85


def test_decimal_errors_do_not_make_real_jumps_look_rare():
    t, y = lines(np.random.default_rng(0))
    y[:16] += 13 * (t[:16] >= 2 + np.arange(16)[:, None] % 4)
    y[range(100, 140), np.arange(40) % 7] *= 10
    assert weights(fitted(t, y)[0], [50] * 6 + [62])[-1] > 0.5


# Clusters of excluded values.


@pytest.mark.parametrize(
    ("n", "count", "scale", "error"),
    [
        (400, 20, lambda y: y, lambda y: 70),
        (400, 20, lambda y: y, lambda y: 18 * y),
        (400, 8, lambda y: np.exp((y - 50) / 6), lambda y: 10 * y),
        (1500, 9, lambda y: y, lambda y: y + 16),
    ],
    ids=["one code", "another unit", "decimal point", "too rare"],
)
def test_errors_at_one_visit_stay_excluded(n, count, scale, error):
    t, y = lines(np.random.default_rng(0), n)
    y = scale(y)
    y[:count, 3] = error(y[:count, 3])
    assert fitted(t, y)[1][:count, 3].max() == 0


def test_a_reaction_after_any_of_several_doses_is_kept():
    t, y = lines(np.random.default_rng(0))
    reactions = range(15), 1 + 2 * (np.arange(15) % 3)
    y[reactions] += 16
    assert fitted(t, y)[1][reactions].min() == 1


def test_stray_errors_do_not_hide_a_reaction_at_high_doses():
    rng = np.random.default_rng(0)
    (t, y), dose = lines(rng), rng.normal(size=400)
    y[dose > 1.9, 3] += 200
    y[np.argsort(dose)[[10, 90, 200]], 3] += 200
    assert fitted(t, y, {"dose": dose})[1][dose > 1.9, 3].mean() > 0.7


def warnings_of(recwarn, *arguments, **options):
    fitted(*arguments, **options)
    return sum(issubclass(each.category, soapxr.SoapWarning) for each in recwarn)


def test_impossible_values_at_one_visit_give_a_warning(recwarn):
    t, y = lines(np.random.default_rng(0))
    y[:20, 3] *= 18
    assert warnings_of(recwarn, t, y, bounds=(0, 100)) == 1


def test_subjects_in_other_units_are_no_cluster_in_time(recwarn):
    t, y = lines(np.random.default_rng(0))
    y += 3 * t
    y[:6] *= 2.2
    assert not warnings_of(recwarn, t, y)


def test_a_mild_excess_of_errors_at_one_visit_is_no_cluster(recwarn):
    rng = np.random.default_rng(0)
    t, y = lines(rng)
    y[rng.random(t.shape) < np.where(t == 3, 0.06, 0.02)] += 20
    assert not warnings_of(recwarn, t, y)


def test_a_few_scattered_errors_are_no_cluster(recwarn):
    rng = np.random.default_rng(16)
    t, y = lines(rng, 100, fixed=False)
    y[rng.random(t.shape) < 0.007] += 20
    assert not warnings_of(recwarn, t, y, {"x": rng.normal(size=100)})


# Confirmation by a related variable.


@pytest.fixture(scope="module")
def two_labs():
    """Models of two labs that are related, and of two that hardly are."""
    rng, t = np.random.default_rng(0), visits(250, 7)
    shared = rng.normal(0, 2, (250, 1)) + rng.normal(size=t.shape)
    y = 50 + rng.normal(size=(2, 250, 1)) + rng.normal(size=(2, 250, 7))
    cohorts = {
        "related": y + shared,
        "unrelated": y + np.array([shared, shared[::-1] + shared / 4]),
    }
    return {
        name: trials.cohort(t, {"a": a, "b": b}).soap.fit(["a", "b"], **QUICK)
        for name, (a, b) in cohorts.items()
    }


def rise_of(model, visit, first, second, delay=0.0):
    """Of the first lab's curve, when both labs rise at one visit."""
    t, spike, blank = np.arange(7.0), np.arange(7) == visit, np.full(7, np.nan)
    labs = {"a": np.append(50 + first * spike, blank), "b": np.append(blank, 50 + second * spike)}
    ds = trials.cohort(np.append(t, t - delay * spike)[None], labs)
    return model.trajectories(ds, [visit])["estimate"].values[0, 0, 0] - 50


def test_a_related_lab_confirms_a_rise_even_if_drawn_a_little_earlier(two_labs):
    assert rise_of(two_labs["related"], 3, 16, 17, delay=0.1) > 10


@pytest.mark.parametrize(
    ("labs", "first", "second"),
    [("related", 90, 8), ("related", 949, 2000), ("unrelated", 16, 17)],
)
def test_a_small_rise_a_code_or_an_unrelated_lab_confirms_nothing(two_labs, labs, first, second):
    assert rise_of(two_labs[labs], 3, first, second) < 3


def test_a_related_lab_that_stays_level_makes_a_last_jump_less_likely(two_labs):
    model = two_labs["related"]
    assert rise_of(model, 6, 14, 0.5) < 0.8 * rise_of(model, 6, 14, np.nan)


# Patterns that need no model.


def score(rng, n, noise=1.0):
    t = visits(n, 8)
    y = rng.normal(30, 5, (n, 1)) + rng.normal(-1, 0.5, (n, 1)) * t
    return np.rint(y + rng.normal(0, noise, t.shape))


def mixed_precision(rng, n):
    y = rng.normal(0, 0.6, (n, 1)) + np.cumsum(rng.normal(0, 0.07, (n, 8)), axis=1)
    y = np.exp(y + rng.normal(0, 0.04, y.shape))
    return np.where(np.arange(n)[:, None] % 5 < 2, y.round(1), y.round(2))


def dose(rng, n):
    """It is adjusted less and less often."""
    t = visits(n, 8)
    y = rng.normal(30, 5, (n, 1)) + rng.normal(-1, 0.5, (n, 1)) * t
    y = 5 * np.rint(y / 3 + 3 * rng.normal(size=t.shape))
    return carried(y, (rng.random(t.shape) >= 0.5 * 0.7**t) & (t > 0))


def stage(rng, n):
    progress = rng.exponential(2, (n, 1)) * (1 - 0.6 ** np.arange(12))
    return np.floor(rng.uniform(0, 2, (n, 1)) + progress).clip(0, 5)


def at_a_ceiling(rng, n):
    """More and more subjects recover to the best score."""
    return np.minimum(score(rng, n, 2.5) + 3 * np.arange(8), 40)


@pytest.mark.parametrize(
    ("make", "n", "seed"),
    [
        (at_a_ceiling, 300, 1),
        (stage, 300, 0),
        (mixed_precision, 20, 31),
        (mixed_precision, 70, 7),
        (mixed_precision, 70, 22),
        (dose, 70, 4),
    ],
)
def test_fresh_repeats_are_not_taken_as_carried_forward(make, n, seed):
    y = make(np.random.default_rng(seed), n)
    assert not (reasons(visits(*y.shape), y) == Reason.LOCF).any()


@pytest.mark.parametrize("seed", [1, 3])
def test_drop_outs_are_found_and_no_other_repeats(seed):
    rng, t = np.random.default_rng(seed), visits(300, 8)
    y = mixed_precision(rng, 300)
    last = np.where(rng.random((300, 1)) < 0.3, rng.integers(1, 6, (300, 1)), 9)
    found = reasons(t, carried(y, t > last)) == Reason.LOCF
    assert found[t > last].mean() > 0.95
    assert found[found.cumsum(axis=1) > 0].all()  # only runs that end a record


def test_one_repeat_at_the_end_of_a_score_is_usually_fresh():
    rng, t = np.random.default_rng(0), visits(300, 8)
    y, missed = score(rng, 300), (np.arange(300)[:, None] < 90) & (t > 3)
    assert not (reasons(t, carried(y, missed)) == Reason.LOCF)[90:, -1].mean() > 0.1


def test_replicates_and_values_at_a_limit_are_never_carried_forward():
    rng, t = np.random.default_rng(0), visits(300, 8)
    y = np.maximum(score(rng, 300) + rng.random(t.shape), 20)
    y = carried(y, (rng.random(t.shape) < 0.4) & (t > 0))
    t[:, 4] = 3
    y[:, 4:6] = y[:, [3]] + rng.random((300, 1))
    found = reasons(t, y) == Reason.LOCF
    assert found.mean() > 0.1
    assert not found[y == 20].any()
    assert not found[:, 5].any()  # which replicate came last is unknown


def test_a_variable_that_hardly_varies_has_no_fixed_values():
    t = visits(300, 12)
    late_onset = np.maximum(np.random.default_rng(0).normal(size=t.shape) + t - 6, 0)
    assert not reasons(t, late_onset).any()
    assert not reasons(t[:, :2], np.ones((300, 2))).any()


def test_a_limit_is_a_pile_even_with_errors_beyond_it():
    rng, t = np.random.default_rng(0), visits(400, 6)
    y = np.minimum(np.rint(rng.normal(27, 3, t.shape)), 30)
    y[:2, 0] = 300
    assert patterns(block_of(t, y), EVERYTHING).limits == (-np.inf, 30)
    assert patterns(block_of(t, 1.0 + rng.poisson(3.7, t.shape)), EVERYTHING).limits == EVERYTHING


@pytest.mark.parametrize(
    ("n", "count", "attending", "time", "believed"),
    [
        (200, 6, 1, 99, False),
        (200, 6, 20, -99, False),
        (200, 6, 20, 9999, False),
        (8, 8, 2, 90, True),
        (200, 2, 2, 6, True),
    ],
    ids=["rare", "early", "vastly late", "small cohort", "two visits"],
)
def test_which_far_times_are_placeholders(n, count, attending, time, believed):
    t = visits(n, count)
    t[:attending, -1] = time
    t.sort()
    assert within(np.array(time), believed_times(block_of(t, t), calendar=False)) == believed


@pytest.mark.parametrize(("count", "levels"), [(3, 2), (4, 7)])
def test_subjects_who_agree_by_chance_are_no_twins(count, levels):
    t = visits(400, count)
    y = np.random.default_rng(0).binomial(levels - 1, 0.5, t.shape).astype(float)
    assert without_twins(block_of(t, y)).n_subjects == 400


def test_subjects_that_agree_on_a_coarse_scale_are_not_taken_for_copies():
    rng = np.random.default_rng(0)
    values = np.clip(np.rint(rng.normal(3, 1, (600, 1)) + rng.normal(0, 0.35, (600, 4))), 1, 5)
    block = Block(4 * np.arange(601), np.tile(np.arange(4.0), 600), values.ravel())
    assert without_twins(block).n_subjects == 600


def test_early_drop_outs_who_agree_by_chance_are_no_twins():
    """The others come on days of their own, so the cohort as a whole is not discrete."""
    rng, t = np.random.default_rng(0), visits(200, 2)
    early = block_of(t, np.rint(rng.normal(30, 5, t.shape)))
    staying = block_of(np.sort(rng.uniform(0, 7, (200, 8))), score(rng, 200))
    assert len(np.unique(early.value.reshape(t.shape), axis=0)) < 200
    assert without_twins(Block.join([early, staying])).n_subjects == 400
