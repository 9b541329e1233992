"""The pass that shows how the variables of a multivariate model are correlated.

Given one variable's values, another's expected residuals are their covariance times the first one's
alpha. That is linear in the unknown correlations, so each pair of variables makes a generalised
least-squares problem, which is set up in both directions.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from soapxr._core.block import Block, content_keys
from soapxr._core.parameter_layout import slots_of
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._core.smoother import together
from soapxr._core.state_space import latent_roots, overlap, rates_of
from soapxr._core.sums import added
from soapxr._driver.subsample import Subsample
from soapxr._engine.graph import Blocks
from soapxr._estimation.fitted import VariableFit
from soapxr._multivariate.cross_covariance import PairSums, n_loadings
from soapxr._types import Array

ENOUGH_SUBJECTS = 20_000  # with each variable; they give a correlation to about 0.01
Visits = tuple[Array, Array, Array]
Pairs = dict[tuple[int, int], PairSums]


def cross_covariance_sums(
    blocks: Blocks, fits: list[VariableFit], shapes: list[Array], share: float
) -> tuple[Pairs, list[Block]]:
    """For each variable regressed on each other one.

    Also about that `share` of the subjects, preprocessed and in a random order.
    """
    pairs, sample = blocks(partial(_sums, fits, shapes, share), partial(_merged, blocks.n_subjects))
    return pairs, sample.parts


def _merged(most: int, parts: list[tuple[Pairs, Subsample]]) -> tuple[Pairs, Subsample]:
    pairs, samples = zip(*parts, strict=True)
    return _added(list(pairs)), Subsample.merged(most, samples)


def _added(parts: list[Pairs]) -> Pairs:
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: added([part[key] for part in parts if key in part]) for key in keys}


def _sums(
    fits: list[VariableFit], shapes: list[Array], share: float, *blocks: Block
) -> tuple[Pairs, Subsample]:
    shares = [ENOUGH_SUBJECTS / f.counts["subjects"] for f in fits]
    probability = np.max([own * (b.counts > 0) for own, b in zip(shares, blocks, strict=True)], 0)
    keys = np.sum([content_keys(block) for block in blocks], axis=0) / 2.0**64
    picked = np.flatnonzero(keys < probability)
    total: Pairs = {}
    blocks = tuple(block.take(picked) for block in blocks)
    if len(picked):
        blocks = tuple(f.preprocess(block) for f, block in zip(fits, blocks, strict=True))
        for run in together(blocks, 8):
            total = _added([total, _part(fits, shapes, run)])
    everyone = Subsample(keys[picked], np.zeros(len(picked)), list(blocks))
    return total, everyone.take(np.flatnonzero(everyone.keys < share))


def _part(fits: list[VariableFit], shapes: list[Array], blocks: Sequence[Block]) -> Pairs:
    from soapxr._kernels.dense import cross

    posteriors = [
        posterior_of(f.specification, block) for f, block in zip(fits, blocks, strict=True)
    ]
    rows = list(map(_at_rows, posteriors, shapes))
    u, Q = zip(
        *(posterior.against(H) for posterior, H in zip(posteriors, rows, strict=True)), strict=True
    )
    weight, count, result = blocks[0].weights, blocks[0].n_subjects, {}
    squares = [(each[:, :, None] * each[:, None]).reshape(count, -1) for each in u]
    visits = [_visits(posterior) for posterior in posteriors]
    for v, posterior in enumerate(posteriors):
        others = [w for w in range(len(fits)) if w != v]
        columns = [_regressors(posterior, posteriors[w], visits[v], visits[w]) for w in others]
        if not (others and len(posterior.alpha)):
            continue
        solved, by_row = posterior.whole_solve(np.hstack(columns)), weight[posterior.block.owners]
        on_shapes = cross(posterior.block.offsets, rows[v], solved) * weight[:, None, None]
        seen, a = Q[v].reshape(count, -1).T * weight, u[v].shape[1]
        for w, X, slot in zip(others, columns, slots_of(columns), strict=True):
            b = u[w].shape[1]
            latent = (seen @ squares[w]).reshape(a, a, b, b).swapaxes(1, 2).reshape(a * b, a * b)
            mixed = np.tensordot(on_shapes[:, :, slot], u[w], (0, 0)).swapaxes(1, 2)
            mixed = mixed.reshape(a * b, X.shape[1])
            result[v, w] = PairSums(
                np.block([[latent, mixed], [mixed.T, X.T * by_row @ solved[:, slot]]]),
                np.append(u[v].T * weight @ u[w], by_row * posterior.alpha @ X),
                weight**2 @ (np.square(u[v]).sum(axis=1) * np.square(u[w]).sum(axis=1)),
            )
    return result


def _at_rows(posterior: SubjectPosterior, shapes: Array) -> Array:
    """H, for the latents before each subject's cell has scaled them."""
    from soapxr._kernels.dense import apply

    spec, block = posterior.spec, posterior.block
    rows = spec.basis.evaluate(block.time, shapes)
    if posterior.own is None:
        return rows
    return apply(
        block.offsets, rows, latent_roots(spec, shapes, n_loadings(spec))[posterior.own.cells]
    )


def _visits(posterior: SubjectPosterior) -> Visits:
    """The visits and a last one that is nobody's; each row's visit; root(noise / replicates)."""
    visits, places, counts = np.unique(
        posterior.block.visits, return_inverse=True, return_counts=True
    )
    noise = posterior.spec.residual.noise * posterior.variances.noise[np.cumsum(counts) - counts]
    return np.append(visits, np.inf), places, np.append(np.sqrt(noise / counts), 0)


def _regressors(
    posterior: SubjectPosterior, other: SubjectPosterior, ours: Visits, theirs: Visits
) -> Array:
    """(row, correlation): what each pair of serial terms, then the noise, leads one to expect."""
    from soapxr._kernels.serial import add_decayed

    block, source = posterior.block, other.block

    def decayed(rate: float, forward: bool) -> Array:
        result = np.zeros(len(block.time))
        rows = source.offsets, source.time, other.alpha
        add_decayed(*rows, rate, forward, block.offsets, block.time, result)
        if posterior.own or other.own:
            result *= np.sqrt(posterior.variances.serial * other.variances.serial)[block.owners]
        return result

    earlier = [
        decayed(rate, True) for rate in rates_of(posterior.spec) if other.spec.residual.n_serial
    ]
    later = [decayed(rate, False) for rate in rates_of(other.spec) if earlier]
    sizes = overlap(posterior.spec, other.spec).ravel()
    serial = [size * (a + b) for size, (a, b) in zip(sizes, product(earlier, later), strict=True)]

    match = np.searchsorted(theirs[0], ours[0])
    errors = (np.bincount(theirs[1], other.alpha, len(theirs[0])) * theirs[2])[match]
    errors *= (theirs[0][match] == ours[0]) * ours[2]
    return np.column_stack([*serial, errors[ours[1]]])
