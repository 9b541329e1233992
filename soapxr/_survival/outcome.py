"""Subjects' times at risk, events and covariates: checked, and carried in `Block.outcome`."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from soapxr._cohort.columns import data_of, mapped, subject_column
from soapxr._cohort.timescale import NANOSECONDS, TimeScale, as_numbers, elapsed
from soapxr._core.block import Block
from soapxr._covariates.columns import scanned
from soapxr._covariates.design import Design
from soapxr._covariates.matching import as_fitted
from soapxr._errors import SoapError
from soapxr._survival.events import codes_of
from soapxr._types import Array

ENTRY, EXIT, CAUSE, TERMS = 0, 1, 2, slice(3, None)  # the columns of `Block.outcome`
COLUMNS = ["soapxr entry", "soapxr exit", "soapxr cause"]  # their names in a cohort, for a while
GLIMPSE = 5000  # rows, from which it is clear whether times have a clock time


class Outcome(NamedTuple):
    """The names of a cohort's variables, and how they are coded."""

    time: str
    event: str
    entry: str | None
    causes: tuple[str, ...]
    design: Design  # the hazard's covariates, and then the strata and the model's constant ones
    n_direct: int  # how many of the covariates are the hazard's
    end: float = np.inf  # later times are placeholders, and are censored here
    reverse: bool = False  # whether `event` says who was censored
    blank: bool = False  # whether a blank means no event
    whole_days: bool = False  # whether a time at midnight stands for its whole day
    strata: tuple[str, ...] = ()
    formula: str | None = None  # as it was given

    @property
    def direct(self) -> Design:
        covariates = self.design.covariates[: self.n_direct]
        names = {each.name for each in covariates}
        formula = tuple(each for each in self.design.formula if each.names <= names)
        return self.design._replace(covariates=covariates, formula=formula)

    @property
    def stratum_labels(self) -> list[str]:
        levels = {each.name: each.levels or () for each in self.design.covariates}
        return [", ".join(each) for each in product(*(levels[name] for name in self.strata))]

    def strata_of(self, terms: Array) -> Array:
        """Each subject's place among the `stratum_labels`."""
        result = np.zeros(len(terms), np.int64)
        for own in (self.design.mains[name] for name in self.strata):
            marked = terms[:, own.start - 1 : own.stop - 1] > 0  # they are centred
            result = result * (len(own) + 1) + marked @ np.arange(1, len(own) + 1)
        return result

    def attached(self, ds: xr.Dataset, scale: TimeScale, events: bool) -> xr.Dataset:
        """With the COLUMNS. Without `events`, it reads only what a risk needs."""
        nothing = np.broadcast_to(0.0, ds.sizes["subject"])
        entry = self.entry if events or scale.calendar else None
        columns = [times_of(ds, entry, scale) if entry else nothing, nothing, nothing]
        if events:
            read = partial(codes_of, self.event, self.causes, self.reverse, self.blank)
            causes = mapped(read, subject_column(ds, self.event), float)
            exits = times_of(ds, self.time, scale)
            if self.whole_days:
                over = exits + NANOSECONDS["days"] / NANOSECONDS[scale.unit or "days"]
                middle = (np.maximum(exits, columns[ENTRY]) + over) / 2
                dated = mapped(_at_midnight, subject_column(ds, self.time))
                exits = np.where(dated & (over > columns[ENTRY]), middle, exits)
            late = (exits > self.end) & np.isfinite(exits)
            columns[1:] = np.where(late, self.end, exits), causes * ~late
        for name in self.design.names:  # so that an error lists the user's variables alone
            subject_column(ds, name)
        named = {name: ("subject", each) for name, each in zip(COLUMNS, columns, strict=True)}
        return as_fitted(ds, self.design).assign(named)


def times_of(ds: xr.Dataset, name: str, scale: TimeScale) -> Any:
    """A variable of times or dates by subject, as numbers on the cohort's scale."""
    column, origin = subject_column(ds, name), data_of(ds, "origin")
    kind = column.dtype.kind
    if kind == "M" and origin is not None and origin.dtype.kind == "M":
        if isinstance(column, da.Array) or isinstance(origin, da.Array):
            column = da.asarray(column)
            origin = da.asarray(origin).rechunk(column.chunks)
            return da.map_blocks(elapsed, column, origin, scale.unit, meta=np.zeros(0))
        return elapsed(column, origin, scale.unit)
    if (
        kind == "M"
        if scale.calendar
        else kind in "fiu" or (kind == "m" and scale.unit in NANOSECONDS)
    ):
        return mapped(partial(as_numbers, unit=scale.unit), column, float)
    need = "dates" if scale.calendar else f"numbers on the cohort's time scale, '{scale.label}'"
    dated = " Dates need a cohort that was read from dates." * (kind == "M")
    raise SoapError(f"{name} must hold {need}, not {column.dtype}.{dated}")


def _at_midnight(dates: Array) -> Array:
    return np.asarray(dates == dates.astype("datetime64[D]"))


def has_whole_days(ds: xr.Dataset, time: str, entry: str | None, scale: TimeScale) -> bool:
    """Whether many of these times are bare dates, while the cohort's others have a clock time."""
    if (column := subject_column(ds, time)).dtype.kind != "M":
        return False
    if sum(scanned(lambda dates: _at_midnight(dates).sum(), column)) < max(len(column) / 100, 3):
        return False
    for name in filter(ds.variables.__contains__, ["origin", entry or "", "time"]):
        first = np.asarray(data_of(ds, name)[:GLIMPSE])
        days = as_numbers(first)
        if first.dtype.kind in "fiu":
            days = days * NANOSECONDS[scale.unit or "days"] / NANOSECONDS["days"]
        if np.mean(abs(days - days.round()) > 1e-3) > 0.5:
            return True
    return False


class WithOutcome(NamedTuple):
    """The model's design, whose blocks also get the outcome, its weights and its clusters."""

    model: Design
    outcome: Outcome

    @property
    def names(self) -> list[str]:
        return [*COLUMNS, *self.outcome.design.names, *self.model.names]

    @property
    def terms(self) -> list[str]:
        return self.model.terms

    @property
    def varying_names(self) -> list[str]:
        return self.model.varying_names

    def encode_rows(
        self, block: Block, rows: Array | slice, every: Block, everyone: bool
    ) -> tuple[Block, Array, Array]:
        return self.model.encode_rows(block, rows, every, everyone)

    def encode(self, columns: list[Array], needed: Array) -> tuple[dict[str, Array], Array]:
        outcome, end = self.outcome, len(COLUMNS) + len(self.outcome.design.names)
        found, left_out = outcome.design.encode(columns[len(COLUMNS) : end], needed)
        needed = needed & ~left_out & (found.get("weight", 1) > 0)
        own, lacking = self.model.encode(columns[end:], needed)
        lacking = lacking | np.isnan(columns[: len(COLUMNS)]).any(axis=0)
        whole = np.column_stack(
            [*columns[: len(COLUMNS)], found.pop("terms", np.zeros((len(needed), 0)))]
        )
        return found | own | {"outcome": np.nan_to_num(whole)}, left_out | lacking
