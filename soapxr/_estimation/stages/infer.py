"""Stage 6: the covariates' effects, finer detail in them or in the mean, and standard errors."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.families import Family
from soapxr._core.notes import Note
from soapxr._core.observations import needs_sites
from soapxr._core.passes import Reducer, over
from soapxr._core.specification import Specification
from soapxr._covariates.design import Design
from soapxr._covariates.effects import Effects
from soapxr._covariates.fit import Regression, inferred, regressed
from soapxr._covariates.inference import Inference
from soapxr._covariates.marginal import marginal_fit
from soapxr._covariates.notes import on_marginal_fit
from soapxr._covariates.population import Population
from soapxr._covariates.unsmoothed import Frame
from soapxr._driver.driver import Driver
from soapxr._engine.graph import Blocks
from soapxr._estimation import refining
from soapxr._estimation.deferred import Once
from soapxr._estimation.estimator import EstimatorResult
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._estimation.options import Options
from soapxr._estimation.recalibration import recalibrated
from soapxr._estimation.stages.clean import Cleaning
from soapxr._estimation.stages.optimise import Optimum
from soapxr._estimation.stages.select import Run
from soapxr._estimation.stages.survey import Survey
from soapxr._estimation.variances.visits import at_visits
from soapxr._outliers.detector import Reason

# At most so many give a cohort without covariates the uncertainty of its mean.
SAMPLE_ROWS, SAMPLE_SUBJECTS = 20_000, 2000


class Final(NamedTuple):
    run: Run  # these two may be on a finer basis than the optimum's
    result: EstimatorResult
    inference: Inference | None = None
    effects: Effects | None = None
    checks: Sequence[Check] = ()
    put_off: "Callable[[], Final] | None" = None  # gives the inference and its checks, if they wait
    population: Population | None = None
    notes: Sequence[Note] = ()


def infer(
    blocks: Blocks,
    survey: Survey,
    cleaning: Cleaning,
    optimum: Optimum,
    options: Options,
    driver: Driver,
) -> Final:
    (run, result, sample, _), design = optimum, survey.coding.design
    if not ESTIMATORS[options.method].shrinks:
        return Final(run, result)
    complete, regression = survey.overview.complete, None
    # Without a description, the sample gives the mean's errors.
    described = bool(design.names or design.varying) and not survey.discrete
    if described:
        driver.report("estimating the mean and the covariates' effects")
        run, result, regression = _regressed(blocks, cleaning.sample, design, run, result)
    # A basis that was chosen on a sample, or with the effects taken off, may lack detail.
    may_lack = options.n_basis == options.smoothing == "auto" and (
        not complete or run.effects is not None
    )
    if survey.discrete:  # at visits, its means are free anyway
        may_lack &= not len(Frame.of(run.basis, sample, run.state.penalty, design).visits)
    if may_lack and (finer := refining.called_for(blocks, sample, run, result, design.is_constant)):
        driver.report(f"refining on {finer.basis.size} splines")
        run, result = refining.moved(run, result, finer.basis)
        if described:
            run, result, regression = _regressed(blocks, cleaning.sample, design, run, result)
        if finer.of_mean:
            result = refining.with_fine_mean(blocks, run, result, finer, survey.domain)
    if run.row_filter.family:
        driver.report("estimating the population's means")
        return _of_population(blocks, survey, cleaning, run.row_filter.family, run, result)
    if regression is None:
        plain = Once(partial(_from_sample, sample, complete, run, result, options))
        # Where all values are censored, a note must say so.
        return plain() if needs_sites(sample) else Final(run, result, put_off=plain)
    driver.report("estimating the standard errors")
    everyone = None if complete else blocks
    return _concluded(blocks, everyone, cleaning.sample, design, run, result, regression, options)


def _of_population(
    blocks: Blocks,
    survey: Survey,
    cleaning: Cleaning,
    family: Family,
    run: Run,
    result: EstimatorResult,
) -> Final:
    """Subjects' curves keep the latent effects, with the errors of the marginal ones."""
    spec, design = result.estimate.specification(run.basis), survey.coding.design
    recorded = survey.overview.sample.keep(cleaning.reasons == Reason.KEPT).filled()
    family = recalibrated(family, spec, run.offset, recorded)
    found = marginal_fit(
        blocks, cleaning.sample, family, spec, run.effects, run.state.penalty, design
    )
    effects = found.effects
    if effects is not None and run.effects is not None:
        effects = effects._replace(curves=run.effects)
    notes = list(on_marginal_fit(found, family, survey.time_scale))
    run = replace(run, row_filter=run.row_filter._replace(transform=family))
    return Final(run, result, found.inference, effects, population=found.population, notes=notes)


def _concluded(
    reduce: Reducer,
    everyone: Reducer | None,
    sample: Block,
    design: Design,
    run: Run,
    result: EstimatorResult,
    regression: Regression,
    options: Options,
) -> Final:
    """On a schedule, with a free covariance if need be. `everyone` is more than the sample."""
    (spec, nuisance), checks = at_visits(
        everyone, sample, regression, design, options.variance != "pooled"
    )
    if spec is not None:
        run, result, regression = _regressed(reduce, sample, design, run, result, spec)
    if nuisance is not None:
        regression = regression._replace(nuisance=lambda: nuisance)
    return Final(run, result, *inferred(reduce, regression, design), checks)


def _regressed(
    reduce: Reducer,
    sample: Block,
    design: Design,
    run: Run,
    result: EstimatorResult,
    covariance: Specification | None = None,
) -> tuple[Run, EstimatorResult, Regression]:
    """With the effects of everyone."""
    regression, estimate = regressed(
        reduce, sample, run.offset, run.state.penalty, result.estimate, design, covariance
    )
    run = replace(run, effects=regression.smoothed and regression.smoothed.curves)
    return run, result._replace(estimate=estimate, score_mean=estimate.mean), regression


def _from_sample(
    sample: Block, complete: bool, run: Run, result: EstimatorResult, options: Options
) -> Final:
    """The interval of a plain mean is not worth two passes."""
    sample, design = (
        sample if complete else sample.first(SAMPLE_ROWS).first(0, SAMPLE_SUBJECTS),
        Design(),
    )
    regression = _regressed(over(sample), sample, design, run, result)[2]
    final = _concluded(over(sample), None, sample, design, run, result, regression, options)
    inference = final.inference
    assert inference is not None
    if not complete and (share := sample.n_subjects / result.n_subjects) <= 0.98:
        mean = regression.frame.nodes @ regression.spec.curves[:, :1]
        scaled = inference._replace(curves=mean, covariance=inference.covariance * share)
        inference = Inference(*scaled[:5])
    return Final(run, result, inference, None, final.checks)
