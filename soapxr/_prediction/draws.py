"""Random curves from what is known of each subject."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from soapxr._core.block import Block
from soapxr._core.parameter_layout import slots_of
from soapxr._core.pseudorandom import scramble
from soapxr._engine.overview import id_keys
from soapxr._errors import SoapError, check_integer
from soapxr._estimation.fitted import VariableFit
from soapxr._outliers.weighting import JumpEffect
from soapxr._prediction.bands import (
    band_constants,
    changes_variance,
    fitting_share,
    fitting_variance,
    variance_factor,
)
from soapxr._prediction.base import ModelBase, numbered
from soapxr._prediction.curve_posterior import CurvePosterior
from soapxr._prediction.domain import Domain
from soapxr._prediction.error_paths import ErrorPaths
from soapxr._prediction.grid import Cohort, Grid
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.units import in_units
from soapxr._types import Array, Outside

MOST_DRAWN = 10**7  # numbers for one subject
Normal = Callable[[int], Array]  # so many standard normal numbers for each subject and draw
SIZES = np.linspace(0, 4.5, 46)  # of errors, in standard deviations


class _Shared(NamedTuple):
    """For one variable, what all subjects have in common."""

    splines: Array  # (time, spline)
    errors: Array  # (draw, curve, spline): errors of the fitted mean, loadings and effects


class Draws(ModelBase):
    def draw(
        self,
        ds: Cohort,
        times: Any = None,
        n_draws: int = 100,
        seed: int = 0,
        *,
        outside: Outside = "clamp",
    ) -> xr.DataArray:
        """Sample each subject's true curve from its distribution given the data.

        The draws have no measurement noise, and their quantiles are the bands of ``trajectories``.
        The estimation error of the model is drawn once for all subjects, so each draw is one
        possible cohort, as multiple imputation requires.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        times : array-like, optional
            The times at which to evaluate; at most 10,000. The default is 101 evenly spaced times
            over the domain.
        n_draws : int, default 100
            The number of draws.
        seed : int, default 0
            The random seed. A subject's draws depend on the seed, its id, ``times`` and
            ``n_draws``, but not on chunking or on the other subjects.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            The curves, with the dimensions ``(draw, subject, time)``. A ``JointModel`` gives
            ``(draw, subject, variable, time)``. The result is lazy if the cohort is.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds.soap.fit().draw(ds, times=[0.25, 0.75], n_draws=20).shape
        (20, 200, 2)
        """
        model, seed = self._whole, check_integer("seed", seed, 0, 2**63)
        grid = Grid(self._fitted, times, outside)
        shape = check_integer("n_draws", n_draws, 1), len(self._fits), len(grid.times)
        if (width := math.prod(shape)) > MOST_DRAWN:
            raise SoapError(
                f"That is {width:,} numbers for each subject; the limit is {MOST_DRAWN:,}."
            )
        task, cells = sampler(model, grid, n_draws, seed)
        blocks = self._blocks(ds, cells)
        keys = id_keys(blocks.ids, seed)
        # Or else seed s and id i would share a key with seed i - 1 and id s + 1.
        keys = scramble(keys + np.uint64(seed)) if self._fitted.markov_paths else keys
        data = blocks.per_known_subject(task, width, keys).reshape(blocks.n_subjects, *shape)
        coords = numbered("draw", n_draws) | {"subject": blocks.ids, "variable": model.variables}
        coords, dims = coords | grid.labelled, (*coords, "time")
        return self._scaled(xr.DataArray(data.swapaxes(0, 1), coords, dims, "draws", model.labels))


def sampler(
    model: FittedModel, grid: Grid, count: int, seed: int
) -> tuple[Callable[..., Array], int]:
    """task(keys, *blocks), which gives (subject, draw * variable * time); and a subject's cells."""
    fits, values = model.fits, len(model.fits) * len(grid.times)
    paired = not model.markov_paths and any(fitted.estimate.residual.n_serial for fitted in fits)
    if paired:
        grid.check_pairs()
    shared = [
        _Shared(grid.derivatives(0, f)[0], _errors_of_fitting(f, count, [seed, v]))
        for v, f in enumerate(fits)
    ]
    cells = count * values + paired * values**2
    cells += max(f.estimate.rank * (f.basis.size + count) for f in fits)
    return partial(_draws, model, grid.domain, np.clip(grid.times, *fits[0].domain), shared), cells


