"""A joint model from start to end: survey, fit a sample, then pass over everyone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg
from scipy.interpolate import BSpline

from soapxr._cohort.columns import SUBJECTS_PER_CHUNK
from soapxr._cohort.layout import check_layout
from soapxr._cohort.watch import unchanged
from soapxr._core.algebra import inverse
from soapxr._core.block import Block
from soapxr._core.notes import Note, warn_of
from soapxr._core.sums import added
from soapxr._covariates.coding import coding_of
from soapxr._engine.graph import Blocks
from soapxr._engine.threads import single_threaded_blas
from soapxr._errors import SoapError, check_flag
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import check_scales, matched
from soapxr._prediction.model import FittedModel
from soapxr._survival import notes
from soapxr._survival.features import Features, Latents, Shapes
from soapxr._survival.likelihood import Parameters
from soapxr._survival.optimiser import Optimum, hessian_of, maximise, probed, unbiased
from soapxr._survival.outcome import CAUSE, COLUMNS, ENTRY, EXIT, Outcome, WithOutcome, causes_in
from soapxr._survival.sample import Survey, take_survey
from soapxr._survival.summary import is_up_to
from soapxr._survival.sums import Sums, block_sums, parts_of, sums_of, together
from soapxr._types import Array

INTERVALS = 32  # half by equal numbers of events, and half by equal lengths
FEWEST_SPLINES, MOST_SPLINES = 5, 20  # of the baseline; between, it has the events' cube root
PASSES, TOLERANCE = 100, 0.1  # in standard errors
FREE_LATENTS = 3, 2  # whose covariance is fitted anew: for one variable, and for each further one
# The standard deviations of normal priors, which matter only where the data say almost nothing:
# a log hazard ratio, a second difference of the baseline, and the mean's move along a latent,
# along an extra shape and with a covariate; and an entry of the latents' covariance factor.
RATIO_SD, BEND_SD, SHIFT_SD, EXTRA_SD, TERM_SD, ROOT_SD = 3.0, 0.7, 1.0, 0.15, 0.3, 0.3
BASELINE_SD = 100.0  # of its level, which is as good as free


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
) -> tuple[FittedModel, JointFit]:
    """The model comes back fitted again if some values follow their subjects' events."""
    names = list(model.variables)
    _check_model(model, entry)
    check_layout(ds)
    features = len(names) * (1 + check_flag("slope", slope))
    with unchanged(ds, names), single_threaded_blas():
        outcome, said = _coded(model, matched(model.fits, ds), time, event, list(covariates), entry)
        blocks, survey = _surveyed(model, outcome, ds)
        if np.isfinite(end := survey.believed_end):
            blocks, survey = _surveyed(model, outcome := outcome._replace(end=end), ds)
        said += notes.on_survey(survey, outcome, model.fits[0], features)
        if survey.values[1]:
            said.append(notes.on_late_values(survey, outcome))
            model = refit(_up_to_exits(model, outcome, ds))
            blocks, survey = _surveyed(model, outcome, ds)
        shapes = Shapes(model, Features(model, _edges(survey), slope).latents())
        *found, converged = _estimated(blocks, shapes, survey, outcome)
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


def _is_late(block: Block) -> Array:
    return ~is_up_to(block, np.asarray(block.outcome)[:, EXIT])[:, None] * 1.0


def blocks_with(
    model: FittedModel, outcome: Outcome, ds: xr.Dataset, most: int, events: bool
) -> Blocks:
    first, *others = model.fits
    check_layout(ds)
    first.time_scale.require(type(first.time_scale).of(ds["time"]))
    if not events:
        outcome = outcome._replace(time="", design=outcome.design.for_results)
    ds = outcome.attached(matched(model.fits, ds), first.time_scale, events)
    design = WithOutcome(first.design.for_results, outcome)
    blocks = Blocks(ds, first.variable, None, most, design, [each.variable for each in others])
    check_scales(model.fits, ds, blocks)
    return blocks


def _check_model(model: FittedModel, entry: str | None) -> None:
    first = model.fits[0]
    if not (first.estimator.shrinks and first.serial_in_curves):
        cause = "A model saved in formats 1 to 3" if first.estimator.shrinks else "Least squares"
        raise SoapError(f"{cause} has no survival model. Fit again, with the default method.")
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
        ds, [first.variable], names, own.weights, own.cluster, own.drops_missing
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


