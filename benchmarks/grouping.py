"""Subgroups and draws: how right, and how fast."""

from collections import Counter

import kinds
import numpy as np
import trials
import xarray as xr
from measure import in_turns, ratio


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
