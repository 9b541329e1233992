"""How subjects' noise is spread, and the shape of their scores' distribution, from the sample."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize, special

from soapxr._core.checks import Check
from soapxr._core.own_variances import (
    FACTORS,
    NORMAL_DF,
    Individuals,
    Mixture,
    NoiseDistribution,
    noise_likelihoods,
    noise_logs,
    tilted,
)
from soapxr._core.posterior import SubjectPosterior
from soapxr._types import Array

UNEQUAL_NOISE = (
    4.0  # the deviance that unequal noise must save: about the 2% point under equal noise
)
# What grows with a subject's noise: whether its serial terms do, and the power for its scores.
KINDS = (False, 0.0), (True, 0.0), (True, 1.0)
EM_STEPS, PRIOR_SUBJECTS = 25, 10  # the second is the weight that the smooth distribution keeps
WIDE = 0.005  # the share of that which is spread over all factors
DIRECTIONS = 32  # that are searched for each loading, beyond the first
MOST_MIXTURES, FEWEST = 2, 50  # in one cell; and the subjects that it needs
SIGNIFICANCE = 0.01
LEAST_GAIN = 0.004  # of deviance for each subject
# One part stays wide and in the longer tail, whose end a sample cannot show. A subject beyond all
# those seen would otherwise be drawn back to them, or be put in another direction's tail.
SPARE_WEIGHT, SPARE_MEAN, SPARE_VARIANCE = 0.01, 2.0, 4.0
# The parts' logits, means and log variances: at the start, and their priors' means and deviations.
START = np.array([[1.0, 0.5, -0.5], [-0.4, 0, 1.5], [-1.5, -0.5, 0]])
PRIOR_MEAN, PRIOR_SD = np.array([[0], [0], [-0.7]]), np.array([[2], [3], [1.5]])
REACH = 10  # of those deviations; a line search that goes further overflows


def individuals_of(
    posterior: SubjectPosterior, error: Callable[[Individuals], float] | None
) -> tuple[Individuals, NoiseDistribution, list[Check]]:
    """Also the distribution of whole residuals' variances.

    Subjects' curves leave the best linear ones only if that lowers the held-out `error`.
    """
    whole, saved, spread = _noise_distribution(*posterior.squares_of(True))
    linear = likeliest = Individuals()
    if whole.df < NORMAL_DF:
        kinds = [kind for kind in KINDS if kind[0] or posterior.spec.residual.n_serial]
        ranked = sorted((_own_noise(posterior, whole, *kind) for kind in kinds), key=lambda x: x[1])
        likeliest = ranked[0][0]
        linear = next(each for each, _ in ranked if each.serial_too)._replace(follows=False)
    mixtures, p_value, size = _mixtures(likeliest.refined(posterior), error is not None)
    tried = [linear, *[likeliest] * (likeliest.noise is not None and likeliest.power < 1)]
    tried += [likeliest._replace(mixtures=mixtures)] * bool(mixtures)
    found = min(tried, key=error) if error and len(tried) > 1 else linear
    action = "none" if found.noise is None else "gave each subject its own noise"
    checks = [Check("equal_noise", "", spread, float(special.ndtr(-(saved**0.5))), action)]
    if np.isfinite(p_value):
        action = "gave the scores a mixture of normal distributions" if found.mixtures else "none"
        checks.append(Check("normal_scores", "", size, p_value, action))
    return found, whole, checks


def _noise_distribution(squares: Array, count: Array) -> tuple[NoiseDistribution, float, float]:
    """From subjects' residual squares and degrees of freedom.

    Also the deviance that it saves, and the ratio of the 90th to the 10th centile of the deviation.
    """
    squares, count = squares[count > 0.5], count[count > 0.5]
    if len(count) < 10 or squares.sum() < 1e-3 * count.sum():
        return NoiseDistribution(), 0.0, 1.0
    df, scale = (
        np.array([[1e4, 30, 15, 8, 5, 3, 2]]).T,
        np.full((7, 1), squares.sum() / count.sum()),
    )
    for _ in range(30):  # Newton's method in the log of the scale
        shares = squares / (df * scale + squares)
        slope, bend = (((df + count) * x).sum(axis=1) for x in (shares, shares - shares**2))
        scale *= np.exp(step := np.clip((slope - count.sum()) / bend, -1, 1))[:, None]
        if abs(step).max() < 1e-4:
            break
    deviances = (df + count) * np.log1p(squares / scale / df) + count * np.log(scale * df)
    deviances -= 2 * (special.gammaln((df + count) / 2) - special.gammaln(df / 2))
    saved = deviances[0].sum() - deviances.sum(axis=1)
    best = NoiseDistribution(float(df[saved.argmax(), 0]), float(scale[saved.argmax(), 0]))
    spread = float(np.divide(*special.chdtri(best.df, [0.1, 0.9])) ** 0.5)
    return best if saved.max() > UNEQUAL_NOISE else NoiseDistribution(), max(saved.max(), 0), spread


def _own_noise(
    posterior: SubjectPosterior, start: NoiseDistribution, serial_too: bool, power: float
) -> tuple[Individuals, float]:
    """The shares of the factors, by smoothed EM from that distribution; and the deviance."""
    ratios = start.scale / FACTORS
    prior = special.softmax(start.df / 2 * (np.log(ratios) - ratios))
    found = Individuals(prior := (1 - WIDE) * prior + WIDE / len(prior), serial_too, power, True)
    own, weights = found.refined(posterior), posterior.block.weights
    squares, count = own.squares_of(serial_too, power)
    likelihoods, shares = noise_likelihoods(squares, count), prior
    for _ in range(EM_STEPS):
        totals = shares * (likelihoods @ (weights / weights.mean() / (shares @ likelihoods)))
        shares = np.convolve(totals, [0.02, 0.96, 0.02], "same") + PRIOR_SUBJECTS * prior
        shares /= shares.sum()
    # Each subject's likelihood at its own noise, carried to the others by those chi-squared ones.
    at_own = count * np.log(own.own_noise) + squares / own.own_noise
    mixed = -2 * (np.log(shares @ likelihoods) + noise_logs(squares, count).max(axis=0))
    return found._replace(noise=shares), float(
        weights @ (own.log_determinant + own.distance + mixed - at_own)
    )


def _mixtures(posterior: SubjectPosterior, fits: bool) -> tuple[tuple[Mixture, ...], float, float]:
    """Along the directions that are least normal. Also a p value, and the largest misfit."""
    own, weights = posterior.variances, posterior.block.weights
    found, p_values, sizes = [], [], [0.0]
    for cell, root in enumerate(own.roots):
        if len(members := np.flatnonzero(own.cells == cell)) < FEWEST:
            continue
        lift, w = np.linalg.inv(root), weights[members] / weights[members].mean()
        z, covariance = posterior.z[members] @ lift.T, lift @ posterior.variance[members] @ lift.T
        if posterior.own_spread is not None:
            units = np.sqrt(posterior.own_spread[members, None])
            z, covariance = z / units, covariance / units[:, :, None] ** 2
        level = SIGNIFICANCE / len(own.roots) if fits else -1
        mixtures, p_value, size = mixtures_of(z, covariance, w, MOST_MIXTURES, level)
        found += [each._replace(cell=cell, direction=each.direction @ lift) for each in mixtures]
        p_values.append(p_value)
        sizes.append(size)
    return tuple(found), min(min(p_values, default=np.nan) * len(p_values), 1), max(sizes)


def mixtures_of(
    z: Array, covariance: Array, weights: Array, most: int, level: float = SIGNIFICANCE
) -> tuple[list[Mixture], float, float]:
    """From posteriors under a standard normal prior. Also a p value, and the largest misfit.

    A negative weight marks a likelihood that divides a subject's own.
    """
    free, own = np.eye(z.shape[1]), weights[weights >= 0]
    found, p_values, sizes = [], [], []
    for _ in range(min(most, len(free))):
        left = z @ free, free.T @ covariance @ free
        start, p_value, size = _least_normal(*left, weights)
        p_values.append(p_value)
        sizes.append(size)
        if p_value > level:
            break
        mixture, saved = _fitted(*left, weights, start)
        if saved < max(2 * (len(start) + 4) * np.mean(own**2), LEAST_GAIN * len(own)):
            break
        found.append(mixture._replace(direction=free @ mixture.direction))
        z, covariance = tilted(found[-1:], z, covariance, np.ones(len(z)))
        free = free @ np.linalg.svd(mixture.direction[:, None])[0][:, 1:]
    return found, p_values[0], max(sizes)


@cache
def _directions(rank: int) -> Array:
    drawn = np.random.default_rng(0).normal(size=(DIRECTIONS * min(rank - 1, 3), rank))
    return np.vstack([np.eye(rank), drawn / np.linalg.norm(drawn, axis=1, keepdims=True)])


def _least_normal(z: Array, covariance: Array, weights: Array) -> tuple[Array, float, float]:
    """By the score tests of skewness and kurtosis, pointing to the longer tail.

    Also a p value, and the larger of the skewness and half the excess kurtosis, shrunk toward 0.
    """
    directions, count = _directions(z.shape[1]), len(z)
    pairs = (directions[:, :, None] * directions[:, None]).reshape(len(directions), -1)
    s, w = z @ directions.T, np.maximum(1 - covariance.reshape(count, -1) @ pairs.T, 1e-9)
    s -= w * (weights @ s / (weights @ w))
    squares, cubes = s * s, w * w * w
    skew = weights @ (s * (squares - 3 * w)) / np.sqrt(6 * weights**2 @ cubes)
    peak = (
        weights @ (squares * (squares - 6 * w) + 3 * w * w) / np.sqrt(24 * weights**2 @ (cubes * w))
    )
    statistics = (skew**2 + peak**2) * (weights @ w > 10)
    best = int(statistics.argmax())
    p_value = min(float(np.exp(-statistics[best] / 2)) * z.shape[1] ** 2, 1)
    known = (weights @ cubes[:, best]) / 6, weights @ (cubes * w)[:, best] / 6
    size = max(abs(np.array([skew[best], peak[best]])) * np.sqrt(known) / np.add(known, 1))
    return directions[best] * (1 if skew[best] > 0 else -1), p_value, float(size)


def _mixture(vector: Array) -> Mixture:
    (logits, means, logs), direction = vector[: START.size].reshape(3, -1), vector[START.size :]
    weights = np.append(special.softmax(logits) * (1 - SPARE_WEIGHT), SPARE_WEIGHT)
    parts = weights, np.append(means, SPARE_MEAN), np.append(np.exp(logs), SPARE_VARIANCE)
    return Mixture(0, direction / np.linalg.norm(direction), *parts)


def _fitted(z: Array, covariance: Array, weights: Array, start: Array) -> tuple[Mixture, float]:
    """By penalised likelihood, and the deviance that it saves."""
    flat, total = covariance.reshape(-1, len(start)), abs(weights).sum()

    def loss(vector: Array) -> tuple[float, Array]:
        mixture, off = (
            _mixture(vector),
            (vector[: START.size].reshape(3, -1) - PRIOR_MEAN) / PRIOR_SD,
        )
        direction, gain = mixture.direction, (flat @ mixture.direction).reshape(z.shape)
        mean, variance = z @ direction, np.clip(gain @ direction, 1e-9, 1)
        logs, means, variances = mixture.parts(mean, variance)
        shares = np.exp(logs - (top := logs.max(axis=0)))
        likelihood = weights @ (top + np.log(ratio := shares.sum(axis=0)))
        shares *= weights / ratio
        apart, spread = means - mixture.means[:, None], mixture.variances[:, None]
        counts = shares.sum(axis=1)[:-1]
        parts = [
            counts - counts.sum() * mixture.weights[:-1] / (1 - SPARE_WEIGHT),
            (shares * apart / spread).sum(axis=1)[:-1],
            (shares * ((apart**2 + variances) / spread - 1)).sum(axis=1)[:-1] / 2,
        ]
        on_mean = (shares * (means - mean)).sum(axis=0) / variance
        on_variance = (shares * ((means - mean) ** 2 + variances - variance)).sum(
            axis=0
        ) / variance**2
        turn = on_mean @ z + on_variance @ gain
        turn = (turn - direction * (direction @ turn)) / np.linalg.norm(vector[START.size :])
        gradient = np.append(parts - off / PRIOR_SD, turn)
        return float(np.square(off).sum() / 2 - likelihood) / total, -gradient / total

    options = {"maxfun": 40, "ftol": 0.1 / total}
    reach = np.append(np.broadcast_to(REACH * PRIOR_SD, START.shape), np.full(len(start), np.inf))
    found = optimize.minimize(
        loss,
        np.append(START, start),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(-reach, reach),
        options=options,
    )
    return _mixture(found.x), -2 * found.fun * total
