"""Which variables need one likelihood, and with which others."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from soapxr._core.block import Block
from soapxr._core.checks import Check
from soapxr._core.notes import Note
from soapxr._core.state_space import Dependence
from soapxr._driver.driver import Driver
from soapxr._engine.graph import Blocks
from soapxr._errors import listing
from soapxr._estimation.fitted import VariableFit
from soapxr._estimation.options import Options
from soapxr._multivariate.cross_covariance import where_seen
from soapxr._multivariate.groups import unequally_correlated, with_shared_cells
from soapxr._multivariate.missingness import LEAST_SHIFT, Shift, clearest, shifts
from soapxr._multivariate.model import MultivariateModel
from soapxr._multivariate.parameters import Dictionary
from soapxr._multivariate.together import Refitted, Together, over_summaries, summary_of, visits_of

ASSUMPTION = "missing_given_own_values"
# Variables and their loadings in one likelihood, whose cost grows with the fourth power of those.
MOST_TOGETHER, MOST_LOADINGS = 4, 14
CANDIDATES = 6  # the most closely related variables, among which a variable's partners are found
FURTHER = 0.02  # standard deviations by which a further partner must move a variable's curves
MENDED = {"ignorable_visits": "informative_visits", "no_cohort_effect": "cohort_effect"}
NOTABLE = 0.05  # standard deviations by which a curve must move to earn a note
Known = dict[tuple[int, int], Dependence]


def corrected(
    model: MultivariateModel,
    sample: Sequence[Block],
    blocks_of: Callable[[list[VariableFit]], Blocks],
    options: dict[str, Options],
    driver: Driver,
) -> tuple[list[VariableFit], Known]:
    """The fits with their checks, and the correlations of those that were fitted together."""
    fits, checks = (
        model.fits,
        _Checks(model, sample, options[model.fits[0].variable].variance == "auto"),
    )
    found = checks.of_each()
    # Where groups differ in their correlations, the check sees only part of a shift, or none.
    blind = len(fits) <= MOST_TOGETHER and bool(checks.unequal(range(len(fits))))
    order = sorted(range(len(fits)), key=lambda v: found[v].p_value)
    needs = {
        v: normal
        for v in order
        if found[v].matters(len(fits)) or (blind and found[v].size > LEAST_SHIFT)
        # The joint likelihood has no place for a discrete variable's marginal means.
        if not fits[v].family and (normal := [w for w in checks.partners(v) if not fits[w].family])
    }
    dictionaries: dict[int, Dictionary] = {}
    done: dict[int, Refitted] = {}
    partners: dict[int, list[str]] = {}
    known: Known = {}
    for group in (sorted({v, *own}) for v, own in needs.items() if v not in done):
        own, specs = [fits[v] for v in group], [fits[v].specification for v in group]
        names, blocks = [each.variable for each in own], blocks_of(own)
        driver.report(f"fitting {listing(names)} together")
        shapes = [
            dictionaries.setdefault(v, Dictionary.of(fits[v].specification, specs)) for v in group
        ]
        shapes = with_shared_cells(shapes, own[0].design, checks.unequal(group))
        rows = sum(each.counts["observations"] for each in own) / blocks.n_subjects
        size = int(8 * (rows + 1) * (9 + 2 * len(own[0].design.terms)))
        with blocks.summarised(partial(summary_of, own, shapes), size) as reduce:
            start = visits_of(own, shapes, [sample[v] for v in group])
            together = Together(own, shapes, over_summaries(reduce), start, driver)
            for k, v in enumerate(group):
                if v not in done and set(needs.get(v, ())) <= set(group):
                    done[v] = together.refitted(k, options[names[k]])
                    partners[v] = names[:k] + names[k + 1 :]
        for (j, v), (k, w) in combinations(enumerate(group), 2):
            known.setdefault((v, w), together.between(j, k))
    for (v, w), pair in known.items():
        known[v, w] = pair._replace(latent=done[v].axes.T @ pair.latent @ done[w].axes)
    checked = [
        _checked(
            fitted,
            done[v].fitted if v in done else fitted,
            found[v],
            partners.get(v, []),
            len(fits),
        )
        for v, fitted in enumerate(fits)
    ]
    return checked, known


class _Checks:
    """Of all the variables at once. Among many, pairs are much cheaper."""

    def __init__(self, model: MultivariateModel, sample: Sequence[Block], by_group: bool) -> None:
        self.model, self.sample, self.by_group = model, sample, by_group
        self._known: dict[tuple[int, ...], list[Shift]] = {}

    def of_each(self) -> list[Shift]:
        if (count := len(self.sample)) <= CANDIDATES + 1:
            return shifts(self.model.states, self.sample)
        found = [[self._among(v, w) for w in self._related(v)] for v in range(count)]
        return [clearest(own, [len(own)] * len(own)) for own in found]

    def unequal(self, group: Sequence[int]) -> list[str]:
        """The covariates whose groups differ in these variables' correlations."""
        specs = [self.model.fits[v].specification for v in group]
        blocks, design = [self.sample[v] for v in group], self.model.fits[0].design
        return unequally_correlated(specs, blocks, design) if self.by_group else []

    def _related(self, v: int) -> list[int]:
        """The closest first, and at least one."""
        closeness = np.delete(self.model.closeness[v], v)
        others = np.delete(np.arange(len(self.sample)), v)[np.argsort(-closeness, kind="stable")]
        return list(map(int, others[: np.clip(np.count_nonzero(closeness), 1, CANDIDATES)]))

    def _among(self, *variables: int) -> Shift:
        """That of the first."""
        group = tuple(sorted(variables))
        if group not in self._known:
            blocks = [self.sample[v] for v in group]
            self._known[group] = shifts(self.model.states_of(list(group)), blocks)
        return self._known[group][group.index(variables[0])]

    def _has_room(self, group: list[int]) -> bool:
        loadings = sum(self.model.loadings[v] for v in group)
        return len(group) <= MOST_TOGETHER and loadings <= MOST_LOADINGS

    def partners(self, v: int) -> list[int]:
        """All its related variables if they are few; else each that moves its curves further."""
        if self._has_room([v, *(related := self._related(v))]):
            return related
        related.sort(key=lambda w: -self._among(v, w).size)
        first, *others = [w for w in related if self._among(v, w).matters(len(related))] or related[
            :1
        ]
        group = [v, first]
        for w in (w for w in others if self._has_room([*group, w])):
            if abs(self._among(*group, w).size - self._among(*group).size) > FURTHER:
                group.append(w)
        return group[1:]


