"""A multivariate model's components: the principal ones of all variables' scores."""

import numpy as np
from scipy import linalg

from soapxr._core.quadrature import Cells
from soapxr._core.state_space import StateSpace, rates_of
from soapxr._estimation.fitted import VariableFit
from soapxr._types import Array


def score_sizes(fits: list[VariableFit]) -> Array:
    """By variable, what divides its scores by the standard deviation of its values."""
    return np.array([(fitted.basis.length / _variance(fitted)) ** 0.5 for fitted in fits])


def score_owners(fits: list[VariableFit]) -> Array:
    """The variable of each score."""
    return np.repeat(range(len(fits)), [fitted.reported.rank for fitted in fits])


def score_factor(fits: list[VariableFit], states: StateSpace) -> Array:
    latents = [f.projection @ H for f, H in zip(fits, states.shapes, strict=True)]
    on_latents, owners = linalg.block_diag(*latents), score_owners(fits)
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
    return float(curves + (residual.noise if fitted.serial_in_curves else residual.total))
