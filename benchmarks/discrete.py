"""Binary values, ordinal values and counts: real cohorts, known truths, speed and memory."""

import io
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from accuracy import reference_data
from measure import in_fresh_process, in_turns, ratio, timed
from scipy import special

import soapxr

VISITS = np.linspace(0, 1, 5)
NOMINAL = {"toenail": [0, 1, 2, 3, 6, 9, 12], "schizophrenia": [0, 1, 3, 6]}
NOMINAL["pbc_stage"] = [0, 1, 2, 4, 6]
CUTS = np.array([-1.5, 0.2, 1.4])


def cohort(table, **options):
    covariates = [name for name in ("arm", "age", "site", "group") if name in table]
    values = [name for name in ("y", "days") if name in table]
    return soapxr.from_dataframe(table, values=values, covariates=covariates, **options)


def simulate(family, n, seed, effect=0.0, base=0.0, spread=1.0, dropout=0.0, irregular=False):
    """A trial, whose truth is never the fitted model. `dropout` is the chance after a bad value.

    "binary" and "ordinal" have logistic noise. "count" is negative binomial about a lognormal
    level, and "gamma" about a gamma one. Subjects have a random slope too.
    """
    rng = np.random.default_rng(seed)
    arm = np.arange(n) % 2
    time = np.sort(rng.random((n, len(VISITS)))) if irregular else np.tile(VISITS, (n, 1))
    level, slope = rng.normal(size=(2, n, 1)) * spread
    if family == "gamma":
        level = np.log(rng.gamma(spread**-2, spread**2, (n, 1)))
    linear = base + (effect * arm[:, None] - 0.3) * time
    if family in ("count", "gamma"):
        rate = np.exp(linear + level * (0.7 if family == "count" else 1) + 0.3 * slope * time)
        y = rng.poisson(rate * rng.gamma(2, 1 / 2, rate.shape))
        bad = y > np.exp(base)
    else:
        latent = linear + 1.8 * level + slope * time + rng.logistic(size=time.shape)
        y = latent > 0 if family == "binary" else np.digitize(latent, CUTS)
        bad = y > (family == "ordinal")
    leaves = rng.random(y.shape) < np.where(bad, dropout, dropout / 8)
    seen = leaves.cumsum(axis=1) == leaves
    subject = np.indices(y.shape)[0]
    table = {
        "subject": subject,
        "time": time,
        "y": 1.0 * y,
        "arm": np.array(["a", "b"])[arm[subject]],
    }
    return pd.DataFrame({name: column[seen] for name, column in table.items()})


