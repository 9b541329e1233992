"""Scans of variants: calibration, agreement with a refit, power, speed and memory."""

import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from measure import in_fresh_process, in_turns, ratio, timed
from scipy import special, stats

import soapxr


def simulate(n, seed, kind="normal", effect=None):
    """Irregular visits. Ancestry moves the level, the slope, the noise and the number of visits.

    `effect` takes subjects and times, and gives a shift and a factor on the noise.
    """
    rng = np.random.default_rng(seed)
    ancestry = rng.beta(0.5, 0.5, n)
    own = np.arange(n).repeat(1 + rng.poisson(3 + 3 * ancestry))
    time, (level, slope) = rng.uniform(0, 10, len(own)), rng.normal(size=(2, n))[:, own]
    shift, factor = effect(own, time) if effect else (0, 1)
    noise = rng.normal(size=len(own)) * factor * (0.5 + 0.3 * ancestry[own])
    y = level + 0.1 * slope * time + ancestry[own] * (1 + 0.1 * time) + shift + noise
    y = {
        "skewed": np.exp(y / 2),
        "binary": 1.0 * (y > 4),
        "count": rng.poisson(np.exp(y / 2 - 1)),
    }.get(kind, y)
    table = pd.DataFrame({"subject": own, "time": time, "y": y, "ancestry": ancestry[own]})
    return soapxr.from_dataframe(table, values="y", covariates=["ancestry"])


def fit(ds, kind="normal", **options):
    options = {"family": kind} | options if kind in ("binary", "count") else options
    options = {"detection_limits": (1, None)} | options if kind == "censored" else options
    with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
        return ds.soap.fit("y", **{"formula": "ancestry"} | options)


def matrix(cells):
    """From (variant, subject)."""
    return xr.DataArray(cells.T, {"subject": np.arange(cells.shape[1])}, ("subject", "variant"))


def common(ds, count, seed):
    """Their frequencies differ by ancestry."""
    rng, ancestry = np.random.default_rng(seed), ds["ancestry"].values.astype(np.float32)
    first, second = rng.uniform(0.05, 0.5, (2, count, 1)).astype(np.float32)
    chance = first + (second - first) * ancestry
    return sum((rng.random(chance.shape, np.float32) < chance).view(np.int8) for _ in range(2))


def rare(n, count, seed, carriers=20):
    cells = np.zeros((count, n), np.int8)
    np.put_along_axis(cells, np.random.default_rng(seed).integers(0, n, (count, carriers)), 1, 1)
    return cells


def inflation(result):
    medians = result["p_value"].median("variant").values
    return special.chdtri(1, medians) / special.chdtri(1, 0.5)


def _listed(numbers, form):
    return ", ".join("none" if np.isnan(x) else format(x, form) for x in numbers)


