"""The joint likelihood against quadrature and dense conditioning, and the scores against peers."""

import events
import numpy as np
import pytest
from numpy.testing import assert_allclose
from released import serial_cohort
from scipy import special, stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import CumIncidenceRight

from soapxr._core.own_variances import Mixture
from soapxr._prediction.domain import Domain
from soapxr._survival import scoring
from soapxr._survival.departures import Departures, Layout, bends_of, changes_over, powers
from soapxr._survival.drawn import Drawn
from soapxr._survival.features import Features, Shapes
from soapxr._survival.fit import blocks_with
from soapxr._survival.likelihood import Posterior, normal_rule
from soapxr._survival.summary import summaries
from soapxr._survival.sums import linear_sums, parts_of


def blocks_of(survival, ds):
    blocks = blocks_with(survival._whole, survival._joint.outcome, ds, 10**6, True)
    return blocks(lambda *each: each, list)


def part_of(survival, ds):
    domain = Domain(survival._fits[0], "clamp")
    keys, blocks = np.arange(ds.sizes["subject"]), blocks_of(survival, ds)
    (part,) = parts_of(survival._shapes, domain, survival._joint.outcome, keys, blocks)
    return part


def test_the_gradient_is_that_of_the_likelihood():
    ds = events.simulated(0, 300, serial=True, slope=1, delayed=True, causes=(1.0, -0.5))
    survival = ds.soap.fit(domain=(0, 8)).survival(
        ds, covariates="arm", entry="entry", slope=True, shape="linear"
    )
    part, joint, rng = part_of(survival, ds), survival._joint, np.random.default_rng(0)
    vector = joint.parameters.vector + rng.normal(0, 0.1, len(joint.covariance))

    def at(vector):
        return linear_sums(joint.parameters.at(vector), joint.baseline, part)

    steps = 1e-4 * np.eye(len(vector))
    expected = [(at(vector + h).likelihood - at(vector - h).likelihood) / 2e-4 for h in steps]
    assert_allclose(at(vector).gradient, expected, atol=2e-3)


def test_the_skewed_gradient_mends_that_of_the_bound():
    """With one latent, the posterior's expectations are a plain quadrature."""
    ds = events.simulated(1, 200)
    survival = ds.soap.fit(n_components=1, residual_correlation=False).survival(ds, shape="linear")
    joint, subjects = survival._joint, part_of(survival, ds).subjects
    strong = joint.parameters._replace(association=3 * joint.parameters.association)
    z = np.linspace(-8, 8, 1601)

    posterior = Posterior(strong, joint.baseline, subjects)
    eta = posterior.eta[:, :, None] + posterior.a[:, 0, :, None] * z
    hazards = subjects.exposure[:, :, None] * np.exp(eta)
    logs = posterior.linear * z - posterior.prior[:, 0] * z**2 / 2 - hazards.sum(axis=1)
    weights = special.softmax(logs, axis=1)
    centred = z - (weights @ z)[:, None]
    expected = [
        weights @ z,
        (weights * centred**2).sum(axis=1),
        np.einsum("ijk,ik->ij", hazards, weights),
        np.einsum("ijk,ik->ij", hazards, weights * centred),
    ]
    normal, skewed = (
        [
            abs(a.squeeze() - b).max()
            for a, b in zip(posterior._moments(each), expected, strict=True)
        ]
        for each in (False, True)
    )
    assert (np.array(skewed) < np.array(normal) / 20).all()


