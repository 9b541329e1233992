"""The two moments from which a subject's values are predicted."""

from typing import NamedTuple

from soapxr._types import Array
from soapxr._updates.basis import Basis
from soapxr._updates.estimate import Estimate


class Predictor(NamedTuple):
    """Values are mean + loadings @ z + a short-range residual + noise, with z ~ (0, I)."""

    curves: Array  # (spline, 1 + rank): the mean, then the loadings
    noise: float
    local: float = 0.0  # the short-range residual's variance
    reach: float = 1.0  # the share of the support over which its correlation falls to 1 / e

    @classmethod
    def of(cls, estimate: Estimate) -> "Predictor":
        return cls(estimate.curves, estimate.noise)

    def columns(self, basis: Basis, time: Array, value: Array) -> Array:
        """Per row, the value less the mean curve and then the loadings."""
        columns = basis.evaluate(time, self.curves)
        columns[:, 0] = value / basis.scale - columns[:, 0]
        return columns

    def posteriors(
        self, basis: Basis, offsets: Array, time: Array, value: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Per subject: z, its variance, the squared Mahalanobis distance and the deviance."""
        from soapxr._kernels.kalman import posteriors

        return posteriors(offsets, *self._arguments(basis, time, value))

    def held_out(
        self, basis: Basis, offsets: Array, time: Array, value: Array
    ) -> tuple[Array, Array]:
        """Each row predicted from its subject's other values, and the error's standard deviation.

        Both are in the user's units. A row's own value may be NaN.
        """
        from soapxr._kernels.kalman import held_out

        departure, variance = held_out(offsets, *self._arguments(basis, time, value))
        mean = basis.evaluate(time, self.curves[:, :1])[:, 0]
        return (mean + departure) * basis.scale, variance**0.5 * basis.scale

    def _arguments(
        self, basis: Basis, time: Array, value: Array
    ) -> tuple[Array, Array, float, float, float]:
        columns = self.columns(basis, time, value)
        return basis.position(time), columns, self.local, self.reach, float(self.noise)
