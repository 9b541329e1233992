"""A fit from start to end: survey, choose on the sample, then pass over everyone."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from soapxr._blocks.graph import Blocks
from soapxr._blocks.survey import Survey, take_survey
from soapxr._errors import SoapError, warn
from soapxr._fit import least_squares, shrinkage
from soapxr._fit.checkpoint import Checkpoint, Run
from soapxr._fit.finish import finish
from soapxr._fit.fitted import Fitted
from soapxr._fit.information import Information
from soapxr._fit.options import Options
from soapxr._fit.progress import reporting
from soapxr._fit.selection import Selector
from soapxr._fit.state import State
from soapxr._fit.threads import single_threaded_blas
from soapxr._updates.basis import Basis


def fit(ds: xr.Dataset, variable: str | None, options: Options) -> Fitted:
    began = time.perf_counter()
    blocks = Blocks(ds, variable, options.block_size)
    with reporting(options.progress) as report, single_threaded_blas():
        report(f"reading {blocks.n_subjects:,} subjects")
        with blocks.kept(options.persist):
            fingerprint = options.checkpoint is not None
            survey, _ = take_survey(blocks, options.sample_size, options.seed, fingerprint)
            domain = _domain(options.domain, survey, blocks)
            checkpoint = _checkpoint(options, survey, blocks, domain)
            if not (run := checkpoint.load() if checkpoint else None):
                report(f"choosing a model on {survey.sample.n_subjects:,} subjects")
                run = _start(survey, domain, options, began)
                if checkpoint:
                    checkpoint.save(run)
            detail = _pass_over(blocks, survey, run, options, checkpoint, report)
            fitted = finish(blocks, survey, domain, run, options, detail)
    if not fitted.converged:
        warn(
            f"The fit did not converge in {len(run.history)} passes. Raise max_passes, or ask for "
            "fewer components or more smoothing."
        )
    return fitted


def _domain(given: Any, survey: Survey, blocks: Blocks) -> tuple[float, float]:
    scale, seen = blocks.time_scale, (float(survey.lowest[0]), float(survey.highest[0]))
    if given is None:
        if seen[0] == seen[1]:
            raise SoapError("Every observation has the same time, so there is no curve to fit.")
        return seen
    ends = scale.numbers(given, "domain")
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise SoapError(f"domain must be (start, end) with start before end, not {given!r}.")
    slack = 1e-6 * (ends[1] - ends[0])  # float32 times round across the ends
    if seen[0] < ends[0] - slack or seen[1] > ends[1] + slack:
        first, last = scale.times(seen)
        raise SoapError(
            f"Observations run from {first} to {last}, outside the domain {given!r}. Widen it, or "
            "blank those values: ds[name] = ds[name].where((start <= ds.time) & (ds.time <= end))."
        )
    return float(ends[0]), float(ends[1])


def _checkpoint(
    options: Options, survey: Survey, blocks: Blocks, domain: tuple[float, float]
) -> Checkpoint | None:
    if options.checkpoint is None:
        return None
    data = [blocks.variable, survey.n_subjects, survey.n_values, survey.fingerprint]
    identity = {"data": data, "time scale": asdict(blocks.time_scale), "domain": list(domain)}
    return Checkpoint(options.checkpoint, identity | options.decisive())


def _start(survey: Survey, domain: tuple[float, float], options: Options, began: float) -> Run:
    values, (low, high) = survey.sample.value, (survey.lowest[1], survey.highest[1])
    if not max(-low, high) < 1e100:
        raise SoapError("Values beyond 1e100 cannot be squared safely. Rescale them.")
    scale = float(values.std() if np.ptp(values) else (high - low) or abs(high) or 1.0)
    selector = Selector(survey.sample, domain, scale, options)
    chosen = selector.choose()
    tuned = options.method == "shrinkage" and options.smoothing == "auto"
    run = Run(
        chosen.basis, chosen.trace[-1], None if tuned else chosen.smoothing, selector.compared, []
    )
    if not survey.complete:
        run.state = replace(run.state, steps=0, converged=False, distance=math.nan)
        return run
    # The sample was everyone, so its passes count; the last is repeated on the blocks.
    trace, seconds = chosen.trace[: options.max_passes], time.perf_counter() - began
    run.state = trace[-1]
    run.history = [_row(run.basis, state, options, seconds) for state in trace[:-1]]
    return run


def _row(
    basis: Basis, state: State, options: Options, seconds: float
) -> tuple[float, float, float]:
    """A line of the history, the objective in the user's units."""
    if options.method == "least_squares":
        return state.objective * basis.scale**2, state.distance, seconds
    return state.objective + math.log(2 * math.pi * basis.scale**2), state.distance, seconds


def _pass_over(
    blocks: Blocks,
    survey: Survey,
    run: Run,
    options: Options,
    checkpoint: Checkpoint | None,
    report: Callable[[str], None],
) -> Any:
    """Advance the run to its end, and return what came with the last state."""
    steps: Iterator[tuple[State, Any]]
    if options.method == "least_squares":
        steps = least_squares.iterate(blocks, run.basis, run.state, options.tolerance)
    else:
        information = Information(survey.sample, run.basis)
        steps = shrinkage.iterate(
            blocks, information, run.basis, run.state, run.smoothing, options.tolerance
        )
    began = time.perf_counter() - (run.history[-1][2] if run.history else 0)
    for state, detail in steps:  # noqa: B007
        run.state = state
        if checkpoint:  # before this pass joins the history, since resuming repeats it
            checkpoint.save(run)
        run.history.append(_row(run.basis, state, options, time.perf_counter() - began))
        report(f"pass {len(run.history)}, objective {run.history[-1][0]:.8g}")
        if len(run.history) >= options.max_passes:
            break
    return detail
