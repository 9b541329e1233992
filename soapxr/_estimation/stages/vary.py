"""Stage 5: variances for each group, and noise that changes over time, where they are needed."""

from math import prod

import numpy as np

from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.posterior import posterior_of
from soapxr._core.specification import Specification, StudentT
from soapxr._core.variances import Cells
from soapxr._covariates.design import Design
from soapxr._covariates.groups import cells_of, dividing, sets_of
from soapxr._driver.driver import Driver
from soapxr._engine.graph import Blocks
from soapxr._errors import SoapError, listing
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._estimation.options import Options
from soapxr._estimation.stages.optimise import Optimum
from soapxr._estimation.stages.survey import Survey
from soapxr._estimation.variances.faint import with_faint
from soapxr._estimation.variances.fit import fitted, recentred, without_noisy_loadings
from soapxr._estimation.variances.likelihood import VarianceModel
from soapxr._estimation.variances.score_tests import Departure, ScoreTests
from soapxr._types import Array

SAMPLES = (6000, 200), (30_000, 2000)  # rows and subjects, without covariates and with them
FEWEST = 10  # subjects, for a test
SIGNIFICANCE = 0.02  # of the tests of all groups together; a quarter of it for noise over time
COURSE_SHARE = 0.1  # of that, which is added for the course of the groups' noise
LEAST_LOSS = 0.005  # of deviance for each subject, which a variance that is off by a tenth costs
NOISELESS = 1e-5  # of the values' variance; what is left then is only the splines' misfit
MOST_CELLS, NODES = 64, 10


def vary(
    blocks: Blocks, survey: Survey, optimum: Optimum, options: Options, driver: Driver
) -> tuple[Optimum, list[Check]]:
    if survey.discrete or not ESTIMATORS[options.method].shrinks:
        return optimum, []
    (run, result, whole, _), design = optimum, survey.coding.design
    sample, student_t = whole.first(*SAMPLES[bool(design.terms)]), run.state.student_t
    complete = survey.overview.complete and sample is whole
    posterior = posterior_of(result.estimate.specification(run.basis), sample)
    size = _t_scale(posterior.distance, sample, student_t)
    shown = sample.n_subjects >= FEWEST and bool(sample.counts.max() > 1)
    spec = result.estimate.scaled(size).specification(run.basis)
    free, chosen = shown and options.variance != "pooled", options.n_components == "auto"
    times, simpler = _nodes(sample), None
    if free and chosen and len(times) and not run.state.penalty.anchors:
        model = VarianceModel(spec, student_t, Cells(), sets_of(design, []), times)
        if simpler := without_noisy_loadings(model, size, result, sample):
            result, spec = simpler, simpler.estimate.scaled(size).specification(run.basis)
    if result.estimate.residual.total < NOISELESS:
        shown = free = False
    tests = ScoreTests(posterior_of(spec._replace(variances=None), sample), student_t, times)
    names, own_courses, checks = _groups(tests, sample, design, options.variance, free)
    times, found = _times(tests, free, own_courses or simpler is not None)
    checks += found
    if names or len(times):
        driver.report("estimating the variances")
        # Without passes over everyone, the groups' variances would err as much in any cohort.
        partial = names and not complete
        everyone = run.offset.before(blocks)
        groups = cells_of(design, names), sets_of(design, names)
        model = VarianceModel(spec, student_t, *groups, times, own_courses=own_courses)
        result = fitted(model, size, result, sample, everyone if partial else None, chosen)
        result = recentred(everyone, sample, run.basis, result)
        posterior = posterior_of(result.estimate.specification(run.basis), sample)
        checks = [_as_fitted(each, posterior.spec, design, tests.times) for each in checks]
    if shown and chosen and not result.estimate.residual.n_serial:
        result, added = with_faint(posterior, result, run.state.penalty.anchors, complete)
        action = "allowed for variation that the cohort cannot rule out" if added else "none"
        checks.append(Check("known_covariance", "", added, np.nan, action))
    return optimum._replace(result=result), checks


