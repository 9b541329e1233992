"""How well a model fits each value, and each subject."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr
from scipy import special

from soapxr._cohort.censoring import sides_of
from soapxr._cohort.layout import RESERVED, with_storage_encoding
from soapxr._cohort.writing import CHUNKS
from soapxr._core.block import EXPOSURE, Block
from soapxr._core.families import Family
from soapxr._engine.graph import Blocks
from soapxr._estimation.fitted import VariableFit
from soapxr._outliers.detector import Reason
from soapxr._prediction.base import ModelBase
from soapxr._prediction.curve_posterior import CurvePosterior, curves_of
from soapxr._prediction.domain import Domain
from soapxr._prediction.grid import Cohort, MatchedCohort
from soapxr._prediction.model import Curves, FittedModel
from soapxr._prediction.units import in_units
from soapxr._types import Array, Outside

COLUMNS = ("fitted", "residual", "standardised", "weight", "gross")


class Residuals(ModelBase):
    def residuals(self, ds: Cohort, *, outside: Outside = "clamp") -> xr.Dataset:
        """Return the fitted value, residuals and outlier status of each observation.

        The result has these variables:

        * ``fitted``: the subject's trajectory at the time of the observation.
        * ``residual``: the observed value minus ``fitted``.
        * ``standardised``: the leave-one-out residual in standard deviations. It compares the value
          with its prediction from the subject's other values. Values beyond about 4 are worth
          checking.
        * ``weight``: the weight of the value in the subject's curve. It is 0 for an excluded value,
          and between 0 and 1 for a value that may be an error.
        * ``gross``: True for an outlier or an out-of-bounds value, which the fit excludes.
        * ``censored``, if the variable has censored values: -1 or 1 for a value below or above its
          limit, and otherwise 0. The residuals of such a value are their expectations.

        For a discrete family, ``fitted`` is the expected value, and ``standardised`` is the normal
        score of the value's mid-p value, given the subject's other values of that variable.

        A ``JointModel`` uses the subject's values of all variables, including those of the same
        visit. An outlier that a related variable confirms is then not ``gross``.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.Dataset
            A cohort with those variables along ``obs``, which are NaN where a value is missing. A
            ``JointModel`` gives ``(obs, variable)``. It is lazy if ``ds`` is.

        Examples
        --------
        >>> import soapxr
        >>> ds = soapxr.datasets.simulate(200).compute()
        >>> ds["value"][10] = 1000
        >>> bool(ds.soap.fit().residuals(ds)["gross"][10])
        True
        """
        task = partial(_residuals, self._whole, Domain(self._fitted, outside))
        blocks, dims = self._blocks(ds, 1), ("obs", "variable")
        ds, shape = blocks.cohort, (len(self._fits), len(COLUMNS))
        data = blocks.per_row(task, shape[0] * shape[1]).reshape(ds.sizes["obs"], *shape)
        found = {name: data[:, :, k] for k, name in enumerate(COLUMNS)}
        found["gross"] = found["gross"] == 1
        sides = [sides_of(ds, name) for name in self.variables]
        if known := [each for each in sides if each is not None]:
            sides = [np.zeros_like(known[0]) if each is None else each for each in sides]
            found["censored"] = np.sign(np.nan_to_num(np.stack(sides, axis=1))).astype(np.float32)
        frame = ds[[name for name in RESERVED if name in ds.variables]]
        frame = frame.assign({name: (dims, column) for name, column in found.items()})
        frame = frame.assign_coords(variable=self._whole.variables)
        frame = frame.chunk(CHUNKS | {"variable": -1}) if blocks.lazy else frame
        return with_storage_encoding(self._scaled(frame).copy())

    def outlyingness(self, ds: Cohort, *, outside: Outside = "clamp") -> xr.DataArray:
        """Measure how unusual each subject's values are, taken together.

        Outliers count here, even though the fit excludes them. A ``JointModel`` takes the values of
        all variables together, so values that are each ordinary can be unusual in combination.
        With censored values, scores are only roughly standard normal.

        Parameters
        ----------
        ds : xarray.Dataset or xarray.DataArray
            A cohort that has the model's variables and covariates, on the model's time scale. It
            need not be the cohort that was fitted.
        outside : {"clamp", "nan", "error"}, default "clamp"
            How to treat times outside the fitted domain. ``"clamp"`` uses the value at the nearest
            boundary and issues one ``DomainWarning``. ``"nan"`` returns NaN at such times and
            ignores observations made at them. ``"error"`` raises a ``SoapError``.

        Returns
        -------
        xarray.DataArray
            One score for each ``subject``, which is standard normal under the model. High scores
            are unusual. The result is lazy if the cohort is.
        """
        task = partial(_outlyingness, self._whole, Domain(self._fitted, outside))
        blocks = self._blocks(ds, 1)
        data = blocks.per_subject(task, 1)[:, 0]
        return xr.DataArray(data, {"subject": blocks.ids}, "subject", "outlyingness")


def _residuals(model: FittedModel, domain: Domain, *blocks: Block) -> list[Array]:
    """For each variable, (row, COLUMNS)."""
    runs = []
    for found, _ in model.runs(domain, blocks, False, 0, False):
        # An extreme value would make its neighbours look wrong.
        seen = [curves.counted & (curves.flags.extreme < 0.5) for curves in found]
        errors = model.errors(found, list(map(_every_value, found)), seen)
        runs.append([_columns(curves, *own) for curves, own in zip(found, errors, strict=True)])
    return [np.vstack(own) for own in zip(*runs, strict=True)]


def _every_value(curves: CurvePosterior) -> Block:
    """Preprocessed, with a stand-in for each value that the transform cannot take."""
    fitted, raw = curves.fitted, curves.raw
    taken = fitted.row_filter.transform.allows(raw.value)
    return fitted.preprocess(raw.with_values(np.where(taken, raw.value, 1)), np.ones_like(taken))


def _columns(curves: CurvePosterior, standardised: Array, noise: Array) -> Array:
    raw, flags, row_filter = curves.raw, curves.flags, curves.fitted.row_filter
    curve, measured = in_units(row_filter, on_scale := curves.fitted_values()), raw.value
    if raw.is_censored:  # such a value counts as what it is expected to be
        expected = in_units(row_filter, on_scale + noise * curves.fitted.basis.scale)
        measured = np.where(raw.sides * (expected - measured) > 0, expected, measured)
    standardised = np.where(row_filter.transform.allows(raw.value), standardised, np.nan)
    if family := curves.fitted.family:
        curve, measured, standardised = _of_family(curves, family)
    gross = np.isin(flags.reasons, [Reason.OUTLIER, Reason.OUT_OF_BOUNDS])
    gross[curves.confirmed] = False
    columns = [curve, measured - curve, standardised, flags.weight, gross]
    result = np.full((len(curves.usable), len(COLUMNS)), np.nan)
    result[curves.usable] = np.column_stack(columns)
    return result


def _left_out(curves: CurvePosterior, family: Family) -> tuple[Array, Array]:
    """`Family.left_out` of the rows that count."""
    return family.left_out(curves.posterior, curves.block, curves.raw.keep(curves.counted))


def left_out_rows(fitted: VariableFit, cohort: MatchedCohort) -> tuple[Block, Array]:
    """For plots, of a sample: its rows as they were recorded, and `Family.left_out`."""
    blocks = Blocks(cohort.ds, fitted.variable, design=fitted.design.for_results)
    curves = curves_of(fitted, Domain(fitted, "nan"), blocks(lambda block: block, Block.join))
    assert fitted.family is not None
    return curves.raw.keep(curves.counted), np.array(_left_out(curves, fitted.family))


def _of_family(curves: CurvePosterior, family: Family) -> tuple[Array, Array, Array]:
    """The expected values, the observed ones, and the normal scores of their mid-p values."""
    raw, counted, scale = curves.raw, curves.counted, curves.fitted.basis.scale
    variance = curves.blup(*curves.at(raw.owners, raw.time))[1] * scale**2
    expected = family.expected(curves.fitted_values(), variance) * raw.columns.get(EXPOSURE, 1)
    given = *_left_out(curves, family), raw.value[counted]
    upto, half = family.at_most(*given), family.probabilities(*given) / 2
    below, above = np.maximum(upto - half, half), np.maximum(1 - upto, 0) + half
    scores = np.full(len(counted), np.nan)
    scores[counted] = np.where(below < above, 1, -1) * special.ndtri(
        np.minimum(below, above) + 1e-300
    )
    return expected, np.where(family.allows(raw.value), family.scores(raw.value), raw.value), scores


def _outlyingness(model: FittedModel, domain: Domain, *blocks: Block) -> Array:
    """The Mahalanobis distance of a subject's values as a normal score (Wilson and Hilferty's)."""

    def of_run(found: Curves, _: slice) -> Array:
        values = [c.fitted.preprocess(c.raw, c.flags.reasons <= Reason.OUTLIER) for c in found]
        count = np.sum([block.counts for block in values], axis=0)
        count = np.where(count > 0, count, np.nan)
        root, variance = np.cbrt(model.distances(found, values) / count), 2 / (9 * count)
        return np.asarray((root - 1 + variance) / np.sqrt(variance))[:, None]

    return model.by_runs(domain, blocks, of_run, False)
