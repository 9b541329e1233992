"""A joint model from start to end: survey, fit a sample, then pass over everyone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import numpy as np
import xarray as xr

from soapxr._cohort.columns import SUBJECTS_PER_CHUNK
from soapxr._cohort.watch import unchanged
from soapxr._core.block import Block
from soapxr._core.notes import Note, warn_of
from soapxr._covariates.coding import coding_of
from soapxr._covariates.formula import NO_FORMULA, Formula, read_formula
from soapxr._driver.driver import Driver
from soapxr._engine.graph import Blocks
from soapxr._errors import SoapError, check_choice, check_flag
from soapxr._prediction.model import FittedModel
from soapxr._survival import notes
from soapxr._survival.baseline import baseline_of, edges_of
from soapxr._survival.checks import with_checks
from soapxr._survival.estimation import LinearFit, Passes
from soapxr._survival.events import read_events
from soapxr._survival.features import Features, Shapes
from soapxr._survival.flexible import flexible_fit
from soapxr._survival.joint import JointFit
from soapxr._survival.outcome import COLUMNS, EXIT, Outcome, WithOutcome, has_whole_days
from soapxr._survival.records import check_records
from soapxr._survival.sample import Survey, take_life_table, take_survey
from soapxr._survival.summary import is_up_to
from soapxr._survival.ties import on_shrinkage
from soapxr._types import Array, Shape

SHAPES, MOST_STRATA = get_args(Shape), 50


class Request(NamedTuple):
    """The arguments of `survival` that state the model."""

    time: str
    event: str
    covariates: list[str]
    entry: str | None
    slope: bool
    censored: str | None
    formula: str | None
    strata: list[str]
    shape: str

    @classmethod
    def of(cls, joint: JointFit, slope: bool) -> Request:
        own = joint.outcome
        direct = [] if own.formula else [each.name for each in own.direct.covariates]
        event, censored = ("event", own.event) if own.reverse else (own.event, None)
        given = own.time, event, direct, own.entry, slope, censored, own.formula
        return cls(*given, list(own.strata), joint.shape)


def fit_joint(
    model: FittedModel,
    ds: xr.Dataset,
    asked: Request,
    refit: Callable[[xr.Dataset], FittedModel],
    driver: Driver,
) -> tuple[FittedModel, JointFit]:
    """The model comes back fitted again if some values follow their subjects' events."""
    names = list(model.variables)
    _check_model(model, asked.entry)
    check_choice("shape", asked.shape, SHAPES)
    features = len(names) * (1 + check_flag("slope", asked.slope))
    with unchanged(ds, names):
        driver.report(f"reading {ds.sizes['subject']:,} subjects")
        outcome, said = _coded(model, ds, asked)
        said += check_records(ds, outcome, model.fits[0].time_scale)
        blocks, survey = _surveyed(model, outcome, ds)
        if np.isfinite(end := survey.believed_end):
            blocks, survey = _surveyed(model, outcome := outcome._replace(end=end), ds)
        said += notes.on_survey(survey, outcome, model.fits[0], features)
        data = {
            "call": "survival",
            "data": [names, survey.counts, survey.values],
            "slope": bool(asked.slope),
            "columns": [asked.time, outcome.event, asked.entry, *asked.covariates],
            **{name: getattr(asked, name) for name in ("censored", "formula", "strata", "shape")},
        }
        seen = [each.value for each in survey.sample], np.asarray(survey.sample[0].outcome)
        driver.resume_descents(data, *seen[0], seen[1], *(f.estimate.curves for f in model.fits))
        if survey.values[1]:
            driver.report("fitting the curves again")
            said.append(notes.on_late_values(survey, outcome))
            model = refit(_up_to_exits(model, outcome, ds))
            blocks, survey = _surveyed(model, outcome, ds)
        latents = Features(
            model, edges_of(survey.weighted()[0], survey.ends), asked.slope
        ).latents()
        passes = Passes(blocks, Shapes(model, latents), survey, outcome)
        joint = _estimated(passes, asked.shape, said, driver)
    warn_of(joint.notes)
    return model, joint


def _estimated(passes: Passes, shape: str, said: list[Note], driver: Driver) -> JointFit:
    survey, outcome, latents = passes.survey, passes.outcome, passes.shapes.latents
    table = take_life_table(passes.blocks, survey, latents.edges, outcome)
    baseline, rates, penalty = baseline_of(latents.edges, table, survey.counts[1:].min())
    linear = LinearFit(passes, baseline, rates, penalty, driver)
    found, departures, findings, typical, mixtures = flexible_fit(
        linear, table, shape == "auto", driver
    )
    said = [*said, *notes.on_baseline(latents.edges, table, survey, outcome)]
    said += on_shrinkage(latents.edges, table, found.parameters, survey)
    said += notes.on_convergence(found.converged)
    estimates = found.parameters, *found.covariance(passes.between)
    joint = JointFit(outcome, latents, baseline, departures, *estimates, survey.counts, typical)
    joint = joint._replace(notes=tuple(said), shape=shape, mixtures=mixtures)
    return with_checks(joint, findings, passes, table)


def _surveyed(model: FittedModel, outcome: Outcome, ds: xr.Dataset) -> tuple[Blocks, Survey]:
    blocks = blocks_with(model, outcome, ds, SUBJECTS_PER_CHUNK, events=True)
    with blocks.kept(False):
        return blocks, take_survey(blocks, len(outcome.causes))


