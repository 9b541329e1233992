"""A joint model's risks beside the events of its own sample, over one window of time."""

import numpy as np
from scipy import special

from soapxr._survival import scoring
from soapxr._survival.estimation import Passes
from soapxr._survival.joint import Agreement, JointFit
from soapxr._survival.outcome import CAUSE, ENTRY, EXIT
from soapxr._survival.risk import risks
from soapxr._types import Array

WINDOW = 0.2, 0.8  # the shares of the events by the landmark of the calibration, and by its end
FEWEST_EVENTS, DRAWS = 10, 32  # in that window; draws are few, as only means are wanted
FOLLOWED = 0.3  # in each group, the least chance of being uncensored until that window ends


def tried(joint: JointFit, passes: Passes) -> tuple[JointFit, Agreement, Array]:
    """The model keeps its mixtures only if they improve the risks.

    Also each cause's p value of calibration, from the Greenwood-Nam-D'Agostino test.
    """
    sample, causes = passes.sample, len(joint.outcome.causes)
    table, normal = np.asarray(sample[0].outcome), joint._replace(mixtures=())
    exits, happened = table[:, EXIT], table[:, CAUSE] > 0
    start, end = np.quantile(exits[happened], WINDOW, method="inverted_cdf")
    start = start if start < end else joint.latents.edges[0]
    chosen = np.flatnonzero((exits > start) & (table[:, ENTRY] <= start))
    untried = normal, Agreement(), np.full(causes, np.nan)
    if np.count_nonzero((happened & (exits <= end))[chosen]) < FEWEST_EVENTS:
        return untried
    blocks = [each.take(chosen) for each in sample]

    def risks_of(fit: JointFit, horizon: float) -> Array:
        ends = np.array([start + horizon])
        return risks(fit, passes.shapes, passes.domain, start, ends, None, *blocks, draws=DRAWS)

    risk = risks_of(normal, horizon := end - start)
    known = np.flatnonzero(np.isfinite(risk[:, 0]))
    subjects = scoring.AtRisk(
        exits[chosen] - start, table[chosen, CAUSE].astype(int), blocks[0].weights
    ).take(known)
    # A group's observed risk stops rising where its follow-up ends, and the predicted one does not.
    followed = [
        scoring.followed_until(subjects.take(members), FOLLOWED, causes)
        for own in risk[known].T
        for members in scoring.groups_of(own, subjects.weight)
    ]
    if min(followed, default=np.inf) < horizon:
        risk = risks_of(normal, horizon := min(followed))
        if np.count_nonzero(subjects.cause[subjects.time <= horizon]) < FEWEST_EVENTS:
            return untried
    risk = risk[known]
    if joint.mixtures:
        mixed = risks_of(joint, horizon)[known]
        if _is_better(mixed, risk, subjects, horizon):
            risk = mixed
        else:
            joint = normal
    clusters = blocks[0].cluster
    units = known if clusters is None else np.unique(clusters[known], return_inverse=True)[1]
    found = [
        scoring.by_risk(subjects, risk[:, c], horizon, c, causes, units) for c in range(causes)
    ]
    predicted, observed, error = np.swapaxes(found, 0, 1)
    statistic = (((observed - predicted) / error) ** 2).sum(axis=1)
    agreement = Agreement(np.array([start, start + horizon]), predicted, observed, error)
    return joint, agreement, special.chdtrc(scoring.GROUPS - 1, statistic)


def _is_better(risk: Array, other: Array, subjects: scoring.AtRisk, horizon: float) -> bool:
    """By a standard error of the Brier score, since the fit has seen these events."""
    happened = subjects.happened(horizon, causes := risk.shape[1]).T
    gains = ((other - happened) ** 2 - (risk - happened) ** 2).sum(axis=1)
    gains *= scoring.censoring_weights(subjects, horizon, causes)
    return bool(gains.sum() > np.linalg.norm(gains))