def calibration(folder, million):
    n, count = 5000, max(million // 50, 100)
    for kind in ("skewed", "censored", "binary", "count"):
        model = fit(ds := simulate(n, 0, kind), kind)
        found = xr.concat(
            [model.scan(ds, matrix(common(ds, count, k))) for k in range(2)], "variant"
        )
        yield (
            f"{kind}: inflation of level, slope, any, variability",
            "0.95 to 1.05",
            _listed(inflation(found), ".3f"),
        )
        cells = da.concatenate(
            [
                da.from_delayed(dask.delayed(rare)(n, count, k), (count, n), np.int8)
                for k in range(50)
            ]
        )
        p = model.scan(ds, matrix(cells))["p_value"].compute()
        shares = (p < 1e-4).where(p.notnull()).mean("variant").values
        yield f"{kind}: share under 1e-4 with 20 carriers", "2e-4", _listed(shares, ".1e")


def refit_gaps(n, seed):
    """For the level and the slope: the gap in standard errors, and the ratio of those less 1."""
    g = common(simulate(n, seed), 1, seed)[0]
    ds = simulate(n, seed, effect=lambda own, time: (g[own] * (0.05 + 0.01 * time), 1))
    found = fit(ds).scan(ds, matrix(g[None])).isel(variant=0)
    ds = ds.assign(g=("subject", 1.0 * g))
    ds["gt"] = (
        "obs",
        g.repeat(ds["row_size"].values) * ds["time"].values,
        {"soapxr_role": "time_varying"},
    )
    for test, formula, term in [
        ("level", "const(g)", "g"),
        ("slope", "const(g) + const(gt)", "gt"),
    ]:
        whole = fit(ds, formula=f"ancestry + {formula}").contrast({term: 1}, {term: 0}, [5])
        own, error = found.sel(test=test), whole["standard_error"].item()
        yield (
            (own["estimate"].item() - whole["estimate"].item()) / error,
            own["standard_error"].item() / error - 1,
        )


def refits(folder, million):
    gaps = np.array([list(refit_gaps(5000, k)) for k in range(max(million // 50_000, 1))])
    for test, typical, worst in zip(
        ("level", "slope"), np.sqrt((gaps**2).mean(axis=0)), abs(gaps).max(axis=0), strict=True
    ):
        found = f"{typical[0]:.1%} (worst {worst[0]:.1%}); {typical[1]:.1%} (worst {worst[1]:.1%})"
        yield (
            f"{test} against a refit: root mean square gap of estimates; of errors",
            "5%; 5%",
            found,
        )


def own_slopes(ds, cells):
    """The p values from regressing each subject's least-squares slope on a variant and ancestry."""
    table = ds.soap.to_dataframe()
    time = table["time"] - table.groupby("subject")["time"].transform("mean")
    slopes = (time * table["y"]).groupby(table["subject"]).sum() / (time**2).groupby(
        table["subject"]
    ).sum()
    seen = ds["row_size"].values > 1
    x, both = np.column_stack([seen, ds["ancestry"]])[seen], np.vstack([slopes, cells]).T[seen]
    left = both - x @ np.linalg.lstsq(x, both)[0]
    return stats.pearsonr(left[:, :1], left[:, 1:]).pvalue


def power_of(shape, n, count, seed):
    """The shares under 0.001: of the tests, and of subjects' own slopes."""
    cells = common(simulate(n, seed), count, seed)
    total = cells.sum(axis=0) - cells.sum(axis=0).mean()
    ds = simulate(n, seed, effect=lambda own, time: (total[own] * shape(time), 1))
    found = fit(ds).scan(ds, matrix(cells))["p_value"].to_pandas().assign(own=own_slopes(ds, cells))
    return (found < 1e-3).mean()


SHAPES = {
    "a slope": lambda t: 0.012 * (t - 5),
    "a brief effect": lambda t: 0.15 * np.exp(-((t - 4) ** 2)),
}


def power(folder, million):
    runs = max(million // 100_000, 1)
    for name, shape in SHAPES.items():
        found = sum(power_of(shape, 5000, 20, k) for k in range(runs)) / runs
        yield (
            f"power for {name}: slope; any; own slopes",
            "",
            _listed(found[["slope", "any", "own"]], ".2f"),
        )


def speed(folder, million):
    model = fit(ds := simulate(n := max(million // 50, 500), 0))
    x = matrix(cells := np.tile(common(ds, 2000, 0), (10, 1)))
    columns = np.ones((n, 16), np.float32)

    def product():
        return [
            cells[k : k + 1000].astype(np.float32) @ columns for k in range(0, len(cells), 1000)
        ]

    seconds = in_turns(3, ours=lambda: model.scan(ds, x), product=product)
    found = f"{ratio(seconds, 'ours', 'product'):.2g} ({np.median(seconds['ours']):.2g} s)"
    yield f"20,000 variants of {n:,} subjects: time over a product with 16 columns", "5", found


def _streamed(folder, count):
    model, ds = soapxr.load_model(folder / "m.zarr"), xr.open_zarr(folder / "c.zarr")
    x = xr.open_zarr(folder / "g.zarr")["g"]
    model.scan(ds, x[:, :10]).compute()
    return timed(lambda: model.scan(ds, x[:, :count]).to_zarr(folder / "r.zarr", mode="w"))[0]


def streaming(folder, million):
    fit(ds := simulate(5000, 0)).save(folder / "m.zarr")
    ds.to_zarr(folder / "c.zarr")
    cells = da.tile(
        da.from_array(common(ds, count := max(million // 200, 50), 0), (-1, 2500)), (100, 1)
    )
    matrix(cells).rename("g").to_zarr(folder / "g.zarr")
    (short, small), (long, large) = (
        in_fresh_process(_streamed, folder, k * count) for k in (10, 100)
    )
    found = f"{long / short:.1f} ({long:.0f} s); {large / small:.2f} ({large:.2f} GB)"
    yield f"{100 * count:,} variants from Zarr over a tenth of them: time; memory", "11; 1.2", found