def test_the_bound_and_the_risk_are_near_their_integrals():
    ds = events.simulated(1, 200)
    survival = ds.soap.fit(n_components=2, residual_correlation=False).survival(ds, shape="linear")
    joint, fitted = survival._joint, survival._fits[0]
    plain = joint.parameters._replace(
        shift=0 * joint.parameters.shift, root=0 * joint.parameters.root
    )
    survival._joint = joint._replace(parameters=plain)
    bounds = Posterior(plain, joint.baseline, part_of(survival, ds).subjects).likelihoods()
    risks = survival.risk(ds, 2, 3)["estimate"].values

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    z = np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    weights, edges, spec = (
        np.outer(weights, weights).ravel(),
        joint.latents.edges,
        fitted.specification,
    )
    curves = spec.basis.evaluate((edges[1:] + edges[:-1]) / 2, spec.curves)
    for i in range(25):
        own = ds.soap.select([i])
        end, event = own["event_time"].item(), own["event"].item()

        def log_hazards(until, own=own):
            seen = own["time"].values <= until
            r, *L = spec.columns(own["time"].values[seen], own["value"].values[seen]).T
            S = np.linalg.inv(np.eye(2) + np.inner(L, L) / spec.residual.noise)
            scores = (S @ L @ r / spec.residual.noise)[:, None] + np.linalg.cholesky(S) @ z
            true = (
                curves[:, :1] + curves[:, 1:] @ scores - joint.latents.centre
            ) / joint.latents.unit
            return joint.baseline.splines @ plain.baseline.T + plain.association * true

        def surviving(eta, time):
            return np.exp(-np.diff(np.minimum(edges, time)) / np.diff(edges).mean() @ np.exp(eta))

        eta = log_hazards(end)
        likelihood = np.exp(event * eta[np.searchsorted(edges, end) - 1]) * surviving(eta, end)
        assert 0 <= np.log(np.average(likelihood, weights=weights)) - bounds[i] + 1e-5 < 0.03
        eta = log_hazards(2)
        expected = 1 - weights @ surviving(eta, 5) / (weights @ surviving(eta, 2))
        assert risks[i] == pytest.approx(expected, abs=0.005)


@pytest.fixture(scope="module")
def bent():
    """Two causes and two strata, with every departure in the hazard."""
    ds, rng = events.simulated(1, 200, causes=(1.0, -0.5)), np.random.default_rng(0)
    ds["site"] = ds["subject"] % 2
    model = ds.soap.fit(n_components=2, residual_correlation=False, domain=(0, 8))
    survival = model.survival(ds, covariates="arm", strata="site", shape="linear")
    joint, (knots, bends, _) = survival._joint, bends_of(np.sort(rng.normal(size=400)))
    changes = changes_over(np.ones(len(joint.baseline.splines)))[0]
    parameters = joint.parameters._replace(departures=rng.normal(0, 0.05, (2, 19)))
    layout = Layout(parameters, joint.baseline, Departures(changes, knots[None], bends[None]))
    proposal = Posterior(joint.parameters, joint.baseline, part_of(survival, ds).subjects)
    return parameters, layout, proposal


