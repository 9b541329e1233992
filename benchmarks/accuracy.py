"""The hold-out comparison, as rows of the table. The paper's experiments are in examples/."""

import os
from pathlib import Path

import forecasts
import joint
import numpy as np
import trials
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
    random = table.xs("random", level="task")
    for column, label, target in [
        ("curves", "default curves", "1.00; 1.15"),
        ("expansion", "scores times components", "1.30"),
    ]:
        ratios = random[column]
        found = f"{geometric_mean(ratios):.3f}; {ratios.max():.2f} ({ratios.idxmax()})"
        yield f"{label} at a random visit: geometric mean; worst", f"<= {target}", found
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


def joint_models(*_):
    if (folder := reference_data()) is None:
        yield "joint models", "", "skipped: SOAPXR_REFERENCE_DATA is not set"
        return
    table = joint.compare(folder)
    for column, label in [("ratio", "jointly"), ("ratio_alone", "one variable at a time")]:
        found = f"{geometric_mean(table[column]):.3f}; {table[column].max():.2f}"
        yield f"error over the best joint peer's, {label}: mean; worst", "<= 0.98; 1.12", found
    for name, seconds in table.groupby("set")["seconds"].mean().items():
        yield f"joint fit of {name}", "< 1.7 s", f"{seconds:.2f} s"
    table = forecasts.jointly(folder)
    found = ", ".join(f"{key} {geometric_mean(table[key]):.3f}" for key in ("joint", "alone"))
    yield "36 intensive-care variables over boosting", "joint <= alone", found
    yield "their joint fit", "", f"{table['seconds'].iloc[0]:.0f} s"


def simulated(*_):
    each, whole, _ = np.mean([trials.arm_effect(seed, 1.5) for seed in range(100)], axis=0)
    yield (
        "95% bands of an effect: pointwise; simultaneous",
        "90% to 99%",
        f"{each:.1%}; {whole:.1%}",
    )
    found = np.mean([trials.arm_effect(seed, 0)[2] < 0.05 for seed in range(400)])
    yield "p < 0.05 without an effect, 400 runs", "3% to 8%", f"{found:.1%}"
    held = [np.mean([trials.whole_curves_held(seed, sd) for seed in range(10)]) for sd in (0, 1)]
    yield "whole curves in 90% bands: smooth; serial", "86% to 94%", "{:.1%}; {:.1%}".format(*held)
    ratios = [
        np.mean([trials.joint_over_separate(seed, r) for seed in range(10)]) for r in (0, 0.7)
    ]
    yield (
        "joint over separate error: unrelated; related",
        "<= 1.02",
        "{:.3f}; {:.3f}".format(*ratios),
    )
    held = np.mean([trials.small_cohort(seed) for seed in range(100)], axis=0)
    yield "90% bands of 30 subjects: pointwise; simultaneous", "", "{:.1%}; {:.1%}".format(*held)
    held = np.mean([trials.slopes_held(seed) for seed in range(10)])
    yield "true slopes in their 90% bands, with serial terms", ">= 85%", f"{held:.1%}"
    for n, runs in [(1000, 100), (20_000, 20), (200_000, 10)]:
        held, peak = np.mean([trials.brief_effect_found(seed, n) for seed in range(runs)], axis=0)
        label = f"a brief effect of 0.5, {n:,} subjects: in its 95% band; the estimate at its peak"
        yield label, ">= 88%", f"{held:.1%}; {peak:.2f}"
    cohorts = (trials.serial_pair(seed, 0.8)[0] for seed in range(10))
    found = [ds.soap.fit(["a", "b"]).correlation(5).values[0, 1] for ds in cohorts]
    yield (
        "a correlation of 0.8, mostly serial",
        "",
        f"{np.mean(found):.2f} (sd {np.std(found):.2f})",
    )
    samples = [trials.unequal_chances(seed) for seed in range(40)]
    for weights in ("w", None):
        ends = [
            ds.soap.fit(weights=weights, domain=(0, 10)).mean([10]).item() - 8 for ds in samples
        ]
        found = f"{np.mean(ends):.3f} (standard error {np.std(ends) / len(ends) ** 0.5:.3f})"
        yield f"bias of the mean's end, weights={weights}", "0" if weights else "", found
