"""The codes of notes that formats 2 to 6 saved as plain text.

This is the only place that reads a note's words. They are those of earlier releases, so the table
does not change when a note is reworded or added.
"""

import re

from soapxr._core.notes import Note

# The first pattern that matches the start of a note gives its code.
WORDINGS = {
    "not_converged": r"The (fit|mixture|survival model) did not converge",
    "max_components": r"The choice of components stopped",
    "max_splines": r"The choice of splines stopped",
    "few_components": r"The \S+ components? holds? only",
    "skewed": r"The values are skewed",
    "floor": r"\d+% of the values lie at a floor",
    "ceiling": r"\d+% of the values lie at a ceiling",
    "thin_follow_up": r"(Few|Hardly any) subjects are followed",
    "gap": r"(Almost no|Hardly any) values lie",
    "single_values": r"No subject has two values",
    "outliers": r"Excluded as outliers|Set aside as gross",
    "far_values": r"Far from the cohort",
    "out_of_bounds": r"(Excluded|Set aside) as outside",
    "duplicates": r"Exact copies",
    "carried_forward": r"Excluded as last observation|Taken as carried forward",
    "fixed_values": r"(Nearly every subject|Everyone) has",
    "placeholder_times": r"Excluded because the time|Set aside for a time|A few values of",
    "outliers_kept": r"About \S+ of the values look",
    "shared_extremes": r"Extreme values",
    "clustered_outliers": r"(The excluded values|Values that were set aside) cluster",
    "censored": r"Censored:",
    "stand_in_limit": r"No value lies between",
    "unused_limits": r"No value lies at or beyond",
    "censored_baseline": r"\d+% of the baseline values",
    "reversed_sides": r"The censored values lie at the wrong end",
    "missing_covariates": r"Left out for a missing covariate",
    "before_first_record": r"Left out as they precede",
    "weights": r"The weights",
    "few_clusters": r"There are only \d+ clusters",
    "few_events": r"There are only \S+ events|Under 5 of the|These levels of .* under 5 of the",
    "small_levels": r"These levels of",
    "placeholder_covariate": r"The covariate .* may be a placeholder",
    "empty_cell": r"A group has no",
    "small_group": r"One group rests",
    "other_group_count": r"The data support \d+ of",
    "close_choice": r"The data (support|hardly decide)",
    "odd_subjects": r"A (few|handful of) subjects",
    "unequal_spread": r"With spreads of their own",
    "max_groups": r"The choice stopped at max_groups",
    "narrow_cohort": r"Nearly all of this cohort's values",
    "effects_kept": r"This cohort varies too little",
    "direct_effects": r"The curves differ by",
    "censored_group": r"About \S+ of group",
    "may_be_scale": r"These groups may only reflect the scale",
    "may_be_continuous": r"These groups may only reflect skewness or",
    "may_be_skewness": r"These groups may (only reflect skewness|be skew alone)",
    "low_separation": r"Separation is only",
    "chosen_predictors": r"The groups differ in",
    "moved_by_predictors": r"The predictors moved",
    "vague_odds_ratios": r"The data say little",
    "partly_observed_groups": r"Some (groups are observed|curves are a guess)",
    "events_beyond_curves": r"\d+% of the events come after",
    "delayed_entry": r"Subjects are taken to be at risk",
    "values_after_event": r"Left out as they come after",
    "merged_levels": r"In .* differ only in case",
    "changing_covariate": r".* changes? over time, and the last recorded",
}


def coded(text: str) -> Note:
    codes = (code for code, wording in WORDINGS.items() if re.match(wording, text[:2000]))
    return Note(next(codes, "other"), text)
