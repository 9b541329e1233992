"""How many people and rows each step of a reading removed, from the cohort's attributes."""

import pandas as pd
import xarray as xr

from soapxr._cohort.layout import row_counts
from soapxr._errors import SoapError

# In the order of a reading. Any other reason belongs at the empty one.
_STEPS = {
    "not_in_cohort": "Not in the cohort",
    "by_where": "Left out by where",
    "in_several_cohorts": "Entered several cohorts on one day",
    "index_not_observed": "Index date outside an observation period",
    "": "",
    "before_observation": "Before the observation period",
    "after_follow_up": "After the end of follow-up",
    "missing_origin": "No origin",
    "before_birth": "Before birth",
    "outside_window": "Outside the window",
    "without_results": "No result left",
}


def attrition(ds: xr.Dataset) -> pd.DataFrame:
    if "rows_read" not in (counts := row_counts(ds)):
        raise SoapError("This cohort has no account of how it was read.")
    order = list(_STEPS)
    reasons = sorted(
        {
            name.partition("_dropped_")[2]
            for name in counts
            if name.startswith(("rows_dropped", "people_dropped"))
        },
        key=lambda reason: (order.index(reason if reason in order else ""), reason),
    )
    steps = ["At the start", *(_STEPS.get(x) or x.replace("_", " ").capitalize() for x in reasons)]
    table = pd.DataFrame(index=pd.Index(steps, name="step"))
    for unit in ("people", "rows"):
        if f"{unit}_read" in counts:
            removed = [0, *(counts.get(f"{unit}_dropped_{reason}", 0) for reason in reasons)]
            table[f"{unit}_removed"] = removed
            table[unit] = counts[f"{unit}_read"] - table[f"{unit}_removed"].cumsum()
    return table
