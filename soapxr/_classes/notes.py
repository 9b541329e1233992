"""The notes on latent classes."""

from collections.abc import Iterator

import numpy as np

from soapxr._classes.continuum import may_be_continuous
from soapxr._classes.criterion import bic, eligible, is_sizeable, too_small
from soapxr._classes.likelihood import MixtureFit
from soapxr._classes.mixture import SPREADS, Mixture
from soapxr._classes.odds import Uncertainty
from soapxr._classes.search import CLOSE, FAR_BEHIND, Search
from soapxr._core.notes import Note, codes_of
from soapxr._covariates.design import Design
from soapxr._errors import ConvergenceWarning, listing
from soapxr._estimation.fitted import VariableFit
from soapxr._types import Array

MAY_BE = "These groups may only reflect"
CLEAR_SEPARATION = 0.6
FEW_VALUES = 10  # distinct ones
PILE, FEWEST_PILED = 0.15, 10  # a share of one group's values, and a count of all
MOSTLY_CENSORED = 0.5  # of one group's values
SAME_CLASSES = 0.8  # of the subjects keep their likeliest group
UNOBSERVED = 0.25  # of the domain, at either end
VAGUE = 0.08  # of the prior's variance, which complete separation leaves even in a large cohort


def on_choice(search: Search, found: MixtureFit, most: int) -> Iterator[Note]:
    count, best = found.mixture.n_groups, search.supported
    if not found.converged:
        yield Note(
            "not_converged",
            "The mixture did not converge. Ask for fewer groups.",
            ConvergenceWarning,
        )
    if search.wanted:
        if not is_sizeable(search.chosen) and bic(search.chosen) < bic(best):
            members = search.chosen.sums.subjects[too_small(search.chosen)].min()
            yield Note(
                "small_group",
                f"One group rests on only about {members:.0f} of the subjects compared, which is "
                "too few for it to be chosen automatically.",
            )
        elif best.mixture.n_groups != count:
            yield Note(
                "other_group_count",
                f"The data support {best.mixture.n_groups} of these {count} groups.",
            )
        return
    if not is_sizeable(search.least):
        text = "A few subjects differ from the rest, but are too few to form a group."
        yield Note("odd_subjects", f"{text} model.outlyingness finds them.")
    rivals = sorted(eligible(search.tried, search.most), key=bic)
    if close := [t for t in rivals if t.mixture.n_groups != count and bic(t) < bic(best) + CLOSE]:
        other = close[0].mixture.n_groups
        yield Note(
            "close_choice", f"The data support {count} and {other} groups almost equally well."
        )
    for fewer in search.leaders[1 : count - 1]:
        freer = SPREADS.index(fewer.mixture.spread) > SPREADS.index(best.mixture.spread)
        if freer and bic(fewer) < bic(best) + FAR_BEHIND:
            yield Note(
                "unequal_spread",
                f"With spreads of their own, {fewer.mixture.n_groups} groups fit nearly as well, "
                "so the further groups may only reflect unequal spread.",
            )
            break
    if 1 < count == most:
        yield Note(
            "max_groups", f"The choice stopped at max_groups={most}, and more may fit better."
        )


def on_cohort(
    fitted: VariableFit, followed: Array, constants: Design, contrasts: Array
) -> Iterator[Note]:
    """On what this cohort cannot show, although the model's own may have."""
    (low, high), text = fitted.domain, fitted.time_scale.text
    start, end = followed[:, 0].min(), followed[:, 1].max()
    if max(start - low, high - end) > UNOBSERVED * (high - low):
        when = f"from {text(start)} to {text(end)}" if start < end else f"near {text(start)}"
        yield Note(
            "narrow_cohort",
            f"Nearly all of this cohort's values were measured {when}. At other times the curves "
            "are an extrapolation from the model.",
        )
    estimated = np.square(contrasts).sum(axis=0)
    if kept := [term for term, part in zip(constants.terms, estimated, strict=False) if part < 0.9]:
        yield Note(
            "effects_kept",
            f"This cohort varies too little in {listing(kept)} to estimate every effect again, so "
            "the groups keep the model's effects there.",
        )


def on_direct_effects(names: list[str]) -> Iterator[Note]:
    if names:
        yield Note(
            "direct_effects",
            f"The curves differ by {' and '.join(names)} within a group too. The odds ratios allow "
            "for that direct effect, and the groups' curves are for average predictors.",
        )


