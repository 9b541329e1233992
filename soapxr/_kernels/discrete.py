"""One ordinal value or count, given a normal latent value; and the covariance of several."""

import math
from typing import Any

import numpy as np

from soapxr._kernels.jit import inline, kernel
from soapxr._types import Array

FURTHEST = 30.0  # standard deviations from an interval, beyond which its probability underflows
LEAST_LOST = 1e-12  # of the variance; a site that takes less says nothing
NEGLIGIBLE = 1e-9  # of the density at the mode, where a sum over nodes ends
TERMS = 24  # of Mehler's series; one more term stands for all the later ones
WINDOW, STRIDE = 48, 24  # a long record's rows are conditioned on at least the difference


@inline
def _of_interval(width: float, centre: float, variance: float) -> Any:
    """For a latent value between 0 and `width`: see `moments`."""
    deviation = math.sqrt(variance)
    low, high, sign = -centre / deviation, (width - centre) / deviation, 1.0
    if low + high < 0:  # an upper tail keeps its digits
        low, high, sign = -high, -low, -1.0
    beyond = max(low - FURTHEST, 0.0)
    a, b = low - beyond, high - beyond
    mass = (math.erfc(a * 0.5**0.5) - math.erfc(b * 0.5**0.5)) / 2
    unit = 1 / (mass * (2 * math.pi) ** 0.5)
    first, second = math.exp(-a * a / 2) * unit, math.exp(-b * b / 2) * unit
    step = first - second
    lost = step * step - a * first + b * second
    return sign * (step + beyond) * deviation, lost, math.log(mass) - beyond * (a + beyond / 2)


@inline
def _of_count(count: float, centre: float, variance: float) -> Any:
    """For a Poisson count with the mean (count + 1/2) exp(latent value): see `moments`.

    The trapezoid rule about the mode converges geometrically, however skewed the density is.
    """
    base, mode = count + 0.5, max(centre, 0.0)
    # From above, Newton's steps approach the mode without passing it.
    mode = min(mode, centre + count * variance, math.log1p(mode / (base * variance)))
    rate = base * math.exp(mode)
    for _ in range(60):
        change = (count - rate - (mode - centre) / variance) / (rate + 1 / variance)
        mode += change
        rate = base * math.exp(mode)
        if change * change * (rate + 1 / variance) < 1e-4:
            break
    gap = 0.85 / math.sqrt(rate + 1 / variance + 2.5 * (variance > 0.1))
    slope = count - (mode - centre) / variance
    total, first, second, rates, squares = 1.0, 0.0, 0.0, 0.0, 0.0
    for direction in (-gap, gap):
        x, more, growth = 0.0, 0.0, math.expm1(direction)
        for _ in range(1000):
            x, more = x + direction, more + (rate + more) * growth
            weight = math.exp(x * (slope - x / (2 * variance)) - more)
            total, first, second = total + weight, first + weight * x, second + weight * x * x
            rates, squares = rates + weight * more, squares + weight * more * more
            if not weight > NEGLIGIBLE:
                break
    first, rates = first / total, rates / total
    step, lost = mode - centre + first, 1 - (second / total - first * first) / variance
    if rate * variance < 0.01:  # Stein's identities keep the digits of a weak site
        step = variance * (count - rate - rates)
        lost = variance * (rate + rates - squares / total + rates * rates)
    at_mode = count * (mode + math.log(base)) - rate - math.lgamma(count + 1)
    at_mode -= (mode - centre) ** 2 / (2 * variance)
    return step, lost, at_mode + math.log(total * gap / math.sqrt(2 * math.pi * variance))


@inline
def moments(width: float, count: float, centre: float, variance: float) -> Any:
    """The move of the latent value's mean, the share of its variance lost, and the log probability.

    A row is a count unless that is negative, and else lies in an interval.
    """
    if count < 0:
        return _of_interval(width, centre, variance)
    return _of_count(count, centre, variance)


@inline
def standard_site(width: float, count: float, centre: float, variance: float) -> Any:
    """As `_core.observations.censoring._site`, on the side above."""
    step, lost, log_probability = moments(width, count, centre, variance)
    lost = min(max(lost, LEAST_LOST), 1 - LEAST_LOST)
    place = (centre + step / lost) / math.sqrt(variance)
    return place, lost / (1 - lost), -2 * log_probability - step * step / (variance * lost)


@kernel
def standard_sites(width: Array, count: Array, centre: Array, variance: Array) -> Array:
    """`standard_site` of each row, and then its log probability."""
    result = np.empty((4, len(width)))
    for row in range(len(width)):
        place, ratio, own = standard_site(width[row], count[row], centre[row], variance[row])
        result[0, row], result[1, row], result[2, row] = place, ratio, own
        apart = place - centre[row] / math.sqrt(variance[row])
        result[3, row] = -(own + apart * apart * ratio / (1 + ratio)) / 2
    return result


