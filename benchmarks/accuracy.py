"""The hold-out comparison, as rows of the table. The paper's experiments are in examples/."""

import os
from pathlib import Path

import forecasts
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
        errors = ", ".join(f"{m} {error:.4g}" for m, error in row[:"soapxr"].dropna().items())
        yield f"{name}, {task} value", "<= 1.15", f"{row['ratio']:.3f} ({errors})"
    yield "geometric mean of those ratios", "<= 0.99", f"{geometric_mean(table['ratio']):.3f}"
    yield "furthest that a curve leaves the data's range", "<= 0.5", f"{table['beyond'].max():.2f}"
    for name, coverage in table.groupby("set")["coverage"].mean().items():
        yield f"{name}, coverage of 90% intervals", "85% to 95%", f"{coverage:.1%}"


def icu(*_):
    if (folder := reference_data()) is None:
        yield "intensive care", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    table = forecasts.compare(folder)
    for column, label, target in [
        ("mse", "error", "1.00; 1.5"),
        ("interval_score", "interval score", "0.97"),
    ]:
        ratios = table[column]
        found = f"{geometric_mean(ratios):.3f}; {ratios.max():.2f} ({ratios.idxmax()})"
        yield (
            f"intensive care, {label} over boosting's: geometric mean; worst",
            f"<= {target}",
            found,
        )
    inside = table["coverage"].between(0.85, 0.95)
    others = ", ".join(f"{name} {share:.1%}" for name, share in table["coverage"][~inside].items())
    yield "variables whose 90% intervals cover 85% to 95%", ">= 32", f"{inside.sum()} ({others})"
    moved = f"{table['moved'].max():.2g} ({table['moved'].idxmax()})"
    yield "the mean curve's move under rounding, in interquartile ranges", "<= 0.05", moved
    yield "processor time of the 36 default fits", "", f"{table['seconds'].sum():.0f} s"
