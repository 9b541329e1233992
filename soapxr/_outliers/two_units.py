"""Values that seem to come in two units, although nothing says so."""

import numpy as np

from soapxr._core.block import Block
from soapxr._core.notes import Note
from soapxr._errors import DataWarning

APART = 4.2  # standard deviations between the humps; the halves of a uniform one give 3.5
FEWEST, LEAST_SHARE = 10, 0.02  # of the smaller hump: distinct values, and its share
LEAST_RATIO, SURE_RATIO = 1.8, 50.0  # the second is more than groups of subjects differ by


def on_two_units(sample: Block) -> Note | None:
    """From Otsu's split of the logs. A second hump that only follows time is taken to be real."""
    positive = (sample.value > 0) & (sample.sides == 0)
    if positive.mean() < 0.9 or positive.sum() < 2 * FEWEST:
        return None
    logs = np.sort(np.log(sample.value[positive]))
    sizes = np.arange(1, len(logs))
    sums = np.cumsum(logs - logs.mean())[:-1]
    k = int(np.argmax(sums**2 / (sizes * sizes[::-1]))) + 1
    low, high = logs[:k], logs[k:]
    gap, share = np.median(high) - np.median(low), len(high) / len(logs)
    if (
        min(len(np.unique(low)), len(np.unique(high))) < FEWEST
        or not LEAST_SHARE < share < 1 - LEAST_SHARE
    ):
        return None
    if gap < max(APART * np.sqrt((low.var() + high.var()) / 2), np.log(LEAST_RATIO)):
        return None
    if abs(np.log(low.std() / high.std())) > np.log(2):  # a unit does not change a relative spread
        return None
    if any(2 * np.sum(each == np.median(each)) > len(each) for each in (low, high)):  # a setting
        return None
    if 10 * np.sum(sample.value < 0) > len(low):  # the lower hump lies about zero
        return None
    above = np.log(np.where(positive, sample.value, 1e-300)) > low[-1]
    times = [np.quantile(sample.time[rows], [0.25, 0.75]) for rows in (above, ~above)]
    turns = sample.by_subject(np.append((above[1:] != above[:-1]) & sample.followed, False) * 1.0)
    mixed = (turns > 1).mean() > min(share, 1 - share) / 4
    if (
        times[0][0] > times[1][1]
        or times[1][0] > times[0][1]
        or not (mixed or gap > np.log(SURE_RATIO))
    ):
        return None
    text = (
        f"The values seem to come in two units: {share:.0%} of them lie near "
        f"{np.exp(np.median(high)):.3g}, and the others near {np.exp(np.median(low)):.3g}, which "
        f"is {np.exp(gap):.3g} times less. If so, convert them to one unit before the fit."
    )
    return Note("two_units", text, DataWarning)
