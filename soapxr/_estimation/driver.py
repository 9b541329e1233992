"""A fit from start to end: survey, choose on the sample, then pass over everyone."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import xarray as xr

from soapxr._cohort.detection_limits import with_detection_limits
from soapxr._core.block import Block
from soapxr._core.estimate import signs
from soapxr._core.follow_up import FollowUp
from soapxr._core.intervals import EVERYTHING
from soapxr._core.notes import Note, warn_of
from soapxr._core.passes import Reducer
from soapxr._covariates.coding import Coding, coding_of
from soapxr._covariates.design import Design
from soapxr._covariates.effects import Effects
from soapxr._covariates.fit import Regression, from_sample, inferred, regressed, stepped_effects
from soapxr._covariates.inference import Inference
from soapxr._covariates.notes import on_empty_cells
from soapxr._covariates.nuisance import depends_on_covariance
from soapxr._engine.graph import Blocks
from soapxr._engine.overview import Overview, take_overview
from soapxr._engine.progress import reporting
from soapxr._engine.threads import single_threaded_blas
from soapxr._errors import SoapError
from soapxr._estimation import provenance, refining
from soapxr._estimation.censoring import censoring_notes, check_censoring
from soapxr._estimation.components import reported_components
from soapxr._estimation.domain import domain_of
from soapxr._estimation.estimators import ESTIMATORS, STEERING_ROWS, EstimatorResult
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.measurements import for_measurements, plausible_range, resolution
from soapxr._estimation.notes import notes_on
from soapxr._estimation.options import Options
from soapxr._estimation.plan import Run, plan
from soapxr._outliers.clusters import ExclusionCluster, find_clusters
from soapxr._outliers.detector import Reason
from soapxr._outliers.patterns import believed_times, patterns
from soapxr._outliers.row_filter import RowFilter
from soapxr._outliers.tally import Tally, tallied
from soapxr._types import Array

MOST_SHARED_EXTREMES = 12  # each further one would have the choices made again
# The most turns of the effects and the covariance, and the step in standard errors that ends them.
# The regression that follows takes up most of a step, so a large cohort can do with a longer one.
ROUNDS, SETTLED, SETTLED_IF_LARGE = 10, 0.1, 1.5


Passes = list[tuple[float, float, float]]


class Resumable(Protocol):
    """A checkpoint, whose file format belongs to a higher layer."""

    def __init__(self, options: Options, overview: Overview, blocks: Blocks) -> None: ...
    def save(self, run: Run) -> None: ...
    def load(self) -> tuple[Run | None, Passes]: ...


def coded(ds: xr.Dataset, variables: list[str], options: Options) -> Coding:
    drops_missing = options.missing_covariates == "drop"
    return coding_of(
        ds,
        variables,
        options.covariates,
        options.weights,
        options.cluster,
        drops_missing,
        options.persist,
    )


def fit(
    ds: xr.Dataset, variable: str, options: Options, coding: Coding, checkpoint: type[Resumable]
) -> VariableFit:
    ds = with_detection_limits(ds, variable, options.detection_limits)
    blocks = Blocks(ds, variable, options.block_size, design=coding.design)
    with reporting(options.progress) as report, single_threaded_blas():
        report(f"reading {blocks.n_subjects:,} subjects")
        fitting = _Fitting(blocks, coding, options, report)
        with blocks.kept(options.persist):
            fitting.begin(checkpoint)
            found = fitting.attempt()
        while found is None:  # the kept blocks had lost rows that are needed after all
            with blocks.kept(options.persist):
                found = fitting.attempt()
    fitted, notes = found
    warn_of(notes)
    return fitted


class _Fitting:
    def __init__(
        self, blocks: Blocks, coding: Coding, options: Options, report: Callable[[str], None]
    ) -> None:
        self.blocks, self.options, self.report = blocks, options, report
        self.design, self.design_notes = coding
        self.began, self.estimator = time.perf_counter(), ESTIMATORS[options.method]

    def begin(self, checkpoint: type[Resumable]) -> None:
        blocks, options = self.blocks, self.options
        fingerprint = options.checkpoint is not None
        overview, _ = take_overview(blocks, options.sample_size, options.seed, fingerprint)
        self.overview = overview = overview._replace(sample=overview.sample.shuffled())
        check_censoring(overview, blocks.variable, options)
        self.patterns = _patterns(overview, blocks, self.design, options)
        self.domain = domain_of(options.domain, overview, blocks, self.patterns.window)
        self.checkpoint = checkpoint(options, overview, blocks) if fingerprint else None
        self.resumed, self.earlier = self.checkpoint.load() if self.checkpoint else (None, [])

    def attempt(self) -> tuple[VariableFit, list[Note]] | None:
        """None if outliers turn out to be real, so that the choices must be made with them."""
        blocks, overview, run = self.blocks, self.overview, self.resumed or self._planned()
        grid, row_filter = FollowUp.grid(overview.sample, self.domain), run.row_filter
        tally = blocks.prepare(partial(tallied, row_filter, grid), row_filter.kept, Tally.merge)
        reasons = row_filter.reasons(overview.sample)
        clusters = find_clusters(
            row_filter, tally, overview, reasons, self.design, blocks.time_scale
        )
        real = tuple(cluster.shared for cluster in clusters if cluster.real)
        if real and len(row_filter.shared_extremes) < MOST_SHARED_EXTREMES:
            shared = row_filter.shared_extremes + real
            self.patterns = self.patterns._replace(shared_extremes=shared)
            self.resumed = None
            return None
        return self._finished(run, tally, clusters, reasons, grid)

    def _planned(self) -> Run:
        overview, estimator, earlier = self.overview, self.estimator, self.earlier
        self.report(f"choosing a model on {overview.sample.n_subjects:,} subjects")
        run, trace = plan(
            overview.sample, self.patterns, self.domain, estimator, self.options, overview.complete
        )
        seconds = time.perf_counter() - self.began + (earlier[-1][2] if earlier else 0)
        rows = [(estimator.objective(run.basis, s), s.distance, seconds) for s in trace]
        run.history = earlier + rows
        if self.checkpoint:
            self.checkpoint.save(run)
        return run

    def _finished(
        self, run: Run, tally: Tally, clusters: list[ExclusionCluster], reasons: Array, grid: Array
    ) -> tuple[VariableFit, list[Note]]:
        blocks, overview, options, domain = self.blocks, self.overview, self.options, self.domain
        estimator, design = self.estimator, self.design
        kept = run.row_filter.kept(overview.sample, reasons == Reason.KEPT).filled()
        detail, offset = self._converged(run, kept), run.preprocess.offset
        reduce, sample = offset.before(blocks), offset.subtract(kept)
        result = estimator.conclude(reduce, sample, run.basis, run.state, detail, domain, options)
        follow_up = FollowUp(grid, tally.started, tally.ended)
        values, scale = overview.sample.value, blocks.time_scale
        notes = notes_on(run, tally, clusters, follow_up, sample, values, scale, options)
        notes += [*censoring_notes(overview, options, run.row_filter), *self.design_notes]
        run, result, regression = self._from_everyone(run, result, sample, kept)
        inference, effects = self._inferred(run, result, regression, sample)
        notes += on_empty_cells(inference, run.basis, kept.is_censored, blocks.time_scale)
        plausible = EVERYTHING
        if estimator.filters_rows:
            plausible = plausible_range(run.row_filter, tally, result.estimate, overview)
        recorded, widths = for_measurements(run, result, overview, reasons, plausible)
        flips = np.diag(signs(run.basis, result.estimate.components))
        estimate = expansion = result.estimate.rotated(flips)
        if estimator.shrinks:
            expansion, said = reported_components(run, estimate, domain, options)
            notes += said
        return VariableFit(
            method=options.method,
            score_rule=options.score_rule,
            variable=blocks.variable,
            labels={k: str(blocks.attrs[k]) for k in ("long_name", "units") if k in blocks.attrs},
            time_scale=blocks.time_scale,
            domain=domain,
            basis=run.basis,
            estimate=estimate,
            reported=expansion,
            resolution=resolution(estimate.specification(run.basis), sample),
            markov_paths=True,
            score_mean=flips @ result.score_mean,
            noise=float(result.noise),
            smoothing=result.smoothing,
            curve_covariance=result.curve_covariance,
            row_filter=run.row_filter,
            design=design,
            effects=effects,
            inference=inference,
            plausible=plausible,
            detection_limits=options.detection_limits,
            calibration=widths,
            recorded=recorded,
            converged=bool(run.state.converged),
            counts={
                "subjects": overview.n_subjects,
                "observations": overview.n_values,
                "missing": overview.n_missing,
            },
            history=np.array(run.history),
            compared=run.compared,
            notes=tuple(notes),
            follow_up=follow_up,
            options=provenance.recorded(options, blocks.time_scale),
            versions=dict(provenance.versions()),
        ), notes

    def _from_everyone(
        self, run: Run, result: EstimatorResult, sample: Block, kept: Block
    ) -> tuple[Run, EstimatorResult, Regression | None]:
        """The effects, and any detail in them or in the mean that the sample could not show.

        `kept` is the sample before the effects were taken off.
        """
        blocks, options = self.blocks, self.options
        regression, result = self._regressed(run, result, kept)
        automatic = self.estimator.shrinks and options.n_basis == options.smoothing == "auto"
        if not automatic or (self.overview.complete and run.effects is None):
            return run, result, regression
        if (finer := refining.called_for(blocks, sample, run, result)) is None:
            return run, result, regression
        self.report(f"refining on {finer.basis.size} splines")
        run, result = refining.moved(run, result, finer.basis)
        regression, result = self._regressed(run, result, kept)
        if finer.of_mean:
            result = refining.with_fine_mean(blocks, run, result, finer, self.domain)
        return run, result, regression

    def _regressed(
        self, run: Run, result: EstimatorResult, sample: Block
    ) -> tuple[Regression | None, EstimatorResult]:
        if not (self.design.names or self.design.varying):
            return None, result
        self.report("estimating the mean and the covariates' effects")
        regression, estimate = regressed(
            self.blocks,
            sample,
            run.preprocess.offset,
            run.state.penalty,
            result.estimate,
            self.design,
        )
        run.effects = regression.smoothed and regression.smoothed.curves
        return regression, result._replace(estimate=estimate, score_mean=estimate.mean)

    def _inferred(
        self, run: Run, result: EstimatorResult, regression: Regression | None, sample: Block
    ) -> tuple[Inference | None, Effects | None]:
        if regression is not None:
            self.report("estimating the standard errors")
            return inferred(self.blocks, regression, self.design)
        if not self.estimator.shrinks:
            return None, None
        count = sample.n_subjects if self.overview.complete else round(result.n_subjects)
        return from_sample(sample, count, run.basis, run.state.penalty, result.estimate), None

    def _converged(self, run: Run, kept: Block) -> Any:
        """`_pass_over`, in turns with steps of the effects where each moves the other."""
        rounds = ROUNDS if run.effects is not None and depends_on_covariance(kept) else 0
        detail, steering = None, kept.first(STEERING_ROWS)
        count = kept.weights.sum() * self.overview.n_subjects / self.overview.sample.n_subjects
        settled = SETTLED if self.overview.complete else SETTLED_IF_LARGE
        for done in range(max(rounds, 1)):
            if rounds and run.effects is not None:
                spec, penalty = run.state.estimate.specification(run.basis), run.state.penalty
                effects, size = stepped_effects(
                    self.blocks, steering, count, spec, penalty, run.effects
                )
                if done and (size < settled or len(run.history) >= self.options.max_passes):
                    break
                run.effects, run.state = effects, replace(run.state, converged=False)
            offset = run.preprocess.offset
            detail = self._pass_over(offset.before(self.blocks), offset.subtract(kept), run)
        return detail

    def _pass_over(self, reduce: Reducer, sample: Block, run: Run) -> Any:
        """Advance the run to its end, and return what came with the last state."""
        began = time.perf_counter() - (run.history[-1][2] if run.history else 0)
        steps = self.estimator.iterate(reduce, sample, run.basis, run.state, self.options.tolerance)
        for state, detail in steps:  # noqa: B007
            run.state, objective = state, self.estimator.objective(run.basis, state)
            if self.checkpoint:  # before this pass joins the history, since resuming repeats it
                self.checkpoint.save(run)
            run.history.append((objective, state.distance, time.perf_counter() - began))
            self.report(f"pass {len(run.history)}, objective {objective:.8g}")
            if len(run.history) >= self.options.max_passes:
                break
        return detail


def _patterns(overview: Overview, blocks: Blocks, design: Design, options: Options) -> RowFilter:
    largest = max(-overview.lowest[1], overview.highest[1])
    if not largest < 1e100 or 0 < largest < 1e-100:
        raise SoapError("Values beyond 1e100 or all below 1e-100 cannot be squared. Rescale them.")
    span = overview.highest[0] / 2 - overview.lowest[0] / 2
    if not max(-overview.lowest[0], overview.highest[0]) < 1e50 or 0 < span < 1e-50:
        raise SoapError("Times must lie within 1e50 of zero, and span over 1e-50. Rescale them.")
    low, high = believed_times(overview.sample, blocks.time_scale.calendar)
    if options.domain is not None:  # the user vouches for these times
        given = blocks.time_scale.numbers(options.domain, "domain")
        low, high = given.min(initial=low), given.max(initial=high)
    strays = overview.lowest[0] < low or overview.highest[0] > high
    strays = strays and options.robust and ESTIMATORS[options.method].filters_rows
    return patterns(overview.sample, (float(low), float(high)) if strays else EVERYTHING, design)
