"""Subgroups and draws: how right, and how fast."""

from collections import Counter
from functools import partial

import kinds
import numpy as np
import trials
import xarray as xr
from measure import in_turns, ratio
from sklearn.metrics import adjusted_rand_score


def recovery(label, design, target="", runs=20, **options):
    """Of a design with two classes."""
    chosen, rand = [], []
    for ds, truth in map(design, range(runs)):
        groups = ds.soap.fit(**options).subgroups(ds)
        chosen.append(groups.n_groups)
        rand.append(adjusted_rand_score(truth, groups.membership(ds).values.argmax(axis=1)))
    found = f"{chosen.count(2)}; {np.mean(rand):.3f}"
    return f"{label}, {runs} runs: 2 chosen; adjusted Rand index", target, found


def two_classes():
    yield recovery("unequal spread", kinds.unequal_spread, ">= 0.95")
    yield recovery("unequal spread of slopes alone", partial(kinds.unequal_spread, levels=False))
    yield recovery("a class of 3%", kinds.small_class)
    yield recovery("a brief peak in 5%", brief_peak)
    yield recovery("a flare and a serial term", partial(kinds.flare, height=5, serial=1))
    for men in (2.5, 6):
        design = partial(kinds.predicted, n=300, men=men, decline=0.8)
        yield recovery(f"a covariate with log odds ratio {men}", design, covariates="sex")


def brief_peak(seed, n=500):
    """One in twenty has a peak that heavy tails could absorb."""
    rng = np.random.default_rng(seed)
    t, rare = np.sort(rng.uniform(0, 5, (n, 10))), rng.random((n, 1)) < 0.05
    y = 8 * rare * np.exp(-(((t - 2.5) / 0.6) ** 2)) + rng.normal(size=(n, 1))
    y += rng.normal(0, 0.1, (n, 1)) * t + rng.normal(0, 0.5, t.shape)
    return trials.cohort(t, {"value": y}), rare[:, 0]


def censoring(runs=20):
    found = []
    for ds, truth in map(kinds.suppressed, range(runs)):
        groups = ds.soap.fit(detection_limits=(2.5, None)).subgroups(ds)
        curve = groups.curves([1, 5, 9])[-1].values
        found.append([groups.n_groups == 2, float(groups.shares[-1]) - truth.mean(), *curve - 2])
    right, share, *curve = np.mean(found, axis=0)
    yield (
        f"a class below a detection limit, {runs} runs: 2 chosen; bias of its share; of its curve",
        "",
        f"{right * runs:.0f}; {share:.3f}; {np.round(curve, 2)}",
    )
    for n in (300, 1500):
        chosen = Counter()
        for ds in (kinds.no_groups(seed, n) for seed in range(runs)):
            model = ds.soap.fit(detection_limits=(float(ds["value"].quantile(0.3)), None))
            chosen[model.subgroups(ds).n_groups] += 1
        yield f"no groups, 30% censored, {n:,} subjects, {runs} runs: 1 chosen", "", str(chosen[1])


def odds_ratios(runs=200):
    truth = np.array([1.0, 0.05])
    for label, design, options in [
        ("independent subjects", {}, {}),
        ("weights", {}, {"weights": "w"}),
        ("20 sites", {"sites": 20}, {"cluster": "site"}),
    ]:
        logs = []
        for seed in range(runs):
            ds = kinds.predicted(seed, **design)[0]
            groups = ds.soap.fit(**options).subgroups(
                ds, 2, max_groups=2, predictors=["sex", "age"]
            )
            own = np.log(groups.odds_ratios().to_numpy()[:, :3].T)
            last = groups.curves([9]).values[:, 0]
            logs.append(own if last[1] < last[0] else -own[[0, 2, 1]])
        estimate, lower, upper = np.swapaxes(logs, 0, 1)
        covered = np.mean((lower < truth) & (truth < upper), axis=0)
        yield (
            f"log odds ratios of 1 and 0.05, {label}, {runs} runs: mean; 95% intervals cover",
            "95%",
            f"{estimate.mean(axis=0).round(3)}; {covered[0]:.1%} and {covered[1]:.1%}",
        )


def accuracy(*_):
    for label, design in [("", {}), (", with twice the noise", {"noise": 2.0})]:
        chosen, ours, best = np.transpose([kinds.recovered(seed, **design) for seed in range(20)])
        yield (
            f"three groups{label}, 20 runs: 3 chosen; assigned rightly; by the true model",
            "" if design else "3 chosen; within 3 points",
            f"{np.sum(chosen == 3)}; {ours.mean():.1%}; {best.mean():.1%} "
            f"(at worst {100 * np.max(best - ours):.1f} points less)",
        )
    for n in (300, 1500):
        cohorts = (kinds.no_groups(seed, n) for seed in range(100))
        chosen = Counter(ds.soap.fit().subgroups(ds).n_groups for ds in cohorts)
        yield f"no groups, {n:,} subjects, 100 runs: 1 chosen", ">= 95", str(chosen[1])
    cohorts = (kinds.no_groups(seed, 1500, (0.4, 0.8, 1.2)[seed % 3]) for seed in range(30))
    found = [g for ds in cohorts if (g := ds.soap.fit().subgroups(ds)).n_groups > 1]
    noted = sum("skew" in " ".join(groups.notes) for groups in found)
    yield "skew alone, 30 runs: groups found; with a note on skew", "", f"{len(found)}; {noted}"
    yield from two_classes()
    yield from censoring()
    yield from odds_ratios()
    for label, serial in [("smooth", 0), ("with a serial term", 1)]:
        held, apart = np.mean([trials.draws_hold(seed, serial) for seed in range(20)], axis=0)
        yield (
            f"the middle 90% of 2,000 draws, {label}: truth held; distance from the band's ends",
            "90%",
            f"{held:.1%}; {apart:.1%} of its width",
        )


def speed(folder, million):
    if not (path := folder / f"groups-{million}.zarr").exists():
        kinds.three_groups(0, million)[0].chunk(obs=2**20, subject=2**18).to_zarr(path)
    model = xr.open_zarr(path).soap.fit()
    s = in_turns(
        5,
        fit=lambda: xr.open_zarr(path).soap.fit(),
        groups=lambda: model.subgroups(xr.open_zarr(path)),
    )
    shares = ", ".join(f"{share:.3f}" for share in model.subgroups(xr.open_zarr(path)).shares)
    yield (
        "subgroups of 1M subjects from Zarr, against the fit",
        "<= 3 x",
        f"{ratio(s, 'groups', 'fit'):.1f} x ({np.median(s['groups']):.1f} s; shares {shares})",
    )
