"""What the report says of one variable."""

from typing import Any

import numpy as np
import xarray as xr

from soapxr._cohort.timescale import as_numbers
from soapxr._core.block import Block
from soapxr._engine.sample import Sample
from soapxr._plots.comparison import Comparison
from soapxr._plots.findings import SAMPLE
from soapxr._plots.model import ModelPlots
from soapxr._plots.variable import VariablePlots
from soapxr._prediction.grid import MatchedCohort
from soapxr._prediction.interface import Results, VariableResults
from soapxr._report import assumptions, figures, findings, summary, tables
from soapxr._report.figures import Figure, figure, panels
from soapxr._types import Array

# Of the subjects in order of their number of values; the most unusual subject follows them.
EXAMPLES, EXAMPLES_OF_SEVERAL = (0.1, 0.3, 0.5, 0.7, 0.9), (0.5,)
WIDEST = 6  # columns of a term whose effects are drawn


def section(
    whole: Results,
    model: VariableResults,
    cohort: MatchedCohort,
    scores: xr.Dataset | None,
    comparison: Comparison | None,
    individuals: bool,
    seed: int,
) -> dict[str, Any]:
    ds, fitted, plots = cohort.ds, model._fitted, VariablePlots(model)
    sample = Sample(ds, model.variable, SAMPLE, seed, model.covariates)
    sampled, labels, design = MatchedCohort(sample.cohort()), fitted.labels, fitted.design
    checks = model.residuals(sampled, outside="nan")
    counted = checks["weight"].values > 0
    residuals = sample.block.with_values(checks["standardised"].values).keep(counted)
    name = labels.get("long_name", model.variable)
    return {
        "name": f"{name} ({labels['units']})" if labels.get("units") else name,
        "notes": model.notes,
        "findings": findings.of_variable(model, cohort, comparison, seed),
        "facts": summary.without(summary.of_variable(model), "note", "effect"),
        "cohort": tables.cohort(ds, fitted, individuals),
        "excluded": tables.excluded(ds, fitted),
        "outliers": individuals and tables.outliers(fitted, sampled.ds, checks),
        "sampled": None if sample.overview.complete else len(sample.ids),
        "outside": int(checks["weight"].isnull().sum()),
        "support": fitted.follow_up and figure(plots.support),
        "curves": _curves(
            plots, sampled, sample.block.keep(counted), checks["fitted"].values[counted]
        ),
        "examples": _examples(whole, plots, cohort, sampled) if individuals else [],
        "residuals": counted.any() and _residuals(plots, sampled, residuals),
        "beyond": not fitted.family
        and f"{np.sum(np.abs(residuals.value) > 2) / max(counted.sum(), 1):.1%}",
        "assumptions": assumptions.table(fitted.checks),
        "departures": counted.any() and assumptions.figures(plots, sampled),
        "held_out": None if scores is None else tables.held_out(scores),
        "verdict": None if scores is None else tables.verdict(scores),
        "tests": tables.effects(fitted),
        "references": [(each.name, each.levels[0]) for each in design.covariates if each.levels],
        "constant": design.terms
        and tables.constant_effects(design, model.effects(model.domain[1])),
        "effects": _effects(plots),
    }


def _effects(plots: VariablePlots) -> list[Figure]:
    """Of the terms that change over time, but for those of many columns, such as sites."""
    design = plots.fitted.design
    pairs = zip(design.model, design.term_ranges, strict=True)
    places = [k - 1 for term, own in pairs for k in own if not term.constant and len(own) <= WIDEST]
    return (
        panels(lambda axes: plots.effects(axes, 0.95, True, places), len(places)) if places else []
    )


def _curves(
    plots: VariablePlots, sample: MatchedCohort, kept: Block, fitted: Array
) -> list[Figure]:
    on_mean = (
        "The dashed line should follow the dots. The solid curve describes all subjects, as if "
        "none had dropped out or died, so selective drop-out moves it away from the dots."
    )
    on_components = "A subject's curve is about the mean plus its scores times these components."
    plot = ModelPlots(plots.model)
    if plots.fitted.family:
        on_components = on_components.replace("curve", "latent curve")
        first = figure(plots.shares, sample, caption="The lines should follow the dots.")
    else:
        first = figure(figures.mean_and_data, plots, kept, fitted, caption=on_mean)
    return [
        first,
        figure(lambda ax: plot.modes(ax=ax), caption="The main ways in which subjects differ."),
        figure(lambda ax: plot.components(centred=True, ax=ax), caption=on_components),
        figure(lambda ax: plot.scree(ax=ax), caption="Each component's share of the variance."),
    ]


def _residuals(plots: VariablePlots, sample: MatchedCohort, residuals: Block) -> list[Figure]:
    if plots.fitted.family:
        caption = "Values are grouped by their predictions. The dots should lie on the diagonal."
        return [figure(plots.calibration, sample, caption=caption)]
    over_time = (
        "Dots away from zero show periods where predictions are biased. Bars that change in length "
        "show noise that changes with time."
    )
    tails = "Steep ends indicate heavy tails, and a curve skewness. Intervals allow for both."
    return [
        figure(figures.residuals_over_time, plots, residuals, caption=over_time),
        figure(figures.residual_quantiles, residuals, caption=tails),
    ]


def _examples(
    whole: Results, plots: VariablePlots, cohort: MatchedCohort, sample: MatchedCohort
) -> list[Figure]:
    model, several = plots.model, len(whole._fits) > 1
    by_count = np.argsort(sample.ds["row_size"].values, kind="stable")
    places = (np.array(EXAMPLES_OF_SEVERAL if several else EXAMPLES) * len(by_count)).astype(int)
    captions = dict.fromkeys(by_count[places].tolist(), "")
    unusual = model.outlyingness(sample, outside="nan").fillna(-np.inf).values
    captions[int(unusual.argmax())] = f"The most unusual of {len(unusual):,} subjects."
    chosen, found = cohort.select(sample.ds["subject"].values[list(captions)]), []
    for name, caption in zip(chosen.ds["subject"].values, captions.values(), strict=True):
        own = chosen.select([name])
        curves = whole.trajectories(own, _follow_up(model, own.ds), level=0.9, serial=True)
        drawn = own.ds, curves, whole.residuals(own), 0.9
        found.append(figure(plots.trajectories, *drawn, caption=caption, height=3.1))
    return found


def _follow_up(model: VariableResults, own: xr.Dataset) -> Any:
    """Times from a subject's first value to a little after its last; serial curves bend at each."""
    (start, end), scale = model._fitted.domain, model._fitted.time_scale
    seen = np.clip(as_numbers(own["time"].values)[own[model.variable].notnull().values], start, end)
    reach = np.ptp(seen) / 4 or (end - start) / 10
    grid = np.linspace(max(seen.min() - reach / 4, start), min(seen.max() + reach, end), 101)
    return scale.times(np.union1d(grid, seen[:: len(seen) // 1000 + 1]))
