"""The fit of one variable from start to end, as a list of stages."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import xarray as xr

from soapxr._cohort.detection_limits import with_detection_limits
from soapxr._cohort.outcomes import with_exposure
from soapxr._core.notes import warn_of
from soapxr._covariates.coding import Coding, coding_of
from soapxr._covariates.formula import NO_FORMULA, read_formula
from soapxr._driver.driver import Checkpoint, Driver, driving
from soapxr._engine.graph import Blocks
from soapxr._errors import naming
from soapxr._estimation import provenance
from soapxr._estimation.deferred import Once, later
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.options import Options
from soapxr._estimation.paper.limits import check_options
from soapxr._estimation.stages.calibrate import calibrate, for_measurements
from soapxr._estimation.stages.check import check, check_biases
from soapxr._estimation.stages.clean import clean
from soapxr._estimation.stages.infer import infer
from soapxr._estimation.stages.optimise import optimise
from soapxr._estimation.stages.select import diagnosed, resumed, select
from soapxr._estimation.stages.survey import take_survey
from soapxr._estimation.stages.vary import vary


def fit_each(
    ds: xr.Dataset, variables: dict[str, Options], checkpoint: Checkpoint | None, several: bool
) -> list[VariableFit]:
    """The variables share the coding of their covariates. Messages about `several` name them."""
    first, fits = next(iter(variables.values())), []
    for options in variables.values():
        check_options(options, several)
    formula = NO_FORMULA if first.formula is None else read_formula(first.formula)
    columns = first.covariates or formula.names, first.weights, first.cluster
    drop = first.missing_covariates == "drop"
    coding = coding_of(ds, list(variables), *columns, drop, first.persist, formula=formula)
    for place, (name, options) in enumerate(variables.items(), 1):
        own = checkpoint.beside(f".{place}") if checkpoint and place > 1 else checkpoint
        with naming(name) if several else nullcontext():
            limited = with_detection_limits(ds, name, options.detection_limits)
            limited, design = with_exposure(limited, name, options.exposure), coding.design
            if options.family != "normal":  # its means average over the covariates' values
                design = design._replace(keeps_values=True)
            blocks = Blocks(limited, name, options.block_size, design=design)
            with driving(options.progress, own) as driver, blocks.kept(options.persist):
                fits.append(_fit(blocks, coding, options, driver))
    return fits


def _fit(blocks: Blocks, coding: Coding, options: Options, driver: Driver) -> VariableFit:
    survey = take_survey(blocks, coding, options, driver)
    run = resumed(survey, options, driver) or select(survey, options, driver)
    cleaning = clean(blocks, survey, run)
    while cleaning.real_extremes:  # they are no errors, so the choices must be made with them
        survey = survey.keeping(cleaning.real_extremes)
        run = select(survey, options, driver)
        cleaning = clean(blocks, survey, run)
    optimum = optimise(blocks, survey, cleaning, run, options, driver)
    optimum, varied = vary(blocks, survey, optimum, options, driver)
    final = infer(blocks, survey, cleaning, optimum, options, driver)
    reporting = calibrate(survey, cleaning, final, options)
    labels = {k: str(blocks.attrs[k]) for k in ("long_name", "units") if k in blocks.attrs}
    notes = partial(check, survey, cleaning, optimum, final, options)
    warn_of([*notes(run.diagnostics), *reporting.notes])

    # What follows needs only the sample, and few results need all of it.
    inferred = final.put_off or Once(lambda: final)
    measured = Once(partial(for_measurements, survey, cleaning, final, reporting, options))
    biased = Once(partial(check_biases, survey, cleaning, final, options, labels.get("units", "")))

    overview, result = survey.overview, final.result
    return VariableFit(
        method=options.method,
        score_rule=options.score_rule,
        variable=blocks.variable,
        labels=labels,
        time_scale=survey.time_scale,
        domain=survey.domain,
        basis=final.run.basis,
        estimate=reporting.estimate,
        reported=reporting.components,
        resolution=reporting.resolution,
        markov_paths=True,
        score_mean=reporting.score_mean,
        noise=float(result.noise),
        smoothing=result.smoothing,
        penalty=final.run.state.penalty,
        curve_covariance=result.curve_covariance,
        row_filter=final.run.row_filter,
        design=survey.coding.design,
        effects=final.effects,
        population=final.population,
        inference=later(lambda: inferred().inference),
        plausible=reporting.plausible,
        detection_limits=options.detection_limits,
        calibration=later(lambda: measured().widths),
        recorded=later(lambda: measured().recorded),
        converged=bool(optimum.run.state.converged),
        counts={
            "subjects": overview.n_subjects,
            "observations": overview.n_values,
            "missing": overview.n_missing,
        },
        history=np.array(driver.history),
        compared=final.run.compared,
        notes=later(
            lambda: (*notes(diagnosed(survey, run, options)), *biased().notes, *reporting.notes)
        ),
        checks=later(lambda: (*varied, *inferred().checks, *measured().checks, *biased().checks)),
        follow_up=cleaning.follow_up,
        options=provenance.recorded(options, survey.time_scale),
        versions=dict(provenance.versions()),
    )