@inline
def _hermite(margins: Array, steps: Array, variance: float, norms: Array, series: Array) -> None:
    """The coefficients of an ordinal value in the Hermite polynomials of its latent one."""
    for q in range(TERMS):
        series[q] = 0.0
    for k in range(len(steps)):
        z, before = -margins[k], 0.0
        now = steps[k] * math.exp(-z * z / 2) / (2 * math.pi) ** 0.5
        for q in range(TERMS):
            series[q] += now * norms[q]
            now, before = z * now - q * before, now
    for q in range(TERMS):
        variance -= series[q] ** 2
    series[TERMS] = math.sqrt(max(variance, 0.0))


@inline
def _mehler(first: Array, second: Array, rho: float) -> float:
    """The covariance of two values whose latent ones have this correlation, four terms at once."""
    square = rho * rho
    a, b, c, d, power = 0.0, 0.0, 0.0, 0.0, rho
    for q in range(0, TERMS, 4):
        a, b = a + first[q] * second[q] * power, b + first[q + 1] * second[q + 1] * power
        c, d = c + first[q + 2] * second[q + 2] * power, d + first[q + 3] * second[q + 3] * power
        power *= square * square
    return float(
        a + b * rho + (c + d * rho) * square + first[TERMS] * second[TERMS] * power * power
    )


@kernel
def whiten(
    offsets: Array,
    time: Array,
    loadings: Array,
    theta: tuple[float, Array, Array],
    mean: Array,
    shared: Array,
    variance: Array,
    margins: Array,
    steps: Array,
    rows: Array,
) -> Array:
    """Multiply `rows` by the inverse Cholesky factor of the covariance of each subject's values.

    It returns each value's standard deviation given the earlier ones.

    The values have this `mean` and `variance`, and their latent ones the covariance of `loadings`
    and `theta`. Counts have no `steps`. An ordinal value takes each step if its latent value passes
    a threshold, above which the latent mean lies by `margins` (row, step) standard deviations.

    `shared` is a factor on the covariances of counts. It moves the latent correlations of
    ordinal values towards 0 or 1.
    """
    noise, serial, rates = theta
    lower, solved = np.empty((WINDOW, WINDOW)), np.empty((WINDOW, rows.shape[1]))
    recorded, norms = rows.copy(), np.cumprod(np.arange(1.0, TERMS + 1)) ** -0.5
    series, units, decays = np.empty((WINDOW, TERMS + 1)), np.empty(WINDOW), np.ones((WINDOW, 2))
    deviations = np.empty(len(time))
    for i in range(len(offsets) - 1):
        done = offsets[i]
        while done < offsets[i + 1]:
            start = max(done - (WINDOW - STRIDE), offsets[i])
            count = min(WINDOW, offsets[i + 1] - start)
            for j in range(count):
                row, total = start + j, noise + serial[0] + serial[1]
                for m in range(loadings.shape[1]):
                    total += loadings[row, m] ** 2
                units[j] = 1 / math.sqrt(total)
                if len(steps):
                    _hermite(margins[row], steps, variance[row], norms, series[j])
                for term in range(2):
                    if j and serial[term] > 0:
                        decay = math.exp((time[row - 1] - time[row]) * rates[term])
                        for k in range(j):
                            decays[k, term] *= decay
                    decays[j, term] = 1.0
                left = variance[row]
                for m in range(rows.shape[1]):
                    solved[j, m] = recorded[row, m]
                for k in range(j):
                    latent = serial[0] * decays[k, 0] + serial[1] * decays[k, 1]
                    for m in range(loadings.shape[1]):
                        latent += loadings[row, m] * loadings[start + k, m]
                    if len(steps):
                        rho, factor = latent * units[j] * units[k], shared[row]
                        rho = rho * factor if factor <= 1 else 1 - (1 - rho) / factor
                        own = _mehler(series[j], series[k], rho)
                    else:
                        own = mean[row] * mean[start + k] * math.expm1(latent) * shared[row]
                    for m in range(k):
                        own -= lower[j, m] * lower[k, m]
                    lower[j, k] = own = own * lower[k, k]
                    left -= own * own
                    for m in range(rows.shape[1]):
                        solved[j, m] -= own * solved[k, m]
                lower[j, j] = 1 / math.sqrt(max(left, 1e-9 * variance[row]))  # the reciprocal
                for m in range(rows.shape[1]):
                    solved[j, m] *= lower[j, j]
                if row >= done:
                    deviations[row] = 1 / lower[j, j]
                    for m in range(rows.shape[1]):
                        rows[row, m] = solved[j, m]
            done = start + count
    return deviations
