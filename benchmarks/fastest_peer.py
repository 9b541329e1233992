"""soapxr against the two packages that fit lme4's model in Rust. All run live, from a table."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import real
from accuracy import reference_data
from measure import in_turns, ratio
from scipy.interpolate import CubicSpline

import soapxr

FIXED, RANDOM = "value ~ s1 + s2 + s3 + s4", "s1 + s2"
STATED = {"n_components": 3, "n_basis": 5, "residual_correlation": False, "robust": False}


class Peer:
    """lme4's value ~ ns(time, 4) + (ns(time, 2) | subject), without the passes for its tests."""

    def __init__(self, rows):
        knots = (np.quantile(rows["time"], np.linspace(0, 1, df + 1)) for df in (2, 4))
        self.coarse, self.fine = (CubicSpline(k, np.eye(len(k)), bc_type="natural") for k in knots)
        columns = {f"s{k}": column for k, column in enumerate(self.design(rows).T[1:], 1)}
        with warnings.catch_warnings(action="ignore"):
            self.fit = self.fitted(rows.assign(**columns))

    def design(self, rows):
        """glmm needs the random terms among the fixed ones, so those two come first."""
        coarse, fine = self.coarse(rows["time"]), self.fine(rows["time"])
        return np.column_stack([np.ones(len(rows)), coarse[:, 1:], fine[:, 1::2]])

    def predict(self, targets):
        fixed, (beta, subjects, effects) = self.design(targets), self.estimates()
        own = effects[pd.Index(np.asarray(subjects, float)).get_indexer(targets["subject"])]
        return fixed @ beta + (fixed[:, :3] * own).sum(axis=1)


class Glmm(Peer):
    def fitted(self, rows):
        import glmm

        return glmm.fit(rows, f"{FIXED} + (1 + {RANDOM} | subject)", satterthwaite=False)

    def estimates(self):
        (block,) = self.fit.ranef_blocks
        return self.fit.beta, block["levels"], np.asarray(block["values"])


class Mixedlm(Peer):
    def fitted(self, rows):
        from mixedlm_rs import MixedLM

        return MixedLM.from_formula(FIXED, rows, re_formula=RANDOM, groups="subject").fit()

    def estimates(self):
        effects = self.fit.random_effects_frame
        return np.asarray(self.fit.fe_params), effects.index, effects.to_numpy()


def race(table, repeats, peers=(Glmm, Mixedlm)):
    """The faster peer's time over ours, and the errors at one value of up to 5,000 subjects."""
    tested = table["subject"].isin(table["subject"].unique()[:5000])
    targets = table[table.duplicated("subject", keep=False) & tested]
    targets = targets.groupby("subject").sample(1, random_state=0)
    rows, domain, models = table.drop(targets.index), tuple(table["time"].agg(["min", "max"])), {}

    def ours(name, **options):
        with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
            models[name] = soapxr.from_dataframe(rows).soap.fit(domain=domain, **options)

    def theirs(peer):
        models[peer.__name__] = peer(rows)

    fits = {"default": partial(ours, "default"), "stated": partial(ours, "stated", **STATED)}
    put_off = {"rest": lambda: models["default"].diagnostics()}
    s = in_turns(
        repeats, **fits, **put_off, **{peer.__name__: partial(theirs, peer) for peer in peers}
    )
    history, details = soapxr.from_dataframe(rows[rows["subject"].isin(targets["subject"])]), []
    for name, model in models.items():
        found = (
            model.predict(history, targets)["estimate"] if name in fits else model.predict(targets)
        )
        error = np.mean((np.asarray(found) - targets["value"]) ** 2)
        details.append(f"{name} {np.median(s[name]):.3g} s, error {error:.4g}")
    details.append(f"what the default fit puts off {np.median(s['rest']):.2g} s")
    faster = min((peer.__name__ for peer in peers), key=lambda name: np.median(s[name]))
    leads = "; ".join(f"{ratio(s, faster, name):.2g}" for name in fits)
    return f"{leads} ({'; '.join(details)})"


def generated(n):
    return soapxr.datasets.simulate(n)[["value", "row_size"]].soap.to_dataframe()


def races(_, million):
    label = "the faster peer's time over ours, by default and stated"
    yield f"{label}: 300 generated subjects", ">= 0.2; 0.5", race(generated(300), 11)
    for name, target in (
        [("Creatinine", ">= 1.2; 3"), ("HR", ">= 0.6; 1.5")] if reference_data() else ()
    ):
        table = real.stays(name).soap.to_dataframe()
        yield f"the same: {name} of {table['subject'].nunique():,} stays", target, race(table, 5)
    yield (
        f"the same: {million // 10:,} generated subjects",
        ">= 4; 8",
        race(generated(million // 10), 2),
    )
    found = race(generated(million), 1, [Mixedlm])  # glmm would take minutes
    yield f"the same: {million:,} generated subjects", ">= 10; 12", found
