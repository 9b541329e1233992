"""Observed against fitted, for binary values, ordinal values and counts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import EXPOSURE, Block
from soapxr._core.families import Family, Ordinal
from soapxr._plots import style
from soapxr._prediction.grid import MatchedCohort
from soapxr._prediction.interface import VariableResults
from soapxr._prediction.residuals import left_out_rows
from soapxr._types import Array

BINS, FEWEST = 12, 10  # subjects in a bin, so that it shows no one of them
MOST_BANDS = 5  # more levels are shown in groups


def bins(block: Block, key: Array | None = None) -> Iterator[tuple[float, Array]]:
    """The mean and the rows of each stretch of a key, by default the time. Ties are not split."""
    if not len(key := block.time if key is None else key):
        return
    cuts = np.unique(np.quantile(key, np.arange(1, BINS) / BINS, method="lower"))
    place, owners, start = np.searchsorted(cuts, key), block.owners, 0

    def enough(rows: Array) -> bool:
        return len(np.unique(owners[rows])) >= FEWEST

    for k in range(len(cuts) + 1):  # a bin with too few subjects joins its neighbour
        rows = (start <= place) & (place <= k)
        if enough(rows) and (k == len(cuts) or enough(place > k)):
            yield float(key[rows].mean()), rows
            start = k + 1


def observed(family: Family, block: Block, rows: Array) -> float:
    """The share, the mean level or the rate of these rows."""
    weights, exposure = block.weights[block.owners[rows]], block.columns.get(EXPOSURE)
    at_risk = weights.sum() if exposure is None else weights @ exposure[rows]
    return float(weights @ family.scores(block.value[rows]) / at_risk)


def name_levels(ax: Any, family: Family | None) -> None:
    if isinstance(family, Ordinal) and 2 < len(family.labels) <= BINS:
        limits = ax.get_ylim()
        ax.set_yticks(family.levels, [style.literal(each[:20]) for each in family.labels])
        ax.set_ylim(limits[0] - np.ptp(limits) / 4, limits[1] + np.ptp(limits) / 4)


class Predicted(NamedTuple):
    """A sample's values, each with its latent value given the subject's others."""

    family: Family
    block: Block
    mean: Array
    variance: Array

    @classmethod
    def of(cls, model: VariableResults, sample: MatchedCohort) -> "Predicted":
        assert model._fitted.family is not None
        block, found = left_out_rows(model._fitted, sample)
        return cls(model._fitted.family, block, *found)

    def _bands(self) -> Iterator[tuple[str, Array, Array]]:
        """A name, and by row whether the value lies in the band and the probability of that."""
        family, value = self.family, self.block.value
        if family.kind == "binary":
            chance = family.expected(self.mean, self.variance)
            yield "event", family.scores(value), chance
            return
        tops, names = family.outcomes, {code: label for label, code in family.codes.items()}
        if len(tops) > MOST_BANDS:
            shares = np.arange(1, MOST_BANDS) / MOST_BANDS
            tops = np.union1d(np.quantile(value, shares, method="lower"), tops[[-1]])
        low, below = -np.inf, np.zeros(len(value))
        for top in tops:
            first, last = family.outcomes[family.outcomes > low][0], top == tops[-1]
            name, end = (names.get(x, f"{x:g}") for x in (first, top))
            name += "" if first == top else " or more" if last else f" to {end}"
            upto = (
                1 + 0 * below if last else family.at_most(self.mean, self.variance, top + 0 * value)
            )
            yield name, 1.0 * ((low < value) & ((value <= top) | last)), upto - below
            low, below = top, upto

    def shares(self, ax: Any, scale: TimeScale) -> None:
        stretches = list(bins(self.block))
        times = scale.times([time for time, _ in stretches])
        for k, (name, inside, chance) in enumerate(self._bands()):
            seen, fitted = ([x[rows].mean() for _, rows in stretches] for x in (inside, chance))
            ax.plot(times, fitted, label=f" {style.literal(name)}", **(look := style.line(k)))
            ax.plot(times, seen, "os^Dv"[k % 5], color=look["color"], markersize=4)
        ax.set_ylim(bottom=0)

    def calibration(self, ax: Any) -> None:
        """Intervals take subjects as the units, and are symmetric on the link's scale."""
        family, block, points = self.family, self.block, []
        expected = family.bounds(self.mean, self.variance, family.neighbours(block), ())[:, 0]
        scores = family.scores(block.value)
        for centre, rows in bins(block, expected.round(12)):
            mean, count = scores[rows].mean(), rows.sum()
            inner = np.clip(mean, *np.add(family.ends, [0.5 / count, -0.5 / count]))
            squares = np.square(block.by_subject(rows * (scores - mean))).sum() or 0.5
            linked, slope = family.link(inner)
            ends = linked + special.ndtri([0.025, 0.975]) * slope * squares**0.5 / count
            points.append([centre, mean, *np.sort([*family.unlink(ends), mean])[[0, -1]]])
        x, y, low, high = np.reshape(points, (-1, 4)).T
        ends = np.array([min(x, default=0), max(x, default=1)])
        ax.plot(ends, ends, color="black", linestyle=":", linewidth=1, label="perfect")
        ax.vlines(x, low, high, color=style.COLOURS[5], linewidth=2, label="95% interval")
        ax.plot(x, y, "o", color=style.COLOURS[0], markersize=4, label="observed")
        if family.kind == "count" and len(x) and y.min() > 0 and x.max() > 30 * x.min():
            ax.set(xscale="log", yscale="log")
