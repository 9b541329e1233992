"""A fit from start to end: survey, choose on the sample, then pass over everyone."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from soapxr._blocks.block import Block
from soapxr._blocks.census import Census, FollowUp, screened
from soapxr._blocks.effects import less_effects, without_effects
from soapxr._blocks.graph import Blocks
from soapxr._blocks.outliers import Reason
from soapxr._blocks.passes import Reducer
from soapxr._blocks.screen import EVERYTHING, Screen
from soapxr._blocks.survey import Survey, take_survey
from soapxr._cohort.design import Design
from soapxr._errors import SoapError, warn
from soapxr._fit import provenance, refining
from soapxr._fit.checkpoint import Checkpoint
from soapxr._fit.clusters import Cluster, find_clusters
from soapxr._fit.components import reported_components
from soapxr._fit.domain import domain_of
from soapxr._fit.effects import final_effects
from soapxr._fit.encoding import TIME_SCALE
from soapxr._fit.estimators import ESTIMATORS, Outcome
from soapxr._fit.fitted import Fitted
from soapxr._fit.measurements import for_measurements, plausible_range, resolution
from soapxr._fit.notes import Note, notes_on
from soapxr._fit.options import Options
from soapxr._fit.patterns import believed_times, patterns
from soapxr._fit.plan import Run, plan
from soapxr._fit.progress import reporting
from soapxr._fit.threads import single_threaded_blas
from soapxr._types import Array
from soapxr._updates.effects import Effects
from soapxr._updates.estimate import signs

MOST_EXCURSIONS = 12  # each further one would have the choices made again


def fit(ds: xr.Dataset, variable: str | None, options: Options, design: Design) -> Fitted:
    blocks = Blocks(ds, variable, options.block_size, design=design)
    with reporting(options.progress) as report, single_threaded_blas():
        report(f"reading {blocks.n_subjects:,} subjects")
        fitting = _Fitting(blocks, design, options, report)
        with blocks.kept(options.persist):
            fitting.begin()
            found = fitting.attempt()
        while found is None:  # the kept blocks had lost rows that are needed after all
            with blocks.kept(options.persist):
                found = fitting.attempt()
    fitted, notes = found
    for note in notes:
        if note.threatens:
            warn(note.text)
    return fitted


class _Fitting:
    def __init__(
        self, blocks: Blocks, design: Design, options: Options, report: Callable[[str], None]
    ) -> None:
        self.blocks, self.design, self.options, self.report = blocks, design, options, report
        self.began, self.estimator = time.perf_counter(), ESTIMATORS[options.method]

    def begin(self) -> None:
        blocks, options = self.blocks, self.options
        fingerprint = options.checkpoint is not None
        survey, _ = take_survey(blocks, options.sample_size, options.seed, fingerprint)
        self.survey = survey = survey._replace(sample=survey.sample.shuffled())
        self.patterns = _patterns(survey, blocks, options)
        self.domain = domain_of(options.domain, survey, blocks, self.patterns.window)
        self.checkpoint = _checkpoint(options, survey, blocks)
        self.resumed, self.earlier = self.checkpoint.load() if self.checkpoint else (None, [])

    def attempt(self) -> tuple[Fitted, list[Note]] | None:
        """None if outliers turn out to be real, so that the choices must be made with them."""
        blocks, survey, run = self.blocks, self.survey, self.resumed or self._planned()
        grid, screen = FollowUp.grid(survey.sample, self.domain), run.screen
        census = blocks.prepare(partial(screened, screen, grid), screen.kept, Census.merge)
        reasons = screen.reasons(survey.sample)
        clusters = find_clusters(screen, census, survey, reasons, self.design, blocks.time_scale)
        real = tuple(cluster.excursion for cluster in clusters if cluster.real)
        if real and len(screen.excursions) < MOST_EXCURSIONS:
            self.patterns = self.patterns._replace(excursions=screen.excursions + real)
            self.resumed = None
            return None
        return self._finished(run, census, clusters, reasons, grid)

    def _planned(self) -> Run:
        survey, estimator, earlier = self.survey, self.estimator, self.earlier
        self.report(f"choosing a model on {survey.sample.n_subjects:,} subjects")
        run, trace = plan(
            survey.sample, self.patterns, self.domain, estimator, self.options, survey.complete
        )
        seconds = time.perf_counter() - self.began + (earlier[-1][2] if earlier else 0)
        rows = [(estimator.objective(run.basis, s), s.distance, seconds) for s in trace]
        run.history = earlier + rows
        if self.checkpoint:
            self.checkpoint.save(run)
        return run

    def _finished(
        self, run: Run, census: Census, clusters: list[Cluster], reasons: Array, grid: Array
    ) -> tuple[Fitted, list[Note]]:
        blocks, survey, options, domain = self.blocks, self.survey, self.options, self.domain
        estimator, design = self.estimator, self.design
        sample = run.screen.kept(survey.sample, reasons == Reason.KEPT).filled()
        reduce = without_effects(blocks, run.basis, run.effects)
        sample = less_effects(run.basis, run.effects, sample)
        detail = _pass_over(reduce, sample, run, options, self.checkpoint, self.report)
        outcome = estimator.conclude(reduce, sample, run.basis, run.state, detail, domain, options)
        follow_up = FollowUp(grid, census.started, census.ended)
        notes = notes_on(run, census, clusters, follow_up, sample, blocks.time_scale, options)
        run, outcome, effects = self._from_everyone(run, outcome, sample)
        plausible = EVERYTHING
        if estimator.screens:
            plausible = plausible_range(run.screen, census, outcome.estimate)
        recorded, widths = for_measurements(run, outcome, survey, reasons, plausible)
        turn = np.diag(signs(run.basis, outcome.estimate.components))
        estimate = expansion = outcome.estimate.rotated(turn)
        if estimator.shrinks:
            expansion, said = reported_components(run, estimate, domain, options)
            notes += said
        return Fitted(
            method=options.method,
            score_rule=options.score_rule,
            variable=blocks.variable,
            labels={k: str(blocks.attrs[k]) for k in ("long_name", "units") if k in blocks.attrs},
            time_scale=blocks.time_scale,
            domain=domain,
            basis=run.basis,
            estimate=estimate,
            expansion=expansion,
            resolution=resolution(estimate.specification(run.basis), sample),
            score_mean=turn @ outcome.score_mean,
            noise=float(outcome.noise),
            smoothing=outcome.smoothing,
            curve_covariance=outcome.curve_covariance,
            screen=run.screen,
            design=design,
            effects=effects,
            plausible=plausible,
            calibration=widths,
            recorded=recorded,
            converged=bool(run.state.converged),
            counts={
                "subjects": survey.n_subjects,
                "observations": survey.n_values,
                "missing": survey.n_missing,
            },
            history=np.array(run.history),
            compared=run.compared,
            notes=tuple(note.text for note in notes),
            follow_up=follow_up,
            options=provenance.recorded(options, blocks.time_scale),
            versions=dict(provenance.versions()),
        ), notes

    def _from_everyone(
        self, run: Run, outcome: Outcome, sample: Block
    ) -> tuple[Run, Outcome, Effects | None]:
        """The effects, and any detail in them or in the mean that the sample could not show."""
        blocks, options, names, effects = self.blocks, self.options, self.design.terms, None
        if names:
            self.report("estimating the covariates' effects")
            effects, outcome = final_effects(blocks, sample, run, outcome, names)
            run.effects = effects.curves
        automatic = self.estimator.shrinks and options.n_basis == options.smoothing == "auto"
        if not automatic or (self.survey.complete and not names):
            return run, outcome, effects
        if (finer := refining.called_for(blocks, sample, run, outcome)) is None:
            return run, outcome, effects
        self.report(f"refining on {finer.basis.size} splines")
        run, outcome = refining.moved(run, outcome, finer.basis)
        if names:
            effects, outcome = final_effects(blocks, sample, run, outcome, names)
            run.effects = effects.curves
        if finer.of_mean:
            outcome = refining.with_fine_mean(blocks, run, outcome, finer, self.domain)
        return run, outcome, effects


def _patterns(survey: Survey, blocks: Blocks, options: Options) -> Screen:
    if not (largest := max(-survey.lowest[1], survey.highest[1])) < 1e100 or 0 < largest < 1e-100:
        raise SoapError("Values beyond 1e100 or all below 1e-100 cannot be squared. Rescale them.")
    span = survey.highest[0] / 2 - survey.lowest[0] / 2
    if not max(-survey.lowest[0], survey.highest[0]) < 1e50 or 0 < span < 1e-50:
        raise SoapError("Times must lie within 1e50 of zero, and span over 1e-50. Rescale them.")
    low, high = believed_times(survey.sample, blocks.time_scale.calendar)
    if options.domain is not None:  # the user vouches for these times
        given = blocks.time_scale.numbers(options.domain, "domain")
        low, high = given.min(initial=low), given.max(initial=high)
    strays = survey.lowest[0] < low or survey.highest[0] > high
    strays = strays and options.robust and ESTIMATORS[options.method].screens
    return patterns(survey.sample, (float(low), float(high)) if strays else EVERYTHING)


def _checkpoint(options: Options, survey: Survey, blocks: Blocks) -> Checkpoint | None:
    if options.checkpoint is None:
        return None
    domain = survey.lowest[0], survey.highest[0]
    if options.domain is not None:
        domain = tuple(blocks.time_scale.numbers(options.domain))
    data = [blocks.variable, survey.n_subjects, survey.n_values, survey.fingerprint]
    scale = TIME_SCALE.write(blocks.time_scale)
    del scale["source_unit"]  # which plays no part in the fit
    identity = {"data": data, "time scale": scale, "domain": list(domain)}
    return Checkpoint(options.checkpoint, identity | options.decisive(), options.storage_options)


def _pass_over(
    reduce: Reducer,
    sample: Block,
    run: Run,
    options: Options,
    checkpoint: Checkpoint | None,
    report: Callable[[str], None],
) -> Any:
    """Advance the run to its end, and return what came with the last state."""
    estimator = ESTIMATORS[options.method]
    began = time.perf_counter() - (run.history[-1][2] if run.history else 0)
    for state, detail in estimator.iterate(reduce, sample, run.basis, run.state, options.tolerance):  # noqa: B007
        run.state, objective = state, estimator.objective(run.basis, state)
        if checkpoint:  # before this pass joins the history, since resuming repeats it
            checkpoint.save(run)
        run.history.append((objective, state.distance, time.perf_counter() - began))
        report(f"pass {len(run.history)}, objective {objective:.8g}")
        if len(run.history) >= options.max_passes:
            break
    return detail
