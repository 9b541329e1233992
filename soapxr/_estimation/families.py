"""What a fit learns of a discrete variable's family: its levels, its scale and its thresholds."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from soapxr._cohort.outcomes import codes_of, truth_of
from soapxr._core.block import SIDE, Block
from soapxr._core.estimate import Estimate
from soapxr._core.families import Binary, Count, Family, Ordinal
from soapxr._core.intervals import within
from soapxr._core.knots import Knots
from soapxr._core.notes import Note
from soapxr._core.posterior import SubjectPosterior, with_sites
from soapxr._core.specification import NORMAL, Specification
from soapxr._covariates.offset import Offset
from soapxr._engine.graph import Blocks
from soapxr._errors import DataWarning, SoapError, listing
from soapxr._estimation import shrinkage
from soapxr._estimation.candidate_fitter import CandidateFitter
from soapxr._estimation.candidates import Candidate
from soapxr._estimation.options import Options
from soapxr._estimation.pilot import RANK, ROWS, SIZE
from soapxr._estimation.state import State
from soapxr._outliers.row_filter import RowFilter
from soapxr._types import Array

MOST_LEVELS = 101
SPREAD = 3.0  # the prior's standard deviation for each latent standard deviation
LEAST_NOISE = {"ordinal": 3e-3, "count": 1e-4}
FIRST_SCALE = 2.0  # of a binary variable's latent values, whose noise is 1
UNSEEN = 0.5  # values, for a level that nobody has
ROUNDS = 2  # of the thresholds and the other parameters, in turn
WIDTH_SD = 1.0  # of the prior on the log of a level's width, about that of the marginal shares
COMMON, MOST_RARITY = 0.05, 25.0  # a share of the values, and a factor on the sample
FEW_LEVELS, FEWEST_PER_LEVEL = 7, 4  # with which normal values get a note
CODE_GAP = 10  # times the next largest count; a count beyond that may be a missing-value code


class Learnt(NamedTuple):
    family: Family
    shares: Array  # of the levels; for counts, of zero and of the rest
    notes: list[Note]

    @property
    def rarity(self) -> float:
        """How many times larger a sample must be, to hold as many events as usual."""
        others = 1 - self.shares[0] if isinstance(self.family, Count) else 1 - self.shares.max()
        return float(np.clip(COMMON / others, 1, MOST_RARITY))


def learnt(blocks: Blocks, options: Options) -> Learnt | None:
    """From one pass over everyone, which also checks every value."""
    if options.family == "normal":
        return None
    name, counts = blocks.variable, options.family == "count"
    family: Family
    plain = Count(variable=name, exposure=options.exposure)
    tally = blocks(partial(_tally, name, options.bounds, plain if counts else None), _merged)
    values = np.array(sorted(tally))
    codes = {k: x for k, x in codes_of(blocks.attrs).items() if within(np.array(x), options.bounds)}
    if counts:
        family, notes = replace(plain, largest=values.max(initial=0)), _on_largest(name, values)
    elif options.family == "binary":
        family, notes = _binary(name, values, codes)
    else:
        family, notes = _ordinal(name, tally, codes)
    if len(values) < 2 and not (counts and values.any()):
        family.check(values)
        seen = f"is {values[0]:g}" if len(values) else "is missing or out of bounds"
        raise SoapError(f"Every value of {name} {seen}, so there is no curve to fit.")
    family.check(values)
    sizes = [tally[0], tally.total() - tally[0]] if counts else [tally[x] for x in family.outcomes]
    return Learnt(family, np.array(sizes) / tally.total(), notes)


def _tally(
    name: str, bounds: tuple[float, float], family: Family | None, block: Block
) -> Counter[float]:
    if SIDE in block.columns and block.sides.any():
        raise SoapError(f"{name} has censored values, which only family='normal' takes.")
    values, counts = np.unique(block.value[within(block.value, bounds)], return_counts=True)
    if family:
        family.check(values)
    return _merged([Counter(dict(zip(values.tolist(), counts.tolist(), strict=True)))])


def _merged(parts: list[Counter[float]]) -> Counter[float]:
    """Of very many distinct values, the middle ones count as the last of the low ones."""
    tally = sum(parts, Counter[float]())
    for value in (values := sorted(tally))[MOST_LEVELS:-MOST_LEVELS]:
        tally[values[MOST_LEVELS - 1]] += tally.pop(value)
    return tally


def _on_largest(name: str, values: Array) -> list[Note]:
    if len(values) < 4 or not (far := values[1:] > CODE_GAP * np.maximum(values[:-1], 5)).any():
        return []
    k = far.argmax()
    text = (
        f"No count of {name} lies between {values[k]:g} and {values[k + 1]:g}. Counts are never "
        "excluded as outliers, and one vast count moves a mean. If it is an error or a "
        f"missing-value code, exclude it with bounds=(0, {values[k]:g})."
    )
    return [Note("vast_count", text, DataWarning)]


def _binary(name: str, values: Array, codes: dict[str, float]) -> tuple[Binary, list[Note]]:
    labels = {code: label for label, code in codes.items()}
    if len(values) != 2 or not labels.keys() >= set(values):
        return Binary(variable=name), []
    levels = values.tolist()
    if truth_of(labels[levels[0]]) and truth_of(labels[levels[1]]) is not True:
        levels.reverse()  # as in a survey that codes yes as 1 and no as 2
    no, yes = (labels[each] for each in levels)
    notes = [Note("event", f"Probabilities are those of {yes!r}, and not of {no!r}.")]
    family = Binary(variable=name, levels=tuple(levels), labels=(no, yes))
    return family, notes * (not truth_of(yes))


def _ordinal(
    name: str, tally: Counter[float], codes: dict[str, float]
) -> tuple[Ordinal, list[Note]]:
    """Its levels include those between the ones seen: the labelled ones, or else even steps."""
    values, labels = np.array(sorted(tally)), {code: label for label, code in codes.items()}
    if len(values) > MOST_LEVELS:
        raise SoapError(
            f"{name} has over {MOST_LEVELS} distinct values, which is too many for "
            "family='ordinal'. Group them, or use another family."
        )
    levels, gaps = values, np.diff(values)
    if labels and len(values):
        # Labels outside a run of even steps, such as 9 for "unknown", are no levels unless seen.
        known, step = np.union1d(values, list(labels)), gaps.min(initial=np.inf)
        runs = np.append(0, np.cumsum(np.diff(known) > step * (1 + 1e-9)))
        seen = runs[np.searchsorted(known, values[[0, -1]])]
        levels = known[(seen[0] <= runs) & (runs <= seen[1])]
    elif len(gaps) and (values == values.round()).all():
        step = np.gcd.reduce(gaps.astype(np.int64))
        if np.ptp(values) / step < min(2 * len(values), MOST_LEVELS):
            levels = np.arange(values[0], values[-1] + 1, step, dtype=float)
    words = tuple(labels.get(x, f"{x:g}") for x in levels.tolist()) if labels else ()
    sizes = np.array([tally[x] or UNSEEN for x in levels])
    cuts = special.ndtri(sizes.cumsum()[:-1] / sizes.sum())
    family = Ordinal(
        variable=name, levels=tuple(levels.tolist()), labels=words, thresholds=tuple(cuts.tolist())
    )
    return family, list(_on_levels(family, tally))


def _on_levels(family: Ordinal, tally: Counter[float]) -> Iterator[Note]:
    levels, gaps = family.outcomes, np.diff(sorted(tally))
    names = family.labels or [f"{x:g}" for x in levels]
    if empty := [name for name, x in zip(names, levels, strict=True) if not tally[x]]:
        yield Note(
            "empty_level",
            f"No value of {family.variable} has the level {listing(empty)}, which therefore has a "
            "probability of nearly zero.",
        )
    if len(gaps) > 1 and max(gaps[[0, -1]]) >= 4 * np.median(
        gaps[gaps < gaps.max()].tolist() or gaps
    ):
        far = sorted(tally)[0 if gaps[0] > gaps[-1] else -1]
        yield Note(
            "far_level",
            f"The level {far:g} of {family.variable} lies far from the others, and means take it "
            "at its face value. If it is a missing-value code, exclude it with bounds=.",
            DataWarning,
        )


def on_discrete(values: Array, row_filter: RowFilter) -> Note | None:
    """For values that were fitted as normal ones."""
    levels = np.unique(values)
    whole = (levels == levels.round()).all() and len(values) >= FEWEST_PER_LEVEL * len(levels)
    if len(levels) == 2 and whole:
        what, family = "take only two values", "family='binary'"
    elif 2 < len(levels) <= FEW_LEVELS and whole:
        counts = " or, if they count events, family='count'" * bool(levels[0] == 0)
        what, family = f"take only {len(levels)} values", f"family='ordinal'{counts}"
    elif whole and levels[0] == 0 and row_filter.limits[0] == 0 and row_filter.limits[1] == np.inf:
        what, family = "look like counts", "family='count'"
    else:
        return None
    text = (
        f"The values {what}, but were fitted as normal ones. {family} fits them as they are, and "
        "gives probabilities and valid intervals."
    )
    return Note("discrete", text)


def piloted(found: Learnt, sample: Block, knots: Knots) -> tuple[Family, Candidate]:
    """A rough fit, in units of about the latent values' standard deviation."""
    family, sample = found.family, sample.first(int(ROWS * found.rarity))
    latent = family.on_scale(sample)
    held = isinstance(family, Ordinal) and len(family.levels) == 2
    basis = knots.basis(SIZE, FIRST_SCALE if held else 1.0)
    state = shrinkage.start(latent, basis, RANK, True, ())
    if isinstance(family, Ordinal):  # its rows hold only thresholds
        level = family.thresholds[0] / basis.scale - special.ndtri(found.shares[0]) * held
        curves = np.column_stack(
            [level * held + 0 * basis.line, 0.7 + 0 * basis.line, 0.3 * basis.line]
        )
        residual = shrinkage.with_serial(latent, basis, 0.5)
        state = replace(state, estimate=Estimate.of(basis, curves, residual, RANK))
    fit = CandidateFitter(latent).fit(basis, _limited(state, family, basis.scale))
    if held:
        scale = float(np.mean(fit.specification.total_at(sample.time)) ** 0.5)
        state = shrinkage.restarted(fit.state, fit.estimate.rescaled(basis.scale / scale))
        return family, replace(
            fit, basis=basis.rescaled(scale), trace=[_limited(state, family, scale)]
        )
    return with_thresholds(family, fit, sample, None)


