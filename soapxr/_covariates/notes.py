"""What a fit says of its covariates, weights and clusters."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.basis import Basis
from soapxr._core.families import Family, Ordinal
from soapxr._core.notes import Note
from soapxr._covariates.design import Covariate, Design
from soapxr._covariates.inference import Inference
from soapxr._covariates.marginal import MarginalFit
from soapxr._covariates.unsmoothed import greville
from soapxr._errors import ConvergenceWarning, DataWarning, SoapError, listing
from soapxr._types import Array

SMALL = 5  # subjects or clusters; a level with fewer gets a note
FEW_CLUSTERS = 10  # the fewest on which the tests are checked
UNEVEN = 0.25  # of the subjects; weights that leave fewer effective ones get a further remark
COMMON = 0.25  # of the subjects; a value that more have is no placeholder, as 0 in an interaction
ENDS = 3  # values at either end that may be placeholders, such as 998 and 999


def on_dropped(count: int, by_name: dict[str, int], total: int) -> Iterator[Note]:
    causes = ", ".join(f"{name} for {own:,}" for name, own in by_name.items() if own)
    if count == total:
        raise SoapError(f"Every subject lacks a covariate: {causes}. Leave one of them out.")
    if count:
        yield Note(
            "missing_covariates",
            f"Left out for a missing covariate: {count:,} of {total:,} subjects ({causes}).",
        )


def on_varying(covariates: list[Covariate], early: int) -> Iterator[Note]:
    for name in (each.name for each in covariates if each.pace):
        yield Note(
            "advancing_covariate",
            f"{name} advances in step with time, and subjects' curves let it advance between its "
            "records. Means hold it still, so they do not show how the cohort changes. For that, "
            "use its value at entry.",
        )
    if names := [each.name for each in covariates if not each.pace]:
        changes = f"{names[0]} changes" if len(names) == 1 else f"{' and '.join(names)} change"
        yield Note(
            "changing_covariate",
            f"{changes} over time, and the last recorded value holds. Such an effect is an "
            "association with the value at the same time. It is not causal if changes follow "
            "anything that the model does not see, such as symptoms, or if they act with a delay.",
        )
    if early:
        yield Note(
            "before_first_record",
            f"Left out as they precede a covariate's first record: {early:,} values.",
        )


def on_products(design: Design) -> Iterator[Note]:
    owners = {k: name for name, own in design.mains.items() for k in own}
    for k, i, j, *_ in design.products:
        source = owners[i] if owners[i] == owners[j] else f"{owners[i]} and {owners[j]}"
        yield Note(
            "computed_covariate",
            f"{owners[k]} is computed from {source}, so means and contrasts let it follow, unless "
            "it is given too. With formula=, tests allow for such a term as well.",
        )


def on_weights(name: str, count: int, effective: float) -> Iterator[Note]:
    if effective < 0.999 * count:
        text = f"The weights {name} leave {effective:,.0f} effective subjects of {count:,}."
        yield Note(
            "weights",
            f"{text} A few subjects decide the results." if effective < UNEVEN * count else text,
        )


def on_clusters(name: str, count: int) -> Iterator[Note]:
    if count < 2:
        raise SoapError(f"cluster={name!r} has {count} cluster, and standard errors need several.")
    if count < FEW_CLUSTERS:
        yield Note(
            "few_clusters",
            f"There are only {count} clusters of {name}, so intervals and tests are unreliable.",
            DataWarning,
        )


def on_spellings(name: str, merged: dict[str, list[str]], counts: Counter[str]) -> Iterator[Note]:
    for level, labels in merged.items():
        if len(labels) > 1:
            others = ", ".join(f"{each!r} ({counts[each]:,})" for each in labels[1:])
            yield Note(
                "merged_levels",
                f"In {name}, {others} and {level!r} ({counts[level]:,}) differ only in case or "
                f"spacing, and are taken as the one level {level!r}. To keep levels apart, give "
                "them distinct names.",
                DataWarning,
            )


def on_small_levels(name: str, counts: dict[str, int], unit: str) -> Iterator[Note]:
    """The first level is the reference."""
    small = [f"{level!r} ({count})" for level, count in counts.items() if count < SMALL]
    if not small:
        return
    text = f"These levels of {name} have under {SMALL} {unit}s, so their results are uncertain: "
    text += ", ".join(small[:10]) + " and more" * (len(small) > 10) + "."
    alone = unit == "cluster" and min(counts.values()) == 1
    if alone:
        text += " A level with one cluster has no standard error."
    reference = next(iter(counts.values())) < SMALL <= max(counts.values())
    if reference:
        text += " The first is the reference level, with which every effect is compared."
    yield Note("small_levels", text, DataWarning if alone or reference else None)


def ends_of(values: Array) -> Counter[float]:
    """Enough of the lowest and highest values for `on_placeholders`, with their counts."""
    if len(some := np.unique(values[:1000])) > 8 * ENDS:  # saves sorting the middle
        values = values[(values <= some[3 * ENDS]) | (values >= some[-1 - 3 * ENDS])]
    distinct, counts = np.unique(values, return_counts=True)
    kept = np.minimum(np.arange(len(counts)), np.arange(len(counts))[::-1]) <= 3 * ENDS
    return Counter(dict(zip(distinct[kept].tolist(), counts[kept].tolist(), strict=True)))


def on_placeholders(name: str, ends: Counter[float], total: int, unit: str) -> Iterator[Note]:
    """A few values beyond a gap wider than the range of the others, or codes beyond their tail."""
    values = np.array(sorted(ends))
    for ordered in (values, values[::-1]):
        for count in range(1, min(ENDS, len(values) - 2 * ENDS) + 1):
            odd, rest = ordered[:count], ordered[count:]
            gap, subjects = abs(rest[0] - odd[-1]), sum(ends[each] for each in odd)
            # One subject alone must be far further out, or every skewed covariate would have one.
            ranges = 0.75 if subjects > count else 4
            coded = subjects > count and _are_codes(odd, rest) and gap > np.ptp(rest[: 2 * ENDS])
            if subjects <= COMMON * total and (coded or gap > np.ptp(rest) * ranges):
                yield Note(
                    "placeholder_covariate",
                    f"The covariate {name} is {listing([f'{each:g}' for each in odd])} for "
                    f"{subjects:,} of the {unit}s, and from {rest.min():g} to {rest.max():g} for "
                    "the others. That may be a placeholder, which would distort its effect. "
                    "Correct it, or make it missing.",
                    DataWarning,
                )
                break


def _are_codes(odd: Array, rest: Array) -> bool:
    """Whole negative numbers among positive ones, or such as 99 and 998."""
    negative = (odd < 0) & (odd == odd.round()) & (rest.min() >= 0)
    return all(negative | [bool(re.fullmatch("-?9+[789]", f"{each:g}")) for each in odd])


def on_empty_cells(
    inference: Inference | None, basis: Basis, censored: bool, scale: TimeScale
) -> Iterator[Note]:
    if inference is not None and (empty := (inference.df == 0).any(axis=0)).any():
        near, nodes = "at", inference.visits
        if not len(nodes):
            near, nodes = "near", basis.extent[0] + greville(basis) * basis.length
        times = ", ".join(map(scale.text, nodes[empty]))
        yield Note(
            "empty_cell",
            f"A group has no {'exact ' * censored}values {near} {times}, so the contrasts and "
            "means that need it there are NaN.",
        )


def on_marginal_fit(found: MarginalFit, family: Family, scale: TimeScale) -> Iterator[Note]:
    if found.misfit:
        yield Note(
            "count_misfit",
            "The log of the mean count does not seem to be linear in the terms. The cohort's mean "
            "allows for that, but means at given covariates may be off. Try the log of a skewed "
            "covariate, or a spline of it.",
        )
    if len(eventless := found.eventless):
        what = {"binary": "no events, or only events,", "count": "no events"}
        yield Note(
            "no_events",
            f"A group has {what.get(family.kind, 'only the lowest or the highest level')} at or "
            f"near {listing(map(scale.text, eventless))}. Up to a third of an event was added "
            "there, to keep its results finite. Its ratios are rough, and their intervals wide.",
        )
    if isinstance(family, Ordinal) and family.persistence:
        yield Note(
            "persistent_levels",
            "Values depend on their neighbours in a way that no latent curve does, as when they "
            "are carried forward or never go back. Predictions and probabilities allow for that, "
            "but subjects' curves and draws do not.",
        )
    if not found.converged:
        yield Note(
            "not_converged",
            "The population's means did not settle, so means and contrasts may be wrong. Use "
            "fewer terms, hold some constant with const(), or merge rare levels.",
            ConvergenceWarning,
        )
