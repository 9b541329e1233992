"""Stage 2: choose the row filter, the transform and the model, all on the sample."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.intervals import within
from soapxr._core.knots import Knots
from soapxr._core.observations import needs_sites
from soapxr._core.passes import over
from soapxr._core.penalty import Anchor
from soapxr._core.specification import NORMAL
from soapxr._core.transform import TRANSFORMS, Transform
from soapxr._covariates.design import Design
from soapxr._covariates.effects import smoothed
from soapxr._covariates.nuisance import depends_on_covariance
from soapxr._covariates.offset import Offset
from soapxr._covariates.sums import effect_sums
from soapxr._driver.descent import EARLY_STEPS
from soapxr._driver.driver import Driver
from soapxr._errors import SoapError
from soapxr._estimation.candidate_fitter import CandidateFitter, scale_of
from soapxr._estimation.candidates import Candidate, Rows, selection_row
from soapxr._estimation.estimator import Estimator
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._estimation.families import Learnt, piloted, with_thresholds
from soapxr._estimation.options import MOST_COMPONENTS, Options
from soapxr._estimation.pilot import RANK, SIZE, Pilot, can_take, run_pilot
from soapxr._estimation.search import Search
from soapxr._estimation.stages.survey import ROWS_PER_SUBJECT, Survey
from soapxr._estimation.state import State
from soapxr._outliers.detector import Reason
from soapxr._outliers.learning import detector_from, not_absurd, with_persistence
from soapxr._outliers.patterns import without_twins
from soapxr._outliers.row_filter import RowFilter
from soapxr._preprocessing import Preprocessor
from soapxr._types import Array

EFFECT_SIZE = 12  # splines, for a first estimate of the effects
ROUGH_ROUNDS = 2  # of fitting those and the covariance in turn, where each moves the other
LONGEST = 512  # rows of one subject on which choices are made; the vector kernel takes so many
GROSS = (
    2.0  # times the range of the middle 90% of the values; without a pilot, further ones are out
)
DETECTOR_ROWS = 12_000  # outliers are rare, so the detector needs more rows than the pilot fit


class Diagnostics(NamedTuple):
    """What the choices showed, for the notes and the bands."""

    transform: str | None = None  # the one that suits
    saving: float = 0.0  # of deviance per value, by that transform
    outlier_share: float = 0.0  # share of the values
    hidden: tuple[float, float] = (0.0, 1.0)  # see `Calibration.hidden`


@dataclass
class Run:
    """A fit in progress, which is what a checkpoint holds."""

    row_filter: RowFilter
    basis: Basis
    state: State
    compared: Rows
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    effects: Array | None = None  # (spline, term), taken off the values during the passes

    @property
    def offset(self) -> Offset:
        return Offset(self.basis, self.effects)

    @property
    def preprocess(self) -> Preprocessor:
        return Preprocessor(self.row_filter, self.offset)


def resumed(survey: Survey, options: Options, driver: Driver) -> Run | None:
    """The choices and the state in the checkpoint, if there are any."""
    overview, scale = survey.overview, survey.time_scale
    seen = overview.lowest[0], overview.highest[0]
    identity: dict[str, Any] = {
        "data": [survey.variable, overview.n_subjects, overview.n_values, overview.fingerprint],
        "time scale": {key: getattr(scale, key) for key in ("calendar", "utc", "unit", "origin")},
        "domain": seen if options.domain is None else scale.numbers(options.domain),
    }

    def try_out(run: Run) -> None:
        if run.row_filter.reasons(overview.sample).all():
            raise ValueError("it excludes every value")
        if not ESTIMATORS[options.method].can_resume(run.basis, run.state):
            raise ValueError(f"its state is none of the method {options.method!r}")

    identity |= options.decisive()
    identity["family"] = survey.discrete and options.family  # earlier formats had none
    del identity["variance"]  # it bears only on later stages
    return driver.resume(identity, Run, try_out)


def select(survey: Survey, options: Options, driver: Driver) -> Run:
    driver.report(f"choosing a model on {survey.overview.sample.n_subjects:,} subjects")
    if survey.discrete:
        run, earlier = _latent(survey, survey.discrete, options), list[State]()
    else:
        run, earlier = _chosen(survey, ESTIMATORS[options.method], options)
    driver.begin(run, earlier)
    return run


def _chosen(survey: Survey, estimator: Estimator, options: Options) -> tuple[Run, list[State]]:
    """The run, and the earlier states that were already passes over everyone."""
    overview, design = survey.overview, survey.coding.design
    sample, usable, knots = _usable(survey, options)
    pilot = None if _is_stated(options) else run_pilot(usable, knots, survey.patterns.limits)
    transform = _transform(options, pilot, usable)
    row_filter = survey.patterns._replace(
        bounds=options.bounds, transform=transform, detector=pilot and pilot.detector
    )

    # Choices are made without the outliers, or each would get a component of its own.
    fitted = row_filter.for_fitting(sample).filled()
    clean = fitted if pilot else fitted.keep(not_absurd(fitted.value, GROSS)).filled()
    clean = clean.thinned(LONGEST).first(ROWS_PER_SUBJECT * options.sample_size)
    like = pilot.fits.get(transform) if pilot and estimator.shrinks else None
    search, rough = _search(row_filter, sample, clean, knots, options, design, like)
    final = _as_asked(row_filter, estimator, options)
    fitted = fitted if final is row_filter else final.for_fitting(sample).filled()
    chosen = estimator.choose(search, fitted)
    effects = None if clean.terms is None else _effects(chosen, clean, rough, design)
    usable = usable.first(DETECTOR_ROWS)
    diagnostics = _shown(pilot, usable, final) if pilot else Diagnostics()
    diagnostics = diagnostics._replace(hidden=search.hidden)
    if (detector := final.detector) is not None:
        # Fine structure that the pilot missed would pass for outliers. The chosen fit has it, but
        # can serve only if it is on the detector's scale and has no effects taken off.
        if detector.transform == transform and effects is None:
            detector = detector_from(chosen.specification, transform, usable, detector.cut)
        offset = None if effects is None else Offset(chosen.basis, effects)
        final = final._replace(detector=with_persistence(detector, usable), offset=offset)
    compared = search.compared
    if pilot and options.transform == "auto":
        compared = _transform_rows(pilot, transform) + compared

    # The chosen fit's passes count if they were over just what the later ones will see.
    state, counted = (
        chosen.state,
        overview.complete and effects is None and sample is overview.sample,
    )
    if estimator.filters_rows:
        if not options.robust:
            state, counted = replace(state, student_t=NORMAL), False
        counted = counted and len(final.for_fitting(sample).time) == len(search.sample.time)
    if counted:
        *earlier, state = chosen.trace[: options.max_passes]
    else:
        earlier, state = [], _afresh(state)
    state = replace(state, informed=None)  # the passes take their information from more rows
    return Run(final, chosen.basis, state, compared, diagnostics, effects), earlier


def _afresh(state: State) -> State:
    """The tuned weights describe the curves, so they hold for any number of subjects."""
    state = replace(state, steps=EARLY_STEPS, secants=(), informed=None)
    return replace(state, converged=False, distance=math.nan)


def _latent(survey: Survey, discrete: Learnt, options: Options) -> Run:
    """For a discrete variable, which has no outliers and no choice of scale."""
    sample, usable, knots = _usable(survey, options)
    usable, design = (
        usable.first(int(ROWS_PER_SUBJECT * options.sample_size * discrete.rarity)),
        survey.coding.design,
    )
    family, like = piloted(discrete, usable, knots)
    row_filter = survey.patterns._replace(bounds=options.bounds, transform=family)
    search, rough = _search(
        row_filter, sample, family.on_scale(usable), knots, options, design, like
    )
    chosen = ESTIMATORS[options.method].choose(search, search.sample)
    family, chosen = with_thresholds(family, chosen, usable, rough)
    effects = rough and _effects(chosen, family.on_scale(usable), rough, design)
    row_filter, diagnostics = (
        row_filter._replace(transform=family),
        Diagnostics(hidden=search.hidden),
    )
    return Run(
        row_filter, chosen.basis, _afresh(chosen.state), search.compared, diagnostics, effects
    )


def _usable(survey: Survey, options: Options) -> tuple[Block, Block, Knots]:
    """The sample without twins, its rows that no rule excludes, and the knots."""
    row_filter, sample = survey.patterns._replace(bounds=options.bounds), survey.overview.sample
    sample = sample if survey.discrete else without_twins(sample)
    reasons = row_filter.reasons(sample)
    usable = sample.keep(reasons == Reason.KEPT).filled().thinned(LONGEST)
    if np.mean(reasons == Reason.OUT_OF_BOUNDS) > 0.5 or not usable.n_subjects:
        raise SoapError(f"Most values lie outside bounds={options.bounds}. Check their units.")
    timed = sample.keep(reasons != Reason.PLACEHOLDER_TIME).filled()
    fixed_times = [time for time, _ in row_filter.fixed]
    fixed_times += [each.window[0] for each in row_filter.baselines]
    return sample, usable, Knots(timed.counts, timed.time, survey.domain, fixed_times, timed.weight)


def _is_stated(options: Options) -> bool:
    """Whether the options leave no choice that needs the pilot fit."""
    sizes = isinstance(options.n_components, int) and isinstance(options.n_basis, int)
    plain = not options.robust and options.transform != "auto"
    return sizes and plain and ESTIMATORS[options.method].shrinks


def _shown(pilot: Pilot, usable: Block, final: RowFilter) -> Diagnostics:
    found = Diagnostics(pilot.detector.transform.name, pilot.saving)
    if final.detector is not None:  # the tally then counts the outliers
        return found
    outlying = pilot.detector.reasons(usable.first(DETECTOR_ROWS)) == Reason.OUTLIER
    return found._replace(outlier_share=float(outlying.mean()))


def diagnosed(survey: Survey, run: Run, options: Options) -> Diagnostics:
    """For the notes. A stated model has its pilot fit only now."""
    found, overview = run.diagnostics, survey.overview
    if survey.discrete:
        return found
    if _is_stated(options):
        _, usable, knots = _usable(survey, options)
        found = _shown(run_pilot(usable, knots, survey.patterns.limits), usable, run.row_filter)
    # One absurd value can wreck a fit, and the sample need not hold it.
    values = np.append(overview.sample.value, [overview.lowest[1], overview.highest[1]])
    absurd = ~not_absurd(values)[-2:] & within(values[-2:], options.bounds)
    return found._replace(outlier_share=max(found.outlier_share, absurd.sum() / overview.n_values))


def _transform(options: Options, pilot: Pilot | None, usable: Block) -> Transform:
    if pilot and options.transform == "auto":
        return pilot.detector.transform
    transform = TRANSFORMS[options.transform]
    if not can_take(transform, usable.value):
        raise SoapError(
            f"transform={transform.name!r} needs {transform.need}, and "
            f"{np.mean(~transform.takes(usable.value)):.1%} are not. Blank them if they are codes, "
            "or use transform='auto'."
        )
    return transform


def _effects(fit: Candidate, sample: Block, start: Offset | None, design: Design) -> Array:
    """The covariates' effects in the sample, under the covariance of a fit."""
    now = np.zeros((fit.basis.size, np.asarray(sample.terms).shape[1]))
    if start is not None and start.curves is not None and needs_sites(sample):
        now = fit.basis.project(start.basis, start.curves)
    sums = effect_sums(over(sample), fit.specification, now)
    return smoothed(fit.basis, fit.state.penalty, sums, now, design).curves


