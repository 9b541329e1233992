"""Does the bilirubin trajectory of the first two years predict death or transplant by year six?

A landmark analysis: only patients still followed at two years count, and nothing measured later is
used. The components are refitted within each fold, so test patients never influence them.
"""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import soapxr
from soapxr.sklearn import SoapTransformer

LANDMARK, HORIZON = 2.0, 6.0


def landmark_cohort():
    """The early values of patients whose outcome is known, and that outcome."""
    ds = soapxr.datasets.load_pbc()
    ds["log_bili"] = ds["log_bili"].where(ds["time"] <= LANDMARK)
    # Leaving out those censored before the horizon is simple, but a survival model would use them.
    known = (ds["follow_up"] > HORIZON) | (ds["status"] > 0)
    ds = ds.soap.select((ds["follow_up"] > LANDMARK) & known)
    return ds, (ds["follow_up"] <= HORIZON).values


def main():
    ds, event = landmark_cohort()
    ids, folds = ds["subject"].values, StratifiedKFold(5, shuffle=True, random_state=0)
    print(f"{len(ids)} patients, {event.sum()} events")

    scores = SoapTransformer(ds, "log_bili", domain=(0, LANDMARK))
    pipeline = make_pipeline(scores, StandardScaler(), LogisticRegression())
    search = GridSearchCV(
        pipeline, {"soaptransformer__n_components": [1, 2]}, cv=3, scoring="roc_auc"
    )
    by_trajectory = cross_val_score(search, ids, event, cv=folds, scoring="roc_auc")

    first = ds.soap.to_dataframe().groupby("subject")[["log_bili"]].first().loc[ids]
    by_first = cross_val_score(LogisticRegression(), first, event, cv=folds, scoring="roc_auc")
    print(f"AUC from the first value: {np.mean(by_first):.3f}")
    print(f"AUC from the trajectory:  {np.mean(by_trajectory):.3f}")


if __name__ == "__main__":
    main()
