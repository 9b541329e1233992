"""A joint model from start to end: survey, fit a sample, then pass over everyone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.columns import SUBJECTS_PER_CHUNK
from soapxr._cohort.watch import unchanged
from soapxr._core.block import Block
from soapxr._core.notes import Note, warn_of
from soapxr._covariates.coding import coding_of
from soapxr._covariates.formula import Formula
from soapxr._driver.driver import Driver
from soapxr._engine.graph import Blocks
from soapxr._errors import SoapError, check_flag
from soapxr._prediction.model import FittedModel
from soapxr._survival import notes
from soapxr._survival.estimation import estimated
from soapxr._survival.features import Features, Latents, Shapes
from soapxr._survival.likelihood import Parameters
from soapxr._survival.outcome import CAUSE, COLUMNS, EXIT, Outcome, WithOutcome, causes_in
from soapxr._survival.sample import Survey, take_survey
from soapxr._survival.summary import is_up_to
from soapxr._types import Array

INTERVALS = 32  # half by equal numbers of events, and half by equal lengths


class JointFit(NamedTuple):
    """All that is found. None of it is any one subject's data."""

    outcome: Outcome
    latents: Latents
    splines: Array  # (interval, spline): the baseline's
    parameters: Parameters
    covariance: Array  # of the parameters
    df: float  # of its t quantiles
    counts: Array  # subjects without an event, and with each cause
    notes: tuple[Note, ...]


def fit_joint(
    model: FittedModel,
    ds: xr.Dataset,
    time: str,
    event: str,
    covariates: Sequence[str],
    entry: str | None,
    slope: bool,
    refit: Callable[[xr.Dataset], FittedModel],
    driver: Driver,
) -> tuple[FittedModel, JointFit]:
    """The model comes back fitted again if some values follow their subjects' events."""
    names = list(model.variables)
    _check_model(model, entry)
    features = len(names) * (1 + check_flag("slope", slope))
    with unchanged(ds, names):
        driver.report(f"reading {ds.sizes['subject']:,} subjects")
        outcome, said = _coded(model, ds, time, event, list(covariates), entry)
        blocks, survey = _surveyed(model, outcome, ds)
        if np.isfinite(end := survey.believed_end):
            blocks, survey = _surveyed(model, outcome := outcome._replace(end=end), ds)
        said += notes.on_survey(survey, outcome, model.fits[0], features)
        data = {
            "call": "survival",
            "data": [names, survey.counts, survey.values],
            "slope": bool(slope),
        }
        seen = [each.value for each in survey.sample], np.asarray(survey.sample[0].outcome)
        data |= {"columns": [time, event, entry, *covariates]}
        driver.resume_descents(data, *seen[0], seen[1], *(f.estimate.curves for f in model.fits))
        if survey.values[1]:
            driver.report("fitting the curves again")
            said.append(notes.on_late_values(survey, outcome))
            model = refit(_up_to_exits(model, outcome, ds))
            blocks, survey = _surveyed(model, outcome, ds)
        shapes = Shapes(model, Features(model, _edges(survey), slope).latents())
        *found, converged = estimated(blocks, shapes, survey, outcome, driver)
    warn_of(said := [*said, *notes.on_convergence(converged)])
    return model, JointFit._make([outcome, shapes.latents, *found, survey.counts, tuple(said)])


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


def _coded(
    model: FittedModel, ds: xr.Dataset, time: str, event: str, direct: list[str], entry: Any
) -> tuple[Outcome, list[Note]]:
    given, first = [time, event, *direct, *([] if entry is None else [entry])], model.fits[0]
    if (
        not all(isinstance(name, str) for name in given)
        or len({time, event, *direct}) < len(direct) + 2
    ):
        raise SoapError(f"time, event, entry and covariates must be distinct names, not {given!r}.")
    if varying := [name for name in direct if name in ds.variables and ds[name].dims == ("obs",)]:
        raise SoapError(
            f"{varying[0]} changes over time, and the hazard's covariates cannot. Fit it as a "
            "further variable, or use its value at entry."
        )
    own = first.design
    names = [*direct, *(c.name for c in own.covariates if not (c.varying or c.name in direct))]
    design, said = coding_of(
        ds,
        [first.variable],
        names,
        own.weights,
        own.cluster,
        own.drops_missing,
        formula=Formula((), tuple(c.name for c in own.covariates if c.levels)),
    )
    outcome = Outcome(time, event, entry, causes_in(ds, event), design, len(direct))
    return outcome, [note for note in said if note not in first.notes]


def _edges(survey: Survey) -> Array:
    outcome, (start, end) = np.asarray(survey.sample[0].outcome), survey.ends
    events = np.sort(outcome[outcome[:, CAUSE] > 0, EXIT])
    grid = np.linspace(start, end, 4001)
    grid = np.union1d(grid, np.quantile(events, np.linspace(0, 1, 101)))
    # An even ramp through each event, or tied times would make intervals without a length.
    times, counts = np.unique(np.append(events, [start, end]), return_counts=True)
    reached = np.interp(grid, times, np.cumsum(counts) - counts / 2)
    warped = (reached - reached[0]) / np.ptp(reached) + (grid - start) / (end - start)
    return np.interp(np.linspace(0, 2, INTERVALS + 1), warped, grid)
