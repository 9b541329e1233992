"""By how much tied times shrink the log hazard ratios, as `exits_on` is right to second order."""

from collections.abc import Iterator

import numpy as np

from soapxr._core.notes import Note
from soapxr._survival.baseline import LifeTable, is_atom
from soapxr._survival.likelihood import Parameters
from soapxr._survival.sample import Survey
from soapxr._types import Array

NOTABLE = 0.03  # the share of a log hazard ratio


def on_shrinkage(
    edges: Array, table: LifeTable, found: Parameters, survey: Survey
) -> Iterator[Note]:
    if not is_atom(edges).any():
        return
    terms = slice(1, 1 + found.direct.shape[1])
    between = survey.products[terms, terms] / survey.products[0, 0]
    variances = (found.association**2).sum(1) + (found.direct @ between * found.direct).sum(1)
    spread = np.average(variances, weights=survey.weights[1:]) ** 0.5
    share = 0.0
    for _ in range(3):  # the fitted spread is itself shrunk
        share = _shrinkage(edges, table, np.clip(spread / (1 - share), 0.1, 4))
    if share > NOTABLE:
        yield Note(
            "shrunk_ratios",
            f"So many of those at risk have the event at one time that the log hazard ratios are "
            f"about {share:.0%} too near zero, and their intervals do not allow for that. A ratio "
            f"of 2 stands for about {2 ** (1 / (1 - share)):.2f}. Finer event times would mend it.",
        )


def _shrinkage(edges: Array, table: LifeTable, spread: float) -> float:
    """One Newton step from the truth, for these rates and normal log hazards of this `spread`."""
    z, widths = np.linspace(-4, 4, 41), np.diff(edges)
    rates = table.events.sum(axis=2) * widths / np.maximum(table.exposure * widths.mean(), 1e-300)
    alive, score, information = np.tile(np.exp(-(z**2) / 2), (len(rates), 1)), 0.0, 1e-300
    for k, atom in enumerate(is_atom(edges)):
        rate = np.clip(rates[:, k, None], 1e-9, 1.9)  # at an atom, it is 2 if all have the event
        hazard = rate * np.exp(spread * z)
        for _ in range(20):  # to the level that gives the table's rate
            chance = -np.expm1(-hazard)
            events, lived = alive * chance, alive * (1 - chance / 2 if atom else chance / hazard)
            hazard = hazard * rate * (lived.sum(axis=1) / events.sum(axis=1))[:, None]
        seen, expected = (x / x.sum(axis=1, keepdims=True) for x in (events, lived * hazard))
        counts = table.events[:, k].sum(axis=1)
        score += counts @ (seen - expected) @ z
        information += counts @ (expected @ z**2 - (expected @ z) ** 2)
        alive = alive - events + 1e-200
    # A step in the log of the ratio, which keeps the share below 1.
    return float(-np.expm1(score / information / spread))
