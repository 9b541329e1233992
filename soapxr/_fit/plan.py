"""Everything that is decided on the sample, before the passes over everyone."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.effects import effect_sums, less_effects
from soapxr._blocks.outliers import Judge, Reason
from soapxr._blocks.passes import over
from soapxr._blocks.screen import Screen
from soapxr._errors import SoapError
from soapxr._fit import shrinkage
from soapxr._fit.candidates import Candidate, Rows, selection_row
from soapxr._fit.estimators import Estimator
from soapxr._fit.options import MOST_COMPONENTS, Options
from soapxr._fit.patterns import without_twins
from soapxr._fit.pilot import (
    RANK,
    ROWS,
    SIZE,
    Pilot,
    can_take,
    judge_from,
    run_pilot,
    with_persistence,
)
from soapxr._fit.search import Search
from soapxr._fit.state import State
from soapxr._fit.trials import Trials, scale_of
from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.effects import solve_effects
from soapxr._updates.knots import Knots
from soapxr._updates.penalty import Anchor
from soapxr._updates.specification import NOISE_FLOOR, NORMAL
from soapxr._updates.transform import TRANSFORMS, Transform

EFFECT_SIZE = 12  # splines, for a first estimate of the effects
LONGEST = 512  # rows of one subject on which choices are made; the vector kernel takes so many
ROWS_PER_SUBJECT = 15  # of sample_size: the most on which candidates are compared


class Findings(NamedTuple):
    """What the choices showed, for the notes and the bands."""

    transform: str | None = None  # the one that suits
    saving: float = 0.0  # of deviance per value, by that transform
    gross: float = 0.0  # share of the values
    hidden: tuple[float, float] = (0.0, 1.0)  # see `Calibration.hidden`


@dataclass
class Run:
    """A fit in progress."""

    screen: Screen
    basis: Basis
    state: State
    compared: Rows
    findings: Findings = field(default_factory=Findings)
    effects: Array | None = None  # (spline, term), taken off the values during the passes
    history: list[tuple[float, float, float]] = field(default_factory=list)


def plan(
    sample: Block,
    patterns: Screen,
    domain: tuple[float, float],
    estimator: Estimator,
    options: Options,
    complete: bool,
) -> tuple[Run, list[State]]:
    """The run, and the earlier states that were already passes over everyone."""
    screen = patterns._replace(bounds=options.bounds)
    drawn, sample = sample, without_twins(sample)
    reasons = screen.reasons(sample)
    usable = sample.keep(reasons == Reason.KEPT).filled().thinned(LONGEST)
    if 2 * np.count_nonzero(reasons == Reason.IMPOSSIBLE) > len(reasons) or not usable.n_subjects:
        raise SoapError(f"Most values lie outside bounds={options.bounds}. Check their units.")
    timed = sample.keep(reasons != Reason.STRAY).filled()
    knots = Knots(
        timed.counts, timed.time, domain, [time for time, _ in screen.fixed], timed.weight
    )
    pilot = run_pilot(usable, knots, screen.limits)
    transform = _transform(options, pilot, usable)
    screen = screen._replace(transform=transform, judge=pilot.judge)

    clean = _clean(screen, sample, options)
    search = _search(screen, sample, clean, knots, options)
    final = _as_asked(screen, estimator, options)
    fitted = final.for_fitting(sample).filled()
    chosen = estimator.choose(search, fitted)
    effects = None if clean.terms is None else _effects(chosen, clean)
    if final.judge is not None:
        judge = _better_judge(screen, pilot, chosen, usable, knots)
        final = final._replace(
            judge=with_persistence(judge, usable.first(4 * ROWS)),
            effects=None if effects is None else (chosen.basis, effects),
        )
        fitted = final.for_fitting(sample)
    gross = float(np.mean(pilot.judge.reasons(usable.first(4 * ROWS)) == Reason.GROSS))
    findings = Findings(pilot.judge.transform.name, pilot.saving, gross, search.hidden)
    compared = _transform_rows(pilot, transform) if options.transform == "auto" else []

    # The chosen fit's passes count if they were over just what the later ones will see.
    state, counted = chosen.state, complete and effects is None and sample is drawn
    if estimator.screens:
        if not options.robust or state.estimate.residual.total < 10 * NOISE_FLOOR:
            state, counted = replace(state, tail=NORMAL), False
        counted = counted and len(fitted.time) == len(search.sample.time)
    if counted:
        *earlier, state = chosen.trace[: options.max_passes]
    else:  # the tuned weights describe the curves, so they hold for any number of subjects
        earlier, state = [], replace(state, steps=shrinkage.ADAPTIVE_STEPS, secants=())
        state = replace(state, converged=False, distance=math.nan)
    return Run(final, chosen.basis, state, compared + search.compared, findings, effects), earlier


def _transform(options: Options, pilot: Pilot, usable: Block) -> Transform:
    if options.transform == "auto":
        return pilot.judge.transform
    transform = TRANSFORMS[options.transform]
    if not can_take(transform, usable.value):
        raise SoapError(
            f"transform={transform.name!r} needs {transform.need}, and "
            f"{np.mean(~transform.takes(usable.value)):.1%} are not. Blank them if they are codes, "
            "or use transform='auto'."
        )
    return transform


def _clean(screen: Screen, sample: Block, options: Options) -> Block:
    """Choices are made without gross values, or each would buy a component of its own."""
    clean = screen.for_fitting(sample).filled()
    if 2 * len(clean.time) < len(screen._replace(judge=None).for_fitting(sample).time):
        clean = screen._replace(judge=None).for_fitting(sample).filled()
    return clean.thinned(LONGEST).first(ROWS_PER_SUBJECT * options.sample_size)


def _effects(fit: Candidate, sample: Block) -> Array:
    """On the sample, under a fit's covariance."""
    now = np.zeros((fit.basis.size, np.asarray(sample.terms).shape[1]))
    spec = fit.estimate.scaled(fit.scale).specification(fit.basis)
    return solve_effects(fit.basis, fit.state.penalty, effect_sums(over(sample), spec, now), now)[
        0
    ].curves


