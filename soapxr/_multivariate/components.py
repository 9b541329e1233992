"""A joint model's components: the principal ones of all variables' scores."""

from functools import cached_property

import numpy as np
from scipy import linalg

from soapxr._core.algebra import principal_axes
from soapxr._core.quadrature import Cells
from soapxr._core.state_space import rates_of
from soapxr._estimation.fitted import VariableFit
from soapxr._formats import legacy
from soapxr._multivariate.model import MultivariateModel
from soapxr._types import Array


class MultivariateComponents:
    """Each variable is first divided by the standard deviation of its values."""

    def __init__(self, joint: MultivariateModel) -> None:
        self.joint, self.fits = joint, joint.fits
        self.owners = np.repeat(range(len(self.fits)), [f.reported.rank for f in self.fits])

    def axes(self, centred: bool) -> tuple[Array, Array, Array]:
        """The components in the variables' own; their deviations; what standardises a score."""
        sizes, mean = self._sizes[self.owners], np.concatenate([f.centre for f in self.fits])
        mixing = sizes[:, None] * np.column_stack([mean * (not centred), self._factor])
        axes, deviations = (legacy.principal_axes if self.joint.is_old else principal_axes)(mixing)
        return (
            axes * np.sign(axes[np.abs(axes).argmax(axis=0), range(len(axes))]),
            deviations,
            sizes,
        )

    @property
    def variance_left(self) -> float:
        """Of the standardised true curves, by the components."""
        return float(self._sizes**2 @ [f.variance_left for f in self.fits])

    @cached_property
    def _sizes(self) -> Array:
        return np.array([(f.basis.length / _variance(f)) ** 0.5 for f in self.fits])

    @cached_property
    def _factor(self) -> Array:
        """Of the covariance of all variables' own scores, side by side."""
        if self.joint.is_old:
            return legacy.score_factor(self.joint)
        fits, states, owners = self.fits, self.joint.states, self.owners
        latents = [f.projection @ H for f, H in zip(fits, states.shapes, strict=True)]
        on_latents = linalg.block_diag(*latents)
        cells = Cells([f.basis for f in fits], fits[0].domain)
        weights = np.hstack([cells.integrals(f.basis, f.reported.components) for f in fits])
        later, by_term = np.zeros((len(owners),) * 2), states.by_term
        for v, spec in enumerate(states.specs):
            for k, rate in enumerate(rates_of(spec)):
                shared = weights[:, owners == v].T @ cells.decay(rate) @ weights
                later[owners == v] += shared * by_term[v, k, owners]
        variances, axes = np.linalg.eigh(on_latents @ states.prior @ on_latents.T + later + later.T)
        return np.asarray(axes * np.sqrt(np.maximum(variances, 0)))


def _variance(fitted: VariableFit) -> float:
    """Of a value, on average over the domain."""
    held, residual = np.square(fitted.reported.factor).sum(), fitted.estimate.residual
    curves = (held + fitted.variance_left) * fitted.basis.length / np.ptp(fitted.domain)
    return float(curves + (residual.total if fitted.is_old else residual.noise))
