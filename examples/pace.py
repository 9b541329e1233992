"""PACE from the `fdatools` package, set up as a careful user would, for the comparisons."""

import warnings

import numpy as np
from fdatools import BSpline
from fdatools.sparse import PACE


class Pace:
    """Fits on a table of subject, time and value."""

    def __init__(self, table, domain, n_components, n_basis=5, penalty=0.0):
        self.start, self.length = domain[0], domain[1] - domain[0]
        basis = BSpline(domain=(0.0, 1.0), n_basis=n_basis)
        self.model = PACE(n=n_components, basis=basis, mean_basis=basis, lam_cov=penalty)
        _, times, values = self._lists(table)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            self.model.fit(values, t=times)
        # Its noise variance is a difference of two surfaces, and can come out below zero.
        floor = 0.01 * table["value"].var()
        self.model.sigma2_ = max(self.model.sigma2_, floor)

    def _position(self, times):
        return np.clip((np.asarray(times, float) - self.start) / self.length, 0, 1)

    def _lists(self, table):
        table = table.sort_values(["subject", "time"])
        ids, first = np.unique(table["subject"], return_index=True)
        split = [
            np.split(a, first[1:])
            for a in (self._position(table["time"]), table["value"].to_numpy(float))
        ]
        return ids, *split

    def components(self, times):
        """(component, time), of unit norm in the user's time."""
        return np.asarray(self.model.harmonics(self._position(times))).T / self.length**0.5

    def trajectories(self, table, times):
        """The subjects' ids in order, and their curves (subject, time)."""
        ids, seen, values = self._lists(table)
        scores, position = np.asarray(self.model.transform(values, t=seen)), self._position(times)
        mean = np.asarray(self.model.mean_fd(position)).ravel()
        return ids, mean + scores @ np.asarray(self.model.harmonics(position)).T

    def predict(self, table, at):
        times, column = np.unique(at["time"], return_inverse=True)
        ids, curves = self.trajectories(table, times)
        return curves[np.searchsorted(ids, at["subject"]), column]
