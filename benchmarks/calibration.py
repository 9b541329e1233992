"""False alarms, coverage and power of tests and contrasts, on random trials with a known truth."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from trials import cohort

import soapxr

DRUG, PLACEBO = {"arm": "drug"}, {"arm": "control"}
SHAPES = {
    "crossing": lambda s: 1 - 2 * s,
    "early peak": lambda s: np.exp(-(((s - 0.25) / 0.18) ** 2)),
    "growing": lambda s: s,
}
FAMILIES = (
    "12 to 20 subjects",
    "20 to 100 subjects",
    "100 to 1,000 subjects",
    "a small arm",
    "unequal variances",
    "drop-out",
    "irregular times",
    "many terms",
    "a skewed covariate",
    "baseline as covariate",
    "extreme weights",
    "arms by cluster",
    "arms within clusters",
)
# The range of sizes, whether the times are irregular, and the formula.
PLANNED = {
    "12 to 20 subjects, scheduled": ((12, 20), False, "arm + const(x)"),
    "12 to 20 subjects, irregular": ((12, 20), True, "arm + const(x)"),
    "20 to 60 subjects, scheduled, with sites": ((20, 60), False, "arm + x + const(site)"),
    "40 to 300 subjects, scheduled, with an interaction": (
        (40, 300),
        False,
        "arm * sex + const(x + site)",
    ),
    "40 to 300 subjects, irregular, with an interaction": (
        (40, 300),
        True,
        "arm * sex + const(x + site)",
    ),
}


class Trial(NamedTuple):
    times: np.ndarray  # (subject, visit), from 0 to 24
    values: np.ndarray  # without any effect of the arm
    columns: dict
    options: dict
    covariance: np.ndarray  # at the scheduled visits
    leaves: bool

    def with_effect(self, effect, rng):
        """The values, with drop-out after a high one."""
        y = self.values + (self.columns["arm"] == "drug")[:, None] * effect(self.times)
        if self.leaves:
            gone = rng.random(y.shape) < np.where(y > np.median(y, axis=0), 0.8, 0.1) / y.shape[1]
            y[:, 1:][np.maximum.accumulate(gone, axis=1)[:, :-1]] = np.nan
        return y

    def fit(self, y):
        with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
            ds = cohort(self.times, {"value": y}, **self.columns)
            return ds.soap.fit(domain=(0, 24), **self.options)


def mean_of(times):
    return 20 - 3 * (1 - np.exp(-times / 8))


def _covariance(rng):
    """Of levels, slopes, a serial term and noise that may grow, for times (..., visit)."""
    level, slope, serial = rng.uniform([1, 0, 0], [3, 0.15, 2])
    reach, growth = rng.uniform([3, 0], [20, 0.5])

    def covariance(t):
        s, u = t[..., :, None], t[..., None, :]
        noise = np.eye(t.shape[-1]) * (1 + growth * s / 24) ** 2
        return level**2 + slope**2 * s * u + serial**2 * np.exp(-abs(s - u) / reach) + noise

    return covariance


def random_trial(family, rng, n=None, share=None):
    sizes = {"12 to 20 subjects": (12, 20), "100 to 1,000 subjects": (100, 1000)}
    sizes |= dict.fromkeys(["a small arm", "many terms", "extreme weights"], (60, 300))
    n = n or round(np.exp(rng.uniform(*np.log(sizes.get(family, (20, 100))))))
    small = family in ("a small arm", "unequal variances")
    share = share or (rng.integers(4, 13) / n if small else rng.choice([1 / 3, 1 / 2]))
    columns, options, level = {}, {"covariates": ["arm"]}, 0.0
    drug = np.arange(n) < round(share * n)
    if "cluster" in family:
        count = rng.integers(10, 41)
        site = np.repeat(np.arange(count), rng.integers(4, 25, count))
        n, columns["site"], options["cluster"] = len(site), site, "site"
        drug = site % 2 == 0 if family == "arms by cluster" else rng.random(n) < 0.5
    visits = np.linspace(0, 1, rng.integers(3, 9)) ** rng.choice([1, 1.5]) * 24
    times, covariance = np.tile(visits, (n, 1)), _covariance(rng)
    if family == "irregular times":
        times = np.sort(rng.uniform(0, 24, times.shape))
    y = (np.linalg.cholesky(covariance(times)) @ rng.normal(size=(*times.shape, 1)))[:, :, 0]
    if family == "unequal variances":
        y[drug] *= rng.choice([0.5, 1, 2])
        y[drug] += rng.normal(0, 0.15, (drug.sum(), 1)) * times[drug]
    if "cluster" in family:
        own = rng.normal(size=(2, site.max() + 1, 1)) * rng.uniform(0, [1.5, 0.08])[:, None, None]
        level = own[0, site] + own[1, site] * times
    if family == "many terms":
        columns["site"] = rng.permutation(np.arange(n) % rng.integers(5, min(n // 5, 20))).astype(
            str
        )
        columns["x"], options["covariates"] = rng.normal(size=n), ["arm", "x", "site"]
    if family == "a skewed covariate":
        columns["x"], options["covariates"] = rng.lognormal(0, 1.5, n), ["arm", "x"]
    if family == "extreme weights":
        columns["w"], options["weights"] = rng.lognormal(0, rng.uniform(1, 2), n), "w"
    y += mean_of(times) + level
    if family == "baseline as covariate":
        columns["base"], options["covariates"] = y[:, 0], ["arm", "base"]
    columns["arm"] = np.where(drug, "drug", "control")
    leaves = family == "drop-out" or (
        n >= 40 and not small and family != "irregular times" and rng.random() < 0.3
    )
    return Trial(times, y, columns, options, covariance(visits), leaves)


def checks(family, seed):
    """p values without an effect, and whether intervals hold the truth where there is one."""
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    trial = random_trial(family, rng)
    null = trial.fit(trial.with_effect(lambda t: 0, rng)).tests()["p_value"]
    shape = list(SHAPES.values())[rng.integers(3)]

    def effect(times):
        return 3 * (shape(times / 24) - shape(0))

    model = trial.fit(trial.with_effect(effect, rng))
    times = np.array([6, 12, 22.0]) if family == "irregular times" else trial.times[0, [1, -1]]
    mean, given = mean_of(times) + effect(times), DRUG
    if "base" in trial.columns:
        given = DRUG | {"base": mean_of(0)}
    start = 2 if family == "irregular times" else 0
    bands = [
        (model.contrast(DRUG, PLACEBO, times), effect(times)),
        (model.contrast(DRUG, PLACEBO, times, since=start), effect(times) - effect(start)),
        (model.mean(times, given=given, level=0.95), mean),
    ]
    held = [np.mean((b["lower"].values <= x) & (x <= b["upper"].values)) for b, x in bands]
    other = null.get("site", null.get("x", np.nan))
    return null["arm"], other, *held


def planned_trial(family, rng):
    """Three arms with drop-out, of which "other" never has an effect."""
    sizes, irregular, formula = PLANNED[family]
    n = round(np.exp(rng.uniform(*np.log(sizes))))
    trial = random_trial("irregular times" if irregular else "drop-out", rng, n)
    allocation = (
        [0, 1, 2] if n < 20 else [[0, 1, 2], [0, 0, 1, 2], [0, 1, 1, 1, 2]][rng.integers(3)]
    )
    arm = np.sort(np.resize(allocation, n))
    columns = {"arm": np.array(["control", "drug", "other"])[arm], "x": rng.normal(size=n)}
    columns["sex"] = np.resize(["f", "m", "f"], n)
    columns["site"] = rng.permutation(np.arange(n) % max(n // 12, 2)).astype(str)
    level = columns["x"] + columns["site"].astype(int) % 3 * ("site" in formula)
    values = trial.values + level[:, None]
    options = {"formula": formula}
    return trial._replace(
        values=values, columns=columns, options=options, leaves=True
    ), level.mean()


def planned_checks(family, seed):
    """For each check, whether it was a false alarm or held the truth; NaN without an answer."""
    rng = np.random.default_rng([seed, len(FAMILIES) + list(PLANNED).index(family)])
    (trial, level), (_, irregular, formula) = planned_trial(family, rng), PLANNED[family]
    shape, size = list(SHAPES.values())[rng.integers(3)], 3 * (seed % 2)
    response = size * (1 + (trial.columns["sex"] == "m") * ("sex" in formula))
    model = trial.fit(trial.with_effect(lambda t: response[:, None] * shape(t / 24), rng))
    times = np.linspace(3, 18, 6) if irregular else trial.times[0]
    effect, arms = response.mean() * shape(times / 24), {"arm": ["drug", "other"]}

    def held(band, truth):
        inside = (band["lower"].values <= truth) & (truth <= band["upper"].values)
        return np.where(np.isnan(band["lower"]), np.nan, inside)

    def alarm(p_value):
        return np.nan if np.isnan(p_value) else float(p_value < 0.05)

    found = {}
    for over, of in {"slope": lambda y: np.polyfit(times, y, 1)[0], "mean": np.mean}.items():
        band = model.contrast(arms, PLACEBO, times, over=over)
        own = model.mean(times, given=DRUG, level=0.95, over=over)
        found["false alarms", over] = alarm(band["p_value"].values[1])
        found["coverage", f"contrast of {over}s"] = held(band, [of(effect), 0])[0]
        found["coverage", f"an arm's {over}"] = held(own, of(mean_of(times) + level + effect))
    band = model.contrast(arms, PLACEBO, times[-1:], adjust="dunnett").squeeze()
    found["false alarms", "Dunnett"] = np.nan if size else alarm(band["p_value"].values.min())
    found["coverage", "Dunnett"] = held(band, [effect[-1], 0]).min()
    return {key: float(value) for key, value in found.items()}


def exact_p(y, drug):
    """Hotelling's test. With drop-out, MMRM's likelihood factors into a regression by visit.

    Their t statistics are independent, so their normal scores give an exact chi-squared test.
    """
    (n, visits), scores = y.shape, []
    if not np.isnan(y).any():
        gap = y[drug].mean(axis=0) - y[~drug].mean(axis=0)
        within = sum(np.cov(y[arm].T) * (arm.sum() - 1) for arm in (drug, ~drug))
        ratio = drug.sum() * (~drug).sum() / n * gap @ np.linalg.solve(within, gap)
        return stats.f.sf(ratio * (n - visits - 1) / visits, visits, n - visits - 1)
    for k in range(visits):
        seen = ~np.isnan(y[:, k])
        X = np.column_stack([drug, np.ones(n), y[:, :k]])[seen]
        inverse, df = np.linalg.pinv(X.T @ X), len(X) - X.shape[1]
        beta = inverse @ X.T @ y[seen, k]
        error = np.sqrt(np.square(y[seen, k] - X @ beta).sum() / max(df, 1) * inverse[0, 0])
        scores += [stats.norm.isf(stats.t.sf(abs(beta[0]) / error, df))] if df > 0 and error else []
    return stats.chi2.sf(np.square(scores).sum(), len(scores))


def power(design, shape, seed):
    """Whether soapxr and the exact test find an effect that is sized for a power of about 70%."""
    rng = np.random.default_rng([seed, list(SHAPES).index(shape)])
    n, share = (100, 0.1) if design == "10 against 90" else (rng.integers(10, 21) * 2, 0.5)
    trial = random_trial("20 to 100 subjects", rng, n, share)._replace(
        leaves=design.endswith("out")
    )
    form = SHAPES[shape](trial.times[0] / 24)
    size = np.sqrt(13 / (n * share * (1 - share) * form @ np.linalg.solve(trial.covariance, form)))
    y = trial.with_effect(lambda t: size * SHAPES[shape](t / 24), rng)
    ours = trial.fit(y).tests().loc["arm", "p_value"]
    return ours < 0.05, exact_p(y, trial.columns["arm"] == "drug") < 0.05


def false_alarms_and_coverage(*_, runs=250):
    for family in FAMILIES:
        arm, other, *held = np.transpose([checks(family, seed) for seed in range(runs)])
        alarms = f"{np.mean(arm < 0.05):.1%}"
        if not np.isnan(other).all():
            alarms += f" (the other covariate: {np.mean(other < 0.05):.1%})"
        covered = "; ".join(f"{each.mean():.1%}" for each in held)
        yield (
            f"{family}: false alarms; coverage of contrasts, changes, means",
            "2-8%; 92-98%",
            f"{alarms}; {covered}",
        )


def planned_analyses(*_, runs=200):
    for family in PLANNED:
        found = pd.DataFrame([planned_checks(family, seed) for seed in range(runs)])
        for kind, target in {"false alarms": "2-8%", "coverage": "92-98%"}.items():
            shares = {key[1]: f"{found[key].mean():.1%}" for key in found if key[0] == kind}
            yield f"{family}: {kind} of {', '.join(shares)}", target, "; ".join(shares.values())
        unanswered = found["coverage", "contrast of slopes"].isna().mean()
        yield f"{family}: trials without a contrast of slopes", "", f"{unanswered:.1%}"


def powers(*_, runs=200):
    for design in ("20 to 40 subjects", "20 to 40 subjects with drop-out", "10 against 90"):
        for shape in SHAPES:
            ours, exact = np.mean([power(design, shape, seed) for seed in range(runs)], axis=0)
            yield (
                f"power over the exact test's: {design}, {shape}",
                ">= 0.85",
                f"{ours / exact:.2f} ({ours:.0%})",
            )
