"""How binary values, ordinal values and counts follow from a latent normal measurement.

The equations are those of docs/methods/families.md. Everything here is on the fit's scale. A
`variance` is that of the true latent value, to which the family adds its noise.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from soapxr._core.block import COUNT, EXPOSURE, SIDE, WIDTH, Block
from soapxr._core.posterior import SubjectPosterior
from soapxr._core.transform import Transform
from soapxr._errors import SoapError, listing
from soapxr._types import Array

LARGEST_COUNT = 2.0**50
QUANTITIES = {"binary": "probability", "ordinal": "expected level", "count": "expected count"}
LATENT_ALONE = np.array([1.0, 0, 0, 0, 0, 0])  # the weights of `Ordinal.features`
TAIL = 6.0  # standard deviations beyond the outer thresholds, where a population's mean is held


@dataclass(frozen=True, kw_only=True)
class Family(Transform, ABC):
    """`back` gives the expected value of a measurement from a true latent curve."""

    need: str = "expected values that are possible"
    variable: str
    noise: float = 1.0

    kind: ClassVar[str]  # the value of the option `family`
    measures: ClassVar[tuple[str, ...]]  # of a contrast; the first is the default
    exposure: str | None = None

    @property
    @abstractmethod
    def ends(self) -> tuple[float, float]:
        """Of the expected values."""

    @property
    @abstractmethod
    def outcomes(self) -> Array:
        """The values whose probabilities are given by default."""

    @property
    @abstractmethod
    def wanted(self) -> str:
        """The values that it takes, in words."""

    @abstractmethod
    def expected(self, curve: Array, variance: Array | float, derivative: int = 0) -> Array:
        """Of a measurement; or a derivative of that in the `curve`."""

    @abstractmethod
    def probabilities(self, mean: Array, variance: Array, values: Array) -> Array:
        """Of each value. All three are broadcast."""

    @abstractmethod
    def at_most(self, mean: Array, variance: Array, values: Array) -> Array:
        """The distribution function."""

    def forecast(self, mean: Array, variance: Array, around: Array, values: Array) -> Array:
        """(request, value): probabilities. `around` has the scores before and after, or NaN."""
        return self.probabilities(mean[:, None], variance[:, None], values)

    @abstractmethod
    def bounds(self, mean: Array, variance: Array, around: Array, shares: Sequence[float]) -> Array:
        """(request, 1 + share): the mean and the quantiles of the `forecast`."""

    @abstractmethod
    def recorded(self, block: Block) -> tuple[Array, Array]:
        """From a block `on_scale`: each row's score, and the log of its exposure."""

    @abstractmethod
    def population(self, linear: Array, total: Array) -> tuple[Array, Array]:
        """The mean and its slope, from the marginal linear predictor. `total` has the noise."""

    @abstractmethod
    def to_marginal(self, total: Array) -> tuple[Array, Array]:
        """The factor and the shift that turn a latent mean into the marginal linear predictor."""

    @abstractmethod
    def spread(self, linear: Array, total: Array) -> tuple[Array, Array, Array]:
        """In the population: the variance, and the `margins` and `steps` of the kernel `whiten`."""

    @abstractmethod
    def link(self, mean: Array) -> tuple[Array, Array]:
        """A mean on the scale where its interval is symmetric, and the slope of that."""

    @abstractmethod
    def unlink(self, linked: Array) -> Array: ...

    @property
    def codes(self) -> dict[str, float]:
        """The values' labels, if they have any."""
        return {}

    @property
    def quantity(self) -> str:
        """What curves and means are, in words."""
        return f"rate per unit of {self.exposure}" if self.exposure else QUANTITIES[self.kind]

    def scores(self, values: Array) -> Array:
        """The numbers that are averaged."""
        return values

    def left_out(
        self, posterior: SubjectPosterior, block: Block, raw: Block
    ) -> tuple[Array, Array]:
        """Each row's true latent value given its subject's others, with the log of its exposure.

        The `block` is `raw` on the fit's scale and less the effects, as the posterior took it.
        """
        scale, sited, own = posterior.spec.basis.scale, posterior.block, self.on_scale(raw)
        miss, variance = posterior.leave_one_out()
        mean = sited.value - miss * scale + own.value - block.value + self.recorded(own)[1]
        return mean, np.maximum((variance - sited.added_noise) * scale**2 - self.noise, 0)

    def neighbours(self, raw: Block) -> Array:
        """`around`, for each row as if it were left out."""
        scores, around = self.scores(raw.value), np.full((2, len(raw.time)), np.nan)
        around[0, 1:], around[1, :-1] = np.where(raw.followed, [scores[:-1], scores[1:]], np.nan)
        return around

    def back(self, curve: Array, derivative: int = 0) -> Array:
        return self.expected(curve, 0.0, derivative)

    def takes(self, values: Array) -> Array:
        return np.asarray((self.ends[0] < values) & (values < self.ends[1]))

    def check(self, values: Array) -> None:
        if len(wrong := values[~self.allows(values)]):
            raise SoapError(
                f"{self.variable} has the values {listing([f'{x:g}' for x in np.unique(wrong)])}, "
                f"but family={self.kind!r} takes {self.wanted}. Set any missing-value codes to "
                "NaN, or exclude them with bounds=."
            )


