"""Random curves from what is known of each subject, for one block."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from soapxr._blocks.block import Block
from soapxr._blocks.survey import id_keys
from soapxr._errors import SoapError, check_integer
from soapxr._fit.fitted import Fitted
from soapxr._fit.joint import Joint, fits_of
from soapxr._model import legacy
from soapxr._model.bands import band_deviation, from_fitting, noisiness, uncorrected
from soapxr._model.borrowing import JointHistory
from soapxr._model.domain import Domain
from soapxr._model.grid import Grid, Request, blocks_for
from soapxr._model.histories import by_runs
from soapxr._model.history import History, quadratic
from soapxr._model.jumps import Doubt
from soapxr._model.units import in_units
from soapxr._types import Array
from soapxr._updates.states import slots_of

MOST_DRAWN = 10**7  # numbers for one subject
Normal = Callable[[int], Array]  # so many standard normal numbers for each subject and draw
SIZES = np.linspace(0, 4.5, 46)  # of errors, in standard deviations


class _Shared(NamedTuple):
    """For one variable, what all subjects have in common."""

    request: Request
    curves: Array  # (draw, curve, spline): errors of the fitted mean, loadings and effects


def draw(
    model: Fitted | Joint, ds: xr.Dataset, times: Any, count: int, seed: int, outside: str
) -> xr.DataArray:
    """(draw, subject, variable, time)."""
    fits, seed = fits_of(model), check_integer("seed", seed, 0, 2**63)
    grid = Grid(fits[0], times, outside)
    shape = check_integer("n_draws", count, 1), len(fits), len(grid.times)
    if (width := int(np.prod(shape, dtype=float))) > MOST_DRAWN:
        raise SoapError(f"That is {width:,} numbers for each subject; the limit is {MOST_DRAWN:,}.")
    if serial := any(fitted.estimate.residual.terms for fitted in fits):
        grid.check_pairs()
    shared = [
        _Shared(grid.request(f, 0, 0.5, False, False)[0], _errors_of_fitting(f, count, [seed, v]))
        for v, f in enumerate(fits)
    ]
    latents = len(model.correlation) if isinstance(model, Joint) else 0
    cells = width + serial * (len(fits) * len(grid.times)) ** 2 + latents**2
    blocks = blocks_for(fits, ds, cells + max(f.basis.size * (f.basis.size + count) for f in fits))
    task = partial(_draws, model, grid.domain, shared)
    data = blocks.per_known_subject(task, width, id_keys(blocks.ids, seed))
    coords = {"draw": np.arange(1, count + 1), "subject": blocks.ids}
    coords |= {"variable": np.array([f.variable for f in fits], object)} | grid.coords
    data = data.reshape(blocks.n_subjects, *shape).swapaxes(0, 1)
    return xr.DataArray(data, coords, tuple(coords), "draws")


def _root(covariance: Array) -> Array:
    """The symmetric one, which rounding can neither turn nor flip."""
    spread, axes = np.linalg.eigh(covariance)
    spread = np.where(spread > 1e-9 * spread[..., -1:], np.maximum(spread, 0), 0)
    return np.asarray(axes * np.sqrt(spread)[..., None, :] @ axes.swapaxes(-1, -2))


def _errors_of_fitting(fitted: Fitted, count: int, seed: list[int]) -> Array:
    rng, parts = np.random.default_rng(seed), [fitted.curve_covariance]
    parts += [fitted.effects.covariance] if fitted.effects else []
    errors = np.hstack([rng.standard_normal((count, len(part))) @ _root(part) for part in parts])
    return errors.reshape(count, -1, fitted.basis.size)


def _draws(
    model: Fitted | Joint, domain: Domain, shared: list[_Shared], keys: Array, *blocks: Block
) -> Array:
    """Each subject has a generator of its own, so that its company plays no part."""

    def of_run(found: Sequence[History], run: slice) -> Array:
        normal = partial(_normal, [np.random.default_rng(key) for key in keys[run].tolist()], count)
        each = zip(found, shared, _errors(model, found, times, normal), strict=True)
        curves = [_curves(history, common, *drawn) for history, common, drawn in each]
        return np.stack(curves, axis=2).reshape(found[0].n_subjects, -1)

    count = len(shared[0].curves)
    times = np.clip(shared[0].request.times, *fits_of(model)[0].domain)
    return by_runs(model, domain, blocks, of_run, times=len(times), paired=True)


def _normal(rngs: list[np.random.Generator], count: int, size: int) -> Array:
    return np.array([rng.standard_normal((count, size)) for rng in rngs])


def _errors(
    model: Fitted | Joint, found: Sequence[History], times: Array, normal: Normal
) -> list[tuple[Array, Array]]:
    """For each variable, standardised errors (subject, draw, time) and those of its z."""
    if isinstance(model, Fitted):
        shapes, loadings = [model.estimate.curves[:, 1:]], [model.estimate.rank]
        own = together = found[0].given.variance
    else:
        shapes, loadings = model.shapes, model.loadings
        if not (joint := [each for each in found if isinstance(each, JointHistory)]):
            own, together = legacy.latent_covariances(model, found)
        elif any(fitted.estimate.residual.terms for fitted in model.fits):
            return _serial_errors(joint, times, normal)
        else:
            own = together = joint[0].whole.latent_covariance
    latent, result = normal(together.shape[1]) @ _root(together), []
    for history, H, slot, count in zip(found, shapes, slots_of(shapes), loadings, strict=True):
        on_latents, rest = _split(history, H, own[:, slot, slot], times)
        errors = latent[:, :, slot] @ on_latents.swapaxes(1, 2)
        variance = (on_latents @ together[:, slot, slot] * on_latents).sum(axis=2)
        if rest is not None:
            errors += normal(rest.shape[1]) @ rest
            variance += np.square(rest).sum(axis=1)
        errors /= np.sqrt(np.maximum(variance, 1e-300))[:, None]
        result.append((errors, latent[:, :, slot][:, :, :count]))
    return result


def _serial_errors(
    found: list[JointHistory], times: Array, normal: Normal
) -> list[tuple[Array, Array]]:
    """From the covariance of all variables at all times."""
    values = [(each.place, each.values_on(times)) for each in found]
    covariance = found[0].whole.covariance(values, pairs=True)
    unit = np.maximum(np.einsum("ijj->ij", covariance), 1e-300) ** -0.5
    root = np.array([_triangular(each) for each in covariance * unit[:, :, None] * unit[:, None]])
    errors = np.split(normal(root.shape[1]) @ root, len(found), axis=2)
    variances = [each.given.variance for each in found]
    return [(e, normal(S.shape[1]) @ _root(S)) for e, S in zip(errors, variances, strict=True)]


def _triangular(correlation: Array) -> Array:
    """A root that is quicker to find than `_root`, unless rounding has made that the only one."""
    try:
        return np.linalg.cholesky(correlation + 1e-6 * np.eye(len(correlation))).T
    except np.linalg.LinAlgError:
        return _root(correlation)


def _split(
    history: History, shapes: Array, latent: Array, times: Array
) -> tuple[Array, Array | None]:
    """The true values' errors as a regression on the latents', and a root of what that leaves."""
    fitted, count = history.fitted, len(latent)
    size = count, len(times), shapes.shape[1]
    if not fitted.estimate.residual.terms:
        return np.broadcast_to(fitted.basis.evaluate(times, shapes), size), None
    given, rows = history.at(*history.everyone_at(times))
    shared = given.unexplained(fitted.basis.evaluate(given.block.time, shapes))[rows].reshape(size)
    slopes = shared @ np.linalg.pinv(latent, 1e-10, hermitian=True)
    return slopes, _root(history.given.noiseless_covariance(times) - slopes @ shared.swapaxes(1, 2))


def _curves(history: History, shared: _Shared, errors: Array, latent: Array) -> Array:
    """(subject, draw, time), from standardised errors."""
    fitted, (splines,) = history.fitted, shared.request.splines
    times = np.clip(shared.request.times, *fitted.domain)
    best, variance = (each[:, None] for each in history.true_values(times, splines, False))
    variance, doubt = np.maximum(variance, 0), Doubt(*(x[:, None] for x in history.doubt_on(times)))
    fitting = np.maximum(quadratic(splines, from_fitting(history)), 1e-300)[:, None]
    errors = errors * np.sqrt(variance) + _shifts(history, shared, latent) @ splines.T
    errors /= np.sqrt(variance + fitting)

    # An error becomes the end of the band at its own level, so that every quantile agrees.
    table = noisiness(history, special.erf(np.maximum(SIZES, 1e-3) / 2**0.5))
    factor = np.array([np.interp(e, SIZES, row) for e, row in zip(abs(errors), table, strict=True)])
    deviation = band_deviation(fitted, splines, variance, fitting + doubt.within**2, factor)
    curves = best + errors * deviation
    if history.jumps is not None:
        curves += doubt.skew(errors, deviation)
    screen = fitted.screen
    (floor, ceiling), best = screen.limits, in_units(screen, best)
    return np.clip(in_units(screen, curves), np.minimum(floor, best), np.maximum(ceiling, best))


def _shifts(history: History, shared: _Shared, latent: Array) -> Array:
    """(subject, draw, spline): what the errors of the fitted curves do to each subject's."""
    count = len(shared.curves)
    z = np.repeat(history.z[:, None], count, axis=1)
    z[:, :, : latent.shape[2]] += latent
    terms = np.repeat(history.terms[:, None], count, axis=1)
    amounts = np.concatenate([np.ones((len(z), count, 1)), z, terms], axis=2)
    errors = (amounts.swapaxes(0, 1) @ shared.curves).swapaxes(0, 1)
    return np.asarray(errors @ uncorrected(history).swapaxes(1, 2))
