"""What a careful statistician would say about a fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from soapxr._blocks.block import Block
from soapxr._blocks.census import Census, FollowUp
from soapxr._blocks.outliers import Reason
from soapxr._cohort.timescale import TimeScale
from soapxr._fit.clusters import Cluster
from soapxr._fit.options import MOST_SPLINES, Options
from soapxr._fit.plan import Run
from soapxr._types import Array

MANY_GROSS = 0.05  # of the values; more are a feature of the data, not slips
STRONG_SKEW = 0.1  # deviance per value that a transform would save
STILL_FALLING = 0.01  # BIC per value that the last component gained
BY_BIC = "n_components", "bic"
WIDE_GAP = 0.25  # of the domain
CODES = {side * (10**digits - 1) for side in (-1, 1) for digits in range(1, 9)} - {9}
GROSS = "Set aside as gross"
SKEWED = "The values are skewed, or vary more where they are high."


class Note(NamedTuple):
    text: str
    threatens: bool = False  # the result, so the user is also warned


def notes_on(
    run: Run,
    census: Census,
    clusters: list[Cluster],
    follow_up: FollowUp,
    sample: Block,
    scale: TimeScale,
    options: Options,
) -> list[Note]:
    return [
        *_convergence(run, len(sample.time), options),
        *_set_aside(run, census, scale),
        *_clustered(run, clusters),
        *_shape(run, census, options),
        *_coverage(run, follow_up, sample, scale),
    ]


def thin_stretches(follow_up: FollowUp) -> list[tuple[float, float]]:
    """Where under ten subjects are followed, or under a quarter of a smaller cohort."""
    times = follow_up.times
    near = follow_up.near(times, (times[-1] - times[0]) / 50)
    thin = np.pad(near < min(10, follow_up.started[1, -1] / 4), 1)
    edges = np.flatnonzero(np.diff(thin)).reshape(-1, 2)
    return [(float(times[low]), float(times[high - 1])) for low, high in edges if high - low > 1]


def _values(count: int, total: int) -> str:
    return "1 value" if count == 1 else f"{count:,} values ({100 * count / total:.2g}%)"


def _convergence(run: Run, n_values: int, options: Options) -> Iterator[Note]:
    if not run.state.converged:
        yield Note(
            f"The fit did not converge in {len(run.history)} passes. Raise max_passes, or ask for "
            "fewer components or more smoothing.",
            True,
        )
    rank = run.state.estimate.rank
    if isinstance(options.n_components, str) and rank == options.max_components:
        bic = [r["value"] for r in run.compared if (r["choice"], r["criterion"]) == BY_BIC]
        yield Note(
            f"The choice of components stopped at max_components={rank}, and more may fit better.",
            # A cap below the default is the user's own choice.
            rank >= 8 and len(bic) > 1 and bic[-2] - bic[-1] > STILL_FALLING * n_values,
        )
    if options.n_basis == "auto" and run.basis.size == MOST_SPLINES:
        yield Note(
            f"The choice of splines stopped at the limit of {MOST_SPLINES}, so finer detail may be "
            "missed. Fit a shorter stretch of time, or fold a cycle onto itself.",
            True,
        )


def _set_aside(run: Run, census: Census, scale: TimeScale) -> Iterator[Note]:
    screen, total = run.screen, int(census.reasons.sum())
    fixed = " and ".join(f"{value:g} at {scale.text(time)}" for time, value in screen.fixed)
    needs = ["the bounds"] * bool(np.isfinite(screen.bounds).any())
    needs += [f"what {screen.transform.name} takes"] * bool(screen.transform.name)
    sentences = {
        Reason.GROSS: GROSS + ": {}. residuals() marks which.",
        Reason.FAR: "Far from the cohort, but confirmed by the same subject's other values: {}. "
        "Those subjects' curves follow them, and the population's do not. Check their units.",
        Reason.IMPOSSIBLE: f"Set aside as outside {' or '.join(needs)}: {{}}.",
        Reason.COPY: "Exact copies of another row, counted once: {}.",
        Reason.CARRIED: "Taken as carried forward, and counted once: {}. Values repeat far more "
        "often than their resolution explains; robust=False counts them all.",
        Reason.FIXED: f"Everyone has {fixed}. That pins the curves there, and says nothing of "
        "the noise: {}.",
        Reason.STRAY: "Set aside for a time far from all others, as a placeholder would be: {}. "
        "Mend those times, or give a domain that covers them.",
    }
    for reason, sentence in sentences.items():
        if count := int(census.reasons[reason]):
            grave = reason in (Reason.GROSS, Reason.FAR, Reason.IMPOSSIBLE)
            threatens = grave and count > max(MANY_GROSS * total, 2)
            threatens |= reason == Reason.STRAY
            yield Note(sentence.format(_values(count, total)), threatens)
    if screen.judge is None and (share := run.findings.gross):
        yield Note(
            f"About {100 * share:.2g}% of the values look gross, and this fit gives them full "
            "weight. The default fit sets them aside."
        )


def _clustered(run: Run, clusters: list[Cluster]) -> Iterator[Note]:
    for each in {each.place: each for each in reversed(run.screen.excursions)}.values():
        kept = (
            f"Extreme values {each.place} were kept, as other subjects share them (about "
            f"{each.n_subjects:,} in all)."
        )
        advice = " If they are in another unit, or codes, mend them: they move the fit."
        yield Note(kept) if each.certain else Note(kept + advice, True)
    for cluster in clusters:
        yield Note(
            f"Values that were set aside cluster {cluster.excursion.place}, in about "
            f"{cluster.excursion.n_subjects:,} subjects. If they are real, leaving them out "
            "biases the fit there. Check them with residuals().",
            cluster.common,
        )


def _shape(run: Run, census: Census, options: Options) -> Iterator[Note]:
    screen, findings = run.screen, run.findings
    if options.transform is None and findings.transform and findings.saving > STRONG_SKEW:
        yield Note(
            f"{SKEWED} transform={findings.transform!r} fits them better, and gives truer bands."
        )
    names = "floor", "ceiling"
    for name, limit, bound, count in zip(
        names, screen.limits, screen.bounds, census.at_limits, strict=True
    ):
        share = count / census.reasons.sum()
        kept_in = name == "floor" and limit == 0 and screen.transform.name
        if count and not np.isfinite(bound) and not kept_in:
            ends = (limit, None) if name == "floor" else (None, limit)
            yield Note(
                f"{share:.0%} of the values lie at a {name} of {limit:g}, which curves may cross. "
                f"bounds={ends} keeps them inside."
                + (" If it is a code for a missing value, blank it." if limit in CODES else "")
            )


def _coverage(run: Run, follow_up: FollowUp, sample: Block, scale: TimeScale) -> Iterator[Note]:
    def listed(stretches: list[tuple[float, float]] | Array) -> str:
        return " and ".join(f"from {scale.text(a)} to {scale.text(b)}" for a, b in stretches[:3])

    if thin := thin_stretches(follow_up):
        yield Note(f"Hardly any subjects are followed {listed(thin)}; curves there are a guess.")
    times = np.unique(sample.time)
    wide = np.flatnonzero(np.diff(times) > WIDE_GAP * (follow_up.times[-1] - follow_up.times[0]))
    if len(wide):
        gaps = np.column_stack([times[wide], times[wide + 1]])
        yield Note(f"Hardly any values lie between visits {listed(gaps)}; curves bridge the gap.")
    if sample.counts.max() == 1:
        yield Note(
            "No subject has two values, so noise cannot be told from differences between subjects."
        )
