"""How the variables of a joint model are correlated: equation 16 of docs/method.md."""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._types import Array
from soapxr._updates.specification import Specification

MOST_MODES = 6
LEAST_MODE = 0.01  # of the true values' variance
LEAST_EIGENVALUE = 0.03  # no combination of variables is taken as known exactly
SPREADS = (0.05, 0.1, 0.2, 0.35)  # tried for the prior on a correlation
EVIDENCE = 4.0  # in deviance, that two variables are related at all


class CouplingSums(NamedTuple):
    """Over subjects, for u = H' alpha and Q = H' V^-1 H of all variables side by side."""

    products: Array  # sum w u u'
    normal: Array  # sum w vec(Q) vec(Q)', each variable's Q flattened in turn
    scatter: Array  # (2, variable, variable): sum w^2 |u|^2 |u|^2, and sum w tr(Q) tr(Q)


class VisitSums(NamedTuple):
    """Over visits, for each value's standardised error e given its own variable's other values."""

    errors: Array  # sum w e e': (variable, variable)
    latent: Array  # sum w h h', for the row h of V^-1 H, standardised alike
    counts: Array  # sum w, where both variables are measured
    precision: Array  # (variable): sum w / Var(error)


def same_visit(shapes: list[Array], latent: Array, sums: VisitSums) -> Array:
    """The covariance of errors at one visit, beyond what the `latent` correlation explains."""
    slots, counts = slots_of(shapes), sums.counts
    explained = np.array([[np.vdot(sums.latent[v, w], latent[v, w]) for w in slots] for v in slots])
    found = (sums.errors - explained) / np.maximum(counts, 1e-9)
    found *= np.maximum(1 - EVIDENCE / np.maximum(counts * found**2, 1e-9), 0)
    np.fill_diagonal(found, 1)
    found = _valid(np.clip(found, -1, 1), [slice(k, k + 1) for k in range(len(slots))])
    deviation = np.sqrt((np.diag(counts) + 1e-9) / (sums.precision + 1e-9))
    return np.asarray(found * np.outer(deviation, deviation))


def latent_shapes(spec: Specification) -> tuple[Array, int]:
    """H: the loadings with a random part, then the slowest serial term's main modes.

    Also how many are loadings. The modes are orthonormal in that term's own (RKHS) norm, so it
    contains them whole.
    """
    basis, residual = spec.basis, spec.residual
    count = int(np.flatnonzero(np.append(True, spec.curves[:, 1:].any(axis=0)))[-1])
    loadings = spec.curves[:, 1 : 1 + count]
    if not residual.terms:
        return loadings, count
    k = int(np.argmax(np.multiply(residual.variances, residual.ranges)))
    variance, reach = residual.variances[k], residual.ranges[k]
    slope, ends, seen = basis.slope_root, basis.at(np.array([0.0, 1.0])), where_seen(spec)
    norm = reach * slope.T @ slope + basis.gram_root.T @ basis.gram_root / reach + ends.T @ ends
    sizes, modes = linalg.eigh(seen.T @ seen, norm / (2 * variance))
    total = np.square(seen @ loadings).sum() + sum(residual.variances)
    kept = min(np.count_nonzero(sizes > LEAST_MODE * total), MOST_MODES)
    return np.column_stack([loadings, modes[:, ::-1][:, :kept]]), count


def where_seen(spec: Specification, other: Specification | None = None) -> Array:
    """Splines at times that are dense where this variable's knots are; `other`'s if given."""
    basis, breaks = spec.basis, spec.basis.breaks
    places = np.interp((np.arange(200) + 0.5) / 200, np.linspace(0, 1, len(breaks)), breaks)
    splines = (other or spec).basis
    return np.asarray(
        splines.at(splines.position(basis.support[0] + places * basis.length)) / 200**0.5
    )


def slots_of(shapes: list[Array]) -> list[slice]:
    ends = np.cumsum([0] + [each.shape[1] for each in shapes])
    return list(map(slice, ends[:-1], ends[1:]))


def given_others(u: Array, Q: list[Array], latent: Array) -> tuple[Array, list[Array], Array]:
    """u and Q under the joint model `latent`, and each subject's part of the products.

    With these, the sums make a Fisher scoring step from that model and not from independence.
    """
    slots, whole = slots_of([own[0] for own in Q]), np.zeros((len(u), *latent.shape))
    for slot, own in zip(slots, Q, strict=True):
        whole[:, slot, slot] = own
    spread = np.linalg.inv(np.eye(len(latent)) + whole @ (latent - np.eye(len(latent))))
    u, joint = np.einsum("ijk,ik->ij", spread, u), spread @ whole
    Q = [joint[:, slot, slot] for slot in slots]
    for slot, own in zip(slots, Q, strict=True):
        whole[:, slot, slot] = own
    return u, Q, whole @ latent @ whole - joint


def correlation(specs: list[Specification], shapes: list[Array], sums: CouplingSums) -> Array:
    """Sigma, the correlation of all variables' latents."""
    slots, result = slots_of(shapes), np.eye(len(sums.products))
    flat = slots_of([np.zeros((0, each.shape[1] ** 2)) for each in shapes])
    for v, w in combinations(range(len(specs)), 2):
        a, b = shapes[v].shape[1], shapes[w].shape[1]
        if not (a and b and sums.scatter[1, v, w] > 1e-9):
            continue
        normal = sums.normal[flat[v], flat[w]].reshape(a, a, b, b).swapaxes(1, 2).reshape(a * b, -1)
        overlap = (where_seen(specs[v]) @ shapes[v]).T @ (
            where_seen(specs[v], specs[w]) @ shapes[w]
        )
        left, _, right = np.linalg.svd(overlap, full_matrices=False)
        noise = max(sums.scatter[0, v, w] / sums.scatter[1, v, w], 1)
        products = sums.products[slots[v], slots[w]].ravel()
        block = _shrunk(normal / noise, products / noise, (left @ right).ravel()).reshape(a, b)
        result[slots[v], slots[w]], result[slots[w], slots[v]] = block, block.T
    return _valid(result, slots)


def _shrunk(normal: Array, products: Array, alike: Array) -> Array:
    """The posterior mean under the likeliest of a few priors.

    Each lets like shapes of the two variables share one correlation, and spreads the rest about 0.
    """
    best, least = 0 * products, -EVIDENCE
    for spread in SPREADS:
        prior = spread**2 * np.eye(len(alike)) + 0.16 * np.outer(alike, alike)
        system = np.eye(len(alike)) + prior @ normal
        estimate = np.linalg.solve(system, prior @ products)
        if (deviance := np.linalg.slogdet(system)[1] - products @ estimate) < least:
            best, least = estimate, deviance
    return best


def _valid(matrix: Array, slots: list[slice]) -> Array:
    """A nearby matrix that is positive definite, with each variable's own block the identity."""
    for _ in range(50):
        values, axes = np.linalg.eigh(matrix)
        if values.min(initial=1) > 0.9 * LEAST_EIGENVALUE:
            break
        matrix = axes * np.maximum(values, LEAST_EIGENVALUE) @ axes.T
        root = linalg.block_diag(*(_inverse_root(matrix[slot, slot]) for slot in slots))
        matrix = root @ matrix @ root
    return matrix


def _inverse_root(matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return np.asarray(axes / np.sqrt(values) @ axes.T)