def _search(screen: Screen, sample: Block, clean: Block, knots: Knots, options: Options) -> Search:
    transform = screen.transform
    rank, distinct = options.n_components, len(np.unique(clean.time))
    if isinstance(rank, int) and rank > min(distinct + len(screen.fixed), clean.n_subjects):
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
        for time, value in screen.fixed
        if transform.takes(np.array(value))
    )
    scale = scale_of(clean.value)
    smoothing = options.given_smoothing(MOST_COMPONENTS, knots.basis(4, scale).smoothing_unit())
    if clean.terms is not None:  # or effects would pass for variation between subjects
        basis = knots.basis(knots.size_for(EFFECT_SIZE), scale, EFFECT_SIZE)
        rough = Trials(clean).first(basis, 3, serial=True, anchors=anchors)
        clean = less_effects(basis, _effects(rough, clean), clean)
    return Search(Trials(clean, smoothing), knots, scale, anchors, options)


def _as_asked(screen: Screen, estimator: Estimator, options: Options) -> Screen:
    if not estimator.screens:
        return Screen(screen.transform, screen.bounds)
    if options.robust:
        return screen
    return screen._replace(carried=False, carrying=None, judge=None)


def _better_judge(
    screen: Screen, pilot: Pilot, chosen: Candidate, usable: Block, knots: Knots
) -> Judge:
    """The pilot may have missed fine structure, which would then pass for gross."""
    judge, fit = pilot.judge, chosen
    if judge.transform != screen.transform or usable.terms is not None:  # it knows no covariates
        if chosen.basis.size <= 2 * SIZE and len(usable.time) <= ROWS:
            return judge
        part = usable.first(4 * ROWS)
        trials = Trials(judge.on_scale(part.keep(judge.reasons(part) == Reason.KEPT).filled()))
        fit = trials.changed(pilot.fit, basis=knots.basis(chosen.basis.size, pilot.fit.basis.scale))
    return judge_from(fit, judge.transform, usable.first(4 * ROWS), judge)


def _transform_rows(pilot: Pilot, chosen: Transform) -> Rows:
    return [
        selection_row(f"transform={name}", RANK, SIZE, None, "deviance", value, name == chosen.name)
        for name, value in pilot.deviances.items()
    ]
