"""A panel for each check of one variable's fit. Each point is of many subjects, and shows none."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from soapxr._core.block import SIDE, Block
from soapxr._core.checks import Check
from soapxr._core.intervals import within
from soapxr._core.observations import needs_sites, observation_of
from soapxr._core.own_variances import FACTORS, Individuals
from soapxr._core.posterior import SubjectPosterior, posterior_of
from soapxr._covariates.groups import cells_of, dividing
from soapxr._errors import SoapError
from soapxr._estimation.biases.innovations import Innovations
from soapxr._plots import style
from soapxr._plots.variable import VariablePlots
from soapxr._prediction.grid import MatchedCohort
from soapxr._types import Array

BINS, FEWEST = 8, 10  # the most in a series, and the subjects that each needs
ROWS_IN_BIN = 30
MOST_GROUPS = 4  # the largest ones are drawn
KNOWN = 0.2  # of a score's variance; a subject whose values explain less says little of its shape
WIDE = 30  # gaps that differ so many times over get a log axis
DRAWS = 20_000  # from which the fit's own distributions are drawn
FIT = {"color": "black", "linewidth": 1.5}
PLAIN = {"color": "black", "linewidth": 1, "linestyle": ":"}


class AssumptionPlots:
    def __init__(self, plots: VariablePlots, sample: MatchedCohort) -> None:
        self.plots, self.fitted, self.spec = plots, plots.fitted, plots.fitted.specification
        design = self.fitted.design.for_results
        if self.fitted.design.weights in sample.ds.variables:  # another cohort need not have them
            design = design._replace(weights=self.fitted.design.weights)
        block = sample.blocks([self.fitted], 1, design)(lambda part: part, Block.join)
        block = block.keep(
            within(block.time, self.fitted.domain) & (block.weights > 0)[block.owners]
        )
        self.block = self.fitted.preprocess(block).filled()
        if not self.block.n_subjects:
            raise SoapError(f"The cohort has no values of {self.fitted.variable} to check.")
        self.unit = self.spec.basis.scale
        self.label = plots.name if plots.fitted.scale_name else plots.label

    def draw(self, ax: Any, check: Check) -> None:
        PANELS[check.assumption](self, ax, check.covariate)
        if not any(len(line.get_xdata()) and line.get_marker() == "o" for line in ax.lines):
            ax.text(0.5, 0.4, "too few subjects to show", ha="center", transform=ax.transAxes)

    @cached_property
    def completed(self) -> SubjectPosterior:
        """With each censored value drawn from beyond its limit."""
        posterior = posterior_of(self.spec, block := self.block)
        if not needs_sites(block):
            return posterior
        miss, variance = posterior.leave_one_out()
        mean = posterior.block.value - miss * self.unit
        deviation = np.sqrt(np.maximum(variance - posterior.block.added_noise, 1e-300)) * self.unit
        errors = observation_of(block).errors(
            block, np.arange(len(miss)), (block.value - mean) / deviation, randomised=True
        )
        columns = {name: column for name, column in block.columns.items() if name != SIDE}
        return posterior_of(
            self.spec, replace(block, value=mean + errors * deviation, columns=columns)
        )

    @cached_property
    def innovations(self) -> Innovations:
        return Innovations(self.spec, self.block)

    @property
    def individuals(self) -> Individuals:
        return self.fitted.calibration.individuals or Individuals()

    def spread(self, ax: Any, covariate: str) -> None:
        design, posterior = self.fitted.design, self.completed
        own, owners = posterior.variances, self.block.owners
        loadings = np.einsum("ij,ijk->ik", posterior.columns[:, 1:], own.roots[own.cells[owners]])
        serial = sum(self.spec.residual.variances) * own.serial[owners]
        expected = np.square(loadings).sum(axis=1) + serial + posterior.noise
        codes, levels = cells_of(design, [covariate]).of(self.block), dividing(design)[covariate]
        largest = np.sort(np.argsort(-np.bincount(codes), kind="stable")[:MOST_GROUPS])
        for k, code in enumerate(largest):
            name = levels[code] if isinstance(levels[code], str) else f"{levels[code]:g}"
            rows, squares = codes[owners] == code, posterior.columns[:, 0] ** 2
            self._deviations(ax, rows, squares, expected, k, style.literal(name))
        ax.plot([], [], label="fit", **FIT)
        title = f"Spread about the mean, by {style.literal(covariate)}"
        self.plots.over_time(ax, title, f"standard deviation of {self.label}", 5)

    def noise_over_time(self, ax: Any, _: str) -> None:
        miss, variance = self.completed.leave_one_out()
        self._deviations(ax, np.ones(len(miss), bool), miss**2, variance, 0, "data")
        ax.plot([], [], label="fit", color=style.COLOURS[0])
        title = "Error of a value, predicted from the others"
        self.plots.over_time(ax, title, f"root mean square of {self.label}", 3)

    def _deviations(
        self, ax: Any, rows: Array, squares: Array, expected: Array, number: int, label: str
    ) -> None:
        block = self.block
        rows = rows & within(block.time, self.plots.shown)
        x, y, half = _binned(block, rows, block.time, np.column_stack([squares, expected]))
        # On the log scale, as a mean of squares is skewed.
        found, stretch = np.sqrt(y) * self.unit, np.exp(half[:, 0] / (2 * y[:, 0] + 1e-300))
        times = self.plots.scale.times(x)
        _points(ax, times, found[:, 0], found[:, 0] / stretch, found[:, 0] * stretch, number, label)
        ax.plot(times, found[:, 1], color=style.COLOURS[number])
        ax.update_datalim([(ax.dataLim.x0, 0)] * len(x), updatex=False)
        ax.autoscale_view()

    def noise_of_subjects(self, ax: Any, _: str) -> None:
        squares, count = self.completed.squares_of(
            self.individuals.serial_too, self.individuals.power
        )
        squares, count = squares[count > 0.5], count[count > 0.5]
        if len(count) >= FEWEST:
            rng, centiles = np.random.default_rng(0), special.ndtr(_normal_quantiles(len(count)))
            shares, drawn = self.individuals.noise, rng.choice(count, DRAWS)
            equal = rng.chisquare(drawn) / drawn
            fit = equal if shares is None else equal * rng.choice(FACTORS, DRAWS, p=shares)
            data, equal, fit = (
                np.quantile(each, centiles) ** 0.5 for each in (squares / count, equal, fit)
            )
            _quantiles(ax, 100 * centiles, data, equal, fit, "equal noise", shares is not None)
        ax.set_xlabel("centile of the subjects")
        style.labelled(ax, "Each subject's noise", f"relative noise of {self.plots.name}")
        style.legend(ax, 3)

    def scores(self, ax: Any, _: str) -> None:
        """Along the fit's first mixture, or else the principal axis that is least normal."""
        posterior = self.individuals._replace(mixtures=(), follows=True).refined(self.completed)
        spread = 1.0 if posterior.own_spread is None else posterior.own_spread
        own, mixtures, rng = (
            posterior.variances,
            self.individuals.mixtures,
            np.random.default_rng(0),
        )
        members = own.cells == mixtures[0].cell if mixtures else np.ones(len(own.cells), bool)
        axes = (
            [mixtures[0].direction] if mixtures else np.linalg.svd(self.fitted.estimate.factor)[2]
        )
        found = []
        for axis in axes:
            prior = np.square(axis @ own.roots).sum(axis=1)[own.cells] * spread
            known = 1 - posterior.variance @ axis @ axis / prior
            if (telling := members & (known > KNOWN)).sum() >= FEWEST:
                found.append(
                    (posterior.z[telling] @ axis / (prior * known)[telling] ** 0.5, known[telling])
                )
        if found:
            scores, known = max(found, key=lambda each: np.mean(each[0] ** 4))
            fit, normal = rng.normal(size=DRAWS), _normal_quantiles(len(scores))
            if mixtures:
                weights, means, variances = mixtures[0][2:]
                parts, known = rng.choice(len(weights), DRAWS, p=weights), rng.choice(known, DRAWS)
                true = rng.normal(means[parts], variances[parts] ** 0.5)
                fit = known**0.5 * true + (1 - known) ** 0.5 * fit
            data, fit = (np.quantile(each, special.ndtr(normal)) for each in (scores, fit))
            _quantiles(ax, normal, data, normal, fit, "normal", bool(mixtures))
        ax.set_xlabel("normal quantile")
        style.labelled(ax, "The least normal score", f"standardised score of {self.plots.name}")
        style.legend(ax, 3)

    def visits(self, ax: Any, _: str) -> None:
        sample = self.innovations
        self._means(ax, sample.block, sample.gaps > 0, sample.gaps, sample.surprise, 0, "data")
        ax.axhline(0, label="fit", **FIT)
        scale, gaps = self.plots.scale, ax.lines[0].get_xdata()
        if len(gaps) and gaps[-1] > WIDE * gaps[0]:
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:g}")
        unit = "days" if scale.calendar else scale.unit
        ax.set_xlabel("gap before the value" + f" ({unit})" * bool(unit))
        style.labelled(ax, "A value less its forecast, by the gap", f"difference in {self.label}")
        style.legend(ax, 2)

    def entry(self, ax: Any, _: str) -> None:
        block, scale, residual = self.block, self.plots.scale, self.completed.columns[:, 0]
        entry = block.time[block.offsets[:-1]]
        cuts = np.quantile(entry, np.arange(1, MOST_GROUPS) / MOST_GROUPS, method="lower")
        codes = np.searchsorted(np.unique(cuts), entry)
        for k in np.unique(codes):
            label = f"entered at about {scale.text(float(np.median(entry[codes == k])))}"
            rows = (codes[block.owners] == k) & within(block.time, self.plots.shown)
            x, y, half = _binned(block, rows, block.time, residual[:, None] * self.unit, BINS // 2)
            _points(ax, scale.times(x), y[:, 0], (y - half)[:, 0], (y + half)[:, 0], k, label, "-")
        ax.axhline(0, label="fit", **FIT)
        title = "Values less the mean, by time of entry"
        self.plots.over_time(ax, title, f"difference in {self.label}", 2)

    def within_and_between(self, ax: Any, name: str) -> None:
        """The term's effect is put back, as if it were its average over time."""
        design, block, residual = self.fitted.design, self.block, self.completed.columns[:, 0]
        term, places = next(
            (term, own)
            for term, own in zip(design.model, design.term_ranges, strict=True)
            if term.varying and not term.role and term.plain_name == name
        )
        curves = self.spec.basis.evaluate(block.time, self.fitted.effect_curves)
        effects = curves.mean(axis=0)[np.array(places) - 1]
        place = places[k := int(np.abs(effects).argmax())] - 1
        changes = block.changes[:, place - len(design.terms)]
        averages = np.asarray(block.terms)[block.owners, place]
        own = (block.by_subject(residual) / block.counts)[block.owners]
        moved = block.by_subject(np.abs(changes))[block.owners] > 0
        for number, (label, rows, x, y) in enumerate(
            [
                ("within subjects", moved, changes, residual - own),
                ("between subjects", np.ones(len(own), bool), averages, own),
            ]
        ):
            self._means(ax, block, rows, x * term.sd[k], y + effects[k] * x, number, label)
        ax.axline((0, 0), slope=effects[k] * self.unit / term.sd[k], label="fit", **FIT)
        ax.set_xlabel(
            style.literal(f"{term.labels[k]}, less the subject's or the cohort's average")
        )
        style.labelled(
            ax, f"Effect of {style.literal(term.labels[k])}", f"difference in {self.label}"
        )
        style.legend(ax, 3)

    def _means(
        self, ax: Any, block: Block, rows: Array, x: Array, y: Array, number: int, label: str
    ) -> None:
        x, y, half = _binned(block, rows, x, y[:, None] * self.unit)
        _points(ax, x, y[:, 0], (y - half)[:, 0], (y + half)[:, 0], number, label)


PANELS: dict[str, Callable[[AssumptionPlots, Any, str], None]] = {
    "equal_variances": AssumptionPlots.spread,
    "constant_noise": AssumptionPlots.noise_over_time,
    "equal_noise": AssumptionPlots.noise_of_subjects,
    "normal_scores": AssumptionPlots.scores,
    "ignorable_visits": AssumptionPlots.visits,
    "no_cohort_effect": AssumptionPlots.entry,
    "same_effect_within": AssumptionPlots.within_and_between,
}


def drawable(checks: tuple[Check, ...]) -> list[Check]:
    return [each for each in checks if each.assumption in PANELS and np.isfinite(each.p_value)]


def _bins(x: Array, owners: Array, most: int) -> Iterator[Array]:
    """Of about equal numbers of rows. Rows with the same x stay together."""
    cuts, count = np.unique(x), int(np.clip(len(x) // ROWS_IN_BIN, 2, most))
    if len(cuts) > most:
        cuts = np.unique(np.quantile(x, np.arange(1, count + 1) / count, method="lower"))
    places = np.searchsorted(cuts, x)
    for rows in (places == k for k in range(len(cuts))):
        if len(np.unique(owners[rows])) >= FEWEST:
            yield rows


def _binned(
    block: Block, rows: Array, x: Array, columns: Array, most: int = BINS
) -> tuple[Array, Array, Array]:
    """By bin: the mean of x, the columns' means, and half the widths of their 95% intervals."""
    x, columns, owners, found = x[rows], columns[rows], block.owners[rows], []
    for own in _bins(x, owners, most):
        shares = (weights := block.weights[owners[own]]) / weights.sum()
        means = shares @ columns[own]
        totals = [np.bincount(owners[own], shares * each) for each in (columns[own] - means).T]
        found.append([shares @ x[own], *means, *1.96 * np.linalg.norm(totals, axis=1)])
    table = np.reshape(found, (-1, 1 + 2 * (count := columns.shape[1])))
    return table[:, 0], table[:, 1 : 1 + count], table[:, 1 + count :]


def _points(
    ax: Any, x: Array, y: Array, low: Array, high: Array, number: int, label: str, line: str = ""
) -> None:
    look = {"color": style.COLOURS[number], "linewidth": 1}
    ax.vlines(x, low, high, alpha=0.6, **look)
    ax.plot(x, y, f"o{line}", markersize=4, label=label, **look)


def _normal_quantiles(count: int) -> Array:
    """As far out as leaves several subjects beyond."""
    return np.asarray(
        np.linspace(-1, 1, 25) * -special.ndtri(np.clip(FEWEST / 2 / count, 0.005, 0.25))
    )


def _quantiles(
    ax: Any, x: Array, data: Array, plain: Array, fit: Array, name: str, richer: bool
) -> None:
    ax.plot(x, data, "o", color=style.COLOURS[0], markersize=4, label="data")
    if richer:
        ax.plot(x, fit, label="fit", **FIT)
    ax.plot(x, plain, label=name if richer else f"fit, {name}", **(PLAIN if richer else FIT))
