"""Carry the uncertainty of each patient's curve into a later analysis.

In each arm of the PBC trial, what share of patients had a true bilirubin above 2 mg/dl at some time
in the first year? Estimated curves are smoother than the truth, and counting on them treats an
estimate as known. Counting once on each draw, and pooling by Rubin's rules, avoids both problems.
"""

import numpy as np

import soapxr

ds = soapxr.datasets.load_pbc()
model = ds.soap.fit(covariates="treatment")  # the later analysis's terms belong in the model
year, limit = np.linspace(0, 1, 13), np.log(2)

on_curves = (model.trajectories(ds, year)["estimate"] > limit).any("time")
on_draws = (model.draw(ds, year, n_draws=200) > limit).any("time")

for arm in (0, 1):
    members = ds["treatment"].values == arm
    plain, shares = on_curves[members].mean().item(), on_draws[:, members].mean("subject").values
    within = np.mean(shares * (1 - shares)) / members.sum()
    total = within + (1 + 1 / len(shares)) * shares.var(ddof=1)
    plain_error = np.sqrt(plain * (1 - plain) / members.sum())
    print(
        f"treatment {arm}: curves {plain:.3f} (standard error {plain_error:.4f}), "
        f"draws {shares.mean():.3f} (standard error {np.sqrt(total):.4f})"
    )