def _root(covariance: Array) -> Array:
    """The symmetric one, which rounding can neither turn nor flip."""
    eigenvalues, axes = np.linalg.eigh(covariance)
    eigenvalues = np.maximum(eigenvalues, 0) * (eigenvalues > 1e-9 * eigenvalues[..., -1:])
    return np.asarray(axes * np.sqrt(eigenvalues)[..., None, :] @ axes.swapaxes(-1, -2))


def _errors_of_fitting(fitted: VariableFit, count: int, seed: list[int]) -> Array:
    rng, parts = np.random.default_rng(seed), [fitted.curve_covariance]
    parts += [fitted.effects.covariance] if fitted.effects else []
    errors = np.hstack([rng.standard_normal((count, len(part))) @ _root(part) for part in parts])
    return errors.reshape(count, -1, fitted.basis.size)


def _draws(
    model: FittedModel,
    domain: Domain,
    times: Array,
    shared: list[_Shared],
    keys: Array,
    *blocks: Block,
) -> Array:
    """Each subject has a generator of its own, so that its company plays no part."""

    def of_run(found: Curves, run: slice) -> Array:
        if model.markov_paths:
            errors = [ErrorPaths(found[0], times).drawn(keys[run], count)]
        else:
            rngs = [np.random.default_rng(key) for key in keys[run].tolist()]
            errors = _errors(model, found, times, partial(_normal, rngs, count))
        each = zip(found, shared, errors, strict=True)
        drawn_values = [_curves(curves, times, common, *drawn) for curves, common, drawn in each]
        return np.stack(drawn_values, axis=2).reshape(found[0].n_subjects, -1)

    count = len(shared[0].errors)
    return model.by_runs(domain, blocks, of_run, times=len(times), paired=not model.markov_paths)


def _normal(rngs: list[np.random.Generator], count: int, size: int) -> Array:
    return np.array([rng.standard_normal((count, size)) for rng in rngs])


def _errors(
    model: FittedModel, found: Curves, times: Array, normal: Normal
) -> list[tuple[Array, Array]]:
    """For each variable, standardised errors (subject, draw, time) and those of its z."""
    if (covariance := model.cross_covariance(found, times)) is not None:
        return _serial_errors(found, covariance, normal)
    (own, together), shapes = model.latent_covariances(found), model.shapes
    latent, result = normal(together.shape[1]) @ _root(together), []
    for curves, H, slot, count in zip(found, shapes, slots_of(shapes), model.loadings, strict=True):
        on_latents, rest = _split(curves, H, own[:, slot, slot], times)
        errors = latent[:, :, slot] @ on_latents.swapaxes(1, 2)
        variance = (on_latents @ together[:, slot, slot] * on_latents).sum(axis=2)
        if rest is not None:
            errors += normal(rest.shape[1]) @ rest
            variance += np.square(rest).sum(axis=1)
        errors /= np.sqrt(np.maximum(variance, 1e-300))[:, None]
        result.append((errors, latent[:, :, slot][:, :, :count]))
    return result


def _serial_errors(found: Curves, covariance: Array, normal: Normal) -> list[tuple[Array, Array]]:
    """From the covariance of all variables at all times."""
    unit = np.maximum(np.einsum("ijj->ij", covariance), 1e-300) ** -0.5
    root = np.array([_triangular(each) for each in covariance * unit[:, :, None] * unit[:, None]])
    errors = np.split(normal(root.shape[1]) @ root, len(found), axis=2)
    variances = [each.posterior.variance for each in found]
    return [(e, normal(S.shape[1]) @ _root(S)) for e, S in zip(errors, variances, strict=True)]


