"""soapxr, fdatools' PACE and lme4, run live on the same data. Only the fit is timed."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
from accuracy import reference_data
from measure import in_turns, timed
from pace import Pace
from paper_cd4 import read_cd4

import soapxr


def lme4(folder, rows, repeats, targets=None):
    """Seconds and held-out error, both NaN without R and lme4."""
    check = ["Rscript", "-e", "library(lme4)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return np.nan, np.nan
    rows.to_csv(folder / "rows.csv", index=False)
    line = ["Rscript", Path(__file__).with_name("lme4.R"), folder / "rows.csv", str(repeats)]
    if targets is not None:
        targets.to_csv(folder / "targets.csv", index=False)
        line.append(folder / "targets.csv")
    return tuple(map(float, subprocess.run(line, capture_output=True, check=True).stdout.split()))


def large(folder, million):
    table = soapxr.datasets.simulate(million // 10)[["value", "row_size"]].soap.to_dataframe()
    candidates = table[table.duplicated("subject", keep=False) & (table["subject"] < 5000)]
    targets = candidates.groupby("subject").sample(1, random_state=0)
    rows = table.drop(targets.index)

    def ours():
        return soapxr.from_dataframe(rows).soap.fit(n_components=3, domain=(0, 1))

    def error(predicted):
        return float(np.mean((predicted - targets["value"]) ** 2))

    before = in_turns(3, ours=ours)["ours"]
    pace_seconds, pace = timed(lambda: Pace(rows, (0, 1), n_components=3, n_basis=6))
    between = in_turns(3, ours=ours)["ours"]
    lme4_seconds, lme4_error = lme4(folder, rows, 1, targets)
    seconds = float(np.median([before, between, in_turns(3, ours=ours)["ours"]]))
    history = rows[rows["subject"].isin(targets["subject"])]
    our_error = error(ours().predict(soapxr.from_dataframe(history), targets)["estimate"].values)
    times = f"soapxr {seconds:.2f} s, fdatools {pace_seconds:.0f} s, lme4 {lme4_seconds:.0f} s"
    speedup = np.nanmin([pace_seconds, lme4_seconds]) / seconds
    yield (
        f"{million // 10:,} subjects from a table, against the faster peer",
        ">= 100 x",
        f"{speedup:.0f} x ({times})",
    )
    pace_error = error(pace.predict(history, targets))
    errors = f"soapxr {our_error:.3f}, fdatools {pace_error:.3f}, lme4 {lme4_error:.3f}"
    yield "their held-out mean squared error", "no worse", errors


def small(folder, _):
    if (data := reference_data()) is None:
        yield "default fit of CD4", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    ds = read_cd4(data / "cd4.csv")
    rows = ds.soap.to_dataframe().rename(columns={"cd4": "value"})
    s = in_turns(21, ours=ds.soap.fit, pace=lambda: Pace(rows, (0.1, 5.9), n_components=2))
    ms = [1000 * t for t in (np.median(s["ours"]), np.median(s["pace"]), lme4(folder, rows, 21)[0])]
    yield (
        "default fit of CD4",
        "<= a peer's",
        "soapxr {:.0f} ms, fdatools {:.0f} ms, lme4 {:.0f} ms".format(*ms),
    )