def true_mean(family, time, arm=0, effect=0.0, base=0.0, spread=1.0, **_):
    linear = base + (effect * arm - 0.3) * time
    if family in ("count", "gamma"):
        return np.exp(linear + spread**2 * (0.49 * (family == "count") + 0.09 * time**2) / 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    latent = linear + spread * np.hypot(1.8, time) * nodes
    cuts = [0] if family == "binary" else CUTS
    return sum(special.expit(latent - cut) @ weights for cut in cuts) / weights.sum()


def fit(table, family, **options):
    with warnings.catch_warnings(action="ignore", category=soapxr.DataWarning):
        return cohort(table).soap.fit(
            "y", family="count" if family == "gamma" else family, **options
        )


def real(name):
    folder = reference_data() / "discrete"
    return pd.read_csv(folder / f"{name}.csv").rename(columns={"value": "y"})


def log_loss(name, family):
    table, losses = real(name), []
    for split in (table[f"s{k}"] for k in range(3)):
        model = fit(table[split == 0], family, domain=(table["time"].min(), table["time"].max()))
        history = cohort(table.assign(y=table["y"].where(split == 1))[split > 0])
        values, places = np.unique(table["y"][split == 2], return_inverse=True)
        found = model.probabilities(history, table[split == 2], values).values
        losses.append(-np.log(np.maximum(found[range(len(places)), places], 1e-9)))
    return np.concatenate(losses).mean()


def loss_ratios():
    """By cohort: our log loss, and that over the best mixed model's and the best rival's."""
    rivals, families = real("rivals").set_index("name"), real("sets").set_index("name")["family"]
    ours = pd.Series({name: log_loss(name, family) for name, family in families.items()})
    mixed = rivals.filter(like="glmm").min(axis=1)
    return pd.DataFrame({"loss": ours, "mixed": ours / mixed, "best": ours / rivals.min(axis=1)})


def protocol(folder, million):
    if not reference_data():
        return
    found = loss_ratios()
    for name, (loss, mixed, best) in found.iterrows():
        yield (
            f"{name}: log loss; over the best mixed model; over the best",
            "",
            f"{loss:.4f}; {mixed:.3f}; {best:.3f}",
        )
    mixed, best = np.exp(np.log(found[["mixed", "best"]]).mean())
    yield "geometric means of those ratios", "0.96; 1.04", f"{mixed:.3f}; {best:.3f}"


TRIALS = [
    ("binary", 60, {"effect": -1.5}),
    ("binary", 300, {"effect": -1.5, "base": -2, "spread": 1.5}),
    ("binary", 150, {"effect": -1.5, "irregular": True}),
    ("ordinal", 60, {"effect": -1.5}),
    ("ordinal", 200, {"effect": -1.0, "spread": 1.5}),
    ("count", 60, {"effect": -0.7, "base": 1}),
    ("count", 200, {"effect": -0.7, "base": -1}),
    ("gamma", 200, {"effect": -0.7, "base": 0.5}),
]


def trial_results(family, n, design, runs):
    """The contrast's error, whether it is covered, and its and the term's p values, by run."""
    end = 0.9 if design.get("irregular") else 1.0
    counts = family in ("count", "gamma")
    b, a = (true_mean(family, end, arm, **design) for arm in (1, 0))
    truth, rows = b / a if counts else b - a, []
    for seed in range(runs):
        model = fit(simulate(family, n, seed, dropout=0.2, **design), family, covariates="arm")
        found = model.contrast({"arm": "b"}, {"arm": "a"}, [end]).isel(time=0)
        estimate = np.log(found["estimate"]) if counts else found["estimate"]
        covered = found["lower"] <= truth <= found["upper"]
        rows.append([estimate, covered, found["p_value"], model.tests()["p_value"].item()])
    return np.array(rows, float), np.log(truth) if counts else truth


def trials(folder, million):
    runs = max(million // 2500, 2)
    for family, n, design in TRIALS:
        found, truth = trial_results(family, n, design, runs)
        null = trial_results(family, n, design | {"effect": 0.0}, runs)[0]
        bias, error = found[:, 0].mean() / truth - 1, found[:, 0].std() / abs(truth) / runs**0.5
        alarms = " and ".join(f"{x:.1%}" for x in (null[:, 2:] < 0.05).mean(axis=0))
        yield (
            f"{family}, {n} subjects, {design}: bias; coverage; false alarms of contrast and test",
            "5%; 92% to 98%; 2% to 8%",
            f"{bias:+.1%} ({error:.1%}); {found[:, 1].mean():.1%}; {alarms}",
        )


POPULATIONS = [
    ("binary", {}),
    ("binary", {"base": -6.5}),
    ("binary", {"base": -5, "spread": 2, "irregular": True}),
    ("ordinal", {"spread": 1.5}),
    ("count", {"base": -3}),
    ("count", {"base": 2, "spread": 1.4, "irregular": True}),
    ("gamma", {"base": -2, "spread": 1.4}),
]


def populations(folder, million):
    for family, design in POPULATIONS:
        truth, found = np.array([true_mean(family, time, **design) for time in VISITS[1:]]), []
        for dropout in (0.0, 0.2):
            table = simulate(family, max(million // 5, 2000), 0, dropout=dropout, **design)
            errors = fit(table, family, domain=(0, 1)).mean(VISITS[1:]).values / truth - 1
            found.append(f"{errors[abs(errors).argmax()]:+.1%}")
        name = f"{family}, {design}, mean {truth.mean():.2g}: worst error without and with drop-out"
        yield name, "3%", "; ".join(found)


def real_trials(folder, million):
    """Against `discrete.R`. Toenail's visits are moved to their nominal times, as is usual."""
    if not reference_data() or not shutil.which("Rscript"):
        return
    for name, family in real("sets").set_index("name")["family"].items():
        if "group" not in (table := real(name)):
            continue
        visits = np.array(NOMINAL.get(name, np.unique(table["time"])))
        table["time"] = visits[abs(table["time"].to_numpy()[:, None] - visits).argmin(axis=1)]
        table.to_csv(path := folder / "trial.csv", index=False)
        script = Path(__file__).with_suffix(".R")
        text = subprocess.run(["Rscript", script, path, family], capture_output=True, check=True)
        peers, model = pd.read_csv(io.BytesIO(text.stdout)), fit(table, family, covariates="group")
        ours = model.contrast({"group": 1}, {"group": 0}, visits)
        estimate, error = ours["estimate"].values, ours["standard_error"].values
        if family == "count":
            estimate, error = np.log(estimate), error / estimate
        gaps = [abs((estimate - peers[k]) / peers["error"]).max() for k in ("gee", "mixed")]
        widths = (error / peers["error"]).agg(["min", "max"])
        yield (
            f"{name}: largest gap to GEE; to a mixed model, in GEE's errors; ours over those",
            "0.5",
            "{:.2f}; {:.2f}; {:.2f} to {:.2f}".format(*gaps, *widths),
        )


def speed(folder, million):
    import glmm

    table = simulate("binary", million // 10, 0, irregular=True)
    runs = {
        "ours": lambda: fit(table, "binary"),
        "glmm": lambda: glmm.fit(table, "y ~ time + (1 + time | subject)", family="binomial"),
    }
    with warnings.catch_warnings(action="ignore"):
        seconds = in_turns(3, **runs)
    times = ", ".join(f"{name} {np.median(each):.2g} s" for name, each in seconds.items())
    label = f"glmm's time over ours, for {million // 10:,} binary subjects with a random slope"
    yield label, ">= 3", f"{ratio(seconds, 'glmm', 'ours'):.2g} ({times})"


def _from_zarr(path, family):
    fit(simulate("binary", 100, 0), "binary")  # loads the kernels
    return timed(lambda: xr.open_zarr(path).soap.fit(family, family=family))[0]


def memory(folder, million):
    families = ["binary", "ordinal", "count"]
    ds = cohort(simulate("binary", million, 0, irregular=True))
    for name in families:
        ds[name] = "obs", simulate(name, million, 0, irregular=True)["y"].to_numpy()
    ds["normal"] = ds["ordinal"] + np.random.default_rng(0).normal(size=ds.sizes["obs"])
    soapxr.concat([ds], store=(path := folder / "discrete.zarr"))
    base, least = in_fresh_process(_from_zarr, path, "normal")
    for name in families:
        seconds, peak = in_fresh_process(_from_zarr, path, name)
        found = f"{peak / least:.2f} ({peak:.2f} GB; {seconds:.1f} s against {base:.1f} s)"
        yield f"1M {name} subjects from Zarr: peak memory over a normal fit's", "<= 1.5", found
