"""The report's tables, as text that the template escapes."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.attrition import attrition
from soapxr._cohort.layout import row_counts
from soapxr._cohort.select import to_dataframe
from soapxr._core.block import Block
from soapxr._covariates.design import Design
from soapxr._engine.describe import describe
from soapxr._engine.graph import Blocks
from soapxr._estimation.fitted import VariableFit
from soapxr._outliers.detector import Reason
from soapxr._outliers.row_filter import RowFilter
from soapxr._types import Array

MOST_LISTED = 10
_WHY = {
    Reason.OUTLIER: "Outlier: far from what the subject's other values and the cohort predict",
    Reason.OUT_OF_BOUNDS: "Outside the bounds, or outside the transform's domain",
    Reason.PLACEHOLDER_TIME: "At a time far from all others, which may be a placeholder",
    Reason.DUPLICATE: "An exact copy of another row, counted once",
    Reason.LOCF: "Last observation carried forward",
    Reason.FIXED: "The same for all subjects by definition; used to fix the curves there",
    Reason.FAR: "Far from the cohort but confirmed; used only for its subject's curve",
}
_PREDICTORS = ("This model", "Last observation carried forward", "The population mean curve")


class Table(NamedTuple):
    """The first column is text, and the others are figures."""

    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]


def number(value: Any, digits: int = 3) -> str:
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


def p_value(p: float) -> str:
    return "< 0.0001" if p < 1e-4 else f"{p:.2g}"


def cohort(ds: xr.Dataset, fitted: VariableFit, individuals: bool) -> Table:
    facts, scale = describe(ds, fitted.variable), fitted.time_scale
    unit = " (days)" if scale.calendar else f" ({scale.unit})" if scale.unit else ""
    rows = [
        ("Subjects with values", f"{facts['subjects'] - facts['subjects_without_values']:,}"),
        ("Subjects without values", f"{facts['subjects_without_values']:,}"),
        ("Values", f"{facts['observations']:,}"),
        ("Values per subject, median", f"{facts['per_subject_median']:g}"),
        (f"Mean gap between values{unit}", number(facts["gap_mean"]).replace("nan", "none")),
    ]
    if individuals:
        counts = f"{facts['per_subject_min']} to {facts['per_subject_max']:,}"
        values = f"{number(facts['value_min'], 4)} to {number(facts['value_max'], 4)}"
        rows += [("Values per subject, range", counts), ("Values, range", values)]
    return Table((), rows)


def reading(ds: xr.Dataset) -> list[Table]:
    """The attrition, and what else the reader did."""
    counts = {k: n for k, n in row_counts(ds).items() if isinstance(n, int | np.integer)}
    if "rows_read" not in counts:
        return []
    steps = attrition(ds)
    header = tuple(x.replace("_", " ").capitalize() + " left" * ("_" not in x) for x in steps)
    rows = [(step, *(f"{n:,}" for n in own)) for step, *own in steps.itertuples()]
    others = [
        (name.replace("_", " ").capitalize(), f"{count:,}")
        for name, count in counts.items()
        if not re.fullmatch("(rows|people)_(read|kept|dropped_.*)", name)
    ]
    return [Table(("Step", *header), rows), *[Table((), others)] * bool(others)]


def _reasons(row_filter: RowFilter, block: Block) -> Array:
    return np.bincount(row_filter.reasons(block), minlength=len(Reason))


def excluded(ds: xr.Dataset, fitted: VariableFit) -> Table:
    blocks = Blocks(ds, fitted.variable, design=fitted.design.for_results)
    counts = blocks(partial(_reasons, fitted.row_filter), np.add.reduce)
    rows = [
        (why, f"{counts[reason]:,}", f"{100 * counts[reason] / counts.sum():.2g}%")
        for reason, why in _WHY.items()
        if counts[reason]
    ]
    return Table(("Reason", "Values", "Share"), rows)


def outliers(fitted: VariableFit, sample: xr.Dataset, checks: xr.Dataset) -> Table:
    table, scale = to_dataframe(checks.assign(value=sample[fitted.variable])), fitted.time_scale
    worst = table[table["gross"]].sort_values("residual", key=abs, ascending=False)
    rows = [
        (str(r.subject), scale.text(scale.numbers([r.time])[0]), f"{r.value:g}", number(r.fitted))
        for r in worst.head(MOST_LISTED).itertuples()
    ]
    return Table(("Subject", scale.label.capitalize(), "Recorded", "Fitted"), rows)


def effects(fitted: VariableFit) -> Table:
    """A row for each term; for each of its columns, if the model has no tests of whole terms."""
    design, tests = fitted.design, fitted.inference or fitted.effects
    names = [each.name for each in design.model] if fitted.inference else design.terms
    rows = [(x, p_value(p)) for x, p in zip(names, tests.p_values if tests else [], strict=True)]
    return Table(("Term", "p for no effect at any time"), rows)


def constant_effects(design: Design, found: xr.Dataset) -> Table:
    """From the effects at the last time. At a baseline that is a covariate, they are all 0."""
    figures = found[["estimate", "lower", "upper"]].to_dataarray().values[:, :, 0].T
    rows = [
        (name, number(estimate), f"{number(low)} to {number(high)}")
        for name, (estimate, low, high), constant in zip(
            design.terms, figures, design.is_constant[1:], strict=True
        )
        if constant
    ]
    return Table(("Constant term", found["scale"].item().capitalize(), "95% interval"), rows)


def held_out(scores: xr.Dataset) -> Table:
    errors = np.sqrt(scores["squared_error"].values)
    columns = np.sqrt(scores["mse"].values), np.median(errors, axis=1), scores["width"].values
    rows = [
        (name, number(root), number(median), f"{coverage:.0%}", number(width))
        for name, coverage, root, median, width in zip(
            _PREDICTORS, scores["coverage"].values, *columns, strict=True
        )
    ]
    interval = f"Coverage of {scores.attrs['level']:.0%} interval"
    return Table(
        ("Forecast", "Root mean square error", "Median absolute error", interval, "Mean width"),
        rows,
    )


def verdict(scores: xr.Dataset) -> str:
    """Differences count from two standard errors."""
    squares, count, level = scores["squared_error"].values, scores.sizes["subject"], scores.level
    rival = 1 + int(np.argmin(squares[1:].mean(axis=1)))
    saved, name = squares[rival] - squares[0], _PREDICTORS[rival].lower()
    clear = abs(saved.mean()) > 2 * saved.std(ddof=1) / count**0.5
    how = "better than" if saved.mean() > 0 else "worse than"
    coverage = float(scores["coverage"][0])
    off = abs(coverage - level) > max(2 * (level * (1 - level) / count) ** 0.5, 0.05)
    if "log_loss" in scores:  # an interval of whole values must cover more than its level
        off &= coverage < level
    fault = ", so they are too " + ("narrow" if coverage < level else "wide")
    return (
        f"Forecasts are {how if clear else 'not clearly different from'} the better baseline "
        f"({name}). Their {level:.0%} intervals covered {coverage:.0%} of {count:,} values"
        f"{fault if off else ''}."
    )
