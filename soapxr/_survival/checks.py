"""What a joint model finds when it checks its assumptions, and what it says of that."""

from collections.abc import Iterator

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.notes import Note
from soapxr._errors import DataWarning
from soapxr._survival.baseline import LifeTable
from soapxr._survival.departures import powers
from soapxr._survival.estimation import Passes
from soapxr._survival.forecasts import tried
from soapxr._survival.joint import Agreement, JointFit
from soapxr._survival.outcome import CAUSE, ENTRY, EXIT
from soapxr._survival.smoothing import Departure, Evidence
from soapxr._survival.strata import gaps_of
from soapxr._survival.summary import up_to
from soapxr._types import Array

FALSE_NOTES = 0.05  # the chance of any note on shape, if the linear and proportional model holds
NOTABLE = 0.1  # the size of a departure that gets a note
MISCALIBRATED, GAP = 0.001, 0.03  # the p value and the mean gap in risk that get a note
SAME_TIME = 0.02  # as a share of the time between a subject's values
MOSTLY = 0.5

Found = tuple[int, Check, Note | None]  # with the cause


def with_checks(
    joint: JointFit, findings: list[tuple[Departure, Evidence]], passes: Passes, table: LifeTable
) -> JointFit:
    sample, fits = passes.sample, passes.shapes.features.fits
    joint, agreement, p_values = tried(joint, passes)
    found = [
        *_of_shapes(joint, findings),
        *_of_calibration(joint, agreement, p_values, fits[0].time_scale),
        *(x for f, b in zip(fits, sample, strict=True) for x in _of_timing(joint, f.variable, b)),
    ]
    causes = range(len(joint.outcome.causes))
    found += [(c, check, None) for check in gaps_of(joint, table) for c in causes]
    return joint._replace(
        agreement=agreement,
        checks=tuple(tuple(check for own, check, _ in found if own == c) for c in causes),
        notes=(*joint.notes, *(note for *_, note in found if note)),
    )


def _of(joint: JointFit, cause: int) -> str:
    return f" of the cause {joint.outcome.causes[cause]}" * (len(joint.outcome.causes) > 1)


def _of_shapes(joint: JointFit, findings: list[tuple[Departure, Evidence]]) -> Iterator[Found]:
    names = list(dict.fromkeys(each.name for each, _ in findings if each.assumption == "linearity"))
    for each, (variance, size, p) in sorted(findings, key=lambda pair: pair[0].assumption):
        curved, note = each.assumption == "linearity", None
        cause, shown = _of(joint, each.cause), f"p = {p:.1g}" if p > 1e-9 else "p < 1e-09"
        held = "shape='linear'" if joint.shape == "linear" else "the term is in const()"
        advice = f"The risks do not allow for that{f', as {held}' * (not each.allowed)}."
        if variance:
            advice = "The risks allow for that, and hazard_ratios gives the ratio by "
            advice += "value with at=." if curved else "time with times=."
        notable = p < FALSE_NOTES / len(findings) and size > NOTABLE
        if notable and curved:
            turn = _turn(joint, each.cause, names.index(each.name)) if variance else ""
            note = Note(
                "curved_hazard",
                f"The log hazard{cause} is not linear in {each.name} ({shown}), so its one hazard "
                f"ratio misleads. {turn}{advice}",
            )
        elif notable:
            note = Note(
                "changing_effect",
                f"The effect of {each.name} on the hazard{cause} changes with time ({shown}), so "
                f"hazards are not proportional, and its one ratio is only an average. {advice}",
            )
        action = "none" if not variance else "fitted a curve" + " over time" * (not curved)
        yield each.cause, Check(each.assumption, each.name, size, p, action), note


def _turn(joint: JointFit, cause: int, variable: int) -> str:
    curve = joint.layout.coefficients(joint.parameters.hazard)[2][cause, variable]
    x = np.linspace(joint.typical[variable, 0], joint.typical[variable, -1], 50)
    logs = powers(x, joint.departures.knots[variable]) @ curve
    logs += joint.parameters.association[cause, variable] * x
    rise = min(logs[0], logs[-1]) - logs.min()
    return "The hazard is raised at both low and high values. " * bool(rise > np.log(1.5))


def _of_calibration(
    joint: JointFit, agreement: Agreement, p_values: Array, scale: TimeScale
) -> Iterator[Found]:
    for cause, p in enumerate(p_values.tolist()):
        gap, note = np.nan, None
        if len(agreement.window):
            gap = float(abs(agreement.observed - agreement.predicted)[cause].mean())
        if p < MISCALIBRATED and gap > GAP:
            note = Note(
                "miscalibrated",
                f"Risks{_of(joint, cause)} from {scale.stretch(*agreement.window)} differ from the "
                f"observed ones by {gap:.2f} on average, in fifths of the subjects. A covariate "
                "or an interaction may be missing. The calibration plot shows where.",
            )
        yield cause, Check("calibration", "", gap, p, "none"), note


def _of_timing(joint: JointFit, variable: str, sample: Block) -> Iterator[Found]:
    """A value at the event does not count if most of those at risk had one then, as at a visit."""
    table = np.asarray(sample.outcome)
    exits, block = table[:, EXIT], up_to(sample, table[:, EXIT])
    last = np.where(block.counts > 0, np.append(0, block.time)[block.offsets[1:]], -np.inf)
    slack = SAME_TIME * (exits - table[:, ENTRY]) / np.maximum(block.counts, 1)

    def until(times: Array, weights: Array, ends: Array) -> Array:
        order = np.argsort(times)
        return np.append(0, weights[order].cumsum())[np.searchsorted(times[order], ends, "right")]

    rows, weights, before = block.weights[block.owners], block.weights, exits - slack - 1e-12
    measured = until(block.time, rows, exits + slack) - until(block.time, rows, before)
    at_risk = until(table[:, ENTRY], weights, exits) - until(exits, weights, before)
    at_event = (exits - last <= slack) & (measured < MOSTLY * at_risk)
    for cause in range(len(joint.outcome.causes)):
        share, note = float(at_event[table[:, CAUSE] == cause + 1].mean()), None
        if share > MOSTLY:
            note = Note(
                "values_at_event",
                f"For {share:.0%} of the events{_of(joint, cause)}, the last value of {variable} "
                "was taken at the event itself. If the event prompted or changed those values, the "
                "hazard ratio is biased, and the risks promise too much. Leave them out, and fit "
                "again.",
                DataWarning,
            )
        yield cause, Check("values_at_event", variable, share, np.nan, "none"), note
