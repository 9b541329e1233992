"""Random paths of the errors of one variable's curves, for draws and simultaneous bands."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
from scipy import special

from soapxr._prediction.bands import fitting_share, from_fitting, hidden_covariance
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._types import Array

PATHS = 2048  # behind a simultaneous band
# Where the fit's error and the jumps are under this share of the variance at every time, their own
# correlation is ignored. That moves a band by far less than the simulation's error does.
NEGLIGIBLE = 0.01
SOBOL_DIMENSIONS = 1000
CELLS = 2**21  # of loadings at once
CACHED = 2**19  # of paths at once


class ErrorPaths:
    """At the distinct times in order, and in the fit's units."""

    def __init__(self, curves: CurvePosterior, times: Array) -> None:
        from soapxr._kernels.dense import lower_roots

        self.curves, posterior = curves, curves.posterior
        self.at, self.firsts, self.places = np.unique(times, return_index=True, return_inverse=True)
        self.root = lower_roots(posterior.variance)
        self.loadings = self.root.swapaxes(1, 2) @ posterior.unexplained_on(self.at)

    @cached_property
    def steps(self) -> Array:
        if not self.curves.fitted.estimate.residual.n_serial:
            return np.zeros((self.curves.n_subjects, len(self.at), 7))
        return self.curves.posterior.backward_steps(self.at)

    def drawn(self, keys: Array, count: int) -> tuple[Array, Array]:
        """The errors (subject, draw, time) at the times as given, and those of z."""
        from soapxr._kernels.paths import draw_paths

        steps = self.steps if self.curves.fitted.estimate.residual.n_serial else self.steps[:, :0]
        paths, normals = draw_paths(keys, count, self.loadings, steps)
        if not np.array_equal(self.places, np.arange(len(self.at))):
            paths = paths[:, :, self.places]
        return paths, normals @ self.root.swapaxes(1, 2)

    def stretches(
        self, splines: Array, variance: Array, added: Array, width: Array, gap: Array, level: float
    ) -> Array:
        """(subject, 1): the `level` quantile of the largest |gap + width * error|, and at least 1.

        The error is standardised. On the fit's scale, it has the `variance` of the true value, that
        `added` by the fit's error and by jumps, and that hidden in the noise. A time with a NaN
        plays no part.
        """
        from soapxr._kernels.paths import worst_misses

        firsts = self.firsts.copy()
        # Times beyond the domain share its end, and may have a NaN where the end itself has none.
        used = np.flatnonzero(np.isfinite(splines[:, 0]))
        firsts[self.places[used]] = used
        variance, added, width, gap = (each[:, firsts] for each in (variance, added, width, gap))
        (unit, notable), numbers = self._units(variance, added, width), self._numbers(splines)
        result, rank = np.ones((len(unit), 1)), min(int(level * (PATHS + 1)), PATHS - 1)
        for subjects, loadings in self._all_loadings(splines[firsts], variance, notable):
            parts = loadings.swapaxes(1, 2), self.steps[subjects], unit[subjects], gap[subjects]
            arguments = *(each.astype(np.float32, "C") for each in parts), *numbers
            worst = worst_misses(*arguments)
            (worst := worst.reshape(-1, PATHS)).partition(rank)
            result[subjects, 0] = np.maximum(worst[:, rank], 1) ** 0.5
        return result

    def paths(
        self, centre: Array, count: int, splines: Array, variance: Array, added: Array, width: Array
    ) -> Iterator[tuple[Array, Array]]:
        """A few subjects at a time, and centre + width * error as (subject, time, path).

        The times must be distinct and in order. The errors are those of `stretches`.
        """
        from soapxr._kernels.paths import shared_paths

        unit, notable = self._units(variance, added, width)
        step = max(CACHED // (count * len(self.at)), 1)
        # With their mirror images, since every subject shares any error in their centre.
        halves = self._numbers(splines, count // 2)
        numbers = [np.concatenate([each, -each]) for each in halves]
        level = np.nan_to_num(centre.mean(axis=1, keepdims=True))
        # Single precision holds a curve's variation, but not that beside a vast offset.
        exact = (abs(level) > 1e4 * width.min(axis=1, keepdims=True)).any()
        centre = centre - exact * level
        for subjects, loadings in self._all_loadings(splines, variance, notable):
            subjects = np.arange(len(unit))[subjects]
            parts = loadings.swapaxes(1, 2), self.steps[subjects], unit[subjects], centre[subjects]
            arrays = [each.astype(np.float32, "C") for each in parts]
            for own in (slice(low, low + step) for low in range(0, len(subjects), step)):
                paths = shared_paths(*(each[own] for each in arrays), *numbers)
                yield subjects[own], paths + level[subjects[own], None] if exact else paths

    def variances(
        self, weights: Array, splines: Array, variance: Array, added: Array, width: Array
    ) -> Array:
        """(subject, sum): of the `paths`, added up with weights (sum, time)."""
        from soapxr._kernels.paths import chain_variances

        (unit, notable), fitted = self._units(variance, added, width), self.curves.fitted
        weights, result = weights * unit[:, None], np.zeros((len(unit), len(weights)))
        if fitted.estimate.residual.n_serial:
            result += chain_variances(self.steps, weights)
        if fitted.calibration.hidden[0]:
            hidden = hidden_covariance(fitted, self.at[:, None] - self.at) / fitted.basis.scale**2
            result += np.einsum("ikt,ikt->ik", np.tensordot(weights, hidden, 1), weights)
        for subjects, loadings in self._all_loadings(splines, variance, notable):
            result[subjects] += np.square(weights[subjects] @ loadings.swapaxes(1, 2)).sum(axis=2)
        return result

    def _units(self, variance: Array, added: Array, width: Array) -> tuple[Array, Array]:
        """What turns a path into an error of that width; and whose `added` variance is notable."""
        fitted = self.curves.fitted
        notable = np.asarray((added > NEGLIGIBLE * variance).any(axis=1))
        total = variance + hidden_covariance(fitted, np.zeros(1)) + added * notable[:, None]
        return width * fitted.basis.scale / np.sqrt(total + 1e-300), notable

    def _numbers(self, splines: Array, count: int = PATHS) -> tuple[Array, Array]:
        fitted, rank = self.curves.fitted, self.curves.z.shape[1]
        hidden = hidden_covariance(fitted, np.append(np.diff(self.at), 0)) / fitted.basis.scale**2
        return _shared_numbers(rank, rank + 1 + splines.shape[1], tuple(hidden), count)

    def _all_loadings(
        self, splines: Array, variance: Array, notable: Array
    ) -> Iterator[tuple[Array, Array]]:
        """Some subjects and their loadings: with those of jumps and of fitting, if `notable`."""
        from soapxr._kernels.dense import lower_roots

        yield ~notable, self.loadings[~notable]
        curves, size, places = self.curves, splines.shape[1], np.flatnonzero(notable)
        jumps = curves.jump_effect_on(self.at).within[:, None] if len(places) else np.zeros(0)
        for low in range(0, len(places), step := max(CELLS // (size * (size + len(self.at))), 1)):
            subjects = places[low : low + step]
            fitting = lower_roots(from_fitting(curves, subjects)).swapaxes(1, 2) @ splines.T
            fitting *= fitting_share(curves, variance[subjects, None])
            added = np.hstack([jumps[subjects], fitting]) / curves.fitted.basis.scale
            yield subjects, np.hstack([self.loadings[subjects], np.nan_to_num(added)])


@lru_cache(2)
def _shared_numbers(
    rank: int, columns: int, hidden: tuple[float, ...], count: int
) -> tuple[Array, Array]:
    """The same for every subject and every call, so that no result depends on chunks or on luck.

    `hidden` has each time's covariance with the next, and last the variance.
    """
    from soapxr._kernels.paths import BATCH

    series_size, variance = 3 * len(hidden), hidden[-1]
    numbers = _quasi_normal(columns + series_size, count)
    numbers = numbers.reshape(count // BATCH, BATCH, -1).swapaxes(1, 2)
    # The earlier dimensions are spread best, so the scores and the serial terms get them.
    normals = np.delete(numbers, np.s_[rank : rank + series_size], axis=1).astype(np.float32, "C")
    series = numbers[:, rank : rank + series_size].reshape(len(numbers), -1, 3, BATCH)
    series = series.astype(np.float32, "C")
    path = series[:, :, 2]
    path *= variance**0.5
    for t in range(len(hidden) - 2, -1, -1) if variance else ():
        kept = hidden[t] / variance
        path[:, t] = kept * path[:, t + 1] + (1 - kept**2) ** 0.5 * path[:, t]
    return normals, series


@lru_cache(8)
def _quasi_normal(dimensions: int, count: int) -> Array:
    """(path, dimension): Sobol points with a random digital shift, and random ones beyond those."""
    from scipy.stats import qmc

    rng, even = np.random.default_rng(0), min(dimensions, SOBOL_DIMENSIONS)
    cells = (qmc.Sobol(even, scramble=False).random(count) * PATHS).astype(np.int64)
    points = ((cells ^ rng.integers(PATHS, size=even)) + 0.5) / PATHS
    rest = rng.standard_normal((count, dimensions - even), np.float32)
    return np.hstack([special.ndtri(points), rest], dtype=np.float32)
