"""Whether groups could be one skewed population."""

from functools import partial

import numpy as np
from scipy import linalg, special

from soapxr._classes.mixture import Mixture, mixture_sums
from soapxr._classes.optimiser import maximise
from soapxr._classes.predictors import Predictors
from soapxr._classes.statistics import SufficientStatistics

CLEAR_DIP = 0.5  # of the lower peak's density
MOST_OF_THE_GAIN = 0.85
LOG_SPREADS, NODES = (0.6, 1.2), np.linspace(-2.25, 3.25, 23)
PASSES = 12


def may_be_skew(groups: Mixture, single: Mixture, sample: list[SufficientStatistics]) -> bool:
    """If they have no clear gap between them, or one skewed group fits about as well."""
    if _shallowest_dip(groups) > CLEAR_DIP:
        return True
    groups = groups.with_predictors(Predictors())
    best, least = (mixture_sums(each, sample).likelihood for each in (groups, single))
    enough = least + MOST_OF_THE_GAIN * (best - least)
    return any(_skewed_likelihood(groups, sample, spread) > enough for spread in LOG_SPREADS)


def _shallowest_dip(mixture: Mixture) -> float:
    """The scores' least density on the way between two groups, over that at the lower end."""
    means, df, steps = mixture.means, mixture.df, np.linspace(0, 1, 41)[:, None]
    first, second = np.triu_indices(mixture.n_groups, 1)
    ways = means[first, None] + steps * (means[second] - means[first])[:, None]
    apart = ways[:, :, None] - means
    squares = np.einsum("pski,kij,pskj->psk", apart, np.linalg.inv(mixture.within), apart)
    logs = np.log(mixture.shares) - np.linalg.slogdet(mixture.within)[1] / 2
    logs = logs - (df + means.shape[1]) / 2 * np.log1p(squares / df)
    density = special.logsumexp(logs, axis=2)
    return float(np.exp(density.min(axis=1) - density[:, [0, -1]].min(axis=1)).max())


def _skewed_likelihood(groups: Mixture, sample: list[SufficientStatistics], spread: float) -> float:
    """Of scores that are log-normal along one direction: many groups, held to a line."""
    shares, places = special.softmax(-(NODES**2) / 2), np.exp(spread * NODES)
    places -= shares @ places
    line = np.column_stack([np.ones(len(NODES)), places / np.sqrt(shares @ places**2)])
    centre = groups.shares @ groups.means
    apart = groups.means - centre
    _, sizes, axes = np.linalg.svd(apart * np.sqrt(groups.shares)[:, None])
    along = axes[0] * sizes[0] * np.sign(groups.shares @ (apart @ axes[0]) ** 3)
    start = groups.with_spread("shared")._replace(
        shares=shares, means=line @ np.array([centre, along]), slopes=np.zeros((len(NODES), 0))
    )
    size = len(centre)
    free = linalg.block_diag(
        np.kron(line, np.eye(size)),
        np.eye(size * (size + 1) // 2 + groups.effects.size),
        np.eye(len(NODES))[:, -1:],  # degrees of freedom, but not the shares
    )
    return maximise(partial(mixture_sums, parts=sample), start, PASSES, 1.0, free).sums.likelihood
