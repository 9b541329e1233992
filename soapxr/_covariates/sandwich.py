"""The bias-reduced sandwich (CR2) and its Satterthwaite degrees of freedom.

The method is that of Bell and McCaffrey (2002). Each unit's residuals are stretched so that the
sandwich is unbiased if the fitted covariance is right.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.optimize import brentq

from soapxr._covariates.scatter import Scatter
from soapxr._covariates.units import Roots
from soapxr._types import Array

# Where the fit leaves under this share of an error's variance in its residual, as in a level with
# one subject, the residual says nothing. The fitted variance is used in its place.
ABSORBED = 0.01
MOST_ABSORBED = 0.25  # of a contrast's variance, where the fitted one cannot stand in
COUPLED = 32  # the units with most weight in a contrast, whose residuals' covariances are exact
FEW_DF, MOST_MATCHED = 12.0, 50.0  # with more, Satterthwaite's are near enough
CELLS = 2**19  # numbers in a product over units that is formed at once
SQUARED_SINES = np.sin((np.arange(24) + 0.5) * np.pi / 48) ** 2


class _Moments(NamedTuple):
    """A variance estimate as a sum of squares of the top units' normal parts, and a rest."""

    covariance: Array
    rest: Array  # its mean
    rest_spread: Array  # half its variance


class Sandwich:
    """Of estimates `bread` @ gradient, where the gradient has the variance `squared` in the model.

    That variance is `trusted` unless there are clusters, whose own effects it leaves out.
    """

    def __init__(
        self, scatter: Scatter, bread: Array, squared: Array, residual_df: float, trusted: bool
    ) -> None:
        root, partner, residuals = scatter.influential
        self.squared, self.residual_df, self.trusted = squared, residual_df, trusted
        # The residuals of units i and j have the covariance P_i Q_j' + Q_i P_j', plus I if i = j.
        # P is the partner, and Q the only matrix that is held with all its coefficients.
        half, (count, errors) = bread @ (squared @ bread) / 2, residuals.shape
        self._bread, self._other = bread, np.empty((count, errors, len(bread)))
        left, axes = np.empty((count, errors)), np.empty((count, errors, errors))
        self.meat, absorbed = scatter.ordinary.copy(), [np.zeros((0, len(bread)))]
        for at in _slices(count, len(bread) * max(errors, root.shared.shape[2])):
            P, R = partner.take(at), root.take(at)
            Q = P.times(half - bread) if root is partner else P.times(half) - R.times(bread)
            own = P.dense() @ Q.swapaxes(1, 2)
            left[at], turn = np.linalg.eigh(np.eye(errors) + own + own.swapaxes(1, 2))
            axes[at], seen = turn.swapaxes(1, 2), left[at] > ABSORBED
            stretched = axes[at] * _stretch(left[at])[:, :, None]
            np.matmul(stretched, Q, out=self._other[at])
            gradients = R.turned(residuals[at, None] @ turn @ stretched).dense()[:, 0]
            self.meat += gradients.T @ gradients
            units, lost = np.nonzero(~seen)
            absorbed.append(R.take(units).turned(axes[at][units, lost, None]).dense()[:, 0])
        self._absorbed, self._stretch = np.vstack(absorbed), _stretch(left)
        self.meat += self._absorbed.T @ self._absorbed
        self._root = root.turned(axes * (left > ABSORBED)[:, :, None])
        self._partner = partner.turned(axes * self._stretch[:, :, None])

    def each_df(self, weights: Array) -> Array:
        """Of each estimate in weights' @ gradient, in two rows.

        The first has Satterthwaite's. In the second, few are matched to the exact distribution.
        """
        (totals, absorbed), loads = self._variances(weights), self._root.times(weights)
        factors = np.stack([np.ones_like(self._stretch), self._stretch**2], axis=1)
        shares, stretched = (factors @ loads**2).transpose(1, 2, 0).copy()
        top = _top(shares)
        loads = loads[top, :, np.arange(len(top))[:, None]]
        moments = self._moments(top, loads[:, :, None], shares, stretched * shares, totals, 1)
        df = np.tile(self._df(moments, totals, absorbed, 1), (2, 1))
        for k in np.flatnonzero((df[0] < FEW_DF) & (totals > 0) & bool(top.size)):
            moved = self._bread @ (self.squared @ weights[:, [k]])
            # With weights, an estimate is correlated with the residuals.
            shared = loads[k] * self._stretch[top[k]]
            shared -= self._partner.take(top[k]).times(moved)[:, :, 0]
            own = _Moments(*(each[k] for each in moments))
            matched = _matched_df(totals[k], (shared * loads[k]).sum(axis=1), own)
            df[1, k] = np.clip(matched, df[0, k], self.residual_df)
        return df

    def joint_df(self, weights: Array) -> float:
        """Satterthwaite's, of the sum of those estimates' variances."""
        total, absorbed = np.sum(self._variances(weights), axis=1, keepdims=True)
        (shares, stretched, squared), count = np.empty((3, 1, len(self._stretch))), weights.shape[1]
        loads = np.zeros((0, self._stretch.shape[1], count))
        for at in _slices(len(self._stretch), count * max(self._root.shared.shape[1:])):
            loads = self._root.take(at).times(weights)
            squares, turned = np.einsum("ijk,ijk->ij", loads, loads), loads.swapaxes(1, 2).copy()
            own = turned @ loads if count < loads.shape[1] else loads @ turned
            shares[0, at] = np.einsum("ij->i", squares)
            stretched[0, at] = np.einsum("ij,ij->i", squares, self._stretch[at] ** 2)
            squared[0, at] = np.einsum("ijk,ijk->i", own, own)
        top, whole = _top(shares), len(loads) == len(self._stretch)
        loads = (loads[top[0]] if whole else self._root.take(top[0]).times(weights)).swapaxes(1, 2)
        if count > loads.shape[2]:  # only loads' loads matters
            loads = np.asarray(np.linalg.qr(loads, mode="r"))
        spreads = squared * stretched / (shares + 1e-300)
        moments = self._moments(top, loads[None], shares, spreads, total, count)
        return float(self._df(moments, total, absorbed, count)[0])

    def _variances(self, weights: Array) -> tuple[Array, Array]:
        """The estimates' under the model, and the parts of those that no residual shows."""
        variances = (self.squared @ weights * weights).sum(axis=0).clip(0)
        return variances, np.square(self._absorbed @ weights).sum(axis=0)

    def _moments(
        self, top: Array, loads: Array, shares: Array, spreads: Array, totals: Array, count: int
    ) -> _Moments:
        """Of several sums of `count` variances. `loads` is (sum, top unit, estimate, error).

        The other units count by their `spreads`, as if they shared their leverage with their like.
        """
        sums, most, width, _ = loads.shape
        size, each, (terms, *parts) = most * width, np.arange(most), self._partner
        Q, shared, rest = (_combined(x, top, loads) for x in (self._other, *parts))
        covariance = np.empty((sums, size, size))
        for k, own in enumerate(Q.reshape(sums, size, len(self.squared))):
            between = Roots(terms[top[k]], shared[k], rest[k]).times(own.T).reshape(size, size)
            covariance[k] = between + between.T
            diagonal = loads[k] @ loads[k].swapaxes(1, 2)
            covariance[k].reshape((most, width) * 2)[each, :, each] = diagonal
        np.put_along_axis(spreads, top, 0, axis=1)
        spread = spreads.sum(axis=1) + (totals - shares.sum(axis=1)) ** 2 / (
            count * self.residual_df
        )
        return _Moments(covariance, totals - np.take_along_axis(shares, top, 1).sum(axis=1), spread)

    def _df(self, moments: _Moments, totals: Array, absorbed: Array, count: int) -> Array:
        """NaN if the data cannot show the variance."""
        spread = moments.rest_spread + np.square(moments.covariance).sum(axis=(1, 2))
        df = np.clip(totals**2 / (spread + 1e-300), 1, count * self.residual_df)
        return np.where(self.trusted or absorbed <= MOST_ABSORBED * totals, df, np.nan)