def _up_to_exits(model: FittedModel, outcome: Outcome, ds: xr.Dataset) -> xr.Dataset:
    """With later values missing. It is lazy if the cohort is."""
    for fitted in model.fits:
        blocks = blocks_with(FittedModel.of(fitted), outcome, ds, SUBJECTS_PER_CHUNK, events=True)
        late, own = blocks.per_row(_is_late, 1)[:, 0] == 1, blocks.cohort
        late = _remembered(late) if blocks.lazy else late  # or each pass would load twice
        own = own.assign({fitted.variable: own[fitted.variable].where(~xr.Variable("obs", late))})
        ds = own.drop_vars(COLUMNS)
    return ds


def _remembered(mask: Any) -> Any:
    """The same lazy mask, held in memory at one bit a row."""
    sizes = tuple(-(-size // 8) for size in mask.chunks[0])
    bits = mask.map_blocks(np.packbits, chunks=(sizes,), meta=np.empty(0, np.uint8)).persist()
    return bits.map_blocks(_unpacked, chunks=mask.chunks, meta=np.empty(0, bool))


def _unpacked(bits: Array, block_info: Any) -> Array:
    return np.unpackbits(bits, count=block_info[None]["chunk-shape"][0]).view(bool)


def _is_late(block: Block) -> list[Array]:
    return [~is_up_to(block, np.asarray(block.outcome)[:, EXIT])[:, None] * 1.0]


def blocks_with(
    model: FittedModel, outcome: Outcome, ds: xr.Dataset, most: int, events: bool
) -> Blocks:
    first, *others = model.fits
    if not events:
        outcome = outcome._replace(time="", design=outcome.design.for_results)
    ds = outcome.attached(ds, first.time_scale, events)
    design = WithOutcome(first.design.for_results, outcome)
    return Blocks(ds, first.variable, None, most, design, [each.variable for each in others])


def _check_model(model: FittedModel, entry: str | None) -> None:
    first = model.fits[0]
    if not (first.estimator.shrinks and first.serial_in_curves):
        cause = "A model saved in formats 1 to 3" if first.estimator.shrinks else "Least squares"
        raise SoapError(f"{cause} has no survival model. Fit again, with the default method.")
    if any(each.role for each in first.design.model):
        raise SoapError(
            "A model with within() has no survival model: a subject's average would bring its "
            "later records into every risk. Fit the curves without within()."
        )
    if first.time_scale.calendar and entry is None:
        raise SoapError(
            "Time is a date here, so entry= must name the date on which each subject came at risk. "
            "More often you want the time since then: read the cohort with origin=."
        )


def _coded(model: FittedModel, ds: xr.Dataset, asked: Request) -> tuple[Outcome, list[Note]]:
    if asked.censored is not None and asked.event != "event":
        raise SoapError("Give event= or censored=, and not both.")
    if asked.formula is not None and asked.covariates:
        raise SoapError("Give the hazard's covariates or its formula, and not both.")
    formula = NO_FORMULA if asked.formula is None else read_formula(asked.formula)
    reverse, first = asked.censored is not None, model.fits[0]
    time, event = asked.time, asked.event if asked.censored is None else asked.censored
    direct, strata = asked.covariates or formula.names, asked.strata
    given = [time, event, *direct, *strata]
    if both := [name for name in strata if name in direct]:
        raise SoapError(
            f"Covariates and strata must be distinct names, and {both[0]} is both. Each stratum's "
            "baseline takes up its effect, so leave it out of the hazard's terms. To let another "
            "effect differ by stratum, add a column that is that covariate in one stratum and 0 in "
            "the others, or do without the strata."
        )
    if not all(isinstance(name, str) for name in [*given, asked.entry or ""]) or len(
        set(given)
    ) < len(given):
        raise SoapError(
            f"time, event, entry, covariates and strata must be distinct names, not {given!r}."
        )
    if "time" in formula.names:
        raise SoapError("Leave time out of the formula. An effect may change with time as it is.")
    if varying := [
        name for name in given[2:] if name in ds.variables and ds[name].dims == ("obs",)
    ]:
        raise SoapError(
            f"{varying[0]} changes over time, and the hazard's covariates cannot. Fit it as a "
            "further variable, or use its value at entry."
        )
    own = first.design
    others = [*strata, *(c.name for c in own.covariates if not (c.varying or c.name in given[2:]))]
    levelled = *formula.categorical, *strata, *(c.name for c in own.covariates if c.levels)
    design, said = coding_of(
        ds,
        [first.variable],
        [*direct, *others],
        own.weights,
        own.cluster,
        own.drops_missing,
        formula=Formula(formula.terms, levelled),
    )
    if design.formula:
        mains = (each.main for each in design.covariates[len(direct) :])
        design = design._replace(formula=(*design.formula, *mains))
    causes, blank, read = read_events(ds, event, reverse)
    outcome = Outcome(time, event, asked.entry, causes, design, len(direct))._replace(
        reverse=reverse,
        blank=blank,
        whole_days=has_whole_days(ds, time, asked.entry, first.time_scale),
        strata=tuple(strata),
        formula=asked.formula,
    )
    if (count := len(outcome.stratum_labels)) > MOST_STRATA:
        raise SoapError(f"There are {count} strata; the limit is {MOST_STRATA}. Merge some levels.")
    said = [note for note in said if note not in first.notes]
    return outcome, [*said, *read, *notes.on_whole_days(outcome)]
