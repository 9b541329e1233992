"""The library's messages, with flags in place of Python's arguments."""

import re

_FLAGS = {
    "missing_covariates='drop'": "--missing-covariates drop",
    "give it a levels attribute": "name it with --category",
    "by must be": "--by must be",
    "given must map": "--given and --reference must map",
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
_OPTIONS += "|n_groups|max_groups|sample_size"


def with_flags(message: str) -> str:
    """The library's advice in the command line's spelling."""
    for keyword, flag in _FLAGS.items():
        message = message.replace(keyword, flag)
    message = re.sub(
        r"(?<=[ (])(decimal|on_invalid|date_format|outside|transform|inexact|variable_column)=",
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
