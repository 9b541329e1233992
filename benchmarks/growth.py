"""How a fit's cost grows with the number of terms, and with the length of censored records."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from measure import in_turns, ratio

import soapxr


def _values(rng, times):
    level, slope = rng.normal([[10], [0]], [[1], [0.1]], (2, len(times)))[:, :, None]
    return level + slope * times + np.sin(times / 2) + rng.normal(0, 0.5, times.shape)


def _fit(ds, **options):
    with warnings.catch_warnings(action="ignore"):
        return ds.soap.fit(**options)


def _with_terms(count, kind, scheduled, n=3000):
    """A fit of so many levels or numbers, on subjects with six values."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10, (n, 6)))
    times = np.tile(np.linspace(0, 10, 6), (n, 1)) if scheduled else times
    if kind == "numbers":
        x = rng.normal(size=(n, count))
        columns, effect = {f"x{k}": x[:, k] for k in range(count)}, x @ rng.normal(0, 0.1, count)
    else:
        site = rng.integers(0, count, n)
        columns, effect = (
            {"site": np.char.add("s", site.astype(str))},
            rng.normal(0, 0.3, count)[site],
        )
    dose = (times > rng.uniform(0, 12, (n, 1))) * float("dose" in kind)
    values = _values(rng, times) + effect[:, None] * (1 + times / 10) - dose / 2
    table = pd.DataFrame({"subject": range(n), **columns}).loc[np.repeat(range(n), 6)]
    table = table.assign(time=times.ravel(), value=values.ravel(), dose=dose.ravel())
    varying = ["dose"] * ("dose" in kind)
    ds = soapxr.from_dataframe(table, covariates=list(columns), time_varying=varying)
    return partial(_fit, ds, covariates=[*columns, *varying])


def _peak(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def terms(*_):
    cases = [(kind, each) for kind in ("levels", "numbers") for each in (False, True)]
    for kind, scheduled in [*cases, ("levels and a dose", False)]:
        few, many = (_with_terms(count, kind, scheduled) for count in (4, 40))
        seconds, peaks = in_turns(3, few=few, many=many), (_peak(few), _peak(many))
        name = f"40 {kind} over 4, {'on a schedule' if scheduled else 'irregular'}: time; memory"
        found = ratio(seconds, "many", "few"), np.median(seconds["many"]), peaks[1] / peaks[0]
        yield name, "<= 6; 4", "{:.1f} ({:.1f} s); {:.1f} ({:.0f} MB)".format(*found, peaks[1])


def censored_lengths(*_):
    for length in (6, 60, 200):
        rng = np.random.default_rng(0)
        times = np.sort(rng.uniform(0, 10, (40_000 // length, length)))
        values = _values(rng, times)
        plain = partial(_fit, soapxr.from_lists(list(times), list(values)))
        light, heavy = (
            partial(plain, detection_limits=(limit, None))
            for limit in np.quantile(values, [0.1, 0.3])
        )
        seconds = in_turns(3, plain=plain, light=light, heavy=heavy)
        found = "; ".join(f"{ratio(seconds, name, 'plain'):.1f}" for name in ("light", "heavy"))
        yield f"{length} values a subject, 10% and 30% censored, over a plain fit", "<= 6", found