def _triangular(correlation: Array) -> Array:
    """A root that is quicker to find than `_root`, unless rounding has made that the only one."""
    try:
        return np.linalg.cholesky(correlation + 1e-6 * np.eye(len(correlation))).T
    except np.linalg.LinAlgError:
        return _root(correlation)


def _split(
    curves: CurvePosterior, shapes: Array, latent: Array, times: Array
) -> tuple[Array, Array | None]:
    """The true values' errors as a regression on the latents', and a root of what that leaves."""
    fitted, count = curves.fitted, len(latent)
    size = count, len(times), shapes.shape[1]
    if not fitted.estimate.residual.n_serial:
        return np.broadcast_to(fitted.basis.evaluate(times, shapes), size), None
    posterior, rows = curves.at(*curves.everyone_at(times))
    at_rows = fitted.basis.evaluate(posterior.block.time, shapes)
    shared = posterior.unexplained(at_rows)[rows].reshape(size)
    slopes = shared @ np.linalg.pinv(latent, 1e-10, hermitian=True)
    return slopes, _root(curves.posterior.blup_covariance(times) - slopes @ shared.swapaxes(1, 2))


def _curves(
    curves: CurvePosterior, times: Array, shared: _Shared, errors: Array, latent: Array
) -> Array:
    """(subject, draw, time). The errors are standardised, unless they are `markov_paths`."""
    from soapxr._kernels.bands import deviations_at_errors

    fitted, splines = curves.fitted, shared.splines
    best, variance = curves.true_values(times, splines, False)
    best, variance = best[:, None], np.maximum(variance, 0)
    share = fitting_share(curves, variance[:, None])
    fitting = np.maximum(fitting_variance(curves, splines)[:, None] * share**2, 1e-300)[:, 0]
    errors = errors * (fitted.basis.scale if curves.markov_paths else np.sqrt(variance)[:, None])
    errors += _shifts(curves, shared, latent) * share
    if curves.raw.records is not None:
        changes = curves.changes_on(times)
        effects = shared.errors[:, -changes.shape[2] :] @ splines.T
        errors += np.einsum("itk,dkt->idt", changes, effects)
        fitting += changes_variance(curves, times, splines)
    errors /= np.sqrt(variance + fitting)[:, None]

    # An error becomes the end of the band at its own level, so that every quantile agrees.
    jumping, effect = curves.jumps_on(times)
    fitting[jumping] += effect.within**2
    factors = variance_factor(curves, special.erf(np.maximum(SIZES, 1e-3) / 2**0.5))
    deviation = deviations_at_errors(
        errors, variance, fitting, factors, SIZES[1], *band_constants(curves, splines)
    )
    drawn_values = best + errors * deviation
    effect = JumpEffect(*(each[:, None] for each in effect))
    drawn_values[jumping] += effect.skew(errors[jumping], deviation[jumping])
    row_filter = fitted.row_filter
    (floor, ceiling), best = row_filter.limits, in_units(row_filter, best)
    limits = np.minimum(floor, best), np.maximum(ceiling, best)
    return np.asarray(np.clip(in_units(row_filter, drawn_values), *limits))


def _shifts(curves: CurvePosterior, shared: _Shared, latent: Array) -> Array:
    """(subject, draw, time): what the errors of the fitted curves do to each subject's."""
    from soapxr._kernels.paths import fitting_shifts

    splines, errors = shared
    known = np.column_stack([np.ones(curves.n_subjects), curves.z, curves.terms])
    amounts = np.repeat(known[:, None], len(errors), axis=1)
    amounts[:, :, 1 : 1 + latent.shape[2]] += latent
    loadings = curves.fitted.estimate.curves[:, 1:].T @ splines.T
    return fitting_shifts(
        curves.block.offsets, *curves.row_gains, amounts, errors, errors @ splines.T, loadings
    )
