"""Stage 5: the covariates' effects, finer detail in them or in the mean, and standard errors."""

from dataclasses import replace
from typing import NamedTuple

from soapxr._core.block import Block
from soapxr._covariates.design import Design
from soapxr._covariates.effects import Effects
from soapxr._covariates.fit import Regression, from_sample, inferred, regressed
from soapxr._covariates.inference import Inference
from soapxr._driver.driver import Driver
from soapxr._engine.graph import Blocks
from soapxr._estimation import refining
from soapxr._estimation.estimator import EstimatorResult
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._estimation.options import Options
from soapxr._estimation.stages.clean import Cleaning
from soapxr._estimation.stages.optimise import Optimum
from soapxr._estimation.stages.select import Run
from soapxr._estimation.stages.survey import Survey


class Final(NamedTuple):
    run: Run  # these two may be on a finer basis than the optimum's
    result: EstimatorResult
    inference: Inference | None = None
    effects: Effects | None = None


def infer(
    blocks: Blocks,
    survey: Survey,
    cleaning: Cleaning,
    optimum: Optimum,
    options: Options,
    driver: Driver,
) -> Final:
    (run, result, sample, _), design, complete = (
        optimum,
        survey.coding.design,
        survey.overview.complete,
    )
    if not ESTIMATORS[options.method].shrinks:
        return Final(run, result)
    run, result, regression = _regressed(blocks, cleaning.sample, design, run, result, driver)
    # A basis that was chosen on a sample, or with the effects taken off, may lack detail.
    may_lack = options.n_basis == options.smoothing == "auto" and (
        not complete or run.effects is not None
    )
    if may_lack and (finer := refining.called_for(blocks, sample, run, result, design.is_constant)):
        driver.report(f"refining on {finer.basis.size} splines")
        run, result = refining.moved(run, result, finer.basis)
        run, result, regression = _regressed(blocks, cleaning.sample, design, run, result, driver)
        if finer.of_mean:
            result = refining.with_fine_mean(blocks, run, result, finer, survey.domain)
    if regression is not None:
        driver.report("estimating the standard errors")
        return Final(run, result, *inferred(blocks, regression, design))
    count = sample.n_subjects if complete else round(result.n_subjects)
    return Final(
        run, result, from_sample(sample, count, run.basis, run.state.penalty, result.estimate)
    )


def _regressed(
    blocks: Blocks, sample: Block, design: Design, run: Run, result: EstimatorResult, driver: Driver
) -> tuple[Run, EstimatorResult, Regression | None]:
    """With the effects of everyone. Without covariates, weights or clusters, that takes no pass."""
    if not (design.names or design.varying):
        return run, result, None
    driver.report("estimating the mean and the covariates' effects")
    regression, estimate = regressed(
        blocks, sample, run.offset, run.state.penalty, result.estimate, design
    )
    run = replace(run, effects=regression.smoothed and regression.smoothed.curves)
    return run, result._replace(estimate=estimate, score_mean=estimate.mean), regression
