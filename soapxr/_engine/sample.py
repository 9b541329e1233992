"""A random sample of a cohort as a small cohort in memory."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from soapxr._cohort.censoring import censoring_name
from soapxr._cohort.layout import RESERVED, new_cohort, positions_of
from soapxr._cohort.outcomes import exposure_of
from soapxr._core.block import EXPOSURE, SIDE
from soapxr._engine.graph import Blocks
from soapxr._engine.overview import take_overview
from soapxr._engine.uncoded import Uncoded


class Sample:
    """Up to `size` subjects that have values, in an order that the seed and their ids decide."""

    def __init__(
        self,
        ds: xr.Dataset,
        variable: str | None,
        size: int,
        seed: int = 0,
        covariates: Sequence[str] = (),
    ) -> None:
        """Those `covariates` that change over time are carried to each value."""
        self._varying = [k for k in covariates if k in ds.variables and ds[k].dims == ("obs",)]
        self._ds, blocks = ds, Blocks(ds, variable, design=Uncoded(self._varying))
        self.overview, self.ids = take_overview(blocks, size, seed)
        self.block, self.time_scale = self.overview.sample, blocks.time_scale
        self.variable, self.attrs = blocks.variable, blocks.attrs

    def cohort(self) -> xr.Dataset:
        """With its covariates."""
        block, ids, scale = self.block, self.ids, self.time_scale
        values: dict[str, Any] = {self.variable: ("obs", block.value, self.attrs)}
        places = positions_of(self._ds, ids)
        for name, column in self._ds.variables.items():
            if column.dims == ("subject",) and name not in RESERVED:
                values[str(name)] = column[places].compute()
        for name in self._varying:
            values[name] = "obs", block.columns[Uncoded.key(name)], self._ds[name].attrs
        if (exposure := exposure_of(self._ds, self.variable)) and exposure not in values:
            values[exposure] = "obs", block.columns[EXPOSURE], self._ds[exposure].attrs
        ds = new_cohort(ids, block.counts, scale.times(block.time), values, time_attrs=scale.attrs)
        if SIDE in block.columns:
            ds.coords[censoring_name(self.variable)] = "obs", block.sides.astype("float32")
        return ds
