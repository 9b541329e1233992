"""Stage 1: check every row, draw the sample, and find the stretch of time that the fit covers."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from soapxr._cohort.timescale import TimeScale
from soapxr._core.block import Block
from soapxr._core.intervals import EVERYTHING, within
from soapxr._covariates.coding import Coding
from soapxr._covariates.notes import on_products
from soapxr._covariates.products import products
from soapxr._driver.driver import Driver
from soapxr._engine.graph import Blocks
from soapxr._engine.overview import SAMPLE_ROWS, Overview, take_overview
from soapxr._errors import SoapError
from soapxr._estimation.censoring import check_censoring
from soapxr._estimation.estimators import ESTIMATORS
from soapxr._estimation.families import Learnt, learnt
from soapxr._estimation.options import Options
from soapxr._outliers.patterns import believed_times, discrete_patterns, patterns
from soapxr._outliers.row_filter import RowFilter, SharedExtremes

ROWS_PER_SUBJECT = 15  # choices are made on at most so many rows, times sample_size
STAGE_SHARE, STAGE_ROWS = 1 / 16, 300_000
PATTERN_ROWS, PATTERN_SUBJECTS = 20_000, 400


class Survey(NamedTuple):
    variable: str
    time_scale: TimeScale
    coding: Coding
    overview: Overview
    patterns: RowFilter  # what can be excluded without a model
    domain: tuple[float, float]
    stage: Block  # a larger sample, on which a large cohort takes its first steps
    discrete: Learnt | None  # None for normal values

    def keeping(self, extremes: tuple[SharedExtremes, ...]) -> "Survey":
        return self._replace(patterns=self.patterns._replace(shared_extremes=extremes))


def take_survey(blocks: Blocks, coding: Coding, options: Options, driver: Driver) -> Survey:
    driver.report(f"reading {blocks.n_subjects:,} subjects")
    discrete = learnt(blocks, options)
    size = int(options.sample_size * (discrete.rarity if discrete else 1))
    share = min(STAGE_SHARE, STAGE_ROWS / max(blocks.loader.n_rows, 1))
    drawn = max(size, int(share * blocks.n_subjects))
    overview, _ = take_overview(blocks, drawn, options.seed, bool(driver.checkpoint))
    stage = overview.sample.first(int(share * overview.n_values))
    # Groups and effects need many subjects, however long their records.
    rows = size * (SAMPLE_ROWS if coding.design.terms else ROWS_PER_SUBJECT)
    sample = overview.sample.first(0, size).first(rows, max(size // 10, 50))
    overview = overview._replace(drawn=overview.drawn._replace(parts=[sample.shuffled()]))
    check_censoring(overview, blocks.variable, options)
    _check_sizes(overview)
    design = coding.design._replace(products=tuple(products(overview.sample, coding.design)))
    coding = Coding(design, [*coding.notes, *on_products(design)])
    window = _window(overview, blocks.time_scale, options)
    part = overview.sample.first(PATTERN_ROWS, PATTERN_SUBJECTS)
    if discrete:
        found = discrete_patterns(part, window, design, discrete.family)
    else:
        found = patterns(part, window, design)
    domain = _domain(options.domain, overview, blocks, found.window)
    return Survey(
        blocks.variable, blocks.time_scale, coding, overview, found, domain, stage, discrete
    )


def _check_sizes(overview: Overview) -> None:
    largest = max(-overview.lowest[1], overview.highest[1])
    if not largest < 1e100 or 0 < largest < 1e-100:
        raise SoapError("Values beyond 1e100 or all below 1e-100 cannot be squared. Rescale them.")
    span = overview.highest[0] / 2 - overview.lowest[0] / 2
    if not max(-overview.lowest[0], overview.highest[0]) < 1e50 or 0 < span < 1e-50:
        raise SoapError("Times must lie within 1e50 of zero, and span over 1e-50. Rescale them.")


def _window(overview: Overview, scale: TimeScale, options: Options) -> tuple[float, float]:
    """Times outside it are placeholders."""
    low, high = believed_times(overview.sample, scale.calendar)
    if options.domain is not None:  # the user vouches for these times
        given = scale.numbers(options.domain, "domain")
        low, high = given.min(initial=low), given.max(initial=high)
    strays = overview.lowest[0] < low or overview.highest[0] > high
    strays = strays and options.robust and ESTIMATORS[options.method].filters_rows
    return (float(low), float(high)) if strays else EVERYTHING


def _domain(
    given: Any, overview: Overview, blocks: Blocks, window: tuple[float, float]
) -> tuple[float, float]:
    """By default the range of the times in the `window`; only those must lie in one given."""
    scale, seen = blocks.time_scale, (float(overview.lowest[0]), float(overview.highest[0]))
    if not within(np.array(seen), window).all():
        seen = blocks(partial(_ends, window), _outermost)
    if given is None:
        if seen[0] == seen[1]:
            raise SoapError("Every observation has the same time, so there is no curve to fit.")
        return seen
    ends = scale.numbers(given, "domain")
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise SoapError(f"domain must be (start, end) with start before end, not {given!r}.")
    slack = 1e-6 * (ends[1] - ends[0])  # float32 times round across the ends
    if seen[0] < ends[0] - slack or seen[1] > ends[1] + slack:
        first, last = scale.times(seen)
        raise SoapError(
            f"Observations run from {first} to {last}, outside the domain {given!r}. Widen it, or "
            "blank those values: ds[name] = ds[name].where((start <= ds.time) & (ds.time <= end))."
        )
    return float(ends[0]), float(ends[1])


def _ends(window: tuple[float, float], block: Block) -> tuple[float, float]:
    times = block.time[within(block.time, window)]
    return float(times.min(initial=np.inf)), float(times.max(initial=-np.inf))


def _outermost(parts: list[tuple[float, float]]) -> tuple[float, float]:
    return min(low for low, _ in parts), max(high for _, high in parts)