def _limited(state: State, family: Family, scale: float) -> State:
    """Two levels do not show the latent scale, so their noise is held at 1."""
    held = isinstance(family, Ordinal) and len(family.levels) == 2
    noise = (scale**-2,) * 2 if held else (LEAST_NOISE[family.kind], np.inf)
    penalty = state.penalty._replace(spread=SPREAD / scale, noise=noise)
    return replace(state, penalty=penalty, student_t=NORMAL)


def with_thresholds(
    family: Family, fit: Candidate, sample: Block, offset: Offset | None
) -> tuple[Family, Candidate]:
    """By maximum likelihood. Two thresholds only set the latent origin and unit."""
    if not isinstance(family, Ordinal) or len(family.thresholds) < 3:
        return family, fit

    def latent(own: Family) -> Block:
        return offset.subtract(own.on_scale(sample)) if offset else own.on_scale(sample)

    first = np.log(np.diff(family.thresholds))
    for _ in range(ROUNDS):
        family = _likeliest(family, first, fit.specification, sample, latent)
        fit = CandidateFitter(latent(family)).refit(fit)
    return family, fit


def _likeliest(
    family: Ordinal,
    first: Array,
    spec: Specification,
    sample: Block,
    latent: Callable[[Family], Block],
) -> Ordinal:
    """Of the widths, with the thresholds' weighted mean held."""
    places, weights = np.searchsorted(family.levels, sample.value), sample.weights[sample.owners]
    sizes = np.bincount(places, weights, len(family.levels)) + UNSEEN
    shares, unit = (sizes[1:] + sizes[:-1]) / (sizes[1:] + sizes[:-1]).sum(), sizes[1:-1] ** -0.5
    lift = np.tri(len(shares), len(unit), -1)
    lift, now = lift - shares @ lift, np.log(np.diff(family.thresholds))

    def moved(step: Array) -> Ordinal:
        cuts = shares @ family.thresholds + lift @ np.exp(now + unit * step)
        return replace(family, thresholds=tuple(cuts.tolist()), noise=spec.residual.noise)

    def loss(step: Array) -> tuple[float, Array]:
        own, off = moved(step), (now + unit * step - first) / WIDTH_SD
        sited, correction = with_sites(spec, block := latent(own))
        posterior = SubjectPosterior(spec, sited)
        deviance = sample.weights @ (posterior.log_determinant + posterior.distance) + correction
        mean, variance = own.left_out(posterior, block, sample)
        chance = own.probabilities(mean, variance, sample.value) + 1e-300
        cuts, on_cuts = np.array([-np.inf, *own.thresholds, np.inf]), np.zeros(len(sizes) + 1)
        for k, sign in ((0, -1), (1, 1)):
            total = variance + own.noise
            density = np.exp(-((cuts[places + k] - mean) ** 2) / (2 * total))
            density /= np.sqrt(2 * np.pi * total)
            on_cuts += sign * np.bincount(places + k, weights * density / chance, len(on_cuts))
        gradient = off / WIDTH_SD - on_cuts[1:-1] @ lift * np.diff(own.thresholds)
        return float(deviance + off @ off) / 2, gradient * unit

    bounds, options = optimize.Bounds(-2 / unit, 2 / unit), {"gtol": 0.1, "maxfun": 15}
    found = optimize.minimize(
        loss, 0 * now, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return moved(found.x)
