"""Stage 8: the notes on a fit, such as on convergence and floors, and the checks for biases."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.follow_up import FollowUp, thin_stretches
from soapxr._core.notes import Note
from soapxr._core.observations import needs_sites
from soapxr._covariates.notes import on_empty_cells
from soapxr._covariates.schedule import ATTENDED
from soapxr._errors import ConvergenceWarning
from soapxr._estimation.biases.findings import Context, biases
from soapxr._estimation.censoring import after_gap, censoring_notes
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._estimation.families import on_discrete
from soapxr._estimation.options import MOST_SPLINES, Options
from soapxr._estimation.stages.clean import Cleaning
from soapxr._estimation.stages.infer import Final
from soapxr._estimation.stages.optimise import Optimum
from soapxr._estimation.stages.select import Diagnostics, Run
from soapxr._estimation.stages.survey import Survey
from soapxr._outliers.notes import cluster_notes, exclusion_notes
from soapxr._outliers.tally import Tally
from soapxr._outliers.two_units import on_two_units
from soapxr._types import Array

STRONG_SKEW = 0.1  # deviance per value that a transform would save
STILL_FALLING = 0.01  # BIC per value that the last component gained
BY_BIC = "n_components", "bic"
WIDE_GAP, WIDE_ON_SCHEDULE = 0.25, 0.75  # of the domain; gaps between visits are less surprising
CODES = {side * (10**digits - 1) for side in (-1, 1) for digits in range(1, 9)} - {9}


class Biases(NamedTuple):
    notes: list[Note]
    checks: list[Check]


def check(
    survey: Survey,
    cleaning: Cleaning,
    optimum: Optimum,
    final: Final,
    options: Options,
    diagnostics: Diagnostics,
) -> list[Note]:
    run, sample, scale = (
        replace(optimum.run, diagnostics=diagnostics),
        cleaning.sample,
        survey.time_scale,
    )
    censored = needs_sites(sample) and not survey.discrete
    return [
        *_convergence(optimum, final, options),
        *exclusion_notes(run.row_filter, cleaning.tally, run.diagnostics.outlier_share, scale),
        *cluster_notes(run.row_filter, cleaning.clusters),
        *filter(None, [None if survey.discrete else on_two_units(survey.overview.sample)]),
        *_shape(run, cleaning.tally, survey.overview.sample.value, options),
        *_coverage(run, cleaning.follow_up, sample, scale),
        *censoring_notes(survey.overview, options, run.row_filter),
        *survey.coding.notes,
        *on_empty_cells(final.inference, final.run.basis, censored, scale),
        *(survey.discrete.notes if survey.discrete else ()),
        *final.notes,
    ]


def check_biases(
    survey: Survey, cleaning: Cleaning, final: Final, options: Options, units: str
) -> Biases:
    if not ESTIMATORS[options.method].shrinks:
        return Biases([], [])
    run, design = final.run, survey.coding.design
    context = Context(design, run.offset, run.row_filter.transform, survey.time_scale, units)
    found = list(biases(final.result.estimate.specification(run.basis), cleaning.sample, context))
    return Biases([note for _, note in found if note], [each for each, _ in found])


def _convergence(optimum: Optimum, final: Final, options: Options) -> Iterator[Note]:
    run, n_values = optimum.run, len(optimum.sample.time)
    if not run.state.converged:
        yield Note(
            "not_converged",
            f"The fit did not converge in {optimum.n_passes} passes. Raise max_passes, or ask for "
            "fewer components or more smoothing.",
            ConvergenceWarning,
        )
    rank = min(run.state.estimate.rank, final.result.estimate.rank - final.result.unreported)
    if isinstance(options.n_components, str) and rank == options.max_components:
        bic = [r["value"] for r in run.compared if (r["choice"], r["criterion"]) == BY_BIC]
        # A cap below the default is the user's own choice.
        serious = rank >= 8 and len(bic) > 1 and bic[-2] - bic[-1] > STILL_FALLING * n_values
        text = (
            f"The choice of components stopped at max_components={rank}, and more may fit better."
        )
        yield Note("max_components", text, ConvergenceWarning if serious else None)
    if options.n_basis == "auto" and run.basis.size == MOST_SPLINES:
        yield Note(
            "max_splines",
            f"The choice of splines stopped at the limit of {MOST_SPLINES}, so finer detail may be "
            "missed. Fit a shorter period or, for cyclic data, use the time within the cycle.",
            ConvergenceWarning,
        )


def _shape(run: Run, tally: Tally, recorded: Array, options: Options) -> Iterator[Note]:
    row_filter, diagnostics = run.row_filter, run.diagnostics
    if not row_filter.family and (note := on_discrete(recorded, row_filter)):
        yield note
        return
    if options.transform is None and diagnostics.transform and diagnostics.saving > STRONG_SKEW:
        advice = f"transform={diagnostics.transform!r} fits better, with more accurate bands."
        yield Note("skewed", f"The values are skewed, or vary more where they are high. {advice}")
    names = "floor", "ceiling"
    for name, limit, bound, count in zip(
        names, row_filter.limits, row_filter.bounds, tally.at_limits, strict=True
    ):
        share = count / tally.reasons.sum()
        kept_in = name == "floor" and limit == 0 and row_filter.transform.name
        # With bounds the user has chosen, but may not know what that leaves of the effects.
        unsaid = not np.isfinite(bound) or (run.effects is not None and limit != 0)
        if count and unsaid and not kept_in:
            nearest = after_gap(recorded, limit, -1 if name == "floor" else 1)
            ends, assay = (
                (each, None) if name == "floor" else (None, each)
                for each in (limit, limit if nearest is None else float(f"{nearest:.3g}"))
            )
            text = f"{share:.0%} of the values lie at a {name} of {limit:g}"
            text += ". " if nearest is None else f", and none between that and {nearest:.3g}. "
            text += (
                "If real values lie beyond it, as with a detection limit, the mean is biased and "
                f"effects look too small; detection_limits={assay} fits them as censored."
            )
            if not np.isfinite(bound):
                text += f" If none can, bounds={ends} keeps the curves from crossing it."
            if limit in CODES:
                text += " If it is a missing-value code, set it to NaN."
            yield Note(name, text)


def _coverage(run: Run, follow_up: FollowUp, sample: Block, scale: TimeScale) -> Iterator[Note]:
    def listed(stretches: list[tuple[float, float]] | Array) -> str:
        return " and ".join(f"from {scale.stretch(a, b)}" for a, b in stretches[:3])

    thin, length = thin_stretches(follow_up), np.ptp(follow_up.times)
    # Follow-up always thins out at its end, which plots show by their shading.
    if sum(end - start for start, end in thin) > WIDE_GAP * length:
        yield Note(
            "thin_follow_up",
            f"Few subjects are followed {listed(thin)}, so curves there are unreliable.",
        )
    times, counts = np.unique(sample.time, return_counts=True)
    visits = counts >= max(ATTENDED * sample.n_subjects, 2)
    widest = np.where(visits[1:] & visits[:-1], WIDE_ON_SCHEDULE, WIDE_GAP) * length
    wide = np.flatnonzero(np.diff(times) > widest)
    if len(wide):
        gaps = np.column_stack([times[wide], times[wide + 1]])
        yield Note("gap", f"Almost no values lie {listed(gaps)}, so curves there are interpolated.")
    if sample.counts.max() == 1:
        beside = " beside its baseline" if run.row_filter.fixed or run.row_filter.baselines else ""
        yield Note(
            "single_values",
            f"No subject has two values{beside}, so noise and between-subject variation are "
            "confounded.",
        )
