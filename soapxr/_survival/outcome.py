"""Subjects' times at risk, events and covariates: checked, and carried in `Block.outcome`."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from soapxr._cohort.columns import data_of, subject_column
from soapxr._cohort.labels import as_labels
from soapxr._cohort.timescale import NANOSECONDS, TimeScale, as_numbers, elapsed
from soapxr._core.block import Block
from soapxr._covariates.columns import mapped, scanned
from soapxr._covariates.design import Design, spelling
from soapxr._covariates.matching import as_fitted
from soapxr._errors import SoapError, listing
from soapxr._types import Array

ENTRY, EXIT, CAUSE, TERMS = 0, 1, 2, slice(3, None)  # the columns of `Block.outcome`
COLUMNS = ["soapxr entry", "soapxr exit", "soapxr cause"]  # their names in a cohort, for a while
NO_EVENT = ("0", "false", "no", "none", "censored", "alive")
MOST_CAUSES = 8


class Outcome(NamedTuple):
    """The names of a cohort's variables, and how they are coded."""

    time: str
    event: str
    entry: str | None
    causes: tuple[str, ...]
    design: Design  # the hazard's covariates, and then the model's other constant ones
    n_direct: int  # how many of the covariates are the hazard's
    end: float = np.inf  # later times are placeholders, and are censored here

    @property
    def direct(self) -> Design:
        return self.design._replace(covariates=self.design.covariates[: self.n_direct])

    def attached(self, ds: xr.Dataset, scale: TimeScale, events: bool) -> xr.Dataset:
        """With the COLUMNS. Without `events`, it reads only what a risk needs."""
        nothing = np.broadcast_to(0.0, ds.sizes["subject"])
        entry = self.entry if events or scale.calendar else None
        columns = [times_of(ds, entry, scale) if entry else nothing, nothing, nothing]
        if events:
            causes = mapped(partial(_causes, self), subject_column(ds, self.event), float)
            exits = times_of(ds, self.time, scale)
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


def causes_in(ds: xr.Dataset, event: str) -> tuple[str, ...]:
    """The labels of the events, in order."""
    column = subject_column(ds, event)
    labels = sum(scanned(_tally, column), Counter[str]())
    causes, numeric = [x for x in labels if spelling(x) not in NO_EVENT], column.dtype.kind in "fiu"
    coding = f"{event} must be 0 without an event, and 1 with one; or 1, 2, ... for several causes"
    if len(causes) > MOST_CAUSES or (numeric and not all(map(str.isdecimal, causes))):
        raise SoapError(f"{coding}. It has {listing(labels)}.")
    if len(causes) == len(labels) > 1:  # such as R's 1 for censored and 2 for dead
        raise SoapError(
            f"None of the values of {event} ({listing(labels)}) means that there was no event. "
            "Code that as 0, or as the word 'censored'."
        )
    if len({spelling(each) for each in causes}) < len(causes):
        raise SoapError(f"{event} spells one cause in several ways: {listing(causes)}.")
    if not causes:
        raise SoapError(f"No subject has an event. {coding}.")
    return tuple(sorted(causes, key=int if numeric else str))


def _tally(column: Array) -> Counter[str]:
    return Counter(as_labels(column, most=4 * MOST_CAUSES)[1])


def _causes(outcome: Outcome, column: Array) -> Array:
    """0 without an event, and NaN where it is missing."""
    codes, labels = as_labels(column)
    known = dict.fromkeys(NO_EVENT, 0) | {spelling(x): k for k, x in enumerate(outcome.causes, 1)}
    if new := [label for label in labels if spelling(label) not in known]:
        raise SoapError(
            f"{outcome.event} has {listing(new)}; the causes are {listing(outcome.causes)}."
        )
    return np.asarray(np.array([*(known[spelling(each)] for each in labels), np.nan])[codes])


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
        for name, column in zip(
            (outcome.entry, outcome.time, outcome.event), columns, strict=False
        ):
            if np.isinf(column).any() or (
                np.isnan(column[needed]).any() and not self.model.drops_missing
            ):
                advice = "A subject without an event needs the time when it was last free of it."
                advice = advice if name == outcome.time else "Fill it in, or leave them out."
                raise SoapError(f"{name} is missing or infinite for some subjects. {advice}")
            lacking = lacking | np.isnan(column)
        whole = np.column_stack(
            [*columns[: len(COLUMNS)], found.pop("terms", np.zeros((len(needed), 0)))]
        )
        gaps = (whole[:, ENTRY] - whole[:, EXIT])[needed & ~lacking]
        if outcome.time and (gaps > 0).any():
            start = outcome.entry or "time 0, when subjects come at risk unless entry= is given"
            raise SoapError(
                f"{outcome.time} lies before {start}, for example by {gaps.max():g}. Correct those "
                "subjects, or leave them out."
            )
        return found | own | {"outcome": np.nan_to_num(whole)}, left_out | lacking
