"""What the report says first: what happened to the subjects."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from soapxr._classes.results import GroupResults
from soapxr._core.transform import NO_TRANSFORM
from soapxr._covariates.groups import effect_varies
from soapxr._plots import findings
from soapxr._plots.comparison import Comparison
from soapxr._plots.findings import Slopes, slopes_of
from soapxr._plots.subgroups import plot_groups
from soapxr._plots.survival import SurvivalPlots
from soapxr._plots.variable import VariablePlots
from soapxr._prediction.grid import MatchedCohort
from soapxr._prediction.interface import Results, VariableResults
from soapxr._report import summary
from soapxr._report.comparison import LEVEL, MOST_CONTRASTS, Compared
from soapxr._report.figures import Figure, figure, panels
from soapxr._report.tables import Table, number
from soapxr._survival.results import SurvivalResults

MOST_OTHERS, MOST_LEVELS = 2, 4  # factors that get plots beside the comparison, and their levels
MISLEADING = ("curved_hazard", "changing_effect")  # notes that must go with a hazard ratio
OTHER_COHORT = 0.1  # standard deviations between two means, beyond what chance gives


def of_variable(
    model: VariableResults, cohort: MatchedCohort, comparison: Comparison | None, seed: int
) -> dict[str, Any]:
    plots, fitted, found = VariablePlots(model), model._fitted, slopes_of(model, cohort, None, seed)
    compared = Compared(model, comparison) if comparison and fitted.inference else None
    caption = (
        "Each is the slope of the line that fits a subject's curve best. It is unclear if its 90% "
        "interval holds zero. The end bars hold all beyond them. Slopes from few values are drawn "
        "toward the average."
    )
    others = [
        Comparison.of_levels(each, comparison.fewest)
        for each in fitted.design.covariates
        if comparison
        and 0 < len(each.levels or ()) <= MOST_LEVELS
        and effect_varies(fitted.design, [each.name])
        and each.name != comparison.covariate.name
    ]
    return {
        "headline": list(compared.sentences()) if compared else [],
        "sentences": list(sentences(model, found[model.variable])),
        "table": compared and compared.table(),
        "scheduled": bool(compared) and model._visits() is not None,
        "figures": [
            *_of_groups(plots, comparison, seed),
            figure(plots.slopes, found, caption=caption),
        ],
        "others": [x for each in others[:MOST_OTHERS] for x in _of_groups(plots, each, seed)],
    }


def _of_groups(plots: VariablePlots, comparison: Comparison | None, seed: int) -> list[Figure]:
    level = LEVEL if plots.fitted.inference else None
    caption = "The model's estimate for all subjects, as if none had dropped out or died."
    if len(plots.fitted.design.covariates) > bool(comparison):
        caption += " It is averaged over the covariates that are not shown."
    shown = [figure(plots.means, None, comparison, level, seed, caption=caption)]
    if comparison and level:
        caption = "Adjusted for any other covariates."
        shown.append(figure(plots.contrast, comparison, level, caption=caption))
    return shown


def sentences(model: VariableResults, slopes: Slopes) -> Iterator[str]:
    fitted = model._fitted
    unit = f" {fitted.labels['units']}" if "units" in fitted.labels else ""
    yield from _on_means(model, slopes, unit)
    yield from _on_subjects(model, slopes, unit)


def _on_means(model: VariableResults, slopes: Slopes, unit: str) -> Iterator[str]:
    """From these subjects' curves, which follow their treatments, and need not be the fitted."""
    fitted, scale = model._fitted, model._fitted.time_scale
    times, transform = scale.times(slopes.window), fitted.row_filter.transform
    transform = NO_TRANSFORM if fitted.family else transform
    curves = model.trajectories(slopes.sample, times, outside="nan")["estimate"].values
    weights = findings.weights_of(slopes.sample.ds, fitted.design.weights)
    if not (known := transform.takes(curves).all(axis=1) & (weights > 0)).any():
        return
    curves = transform.forward(curves[known])
    means = np.average(curves, 0, weights[known])
    ends = transform.back(means)
    digits = 2 + np.log10(abs(ends).max() + 1e-300) - np.log10(np.ptp(ends) + 1e-300)
    first, last = (number(each, int(np.clip(digits, 3, 5))) for each in ends)
    centre = {None: "mean", "log": "geometric mean"}.get(model.transform, "typical value")
    centre = fitted.family.quantity if fitted.family else centre
    start, end = map(scale.with_unit, slopes.window)
    yield (
        f"The estimated {centre} was {first}{unit} at {start} and {last}{unit} at {end}, as if no "
        "subject had dropped out."
    )
    gaps = abs(transform.forward(model.mean(times).values) - means)
    margin = curves.std(axis=0).max() * (OTHER_COHORT + 4 / known.sum() ** 0.5)
    if not fitted.design.varying and (gaps > margin).any():
        yield "That differs from the mean of the cohort that was fitted, which the plots show."


