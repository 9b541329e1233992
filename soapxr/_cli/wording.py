"""The library's messages, with flags in place of Python's arguments."""

import re
from typing import Any

from soapxr._report import summary

_FLAGS = {
    "missing_covariates='drop'": "--missing-covariates drop",
    "give it a levels attribute": "name it with --category",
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
    " model.outlyingness finds them.": "",
    "Name predictors to": "Use --predictor to",
    "predictors must be names, each given once": "Give each --predictor once",
    "max_groups=": "--max-groups ",
    "visit_times": "--visit-time",
    "where={'DTYPE': None}": "--where DTYPE=",
}
_OPTIONS = "on_invalid|date_format|time_unit|n_components|n_basis|max_passes|source_time_unit"
_OPTIONS += "|header_row|subject_table|variable_column|unit_column|time_varying|detection_limits"
_OPTIONS += "|max_components|n_groups|max_groups|sample_size"


def with_flags(message: str) -> str:
    """The library's advice in the command line's spelling."""
    for keyword, flag in _FLAGS.items():
        message = message.replace(keyword, flag)
    message = re.sub(
        r"^(level|folds|seed|horizon|landmarks?|threshold) (?=must)", r"--\1 ", message
    )
    message = re.sub(r"time_varying=\['(.*?)'\]", r"--time-varying \1", message)
    message = re.sub(r"\b(max_components|max_groups|n_components|n_basis)=", r"\1 ", message)
    message = re.sub(r"\b(transform|inexact|outside|on_invalid)='(\w+)'", r"\1=\2", message)
    message = re.sub(
        r"(?<![^ (])(decimal|on_invalid|date_format|outside|transform|inexact|variable_column)=",
        r"--\1 ",
        message,
    )
    message = re.sub(r"units=\{'(.*?)': unit\}", r"--units \1=UNIT", message)
    message = re.sub(
        r"units=\{'(.*?)': \{unit: factor, ...\}\}", r"--units \1=UNIT:FACTOR,...", message
    )
    message = re.sub(r"categories=\{'(.*?)': \['(.*?)'\]\}", r"--category \1=\2", message)
    message = re.sub(r"\bwhere (?=keeps|leaves|names)|(?<=or use )where", r"--\g<0>", message)
    message = re.sub(r"(bounds|detection_limits)=\((\S+), (\S+)\)", r"--\1 \2 \3", message)
    message = re.sub(r"(?<=[Pp]ass )(timezone|encoding|sheet)\b", r"--\1", message)
    return re.sub(
        rf"(?<!\S)(?:--)?({_OPTIONS})\b", lambda m: "--" + m[1].replace("_", "-"), message
    )


def described(fitted: Any) -> str:
    """The summary of a model, of latent classes or of a survival model."""
    title, facts = summary.of(fitted)
    return summary.as_text(
        title, [(k, with_flags(text) if k == "note" else text) for k, text in facts]
    )


def with_selection(fitted: Any) -> str:
    """With the table of the candidates that were compared, if any were."""
    table: Any = getattr(fitted, "selection", ())
    if not len(table):
        return described(fitted)
    return f"{described(fitted)}\n\n{table.to_string(index=False, na_rep='')}"
