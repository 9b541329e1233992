"""The normal likelihood of a few variables together, in their covariance, means and effects.

Every function here takes an `interleaved` block, whose values still have their effects.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from soapxr._core.algebra import inverse
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.interleaved import CELL, SCATTER, SCATTER_DF, TERMS, VARIABLE, WEIGHTS, own_sites
from soapxr._core.kalman import Filter, Reads
from soapxr._core.observations import needs_sites, observation_of
from soapxr._core.passes import Reducer
from soapxr._core.state_space import StateSpace
from soapxr._core.sums import added
from soapxr._driver.driver import Driver, VectorState
from soapxr._driver.penalised import PenalisedLikelihood
from soapxr._multivariate.parameters import Parameters
from soapxr._types import Array

PASSES, PASSES_FROM_START = 100, 30
EARLY, RENEWAL = 5, 6  # the first so many passes are full ones, and then one in so many
CELLS = 2**21  # of rows times columns, at once
SETTLED = 3e-3  # of the sites, in standard deviations
# Of weak normal priors about the variables' own fits. All parameters are standardised.
COVARIANCE_PRECISION, CURVE_PRECISION = 0.5, 0.01


class Point(NamedTuple):
    """The model at one value of the parameters."""

    parameters: Parameters
    states: StateSpace
    root: Array
    stretches: Array
    frames: list[Basis]  # of each variable's mean and effects
    coefficients: Array  # on those: by variable, then by term

    def regressors(self, block: Block) -> Array:
        """X: (row, coefficient)."""
        x = np.ones((len(block.time), 1))
        if TERMS in block.columns:
            x = np.hstack([x, block.columns[TERMS]])
            x[:, x.shape[1] - block.changes.shape[1] :] += block.changes
        result, end = np.zeros((len(x), len(self.coefficients))), 0
        for v, basis in enumerate(self.frames):
            rows, own = (
                block.columns[VARIABLE] == v,
                slice(end, end := end + x.shape[1] * basis.size),
            )
            splines = basis.evaluate(block.time[rows], np.eye(basis.size))
            products = x[rows, :, None] * splines[:, None]
            result[rows, own] = products.reshape(len(splines), own.stop - own.start)
        return result

    def filtered(self, sited: Block) -> Filter:
        """V. The coefficients of the dictionaries are states too, after the others."""
        states, parameters, variable = self.states, self.parameters, sited.columns[VARIABLE]
        cells, shapes = sited.columns[CELL], np.zeros((len(variable), len(self.root)))
        for v, (each, own) in enumerate(
            zip(parameters.dictionaries, parameters.slots, strict=True)
        ):
            found = each.spec.basis.evaluate(sited.time[rows := variable == v], each.shapes)
            if each.spec.variances is not None:
                found = np.einsum("ij,ijk->ik", found, each.stretches[cells[rows]])
            shapes[rows, own] = found
        for cell, stretch in enumerate(self.stretches if len(parameters.changes) else ()):
            shapes[cells == cell] = shapes[cells == cell] @ stretch
        latents = np.tile(len(states.rates) + np.arange(len(self.root)), (len(states.members), 1))
        members = np.hstack([states.members, latents])
        weights = np.hstack([sited.columns[WEIGHTS], shapes])
        reads = Reads(members[variable], weights, np.ones(len(variable), bool))
        stationary = linalg.block_diag(states.stationary, self.root @ self.root.T)
        rates = np.pad(states.rates, (0, len(self.root)))
        return Filter(sited.offsets, sited.time, reads, sited.added_noise, stationary, rates)

    def conditioned(self, block: Block) -> Conditioned:
        X = self.regressors(block)
        block = block.with_values(block.value - X @ self.coefficients)
        sited, correction = own_sites(block), np.zeros(block.n_subjects)
        if needs_sites(block):
            observation = observation_of(block)
            sited, correction = observation.propagated(
                block, sited, observation.rows(block), 1.0, self._leave_one_out, SETTLED
            )
        filtered = self.filtered(sited)
        return Conditioned(
            sited, correction, filtered, X, filtered.smooth(sited.value[:, None])[:, 0]
        )

    def _leave_one_out(self, _: Array, sited: Block) -> tuple[Array, Array]:
        filtered = self.filtered(sited)
        variance = 1 / filtered.precisions()
        return filtered.smooth(sited.value[:, None])[:, 0] * variance, variance

    def runs(self, block: Block) -> Iterator[Block]:
        width = len(self.coefficients) + len(self.parameters.start) + len(self.states.rates) ** 2
        return block.runs(max(CELLS // width, 500))


class Conditioned(NamedTuple):
    sited: Block  # whose values are residuals
    correction: Array  # (subject): see `Sites`
    filtered: Filter
    X: Array
    alpha: Array  # V^-1 r


class JointSums(NamedTuple):
    """Over subjects with weights w. Their gradients g are in the covariance, then in the curves."""

    log_likelihood: float
    total: Array  # sum w g
    on_covariance: Array  # the gradient in root @ root'
    # These cost far more, and only a `full` pass has them.
    squares: Array = np.zeros(0)  # sum w g g', and sum w^2 g g'
    normal: Array = np.zeros(0)  # sum w X' V^-1 X, and the same with w^2
    cross: Array = np.zeros(0)  # sum w X' V^-1 dV alpha, the observed information between the two
    average: Array = np.zeros(0)  # the covariance's average information, as in equation 10


def _block_sums(point: Point, jacobian: Array, full: bool, block: Block) -> JointSums:
    runs = point.runs(block) if block.n_subjects else [block]
    return functools.reduce(
        lambda *both: added(list(both)), (_sums(point, jacobian, full, run) for run in runs)
    )


def _by_cell(point: Point, block: Block) -> Iterator[tuple[Array, Array]]:
    """For each stretch that is free: its subjects, and its relative changes."""
    changes = point.parameters.changes
    for cell, stretch in enumerate(point.stretches if len(changes) else ()):
        yield block.by_subject(block.columns[CELL] == cell) > 0, np.linalg.solve(stretch, changes)


def _sums(point: Point, jacobian: Array, full: bool, block: Block) -> JointSums:
    sited, correction, filtered, X, alpha = point.conditioned(block)
    states, root, owners, weights = point.states, point.root, block.owners, block.weights
    size, n_serial = len(states.rates), len(states.rates) - len(states.specs) - 1
    traces, (rows, columns) = filtered.traces(n_serial), point.parameters.lower

    shapes = filtered.dense_reads()[:, size:]
    u = block.by_subject(shapes * alpha[:, None])
    on_covariance = (u[:, :, None] * u[:, None] - traces[:, size:-1, size:]) / 2
    moved = filtered.moved(size, n_serial, alpha).reshape(len(alpha), len(jacobian))
    on_states = -traces[:, [*range(size), -1], :size] / 2
    deviance = np.log(filtered.variance) + sited.value * alpha
    # The differences among replicates show only their variable's noise.
    scatter, df = block.columns[SCATTER], block.columns[SCATTER_DF]
    state = states.members[block.columns[VARIABLE], 2]
    noise = states.stationary[state, state]
    deviance += df * np.log(noise) + scatter / noise
    if df.any():
        np.add.at(on_states, (owners, state, state), (scatter / noise - df) / (2 * noise))

    by_subject = sparse.csr_array(
        (alpha, np.arange(len(alpha)), block.offsets), (len(u), len(alpha))
    )
    on_residuals = (on_states.reshape(len(u), len(jacobian)) + by_subject @ moved / 2) @ jacobian
    on_root, on_curves = 2 * (on_covariance @ root), by_subject @ X
    cells, covariance = list(_by_cell(point, block)), root @ root.T
    on_cells = [
        mine[:, None] * np.tensordot(on_root @ root.T, changes, ((1, 2), (1, 2)))
        for mine, changes in cells
    ]
    g = np.hstack([on_root[:, rows, columns], *on_cells, on_residuals, on_curves])
    total = -weights @ (block.by_subject(deviance) + correction) / 2
    sums = JointSums(total, weights @ g, np.tensordot(weights, on_covariance, 1))
    if not full:
        return sums

    by_root = shapes[:, rows] * (u @ root)[:, columns][owners]
    by_root += (shapes @ root)[:, columns] * u[:, rows][owners]
    by_cells = []
    if cells:
        pairs = shapes[:, :, None] * (u @ covariance)[owners, None]
        pairs += u[owners, :, None] * (shapes @ covariance)[:, None]
        by_cells = [
            own[owners, None] * np.tensordot(pairs, x, ((1, 2), (1, 2))) for own, x in cells
        ]
    working = np.hstack([by_root, *by_cells, moved @ jacobian])  # dV alpha
    solved, weighted = filtered.smooth(X) * weights[owners, None], working.T * weights[owners]
    squares, normal = [g.T * weights @ g] * 2, [solved.T @ X] * 2
    if block.weight is not None:
        squares[1], normal[1] = g.T * weights**2 @ g, solved.T * weights[owners] @ X
    return sums._replace(
        squares=np.array(squares),
        normal=np.array(normal),
        cross=solved.T @ working,
        average=weighted @ filtered.smooth(working) / 2,
    )


class Evaluated(NamedTuple):
    """A pass, as the driver takes it."""

    likelihood: float
    gradient: Array
    point: Point
    sums: JointSums


class Likelihood(NamedTuple):
    """Its vector has the `parameters`, and then changes to the `curves` along the `lift`."""

    parameters: Parameters
    frames: list[Basis]
    curves: Array
    lift: Array  # (coefficient, change)

    @property
    def start(self) -> Array:
        return np.pad(self.parameters.start, (0, self.lift.shape[1]))

    def maximum(
        self, reduce: Reducer, start: Array | None, tolerance: float, driver: Driver | None = None
    ) -> VectorState:
        """The information is renewed only now and then, and less often from a good `start`."""
        passes, early, known = itertools.count(), EARLY * (start is None), list[Array]()

        def sums(vector: Array) -> Evaluated:
            done = next(passes)
            return self.evaluated(reduce, vector, full=done < early or done % RENEWAL == 0)

        def information(found: Evaluated) -> Array:
            if found.sums.normal.size:
                known[:] = [self._information(found)]
            return known[0]

        counts = len(self.parameters.start), self.lift.shape[1]
        prior = np.diag(np.repeat([COVARIANCE_PRECISION, CURVE_PRECISION], counts))
        problem = PenalisedLikelihood(sums, information, prior, self.start)
        start, most = (self.start, PASSES) if start is None else (start, PASSES_FROM_START)
        return problem.maximum(start, tolerance, most, driver)[0]

    def evaluated(self, reduce: Reducer, vector: Array, full: bool = True) -> Evaluated:
        parameters, count = self.parameters, len(self.parameters.start)
        own, coefficients = vector[:count], self.curves + self.lift @ vector[count:]
        point = Point(
            parameters,
            parameters.states(own),
            parameters.root(own),
            parameters.stretches(own),
            self.frames,
            coefficients,
        )
        sums = reduce(partial(_block_sums, point, parameters.jacobian(own), full), added)
        gradient = np.append(sums.total[:count], sums.total[count:] @ self.lift)
        return Evaluated(sums.log_likelihood, gradient, point, sums)

    def bread(self, sums: JointSums, free: Array | slice = slice(None)) -> Array:
        """The inverse of the normal matrix, among the changes that are `free`."""
        lift = self.lift[:, free]
        normal = lift.T @ sums.normal[0] @ lift + CURVE_PRECISION * np.eye(lift.shape[1])
        return np.asarray(lift @ inverse(normal) @ lift.T)

    def _completed(self, information: Array, sums: JointSums) -> Array:
        """With the prior, and the likelihood's fall in a direction that has no variance.

        The information vanishes there.
        """
        values, axes = np.linalg.eigh(sums.on_covariance)
        falls, (rows, columns) = axes * np.maximum(-2 * values, 0) @ axes.T, self.parameters.lower
        own, result = self.parameters.roots, COVARIANCE_PRECISION * np.eye(len(information))
        result[own, own] += falls[np.ix_(rows, rows)] * (columns[:, None] == columns)
        return np.asarray(information + result)

    def _information(self, found: Evaluated) -> Array:
        """To steer by."""
        sums, lift = found.sums, self.lift
        own = self._completed(sums.average + sums.cross.T @ self.bread(sums) @ sums.cross / 2, sums)
        normal = lift.T @ sums.normal[0] @ lift + CURVE_PRECISION * np.eye(lift.shape[1])
        return np.block([[own, sums.cross.T @ lift], [lift.T @ sums.cross, normal]])

    def degrees_of_freedom(self, sums: JointSums) -> float:
        """The effective number of the covariance's parameters."""
        return float(np.vdot(inverse(self._completed(sums.average, sums)), sums.average))

    def added_variance(self, sums: JointSums) -> Array:
        """What the error of the covariance adds to the variance of the curves' gradient.

        Its information is the squares of the subjects' gradients, with the curves profiled out. The
        expected one is wrong where values decide what is missing (Kenward and Molenberghs, 1998).
        """
        profile = np.vstack([np.eye(sums.cross.shape[1]), -self.bread(sums) @ sums.cross])
        information, variance = profile.T @ sums.squares @ profile
        moves = sums.cross @ inverse(self._completed(information, sums))
        return np.asarray(
            moves @ (variance + COVARIANCE_PRECISION * np.eye(len(variance))) @ moves.T
        )