def _as_fitted(check: Check, spec: Specification, design: Design, times: Array) -> Check:
    """With the size that the fit found, as one step falls short of a large departure."""
    if check.action == "none" or (own := spec.variances) is None:
        return check
    spreads = own.courses.T
    if check.covariate:
        spreads = np.array([_spreads(spec.in_cell(cell), times) for cell in range(len(own.roots))])
        spreads = np.hstack([spreads, spreads[:, -1:] * own.courses])
        shape = [len(dividing(design)[name]) for name in own.cells.names]
        spreads = np.moveaxis(
            spreads.reshape(*shape, -1), own.cells.names.index(check.covariate), 0
        )
    return check._replace(size=float(np.max(spreads.max(axis=0) / spreads.min(axis=0)) ** 0.5))


def _spreads(spec: Specification, times: Array) -> Array:
    """The variances of the noise, of the true values at the ends, and of their change."""
    ends = times[[0, -1]] if len(times) else np.array(spec.basis.extent)
    loadings = spec.basis.evaluate(ends, spec.curves[:, 1:])
    true = loadings @ loadings.T + spec.serial(ends[:, None] - ends)
    # What lies far below the noise is not known well enough to be compared.
    found = np.array([*true.diagonal(), true.trace() - 2 * true[0, 1]]) + spec.residual.noise / 10
    return np.append(found, spec.residual.noise)


def _t_scale(distance: Array, sample: Block, student_t: StudentT) -> float:
    """The factor from the variances to the squared scale of their t distribution."""
    size, df = 1.0, student_t.df(sample.counts)
    for _ in range(30):
        omega = sample.weights * (df + sample.counts) / (df + distance / size)
        size = max(float(omega @ distance / (omega @ sample.counts)), 1e-3)
    return size


def _nodes(sample: Block) -> Array:
    """The visits if they are few, and otherwise quantiles of the times."""
    times, count = np.unique(sample.time), int(np.clip(len(sample.time) // 50, 3, NODES))
    if len(times) > count:
        times = np.unique(np.quantile(sample.time, np.linspace(0.01, 0.99, count)))
    return times if len(times) > 1 else times[:0]


def _matters(departure: Departure, significance: float) -> bool:
    return departure.p_value < significance and departure.loss > LEAST_LOSS


def _groups(
    tests: ScoreTests, sample: Block, design: Design, asked: str | list[str], free: bool
) -> tuple[list[str], bool, list[Check]]:
    """The covariates whose groups get their own variances; and whether their noise's course too."""
    levels = dividing(design)
    found, own_courses = {}, set[str]()
    for name in levels:
        found[name] = tests.of_groups(codes := cells_of(design, [name]).of(sample))
        if len(tests.times):
            course = tests.of_courses(codes)
            own_courses |= {name} if _matters(course, SIGNIFICANCE / 2) else set()
            course = course._replace(p_value=min(course.p_value / COURSE_SHARE, 1))
            found[name] = min(found[name], course)
    names = [] if isinstance(asked, str) else asked
    if unknown := [name for name in names if name not in levels]:
        raise SoapError(
            f"variance names {listing(unknown)}. It takes covariates of the model that have "
            "levels or two values, and do not change within subjects. Add it to the model, or if "
            "it is a number, divide it into groups."
        )
    if prod(len(levels[name]) for name in names) > MOST_CELLS:
        raise SoapError(f"variance makes over {MOST_CELLS} groups. Name fewer covariates.")
    for name in sorted(found, key=lambda name: found[name].p_value) * (free and asked == "auto"):
        room = prod(len(levels[each]) for each in [*names, name]) <= MOST_CELLS
        names += [name] * (room and _matters(found[name], SIGNIFICANCE / len(found)))
    actions = "none", "gave each group its own covariance and noise"
    return (
        names,
        free and not own_courses.isdisjoint(names),
        [
            Check("equal_variances", name, each.size, each.p_value, actions[name in names])
            for name, each in found.items()
        ],
    )


def _times(tests: ScoreTests, free: bool, known: bool) -> tuple[Array, list[Check]]:
    """Those at which the noise gets a value of its own, if it changes."""
    if not len(tests.times):
        return tests.times, []
    found = tests.of_time()
    changes = free and (known or _matters(found, SIGNIFICANCE / 4))
    action = "gave the noise a curve over time" if changes else "none"
    check = Check("constant_noise", "", found.size, found.p_value, action)
    return tests.times[: None if changes else 0], [check]
