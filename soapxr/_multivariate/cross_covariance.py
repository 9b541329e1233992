"""How a model's variables are correlated: equation 16 of docs/methods/multivariate.md."""

from __future__ import annotations

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from soapxr._core.parameter_layout import slots_of
from soapxr._core.quadrature import Cells
from soapxr._core.specification import Specification
from soapxr._core.state_space import Dependence, StateSpace, overlap, rates_of, term_slots
from soapxr._types import Array

MOST_MODES = 6
LEAST_MODE = 0.01  # of the true values' variance
LEAST_EIGENVALUE = 0.03  # no combination of variables is taken as known exactly
PRIOR_SDS = (0.05, 0.1, 0.2, 0.35)  # tried for the prior on a correlation
SHARED_PRIOR_SD = 0.4  # of the prior on one that like shapes share, and on that of the noise
MIN_GAIN = 4.0  # deviance that a correlation of two variables' true values, or errors, must save
FEW_VARIABLES, MOST_SHRINKAGE = 4, 0.3


class PairSums(NamedTuple):
    """Normal equations for the correlations of latents, then of serial terms, then of the noise."""

    normal: Array
    products: Array
    scatter: float  # of the latents' products; the trace of their `normal` if values are normal


def n_loadings(spec: Specification) -> int:
    """Up to the last that is not zero."""
    return int(np.flatnonzero(np.append(True, spec.curves[:, 1:].any(axis=0)))[-1])


def latent_shapes(spec: Specification) -> tuple[Array, int]:
    """H: the loadings with a random part, then the slowest serial term's main modes.

    Also how many are loadings. The modes are orthonormal in that term's own (RKHS) norm, so it
    contains them whole.
    """
    basis, residual = spec.basis, spec.residual
    count = n_loadings(spec)
    loadings = spec.curves[:, 1 : 1 + count]
    if not residual.n_serial:
        return loadings, count
    k = _slowest(spec)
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
        splines.at(splines.position(basis.extent[0] + places * basis.length)) / 200**0.5
    )


class _Pair:
    """Two variables' regressions on each other, as one, with the likeliest of a few priors."""

    def __init__(
        self, specs: list[Specification], shapes: list[Array], loadings: list[int], *sums: PairSums
    ) -> None:
        self.shape = a, b = shapes[0].shape[1], shapes[1].shape[1]
        self.n_serial = c, d = specs[0].residual.n_serial, specs[1].residual.n_serial
        swap = np.r_[
            np.arange(a * b).reshape(b, a).T.ravel(),
            a * b + np.arange(c * d).reshape(d, c).T.ravel(),
            a * b + c * d,
        ]
        normal = (sums[0].normal + sums[1].normal[np.ix_(swap, swap)]) / 2
        dispersion = max(sums[0].scatter / (np.trace(normal[: a * b, : a * b]) + 1e-300), 1)
        self.normal, self.products = normal / dispersion, sums[0].products / dispersion

        alike = _likeness((where_seen(specs[0]) @ shapes[0]).T @ (where_seen(*specs) @ shapes[1]))
        alike[loadings[0] :, loadings[1] :] = 0  # the serial terms' own correlation covers those
        serial = np.r_[np.zeros(a * b), _likeness(overlap(*specs)).ravel(), 0]
        self.prior = self._likeliest(np.r_[alike.ravel(), serial[a * b :]], serial)

    def _likeliest(self, alike: Array, serial: Array) -> Array:
        """Each lets like shapes share one correlation, and spreads the rest about 0."""
        noise = np.diag(np.arange(len(alike)) == len(alike) - 1)
        shared = SHARED_PRIOR_SD**2 * (np.outer(alike, alike) + np.outer(serial, serial))
        true = [0 * shared, *(shared + s**2 * (np.eye(len(alike)) - noise) for s in PRIOR_SDS)]

        def deviance(pair: tuple[Array, Array]) -> float:
            system = np.eye(len(alike)) + (prior := pair[0] + pair[1]) @ self.normal
            saved = self.products @ np.linalg.solve(system, prior @ self.products)
            return float(np.linalg.slogdet(system)[1] - saved + MIN_GAIN * sum(map(np.any, pair)))

        best = min(product(true, [0 * shared, SHARED_PRIOR_SD**2 * noise]), key=deviance)
        return np.asarray(best[0] + best[1])

    def posterior(self) -> tuple[Array, Array, Array]:
        """The mean correlations of the latents, of the serial terms and of the noise."""
        system = np.eye(len(self.prior)) + self.prior @ self.normal
        found, end = np.linalg.solve(system, self.prior @ self.products), int(np.prod(self.shape))
        return found[:end].reshape(self.shape), found[end:-1].reshape(self.n_serial), found[-1:]

    def latent_given(self, serial: Array, noise: Array) -> Array:
        """Those of the latents, where the others have had to give way."""
        latent, *others = self.posterior()
        moved, end = np.append(serial, noise) - np.append(*others), latent.size
        prior = self.prior[:end, :end]
        system = np.eye(end) + prior @ self.normal[:end, :end]
        change = np.linalg.solve(system, prior @ self.normal[:end, end:] @ moved)
        return np.asarray(latent - change.reshape(self.shape))