@dataclass(frozen=True, kw_only=True)
class Ordinal(Family):
    """A value has the k-th of the `levels` if its measurement passes k of the `thresholds`."""

    name: str | None = "probit"
    levels: tuple[float, ...]
    labels: tuple[str, ...] = ()  # one for each level, or none
    thresholds: tuple[float, ...]
    persistence: tuple[float, ...] = ()  # the weights of `features`, if the latent model needs them

    kind: ClassVar[str] = "ordinal"
    measures: ClassVar[tuple[str, ...]] = "difference", "ratio", "odds_ratio"

    @property
    def ends(self) -> tuple[float, float]:
        low, high = self.scores(self.outcomes[[0, -1]])
        return float(low), float(high)

    @property
    def outcomes(self) -> Array:
        return np.array(self.levels)

    @property
    def wanted(self) -> str:
        return f"only {listing([f'{x:g}' for x in self.levels], 8)}"

    @property
    def codes(self) -> dict[str, float]:
        return dict(zip(self.labels, self.levels, strict=False))

    @property
    def steps(self) -> Array:
        return np.diff(self.scores(self.outcomes))

    def allows(self, values: Array) -> Array:
        return np.asarray(self.outcomes[self._places(values)] == values)

    def _places(self, values: Array) -> Array:
        return np.asarray(np.searchsorted(self.levels[:-1], values))

    def on_scale(self, block: Block) -> Block:
        """A row holds the threshold below it, or at the lowest level the one above."""
        places, cuts = self._places(block.value), np.array(self.thresholds)
        columns = {SIDE: np.where(places, np.int8(1), np.int8(-1))}
        if len(cuts) > 1:
            columns[WIDTH] = np.pad(np.diff(cuts), 1)[places]
        return block.with_values(np.append(cuts[0], cuts)[places]).with_columns(**columns)

    def recorded(self, block: Block) -> tuple[Array, Array]:
        places = np.searchsorted(self.thresholds, block.value) + (block.sides > 0)
        return self.scores(self.outcomes)[places], np.zeros(len(places))

    def _sum(self, margins: Iterator[Array], derivative: int) -> Array:
        """Of the steps, each times its probability or a derivative of that."""
        total = np.asarray(0.0 if derivative else self.ends[0])
        for step, z in zip(self.steps.tolist(), margins, strict=True):
            if derivative:
                polynomial = hermite_e.hermeval(-z, np.arange(derivative) == derivative - 1)
                total = total + step / (2 * np.pi) ** 0.5 * polynomial * np.exp(-z * z / 2)
            else:
                total = total + step * special.ndtr(z)
        return total

    def expected(self, curve: Array, variance: Array | float, derivative: int = 0) -> Array:
        unit = (variance + self.noise) ** -0.5
        found = self._sum(((curve - cut) * unit for cut in self.thresholds), derivative)
        return np.asarray(found * unit**derivative) if derivative else found

    def forward(self, values: Array) -> Array:
        curve, linked = _inverse_table(self)
        return np.asarray(np.interp(self.link(values)[0], linked, curve))

    def at_most(self, mean: Array, variance: Array, values: Array) -> Array:
        above = np.append(self.thresholds, np.inf)[self._places(values)]
        return np.asarray(special.ndtr((above - mean) / np.sqrt(variance + self.noise)))

    def probabilities(self, mean: Array, variance: Array, values: Array) -> Array:
        cuts, places = np.array([-np.inf, *self.thresholds, np.inf]), self._places(values)
        low, high = ((cuts[places + k] - mean) / np.sqrt(variance + self.noise) for k in (0, 1))
        sign = np.where(low > 0, -1, 1)  # an upper tail keeps its digits
        return np.asarray(sign * (special.ndtr(sign * high) - special.ndtr(sign * low)))

    def features(self, mean: Array, variance: Array, around: Array) -> Array:
        """(request, level, feature): its log probability; then whether it repeats the value before,
        the one after and both; and the falls and the rises that it would make.
        """
        chances = self.probabilities(mean[:, None], variance[:, None], self.outcomes)
        before, after = self.scores(self.outcomes) - around[:, :, None]
        repeats = before == 0, after == 0, (before == 0) & (after == 0)
        moves = (1.0 * (sign * before < 0) + (sign * after > 0) for sign in (1, -1))
        return np.dstack([np.log(chances + 1e-12), *repeats, *moves])

    def forecast(self, mean: Array, variance: Array, around: Array, values: Array) -> Array:
        if not self.persistence:
            return super().forecast(mean, variance, around, values)
        found = special.softmax(self.features(mean, variance, around) @ self.persistence, axis=1)
        return np.asarray(found[:, self._places(values)])

    def bounds(self, mean: Array, variance: Array, around: Array, shares: Sequence[float]) -> Array:
        chances, scores = (
            self.forecast(mean, variance, around, self.outcomes),
            self.scores(self.outcomes),
        )
        places = ((chances.cumsum(axis=1)[:, :-1] < share).sum(axis=1) for share in shares)
        return np.column_stack([chances @ scores, *(scores[each] for each in places)])

    def margins(self, linear: Array, total: Array) -> Iterator[Array]:
        """By how many standard deviations a population's latent mean passes each threshold."""
        unit, cuts = total**-0.5, self.thresholds
        linear = np.clip(linear, cuts[0] * unit - TAIL, cuts[-1] * unit + TAIL)
        return (linear - cut * unit for cut in cuts)

    def population(self, linear: Array, total: Array) -> tuple[Array, Array]:
        margins = list(self.margins(linear, total))
        return self._sum(iter(margins), 0), self._sum(iter(margins), 1)

    def to_marginal(self, total: Array) -> tuple[Array, Array]:
        return total**-0.5, 0 * total

    def spread(self, linear: Array, total: Array) -> tuple[Array, Array, Array]:
        margins, steps = np.column_stack(list(self.margins(linear, total))), self.steps
        passed = special.ndtr(margins)
        short = (1 - passed) * steps
        return (passed * (2 * short.cumsum(axis=1) - short)) @ steps, margins, steps

    def link(self, mean: Array) -> tuple[Array, Array]:
        low, high = self.ends
        above, below = (np.maximum(x, 1e-300) for x in (np.asarray(mean, float) - low, high - mean))
        return np.log(above) - np.log(below), 1 / above + 1 / below

    def unlink(self, linked: Array) -> Array:
        return np.asarray(self.ends[0] + np.ptp(self.ends) * special.expit(linked))