def _search(
    row_filter: RowFilter,
    sample: Block,
    clean: Block,
    knots: Knots,
    options: Options,
    design: Design,
    like: Candidate | None,
) -> tuple[Search, Offset | None]:
    """Also the rough effects that are taken off its values."""
    transform = row_filter.transform
    rank, distinct = options.n_components, len(np.unique(clean.time))
    if isinstance(rank, int) and rank > min(
        distinct + len(row_filter.fixed + row_filter.baselines), clean.n_subjects
    ):
        raise SoapError(
            f"n_components={rank} needs at least as many subjects and distinct times; there "
            f"are {clean.n_subjects} and {distinct}. Ask for fewer components."
        )
    anchors = tuple(
        Anchor(
            time,
            float(transform.forward(np.array(value))),
            np.count_nonzero(sample.time == time) / sample.n_subjects,
        )
        for time, value in row_filter.fixed
        if transform.takes(np.array(value))
    )
    anchors += tuple(a for each in row_filter.baselines for a in each.anchors(sample, transform))
    scale = like.basis.scale if like and row_filter.family else scale_of(clean.value)
    smoothing = options.given_smoothing(MOST_COMPONENTS, knots.basis(4, scale).smoothing_unit())
    offset = None
    if clean.terms is not None:  # or effects would pass for variation between subjects
        basis = knots.basis(knots.size_for(EFFECT_SIZE), scale, EFFECT_SIZE)
        fitter = CandidateFitter(clean, racing=True)
        rough = fitter.rough(fitter.start(basis, 3, True, anchors, like))
        offset = Offset(basis, _effects(rough, clean, None, design))
        for _ in range(ROUGH_ROUNDS * depends_on_covariance(clean)):
            rough = CandidateFitter(offset.subtract(clean)).refit(rough)
            offset = Offset(basis, _effects(rough, clean, offset, design))
        clean = offset.subtract(clean)
    fitter = CandidateFitter(clean, smoothing, racing=ESTIMATORS[options.method].shrinks)
    return Search(fitter, knots, scale, anchors, options, like), offset


def _as_asked(row_filter: RowFilter, estimator: Estimator, options: Options) -> RowFilter:
    if not estimator.filters_rows:
        return RowFilter(row_filter.transform, row_filter.bounds)
    if options.robust:
        return row_filter
    return row_filter._replace(drops_locf=False, locf=None, detector=None)


def _transform_rows(pilot: Pilot, chosen: Transform) -> Rows:
    return [
        selection_row(f"transform={name}", RANK, SIZE, None, "deviance", value, name == chosen.name)
        for name, value in pilot.deviances.items()
    ]
