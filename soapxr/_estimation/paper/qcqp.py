"""The paper's update of a component: least squares under unit norm and orthogonality."""

from collections.abc import Iterable

import numpy as np

from soapxr._core.basis import Basis
from soapxr._estimation.paper.sums import NormalSums
from soapxr._types import Array


def update_components(
    basis: Basis, components: Array, sums: NormalSums, smoothing: Array, which: Iterable[int]
) -> Array:
    """Update the given components in turn, the scores held fixed. The objective cannot rise."""
    current = components.copy()
    normal, gradient = sums.normal / sums.n_subjects, sums.gradient / sums.n_subjects
    for m in which:
        free = basis.complement(np.delete(current, m, axis=1))
        rough = basis.roughness_root @ free
        # g - sum of H[m, k] beta_k over the others, from the gradient at the old components.
        gone = components - current
        gone[:, m] = components[:, m]
        linear = free.T @ (gradient[:, m] + np.einsum("kij,jk->i", normal[m], gone))
        quadratic = free.T @ normal[m, m] @ free + smoothing[m] * rough.T @ rough
        now = (basis.gram_root @ free).T @ (basis.gram_root @ current[:, m])
        current[:, m] = free @ minimise_on_sphere(quadratic, linear, now)
    return current


def minimise_on_sphere(quadratic: Array, linear: Array, near: Array) -> Array:
    """The unit x that minimises x'Ax - 2b'x; where the data leave a choice, the one near `near`."""
    values, axes = np.linalg.eigh(quadratic)
    gaps = values - values[0]
    b = axes.T @ (linear + (1e-13 * np.linalg.norm(linear) + 1e-100) * near)
    # Newton's method on 1 / |x(shift)| = 1 rises to the root from any shift below it.
    shift = max(float(np.max(np.abs(b) - gaps)), 1e-200)
    for _ in range(100):
        x = b / (gaps + shift)
        norm = float(np.sqrt(x @ x))
        if norm < 1 + 1e-14:
            break
        shift += (norm - 1) * norm**2 / float(x @ (x / (gaps + shift)))
    if norm < 1 - 1e-9:  # the hard case: b has no part along the lowest eigenvector
        x[0] = np.sqrt(1 - x[1:] @ x[1:])
    return np.asarray(axes @ x / np.linalg.norm(x))