def _checked(
    alone: VariableFit, fitted: VariableFit, shift: Shift, others: list[str], count: int
) -> VariableFit:
    action, notes = f"fitted together with {listing(others)}" if others else "none", fitted.notes
    checks = fitted.checks
    if others:  # these saw the bias of the fit alone, which the other variables have mended
        notes = tuple(each for each in notes if each.code not in MENDED.values())
        checks = tuple(each for each in checks if each.assumption not in MENDED)
    before, after = (np.column_stack([f.mean_curve, f.effect_curves]) for f in (alone, fitted))
    moved = float(np.linalg.norm(where_seen(alone.specification) @ (after - before), axis=0).max())
    if moved > NOTABLE:
        text = (
            f"Which of its values are missing depends on other variables, so it was {action}. That "
            f"moved its mean or an effect by about {moved:.2f} standard deviations. A fit of this "
            "variable alone would be biased."
        )
        notes = *notes, Note("missing_given_others", text)
    elif not others and shift.matters(count) and shift.size > NOTABLE:
        action = "added a note, as discrete variables are not fitted together"
        text = (
            "Which of its values are missing depends on other variables, and that cannot be "
            "corrected where a variable is discrete. Its mean or an effect may be off by about "
            f"{shift.size:.2f} standard deviations. Subjects' curves do use all the variables."
        )
        notes = *notes, Note("missing_given_others", text)
    check = Check(ASSUMPTION, "", shift.size, shift.p_value, action)
    return replace(fitted, checks=(*checks, check), notes=notes)
