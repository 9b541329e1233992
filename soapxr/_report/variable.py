"""What the report says of one variable."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from soapxr._cohort.select import select
from soapxr._cohort.timescale import as_numbers
from soapxr._core.block import Block
from soapxr._engine.sample import Sample
from soapxr._plots.model import SAMPLE, ModelPlots
from soapxr._prediction.grid import Grid
from soapxr._prediction.model import FittedModel
from soapxr._prediction.results import Results
from soapxr._prediction.shared_results import SharedResults
from soapxr._report import figures, findings, summary, tables
from soapxr._report.figures import Figure, figure
from soapxr._types import Array

# Of the subjects in order of their number of values; the most unusual subject follows them.
EXAMPLES, EXAMPLES_OF_SEVERAL = (0.1, 0.3, 0.5, 0.7, 0.9), (0.5,)


def section(
    whole: SharedResults,
    place: int,
    ds: xr.Dataset,
    scores: xr.Dataset | None,
    individuals: bool,
    seed: int,
) -> dict[str, Any]:
    model = Results(FittedModel.of(fitted := whole._fits[place]))
    plots, sample = ModelPlots(model), Sample(ds, model.variable, SAMPLE, seed, model.covariates)
    cohort, labels = sample.cohort(), fitted.labels
    checks = model.residuals(cohort, outside="nan")
    counted = checks["weight"].values > 0
    residuals = sample.block.with_values(checks["standardised"].values).keep(counted)
    name = labels.get("long_name", model.variable)
    return {
        "name": f"{name} ({labels['units']})" if labels.get("units") else name,
        "notes": model.notes,
        "findings": findings.of_variable(model, ds, individuals, seed),
        "facts": [row for row in summary.of_variable(model)[1] if row[0] not in ("note", "effect")],
        "cohort": tables.cohort(ds, fitted, individuals),
        "excluded": tables.excluded(ds, fitted),
        "outliers": individuals and tables.outliers(fitted, cohort, checks),
        "sampled": None if sample.overview.complete else len(sample.ids),
        "outside": int(checks["weight"].isnull().sum()),
        "support": fitted.follow_up and figure(lambda ax: plots.support(ax=ax)),
        "curves": _curves(plots, sample.block.keep(counted), checks["fitted"].values[counted]),
        "examples": _examples(whole, place, plots, ds, cohort) if individuals else [],
        "residuals": counted.any() and _residuals(plots, residuals),
        "beyond": f"{np.sum(np.abs(residuals.value) > 2) / max(counted.sum(), 1):.1%}",
        "held_out": None if scores is None else tables.held_out(scores),
        "verdict": None if scores is None else tables.verdict(scores),
        "tests": tables.effects(model),
        "effects": _effects(plots) if fitted.effects else [],
    }


def _curves(plots: ModelPlots, kept: Block, fitted: Array) -> list[Figure]:
    return [
        figure(
            partial(figures.mean_and_data, plots, kept, fitted),
            "The dashed line should follow the dots. The solid curve describes all subjects, as "
            "if none had dropped out or died, so selective drop-out moves it away from the dots.",
        ),
        figure(lambda ax: plots.modes(ax=ax), "The main ways in which subjects differ."),
        figure(
            lambda ax: plots.components(centred=True, ax=ax),
            "A subject's curve is about the mean plus its scores times these components.",
        ),
        figure(lambda ax: plots.scree(ax=ax), "Each component's share of the variance."),
    ]


def _residuals(plots: ModelPlots, residuals: Block) -> list[Figure]:
    return [
        figure(
            partial(figures.residuals_over_time, plots, residuals),
            "Dots away from zero show periods where predictions are biased. Bars that change in "
            "length show noise that changes with time.",
        ),
        figure(
            partial(figures.residual_quantiles, residuals),
            "Steep ends indicate heavy tails, and a curve skewness. Intervals allow for both.",
        ),
    ]


def _effects(plots: ModelPlots) -> list[Figure]:
    found = plots._model.effects(plots._times, simultaneous=True)
    return [
        figure(partial(plots._draw_effect, found.isel(term=k), "95% simultaneous band"))
        for k in range(found.sizes["term"])
    ]


def _examples(
    whole: SharedResults, place: int, plots: ModelPlots, ds: xr.Dataset, sample: xr.Dataset
) -> list[Figure]:
    model, several = plots._model, len(whole._fits) > 1
    by_count = np.argsort(sample["row_size"].values, kind="stable")
    places = (np.array(EXAMPLES_OF_SEVERAL if several else EXAMPLES) * len(by_count)).astype(int)
    captions = dict.fromkeys(by_count[places].tolist(), "")
    unusual = model.outlyingness(sample, outside="nan").fillna(-np.inf).values
    captions[int(unusual.argmax())] = f"The most unusual of {len(unusual):,} subjects."
    chosen, found = select(ds, sample["subject"].values[list(captions)]).compute(), []
    for name, caption in zip(chosen["subject"].values, captions.values(), strict=True):
        own = select(chosen, [name])
        grid = Grid(model._fitted, _follow_up(model, own))
        curves = whole._curves(own, grid, [place], 0, 0.9, True, False).isel(variable=0)
        found.append(figure(partial(plots._draw_trajectories, own, curves, 0.9), caption, 3.1))
    return found


def _follow_up(model: Results, own: xr.Dataset) -> Any:
    """Times from a subject's first value to a little after its last; serial curves bend at each."""
    (start, end), scale = model._fitted.domain, model._fitted.time_scale
    seen = np.clip(as_numbers(own["time"].values)[own[model.variable].notnull().values], start, end)
    reach = np.ptp(seen) / 4 or (end - start) / 10
    grid = np.linspace(max(seen.min() - reach / 4, start), min(seen.max() + reach, end), 101)
    return scale.times(np.union1d(grid, seen[:: len(seen) // 1000 + 1]))