def _start(shapes: Shapes, survey: Survey, outcome: Outcome, size: int) -> Parameters:
    """Constant hazards, and the curves as they were fitted."""
    sample, latents, causes = survey.weighted()[0], shapes.latents, len(outcome.causes)
    at_risk = sample.weights @ np.diff(np.asarray(sample.outcome)[:, [ENTRY, EXIT]])[:, 0]
    rates = survey.weights[1:] / at_risk * np.diff(latents.edges).mean()
    free = min(shapes.size, FREE_LATENTS[0] + FREE_LATENTS[1] * (len(shapes.features.fits) - 1))
    return Parameters(
        np.zeros((causes, len(latents.unit))),
        np.zeros((causes, len(outcome.direct.terms))),
        np.log(rates)[:, None] * np.ones(size),
        np.zeros(shapes.on_features.shape[1]),
        np.zeros((len(outcome.design.terms), free)),
        np.zeros(free * (free + 1) // 2),
    )


def _prior(start: Parameters, outcome: Outcome, n_latents: int) -> Array:
    """The precision about zero. A level's prior is for its whole difference from the reference."""
    bends = np.diff(np.eye(start.baseline.shape[1]), 2, axis=0) / BEND_SD
    shifts = np.where(np.arange(len(start.shift)) < n_latents, SHIFT_SD, EXTRA_SD)
    each = RATIO_SD, RATIO_SD * outcome.direct.prior_units, BASELINE_SD, shifts, TERM_SD, ROOT_SD
    deviations = Parameters(*map(np.broadcast_to, each, [part.shape for part in start])).vector
    before = start.association.size + start.direct.size
    after = len(deviations) - before - start.baseline.size
    blocks = [
        np.zeros((before, before)),
        *[bends.T @ bends] * len(start.baseline),
        np.zeros((after, after)),
    ]
    return np.asarray(np.diag(deviations**-2.0) + linalg.block_diag(*blocks))


def _estimated(
    blocks: Blocks, shapes: Shapes, survey: Survey, outcome: Outcome
) -> tuple[Array, Parameters, Array, float, bool]:
    size = int(np.clip(2 + survey.counts[1:].min() ** (1 / 3), FEWEST_SPLINES, MOST_SPLINES))
    knots = np.arange(-3, size + 1) * INTERVALS / (size - 3)
    splines = BSpline.design_matrix(np.arange(INTERVALS) + 0.5, knots, 3).toarray()
    start, domain = _start(shapes, survey, outcome, size), Domain(shapes.features.fits[0], "clamp")
    prior, ratios = _prior(start, outcome, shapes.size), start.association.size + start.direct.size
    parts = list(parts_of(shapes, domain, len(outcome.causes), survey.weighted()))

    def of_sample(vector: Array, skewed: bool = False) -> Sums:
        return added([sums_of(start.at(vector), splines, part, skewed) for part in parts])

    def of_everyone(vector: Array) -> Sums:
        task = partial(block_sums, shapes, domain, start.at(vector), splines)
        with blocks.kept(False):
            return blocks.reduce_loaded(task, together)[0]

    tolerance = TOLERANCE * (survey.counts.sum() / len(survey.keys)) ** 0.5
    found = maximise(of_sample, start.vector, 0 * prior, prior, tolerance, PASSES)
    # Knowing the whole Hessian saves passes over everyone.
    wanted = ratios if survey.complete else len(prior)
    found = found._replace(excess=probed(of_sample, found.vector, found.excess, prior, wanted))
    if not survey.complete:
        # The last step is right to a tenth of its length. Where passes are dear, it may be two
        # standard errors in each parameter.
        tolerance = min(tolerance**2 / TOLERANCE, 2 * len(prior) ** 0.5)
        ended = maximise(of_everyone, found.vector, found.excess, prior, tolerance, PASSES)
        found = ended._replace(excess=found.excess)
    found = found._replace(vector=unbiased(of_sample, found, prior))
    covariance, df = _covariance(found, prior, len(outcome.direct.terms))
    return (splines, start.at(found.vector), covariance, df, found.converged)


def _covariance(found: Optimum, prior: Array, n_terms: int) -> tuple[Array, float]:
    """The sandwich, but with no variance under the model's own: few events make it too small."""
    bread, meat, df = inverse(hessian_of(found.sums, found.excess, prior)), found.sums.meat, np.inf
    if found.sums.by_cluster.shape != (0,):
        totals: Any = found.sums.by_cluster
        count = int(np.count_nonzero(np.diff(totals.indptr)))
        df = max(count - 1 - n_terms, 1)
        meat = (totals.T @ totals).toarray() * count / df
    sandwich = bread @ (meat + prior) @ bread
    factor = np.sqrt(np.maximum(bread.diagonal() / sandwich.diagonal(), 1))
    return sandwich * np.outer(factor, factor), float(df)
