"""What the design asks of the effects' curves, so that no result depends on how a term is coded.

Priors and tests refer to each term's own part: what its columns add to those of the simpler terms
in it, in orthonormal units. Another reference level or origin only turns that part.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.basis import Basis
from soapxr._core.penalty import Penalty
from soapxr._covariates.design import Design
from soapxr._covariates.lift import Lift
from soapxr._types import Array


class Structure(NamedTuple):
    """Rows and columns are the mean, and then the columns of the terms."""

    axes: Array  # (column, part)
    root: Array  # its inverse, which gives the parts' effects from the columns'
    constant: Array  # whether a column's effect is the same at all times
    level: Array  # (spline, shape): that constant, then what lets it meet each anchor

    @classmethod
    def of(
        cls, design: Design, products: Array, basis: Basis, seen: Array, penalty: Penalty
    ) -> "Structure":
        """`products` are those of (1, terms), and `seen` is the information about a curve."""
        moments = with_every_level(design, products) / products[0, 0]
        moments[1:, 1:] -= np.outer(moments[0, 1:], moments[0, 1:])
        axes = np.eye(len(moments))
        if np.linalg.eigvalsh(moments[1:, 1:]).min(initial=1) > 1e-11:  # a sample may lack a cell
            for own, margin in zip(design.term_ranges, design.margins, strict=True):
                known = moments[np.ix_(margin, margin)], moments[np.ix_(margin, own)]
                axes[np.ix_(margin, own)] = -np.linalg.solve(*known)
                part = axes[:, own]
                axes[:, own] = part @ np.linalg.inv(np.linalg.cholesky(part.T @ moments @ part)).T
        return cls(axes, np.linalg.inv(axes), design.is_constant, _level(basis, seen, penalty))

    @property
    def metric(self) -> Array:
        """In place of the identity, for a prior that treats all columns alike."""
        return np.asarray(self.root.T @ self.root)

    def lift(self, shapes: Array) -> Lift:
        """To the curves that the parts may follow, if those that vary may follow `shapes`."""
        return Lift(self.axes, [self.level if constant else shapes for constant in self.constant])


def with_every_level(design: Design, products: Array) -> Array:
    """As if a level whose subjects have no values had one typical subject."""
    for name, level, axis, offset in design.decodings():
        if (
            level is not None
            and (x := np.append(offset, axis)) @ products @ x < 1e-9 * products[0, 0]
        ):
            typical = np.append(1, design.at({name: level}))
            products = products + np.outer(typical, typical)
    return products


def _level(basis: Basis, seen: Array, penalty: Penalty) -> Array:
    """A baseline fixes every effect there, so a constant one is reached just after it."""
    ones = np.ones((basis.size, 1))
    if not penalty.anchors:
        return ones
    rows = basis.at(basis.position(np.array([each.time for each in penalty.anchors])))
    near = np.flatnonzero(np.convolve(rows.max(axis=0) > 1e-9, [1, 1, 1], "same"))
    cost = seen[np.ix_(near, near)] + 1e-9 * np.trace(seen) * np.eye(len(near))
    dips, pushed = np.zeros((basis.size, len(rows))), np.linalg.solve(cost, rows[:, near].T)
    dips[near] = pushed @ linalg.pinvh(rows[:, near] @ pushed)
    return np.hstack([ones - dips.sum(axis=1, keepdims=True), linalg.orth(dips)])