def _on_subjects(model: VariableResults, slopes: Slopes, unit: str) -> Iterator[str]:
    if not (count := len(slopes.estimates)):
        return
    higher, lower = (slopes.weights @ (slopes.changes == sign) / count for sign in (1, -1))
    order = np.argsort(slopes.estimates)
    reached = np.searchsorted(slopes.weights[order].cumsum(), [count / 4, 3 * count / 4])
    low, high = map(number, slopes.estimates[order[reached]])
    sampled = slopes.sample.ds.sizes["subject"]
    who = " who were followed for at least half that time" * (count < sampled)
    weighted = ", by weight," * bool(np.ptp(slopes.weights))
    yield (
        f"Of {count:,} subjects{who}, {higher:.0%}{weighted} ended clearly higher than they began "
        f"and {lower:.0%} clearly lower. The middle half of their slopes lay from {low} to "
        f"{high}{unit} per {model._fitted.time_scale.one_unit}."
    )


def of_classes(
    groups: GroupResults, cohort: MatchedCohort, individuals: bool, seed: int
) -> dict[str, Any]:
    draw = partial(plot_groups, groups, cohort if individuals else None, seed)
    return {
        "facts": summary.without(summary.of_classes(groups), "note"),
        "notes": groups.notes,
        "figures": panels(draw, len(groups._fits)),
    }


def of_survival(survival: SurvivalResults, model: Results) -> dict[str, Any]:
    table = survival.hazard_ratios()
    rows = [
        (", ".join(np.atleast_1d(term)), number(x), f"{number(low)} to {number(high)}", f"{p:.2g}")
        for term, x, low, high, p in table.itertuples(name=None)
    ]
    head = "Cause, term" if len(survival.causes) > 1 else "Term"
    per = {
        part.variable: f"{part._fitted.scale_name} {part.variable}".strip() for part in model._parts
    }
    terms = table.index.get_level_values("term")
    causes = np.repeat(survival.causes, len(table) // len(survival.causes))
    joint, plots = survival._joint, SurvivalPlots(survival, model)
    misleading = [each for each in survival.notes if each.code in MISLEADING]
    said = [
        f"The hazard{f' of cause {cause}' * (len(survival.causes) > 1)} was {ratio} times as high "
        f"for each unit more of {per[term]} (95% interval {interval})."
        for term, cause, (_, ratio, interval, _) in zip(terms, causes, rows, strict=True)
        if term in per
    ]
    figures = panels(lambda ax: plots.hazard_ratios(ax=ax), len(per) + len(plots._changing()))
    if len(joint.agreement.window):
        figures += panels(lambda ax: plots.calibration(ax=ax), len(survival.causes))
    checks = [
        (
            ", ".join(
                filter(None, [name.replace("_", " "), covariate, cause * (len(joint.checks) > 1)])
            ),
            *("" if np.isnan(x) else format(x, form) for x, form in ((size, ".2f"), (p, ".2g"))),
            action,
        )
        for cause, own in zip(survival.causes, joint.checks, strict=False)
        for name, covariate, size, p, action in own
    ]
    return {
        "sentences": said[:MOST_CONTRASTS]
        + [f"{x.split('. ')[0]}." for x in misleading[:MOST_CONTRASTS]],
        "facts": summary.without(summary.of_survival(survival), "note", "ratio", "intervals"),
        "notes": survival.notes,
        "ratios": Table((head, "Hazard ratio", "95% interval", "p"), rows),
        "checks": checks and Table(("Check", "Size", "p", "Action"), checks),
        "figures": figures + panels(lambda ax: plots.mean(ax=ax), len(per)),
    }
