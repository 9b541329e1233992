"""The choice of components, splines and serial terms for the shrinkage model."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from soapxr._core.algebra import solve
from soapxr._core.basis import Basis
from soapxr._core.block import Block
from soapxr._core.information import mean_information
from soapxr._core.knots import Knots
from soapxr._core.passes import mean_gradient
from soapxr._core.penalty import Anchor
from soapxr._core.posterior import posterior_of
from soapxr._core.specification import Residual
from soapxr._estimation.candidate_fitter import CandidateFitter
from soapxr._estimation.candidates import Candidate, Rows, beats, best_of, rank_rows
from soapxr._estimation.options import MOST_SPLINES, Options

BASIS_SIZES = (10, 15, 22, 33, 48, MOST_SPLINES)  # each is about half as large again as the last
# The deviance that the first serial term must save, the 5% point of chi-squared(2); and the second.
EVIDENCE = {1: 6.0, 2: 2.0}
MOST_INFLATION = 2.0  # of that, where subjects differ in their noise
PRIOR_SUBJECTS = 10  # the prior on a serial term's two parameters is worth so many subjects
SERIAL_SHARE = 0.2  # of the residual variance; serial terms with more may stand in for components
FAINT = 5.0  # about so many standard errors, for a component's second moment
CLEAR_GAIN = 20.0  # in BIC, of which half is the rival's penalty for a second, idle serial term
SCORE_TEST_PENALTY = 3.0  # for each spline; noise alone adds 1 to the statistic on average
TESTED_ROWS, INFORMED_ROWS = 30_000, 3000  # for the gradient and the information of that test


class Search:
    def __init__(
        self,
        fitter: CandidateFitter,
        knots: Knots,
        scale: float,
        anchors: tuple[Anchor, ...],
        options: Options,
        like: Candidate | None = None,
    ) -> None:
        """`like` is a fit of similar values, to start from."""
        self.like = like
        self.fitter, self.knots, self.scale = fitter, knots, scale
        self.anchors, self.options, self.sample = anchors, options, fitter.sample
        self.distinct = len(np.unique(self.sample.time))
        self.compared: Rows = []
        self.hidden = 0.0, 1.0  # see `Calibration.hidden`

    def ranks(self, basis: Basis) -> range:
        if isinstance(rank := self.options.n_components, int):
            return range(rank, rank + 1)
        # With nearly as many components as subjects, the curves could pass through every value.
        room = min(basis.size, self.distinct, (self.sample.n_subjects + 1) // 2)
        most = min(self.options.max_components, room)
        # One component would tie a latent mean to the subjects' levels, about an arbitrary origin.
        return range(1 if self.options.family == "normal" else min(2, most), most + 1)

    def each_rank(
        self, like: Candidate, fitter: CandidateFitter | None = None
    ) -> Iterator[Candidate]:
        """One fit for each number of components in turn, with the basis and terms of another."""
        fitter, found = fitter or self.fitter, like
        for rank in self.ranks(like.basis):
            found = (
                fitter.refit(like, rank=rank)
                if rank <= like.estimate.rank
                else fitter.with_next_component(found)
            )
            yield found.within(0)

    def best(self, serial: bool) -> tuple[Candidate, Rows]:
        """The best fit, and rows for the numbers of components tried on its basis."""
        bases = self._bases()
        if len(bases) > 1 and self.fitter.smoothing is None:
            self.fitter.stiff = bases[0]
        ranks = self.ranks(bases[0])
        first = int(np.clip(2, ranks[0], ranks[-1]))
        like = self.like if len(ranks) > 1 or self.options.family != "normal" else None
        tried = self._stepwise(self.fitter.start(bases[0], first, serial, self.anchors, like))
        tried = self._grown(tried, bases[1:])
        if again := self._restarted(best_of(tried)):
            self.compared = []
            tried = self._grown(again, [b for b in bases if b.size > again[0].basis.size])
        best = self._simplest(best_of(tried))
        # One component ties every subject's level to the shape of the mean. Serial terms hide that
        # misfit, so beside them the second component is chosen by AIC.
        if best.estimate.rank == 1 and best.estimate.residual.n_serial and len(tried) > 1:
            one, two = tried[:2]
            if beats(two, one, lambda fit: fit.deviance + 2 * fit.df):
                self.compared = [r for r in self.compared if r["choice"] != "residual_correlation"]
                best = self._simplest(two)
        return best.within(0), rank_rows(tried, "bic", best.estimate.rank)

    def _bases(self) -> list[Basis]:
        knots, rank, size = self.knots, self.options.n_components, self.options.n_basis
        if isinstance(size, int):
            return [knots.basis(size, self.scale)]
        # More than two splines for each visit of a fixed schedule leave the fit ill-conditioned.
        least = max(4, rank if isinstance(rank, int) else 0)
        nominal = {max(min(s, 2 * len(knots.visits)), least) for s in BASIS_SIZES}
        graded = {min(knots.size_for(s), MOST_SPLINES): s for s in sorted(nominal)}
        return [knots.basis(size, self.scale, s) for size, s in graded.items()]

    def _stepwise(self, start: Candidate) -> list[Candidate]:
        """Fits with more components while that helps; if it does not, with fewer.

        Fewer come first if the last component is faint.
        """
        tried, ranks = [start], self.ranks(start.basis)
        for upward in (False, True) if self._has_faint(start) else (True, False):
            while upward and _promising(tried) and tried[-1].estimate.rank < ranks[-1]:
                tried.append(self.fitter.with_next_component(tried[-1]))
            while not upward and best_of(tried) is tried[0] and tried[0].estimate.rank > ranks[0]:
                tried.insert(0, self.fitter.refit(tried[0], rank=tried[0].estimate.rank - 1))
                beats(tried[0], tried[1])
        return tried

    def _has_faint(self, fit: Candidate) -> bool:
        estimate = self.fitter.rough(fit).estimate
        least = np.linalg.svd(estimate.mixing, compute_uv=False)[-1] ** 2 / estimate.residual.total
        return bool(least * len(self.sample.time) < FAINT * self.sample.n_subjects**0.5)

    def _grown(self, tried: list[Candidate], bases: list[Basis]) -> list[Candidate]:
        """Richer bases while they help: the next, or a later one that the residuals call for."""
        by_basis = [best := best_of(tried)]
        while bases:
            k, lacking = self._called_for(self.fitter.rough(best), bases)
            basis, bases = bases[k], bases[k + 1 :]
            if lacking:
                more = best.estimate.rank + 1 in self.ranks(basis)
                by_basis.append(self.fitter.with_detail(best, basis, more))
            else:
                by_basis.append(self.fitter.refit(best, basis=basis))
            if not (lacking or beats(by_basis[-1], best, margins=(1, 1))):  # which saves a search
                break
            by_basis[-1] = best_of(stepwise := self._stepwise(by_basis[-1]))
            if not beats(by_basis[-1], best, _penalised_bic):
                break
            best, tried = by_basis[-1], stepwise
        if len(by_basis) > 1:
            self.compared += [
                c.row("n_basis", "bic", _penalised_bic(c), c is best) for c in by_basis
            ]
        return tried

    def _called_for(self, fit: Candidate, bases: list[Basis]) -> tuple[int, bool]:
        """A cycle too fine for the next basis gains nothing there, so test the mean on them all.

        Also whether the mean clearly lacks detail.
        """
        spec, finest, sample = fit.specification, bases[-1], self.sample.first(TESTED_ROWS)
        part, alpha = sample.first(INFORMED_ROWS, 10), np.empty(len(sample.time))
        mean_gradient(spec, sample, alpha)
        gradient = finest.sparse(sample.time).T @ (alpha * sample.weights[sample.owners])
        stands_for = len(sample.time) / len(part.time)
        information = (
            mean_information(spec, part, finest)
            * stands_for
            * np.mean(sample.weights**2)
            / part.weights.mean()
        )
        information += (
            (stands_for - 1) / spec.residual.total * np.eye(finest.size)
        )  # what it missed
        lifts = [finest.project(basis, np.eye(basis.size)) for basis in bases]
        gains = [
            gradient @ lift @ solve(lift.T @ information @ lift, gradient @ lift)
            - SCORE_TEST_PENALTY * lift.shape[1]
            for lift in lifts
        ]
        k = int(np.argmax(gains))
        # Twice the penalty, since heavy tails inflate the statistic.
        return k, bool(gains[k] > SCORE_TEST_PENALTY * bases[k].size)

    def _restarted(self, best: Candidate) -> list[Candidate]:
        """Serial terms can hold on to a level, a trend or a cycle that belongs in components.

        Fits without them, if those are clearly better.
        """
        best = self.fitter.rough(best)
        residual, ranks = best.estimate.residual, self.ranks(best.basis)
        if best.estimate.rank > 2 or sum(residual.variances) <= SERIAL_SHARE * residual.total:
            return []
        part = self.fitter.on_part()
        wide = part.without_serial(best)
        if not beats(wide, part.refit(best), _deviance, (-EVIDENCE[1],) * 2):
            return []
        stiff, self.fitter.stiff = self.fitter.stiff, None  # the gain is evidence enough of detail
        rank = int(np.clip(best.estimate.rank + 1, ranks[0], ranks[-1]))
        plain = best_of(stepwise := self._stepwise(self.fitter.refit(wide, rank=rank)))
        fits_as_well = beats(plain, best, _deviance, (-EVIDENCE[1],) * 2)
        needed = CLEAR_GAIN / 2 if best.deviance - plain.deviance > EVIDENCE[1] else CLEAR_GAIN
        if fits_as_well and beats(plain, best, margins=(needed, needed)):
            return stepwise
        self.fitter.stiff = stiff
        return []

    def _simplest(self, best: Candidate) -> Candidate:
        """The fit without those serial terms that save too little deviance."""
        simpler, needed = best, 0.0
        while n_serial := simpler.estimate.residual.n_serial:
            needed += EVIDENCE[n_serial]
            simpler = self.fitter.refit(
                simpler, residual=_merged(self.fitter.rough(simpler).estimate.residual)
            )
            beats(
                best,
                simpler,
                _deviance,
                (needed, max(MOST_INFLATION * needed, sum(EVIDENCE.values()))),
            )
            saved = whole = simpler.deviance - best.deviance
            if 1 < saved / needed < MOST_INFLATION:
                saved /= _inflation(simpler, self.sample)
            row = best.row("residual_correlation", "deviance_saved", saved, saved > needed)
            self.compared.append(row)
            if saved <= needed:
                self.hidden = _hidden(best, simpler, whole, self.sample.n_subjects)
                best, needed = simpler, 0.0
            elif saved > sum(EVIDENCE.values()):  # else two weak terms must still beat none
                break
        if best.estimate.residual.n_serial:
            self.hidden = 0.0, 1.0
        return best


def _inflation(fit: Candidate, sample: Block) -> float:
    """How many times more deviance chance saves, because subjects differ in their noise."""
    posterior = posterior_of(fit.specification, sample)
    squares, df = posterior.residual_squares, posterior.residual_df
    ratio = squares @ squares * df.sum() ** 2 / (df @ (df + 2) * squares.sum() ** 2 + 1e-300)
    return float(np.clip(ratio, 1, MOST_INFLATION))


def _deviance(fit: Candidate) -> float:
    return fit.deviance


def _penalised_bic(fit: Candidate) -> float:
    """BIC plus 2 per coefficient, as effective parameters undercount a rich basis's overfit."""
    return fit.criterion + 2 * fit.estimate.components.size


def _hidden(
    serial: Candidate, plain: Candidate, saved: float, n_subjects: int
) -> tuple[float, float]:
    """What a dropped serial term would take from the noise, times its Schwarz weight; its range."""
    noise, whole = (fit.estimate.residual.noise * fit.scale for fit in (serial, plain))
    penalty = np.log(max(n_subjects / PRIOR_SUBJECTS, 1))
    weight = special.expit(saved / 2 - penalty)
    return float(weight * max(1 - noise / whole, 0)), serial.estimate.residual.typical_range


def _promising(tried: list[Candidate]) -> bool:
    """Whether the last fit is the best, or saved half its BIC penalty: shapes can come in pairs."""
    if len(tried) > 1:
        beats(tried[-1], best_of(tried[:-1]))
    best, last = best_of(tried), tried[-1]
    return last is best or (
        best is tried[-2] and best.deviance - last.deviance > last.criterion - best.criterion
    )


def _merged(residual: Residual) -> Residual:
    """The same total variance in one serial term fewer."""
    if residual.n_serial == 1:
        return Residual(residual.total)
    return Residual(residual.noise, (sum(residual.variances),), (residual.typical_range,))
