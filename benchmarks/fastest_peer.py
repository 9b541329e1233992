"""soapxr against glmm, which fits lme4's model in Rust. Both run live, in turns, from a table."""

import warnings

import numpy as np
import real
from accuracy import reference_data
from measure import in_turns, ratio
from scipy.interpolate import CubicSpline

import soapxr

FORMULA = "value ~ s1 + s2 + s3 + s4 + (1 + s1 + s2 | subject)"


class Glmm:
    """lme4's value ~ ns(time, 4) + (ns(time, 2) | subject), without the passes for its tests."""

    def __init__(self, rows):
        import glmm

        knots = (np.quantile(rows["time"], np.linspace(0, 1, df + 1)) for df in (2, 4))
        self.coarse, self.fine = (CubicSpline(k, np.eye(len(k)), bc_type="natural") for k in knots)
        columns = {f"s{k}": column for k, column in enumerate(self.design(rows).T[1:], 1)}
        with warnings.catch_warnings(action="ignore"):
            self.fit = glmm.fit(rows.assign(**columns), FORMULA, satterthwaite=False)

    def design(self, rows):
        """glmm needs the random terms among the fixed ones, so those two come first."""
        coarse, fine = self.coarse(rows["time"]), self.fine(rows["time"])
        return np.column_stack([np.ones(len(rows)), coarse[:, 1:], fine[:, 1::2]])

    def predict(self, targets):
        fixed = self.design(targets)
        (block,) = self.fit.ranef_blocks
        places = {float(level): k for k, level in enumerate(block["levels"])}
        own = np.asarray(block["values"])[[places[float(each)] for each in targets["subject"]]]
        return fixed @ self.fit.beta + (fixed[:, :3] * own).sum(axis=1)


def race(table, repeats):
    """glmm's time over ours, and both errors at one held-out value of up to 5,000 subjects."""
    tested = table["subject"].isin(table["subject"].unique()[:5000])
    targets = table[table.duplicated("subject", keep=False) & tested]
    targets = targets.groupby("subject").sample(1, random_state=0)
    rows, domain, models = table.drop(targets.index), tuple(table["time"].agg(["min", "max"])), {}

    def ours():
        with warnings.catch_warnings(action="ignore", category=soapxr.SoapWarning):
            models["ours"] = soapxr.from_dataframe(rows).soap.fit(domain=domain)

    s = in_turns(repeats, ours=ours, glmm=lambda: models.update(glmm=Glmm(rows)))
    history = soapxr.from_dataframe(rows[rows["subject"].isin(targets["subject"])])
    found = models["ours"].predict(history, targets)["estimate"], models["glmm"].predict(targets)
    errors = [float(np.mean((np.asarray(each) - targets["value"]) ** 2)) for each in found]
    return (
        f"{ratio(s, 'glmm', 'ours'):.2g} x (soapxr {np.median(s['ours']):.3g} s, error "
        f"{errors[0]:.4g}; glmm {np.median(s['glmm']):.3g} s, error {errors[1]:.4g})"
    )


def races(_, million):
    for n, target, repeats in [(300, 0.3, 11), (million // 10, 30, 2)]:
        table = soapxr.datasets.simulate(n)[["value", "row_size"]].soap.to_dataframe()
        yield (
            f"glmm's time over ours: {n:,} generated subjects",
            f">= {target}",
            race(table, repeats),
        )
    for name in ("Creatinine", "HR") if reference_data() else ():
        table = real.stays(name).soap.to_dataframe()
        yield (
            f"the same: {name} of all {table['subject'].nunique():,} stays",
            ">= 1",
            race(table, 3),
        )
