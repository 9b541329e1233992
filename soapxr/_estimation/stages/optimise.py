"""Stage 4: passes over everyone, until the chosen model has converged."""

from dataclasses import replace
from typing import Any, NamedTuple

from soapxr._core.block import Block
from soapxr._core.passes import over
from soapxr._covariates.fit import stepped_effects
from soapxr._covariates.nuisance import depends_on_covariance
from soapxr._driver import descent
from soapxr._driver.driver import Driver
from soapxr._engine.graph import Blocks
from soapxr._estimation.estimator import EstimatorResult
from soapxr._estimation.estimators import ESTIMATORS, Shrinkage
from soapxr._estimation.options import Options
from soapxr._estimation.stages.clean import Cleaning
from soapxr._estimation.stages.select import Run
from soapxr._estimation.stages.survey import Survey

# The most turns of the effects and the covariance, and the step in standard errors that ends them.
# The regression that follows takes up most of a step, so a large cohort can do with a longer one.
ROUNDS, SETTLED, SETTLED_IF_LARGE = 10, 0.1, 1.5
STEERING_ROWS = 50_000  # of the sample, for the steps of the effects
LARGE = 4  # times the sample
MANY_SUBJECTS = 1000
STAGE_PASSES = 20


class Optimum(NamedTuple):
    run: Run
    result: EstimatorResult
    sample: Block  # the cleaned one, less the run's effects
    n_passes: int


def optimise(
    blocks: Blocks, survey: Survey, cleaning: Cleaning, run: Run, options: Options, driver: Driver
) -> Optimum:
    """In turns with steps of the covariates' effects, where each moves the other."""
    overview, sample, estimator = survey.overview, cleaning.sample, ESTIMATORS[options.method]
    count = sample.weights.sum() * overview.n_subjects / overview.sample.n_subjects
    if estimator.shrinks and count > LARGE * sample.weights.sum() and not driver.history:
        run = _staged(survey, cleaning, run, count)
    if estimator.shrinks and overview.n_subjects > MANY_SUBJECTS:
        # As a root mean square. The variances settle last, and the mean hardly depends on them.
        options = replace(
            options, tolerance=options.tolerance * run.state.estimate.components.size**0.5
        )
    in_turns = run.effects is not None and depends_on_covariance(sample)
    settled = SETTLED if overview.complete else SETTLED_IF_LARGE
    for done in range(ROUNDS if in_turns else 1):
        if in_turns and run.effects is not None:
            spec, steering = (
                run.state.estimate.specification(run.basis),
                sample.first(STEERING_ROWS),
            )
            effects, size = stepped_effects(
                blocks, steering, count, spec, run.state.penalty, run.effects, survey.coding.design
            )
            if done and (size < settled or len(driver.history) >= options.max_passes):
                break
            run = replace(run, effects=effects, state=replace(run.state, converged=False))
        run, detail = _converged(blocks, sample, run, options, driver)
    reduce, sample = run.offset.before(blocks), run.offset.subtract(sample)
    result = estimator.conclude(
        reduce, sample, run.basis, run.state, detail, survey.domain, options
    )
    return Optimum(run, result, sample, len(driver.history))


def _staged(survey: Survey, cleaning: Cleaning, run: Run, count: float) -> Run:
    """With the optimum of a part that stands for `count` subjects, and its curvature."""
    stage = cleaning.sample
    if len(survey.stage.time) > 2 * len(stage.time):
        stage = run.row_filter.for_fitting(survey.stage).filled()
    stage = run.offset.subtract(stage)
    stage = replace(stage, weight=stage.weights * (count / stage.weights.sum()))
    passes = Shrinkage().iterate(
        over(stage), stage, run.basis, run.state, stage.weights.mean() ** 0.5 / 2
    )
    state = descent.run(passes, STAGE_PASSES)[0][-1]
    return replace(run, state=replace(state, converged=False, informed=None))


def _converged(
    blocks: Blocks, sample: Block, run: Run, options: Options, driver: Driver
) -> tuple[Run, Any]:
    """With the effects held. Also what came with the last pass."""
    reduce, sample = run.offset.before(blocks), run.offset.subtract(sample)
    passes = ESTIMATORS[options.method].iterate(
        reduce, sample, run.basis, run.state, options.tolerance
    )
    passes = driver.watched(passes, lambda state: replace(run, state=state))
    states, detail = descent.run(passes, max(options.max_passes - len(driver.history), 1))
    return replace(run, state=states[-1]), detail
