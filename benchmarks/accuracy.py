"""The hold-out comparison, as rows of the table. The paper's experiments are in examples/."""

import os
from pathlib import Path

from holdout import compare, geometric_mean


def reference_data():
    folder = os.environ.get("SOAPXR_REFERENCE_DATA")
    return Path(folder) if folder and Path(folder, "cd4.csv").exists() else None


def holdout(*_):
    if (folder := reference_data()) is None:
        yield "hold-out sets", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    table = compare(folder)
    for (name, task), row in table.iterrows():
        errors = ", ".join(f"{m} {row[m]:.4g}" for m in ("soapxr", "lme4", "fdapace", "face"))
        yield f"{name}, {task} value", "<= 1.05", f"{row['ratio']:.3f} ({errors})"
    yield "geometric mean of those ratios", "<= 0.95", f"{geometric_mean(table['ratio']):.3f}"
    for name, coverage in table.groupby("set")["coverage"].mean().items():
        yield f"{name}, coverage of 90% intervals", "86% to 94%", f"{coverage:.1%}"