def dependence(
    specs: list[Specification],
    shapes: list[Array],
    loadings: list[int],
    sums: dict[tuple[int, int], PairSums],
    cells: Cells,
    n_subjects: float,
    known: dict[tuple[int, int], Dependence],
) -> tuple[Dependence, Dependence]:
    """The correlations as estimated, pair by pair; and as a valid model for conditioning.

    Those that are `known` from a joint likelihood leave out the modes.
    """
    slots = slots_of(shapes), term_slots(specs), [slice(v, v + 1) for v in range(len(specs))]
    found, pairs = Dependence(*(np.eye(each[-1].stop) for each in slots)), {}
    for v, w in combinations(range(len(specs)), 2):
        if (v, w) in known:
            modes = [(0, shapes[k].shape[1] - loadings[k]) for k in (v, w)]
            blocks = np.pad(known[v, w].latent, modes), *known[v, w][1:]
        elif (v, w) in sums and (w, v) in sums:
            both = [specs[v], specs[w]], [shapes[v], shapes[w]], [loadings[v], loadings[w]]
            pairs[v, w] = _Pair(*both, sums[v, w], sums[w, v])
            blocks = pairs[v, w].posterior()
        else:
            continue
        for matrix, own, block in zip(found, slots, blocks, strict=True):
            matrix[own[v], own[w]], matrix[own[w], own[v]] = block, block.T
    valid = Dependence(
        found.latent.copy(), _valid(found.serial, slots[1]), _valid(found.noise, slots[2])
    )
    for (v, w), pair in pairs.items():
        block = pair.latent_given(valid.serial[slots[1][v], slots[1][w]], valid.noise[v, w])
        valid.latent[slots[0][v], slots[0][w]] = block
        valid.latent[slots[0][w], slots[0][v]] = block.T
    valid = valid._replace(
        latent=_valid_latent(StateSpace.of(specs, shapes, loadings, valid), valid, cells)
    )
    # Each pair's error is small, but over many variables they add up.
    shrinkage = max(1 - FEW_VARIABLES / len(specs), 0) * (len(found.latent) / n_subjects) ** 0.5
    shrinkage = min(shrinkage, MOST_SHRINKAGE)
    return found, Dependence(
        *((1 - shrinkage) * each + shrinkage * np.eye(len(each)) for each in valid)
    )


def _likeness(overlaps: Array) -> Array:
    """The nearest matrix that pairs each shape of one variable with one of the other."""
    if not overlaps.size:
        return overlaps
    left, _, right = np.linalg.svd(overlaps, full_matrices=False)
    return np.asarray(left @ right)


def _valid_latent(states: StateSpace, dependence: Dependence, cells: Cells) -> Array:
    """A nearby Sigma with which the whole covariance is positive.

    A mode is a direction in its serial term's innovations, and those are already correlated. What
    must be positive is Sigma - I plus the inverse of the shapes' Gram matrix in that (RKHS) metric.
    """
    size, count = len(dependence.latent), len(dependence.serial)
    innovations, starts = np.zeros((len(cells.widths), size)), np.zeros((count, size))
    term = np.full(size, count)  # of each mode
    by_variable = zip(states.specs, states.shapes, states.loadings, states.slots, strict=True)
    for v, (spec, shapes, rank, slot) in enumerate(by_variable):
        if rank == shapes.shape[1]:
            continue
        k, own = _slowest(spec), slice(slot.start + rank, slot.stop)
        modes, rate = spec.basis.evaluate(cells.edges, shapes[:, rank:]), rates_of(spec)[k]
        moves = np.diff(modes, axis=0) + rate * cells.widths[:, None] * (modes[1:] + modes[:-1]) / 2
        unit = np.sqrt(2 * rate * spec.residual.variances[k] * cells.widths)
        term[own], innovations[:, own] = states.members[v, k], moves / unit[:, None]
        starts[states.members[v, k], own] = modes[0]
    precision = np.pad(np.linalg.inv(dependence.serial), (0, 1))[np.ix_(term, term)]
    gram = innovations.T @ innovations * precision
    gram += starts.T @ np.linalg.solve(states.stationary[:count, :count], starts)
    base = np.linalg.inv(gram + np.diag(term == count))

    across = linalg.block_diag(*(np.ones((H.shape[1],) * 2) for H in states.shapes)) == 0
    least = min(LEAST_EIGENVALUE, np.linalg.eigvalsh(base).min(initial=1) / 2)
    shared = dependence.latent * across
    for _ in range(50):
        values, axes = np.linalg.eigh(base + shared)
        if values.min(initial=1) > 0.9 * least:
            break
        shared = (axes * np.maximum(values, least) @ axes.T - base) * across
    else:
        room = base - least / 2 * np.eye(size)
        shared /= max(-linalg.eigh(shared, room, eigvals_only=True)[0], 1)
    return np.asarray(shared + np.eye(size))


def nearest_correlation(matrices: Array) -> Array:
    """Of (time, variable, variable) estimated pair by pair, without their negative eigenvalues."""
    result, known = matrices.copy(), np.isfinite(matrices).all(axis=(1, 2))
    values, axes = np.linalg.eigh(matrices[known])
    positive = axes * np.maximum(values, 0)[:, None] @ axes.swapaxes(1, 2)
    unit = np.einsum("ijj->ij", positive) ** -0.5
    result[known] = positive * unit[:, :, None] * unit[:, None]
    return result


def _slowest(spec: Specification) -> int:
    return int(np.argmax(np.multiply(spec.residual.variances, spec.residual.ranges)))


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
