"""Speed on the shapes of real records: intensive-care patients, drawn with replacement."""

import time
import warnings

import numpy as np
import xarray as xr
from accuracy import reference_data
from forecasts import DOMAIN, variables
from measure import in_turns, ratio
from speed import yardstick

import soapxr

SHAPES = {
    "Creatinine": "a sparse lab",
    "BUN": "urea, a sparse lab",
    "SysABP": "systolic pressure, a dense vital sign",
    "HR": "a dense vital sign",
    "pH": "blood gases in bursts, with outliers",
    "Urine": "a skewed dense measurement",
}


def stays(name):
    return soapxr.read_table(
        reference_data() / "icu/measurements.parquet",
        "id",
        "minute",
        variable_column="name",
        variables={"value": name},
        source_time_unit="minutes",
        time_unit="hours",
    )


def drawn(name, values, seed=0):
    """A cohort of about so many values."""
    ds = stays(name)
    count = round(values / float(ds["row_size"].mean()))
    picks = np.random.default_rng(seed).integers(ds.sizes["subject"], size=count)
    resample = ds.isel(subject=picks).assign_coords(subject=range(count))
    return resample.soap.select(range(count))


def stored(folder, name, values, seed=0):
    if not (path := folder / f"{name}-{values}-{seed}.zarr").exists():
        drawn(name, values, seed).chunk(obs=2**20, subject=2**18).to_zarr(path)
    return path


def fit(source):
    ds = source if isinstance(source, xr.Dataset) else xr.open_zarr(source)
    with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
        return ds.soap.fit(domain=DOMAIN if ds is source else None)


def shapes(folder, million):
    if reference_data() is None:
        yield "real shapes", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    for name, what in SHAPES.items():
        found, held = [], name in ("BUN", "SysABP")
        for seed in range(5 if held else 1):
            path = stored(folder, name, 6 * million, seed)
            ds, passes = xr.open_zarr(path), len(fit(path).history)
            s = in_turns(2, T=yardstick(ds), fit=lambda path=path: fit(path))
            found.append(
                f"{ratio(s, 'fit', 'T'):.1f} T ({np.median(s['fit']):.1f} s, {passes} passes)"
            )
        label = f"default fit from Zarr of 6M values of {name} ({what}), by resample"
        yield label, "<= 5 T" if held else "<= 10 T", "; ".join(found)


def intensive_care(*_):
    if (data := reference_data()) is None:
        yield "the 36 intensive-care fits", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    cohorts = [soapxr.from_dataframe(train) for _, train, _ in variables(data)]
    fit(cohorts[0])
    began = time.process_time()
    for ds in cohorts:
        fit(ds)
    yield "the 36 intensive-care fits: processor time", "", f"{time.process_time() - began:.1f} s"