def test_the_sum_over_draws_is_near_the_integral(bent):
    parameters, layout, proposal = bent
    drawn, (changes, knots, bends) = Drawn(*bent, normal_rule(32, 2)), layout.departures
    z = np.stack(np.meshgrid(*[np.linspace(-6, 6, 49)] * 2)).reshape(2, -1)
    _, terms, strata, exposure, cell = proposal.subjects
    for i in range(30):
        root = np.linalg.cholesky(np.linalg.inv(drawn.prior[i]))
        v, eta = root @ z, []
        x = drawn.features[i, 0, :, None] + drawn.slopes[i, :, 0].T @ v
        for cause in range(2):
            value, arm, curve = np.split(parameters.departures[cause], [7, 14])
            baseline = (
                layout.baseline.splines @ parameters.baseline[cause].reshape(2, -1)[strata[i]]
            )
            baseline += layout.baseline.offset[strata[i], :, cause]
            baseline += terms[i, 0] * (parameters.direct[cause] + changes @ arm)
            linear = (parameters.association[cause] + changes @ value)[:, None] * x
            eta.append(baseline[:, None] + linear + powers(x, knots[0]) @ (curve @ bends[0]))
        logs = drawn.linear[i] @ v - (z**2).sum(axis=0) / 2 - exposure[i] @ np.exp(eta).sum(axis=0)
        logs += eta[cell[i] % 2][cell[i] // 2] if cell[i] >= 0 else 0
        integral = special.logsumexp(logs) + np.log(np.linalg.det(root) * 0.25**2 / (2 * np.pi))
        assert drawn.likelihoods()[i] - drawn.of_values()[i] == pytest.approx(integral, abs=0.02)


TWO_PARTS = Mixture(0, *np.array([[0.8, 0.6], [0.8, 0.2], [-0.4, 1.6], [0.3, 0.6]]))


@pytest.mark.parametrize("mixtures", [(), (TWO_PARTS,)])
def test_the_gradient_and_the_information_are_those_of_the_sum_over_draws(bent, mixtures):
    parameters, layout, proposal = bent
    weights, count = 1 + np.arange(200) % 3, len(parameters.hazard)

    def at(change):
        return Drawn(
            parameters.at(parameters.vector + change),
            layout,
            proposal,
            normal_rule(32, 2),
            True,
            mixtures,
        )

    gradient, information = weights @ at(0).gradients(), at(0).information(weights)
    for step in 1e-5 * np.random.default_rng(0).normal(size=(5, len(gradient))):
        change = weights @ (at(step).likelihoods() - at(-step).likelihoods()) / 2
        assert change == pytest.approx(gradient @ step, rel=1e-5)
        step[count:] = 0
        change = weights @ (at(-step).gradients() - at(step).gradients())[:, :count] / 2
        assert_allclose(change, information @ step[:count], atol=1e-7)


@pytest.mark.parametrize("names", ["a", ["a", "b"]])
def test_the_summary_holds_the_curves_posterior(names):
    ds = serial_cohort().isel(subject=range(10, 80))
    model, few = ds.soap.fit(names, robust=False), ds.isel(subject=range(6))
    features = Features(model._whole, np.linspace(0, 10, 17), False)
    shapes, times = Shapes(model._whole, features.latents()), features.times
    blocks = model._blocks(few, 1)(lambda *each: each, list)
    summary = summaries(shapes, Domain(model._fitted, "clamp"), blocks)[0]
    curves = model._whole.curves_of(Domain(model._fitted, "clamp"), blocks, True)
    covariance = curves[0].covariance_on(times)
    if len(curves) > 1:
        covariance = model._whole.cross_covariance(curves, times)
    weights, unit = shapes.latents.weights, np.repeat(shapes.latents.unit, len(times))
    assert_allclose(np.linalg.inv(summary.precision), weights.T @ covariance @ weights, atol=2e-3)
    assert_allclose(summary.moves[:, : shapes.size], weights.T @ covariance / unit, atol=2e-3)


def at_risk(causes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2))
    times = rng.exponential(np.exp(np.outer([0, 0.7, -0.4][: 1 + causes], x[:, 0])))
    return scoring.AtRisk(times.min(axis=0), times.argmin(axis=0), np.ones(300)), x


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_the_rivals_agree_with_statsmodels():
    subjects, x = at_risk(2)
    peer = CumIncidenceRight(subjects.time, subjects.cause)
    expected = np.array(peer.cinc)[:, np.searchsorted(peer.times, 0.5) - 1]
    assert_allclose(scoring.aalen_johansen(subjects, 0.5, 2), expected)
    subjects, x = at_risk(1)
    early = subjects.cause * (subjects.time <= 0.5)
    beta = PHReg(subjects.time, x, early).fit().params
    ratios = np.exp(x @ beta)
    baseline = sum(1 / ratios[subjects.time >= t].sum() for t in subjects.time[early > 0])
    found = scoring.cox_risks(subjects, x, x, 0.5, 1)[:, 0]
    assert_allclose(found, 1 - np.exp(-baseline * ratios), atol=1e-3)


def test_weighted_scores_are_those_without_censoring():
    rng = np.random.default_rng(0)
    rates = rng.uniform(0.2, 2, 40_000)
    true, lost, risk = (
        rng.exponential(1 / rates),
        rng.exponential(1.5, len(rates)),
        1 - np.exp(-rates),
    )
    subjects = scoring.AtRisk(np.minimum(true, lost), 1 * (true < lost), np.ones(len(rates)))
    weights, happened = scoring.censoring_weights(subjects, 1, 1), true < np.minimum(lost, 1)
    expected = np.mean(((true < 1) - risk) ** 2)
    assert scoring.brier(risk, happened, weights, len(risk)) == pytest.approx(expected, abs=0.003)
    pairs = stats.mannwhitneyu(risk[true < 1], risk[true >= 1]).statistic
    expected = pairs / (true < 1).sum() / (true >= 1).sum()
    assert scoring.auc(risk, happened, weights) == pytest.approx(expected, abs=0.006)
