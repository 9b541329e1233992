"""The multivariate Kalman smoother, against dense matrices."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from problems import close
from scipy import linalg

from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.quadrature import Cells
from soapxr._core.ragged import offsets_of
from soapxr._core.smoother import Functional, MultivariatePosterior
from soapxr._core.specification import Residual, Specification
from soapxr._core.state_space import StateSpace
from soapxr._multivariate.cross_covariance import PairSums, dependence, latent_shapes

SUBJECTS, TIMES = 5, np.array([3.0, 0.0, 7.25, 10.0, 3.5])


class Problem:
    """Three variables with 0, 1 and 2 serial terms, whose correlations are asked to be absurd."""

    def __init__(self, seed):
        rng, self.specs, self.blocks = np.random.default_rng(seed), [], []
        for terms in rng.permutation(3):
            basis = Basis(np.linspace(0, 1, 4 + terms), (0, 10), 1.0)
            residual = Residual(0.3, (0.5, 0.2)[:terms], tuple(rng.uniform(0.02, 0.5, terms)))
            self.specs.append(Specification(basis, rng.normal(size=(basis.size, 3)), residual))
            counts = rng.integers(0, 9, SUBJECTS)
            time = np.concatenate([np.sort(rng.integers(0, 11, n)) for n in counts]).astype(float)
            self.blocks.append(Block(offsets_of(counts), time, rng.normal(size=len(time))))
        self.shapes, self.loadings = map(list, zip(*map(latent_shapes, self.specs), strict=True))
        sums = {}
        for v, w in np.argwhere(np.eye(3) == 0).tolist():
            size = self.shapes[v].shape[1] * self.shapes[w].shape[1] + 1
            size += self.specs[v].residual.n_serial * self.specs[w].residual.n_serial
            sums[v, w] = PairSums(1e3 * np.eye(size), 1e3 * rng.uniform(-1, 1, size), 0.0)
        cells = Cells([spec.basis for spec in self.specs], (0, 10))
        self.found = dependence(self.specs, self.shapes, self.loadings, sums, cells, 1000, {})[1]
        self.states = StateSpace.of(self.specs, self.shapes, self.loadings, self.found)

    def covariance(self, times):
        """Of the true values at each variable's times, one variable after another."""
        H = [s.basis.evaluate(t, h) for s, t, h in zip(self.specs, times, self.shapes, strict=True)]
        L = linalg.block_diag(*(h[:, :n] for h, n in zip(H, self.loadings, strict=True)))
        H, ends = linalg.block_diag(*H), np.cumsum([0, *map(len, times)])
        K = L @ L.T + H @ (self.found.latent - np.eye(H.shape[1])) @ H.T
        terms = [
            (v, variance, 1 / (10 * reach))
            for v, spec in enumerate(self.specs)
            for variance, reach in zip(*spec.residual[1:], strict=True)
        ]
        for (v, p, a), row in zip(terms, self.found.serial, strict=True):
            for (w, q, b), r in zip(terms, row, strict=True):
                gap = times[v][:, None] - times[w]
                shared = r * 2 * np.sqrt(p * q * a * b) / (a + b)
                K[ends[v] : ends[v + 1], ends[w] : ends[w + 1]] += shared * np.exp(
                    -np.where(gap > 0, a, b) * abs(gap)
                )
        return K

    def posterior(self, subject, measured=False):
        """Of the true values at TIMES, or of new measurements there."""
        own = [block.take(np.array([subject])) for block in self.blocks]
        K = self.covariance([np.append(block.time, TIMES) for block in own])
        time = np.concatenate([np.append(block.time, TIMES) for block in own])
        variable = np.repeat(range(3), [len(block.time) + len(TIMES) for block in own])
        seen = np.concatenate([np.arange(len(b.time) + len(TIMES)) < len(b.time) for b in own])
        visit, same = time[:, None] == time, variable[:, None] == variable
        replicates = (visit & same & seen).sum(axis=1)
        link = np.where(seen, replicates.clip(1) ** -0.5, measured * (replicates == 0))
        noise = visit * ~same * np.outer(link, link) * self.found.noise[variable][:, variable]
        V = K + 0.3 * (noise + np.diag(seen))
        r = np.concatenate(
            [s.columns(b.time, b.value)[:, 0] for s, b in zip(self.specs, own, strict=True)]
        )
        gain = np.linalg.solve(V[seen][:, seen], V[seen][:, ~seen]).T
        return gain @ r, V[~seen][:, ~seen] - gain @ V[seen][:, ~seen]


@given(seed=st.integers(0, 10**6))
def test_any_estimated_correlations_become_a_valid_model(seed):
    assert np.linalg.eigvalsh(Problem(seed).covariance([np.linspace(0, 10, 80)] * 3))[0] > -1e-9


@given(seed=st.integers(0, 10**6), measured=st.booleans())
def test_values_and_their_variances(seed, measured):
    p = Problem(seed)
    subjects, variables, places = np.indices((SUBJECTS, 3, len(TIMES))).reshape(3, -1)
    found = MultivariatePosterior(p.states, p.blocks).at(
        subjects, TIMES[places], variables, measured, True
    )
    means, covariances = zip(*(p.posterior(i, measured) for i in range(SUBJECTS)), strict=True)
    close(found[0], np.ravel(means))
    close(found[1], np.einsum("ijj->ij", covariances).ravel())


@given(seed=st.integers(0, 10**6))
def test_curves_on_a_grid_and_their_covariance(seed):
    p = Problem(seed)
    whole, curves, values = MultivariatePosterior(p.states, p.blocks), [], []
    for v, (spec, slot) in enumerate(zip(p.specs, p.states.slots, strict=True)):
        splines = spec.basis.at(TIMES / 10)
        smooth = whole.latent[:, slot][:, :2] @ (splines @ spec.curves[:, 1:]).T
        curves.append(smooth + whole.serial_on(v, TIMES))
        values.append((v, Functional(splines[None], TIMES[:, None], np.ones((1, len(TIMES), 1)))))
    means, covariances = zip(*(p.posterior(i) for i in range(SUBJECTS)), strict=True)
    close(np.hstack(curves), np.array(means))
    close(whole.covariance(values, pairs=True), np.array(covariances))
    close(whole.covariance(values, pairs=False), np.einsum("ijj->ij", covariances))