def on_values(fits: list[VariableFit], examples: Array, chances: Array) -> Iterator[Note]:
    """From `Summary.examples` and the responsibilities of the same subjects."""
    for fitted, values in zip(fits, examples, strict=True):
        if fitted.family:
            continue
        name, totals = fitted.variable, chances @ (~np.isnan(values)).sum(axis=0) + 1e-300
        censored = chances @ np.isinf(values).sum(axis=0) / totals
        for k in np.flatnonzero(censored > MOSTLY_CENSORED):
            yield Note(
                "censored_group",
                f"About {censored[k]:.0%} of group {k + 1}'s values of {name} are censored. Where "
                "its curve lies well beyond the limit, it is an extrapolation.",
            )
        distinct, piles = np.unique(values[np.isfinite(values)]), []
        for word, limit in zip(("floor", "ceiling"), [*distinct[:1], *distinct[-1:]], strict=False):
            piled = (values == limit).sum(axis=0)
            if np.count_nonzero(piled) >= FEWEST_PILED and (chances @ piled / totals).max() > PILE:
                piles.append(f"a {word} of {limit + 0.0:g}")  # adding zero turns -0 into 0
        causes = [f"values pile up at {' and '.join(piles)}"] if piles else []
        advice = " If real values lie beyond a limit, fit with detection_limits." if piles else ""
        if 0 < len(distinct) <= min(FEW_VALUES, np.isfinite(values).sum() / FEWEST_PILED):
            causes.append(f"it takes only about {len(distinct)} distinct values")
        if causes:
            yield Note(
                "may_be_scale",
                f"{MAY_BE} the scale of {name}: {', and '.join(causes)}. Subjects that stay at "
                f"one value look like a group of their own.{advice}",
            )


def on_classes(
    fits: list[VariableFit], search: Search, found: MixtureFit, followed: Array
) -> Iterator[Note]:
    groups = found.mixture._replace(shares=found.sums.shares)
    if skewed := [f.variable for f in fits if "skewed" in codes_of(f.notes)]:
        yield Note(
            "may_be_skewness",
            f"{MAY_BE} skewness: the values of {' and '.join(skewed)} are skewed. "
            "Fit with transform='auto', and see whether the groups remain.",
        )
    elif may_be_continuous(groups, search.leader(1).mixture, search.few):
        yield Note(
            "may_be_continuous",
            f"{MAY_BE} skewness or differences in timing: there is no clear gap between some of "
            "them. Treat those as parts of one continuous distribution, not as distinct latent "
            "classes.",
        )
    yield from _extrapolated(fits[0], followed)
    if (separation := found.sums.separation) < CLEAR_SEPARATION:
        yield Note(
            "low_separation",
            f"Separation is only {separation:.2f}, so many subjects could be in either of two "
            "groups. Use the probabilities of membership, not the likeliest group.",
        )


def on_predictors(
    mixture: Mixture, uncertainty: Uncertainty, chosen: bool, before: Array, after: Array
) -> Iterator[Note]:
    """The responsibilities are those `before` and `after` the named predictors came in."""
    design = mixture.predictors.design
    if not design.covariates:
        return
    if chosen:
        yield Note(
            "chosen_predictors",
            f"The groups differ in {' and '.join(design.names)}, which the model adjusts for, so "
            "membership takes that into account. Name predictors to choose them yourself.",
        )
    elif (same := np.mean(before.argmax(axis=0) == after.argmax(axis=0))) < SAME_CLASSES:
        yield Note(
            "moved_by_predictors",
            f"The predictors moved {1 - same:.0%} of the subjects to another group. If one of them "
            "shifts the curves within a group, make it a covariate of the model too.",
        )
    vague = (uncertainty.errors**2 * mixture.predictors.precision / 2 > VAGUE).any(axis=0)
    if terms := [term for term, flag in zip(design.terms, vague, strict=True) if flag]:
        yield Note(
            "vague_odds_ratios",
            f"The data say little about the size of some odds ratios of {listing(terms)}, as when "
            "a level is rare or a predictor all but decides the group. A weak prior keeps them "
            "finite, so the true ones may be more extreme than their intervals.",
        )


def _extrapolated(fitted: VariableFit, followed: Array) -> list[Note]:
    """For groups that are seen over much less of the domain than others."""
    slack, text = np.ptp(fitted.domain) / 10, fitted.time_scale.text
    start, end = followed[:, 0].min(), followed[:, 1].max()
    short = [
        f"group {k} from {text(first)} to {text(last)}"
        for k, (first, last) in enumerate(followed, 1)
        if first > start + slack or last < end - slack
    ]
    said = f"Some groups are observed over only part of the domain: {', '.join(short)}."
    return (
        [Note("partly_observed_groups", f"{said} Outside those periods their curves are a guess.")]
        if short
        else []
    )
