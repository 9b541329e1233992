"""What the report says first: what happened to the subjects."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from soapxr._classes.results import GroupResults
from soapxr._plots import findings
from soapxr._plots.findings import Slopes
from soapxr._plots.model import ModelPlots
from soapxr._plots.subgroups import plot_groups
from soapxr._plots.survival import SurvivalPlots
from soapxr._prediction.results import Results
from soapxr._prediction.shared_results import SharedResults
from soapxr._report import summary
from soapxr._report.figures import Figure, figure, panels
from soapxr._report.tables import Table, number
from soapxr._survival.results import SurvivalResults

MOST_CONTRASTS = 4  # in words


def of_variable(model: Results, ds: xr.Dataset, individuals: bool, seed: int) -> dict[str, Any]:
    plots, fitted, slopes = ModelPlots(model), model._fitted, Slopes.of(model, ds, None, seed)
    level, factor = 0.95 if fitted.inference else None, model._factor(None)
    shown = [
        figure(
            lambda ax: plots.means(ds if individuals else None, level=level, seed=seed, ax=ax),
            "The curve describes all subjects, as if none had dropped out or died.",
        )
    ]
    if factor and level:
        shown.append(figure(lambda ax: plots.contrast(ax=ax), "Adjusted for any other covariates."))
    shown.append(
        figure(
            partial(plots._draw_slopes, slopes),
            "A change is clear if its 90% interval excludes zero. The end bars hold all beyond "
            "them. Slopes from few values are drawn toward the average.",
        )
    )
    return {"sentences": list(_in_words(model, slopes)), "figures": shown}


def _in_words(model: Results, slopes: Slopes) -> Iterator[str]:
    fitted, factor = model._fitted, model._factor(None)
    scale, unit = (
        fitted.time_scale,
        f" {fitted.labels['units']}" if "units" in fitted.labels else "",
    )
    times, (start, end) = scale.times(slopes.window), map(scale.with_unit, slopes.window)
    first, last = map(number, model.mean(times).values)
    centre = "median" if model.transform else "mean"
    yield f"The {centre} was {first}{unit} at {start}, and {last}{unit} at {end}."
    if count := len(slopes.estimates):
        low, high = map(number, np.quantile(slopes.estimates, [0.25, 0.75]))
        yield (
            f"Between those times, {slopes.rising.mean():.0%} of {count:,} subjects clearly rose "
            f"and {slopes.falling.mean():.0%} clearly fell. "
            "The middle half of their slopes lay from "
            f"{low} to {high}{unit} per {scale.one_unit}."
        )
    if factor is None or fitted.inference is None:
        return
    found = findings.contrasts(model, factor, times[1:], 0.95)
    for name, own in list(found.items())[:MOST_CONTRASTS]:
        if own["p_value"].notnull().all():
            estimate, low, high = (
                number(own[key].item()) for key in ("estimate", "lower", "upper")
            )
            yield (
                f"At {end}, the {own['scale'].item()} for {factor.name} {name} was {estimate} "
                f"(95% interval {low} to {high})."
            )
    p_value = model.tests()["p_value"][factor.name]
    yield f"The p value for no effect of {factor.name} at any time is {p_value:.2g}."


def of_classes(
    groups: GroupResults, ds: xr.Dataset, individuals: bool, seed: int
) -> dict[str, Any]:
    draw = partial(plot_groups, groups, ds if individuals else None, seed)
    facts = [row for row in summary.of_classes(groups)[1] if row[0] != "note"]
    return {
        "facts": facts,
        "notes": groups.notes,
        "figures": panels(draw, len(groups._fits), squeezed=True),
    }


def of_survival(survival: SurvivalResults, model: SharedResults) -> dict[str, Any]:
    table = survival.hazard_ratios()
    rows = [
        (
            ", ".join(np.atleast_1d(term)),
            number(ratio),
            f"{number(low)} to {number(high)}",
            f"{p:.2g}",
        )
        for term, (ratio, low, high, p) in zip(table.index, table.values, strict=True)
    ]
    head = "Cause, term" if len(survival.causes) > 1 else "Term"
    facts = [
        row
        for row in summary.of_survival(survival)[1]
        if row[0] not in ("note", "ratio", "intervals")
    ]
    means: list[Figure] = panels(
        lambda ax: SurvivalPlots(survival, model).mean(ax=ax), len(model._fits)
    )
    return {
        "facts": facts,
        "notes": survival.notes,
        "ratios": Table((head, "Hazard ratio", "95% interval", "p"), rows),
        "figures": means,
    }
