"""Which biases matter, and what the user is told of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.notes import Note
from soapxr._core.specification import Specification
from soapxr._core.transform import Transform
from soapxr._covariates.design import Design
from soapxr._covariates.offset import Offset
from soapxr._covariates.terms import Term
from soapxr._estimation.biases.between import Split, by_averages, by_entry, entry_is_covariate
from soapxr._estimation.biases.innovations import Innovations
from soapxr._estimation.biases.visits import bias_by_visits

SIGNIFICANT = 0.005  # for each of the three kinds of check
# The least biases that matter, in standard deviations of the values. That from visits is
# underestimated, by up to about the factor.
LEAST_BY_VISITS, UNDERESTIMATE = 0.02, 3
MOST_SKEWNESS = 3.0
LEAST_OF_SLOPE, LARGE_FOR_ANY_TREND = 0.05, 0.1
SHARE = 0.1  # of a trend or an effect; a smaller bias changes no conclusion about it
STAGGERED = 2.0  # mean gaps; entries that vary less may only be the wait for a first visit
NOTED, NOTHING, UNSEEN = "added a note, as no fit can correct it", "none", "nothing to check"

Found = tuple[Check, Note | None]


class Context(NamedTuple):
    design: Design
    offset: Offset
    transform: Transform
    time_scale: TimeScale
    units: str


def biases(spec: Specification, sample: Block, context: Context) -> Iterator[Found]:
    innovations = Innovations(spec, context.offset.subtract(sample))
    yield (visits := _visits(innovations, context))
    yield _ageing(innovations, context, visits[0].p_value < SIGNIFICANT)
    yield from _effects(innovations, context)


def _found(
    assumption: str, covariate: str, size: float, p_value: float, note: Note | None
) -> Found:
    action = NOTED if note else NOTHING if np.isfinite(p_value) else UNSEEN
    return Check(assumption, covariate, float(size), float(p_value), action), note


def _amount(change: float, sample: Innovations, context: Context) -> str:
    """In the user's units: a share under a log, and under a root as at a typical value."""
    change *= (scale := sample.spec.basis.scale)
    if context.transform.name == "log":
        return f"{_rounded(100 * np.expm1(min(change, 100)))}%"
    typical = sample.mean(sample.block.value - sample.residual * scale)
    change *= float(context.transform.back(np.array(typical), 1))
    return f"{_rounded(change)} {context.units}".strip()


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"


def _visits(sample: Innovations, context: Context) -> Found:
    bias, p_value = bias_by_visits(sample)
    note, size = None, bias / sample.deviation
    # Among skewed values, even a return after a high one that was seen leaves a trace.
    least_size = LEAST_BY_VISITS * (1 + min(abs(sample.skewness), MOST_SKEWNESS))
    if p_value < SIGNIFICANT and abs(size) >= least_size:
        side = "high" if bias > 0 else "low"
        least, most = (_amount(k * abs(bias), sample, context) for k in (1, UNDERESTIMATE))
        note = Note(
            "informative_visits",
            f"Visits depend on the values: subjects are measured more often while they are {side}, "
            f"beyond what their earlier values explain. The mean is too {side}, roughly by {least} "
            f"to {most}, and a difference between groups that are measured at different rates can "
            "be wrong by as much. If you can tell planned visits from others, fit those alone.",
        )
    return _found("ignorable_visits", "", size, p_value, note)


def _ageing(sample: Innovations, context: Context, by_visits: bool) -> Found:
    if entry_is_covariate(sample):
        action = f"{UNSEEN}: the covariates hold the time of entry"
        return Check("no_cohort_effect", "", np.nan, np.nan, action), None
    found, note = by_entry(sample), None
    size, mean = 2 * found.bias / sample.deviation, sample.block.value / sample.spec.basis.scale
    trend = sample.mean(sample.time * (mean - sample.residual))
    matters = _matters(found.bias, trend, sample) or abs(size) >= LARGE_FOR_ANY_TREND
    if found.p_value < SIGNIFICANT and matters:
        spread, gaps = sample.entry[sample.first].std(), sample.gaps[sample.gaps > 0]
        if not by_visits or spread > STAGGERED * gaps.mean():
            note = _on_ageing(found, trend, sample, context)
    return _found("no_cohort_effect", "", size, found.p_value, note)


def _matters(bias: float, slope: float, sample: Innovations) -> bool:
    return 2 * abs(bias) >= LEAST_OF_SLOPE * sample.deviation and abs(bias) > SHARE * abs(slope)


def _on_ageing(found: Split, trend: float, sample: Innovations, context: Context) -> Note:
    slopes = trend - found.bias, trend
    within, blend = (_amount(each / sample.time_sd, sample, context) for each in slopes)
    return Note(
        "cohort_effect",
        f"Subjects who enter later are {'higher' if found.excess > 0 else 'lower'} than others at "
        "the same time, as when generations differ. The trend within subjects is about "
        f"{within} per {context.time_scale.one_unit}, but the fit blends it with that between them "
        f"into {blend}, in the mean, slopes and forecasts. Add the age at entry, which is the time "
        "of each subject's first value, as a covariate, as with formula='const(entry_age)'.",
    )


def _effects(sample: Innovations, context: Context) -> Iterator[Found]:
    design = context.design
    changing = [
        (t, own) for t, own in zip(design.model, design.term_ranges, strict=True) if t.varying
    ]
    plain = np.array([not term.role for term, own in changing for _ in own])
    if not plain.any():
        return
    splits = iter(by_averages(sample, plain))
    for term, own in changing:
        if not term.role:
            found = [next(splits) for _ in own]
            yield _effect(term, own, found, SIGNIFICANT * len(own) / plain.sum(), sample, context)


def _effect(
    term: Term,
    places: range,
    found: list[Split],
    level: float,
    sample: Innovations,
    context: Context,
) -> Found:
    """A term of several columns is judged by the one with the least p value."""
    k = int(np.argmin([np.nan_to_num(each.p_value, nan=2) for each in found]))
    (bias, excess, p_value, responds), name = found[k], term.plain_name
    p_value, size, note = np.minimum(p_value * len(found), 1), 2 * bias / sample.deviation, None
    if responds and p_value < level:
        action = f"{NOTHING}: changes that follow earlier values would explain it"
        return Check("same_effect_within", name, float(size), float(p_value), action), None
    curve = np.asarray(context.offset.curves)[:, [places[k] - 1]]
    fitted = sample.mean(context.offset.basis.evaluate(sample.block.time, curve)[:, 0])
    if p_value < level and _matters(bias, fitted, sample):
        effects = fitted - bias, fitted - bias + excess, fitted
        within, between, blend = (_amount(x / term.sd[k], sample, context) for x in effects)
        note = Note(
            "within_between",
            f"The effect of {term.labels[k]} is about {within} within subjects, but {between} "
            f"between them. The fit blends the two into {blend}, in effects, contrasts and what-if "
            f"predictions. If subjects with other values of {name} differ in further ways, use "
            f"within({name}) in formula=. If it changes only in response to values that were "
            "seen, the fit is right as it is.",
        )
    return _found("same_effect_within", name, size, p_value, note)
