"""The library's messages, with flags in place of Python's arguments."""

import re
from typing import Any

from soapxr._report import summary

_FLAGS = {
    "missing_covariates='drop'": "--missing-covariates drop",
    "give it a levels attribute": "name it with --category",
    "Give fit covariates=[...] or a formula": "Give fit --covariate or --formula",
    "by must be": "--by must be",
    "given must map": "--given and --reference must map",
    "residuals()": "`soapxr residuals`",
    "model.outlyingness finds them": "`soapxr residuals` shows their values",
    "method='least_squares'": "--method least_squares",
    "smoothing='cv'": "--smoothing cv",
    "n_components='aic'": "--n-components aic",
    "origin='birth'": "--origin birth",
    "with origin=": "with --origin",
    "wider domain=": "wider --domain",
    "entry=": "--entry",
    "the hazard's covariates or its formula": "--covariate or --formula",
    "shape='linear'": "--shape linear",
    "hazard_ratios gives the ratio": "--ratios gives the ratio",
    "by value with at=": "by value with --at",
    "by time with times=": "by time with --times",
    "window must": "--between must",
    "threshold names": "--threshold names",
    "statistics must": "--statistic must",
    "ds.chunk()": "a cohort store from `soapxr ingest`",
    "ds[name] = ds[name].where((start <= ds.time) & (ds.time <= end))": "--window START END",
    "set it to NaN": "pass it as --missing",
    "overwrite=True": "--overwrite",
    "serial=False": "--no-serial",
    "serial=True": "--serial",
    "robust=False": "--no-robust",
    "simultaneous=True needs a level": "--simultaneous needs a --level",
    "fit(covariates=[...])": "fit --covariate",
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "Name the variable to use": "Pass --value",
    "soapxr.list_variables": "`soapxr variables`",
    "variables={name: [code, ...]}": "--variables NAME=CODE,CODE",
    "variables={name: code}": "--variables NAME=CODE",
    "and variables to": "and --variables to",
    "some with variables": "some with --variables",
    "variables needs": "--variables needs",
    "standard='fhir'": "--standard fhir",
    "or a standard": "or --standard",
    "; window leaves": "; --window leaves",
    "under missing": "under --missing",
    "time_varying={name: code}, and units": "--time-varying NAME=CODE, and --units",
    "in covariates and in": "in --covariate and in",
    "under categories": "under --category",
    "Name predictors to": "Use --predictor to",
    "predictors must be names, each given once": "Give each --predictor once",
    "max_groups=": "--max-groups ",
    "visit_times": "--visit-time",
    "where={'DTYPE': None}": "--where DTYPE=",
}
_OPTIONS = "on_invalid|date_format|time_unit|n_components|n_basis|max_passes|source_time_unit"
_OPTIONS += "|header_row|subject_table|variable_column|unit_column|time_varying|detection_limits"
_OPTIONS += "|max_components|n_groups|max_groups|sample_size"
_PATTERNS = {
    r"^(level|folds|seed|horizon|landmarks?|threshold) (?=must)": r"--\1 ",
    r"^(times|since|compare) (?=must|names)": r"--\1 ",
    r"^at (?=must|needs)": "--at ",
    r"\b(censored|event)='(.*?)'": r"--\1 \2",
    r"time_varying=\['(.*?)'\]": r"--time-varying \1",
    r"\b(max_components|max_groups|n_components|n_basis)=": r"\1 ",
    r"\b(transform|inexact|outside|on_invalid|over|family|measure)='(\w+)'": r"\1=\2",
    r"(?<![^ (])(decimal|outside|transform|inexact|over|family|measure)=": r"--\1 ",
    r"(?<![^ (])(on_invalid|date_format|variable_column)=": r"--\1 ",
    r"units=\{'(.*?)': unit\}": r"--units \1=UNIT",
    r"units=\{'(.*?)': \{unit: factor, ...\}\}": r"--units \1=UNIT:FACTOR,...",
    r"categories=\{'(.*?)': \['(.*?)'\]\}": r"--category \1=\2",
    r"\bwhere (?=keeps|leaves|names)|(?<=or use )where": r"--\g<0>",
    r"(bounds|detection_limits)=\((\S+), (\S+)\)": r"--\1 \2 \3",
    r"(?<=[Pp]ass )(timezone|encoding|sheet)\b": r"--\1",
}
_OPTION = re.compile(rf"(?<!\S)(?:--)?({_OPTIONS})\b")
_SUBJECT = re.compile(r"\bsubject=\[(.*?)\]")


def _repeated(flag: str, names: str) -> str:
    return " ".join(f"{flag} {name}" for name in names.split(", "))


def with_flags(message: str) -> str:
    """The library's advice in the command line's spelling."""
    for keyword, flag in _FLAGS.items():
        message = message.replace(keyword, flag)
    message = _SUBJECT.sub(lambda found: _repeated("--subject", found[1]), message)
    for pattern, flag in _PATTERNS.items():
        message = re.sub(pattern, flag, message)
    return _OPTION.sub(lambda found: "--" + found[1].replace("_", "-"), message)


def described(fitted: Any) -> str:
    """The summary of a model, of latent classes or of a survival model."""
    title, facts = summary.of(fitted)
    reworded = [(key, with_flags(text) if key == "note" else text) for key, text in facts]
    return summary.as_text(title, reworded)


def with_selection(fitted: Any) -> str:
    """With the table of the candidates that were compared, if any were."""
    table: Any = getattr(fitted, "selection", ())
    if not len(table):
        return described(fitted)
    return f"{described(fitted)}\n\n{table.to_string(index=False, na_rep='')}"
