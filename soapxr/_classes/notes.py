"""The notes on latent classes."""

from collections.abc import Iterator

import numpy as np

from soapxr._classes import search
from soapxr._classes.optimiser import OptimiserResult
from soapxr._classes.skew import may_be_skew
from soapxr._classes.statistics import SufficientStatistics
from soapxr._core.notes import Note
from soapxr._errors import ConvergenceWarning
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.notes import SKEWED
from soapxr._types import Array

MAY_BE_SKEW = "These groups may only reflect skewness"
SKEW_PREFIXES = MAY_BE_SKEW, "These groups may be skew alone"  # the wording in earlier stores
CLEAR_SEPARATION = 0.6
CLOSE = 6.0  # in BIC


def notes_on(
    fits: list[VariableFit],
    sample: SufficientStatistics,
    found: OptimiserResult,
    followed: Array,
    tried: list[OptimiserResult],
    cap: int | None,
) -> Iterator[Note]:
    """`cap` is the most groups allowed, where their number was chosen."""
    count, best = len(found.mixture.shares), search.best_of(tried)
    if not found.converged:
        yield Note("The mixture did not converge. Ask for fewer groups.", ConvergenceWarning)
    if cap and search.bic(min(tried, key=search.bic)) < search.bic(best):
        text = "A few subjects differ from the rest, but are too few to form a group."
        yield Note(f"{text} model.outlyingness finds them.")
    close = [t for t in tried if t is not best and 0 <= search.bic(t) - search.bic(best) < CLOSE]
    if cap and close:
        other = len(close[0].mixture.shares)
        yield Note(f"The data support {count} and {other} groups almost equally well.")
    if count == 1:
        return
    if skewed := [f.variable for f in fits if any(note.startswith(SKEWED) for note in f.notes)]:
        yield Note(
            f"{MAY_BE_SKEW}: the values of {' and '.join(skewed)} are skewed. Fit with "
            "transform='auto', and see whether the groups remain."
        )
    elif may_be_skew(found.mixture, tried[0].mixture, sample.take(slice(search.SCOUTS))):
        yield Note(
            f"{MAY_BE_SKEW}: there is no clear gap between some of them. Treat "
            "those as parts of one continuous distribution, not as distinct latent classes."
        )
    yield from _extrapolated(fits[0], followed)
    if (separation := found.sums.separation) < CLEAR_SEPARATION:
        yield Note(
            f"Separation is only {separation:.2f}, so many subjects could be in either of two "
            "groups. Use the probabilities of membership, not the likeliest group."
        )
    if count == cap:
        yield Note(f"The choice stopped at max_groups={cap}, and more may fit better.")
    if not cap and best is not tried[-1]:
        yield Note(f"The data support {len(best.mixture.shares)} of these {count} groups.")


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
    return [Note(f"{said} Outside those periods their curves are a guess.")] if short else []
