"""What a joint model refuses, and what it says of its data."""

from collections.abc import Iterator

import numpy as np

from soapxr._core.notes import Note
from soapxr._errors import ConvergenceWarning, DataWarning, SoapError, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._survival.baseline import LifeTable, is_atom
from soapxr._survival.outcome import CAUSE, ENTRY, EXIT, Outcome
from soapxr._survival.sample import Survey
from soapxr._types import Array

FEWEST_EVENTS, PER_RATIO = 10, 2  # of a cause; and for each of its hazard ratios
RELIABLE = 5  # events for each hazard ratio (Vittinghoff and McCulloch 2007), and in each level
BEYOND, MANY = 0.02, 0.2  # shares of the events, or of the values, that get a note and a warning
AT_THE_END = 0.01  # of the domain: the last values come just before events at the last visit
OTHER_UNIT = 5.0  # times the length of the domain


def on_survey(survey: Survey, outcome: Outcome, fitted: VariableFit, n_features: int) -> list[Note]:
    ratios = n_features + len(terms := outcome.direct.terms)
    if not survey.ends[0] < survey.ends[1]:
        raise SoapError(f"No subject is at risk for any time. Check {outcome.time}.")
    values, axes = np.linalg.eigh(survey.products[: 1 + len(terms), : 1 + len(terms)])
    if values[0] < 1e-10 * values[-1]:
        involved = [name for name, part in zip(terms, axes[1:, 0], strict=True) if abs(part) > 0.01]
        raise SoapError(
            f"{listing(involved)} follow from one another, so their hazard ratios cannot be told "
            "apart. Leave one covariate out, or merge levels."
        )
    return [*_on_events(survey, outcome, ratios), *_on_times(survey, outcome, fitted)]


def _on_events(survey: Survey, outcome: Outcome, ratios: int) -> Iterator[Note]:
    several = len(outcome.causes) > 1
    for cause, count, above in zip(outcome.causes, survey.counts[1:], survey.above, strict=True):
        events = f"{count:,} events" + f" of the cause {cause}" * several
        if count < (least := max(FEWEST_EVENTS, PER_RATIO * ratios)):
            merge = "Merge that cause with another, or leave" if several else "Leave"
            raise SoapError(
                f"There are only {events}, and this model needs at least {least}. {merge} out "
                "some covariates, or add subjects."
            )
        if count < RELIABLE * ratios:
            yield Note(
                "few_events",
                f"There are only {events} for {ratios} hazard ratios, so they are unreliable.",
                DataWarning,
            )
        mains = outcome.direct.mains
        for each in (each for each in outcome.direct.covariates if each.name in mains):
            own = above[mains[each.name].start - 1 : mains[each.name].stop - 1]
            if not each.levels and min(own[0], count - own[0]) < RELIABLE:
                yield Note(
                    "few_events",
                    f"Under {RELIABLE} of the {events} lie on one side of the mean of {each.name}, "
                    "so its hazard ratio is uncertain.",
                )
            by_level = zip(each.levels or (), [count - own.sum(), *own], strict=False)
            if few := [f"{level!r} ({n:.0f})" for level, n in by_level if n < RELIABLE]:
                yield Note(
                    "few_events",
                    f"These levels of {each.name} have under {RELIABLE} of the {events}, so their "
                    f"hazard ratios are uncertain: {', '.join(few[:10])}.",
                )


def _on_times(survey: Survey, outcome: Outcome, fitted: VariableFit) -> Iterator[Note]:
    sample, scale, (start, end) = survey.weighted()[0], fitted.time_scale, fitted.domain
    table, (before, after) = np.asarray(sample.outcome), survey.values
    exits, entries = table[:, EXIT], table[:, ENTRY]
    far = np.median(exits) > end + OTHER_UNIT * (end - start)
    if after > 4 * before or (far and scale.source_unit):
        converted = f", to which its times were converted from {scale.source_unit}" * bool(
            scale.source_unit
        )
        raise SoapError(
            f"{outcome.time} runs from {scale.text(exits.min())} to {scale.text(exits.max())}, but "
            f"the values from {scale.text(start)} to {scale.text(end)}. It must be on the cohort's "
            f"time scale, '{scale.label}'{converted}."
        )
    if np.isfinite(outcome.end):
        yield Note(
            "placeholder_times",
            f"A few values of {outcome.time} lie far beyond all others, and may be placeholders. "
            f"Those subjects are censored at {scale.text(outcome.end)}.",
            DataWarning,
        )
    last = min(end, fitted.basis.extent[1])
    late, happened = exits > last + AT_THE_END * (end - start), table[:, CAUSE] > 0
    beyond = np.average(late[happened], weights=sample.weights[happened])
    if beyond > BEYOND:
        yield Note(
            "events_beyond_curves",
            f"{beyond:.0%} of the events come after {scale.text(last)}, from where the curves are "
            "held level. "
            + (
                "Check the unit of " + outcome.time
                if far
                else "A wider domain= lets them go on a little"
            )
            + ".",
            DataWarning if beyond > MANY else None,
        )
    seen = sample.counts > 0
    waits = (sample.time[sample.offsets[:-1][seen]] - entries[seen]) / np.maximum(
        (exits - entries)[seen], 1e-300
    )
    if outcome.entry is None and seen.any() and np.median(waits) > 0.5:
        yield Note(
            "delayed_entry",
            "Subjects are taken to be at risk from time 0, but most have their first value long "
            "after that. If they had to survive until then to be in the cohort, give entry=.",
            DataWarning,
        )


def on_baseline(edges: Array, table: LifeTable, survey: Survey, outcome: Outcome) -> Iterator[Note]:
    atoms, events = is_atom(edges), table.events * survey.counts[1:] / survey.weights[1:]
    if (share := events[:, atoms].sum() / events.sum()) > MANY:
        yield Note(
            "tied_events",
            f"{share:.0%} of the events are tied at {atoms.sum()} of the times. The hazard is put "
            "at those times, so a risk is that of an event being recorded within the horizon.",
        )
    counted = zip(
        outcome.stratum_labels, events.sum(axis=1).min(axis=1), table.exposure, strict=True
    )
    if few := [label for label, count, exposure in counted if count < RELIABLE and exposure.any()]:
        which = " of a cause" * (len(outcome.causes) > 1)
        yield Note(
            "few_events",
            f"These strata have under {RELIABLE} events{which}, "
            f"so their risks are uncertain: {listing(few)}.",
        )


def on_whole_days(outcome: Outcome) -> Iterator[Note]:
    if outcome.whole_days:
        yield Note(
            "whole_days",
            f"{outcome.time} has dates without a clock time. Each is taken as the middle of the "
            "part of that day in which the subject was at risk.",
        )


def on_late_values(survey: Survey, outcome: Outcome) -> Note:
    before, after = survey.values
    return Note(
        "values_after_event",
        f"Left out as they come after the subject's {outcome.time}: {after:,} values "
        f"({100 * after / (before + after):.2g}%). The curves were fitted again without them.",
        DataWarning if after > MANY * (before + after) else None,
    )


def on_convergence(converged: bool) -> Iterator[Note]:
    if not converged:
        yield Note(
            "not_converged",
            "The survival model did not converge. Give it fewer terms.",
            ConvergenceWarning,
        )
