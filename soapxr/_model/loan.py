"""What one variable borrows from the others in a joint model: equation 17 of docs/method.md."""

from typing import NamedTuple

import numpy as np

from soapxr._blocks.conditioning import Conditioned
from soapxr._types import Array


class Loan(NamedTuple):
    shapes: Array  # H: (spline, latent), beginning with the loadings that have a random part
    seen: Array  # Q: (subject, latent, latent)
    shift: Array  # delta: (subject, latent)
    gains: Array | None  # this variable's rows of Omega, where variances are wanted
    slot: slice  # of its latents among those of all variables
    loadings: int  # how many of the shapes are loadings

    def on_scores(self, given: Conditioned) -> tuple[Array, Array]:
        rank, z, variance = self.loadings, given.z.copy(), given.variance.copy()
        unknown = (np.eye(self.shapes.shape[1]) - self.seen)[:, :rank]
        z[:, :rank] += np.einsum("ijk,ik->ij", unknown, self.shift)
        if self.gains is not None:
            variance[:, :rank, :rank] -= (
                unknown @ self.gains[:, :, self.slot] @ unknown.swapaxes(1, 2)
            )
        return z, variance

    def on_values(self, given: Conditioned, rows: Array) -> tuple[Array, Array]:
        """What it adds to the true value at the rows, and takes off the variance."""
        block = given.block
        unknown = given.unexplained(given.spec.basis.evaluate(block.time, self.shapes))
        more = np.einsum("ij,ij->i", unknown, self.shift[block.owners])[rows]
        if self.gains is None:
            return more, np.zeros(len(rows))
        from soapxr._kernels.dense import apply

        gained = apply(block.offsets, unknown, np.ascontiguousarray(self.gains[:, :, self.slot]))
        return more, np.einsum("ij,ij->i", gained, unknown)[rows]