def _slices(units: int, numbers: int) -> list[slice]:
    """Of units that have so many numbers each."""
    step = max(CELLS // max(numbers, 1), 1)
    return [slice(start, start + step) for start in range(0, units, step)]


def _combined(matrices: Array, top: Array, loads: Array) -> Array:
    """loads @ matrices[top], without that copy of the matrices."""
    (units, errors, columns), (sums, _, width, _) = matrices.shape, loads.shape
    if not columns:
        return loads[..., :0]
    if units <= 4 * COUPLED:  # as for clusters, whose matrices are large
        spread, at = np.zeros((units, sums, width, errors)), (top, np.arange(sums)[:, None])
        spread[at] = loads
        found = spread.reshape(units, sums * width, errors) @ matrices
        return np.asarray(found.reshape(units, sums, width, columns)[at])
    places = np.broadcast_to(top[:, :, None, None] * errors + np.arange(errors), loads.shape)
    picks = loads.ravel(), places.ravel(), np.arange(top.size * width + 1) * errors
    found = sparse.csr_array(picks, (top.size * width, units * errors)) @ matrices.reshape(
        -1, columns
    )
    return np.asarray(found.reshape(*loads.shape[:3], columns))


def _stretch(left: Array) -> Array:
    return np.asarray((left > ABSORBED) / np.sqrt(np.maximum(left, ABSORBED)))


def _top(shares: Array) -> Array:
    """(sum, unit): the places of the COUPLED largest."""
    if shares.shape[1] <= COUPLED:
        return np.asarray(np.indices(shares.shape)[1])
    return np.argpartition(shares, -COUPLED)[:, -COUPLED:]


def _matched_df(total: float, shared: Array, moments: _Moments) -> float:
    """Those of the t distribution that has the same 5% point as the statistic has under the model.

    Satterthwaite's are too few where a few units decide the estimate.
    """
    joint = np.block([[total, shared], [shared[:, None], moments.covariance]]) / total
    values, axes = np.linalg.eigh(joint)
    root = axes * np.sqrt(np.maximum(values, 0))
    estimate, residuals = np.outer(root[0], root[0]), root[1:].T @ root[1:]
    rest = np.maximum(moments.rest / total, 1e-9)
    rest_df = np.clip(moments.rest**2 / (moments.rest_spread + 1e-300), 1, 1e6)

    def excess(log_df: float) -> float:
        """The chance that the estimate passes that 5% point, by Craig's formula, less 5%."""
        cut = special.stdtrit(np.exp(log_df), 0.975) ** 2
        *negative, positive = np.linalg.eigvalsh(estimate - cut * residuals)
        scaled = 1 / (max(positive, 1e-12) * SQUARED_SINES)
        logs = np.log1p(np.outer(np.abs(negative), scaled)).sum(axis=0)
        logs += rest_df * np.log1p(cut * rest / rest_df * scaled)
        return float(np.exp(-logs / 2).mean() - 0.05)

    ends = 0.0, np.log(MOST_MATCHED)
    if excess(ends[0]) >= 0:
        return 1.0
    return MOST_MATCHED if excess(ends[1]) <= 0 else float(np.exp(brentq(excess, *ends, xtol=1e-6)))