@cache
def _inverse_table(family: Ordinal) -> tuple[Array, Array]:
    reach = 7 * family.noise**0.5
    curve = np.linspace(family.thresholds[0] - reach, family.thresholds[-1] + reach, 4001)
    return curve, family.link(family.back(curve))[0]


@dataclass(frozen=True, kw_only=True)
class Binary(Ordinal):
    """The second level is the event, whatever its code."""

    levels: tuple[float, ...] = (0.0, 1.0)
    thresholds: tuple[float, ...] = (0.0,)

    kind: ClassVar[str] = "binary"

    def scores(self, values: Array) -> Array:
        return np.asarray(1.0 * (values == self.levels[1]))

    def _places(self, values: Array) -> Array:
        return np.asarray(values == self.levels[1], np.intp)


@dataclass(frozen=True, kw_only=True)
class Count(Family):
    """Poisson, with the exposure times the exponential of the measurement as its mean."""

    name: str | None = "log rate"
    largest: float = 0.0  # in the fitted cohort
    smearing: float = 0.0  # the log of the factor by which counts exceed their lognormal means
    ceiling: float | None = None  # of log rates, where the lognormal upper tail is far too long

    kind: ClassVar[str] = "count"
    measures: ClassVar[tuple[str, ...]] = "ratio", "difference"

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0, np.inf

    @property
    def outcomes(self) -> Array:
        return np.arange(min(2 * self.largest + 10, 9999) + 1)

    @property
    def wanted(self) -> str:
        return "whole numbers from 0 up"

    def allows(self, values: Array) -> Array:
        return np.asarray((values >= 0) & (values < LARGEST_COUNT) & (values == np.floor(values)))

    def on_scale(self, block: Block) -> Block:
        """A row holds its log rate with half an event added, from which latents are measured."""
        columns, counts = dict(block.columns), np.abs(block.value)
        value = np.log((counts + 0.5) / columns.pop(EXPOSURE, 1.0))
        columns |= {SIDE: np.ones(len(value), np.int8), COUNT: counts}
        return replace(block, value=value, columns=columns)

    def recorded(self, block: Block) -> tuple[Array, Array]:
        return block.events, np.log(block.events + 0.5) - block.value

    def expected(self, curve: Array, variance: Array | float, derivative: int = 0) -> Array:
        linear = curve + (variance + self.noise) / 2 + self.smearing
        if self.ceiling is not None:  # the mean of the lesser of the rate and the ceiling
            root = np.sqrt(variance + self.noise)
            top = np.maximum(self.ceiling, curve + 2 * self.noise**0.5)
            room = (top - curve) / root
            linear = np.logaddexp(
                linear + special.log_ndtr(room - root),
                top + self.smearing + special.log_ndtr(-room),
            )
        return np.asarray(np.exp(np.minimum(linear, 700)))

    def forward(self, values: Array) -> Array:
        return np.asarray(np.log(values) - self.noise / 2 - self.smearing)

    def probabilities(self, mean: Array, variance: Array, values: Array) -> Array:
        from soapxr._kernels.discrete import standard_sites

        parts = np.broadcast_arrays(
            1.0 * values, mean - np.log(values + 0.5), variance + self.noise
        )
        count, centre, total = (each.flatten() for each in parts)
        return np.reshape(
            np.exp(standard_sites(0 * count, count, centre, total)[3]), parts[0].shape
        )

    def at_most(self, mean: Array, variance: Array, values: Array) -> Array:
        """A count is at most y if a gamma variable of shape y + 1 exceeds its mean.

        Quadrature is over whichever of the two has the narrower logarithm.
        """
        nodes, weights = _quadrature()
        shape, deviation = np.maximum(values + 1, 1), np.sqrt(variance + self.noise)
        result, narrow = np.empty(len(mean)), deviation**2 * shape < 1
        rates = np.exp(mean[narrow, None] + deviation[narrow, None] * nodes)
        result[narrow] = special.gammaincc(shape[narrow, None], rates) @ weights
        shapes, places = np.unique(shape[~narrow], return_inverse=True)
        logs = np.log(special.gammaincinv(shapes[:, None], special.ndtr(nodes)))[places]
        errors = (logs - mean[~narrow, None]) / deviation[~narrow, None]
        result[~narrow] = special.ndtr(errors) @ weights
        return np.asarray(result * (values >= 0))

    def bounds(self, mean: Array, variance: Array, around: Array, shares: Sequence[float]) -> Array:
        ends = (self._quantiles(mean, variance, share) for share in shares)
        return np.column_stack([self.expected(mean, variance), *ends])

    def _quantiles(self, mean: Array, variance: Array, share: float) -> Array:
        highest = np.exp(np.minimum(mean + 7 * np.sqrt(variance + self.noise), 34))
        low, high = -np.ones(len(mean)), np.ceil(2 * highest + 40)
        while len(rows := np.flatnonzero(high - low > 1)):
            middle = np.floor(np.sqrt((low[rows] + 2) * (high[rows] + 2)) - 2)
            middle = middle.clip(low[rows] + 1, high[rows] - 1)
            enough = self.at_most(mean[rows], variance[rows], middle) >= share
            high[rows[enough]], low[rows[~enough]] = middle[enough], middle[~enough]
        return np.asarray(high)

    def population(self, linear: Array, total: Array) -> tuple[Array, Array]:
        mean = np.exp(np.clip(linear, -100, 100))
        return mean, mean

    def to_marginal(self, total: Array) -> tuple[Array, Array]:
        return 1 + 0 * total, total / 2

    def spread(self, linear: Array, total: Array) -> tuple[Array, Array, Array]:
        mean = self.population(linear, total)[0]
        return mean + mean**2 * np.expm1(total), np.zeros((0, 0)), np.zeros(0)

    def link(self, mean: Array) -> tuple[Array, Array]:
        return np.log(mean), 1 / mean

    def unlink(self, linked: Array) -> Array:
        return np.asarray(np.exp(np.minimum(linked, 700)))


@cache
def _quadrature() -> tuple[Array, Array]:
    nodes, weights = hermite_e.hermegauss(20)
    return nodes, weights / weights.sum()


FAMILIES: dict[str, type[Family]] = {each.kind: each for each in (Binary, Ordinal, Count)}
