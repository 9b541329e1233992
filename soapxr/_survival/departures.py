"""How the log hazard may depart from a linear and proportional one, and where its parameters lie.

A cause's departures are each feature's and each term's change over time, and then each value's
bends. Both bases are orthonormal, with a diagonal penalty (Demmler and Reinsch 1975). They leave
out what the linear model has, whose parameters therefore stay the average effects.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import linalg

from soapxr._types import Array

if TYPE_CHECKING:
    from soapxr._survival.baseline import Baseline
    from soapxr._survival.likelihood import Parameters

CHANGES = 7  # functions of time
KNOTS = np.array([0.005, 0.07, 0.25, 0.5, 0.75, 0.93, 0.995])  # quantiles of the true values


class Departures(NamedTuple):
    changes: Array  # (interval, function)
    knots: Array  # (variable, knot)
    bends: Array  # (variable, function, power): natural cubic splines, in terms of `powers`

    @classmethod
    def none(cls, intervals: int) -> Departures:
        return cls(np.zeros((intervals, 0)), np.zeros((0, 0)), np.zeros((0, 0, 2)))


def powers(x: Array, knots: Array) -> Array:
    """(..., power): 1, x, and the cube of its excess over each knot."""
    beyond = np.maximum(x[..., None] - knots, 0)
    return np.concatenate([np.stack([np.ones_like(x), x], -1), beyond * beyond * beyond], -1)


def changes_over(events: Array) -> tuple[Array, Array]:
    """The smoothest modes of a random walk over the intervals, and their relative variances."""
    steps, shares = np.diff(np.eye(len(events)), axis=0), events / events.sum()
    roughness, modes = linalg.eigh(steps.T @ steps, np.diag(shares + 0.01 / len(events)))
    modes, roughness = modes[:, 1 : 1 + CHANGES], roughness[1 : 1 + CHANGES]
    return (modes - shares @ modes) * np.sign(modes[0]), roughness[:1] / roughness


def bends_of(values: Array) -> tuple[Array, Array, Array]:
    """From the quantiles of a true value: knots, bends, and their relative variances.

    The penalty is the integral of the squared second derivative.
    """
    knots = np.quantile(values, KNOTS)
    knots = 0.9 * knots + 0.1 * np.linspace(knots[0], knots[-1] + 1e-3, len(knots))  # never tied
    # Beyond the last knot the squares and cubes cancel.
    natural = linalg.block_diag(np.eye(2), linalg.null_space([np.ones(len(knots)), knots]))
    columns, grid = powers(values, knots) @ natural, np.linspace(knots[0], knots[-1], 100)
    second = np.maximum(grid[:, None] - knots, 0) @ natural[2:]
    gram = columns.T @ columns / len(values)
    roughness, modes = linalg.eigh(second.T @ second, gram + 1e-12 * np.diag(gram.diagonal()))
    bends = (natural @ modes[:, 2:]).T
    return knots, bends * np.sign(bends[:, 2:3]), roughness[2] / roughness[2:]


class Layout:
    """The hazard's parameters, each as the product of a multiplier and one cause's column.

    A subject's multipliers are 1, its terms and its stratum's indicators. A column is a function of
    time, times a source: 1, a feature or a bend.
    """

    def __init__(self, parameters: Parameters, baseline: Baseline, departures: Departures) -> None:
        self.baseline, self.departures = baseline, departures
        (self.causes, features), terms = parameters.association.shape, parameters.direct.shape[1]
        (intervals, changes), size = departures.changes.shape, baseline.splines.shape[1]
        bends, strata = int(np.prod(departures.bends.shape[:2])), len(baseline.offset)
        varying = np.column_stack([np.ones(intervals), departures.changes])
        self.n_features, self.n_terms = features, terms
        self.times = np.hstack(
            [baseline.splines, *[varying] * (1 + features), np.ones((intervals, bends))]
        )
        counts = [size + 1 + changes, *[1 + changes] * features, *[1] * bends]
        self.source = np.repeat(np.arange(len(counts)), counts)

        own = size + np.arange((1 + features) * (1 + changes)).reshape(1 + features, -1)
        by_term, by_stratum = 1 + np.arange(terms), 1 + terms + np.arange(strata)
        parts: list[list[tuple[Any, Any]]] = [
            [(0, own[1:, 0])],
            [(by_term, own[0, 0])],
            [(by_stratum[:, None], np.arange(size))],
            [
                (0, own[1:, 1:]),
                (by_term[:, None], own[0, 1:]),
                (0, own.max() + 1 + np.arange(bends)),
            ],
        ]
        self.multiplier, self.column = np.hstack(
            [
                np.reshape(
                    np.broadcast_arrays(multiplier, column + cause * len(self.source)), (2, -1)
                )
                for part in parts
                for cause in range(self.causes)
                for multiplier, column in part
            ]
        )

    def multipliers(self, terms: Array, strata: Array) -> Array:
        indicators = np.eye(len(self.baseline.offset))[strata]
        return np.column_stack([np.ones(len(terms)), terms[:, : self.n_terms], indicators])

    def coefficients(self, vectors: Array) -> tuple[Array, Array, Array]:
        """Of the multipliers and of the sources, as (..., interval, cause, either); and of each
        value's powers, as (..., cause, variable, power). `vectors` are (..., hazard's parameter).
        """
        lead, count = vectors.shape[:-1], 1 + self.n_terms + len(self.baseline.offset)
        table = np.zeros((*lead, count, self.causes * len(self.source)))
        table[..., self.multiplier, self.column] = vectors
        table = table.reshape(*lead, count, self.causes, -1)
        plain = (table @ (self.times * (self.source == 0)).T).swapaxes(-1, -3)
        chosen = self.source[:, None] == np.arange(self.source[-1] + 1)
        sources = (table[..., 0, None, :, :] * self.times[:, None]) @ chosen.astype(float)
        bends = self.departures.bends
        bent = sources[..., 0, :, 1 + self.n_features :]
        bent = bent.reshape(*lead, self.causes, *bends.shape[:2])
        return plain, sources, np.einsum("...vj,vjp->...vp", bent, bends)

    def log_hazards(
        self, vectors: Array, multipliers: Array, features: Array, used: Array
    ) -> Array:
        """(subject, draw, interval, cause) on the `used` intervals, without the baseline's offset.

        `features` are (subject, draw, feature, interval). `vectors` has one row, or one per draw.
        """
        from soapxr._kernels.hazards import add_curves

        plain, sources, curves = self.coefficients(vectors)
        result = np.zeros((*features.shape[:2], len(used), self.causes))
        result += np.tensordot(multipliers, plain[:, used], (1, 3))
        for f in range(self.n_features):
            result += features[:, :, f, :, None] * sources[..., 1 + f][:, used]
        curves = np.broadcast_to(curves, (features.shape[1], *curves.shape[1:]))
        for v in (v for v in range(curves.shape[2]) if curves[:, :, v].any()):
            add_curves(result, features[:, :, v], self.departures.knots[v], curves[:, :, v])
        return result
