"""The bias-reduced sandwich (CR2) and its Satterthwaite degrees of freedom.

The method is that of Bell and McCaffrey (2002). Each unit's residuals are stretched so that the
sandwich is unbiased if the fitted covariance is right.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq

from soapxr._covariates.scatter import Scatter
from soapxr._types import Array

# Where the fit leaves under this share of an error's variance in its residual, as in a level with
# one subject, the residual says nothing. The fitted variance is used in its place.
ABSORBED = 0.01
MOST_ABSORBED = 0.25  # of a contrast's variance, where the fitted one cannot stand in
COUPLED = 32  # the units with most weight in a contrast, whose residuals' covariances are exact
FEW_DF, MOST_MATCHED = 12.0, 50.0  # with more, Satterthwaite's are near enough
SQUARED_SINES = np.sin((np.arange(24) + 0.5) * np.pi / 48) ** 2


class _Moments(NamedTuple):
    """A variance estimate as a sum of squares of the top units' normal parts, and a rest."""

    top: Array
    loads: Array
    covariance: Array
    rest: float  # its mean
    rest_spread: float  # half its variance


class Sandwich:
    """Of estimates `bread` @ gradient, where the gradient has the variance `squared` in the model.

    That variance is `trusted` unless there are clusters, whose own effects it leaves out.
    """

    def __init__(
        self, scatter: Scatter, bread: Array, squared: Array, residual_df: float, trusted: bool
    ) -> None:
        root, partner, residuals = scatter.influential
        self.squared, self.residual_df, self.trusted = squared, residual_df, trusted
        # The residuals of units i and j have the covariance P_i' Q_j + Q_i' P_j, plus I if i = j.
        other = bread @ (squared @ (bread @ partner) / 2 - root)
        own = partner.swapaxes(1, 2) @ other
        left, axes = np.linalg.eigh(np.eye(root.shape[2]) + own + own.swapaxes(1, 2))
        self._root, self._bread, seen = root @ axes, bread, left > ABSORBED
        self._stretch = stretch = seen / np.sqrt(np.maximum(left, ABSORBED))
        self._partner, self._other = (each @ axes * stretch[:, None] for each in (partner, other))
        residuals = np.einsum("ijk,ij->ik", axes, residuals) * stretch
        gradients = np.einsum("ijk,ik->ij", self._root, residuals)
        absorbed = self._root.swapaxes(1, 2)[~seen]
        self.meat = scatter.ordinary + gradients.T @ gradients + absorbed.T @ absorbed

    def each_df(self, weights: Array) -> Array:
        """Of each estimate in weights' @ gradient, matched to its exact distribution if few."""
        (loads, variances), result = self._loads(weights), []
        for k, total in enumerate(variances):
            df, moments = self._moments(loads[:, :, [k]], total, 1)
            if df < FEW_DF and len(moments.top) and total > 0:
                own = moments.loads[:, :, 0]
                moved = self._bread @ (self.squared @ weights[:, k])
                # With weights, an estimate is correlated with the residuals.
                shared = (own**2 * self._stretch[moments.top]).sum(axis=1)
                shared -= (moved @ self._partner[moments.top] * own).sum(axis=1)
                df = float(np.clip(_matched_df(total, shared, moments), df, self.residual_df))
            result.append(df)
        return np.array(result)

    def joint_df(self, weights: Array) -> float:
        """Satterthwaite's, of the sum of those estimates' variances."""
        loads, variances = self._loads(weights)
        if loads.shape[2] > loads.shape[1]:  # only loads @ loads' matters
            loads = np.asarray(np.linalg.qr(loads.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
        return self._moments(loads, variances.sum(), len(variances))[0]

    def _loads(self, weights: Array) -> tuple[Array, Array]:
        """(unit, error, estimate), and the estimates' variances under the model."""
        variances = (self.squared @ weights * weights).sum(axis=0).clip(0)
        return self._root.swapaxes(1, 2) @ weights, variances

    def _moments(self, loads: Array, total: float, count: int) -> tuple[float, _Moments]:
        """The degrees of freedom are NaN if the data cannot show the variance."""
        seen = self._stretch > 0
        squares = np.square(loads).sum(axis=2)
        absorbed, squares, loads = squares[~seen].sum(), squares * seen, loads * seen[:, :, None]
        shares, own = squares.sum(axis=1), loads.swapaxes(1, 2) @ loads
        order = np.argsort(-shares, kind="stable")
        top, rest = order[:COUPLED], order[COUPLED:]
        size, units = len(top) * loads.shape[2], np.arange(len(top))
        P, Q = (
            (each[top] @ loads[top]).swapaxes(0, 1).reshape(len(self.squared), size)
            for each in (self._partner, self._other)
        )
        covariance = (between := P.T @ Q) + between.T
        covariance.reshape((len(top), loads.shape[2]) * 2)[units, :, units] = own[top]
        # The others count as if they shared their leverage with units like themselves.
        coupling = (squares * self._stretch**2).sum(axis=1)[rest] / (shares[rest] + 1e-300)
        spread = np.square(own[rest]).sum(axis=(1, 2)) @ coupling
        spread += (total - shares.sum()) ** 2 / (count * self.residual_df)
        df = total**2 / (spread + np.square(covariance).sum() + 1e-300)
        df = np.clip(df, 1, count * self.residual_df)
        if not self.trusted and absorbed > MOST_ABSORBED * total:
            df = np.nan
        return float(df), _Moments(top, loads[top], covariance, total - shares[top].sum(), spread)


def _matched_df(total: float, shared: Array, moments: _Moments) -> float:
    """Those of the t distribution that has the same 5% point as the statistic has under the model.

    Satterthwaite's are too few where a few units decide the estimate.
    """
    joint = np.block([[total, shared], [shared[:, None], moments.covariance]]) / total
    values, axes = np.linalg.eigh(joint)
    root = axes * np.sqrt(np.maximum(values, 0))
    estimate, residuals = np.outer(root[0], root[0]), root[1:].T @ root[1:]
    rest = max(moments.rest / total, 1e-9)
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
