"""soapxr, fdatools' PACE, lme4 and nlme, run live on the same data. Only the fit is timed."""

import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import real
from accuracy import reference_data
from measure import in_turns, timed
from pace import Pace
from paper_cd4 import read_cd4

import soapxr

REAL_VALUES = 40_000


def mixed(package, folder, rows, repeats, targets=None):
    """Seconds and held-out error, both NaN without R and the package."""
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return np.nan, np.nan
    rows.to_csv(folder / "rows.csv", index=False)
    script = Path(__file__).with_name("mixed.R")
    line = ["Rscript", script, package, folder / "rows.csv", str(repeats)]
    if targets is not None:
        targets.to_csv(folder / "targets.csv", index=False)
        line.append(folder / "targets.csv")
    return tuple(map(float, subprocess.run(line, capture_output=True, check=True).stdout.split()))


def race(folder, table, packages, **options):
    """Seconds and error by rival, with one value held out of each of up to 5,000 subjects."""
    tested = table["subject"].isin(table["subject"].unique()[:5000])
    targets = table[table.duplicated("subject", keep=False) & tested]
    targets = targets.groupby("subject").sample(1, random_state=0)
    rows, domain = table.drop(targets.index), (table["time"].min(), table["time"].max())
    history = rows[rows["subject"].isin(targets["subject"])]

    def ours():
        with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
            return soapxr.from_dataframe(rows).soap.fit(domain=domain, **options)

    def error(predicted):
        return float(np.mean((predicted - targets["value"]) ** 2))

    # Ours runs before and after each of the others, so that it meets the same noise.
    spans = [in_turns(3, ours=ours)["ours"]]
    seconds, pace = timed(lambda: Pace(rows, domain, n_components=3, n_basis=6))
    found = {"fdatools": (seconds, error(pace.predict(history, targets)))}
    for package in packages:
        spans.append(in_turns(3, ours=ours)["ours"])
        found[package] = mixed(package, folder, rows, 1, targets)
    spans.append(in_turns(3, ours=ours)["ours"])
    predicted = ours().predict(soapxr.from_dataframe(history), targets)["estimate"].values
    return {"soapxr": (float(np.median(spans)), error(predicted))} | found


def _rows(label, target, found):
    ours, *others = (seconds for seconds, _ in found.values())
    times = ", ".join(f"{name} {seconds:.3g} s" for name, (seconds, _) in found.items())
    yield (
        f"{label}, against the fastest peer",
        target,
        f"{np.nanmin(others) / ours:.3g} x ({times})",
    )
    errors = ", ".join(f"{name} {error:.4g}" for name, (_, error) in found.items())
    yield "their held-out mean squared error", "no higher", errors


def large(folder, million):
    table = soapxr.datasets.simulate(million // 10)[["value", "row_size"]].soap.to_dataframe()
    found = race(folder, table, ["lme4"], n_components=3)
    yield from _rows(f"{million // 10:,} generated subjects from a table", ">= 150 x", found)


def real_shapes(folder, _):
    if reference_data() is None:
        yield "real shapes against the peers", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    for name in real.SHAPES:
        table = real.stays(name).soap.to_dataframe()
        table = table.drop_duplicates(["subject", "time"])  # which nlme cannot take
        table = table[table["subject"] <= table["subject"].iloc[:REAL_VALUES].max()]
        label = f"{name}: {len(table):,} values of {table['subject'].nunique():,} real stays"
        yield from _rows(label, "", race(folder, table, ["lme4", "nlme"]))


def small(folder, _):
    if (data := reference_data()) is None:
        yield "default fit of CD4", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    ds = read_cd4(data / "cd4.csv")
    rows = ds.soap.to_dataframe().rename(columns={"cd4": "value"})
    s = in_turns(21, ours=ds.soap.fit, pace=lambda: Pace(rows, (0.1, 5.9), n_components=2))
    ms = [
        1000 * t
        for t in (np.median(s["ours"]), np.median(s["pace"]), mixed("lme4", folder, rows, 21)[0])
    ]
    yield (
        "default fit of CD4",
        "<= a peer's",
        "soapxr {:.0f} ms, fdatools {:.0f} ms, lme4 {:.0f} ms".format(*ms),
    )
